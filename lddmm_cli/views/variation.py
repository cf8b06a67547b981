"""Compute the modes and the effects that the page animates with a slider.

A shape has N landmarks in d dimensions. The limits below are all round numbers, and none was tuned.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..core.model import Model, radius
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.linear.principal import PrincipalModes, principal_modes
from ..inference.warps.deformation import grid_lines
from ..io.results.file import ResultFile
from .effects import Contrast, contrasts_of, deform_grid, select_main_contrasts

# The most modes that are shown.
_MAX_MODES = 5
# The most contrasts that are shown.
_MAX_CONTRASTS = 200
# The most landmarks over all those contrasts together, which bounds the size of the page.
_MAX_MOVED_LANDMARKS = 50_000
# The most contrasts that get a grid, which costs two flows.
_MAX_GRIDS = 8
# A mode's slider goes at least so many standard deviations either way.
_MIN_MODE_SDS = 3
# A slider goes on until some landmark has moved by this share of the shape's radius, so that the move can be seen.
_VISIBLE_SHARE = 0.2
# The number of places on either side of the mean at which a grid is recorded. Paths have a multiple of so many steps.
_STATIONS = 3


class Movement(NamedTuple):
    """Hold one mode or effect, as a slider animates it."""

    move: Array  # (N, d): the landmarks' move for one standard deviation, or for one contrast
    slider_range: float  # The slider goes from -reach to reach times the move.
    grids: list[Array]  # Horizontal and vertical lines `(stations, lines, points, 2)` over that range, or nothing


@dataclass(frozen=True)
class ReportData:
    """Hold what the page shows of how shapes vary, beyond what the result stores."""

    mean: Array  # (N, d): the model's mean shape
    modes: list[Movement]  # The model's leading principal components
    shares: Array  # (modes,): each mode's share of the variance
    contrasts: list[Contrast]  # Those that are shown
    effects: list[Movement]  # One for each of the contrasts
    atypicality: Atypicality | None  # How unusual each shape is. None for a simulation


def compute_report_data(result: ResultFile, atypicality: Atypicality | None) -> ReportData:
    """Return a result's mean shape, with its leading modes and its main contrasts ready to be animated.

    The shapes' `atypicality` is passed on unchanged.
    """
    model = result.model.baseline_part()
    mean, modes, shares = modes_of(result, _MAX_MODES)

    mode_movements = []
    for mode in modes:
        # Every mode's slider has the range that suits the first.
        reach = _slider_range(mean, modes[0], minimum=_MIN_MODE_SDS)
        mode_movements.append(_build_movement(model, mean, mode, reach))

    affordable_count = max(_MAX_MOVED_LANDMARKS // len(mean), _MAX_GRIDS)
    contrasts = select_main_contrasts(contrasts_of(result), min(_MAX_CONTRASTS, affordable_count))
    titles_with_grid = {contrast.title for contrast in select_main_contrasts(contrasts, _MAX_GRIDS)}

    effect_movements = []
    for contrast in contrasts:
        reach = _slider_range(mean, contrast.move, minimum=1)
        with_grid = contrast.title in titles_with_grid
        effect_movements.append(_build_movement(model, mean, contrast.move, reach, with_grid=with_grid))

    return ReportData(mean, mode_movements, shares, contrasts, effect_movements, atypicality)


def modes_of(result: ResultFile, max_count: int) -> PrincipalModes:
    """Return the mean and up to `max_count` principal components of a result's model, or of its baseline for series.

    If the result holds a check of its model, the components take their signs and their shares of the variance from
    that check, so that everything that is shown agrees.
    """
    model = result.model.baseline_part()
    check = result.check
    if not check:
        return principal_modes(model, max_count, None)

    principal = principal_modes(model, max_count, check.model.modes)
    variances = check.model.variances
    shares = variances[: len(principal.modes)] / variances.sum()
    return principal._replace(shares=shares)


def _slider_range(mean: Array, move: Array, *, minimum: int) -> int:
    """Return the whole multiple of a `move` that is large enough to see on the `mean` shape, and at least `minimum`."""
    longest_move = np.linalg.norm(move, axis=1).max()
    if longest_move == 0:
        return minimum
    visible_multiple = round(_VISIBLE_SHARE * radius(mean) / longest_move)
    return max(visible_multiple, minimum)


def _build_movement(model: Model, mean: Array, move: Array, reach: float, *, with_grid: bool = True) -> Movement:
    """Return the movement from -`reach` to `reach` times a `move`. In 2-D it has a grid, if `with_grid`."""
    if mean.shape[1] == 3 or not with_grid:
        return Movement(move, reach, [])

    backward_grids = deform_grid(model, mean, -reach * move, _STATIONS)
    forward_grids = deform_grid(model, mean, reach * move, _STATIONS)

    grids = []
    for backward, at_mean, forward in zip(backward_grids, grid_lines(mean), forward_grids, strict=True):
        grids.append(np.array([*backward[::-1], at_mean, *forward]))
    return Movement(move, reach, grids)
