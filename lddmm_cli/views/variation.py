"""Compute what a report shows beyond what its result stores: the modes and effects in motion, and who is unusual."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model import Model, radius
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.linear.principal import Principal, principal_modes
from ..inference.warps.deformation import grid_lines
from ..io.results.file import ResultFile
from .effects import Contrast, carried_grids, contrasts_of, most_telling

# The most that are shown: of the modes, and of the design's columns
_MODES = 5
_COLUMNS = 200
_MOST_MOVED = 50_000  # Landmarks, over all those columns
_GRIDS = 8  # Contrasts that get a grid, which costs two flows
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
    contrasts: list[Contrast]
    effects: list[Movement]  # For each of those
    unusual: Atypicality | None  # None for a simulation


def report_data(result: ResultFile, atypicality: Atypicality | None) -> ReportData:
    model = result.model.baseline()
    mean, modes, shares = modes_of(result, _MODES)
    along = [_movement(model, mean, mode, _reach(mean, modes[0], _SDS)) for mode in modes]
    contrasts = most_telling(contrasts_of(result), min(_COLUMNS, max(_MOST_MOVED // len(mean), _GRIDS)))
    gridded = {x.title for x in most_telling(contrasts, _GRIDS)}
    effects = [_movement(model, mean, x.move, _reach(mean, x.move, 1), x.title in gridded) for x in contrasts]
    return ReportData(mean, along, shares, contrasts, effects, atypicality)


def modes_of(result: ResultFile, most: int) -> Principal:
    """Find a model's modes, with the signs and the shares that its checks have."""
    check = result.check
    found = principal_modes(result.model.baseline(), most, check.model.modes if check else None)
    if not check:
        return found
    return found._replace(shares=check.model.variances[: len(found.modes)] / check.model.variances.sum())


def _reach(mean: Array, move: Array, least: int) -> int:
    return max(round(_VISIBLE * radius(mean) / (np.linalg.norm(move, axis=1).max() or np.inf)), least)


def _movement(model: Model, mean: Array, move: Array, reach: float, with_grid: bool = True) -> Movement:
    if mean.shape[1] == 3 or not with_grid:
        return Movement(move, reach, [])
    back, forth = (carried_grids(model, mean, sign * reach * move, _STATIONS) for sign in (-1, 1))
    return Movement(
        move, reach, [np.array([*a[::-1], x, *b]) for a, x, b in zip(back, grid_lines(mean), forth, strict=True)]
    )
