"""Build the parts that `export` writes as tables or as landmarks. `surfaces.py` builds those that lie on a surface."""

from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.results.file import ResultFile
from ..stats.descriptive import PrincipalComponents
from ..stats.design import is_numeral
from ..views.wording import wording_of
from . import study_tables
from .request import ExportRequest, chosen_rows
from .study_tables import Columns

_COMPONENTS = 10
# The parts that are made from a sample's shapes and covariates
FROM_SHAPES = "shapes", "scores", "table", "group-means", *study_tables.OF_SHAPES


class ScoredShapes(NamedTuple):
    """Hold shapes, and perhaps columns with a score for each. A CSV has the scores in the place of the shapes."""

    landmarks: Landmarks
    scores: Columns


def part_of_result(result: ResultFile, request: ExportRequest, shapes: Landmarks | None) -> Columns | ScoredShapes:
    """Build a part of a result. For a part in `FROM_SHAPES`, `shapes` are the result's, with the wanted covariates."""
    what = request.what
    if what in study_tables.OF_TESTS:
        anova = result.need(result.anova, f"--what {what}", "test -o")
        return study_tables.OF_TESTS[what](anova)
    if what == "matches":
        return _matches(result)
    if what == "asymmetry-sizes":
        return study_tables.asymmetry_sizes(result)

    landmarks = shapes or _stored_landmarks(result, what)
    has_scores = what == "scores" or (what == "table" and result.likelihoods)
    scores = _scores(result) if has_scores else {}
    if request.rank or request.shape:
        rows = chosen_rows(result, request)
        landmarks = landmarks.take(rows)
        scores = {title: [column[row] for row in rows] for title, column in scores.items()}
    return part_of_shapes(landmarks, request, scores)


def part_of_shapes(landmarks: Landmarks, request: ExportRequest, scores: Columns) -> Columns | ScoredShapes:
    """Build a part that needs only shapes and their covariates, and any `scores` that a model gave them."""
    if request.what == "table":
        return {"shape": landmarks.names, **_table(landmarks, scores)}
    if request.what == "group-means":
        return ScoredShapes(study_tables.group_means(landmarks, request.by), {})
    if request.what not in study_tables.OF_SHAPES:
        return ScoredShapes(landmarks, scores)
    derived = study_tables.OF_SHAPES[request.what](landmarks)
    return derived if isinstance(derived, dict) else ScoredShapes(derived, {})


def _stored_landmarks(result: ResultFile, what: str) -> Landmarks:
    """Return a part that a result stores as landmarks, other than its shapes."""
    if what == "template":
        return result.template
    if what == "landmarks":
        result.need(result.registration, "--what landmarks", "register")
        if not (carried := result.carried):
            raise InputError(
                f"{result.name} has no landmarks to carry, since register.landmarks gave none. For the registered "
                "points, give --what shapes"
            )
        return Landmarks(carried.points, result.names, carried.labels, result.coordinate_system)
    if what == "asymmetry":
        return study_tables.asymmetry(result)
    if what == "completed":
        return result.named(result.need(result.completed, "--what completed", "bridge").mean, result.names)
    return study_tables.effects(result)


def _matches(result: ResultFile) -> study_tables.Columns:
    found = result.need(result.registration, "--what matches", "register, or bridge on scans")
    columns = {"shape": np.array(result.names), "failure": np.array(found.failure), "mirrored": found.mirrored}
    columns |= {
        x: getattr(found, x) for x in ("to_specimen", "from_specimen", "worst", "radius", "deformation", "folded")
    }
    columns |= {f"dice_{label}": x for label, x in zip(found.labels, found.dice.T, strict=True)}
    return {title: values[found.ranking].tolist() for title, values in columns.items()}


def _table(landmarks: Landmarks, scores: dict[str, list[Any]]) -> dict[str, list[Any]]:
    """Return the covariates, sizes among them; the principal components; and the model's `scores` of each shape."""
    table = {title: list(map(_typed, cells)) for title, cells in landmarks.covariates.items() if title != "shape"}
    components = PrincipalComponents.of(landmarks.shapes, _COMPONENTS).scores.T
    for title, values in [*((f"PC{i + 1}", x.tolist()) for i, x in enumerate(components)), *scores.items()]:
        table[f"slddmm_{title}" if title in table else title] = values
    return table


def _typed(cell: str) -> str | float:
    """An empty cell is written as NA, and a number with a sign must not be guarded as a formula would be."""
    return float(cell or "nan") if not cell or (cell[0] in "+-" and is_numeral(cell)) else cell


def _scores(result: ResultFile) -> dict[str, list[Any]]:
    found = result.need(result.likelihoods, "--what scores", "bridge, fit-linear or fit-em")
    unusual = result.atypicality
    rivals = result.rivals
    prefix = wording_of(result.model).score_prefix
    columns = {prefix + name: values[result.units] for name, values in found._asdict().items() if name != "rung"}
    if unusual:
        columns |= {"percentile": unusual.percentile, "distance": unusual.distance}
    if unusual and unusual.patch_departure is not None:
        peaks = np.abs(np.nan_to_num(unusual.patch_departure)).argmax(1)
        columns["patch_percentile"] = unusual.patch_percentile
        columns["patch_z"] = unusual.patch_departure[np.arange(len(peaks)), peaks]
        columns["patch_peak"] = np.array(result.landmark_names)[peaks]
    if matches := result.registration:
        columns |= {"partial": matches.partial, "match_failure": np.array(matches.failure)}
    columns["held_out"] = result.split
    if rivals:
        columns |= {f"{name}_log_likelihood": getattr(rivals, name) for name in ("ppca", "blend", "linearised")}
    columns["fitted"] = result.fitted
    if unusual:
        labels = np.array(result.landmark_names)
        columns["departing_landmarks"] = np.array(
            [" | ".join(labels[unusual.departing(x)]) for x in range(len(result.units))]
        )
    return {name: values.tolist() for name, values in columns.items() if values is not None}
