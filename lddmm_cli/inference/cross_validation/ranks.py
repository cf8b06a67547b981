"""Find weights for the modes that depend on their rank.

A sample overstates its leading eigenvalues and understates the rest, so one weight for all the modes fits neither.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.linalg import symmetric_root
from ..covariance.subspace import ObservedSubspace
from .components import VarianceComponents

BANDS = 5  # On 39 real samples, three gained 0.1 nat a shape less.
LEADING = 30  # Modes, of which the left-out variance is measured
_WIDTH = 0.3  # Of the Gaussian that smooths over the logarithm of the rank
_LEAST = 1e-3  # Of its weight: what is left of a mode along which the layers alone vary too much
_LARGE_SHARE = 0.05  # Of the variance. A mode with so much is matched in full; matching the faint ones lost likelihood.


class RankedModes(NamedTuple):
    """Hold the principal components of the modes' part of an aligned shape's covariance, the largest first."""

    components: VarianceComponents
    roots: Array  # (k, ranks): in the components' basis
    variances: Array  # (ranks,)
    axes: Array  # (n, LEADING): unit vectors, or zero where there are too few

    @classmethod
    def of(cls, components: VarianceComponents, weights: Array) -> "RankedModes":
        root = symmetric_root(np.tensordot(weights, components.modes, 1))
        linear = components.linear
        moves = np.tensordot(linear.dt, linear.push(components.basis @ root), 1) / np.sqrt(components.model.time)
        moves = ObservedSubspace.complete(components.model).project(moves)
        variances, turn = (np.flip(x, -1) for x in np.linalg.eigh(moves.T @ moves))
        axes = np.pad(moves @ turn[:, :LEADING], [(0, 0), (0, max(LEADING - len(turn), 0))])
        lengths = np.linalg.norm(axes, axis=0)
        axes = axes / np.where(lengths > 1e-6 * lengths[0], lengths, np.inf)
        return cls(components, root @ turn, np.maximum(variances, 0), axes)

    def weighted(self, factors: Array) -> VarianceComponents:
        """Make a variance component of the modes for each row of `factors` `(rows, ranks or more)`."""
        return self.components.with_modes((self.roots * factors[:, None, : len(self.variances)]) @ self.roots.T)


def bands(ranks: int, most: int) -> Array:
    """Return `(BANDS, most)`: hat functions that add up to 1, evenly spaced in the logarithm of so many `ranks`."""
    knots = np.linspace(0, np.log(max(ranks, 2)), BANDS)
    return np.array([np.interp(np.log(np.arange(most) + 1), knots, row) for row in np.eye(BANDS)])


def variance_ratios(ratios: Sequence[Array]) -> Array:
    """Pool the left-out shapes' squared scores over their predicted variances, each `(shapes, LEADING)`, by rank."""
    pooled = np.concatenate(ratios)
    places = np.log(np.arange(LEADING) + 2)
    kernel = np.exp(-(np.subtract.outer(places, places) ** 2) / (2 * _WIDTH**2))
    return kernel @ np.nansum(pooled, axis=0) / np.maximum(kernel @ np.sum(~np.isnan(pooled), axis=0), 1e-300)


def variance_matched(modes: RankedModes, factors: Array, predicted: Array, ratios: Array) -> Array:
    """Change the `factors` so that the variance along each leading mode is `ratios` times what was `predicted`.

    The likelihood does not see to that, since it takes its tails from the many faint directions.
    """
    factors = factors[: len(modes.variances)].copy()
    count = min(LEADING, len(modes.variances))
    variances = factors * modes.variances
    share = np.minimum(variances[:count] / (_LARGE_SHARE * variances.sum() + 1e-300), 1)
    change = share * (ratios[:count] - 1) * predicted[:count] / np.maximum(modes.variances[:count], 1e-300)
    factors[:count] = np.maximum(factors[:count] + change, _LEAST * factors[:count])
    return factors
