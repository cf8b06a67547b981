"""Define a warning that lists some specimens, and keeps its list so that those of several shards can be joined.

A shard is one part of a run that was split over several jobs. Each warns only of its own specimens, and `slddmm merge`
then words the warning as the whole run would have.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .landmarks import format_list


class WarningEntry(NamedTuple):
    """Hold one specimen that a warning lists."""

    name: str  # The specimen's name
    text: str  # How the warning shows the specimen, such as "ape07 (12 times)"
    priority: float = 0.0  # The greatest is listed first.


class SpecimenWarning(str):
    """Represent the text of a warning that lists specimens, together with the parts that the text was made of."""

    before: str  # The text before the list
    entries: list[WarningEntry]  # All the specimens, whether they are shown or only counted
    after: str  # The text after the list
    max_shown: int  # How many entries are shown

    @classmethod
    def of(
        cls, before: str, entries: Iterable[WarningEntry | str], after: str = "", max_shown: int = 5
    ) -> "SpecimenWarning":
        """Word a warning: the text `before`, then a list of the `entries`, and then the text `after`.

        The `max_shown` entries of greatest priority are shown, and the rest are counted. An entry that is plain text
        is a specimen's name, which is shown as it is.
        """
        sorted_entries = [_as_entry(entry) for entry in entries]
        sorted_entries.sort(key=lambda entry: -entry.priority)
        entry_texts = [entry.text for entry in sorted_entries]

        warning = cls(before + format_list(entry_texts, max_shown) + after)
        warning.before = before
        warning.entries = sorted_entries
        warning.after = after
        warning.max_shown = max_shown
        return warning

    @classmethod
    def merge(cls, versions: Sequence["SpecimenWarning"], positions: Mapping[str, int]) -> "SpecimenWarning":
        """Word one warning that has, once each, the entries of all its `versions` from different shards.

        `positions` gives each specimen's position in the whole run, by name, and orders entries of equal priority. If
        the later versions add nothing to the first, its order is kept.
        """
        first = versions[0]
        all_entries = []
        for version in versions:
            all_entries += version.entries

        entries = list(dict.fromkeys(all_entries))
        if entries != first.entries:
            entries.sort(key=lambda entry: positions.get(entry.name, math.inf))
        return cls.of(first.before, entries, first.after, first.max_shown)

    def to_json(self) -> str:
        """Return the warning's parts as JSON, for a shard's result to store."""
        return json.dumps([self.before, self.entries, self.after, self.max_shown])

    @classmethod
    def from_json(cls, text: str) -> "SpecimenWarning":
        """Rebuild a warning from the JSON that `to_json` gave."""
        before, rows, after, max_shown = json.loads(text)
        entries = [WarningEntry._make(row) for row in rows]
        return cls.of(before, entries, after, max_shown)


def _as_entry(entry: WarningEntry | str) -> WarningEntry:
    if isinstance(entry, WarningEntry):
        return entry
    return WarningEntry(name=str(entry), text=str(entry))
