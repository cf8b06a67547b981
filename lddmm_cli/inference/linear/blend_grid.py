"""Define the settings of the blend, one of the linear baselines, and the grid on which they are searched.

The blend shrinks the sample covariance S towards a Gaussian kernel K and white noise I. With K and I each scaled to
the same total variance as S, its covariance is

    factor * ((1 - shrinkage) S + shrinkage ((1 - white_share) K + white_share I)).
"""

from itertools import product
from typing import NamedTuple


class BlendSetting(NamedTuple):
    """Hold the four numbers that fix the covariance of a blend."""

    shrinkage: float  # The share of the variance that is not sample covariance
    white_share: float  # The part of that share that is white noise. The rest is the kernel's.
    kernel_width: float  # In radii of the mean shape
    factor: float  # On the whole covariance


# The values that each setting may take. They are round numbers that span a wide range; cross-validation picks among
# them for each data set.
_SHRINKAGES = (0.7, 0.35, 0.15, 0.06, 0.02, 0.005, 0.001)
_WHITE_SHARES = (0.7, 0.2, 0.03, 0.0)
KERNEL_WIDTHS = (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1, 2)
_FACTORS = (0.5, 0.63, 0.7, 0.8, 0.9, 1.0, 1.12, 1.25, 1.6)
_GRID = (_SHRINKAGES, _WHITE_SHARES, KERNEL_WIDTHS, _FACTORS)

# Where the search starts, and what serves if there are too few shapes to search. A judgement: well shrunk, and inside
# the grid.
FIRST_SETTING = BlendSetting(shrinkage=0.35, white_share=0.2, kernel_width=1 / 4, factor=1.0)


def neighbouring_settings(setting: BlendSetting) -> list[BlendSetting]:
    """List the points of the grid that lie one step from `setting` in one or two of its four numbers."""
    neighbours = []
    for moves in product((-1, 0, 1), repeat=len(_GRID)):
        changed_count = len(moves) - moves.count(0)
        if changed_count not in (1, 2):
            continue
        neighbour = _move_on_grid(setting, moves)
        if neighbour is not None:
            neighbours.append(neighbour)
    return neighbours


def _move_on_grid(setting: BlendSetting, moves: tuple[int, ...]) -> BlendSetting | None:
    """Move each number of a setting by so many places along its axis. Return None if that leaves the grid."""
    values = []
    for axis, value, move in zip(_GRID, setting, moves, strict=True):
        position = axis.index(value) + move
        if not 0 <= position < len(axis):
            return None
        values.append(axis[position])
    return BlendSetting(*values)
