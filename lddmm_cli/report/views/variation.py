"""What a report shows beyond what its result stores: the modes and effects in motion, and who is unusual."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.model import Array, Model, radius
from ...inference.atypicality import Atypicality
from ...inference.linear.principal import principal_modes
from ...inference.warps.deformation import grid_lines
from ...io.results.file import ResultFile
from ...runtime.workers import solving, workers
from .atypicality import atypicality_of
from .effects import carried_grids, contrasts_of

_MODES, _COLUMNS = 5, 8  # The most that are shown: of the modes, and of the design's columns
_SDS = 3  # A mode is followed at least so far,
_VISIBLE = 0.2  # and a mode or an effect until a landmark has gone this share of the shape's radius.
_STATIONS = 3  # On either side of the mean, at which the grid is kept. Paths have a multiple of so many steps.


class Movement(NamedTuple):
    move: Array  # (N, d): by one standard deviation, or one contrast
    reach: float  # It is followed by so many, either way.
    grids: list[Array]  # In 2-D: lines `(stations, lines, points, 2)` across and up, carried from -reach to reach


@dataclass(frozen=True)
class ReportData:
    mean: Array  # (N, d)
    modes: list[Movement]
    shares: Array  # Of the variance, for each mode
    effects: list[Movement]  # For the design's first columns
    unusual: Atypicality | None  # None for a simulation


def report_data(result: ResultFile, jobs: int | None) -> ReportData:
    model = result.model.baseline()
    with workers(jobs) as pool, solving():
        mean, modes, shares = principal_modes(model, _MODES, result.check.model.modes if result.check else None)
        along = [_movement(model, mean, mode, _reach(mean, modes[0], _SDS)) for mode in modes]
        effects = [_movement(model, mean, x.move, _reach(mean, x.move, 1)) for x in contrasts_of(result)[:_COLUMNS]]
        return ReportData(mean, along, shares, effects, atypicality_of(result, pool))


def _reach(mean: Array, move: Array, least: int) -> int:
    return max(round(_VISIBLE * radius(mean) / (np.linalg.norm(move, axis=1).max() or np.inf)), least)


def _movement(model: Model, mean: Array, move: Array, reach: float) -> Movement:
    if mean.shape[1] == 3:
        return Movement(move, reach, [])
    back, forth = (carried_grids(model, mean, sign * reach * move, _STATIONS) for sign in (-1, 1))
    return Movement(
        move, reach, [np.array([*a[::-1], x, *b]) for a, x, b in zip(back, grid_lines(mean), forth, strict=True)]
    )
