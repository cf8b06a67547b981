"""Compute the effects of covariates, one contrast at a time, and the grids that a move of the landmarks deforms.

A term of the design, such as "sex" or "age", has one or more contrasts, such as "m against f" or "age higher by 12".
A shape has N landmarks in d dimensions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices
from ..core.model import Model
from ..inference.warps.deformation import grid_lines
from ..inference.warps.paths import effect_path
from ..io.results.file import ResultFile
from ..stats.permutation import SIGNIFICANCE_LEVEL


class Contrast(NamedTuple):
    """Hold the change in shape that one column of the design stands for."""

    title: str  # Names the term and the contrast
    short_title: str  # The title without its term, such as "m against f"
    term: int  # The index of its term in the design
    move: Array  # (N, d): how far it moves each landmark
    standard_errors: Array | None  # (N, d): the standard errors of the move, if it was estimated
    # The landmarks at which its term is significant, or None if that was not tested
    significant_landmarks: Indices | None


def contrasts_of(result: ResultFile) -> list[Contrast]:
    """Return a contrast for each column of a result's design, in order. A result without effects has none."""
    effects = result.effects
    if not effects:
        return []

    design = effects.design
    effect_errors = result.effect_errors
    landmark_p = result.landmark_p

    contrasts = []
    for index, column in enumerate(design.columns):
        errors = None
        if effect_errors is not None:
            errors = column.step * effect_errors[index]

        significant_landmarks = None
        if landmark_p is not None:
            significant_landmarks = np.flatnonzero(landmark_p[column.term] <= SIGNIFICANCE_LEVEL)

        move = column.step * effects.coefficients[index]
        title = design.effect_title(column)
        contrasts.append(Contrast(title, column.contrast, column.term, move, errors, significant_landmarks))
    return contrasts


def select_main_contrasts(contrasts: list[Contrast], max_count: int) -> list[Contrast]:
    """Return up to `max_count` of the `contrasts`, in their original order.

    Contrasts that are significant at some landmark are chosen first, and then larger moves before smaller ones.
    """

    def importance(index: int) -> tuple[bool, np.floating]:
        contrast = contrasts[index]
        is_significant = contrast.significant_landmarks is not None and len(contrast.significant_landmarks) > 0
        return is_significant, np.linalg.norm(contrast.move)

    ranking = sorted(range(len(contrasts)), key=importance, reverse=True)
    return [contrasts[index] for index in sorted(ranking[:max_count])]


def deform_grid(model: Model, mean: Array, move: Array, stations: int = 1) -> list[Array]:
    """Deform a square grid by the model's flow that takes the 2-D shape `mean` to `mean + move`, both `(N, 2)`.

    The flow is cut into `stations` equal parts, and the grid is recorded at the end of each. Return two arrays
    `(stations, lines, points, 2)`: the grid's horizontal lines, and its vertical lines.
    """
    flow = effect_path(model.baseline_part(), mean, move)
    step_counts = len(flow.dt) * np.arange(1, stations + 1) // stations
    partial_flows = [replace(flow, dW=flow.dW[:steps], dt=flow.dt[:steps]) for steps in step_counts]

    grids = []
    for lines in grid_lines(mean):
        points = lines.reshape(-1, 2)
        lines_by_station = [partial_flow(points).reshape(lines.shape) for partial_flow in partial_flows]
        grids.append(np.array(lines_by_station))
    return grids
