"""Write the summary of a registration, with the worst matches first."""

import numpy as np

from ..io.landmarks import listing
from ..io.results.file import ResultFile
from ..io.results.records import Registration
from .summary import Coordinates, SummaryRows, counted

_WORST = 3
_MOST_FAILED = 20


def match_words(found: Registration, row: int) -> str:
    distances = f"distance {found.to_specimen[row]:.2g} to it and {found.from_specimen[row]:.2g} from it"
    return distances + overlap_words(found, row)


def overlap_words(found: Registration, row: int) -> str:
    """A mesh has no overlap, and nor has a partial scan."""
    return f", Dice {found.dice[row].min():.2f}" if found.dice.size and not np.isnan(found.dice[row]).any() else ""


def scan_rows(result: ResultFile) -> SummaryRows:
    """Say how well the scans of a bridge result were matched."""
    return _match_rows(result, result.registration, "worst matches") if result.registration else []


def failed_scan_rows(result: ResultFile) -> SummaryRows:
    """Name the scans of a bridge result whose matches failed."""
    found = result.registration
    if not found:
        return []
    failures = [f"{result.names[row]} {found.failure[row]}" for row in found.ranking if found.failure[row]]
    return [("FAILED matches", listing(failures, _WORST))] if failures else []


def registration_sections(result: ResultFile, found: Registration) -> dict[str, SummaryRows]:
    return {"The matches": _match_rows(result, found), "The template": _template_rows(result, found)}


def _match_rows(result: ResultFile, found: Registration, label: str = "worst") -> SummaryRows:
    rows = SummaryRows()
    units = Coordinates.of(result.coordinate_system, result.unit).units
    for row in found.ranking[: np.clip(sum(map(bool, found.failure)), _WORST, _MOST_FAILED)]:
        verdict = f"FAILED, it {found.failure[row]}; " if found.failure[row] else ""
        rows.append(("" if rows else label, f"{result.names[row]}: {verdict}{match_words(found, row)}"))
    there, back, share = map(np.median, (found.to_specimen, found.from_specimen, found.relative_distance))
    typical = f"{there:.2g} to the specimen and {back:.2g} from it ({units}), which is {share:.1%} of its radius"
    rows.append(("distance", f"a typical registered surface has a mean of {typical}"))
    if (dice := found.dice[~np.isnan(found.dice).any(1)]).size:
        each = zip(found.labels, np.median(dice, axis=0), strict=True)
        rows.append(("overlap", "median Dice " + listing((f"{x:.3f} for label {label}" for label, x in each), 12)))
    if found.mirrored.any():
        names = listing(np.array(result.names)[found.mirrored])
        rows.append(("mirrored", f"{found.mirrored.sum()} of {len(found.mirrored)}: {names}"))
    return rows


def _template_rows(result: ResultFile, found: Registration) -> SummaryRows:
    faces = result.topology.faces
    curves = result.topology.curves
    cells = counted(len(faces), "face") if faces else counted(len(curves), "outline")
    parts = f" in {found.part.max() + 1} parts" if found.part.any() else ""
    rows = [
        ("mean shape", f"{len(found.part)} points and {cells}{parts}"),
        ("deformation", f"a typical specimen's points move by {np.median(found.deformation):.1%} of the radius"),
    ]
    if carried := result.carried:
        whence = f"{len(carried.labels)}, from {counted(carried.given.sum(), 'specimen')}"
        rows.append(("landmarks", f"{whence}. `export --what landmarks` writes them for all"))
    return rows
