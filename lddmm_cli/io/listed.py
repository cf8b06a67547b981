"""Define a warning that lists some specimens, and keeps its list so that those of several shards can be joined."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .landmarks import listing


class Entry(NamedTuple):
    name: str  # The specimen's
    text: str  # How the warning shows it
    priority: float = 0.0  # The greatest is listed first.


class Listed(str):
    """Represent the text `before`, then the first `most` of the `entries`, and then the text `after`."""

    before: str
    entries: list[Entry]
    after: str
    most: int

    @classmethod
    def of(cls, before: str, entries: Iterable[Entry | str], after: str = "", most: int = 5) -> "Listed":
        """Word a warning. An entry that is text is a name, which is shown as it is."""
        known = [x if isinstance(x, Entry) else Entry(str(x), str(x)) for x in entries]
        known.sort(key=lambda entry: -entry.priority)
        text = cls(before + listing((entry.text for entry in known), most) + after)
        text.before = before
        text.entries = known
        text.after = after
        text.most = most
        return text

    @classmethod
    def joined(cls, versions: Sequence["Listed"], places: Mapping[str, int]) -> "Listed":
        """Word one warning with the entries of all its `versions`, in the order of their specimens' `places`."""
        first = versions[0]
        entries = list(dict.fromkeys(entry for version in versions for entry in version.entries))
        if entries != first.entries:
            entries.sort(key=lambda entry: places.get(entry.name, math.inf))
        return cls.of(first.before, entries, first.after, first.most)

    def to_json(self) -> str:
        return json.dumps([self.before, self.entries, self.after, self.most])

    @classmethod
    def from_json(cls, text: str) -> "Listed":
        before, entries, after, most = json.loads(text)
        return cls.of(before, map(Entry._make, entries), after, most)
