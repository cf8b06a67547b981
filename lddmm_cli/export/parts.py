"""Build the parts that `export` writes as tables or as landmarks. `surfaces.py` builds those that lie on a surface."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..inference.diagnostics.atypicality import Atypicality
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..stats.descriptive import PrincipalComponents
from ..stats.design import is_numeral
from ..views.wording import wording_of
from . import study_tables
from .request import ExportRequest, rows_to_export
from .study_tables import Columns

_TABLE_COMPONENTS = 10  # The most principal components in the part "table". A round number, not tuned

# The parts that are made from a sample's shapes and covariates
PARTS_FROM_SHAPES = "shapes", "scores", "table", "group-means", *study_tables.SHAPE_PART_BUILDERS


class ScoredShapes(NamedTuple):
    """Hold shapes, and perhaps columns with a score for each. A CSV has the scores in the place of the shapes."""

    landmarks: Landmarks
    scores: Columns  # Empty if there are none


def part_of_result(result: ResultFile, request: ExportRequest, shapes: Landmarks | None) -> Columns | ScoredShapes:
    """Return the part of a result that a request names, as a table or as shapes.

    For a part in `PARTS_FROM_SHAPES`, `shapes` are the result's, with the wanted covariates. For any other they are
    None.
    """
    what = request.what
    if what in study_tables.TEST_TABLE_BUILDERS:
        anova = result.require_section(result.anova, f"--what {what}", "test -o")
        return study_tables.TEST_TABLE_BUILDERS[what](anova)
    if what == "matches":
        return _match_table(result)
    if what == "asymmetry-sizes":
        return study_tables.asymmetry_size_table(result)

    landmarks = shapes or _stored_landmarks(result, what)
    has_scores = what == "scores" or (what == "table" and result.likelihoods)
    scores = _score_columns(result) if has_scores else {}
    if request.rank or request.shape:
        rows = rows_to_export(result, request)
        landmarks = landmarks.take_shapes(rows)
        scores = _take_rows(scores, rows)
    return part_of_shapes(landmarks, request, scores)


def part_of_shapes(landmarks: Landmarks, request: ExportRequest, scores: Columns) -> Columns | ScoredShapes:
    """Return a part that needs only shapes and their covariates, and any `scores` that a model gave them.

    A part that is not derived from the shapes is the `landmarks` themselves, with the scores.
    """
    if request.what == "table":
        return {"shape": landmarks.names, **_specimen_columns(landmarks, scores)}
    if request.what == "group-means":
        return ScoredShapes(study_tables.group_means(landmarks, request.by), scores={})
    if request.what not in study_tables.SHAPE_PART_BUILDERS:
        return ScoredShapes(landmarks, scores)

    part = study_tables.SHAPE_PART_BUILDERS[request.what](landmarks)
    if isinstance(part, dict):
        return part
    return ScoredShapes(part, scores={})


def _take_rows(table: Columns, rows: list[int]) -> Columns:
    """Return a copy of the `table` with only these `rows`, in the order given."""
    taken = {}
    for title, column in table.items():
        taken[title] = [column[row] for row in rows]
    return taken


def _stored_landmarks(result: ResultFile, what: str) -> Landmarks:
    """Return a part that a result stores as landmarks, other than its shapes."""
    if what == "template":
        return result.template
    if what == "landmarks":
        return _carried_landmarks(result)
    if what == "asymmetry":
        return study_tables.asymmetries_as_shapes(result)
    if what == "completed":
        completed = result.require_section(result.completed, "--what completed", "bridge")
        return result.as_landmarks(completed.mean, result.names)
    return study_tables.effects_as_shapes(result)


def _carried_landmarks(result: ResultFile) -> Landmarks:
    """Return the landmarks that a registration carried from its template to each specimen."""
    result.require_section(result.registration, "--what landmarks", "register")
    carried = result.carried
    if not carried:
        raise InputError(
            f"{result.name} has no landmarks to carry, since register.landmarks gave none. For the registered "
            "points, give --what shapes"
        )
    return Landmarks(carried.points, result.names, carried.labels, result.coordinate_system)


def _match_table(result: ResultFile) -> Columns:
    """Return the measures of each specimen's match in a registration, the worst first."""
    registration = result.require_section(result.registration, "--what matches", "register, or bridge on scans")
    columns: dict[str, NDArray[Any]] = {
        "shape": np.array(result.names),
        "failure": np.array(registration.failure),
        "mirrored": registration.is_mirrored,
        "to_specimen": registration.to_specimen,
        "from_specimen": registration.from_specimen,
        "worst": registration.worst,
        "radius": registration.radius,
        "deformation": registration.deformation,
        "folded": registration.folded,
    }
    for label, overlaps in zip(registration.labels, registration.dice.T, strict=True):
        columns[f"dice_{label}"] = overlaps
    if registration.volume is not None and registration.own_volume is not None:
        ratios = registration.volume / np.where(registration.own_volume > 0, registration.own_volume, np.nan)
        for label, part_ratios in zip(registration.labels, ratios.T, strict=False):  # A lone mesh has no label.
            columns[f"volume_ratio_{label}"] = part_ratios

    worst_first = registration.rows_worst_first
    return {title: values[worst_first].tolist() for title, values in columns.items()}


def _specimen_columns(landmarks: Landmarks, scores: Columns) -> Columns:
    """Return each shape's covariates, sizes among them; its principal components; and the model's `scores` of it.

    A computed column whose title is taken gets the prefix slddmm_.
    """
    table: Columns = {}
    for title, cells in landmarks.covariates.items():
        if title != "shape":
            table[title] = [_cell_value(cell) for cell in cells]

    component_scores = PrincipalComponents.of(landmarks.shapes, _TABLE_COMPONENTS).scores
    computed_columns = [*study_tables.component_columns(component_scores).items(), *scores.items()]
    for title, values in computed_columns:
        if title in table:
            title = f"slddmm_{title}"
        table[title] = values
    return table


def _cell_value(cell: str) -> str | float:
    """Return a covariate's cell as it is to be written: NaN if it is empty, a float if it is a signed number, or as is.

    NaN is written as NA. Left as text, a number with a sign would be guarded as a spreadsheet's formula is.
    """
    if not cell:
        return float("nan")
    if cell[0] in "+-" and is_numeral(cell):
        return float(cell)
    return cell


def _score_columns(result: ResultFile) -> Columns:
    """Return all that a result records of each shape: its likelihood, its atypicality and its part in the fit."""
    likelihoods = result.require_section(result.likelihoods, "--what scores", "bridge, fit-linear or fit-em")
    atypicality = result.atypicality
    prefix = wording_of(result.model).score_prefix

    # A likelihood belongs to a unit, which is a shape or a subject. Each shape gets that of its unit.
    columns: dict[str, NDArray[Any] | None] = {}
    for name, values in likelihoods._asdict().items():
        if name != "rung":
            columns[prefix + name] = values[result.likelihood_units]

    if atypicality:
        columns |= _atypicality_columns(result, atypicality)
    registration = result.registration
    if registration:
        columns["partial"] = registration.partial
        columns["match_failure"] = np.array(registration.failure)
    columns["held_out"] = result.split
    rivals = result.rivals
    if rivals:
        columns["ppca_log_likelihood"] = rivals.ppca
        columns["blend_log_likelihood"] = rivals.blend
        columns["linearised_log_likelihood"] = rivals.linearised
    columns["fitted"] = result.fitted
    if atypicality:
        columns["departing_landmarks"] = _departing_landmark_names(result, atypicality)
    return {title: values.tolist() for title, values in columns.items() if values is not None}


def _atypicality_columns(result: ResultFile, atypicality: Atypicality) -> dict[str, NDArray[Any] | None]:
    """Return each shape's percentile and distance, and on a surface the percentile, z and place of its worst patch."""
    columns: dict[str, NDArray[Any] | None] = {"percentile": atypicality.percentile, "distance": atypicality.distance}
    patch_z = atypicality.patch_departure
    if patch_z is not None:
        peaks = np.abs(np.nan_to_num(patch_z)).argmax(1)
        columns["patch_percentile"] = atypicality.patch_percentile
        columns["patch_z"] = patch_z[np.arange(len(peaks)), peaks]
        columns["patch_peak"] = np.array(result.landmark_names)[peaks]
    return columns


def _departing_landmark_names(result: ResultFile, atypicality: Atypicality) -> NDArray[np.str_]:
    """Return, for each shape, the names of the landmarks that depart most, in one cell."""
    names = np.array(result.landmark_names)
    cells = [
        " | ".join(names[atypicality.most_departing_landmarks(row)]) for row in range(len(result.likelihood_units))
    ]
    return np.array(cells)
