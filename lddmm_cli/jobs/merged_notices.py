"""Join the checks and the warnings of the parts of a run, so that they read as those of one whole run would.

Each part may have its own version of a warning, which names its own specimens. The versions are recognised by their
*topic*: a key that is the same in every part.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from ..io.listed import SpecimenWarning
from ..notices import Check
from .parts import Part

_WarningsByTopic = dict[Hashable, str]  # In the order in which they were given


def merge_notices(
    parts: Sequence[Part], repeated_checks: Sequence[Check], shape_names: Sequence[str]
) -> tuple[list[Check], list[str]]:
    """Return the checks and the warnings of the merged result, given its `parts` and the names of all its shapes.

    The `repeated_checks` were made on the whole, and take the place of the parts' own. Any other check fails if it
    failed in some part. A warning that lists specimens comes once, with those of all the parts.
    """
    warnings_of_parts = [_warnings_by_topic(part) for part in parts]
    warnings = _merge_warnings(warnings_of_parts, _specimen_positions(parts, shape_names))
    repeated_by_name = {check.name: check for check in repeated_checks}

    checks = []
    for versions in zip(*(part.checks for part in parts), strict=True):
        check = _first_failure_or_first(versions)
        if not check.inherited:
            if check.name in repeated_by_name:
                check = repeated_by_name[check.name]
                warnings[check.name] = check.detail if check.has_failed else ""
            elif check.name in warnings:
                check = check._replace(detail=warnings[check.name])
        checks.append(check)

    topic_orders = [list(part_warnings) for part_warnings in warnings_of_parts]
    topics = _interleave([*topic_orders, list(warnings)])
    return checks, [warnings[topic] for topic in topics if warnings[topic]]


def _first_failure_or_first(versions: Sequence[Check]) -> Check:
    """Return the first of the `versions` of a check that failed, or the very first if none did."""
    for check in versions:
        if check.has_failed:
            return check
    return versions[0]


def _warnings_by_topic(part: Part) -> _WarningsByTopic:
    """Key each of a part's warnings by the name of its check, else by the words round its list, else by its text."""
    check_names = {check.detail: check.name for check in part.checks if check.has_failed and not check.inherited}
    occurrences: Counter[str] = Counter()  # The stand-in for a withheld warning may come several times.
    warnings: _WarningsByTopic = {}
    for warning in part.warnings:
        occurrences[warning] += 1
        topic: Hashable
        if warning in check_names:
            topic = check_names[warning]
        elif isinstance(warning, SpecimenWarning):
            topic = (warning.before, warning.after)
        else:
            topic = (warning, occurrences[warning])
        warnings[topic] = warning
    return warnings


def _specimen_positions(parts: Sequence[Part], shape_names: Sequence[str]) -> dict[str, int]:
    """Return the position in the whole run of each shape and each raw scan, by its name."""
    positions = {name: position for position, name in enumerate(shape_names)}
    for part in parts:
        positions.update(zip(part.record.scan_names, part.record.scan_positions, strict=True))
    return positions


def _merge_warnings(warnings_of_parts: Sequence[_WarningsByTopic], positions: dict[str, int]) -> _WarningsByTopic:
    """Return one warning on each topic. One that lists specimens lists those of all the parts, by their `positions`."""
    versions_by_topic = defaultdict(list)
    for part_warnings in warnings_of_parts:
        for topic, warning in part_warnings.items():
            versions_by_topic[topic].append(warning)

    merged: _WarningsByTopic = {}
    for topic, versions in versions_by_topic.items():
        specimen_warnings = [warning for warning in versions if isinstance(warning, SpecimenWarning)]
        if specimen_warnings:
            merged[topic] = SpecimenWarning.merge(specimen_warnings, positions)
        else:
            merged[topic] = versions[0]
    return merged


def _interleave(sequences: Sequence[Sequence[Hashable]]) -> list[Hashable]:
    """Return each item of the sequences once. A new item goes just before the one that follows it in its sequence."""
    order: list[Hashable] = []
    for sequence in sequences:
        position = len(order)
        for item in reversed(sequence):
            if item in order:
                position = order.index(item)
            else:
                order.insert(position, item)
    return order
