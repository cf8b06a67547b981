"""The covariates' effects, one contrast at a time, and the principal components that they colour."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.model import Array, Model
from ...inference.warps.deformation import grid_lines
from ...inference.warps.paths import drift
from ...io.landmarks import Landmarks
from ...io.results.file import ResultFile
from ...shapes.design import levels_of, numbers
from ...shapes.permutation import SIGNIFICANCE
from ...shapes.statistics import principal_scores


class Contrast(NamedTuple):
    title: str
    words: str  # The title, without its term
    term: int
    move: Array  # (N, d)
    errors: Array | None
    significant: np.ndarray | None  # The landmarks at which its term is, if that was tested


def contrasts_of(result: ResultFile) -> list[Contrast]:
    if not (effects := result.effects):
        return []
    design, errors, p = effects.design, result.effect_errors, result.landmark_p
    return [
        Contrast(
            design.title(x), x.contrast, x.term, x.step * effects.moves[i],
            None if errors is None else x.step * errors[i],
            None if p is None else np.flatnonzero(p[x.term] <= SIGNIFICANCE),
        )
        for i, x in enumerate(design.columns)
    ]  # fmt: skip


def carried_grids(model: Model, mean: Array, move: Array, stations: int = 1) -> list[Array]:
    """Carry a 2-D grid's lines across and up, `(stations, lines, points, 2)` each, through equal parts of a move."""
    flow = drift(model.baseline(), mean, move)
    parts = [
        replace(flow, dW=flow.dW[:k], dt=flow.dt[:k]) for k in len(flow.dt) * np.arange(1, stations + 1) // stations
    ]
    return [np.array([part(lines.reshape(-1, 2)).reshape(lines.shape) for part in parts]) for lines in grid_lines(mean)]


MOST_GROUPS = 8  # That colours can tell apart


class Colouring(NamedTuple):
    groups: list[str]
    values: Array | None  # If the covariate is better shown as numbers, with NaN where it is not given

    @classmethod
    def of(cls, cells: Sequence[str]) -> "Colouring":
        groups = levels_of(cells)
        return cls(groups, numbers(cells) if len(groups) > MOST_GROUPS // 2 else None)


def component_scores(data: Landmarks, count: int) -> tuple[Array, Array]:
    """Return each shape's scores, which are NaN for an empty one, and each component's share of the variance."""
    scores, shares = principal_scores(data.shapes, count)
    scores[data.empty] = np.nan
    return scores, shares
