"""Define what Newton and scoring iterations share: secant corrections of the curvature, and a line search."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from .vector import RIDGE

Found = TypeVar("Found")
_MEMORY = 6  # Steps
_FLATTEST = 0.2  # A step that found less than this share of the curvature may have measured only noise.
_ALIGNED = 0.25  # So may one whose squared cosine with the change of gradient is less.


def corrected(
    curvature: BlockPlusLowRank, thetas: ArrayLike, gradients: ArrayLike, noisy: bool = False
) -> BlockPlusLowRank:
    """Apply the BFGS update for how the gradient changed from each of the thetas to the next."""
    steps = np.diff(thetas, axis=0)[-_MEMORY:]
    falls = -np.diff(gradients, axis=0)[-_MEMORY:]
    if noisy and len(steps):
        plain = curvature.plus_diagonal(RIDGE)
        sizes = np.vecdot(steps @ plain, steps) * np.vecdot(plain.solve(falls.T).T, falls)
        telling = np.vecdot(steps, falls) ** 2 > _ALIGNED * sizes
        steps = steps[telling]
        falls = falls[telling]
    for step, fall in zip(steps, falls, strict=True):
        expected = curvature @ step
        if step @ fall > _FLATTEST * (step @ expected) > 0:
            core = np.array([1 / (step @ fall), -1 / (step @ expected)])
            curvature = curvature.plus_outer(np.column_stack([fall, expected]), core)
    return curvature


def backtrack(
    evaluate: Callable[[Array], tuple[float, Found]], start: Array, step: Array, value: float, halvings: int = 8
) -> tuple[Array, float, Found] | None:
    """Halve a step until it raises the `value`. Return the point, the gain and what else `evaluate` found there."""
    for length in 0.5 ** np.arange(halvings):
        reached, found = evaluate(point := start + length * step)
        if reached > value:
            return point, reached - value, found
    return None
