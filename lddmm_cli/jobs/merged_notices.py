"""Join the checks and the warnings of the parts of a run."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from ..io.listed import Listed
from ..notices import Check
from .parts import Part

_Topics = dict[Hashable, str]  # A part's warnings in order, each under a key that it has in every part


def merged_notices(
    parts: Sequence[Part], repeated: Sequence[Check], names: Sequence[str]
) -> tuple[list[Check], list[str]]:
    """Return the checks and the warnings of the whole, whose shapes have these `names`.

    The `repeated` checks were made on the whole, and take the place of the parts' own. Any other check fails if it
    failed in some part. A warning that lists specimens comes once, with those of all the parts.
    """
    anew = {check.name: check for check in repeated}
    topics = [_topics(part) for part in parts]
    versions = defaultdict(list)
    for of_part in topics:
        for topic, text in of_part.items():
            versions[topic].append(text)
    places = {name: place for place, name in enumerate(names)}
    for part in parts:
        places.update(zip(part.record.scan_names, part.record.scan_positions, strict=True))
    texts = {topic: _joined(found, places) for topic, found in versions.items()}

    checks = []
    for each in zip(*(part.checks for part in parts), strict=True):
        check = next((x for x in each if x.failed), each[0])
        if not check.inherited and check.name in anew:
            check = anew[check.name]
            texts[check.name] = check.detail if check.failed else ""
        elif not check.inherited and check.name in texts:
            check = check._replace(detail=texts[check.name])
        checks.append(check)
    order = _interleaved([*map(list, topics), list(texts)])
    return checks, [texts[topic] for topic in order if texts[topic]]


def _topics(part: Part) -> _Topics:
    """Key a warning by the name of its check, else by the words round its list, else by its text."""
    of_checks = {check.detail: check.name for check in part.checks if check.failed and not check.inherited}
    seen: Counter[str] = Counter()  # The stand-in for a withheld warning may come several times.
    topics: _Topics = {}
    for text in part.warnings:
        seen[text] += 1
        wording = (text.before, text.after) if isinstance(text, Listed) else (text, seen[text])
        topics[of_checks.get(text, wording)] = text
    return topics


def _joined(versions: Sequence[str], places: dict[str, int]) -> str:
    lists = [text for text in versions if isinstance(text, Listed)]
    return Listed.joined(lists, places) if lists else versions[0]


def _interleaved(sequences: Sequence[Sequence[Hashable]]) -> list[Hashable]:
    """Return each item once. One that is new goes just before the item that follows it in its own sequence."""
    order: list[Hashable] = []
    for sequence in sequences:
        place = len(order)
        for item in reversed(sequence):
            if item in order:
                place = order.index(item)
            else:
                order.insert(place, item)
    return order
