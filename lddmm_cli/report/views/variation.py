"""What a report shows beyond what its result stores: the modes and effects in motion, and who is unusual."""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ...config.loader import stored_seed
from ...core.flow import Flow
from ...core.model import Array, Model, radius
from ...core.parallel import Pool
from ...inference.atypicality import Atypicality
from ...inference.endpoints import endpoints
from ...inference.linear.principal import principal_modes
from ...inference.ranking import ranked
from ...inference.warps.deformation import grid_lines
from ...inference.warps.paths import drift
from ...io.results import ResultFile
from ...runtime.workers import solving, workers
from ...shapes.sample import Sample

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
    model = result.model().baseline()
    with workers(jobs) as pool, solving():
        mean, modes, shares = principal_modes(model, _MODES, result.get("check/model/modes"))
        along = [_movement(model, mean, mode, _reach(mean, modes[0], _SDS)) for mode in modes]
        return ReportData(mean, along, shares, _effects(result, model, mean), _unusual(result, model, pool))


def _effects(result: ResultFile, model: Model, mean: Array) -> list[Movement]:
    if not (effects := result.effects()):
        return []
    moves = [x.step * move for x, move in zip(effects.design.columns[:_COLUMNS], effects.moves, strict=False)]
    return [_movement(model, mean, move, _reach(mean, move, 1)) for move in moves]


def _reach(mean: Array, move: Array, least: int) -> int:
    return max(round(_VISIBLE * radius(mean) / (np.linalg.norm(move, axis=1).max() or np.inf)), least)


def _movement(model: Model, mean: Array, move: Array, reach: float) -> Movement:
    if mean.shape[1] == 3:
        return Movement(move, reach, [])
    back, forth = (drift(model, mean, sign * reach * move) for sign in (-1, 1))
    grids = [np.array([*_stations(back, x)[::-1], x, *_stations(forth, x)]) for x in grid_lines(mean)]
    return Movement(move, reach, grids)


def _stations(flow: Flow, lines: Array) -> list[Array]:
    ends = len(flow.dt) * np.arange(1, _STATIONS + 1) // _STATIONS
    return [replace(flow, dW=flow.dW[:k], dt=flow.dt[:k])(lines.reshape(-1, 2)).reshape(lines.shape) for k in ends]


def _unusual(result: ResultFile, model: Model, pool: Pool) -> Atypicality | None:
    """For a fit, what `bridge` would find."""
    if "atypicality" in result:
        return Atypicality(**{x.name: result[f"atypicality/{x.name}"] for x in fields(Atypicality)})
    if result.command == "simulate" or not (alignment := result.alignment()):
        return None
    data, seed = result.landmarks(), stored_seed(result.attribute("config"))
    sample = Sample.plain(data.shapes)
    if effects := result.effects():
        sample = replace(sample, x=effects.design.matrix(data.covariates), effects=effects.moves)
    return ranked(model, sample, endpoints(model, seed, pool), alignment, result.calibration(), seed)[0]
