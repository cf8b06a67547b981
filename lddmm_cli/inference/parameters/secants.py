"""What the last steps have shown of a curvature that the Fisher information only approximates."""

import numpy as np
from numpy.typing import ArrayLike

from ..covariance.matrices import BlockPlusLowRank
from .vector import RIDGE

_MEMORY = 6  # Steps
_FLATTEST = 0.2  # A step that found less than this share of the curvature may have measured only noise.
_ALIGNED = 0.25  # So may one whose squared cosine with the change of gradient is less.


def corrected(
    curvature: BlockPlusLowRank, thetas: ArrayLike, gradients: ArrayLike, noisy: bool = False
) -> BlockPlusLowRank:
    """Apply the BFGS update for how the gradient changed from each of the thetas to the next."""
    steps, falls = np.diff(thetas, axis=0)[-_MEMORY:], -np.diff(gradients, axis=0)[-_MEMORY:]
    if noisy and len(steps):
        plain = curvature.plus_diagonal(RIDGE)
        sizes = np.vecdot(steps @ plain, steps) * np.vecdot(plain.solve(falls.T).T, falls)
        telling = np.vecdot(steps, falls) ** 2 > _ALIGNED * sizes
        steps, falls = steps[telling], falls[telling]
    for step, fall in zip(steps, falls, strict=True):
        expected = curvature @ step
        if step @ fall > _FLATTEST * (step @ expected) > 0:
            core = np.diag([1 / (step @ fall), -1 / (step @ expected)])
            curvature = curvature.plus_outer(np.column_stack([fall, expected]), core)
    return curvature
