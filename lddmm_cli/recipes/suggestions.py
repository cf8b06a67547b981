"""Choose what a recipe suggests: the column of times, sliders and pairs, the effects and the first fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..config import yaml_text
from ..config.schema import DataSpec
from ..core.model import radius
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.lookup import REGISTRATION_TITLE
from ..io.results.file import is_result
from ..prepare.covariates.table import number_subjects
from ..prepare.covariates.terms import build_design
from ..prepare.covariates.titles import is_identifier, is_time_title
from ..prepare.reading import load_data
from ..prepare.replicates import is_about_digitising
from ..prepare.sides import find_pairs_in_labels, right_side_mask
from ..prepare.symmetry import both_sides_mask
from ..shapes.alignment.procrustes import Alignment
from ..shapes.outlines import find_curves
from ..stats.design import varies_within_subjects

# All these are judgements, which only shape a suggestion that the user can change.
_SHAPES_PER_COEFFICIENT = 5  # With fewer, the effects would eat the noise.
_MOST_COORDINATES_FOR_EM = 128
_FEWEST_SHAPES_FOR_EM = 20
_SHAPES_FOR_A_MEAN = 20  # Enough to see whether the landmarks lie along curves
_CURVE_POINTS = 12  # For each curve that was traced pixel by pixel
_LARGE_VARIATION = 0.2  # Of the radius: how far a typical shape's landmarks lie from the mean's


def time_column(data: Landmarks, subject: str) -> str | None:
    """Return the first column whose title means a time and which changes within some subject, or None."""
    subjects = data.covariates.get(subject, data.names)
    for title, cells in data.covariates.items():
        if varies_within_subjects(subjects, cells) and is_time_title(title):
            return title
    return None


def propose_sliders(data: Landmarks, spec: DataSpec) -> dict[str, Any]:
    """Return the keys under `data` that let the points of a file's own curves slide, or none if they should not."""
    if data.topology.has_semilandmarks or spec.sliders is not None or spec.resample or is_result(spec.path[0]):
        return {}
    keys: dict[str, Any] = {}
    if data.has_unread_curves:
        keys["curves"] = _CURVE_POINTS
        data = load_data(replace(spec, curves=(_CURVE_POINTS,)))

    sliders = [_as_ranges(curve) for curve in data.topology.curves if len(set(curve)) > 2]
    if spec.landmarks:
        return {}
    return keys | {"sliders": sliders} if sliders else {}


def offered_lines(data: Landmarks, spec: DataSpec) -> list[str]:
    """Return YAML comments that offer sliders for what looks like an outline, and pairs for labels that name a side."""
    lines = []
    is_settled = data.topology.has_semilandmarks or data.topology.faces or spec.sliders is not None or spec.landmarks
    if not is_settled and (curves := _apparent_curves(data)):
        runs = yaml_text.dump_inline(curves)
        lines.append(f"# sliders: {runs}  # these look like curves; if so, let their points slide along them")
    if spec.pairs is None and not data.topology.pairs and len(find_pairs_in_labels(data.landmark_names)) > 1:
        lines.append("# pairs: auto  # some labels name a left and a right; if the object is symmetric, pair them")
    return lines


def _apparent_curves(data: Landmarks) -> list[list[str | int]]:
    """Return the runs of three or more landmarks that lie along a curve in the mean of the complete shapes."""
    complete = data.shapes[~np.isnan(data.shapes.sum((1, 2)))]
    if not len(complete):
        return []
    mean = Alignment.fit(complete[:_SHAPES_FOR_A_MEAN], "similarity").reference
    curves = find_curves(mean, data.topology.curves)
    return [_as_ranges(curve.tolist()) for curve in curves if len(set(curve)) > 2]


def _as_ranges(curve: Sequence[int]) -> list[str | int]:
    """Write a curve's landmarks as a config would, such as ["1..12", 1], with positions from 1."""
    breaks = np.flatnonzero(np.diff(curve) != 1) + 1
    runs = np.split(np.add(curve, 1), breaks)
    return [f"{run[0]}..{run[-1]}" if len(run) > 1 else int(run[0]) for run in runs]


def recommend_fit(data: Landmarks, spec: DataSpec) -> str:
    """Return the command to start with, "fit-linear" or "fit-em".

    The flow pays only where few landmarks vary very much, in more than size.
    """
    shapes = data.shapes[~data.empty_shape_mask]
    ever_seen = ~np.isnan(shapes[..., 0]).all(0)
    shapes = shapes[:, ever_seen]
    if spec.time or shapes[0].size > _MOST_COORDINATES_FOR_EM or len(shapes) < _FEWEST_SHAPES_FOR_EM:
        return "fit-linear"

    alignment = Alignment.fit(shapes, "similarity")
    squared_distances = np.sum((alignment.transform(shapes) - alignment.reference) ** 2, axis=2)
    typical_distance = np.median(np.sqrt(np.nanmean(squared_distances, axis=1)))
    if typical_distance > _LARGE_VARIATION * radius(alignment.reference):
        return "fit-em"
    return "fit-linear"


def usable_terms(data: Landmarks, spec: DataSpec) -> tuple[list[str], list[str]]:
    """Return the columns that can be fitted together as effects, in the table's order; and the other candidates."""
    if spec.joins_sides and spec.subject:
        data = _one_row_for_both_sides(data, spec)
    subjects = number_subjects(data, spec)
    not_effects = spec.subject, spec.rater, spec.side, REGISTRATION_TITLE
    candidates = [title for title in data.covariates if title not in not_effects and not is_about_digitising(title)]
    if spec.time:  # The trend has the time. What changes along with it would only compete.
        candidates = [title for title in candidates if not varies_within_subjects(subjects, data.covariates[title])]

    every_row = np.ones(len(data.names), bool)
    terms: list[str] = []
    for title in candidates:
        if is_identifier(title, data.covariates):
            continue
        with suppress(InputError):
            design = build_design([*terms, title], data, subjects, every_row)
            if _SHAPES_PER_COEFFICIENT * len(design.columns) <= len(subjects):
                terms.append(title)
    return terms, [title for title in candidates if title not in terms]


def _one_row_for_both_sides(data: Landmarks, spec: DataSpec) -> Landmarks:
    """Keep the right organ of each subject that has both, since the two will become one shape."""
    subjects = number_subjects(data, spec)
    is_right = right_side_mask(data, spec)
    if not is_right.any():
        return data
    has_both = both_sides_mask(subjects, is_right, ~data.empty_shape_mask)
    return data.take_shapes(np.flatnonzero(has_both & is_right))
