"""Choose round factors by which arrows and ellipses are magnified, so that they are visible and do not tangle.

The sizes here are judgements of what looks clear. None was measured.
"""

import numpy as np

from ..core.arrays import Array
from ..core.model import radius
from .scene import Scene

_LONGEST_MOVE = 0.25  # Of the shape's radius: the length up to which a small displacement is magnified
_WIDEST_ELLIPSE = 0.6  # Of the room at a landmark: the half axis up to which a small ellipse is magnified


def round_down(factor: float) -> float:
    """Round a factor down to 1, 2 or 5 times a power of ten, and to no less than 1e-9."""
    power = 10 ** np.floor(np.log10(np.clip(factor, 1e-9, 1e9)))
    for step in (5, 2):
        if step * power <= factor:
            return float(power * step)
    return float(power)


def ratio_or_zero(target: float, size: float) -> float:
    """Return target / size, the factor that brings a mark to a target size. A mark of no size gives 0."""
    if size == 0:
        size = np.inf
    return target / size


def round_magnification(target: float, size: float) -> float:
    """Return the largest round factor that keeps a mark of some `size` within `target`, or 1 if that is greater."""
    return max(round_down(ratio_or_zero(target, size)), 1)


def displacement_magnification(scene: Scene, mean: Array, longest_move: float) -> float:
    """Return the factor by which displacements of a `mean` shape `(N, d)` are drawn.

    It is the user's --magnify, or else a round factor of at least 1 that makes the `longest_move` easy to see.
    """
    if scene.magnify:
        return scene.magnify
    return round_magnification(_LONGEST_MOVE * radius(mean), longest_move)


def error_ellipse_sds(scene: Scene, covariances: Array) -> float:
    """Return a round number of standard deviations, at least 1, at which small covariances `(N, d, d)` can be seen."""
    largest_sd = np.sqrt(np.linalg.eigvalsh(covariances).max())
    return round_magnification(_WIDEST_ELLIPSE * room_at_landmark(scene), largest_sd)


def magnification_suffix(factor: float) -> str:
    """Return the end of a label that states a magnification, with a multiplication sign. A factor of 1 gives ""."""
    if factor == 1:
        return ""
    return f" \N{MULTIPLICATION SIGN}{factor:g}"


def room_at_landmark(scene: Scene) -> float:
    """Return how large a mark at a landmark can be without burying its neighbours.

    That is 1.1 r / sqrt(N) for a template of N landmarks and radius r, or 1 if the template has no extent.
    """
    template = scene.model.template
    spacing = radius(template) * 1.1 / np.sqrt(len(template))
    if spacing == 0:
        return 1.0
    return spacing
