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
from ..inference.warps.paths import drift
from ..io.results.file import ResultFile
from ..stats.permutation import SIGNIFICANCE


class Contrast(NamedTuple):
    """Hold the change in shape that one column of the design stands for."""

    title: str  # Names the term and the contrast
    words: str  # The title without its term, such as "m against f"
    term: int  # The index of its term in the design
    move: Array  # (N, d): how far it moves each landmark
    errors: Array | None  # (N, d): the standard errors of the move, if it was estimated
    significant: Indices | None  # The landmarks at which its term is significant, or None if that was not tested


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
            significant_landmarks = np.flatnonzero(landmark_p[column.term] <= SIGNIFICANCE)

        move = column.step * effects.moves[index]
        title = design.title(column)
        contrasts.append(Contrast(title, column.contrast, column.term, move, errors, significant_landmarks))
    return contrasts


def most_telling(contrasts: list[Contrast], max_count: int) -> list[Contrast]:
    """Return up to `max_count` of the `contrasts`, in their original order.

    Contrasts that are significant at some landmark are chosen first, and then larger moves before smaller ones.
    """

    def importance(index: int) -> tuple[bool, np.floating]:
        contrast = contrasts[index]
        is_significant = contrast.significant is not None and len(contrast.significant) > 0
        return is_significant, np.linalg.norm(contrast.move)

    ranking = sorted(range(len(contrasts)), key=importance, reverse=True)
    return [contrasts[index] for index in sorted(ranking[:max_count])]


def carried_grids(model: Model, mean: Array, move: Array, stations: int = 1) -> list[Array]:
    """Deform a square grid by the model's flow that takes the 2-D shape `mean` to `mean + move`, both `(N, 2)`.

    The flow is cut into `stations` equal parts, and the grid is recorded at the end of each. Return two arrays
    `(stations, lines, points, 2)`: the grid's horizontal lines, and its vertical lines.
    """
    flow = drift(model.baseline(), mean, move)
    step_counts = len(flow.dt) * np.arange(1, stations + 1) // stations
    partial_flows = [replace(flow, dW=flow.dW[:steps], dt=flow.dt[:steps]) for steps in step_counts]

    grids = []
    for lines in grid_lines(mean):
        points = lines.reshape(-1, 2)
        lines_by_station = [partial_flow(points).reshape(lines.shape) for partial_flow in partial_flows]
        grids.append(np.array(lines_by_station))
    return grids
