"""Give the modes weights that depend on their rank, which is their place in the order of decreasing variance.

A sample overstates its leading eigenvalues and understates the rest, so one weight for all the modes fits neither.
First a few overlapping `rank_bands` of ranks get weights of their own. Then each leading mode is given the variance
that left-out shapes had along the mode of that rank (docs/methods/inference.md, "Modes and tails", step 5).

A shape has n coordinates, and the modes' basis has k vectors. A mode's *factor* multiplies its variance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.linalg import symmetric_root
from ..covariance.subspace import ObservedSubspace
from .components import VarianceComponents

# The number of bands of ranks. On 39 real samples, three gained 0.1 nat a shape less.
BANDS = 5
# The number of leading modes along which the left-out variance is measured. A round number.
LEADING_MODES = 30
# The standard deviation of the Gaussian that smooths that variance over the logarithm of the rank. A judgement.
_LOG_RANK_BANDWIDTH = 0.3
# The share of its factor that is left to a mode along which the layers alone vary too much. A round number, not tuned.
_LEAST_FACTOR_SHARE = 1e-3
# A mode with this share of the modes' variance is matched in full. Matching the faint ones lost likelihood.
_FULLY_MATCHED_SHARE = 0.05
# A mode whose standard deviation is no more than this share of the first's has no axis worth measuring. A round number.
_NEGLIGIBLE_LENGTH = 1e-6


class RankedModes(NamedTuple):
    """The principal components of the modes' part of an aligned shape's covariance, the largest first."""

    components: VarianceComponents  # The variance components whose modes these are
    roots: Array  # (k, ranks): each mode in the components' basis, one standard deviation long
    variances: Array  # (ranks,): the variance that each mode gives the aligned shape
    axes: Array  # (n, LEADING): the unit vector along which each leading mode moves it; zero where there are too few

    @classmethod
    def of(cls, components: VarianceComponents, weights: Array) -> "RankedModes":
        """Rank the modes that the `components` have under these `weights`, by how far they move the aligned shape."""
        root = symmetric_root(np.tensordot(weights, components.mode_covariances, 1))

        linear = components.linear
        move_rates = linear.push(components.mode_basis @ root)
        moves = np.tensordot(linear.dt, move_rates, 1) / np.sqrt(components.model.time)  # (n, k)
        moves = ObservedSubspace.of_complete_shape(components.model).project(moves)

        variances, rotation = np.linalg.eigh(moves.T @ moves)
        variances = np.flip(variances, -1)
        rotation = np.flip(rotation, -1)

        absent_modes = max(LEADING_MODES - len(rotation), 0)
        leading_moves = np.pad(moves @ rotation[:, :LEADING_MODES], [(0, 0), (0, absent_modes)])
        lengths = np.linalg.norm(leading_moves, axis=0)
        has_axis = lengths > _NEGLIGIBLE_LENGTH * lengths[0]
        axes = leading_moves / np.where(has_axis, lengths, np.inf)

        return cls(components, root @ rotation, np.maximum(variances, 0), axes)

    def as_components(self, factors: Array) -> VarianceComponents:
        """Return the variance components with their modes regrouped, as one component for each row of `factors`.

        `factors` is `(rows, ranks or more)`. In the component of a row, the variance of the mode of rank j is
        multiplied by factors[row, j]. These components come last, and those without modes stay as they are.
        """
        ranks = len(self.variances)
        mode_covariances = (self.roots * factors[:, None, :ranks]) @ self.roots.T
        return self.components.with_mode_components(mode_covariances)


def rank_bands(ranks: int, length: int) -> Array:
    """Return `(BANDS, length)`: the share of each band in the modes of rank 1 to `length`. Each column adds up to 1.

    The bands are hat functions of log(rank), whose peaks are evenly spaced from rank 1 to rank `ranks`. Any later mode
    belongs to the last band alone.
    """
    peaks = np.linspace(0, np.log(max(ranks, 2)), BANDS)
    log_ranks = np.log(np.arange(length) + 1)
    return np.array([np.interp(log_ranks, peaks, heights) for heights in np.eye(BANDS)])


def pool_variance_ratios(ratios_by_fold: Sequence[Array]) -> Array:
    """Return `(LEADING,)`: for each rank, the left-out variance along the mode over its predicted variance, smoothed.

    Each fold gives `(shapes, LEADING)`: its left-out shapes' squared scores over their predicted variances, with NaN
    where it has no such mode. These are averaged over all the shapes, and with Gaussian weights in log(rank + 1).
    """
    ratios = np.concatenate(ratios_by_fold)
    sums = np.nansum(ratios, axis=0)
    counts = np.sum(~np.isnan(ratios), axis=0)

    log_ranks = np.log(np.arange(LEADING_MODES) + 2)
    differences = np.subtract.outer(log_ranks, log_ranks)
    kernel = np.exp(-(differences**2) / (2 * _LOG_RANK_BANDWIDTH**2))
    return kernel @ sums / np.maximum(kernel @ counts, 1e-300)


def match_left_out_variance(modes: RankedModes, factors: Array, predicted: Array, ratios: Array) -> Array:
    """Return new factors `(ranks,)` on the modes' variances, which give the leading modes their left-out variance.

    The likelihood does not see to that, since it takes its tails from the many faint directions. For each leading mode,

        new factor = factor + strength * (ratio - 1) * predicted / (the mode's own variance).

    The strength is 1 for a mode with a large share of the variance, and in proportion less for a faint one. A factor
    never falls below a small share of what it was.

    Parameters
    ----------
    modes
        The modes, by rank.
    factors
        `(ranks or more,)`: their present factors.
    predicted
        `(LEADING,)`: the whole model's variance along each leading mode's axis, under the present factors.
    ratios
        `(LEADING,)`: the variance that there should be along each axis, over the `predicted` one.
    """
    ranks = len(modes.variances)
    leading = slice(min(LEADING_MODES, ranks))
    factors = factors[:ranks].copy()

    variances = factors * modes.variances
    fully_matched_variance = _FULLY_MATCHED_SHARE * variances.sum() + 1e-300
    strength = np.minimum(variances[leading] / fully_matched_variance, 1)

    added_variance = strength * (ratios[leading] - 1) * predicted[leading]
    change = added_variance / np.maximum(modes.variances[leading], 1e-300)
    factors[leading] = np.maximum(factors[leading] + change, _LEAST_FACTOR_SHARE * factors[leading])
    return factors
