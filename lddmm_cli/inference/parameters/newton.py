"""Provide what Newton and scoring iterations share: secant corrections of the curvature, and a line search.

All of these iterations maximise. The curvature is minus the Hessian of the objective, so it is positive definite, and
the gradient falls along a step.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Mask
from ..covariance.matrices import BlockPlusLowRank
from .vector import RIDGE

Extra = TypeVar("Extra")

# How many of the latest steps correct the curvature. A round number, not tuned.
_REMEMBERED_STEPS = 6

# A step that found less than this share of the expected curvature may have measured only noise. A judgement.
_LEAST_CURVATURE_SHARE = 0.2

# A step whose squared cosine with the fall of the gradient is less than this may also have measured only noise.
# A judgement, which allows an angle of 60 degrees.
_LEAST_SQUARED_COSINE = 0.25


def apply_bfgs_updates(
    curvature: BlockPlusLowRank, thetas: ArrayLike, gradients: ArrayLike, noisy: bool = False
) -> BlockPlusLowRank:
    """Return a curvature after the BFGS updates for how the gradient changed over an optimiser's last few steps.

    A step s, over which the gradient fell by f, changes the curvature B to

        B + f f^T / (s . f) - (B s) (B s)^T / (s . B s)

    (Nocedal and Wright, 2006). A step along which the objective was far flatter than B expects is skipped.

    Parameters
    ----------
    curvature
        `(P, P)`: the approximation to start from, such as the Fisher information.
    thetas, gradients
        `(iterates, P)`: the points that were visited, the oldest first, and the objective's gradient at each.
    noisy
        Whether the gradients have Monte Carlo error. If so, a step is also skipped when the gradient fell in a
        direction far from the one that the curvature predicts.
    """
    steps = np.diff(thetas, axis=0)[-_REMEMBERED_STEPS:]
    falls = -np.diff(gradients, axis=0)[-_REMEMBERED_STEPS:]
    if noisy and len(steps):
        is_aligned = _are_aligned(steps, falls, curvature)
        steps = steps[is_aligned]
        falls = falls[is_aligned]

    for step, fall in zip(steps, falls, strict=True):
        expected_fall = curvature @ step
        measured_curvature = step @ fall
        expected_curvature = step @ expected_fall
        if measured_curvature > _LEAST_CURVATURE_SHARE * expected_curvature > 0:
            directions = np.column_stack([fall, expected_fall])
            weights = np.array([1 / measured_curvature, -1 / expected_curvature])
            curvature = curvature.plus_outer(directions, weights)
    return curvature


def _are_aligned(steps: Array, falls: Array, curvature: BlockPlusLowRank) -> Mask:
    """Tell for each step s whether the gradient's fall f lies near B s, which is what the curvature B predicts.

    The measure is the squared cosine (s . f)^2 / ((s . B s) (f . B^-1 f)), with a ridge added to B.
    """
    B = curvature.plus_diagonal(RIDGE)
    squared_steps = np.vecdot(steps @ B, steps)
    squared_falls = np.vecdot(B.solve(falls.T).T, falls)
    return np.vecdot(steps, falls) ** 2 > _LEAST_SQUARED_COSINE * (squared_steps * squared_falls)


class Improvement(NamedTuple, Generic[Extra]):
    """Hold the higher point that a line search found."""

    point: Array  # (P,)
    gain: float  # By how much the objective is higher there than at the start
    extra: Extra  # Whatever else was computed there along with the objective


def backtrack(
    evaluate: Callable[[Array], tuple[float, Extra]], start: Array, step: Array, value: float, halvings: int = 8
) -> Improvement[Extra] | None:
    """Halve a step until it raises the objective. Return the first higher point, or None if there is none.

    Parameters
    ----------
    evaluate
        Returns the objective at a point, and anything else that the caller wants to keep from there.
    start, step
        `(P,)`: where the search starts, and the whole step.
    value
        The objective at `start`.
    halvings
        How many lengths are tried: the whole step, half of it, a quarter, and so on.
    """
    for length in 0.5 ** np.arange(halvings):
        point = start + length * step
        new_value, extra = evaluate(point)
        if new_value > value:
            return Improvement(point, new_value - value, extra)
    return None
