"""Write the summary's rows on how well a template was matched to surfaces, with the worst matches first.

The surfaces are the cohort of `register`, or the raw scans that `bridge` was given.
"""

import re

import numpy as np

from ..io.landmarks import format_list
from ..io.results.file import ResultFile
from ..io.results.records import Registration
from .summary import AxisLabels, SummaryRows, format_count, rows_under_label

# How many of the worst matches are listed, even if none failed. A judgement.
_WORST_MATCH_COUNT = 3
# The most failed matches that are listed. A judgement.
_MAX_FAILED_MATCHES = 20
# A part that is known only by the numbers of its labels, such as "17" or "10+49"
_NUMBERED_PART = re.compile(r"-?\d+(\+-?\d+)*")


def describe_match(registration: Registration, row: int) -> str:
    """Return text with the distances between the specimen in `row` and its match, both ways, and with any overlap."""
    to_specimen = registration.to_specimen[row]
    from_specimen = registration.from_specimen[row]
    return f"distance {to_specimen:.2g} to it and {from_specimen:.2g} from it{overlap_suffix(registration, row)}"


def overlap_suffix(registration: Registration, row: int) -> str:
    """Return text such as ", Dice 0.93", with the least overlap among the parts of the specimen in `row`.

    The text is empty for a mesh or a partial scan, whose overlap is not measured.
    """
    if not registration.dice.size or np.isnan(registration.dice[row]).any():
        return ""
    return f", Dice {registration.dice[row].min():.2f}"


def scan_rows(result: ResultFile) -> SummaryRows:
    """Return rows that say how well the raw scans of a bridge result were matched, if it had any."""
    if not result.registration:
        return []
    return _match_rows(result, result.registration, worst_label="worst matches")


def failed_scan_rows(result: ResultFile) -> SummaryRows:
    """Return a row that names the raw scans of a bridge result whose matches failed, if any did."""
    registration = result.registration
    if not registration:
        return []

    failures = []
    for row in registration.rows_worst_first:
        if registration.failure[row]:
            failures.append(f"{result.names[row]} {registration.failure[row]}")
    if not failures:
        return []
    return [("FAILED matches", format_list(failures, _WORST_MATCH_COUNT))]


def registration_sections(result: ResultFile, registration: Registration) -> dict[str, SummaryRows]:
    """Return the rows of the summary of a result of `register`, by their headings: the matches, and the template."""
    return {
        "The matches": _match_rows(result, registration, worst_label="worst"),
        "The template": _template_rows(result, registration),
    }


def _match_rows(result: ResultFile, registration: Registration, *, worst_label: str) -> SummaryRows:
    """List the worst matches, and then the typical distance, each part's fit, and the mirrored specimens."""
    rows = rows_under_label(worst_label, _worst_match_lines(result, registration))
    rows.append(("distance", _describe_typical_distance(result, registration)))
    rows += _part_rows(registration)

    is_mirrored = registration.is_mirrored
    if is_mirrored.any():
        names = format_list(np.array(result.names)[is_mirrored])
        rows.append(("mirrored", f"{is_mirrored.sum()} of {len(is_mirrored)}: {names}"))
    return rows


def _worst_match_lines(result: ResultFile, registration: Registration) -> list[str]:
    """Return a line for each of the worst-matched specimens, worst first, with the reason for any failure."""
    failure_count = sum(bool(failure) for failure in registration.failure)
    line_count = np.clip(failure_count, _WORST_MATCH_COUNT, _MAX_FAILED_MATCHES)

    lines = []
    for row in registration.rows_worst_first[:line_count]:
        text = describe_match(registration, row)
        if registration.failure[row]:
            text = f"FAILED, it {registration.failure[row]}; {text}"
        lines.append(f"{result.names[row]}: {text}")
    return lines


def _describe_typical_distance(result: ResultFile, registration: Registration) -> str:
    """Say how far registered surfaces lie from their specimens, by the median: each way, and relative to the radius."""
    units = AxisLabels.of(result.coordinate_system, result.unit).units
    to_specimen = np.median(registration.to_specimen)
    from_specimen = np.median(registration.from_specimen)
    share = np.median(registration.relative_distance)
    return (
        f"a typical registered surface has a mean of {to_specimen:.2g} to the specimen and {from_specimen:.2g} from it "
        f"({units}), which is {share:.1%} of its radius"
    )


def _part_rows(registration: Registration) -> SummaryRows:
    """Give a row for each part, with its overlap and its volume over the specimens' own, if those were measured."""
    lines = []
    for part, name in enumerate(_part_names(registration)):
        measures = [_describe_overlap(registration, part), _describe_volume(registration, part)]
        text = "; ".join(measure for measure in measures if measure)
        if text:
            lines.append(f"{name}: {text}" if name else text)
    return rows_under_label("each part", lines)


def _part_names(registration: Registration) -> list[str]:
    """Return what to call each part, as "Left-Hippocampus", "label 17" or "labels 10+49". A lone mesh has no name."""
    if not registration.labels:
        part_count = registration.part.max() + 1
        return [f"part {number}" for number in range(1, part_count + 1)] if part_count > 1 else [""]

    names = []
    for label in registration.labels:
        if _NUMBERED_PART.fullmatch(label):
            noun = "labels" if "+" in label else "label"
            names.append(f"{noun} {label}")
        else:
            names.append(label)
    return names


def _describe_overlap(registration: Registration, part: int) -> str:
    """Give a part's median Dice coefficient over the specimens in which it was measured, or "" if there are none."""
    if not registration.dice.size:
        return ""
    overlaps = registration.dice[:, part]
    if np.isnan(overlaps).all():
        return ""
    return f"median Dice {np.nanmedian(overlaps):.3f}"


def _describe_volume(registration: Registration, part: int) -> str:
    """Give the median and the range of a part's registered volume over its own, or "" if no specimen has both.

    A specimen that lacks the part, is partial or is open has no such ratio. In 2-D the volume is an area.
    """
    if registration.volume is None or registration.own_volume is None:
        return ""
    volumes = registration.volume[:, part]
    own_volumes = registration.own_volume[:, part]
    is_measured = np.isfinite(volumes) & (own_volumes > 0)
    if not is_measured.any():
        return ""

    ratios = volumes[is_measured] / own_volumes[is_measured]
    quantity = "area" if registration.offset.shape[1] == 2 else "volume"
    owner = "mask" if registration.dice.size else "specimen"
    text = f"registered {quantity} {np.median(ratios):.1%} of the {owner}'s"
    if len(ratios) > 1:
        text += f" (median; range {ratios.min():.1%} to {ratios.max():.1%})"
    return text


def _template_rows(result: ResultFile, registration: Registration) -> SummaryRows:
    """Describe the mean surface, how far it was deformed, and any landmarks that were carried to all the specimens."""
    topology = result.topology
    if topology.faces:
        cells = format_count(len(topology.faces), "face")
    else:
        cells = format_count(len(topology.curves), "outline")

    part_of_point = registration.part
    mean_shape = f"{len(part_of_point)} points and {cells}"
    if part_of_point.any():
        mean_shape += f" in {part_of_point.max() + 1} parts"
    if result.matching and not result.matching.has_cohort:
        mean_shape += ", from an earlier registration"

    deformation = np.median(registration.deformation)
    rows = [
        ("mean shape", mean_shape),
        ("deformation", f"a typical specimen's points move by {deformation:.1%} of the radius"),
    ]

    carried = result.carried
    if carried:
        landmarks = f"{len(carried.labels)}, from {format_count(carried.given.sum(), 'specimen')}"
        rows.append(("landmarks", f"{landmarks}. `export --what landmarks` writes them for all"))
    return rows
