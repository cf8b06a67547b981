"""Choose what `init` suggests: the column of times, sliders and pairs, the effects and the first fit."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..config import yaml_text
from ..config.schema import Data
from ..core.model import radius
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.lookup import MATCHED
from ..io.results.file import is_result
from ..prepare.covariates.table import subjects_of
from ..prepare.covariates.terms import build_design
from ..prepare.covariates.titles import is_identifier, is_time
from ..prepare.reading import load_data
from ..prepare.replicates import is_about_digitising
from ..prepare.sides import pairs_in, right_sides
from ..prepare.symmetry import with_both_sides
from ..shapes.alignment.procrustes import Alignment
from ..shapes.outlines import curves_of
from ..stats.design import changes_within

_SHAPES_EACH = 5  # For each coefficient. With fewer, the effects would eat the noise.
_FEW_COORDINATES = 128
_ENOUGH_SHAPES = 20
_CURVE_POINTS = 12  # For each curve that was traced pixel by pixel
_LARGE = 0.2  # Of the radius: how far a typical shape's landmarks lie from the mean's


def time_column(data: Landmarks, subject: str) -> str | None:
    """Find a column whose title means a time, and which changes within some individual."""
    who = data.covariates.get(subject, data.names)
    titles = (x for x, cells in data.covariates.items() if changes_within(who, cells))
    return next(filter(is_time, titles), None)


def proposed_sliders(data: Landmarks, spec: Data) -> dict[str, Any]:
    """Give the keys under `data` that let the points of a file's own curves slide."""
    if data.topology.slides or spec.sliders is not None or spec.resample or is_result(spec.path[0]):
        return {}
    keys = {"curves": _CURVE_POINTS} if data.unread_curves else {}
    curves = load_data(replace(spec, curves=(_CURVE_POINTS,))).topology.curves if keys else data.topology.curves
    long_enough = [_listed(x) for x in curves if len(set(x)) > 2]
    return keys | {"sliders": long_enough} if long_enough and not spec.landmarks else {}


def mentions(data: Landmarks, spec: Data) -> list[str]:
    """Write comments that offer sliders for what looks like an outline, and pairs for labels that name a side."""
    shapes = data.shapes[~np.isnan(data.shapes.sum((1, 2)))]
    lines = []
    settled = data.topology.slides or data.topology.faces or spec.sliders is not None or spec.landmarks
    mean = Alignment.fit(shapes[:_ENOUGH_SHAPES], "similarity").reference if len(shapes) and not settled else None
    if mean is not None and (curves := [x for x in curves_of(mean, data.topology.curves) if len(set(x)) > 2]):
        listed = yaml_text.inline([_listed(x.tolist()) for x in curves])
        lines.append(f"# sliders: {listed}  # these look like curves; if so, let their points slide along them")
    if spec.pairs is None and not data.topology.pairs and len(pairs_in(data.landmark_names)) > 1:
        lines.append("# pairs: auto  # some labels name a left and a right; if the object is symmetric, pair them")
    return lines


def _listed(curve: Sequence[int]) -> list[str | int]:
    """Write a curve as a config would, with ranges of positions from 1."""
    runs = np.split(np.add(curve, 1), np.flatnonzero(np.diff(curve) != 1) + 1)
    return [f"{x[0]}..{x[-1]}" if len(x) > 1 else int(x[0]) for x in runs]


def suited_fit(data: Landmarks, spec: Data) -> str:
    """Name the command to start with. The flow pays only where few landmarks vary very much, in more than size."""
    shapes = data.shapes[~data.empty]
    shapes = shapes[:, ~np.isnan(shapes[..., 0]).all(0)]
    if spec.time or shapes[0].size > _FEW_COORDINATES or len(shapes) < _ENOUGH_SHAPES:
        return "fit-linear"
    alignment = Alignment.fit(shapes, "similarity")
    typical = np.median(
        np.sqrt(np.nanmean(np.sum((alignment.transform(shapes) - alignment.reference) ** 2, axis=2), axis=1))
    )
    return "fit-em" if typical > _LARGE * radius(alignment.reference) else "fit-linear"


def usable_terms(data: Landmarks, spec: Data) -> tuple[list[str], list[str]]:
    """Return the columns that can be fitted together, in the table's order; and the others that might be wanted."""
    if spec.joins_sides and spec.subject:
        subjects = subjects_of(data, spec)
        right = right_sides(data, spec)
        data = data.take(np.flatnonzero(with_both_sides(subjects, right, ~data.empty) & right)) if right.any() else data
    subjects = subjects_of(data, spec)
    everyone = np.ones(len(data.names), bool)
    wanted = [
        x
        for x in data.covariates
        if x not in (spec.subject, spec.rater, spec.side, MATCHED) and not is_about_digitising(x)
    ]
    if spec.time:  # The trend has the time. What changes along with it would only compete.
        wanted = [x for x in wanted if not changes_within(subjects, data.covariates[x])]
    terms: list[str] = []
    for title in wanted:
        if not is_identifier(title, data.covariates):
            with suppress(InputError):
                design = build_design([*terms, title], data, subjects, everyone)
                if _SHAPES_EACH * len(design.columns) <= len(subjects):
                    terms.append(title)
    return terms, [title for title in wanted if title not in terms]
