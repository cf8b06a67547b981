"""Compute the effects of covariates, one contrast at a time, and the grids that a move carries along."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.warps.deformation import grid_lines
from ..inference.warps.paths import drift
from ..io.results.file import ResultFile
from ..stats.permutation import SIGNIFICANCE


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
    design = effects.design
    errors = result.effect_errors
    p = result.landmark_p
    return [
        Contrast(
            design.title(x),
            x.contrast,
            x.term,
            x.step * effects.moves[i],
            None if errors is None else x.step * errors[i],
            None if p is None else np.flatnonzero(p[x.term] <= SIGNIFICANCE),
        )
        for i, x in enumerate(design.columns)
    ]


def most_telling(contrasts: list[Contrast], most: int) -> list[Contrast]:
    """Keep the significant contrasts before the others, and the larger before the smaller, in their own order."""
    weights = [(x.significant is not None and len(x.significant) > 0, np.linalg.norm(x.move)) for x in contrasts]
    return [contrasts[i] for i in sorted(sorted(range(len(weights)), key=weights.__getitem__, reverse=True)[:most])]


def carried_grids(model: Model, mean: Array, move: Array, stations: int = 1) -> list[Array]:
    """Carry a 2-D grid's lines across and up, `(stations, lines, points, 2)` each, through equal parts of a move."""
    flow = drift(model.baseline(), mean, move)
    parts = [
        replace(flow, dW=flow.dW[:k], dt=flow.dt[:k]) for k in len(flow.dt) * np.arange(1, stations + 1) // stations
    ]
    return [np.array([part(lines.reshape(-1, 2)).reshape(lines.shape) for part in parts]) for lines in grid_lines(mean)]
