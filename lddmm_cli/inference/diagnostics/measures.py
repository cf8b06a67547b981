"""Compute the three usual measures of a shape model, compactness, generalisation and specificity, beside plain PCA's.

Here a *mode* is a principal component: of the linearised model's covariance, or of the sample covariance. Each measure
is found for the first mode, the first two, and so on. See "Measures" in docs/methods/inference.md.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, random_stream
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..covariance.eigen import Eigenpairs, leading_eigenpairs
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.folds import FoldModel
from ..linear.distribution import ShapeDistribution

# These are round numbers, not tuned.

# The most modes that are measured.
_MAX_MODES = 20
# How many random shapes the specificity is averaged over.
_SPECIFICITY_DRAWS = 1000
# The passes of subspace iteration for a fold's modes, if its covariance is too large to decompose whole.
_FOLD_PASSES = 3


class Measures(NamedTuple):
    """Hold the compactness, generalisation and specificity of a model and of PCA.

    Each array is `(2, modes)`. Row 0 is the model's and row 1 is PCA's, and column k is for the first k + 1 modes. A
    distance between shapes is the root mean square over their landmarks.
    """

    compactness: Array  # The share of the total variance that those modes hold
    generalisation: Array  # The mean distance of a left-out shape from its best reconstruction by those modes
    specificity: Array  # The mean distance of a shape drawn along those modes from the nearest fitted shape


def compute_measures(
    model: Model, sample: Sample, folds: Sequence[FoldModel], seed: int, pool: Pool = SERIAL
) -> Measures:
    """Return the compactness, generalisation and specificity of a fitted model, and of PCA on the same shapes.

    Parameters
    ----------
    model
        The fitted model. Its modes are the principal components of its linearisation.
    sample
        The shapes that it was fitted to, with no missing landmarks.
    folds
        The models that were each fitted without some of those shapes. PCA gets the same folds.
    seed, pool
        The seed of the shapes that are drawn for the specificity, and the workers.
    """
    N = len(model.template)
    subspace = ObservedSubspace.of_complete_shape(model)
    fold_ranks = [int(np.sum(~fold.rows)) - 1 for fold in folds]
    mode_count = min(_MAX_MODES, int(subspace.dimensions), *fold_ranks)

    residuals = _residuals_from_mean(subspace, sample.adjusted_shapes, training=sample.adjusted_shapes)
    covariance = ShapeDistribution(model).covariance
    model_modes = leading_eigenpairs(covariance.__matmul__, residuals.shape[1], mode_count)
    pca_modes = _principal_components(residuals, mode_count)

    model_variance = covariance.diagonal().sum()
    sample_variance = np.sum(residuals**2) / (len(residuals) - 1)
    model_compactness = model_modes.values.cumsum() / model_variance
    pca_compactness = pca_modes.values.cumsum() / sample_variance

    reconstruct_fold = partial(_reconstruction_errors, subspace, sample, mode_count)
    errors_by_fold = list(pool.on_this_machine().map(reconstruct_fold, folds))
    squared_errors = np.hstack(errors_by_fold)

    model_nearest = _squared_distances_to_nearest(model_modes, residuals, tails=model.tails, seed=seed)
    pca_nearest = _squared_distances_to_nearest(pca_modes, residuals, tails=np.inf, seed=seed)
    squared_nearest = np.array([model_nearest, pca_nearest])

    return Measures(
        compactness=np.array([model_compactness, pca_compactness]),
        generalisation=np.sqrt(squared_errors / N).mean(1),
        specificity=np.sqrt(squared_nearest / N).mean(1),
    )


def _residuals_from_mean(subspace: ObservedSubspace, shapes: Array, training: Array) -> Array:
    """Return `(shapes, n)`: the flattened shapes less the mean of the `training` ones, projected onto the subspace."""
    residuals = shapes - training.mean(0)
    columns = residuals.reshape(len(shapes), -1).T
    return subspace.project(columns).T


def _principal_components(residuals: Array, count: int) -> Eigenpairs:
    """Return the `count` leading eigenpairs of the sample covariance of centred shapes `(shapes, n)`."""

    def apply_covariance(columns: Array) -> Array:
        return residuals.T @ (residuals @ columns) / (len(residuals) - 1)

    return leading_eigenpairs(apply_covariance, residuals.shape[1], count)


def _reconstruction_errors(subspace: ObservedSubspace, sample: Sample, mode_count: int, fold: FoldModel) -> Array:
    """Return the sum of squares that is left of each of a fold's left-out shapes, once its first modes are taken out.

    The result is `(2, left-out shapes, modes)`: for the fold's model, and then for PCA of the fold's training shapes.
    """
    shapes = sample.shapes - np.tensordot(sample.x, fold.effects, 1)
    residuals = _residuals_from_mean(subspace, shapes, training=shapes[~fold.rows])
    left_out = residuals[fold.rows]

    covariance = ShapeDistribution(fold.model).covariance
    model_modes = leading_eigenpairs(covariance.__matmul__, residuals.shape[1], mode_count, passes=_FOLD_PASSES)
    pca_modes = _principal_components(residuals[~fold.rows], mode_count)

    explained = []
    for modes in (model_modes, pca_modes):
        scores = left_out @ modes.vectors
        explained.append(np.cumsum(scores**2, axis=1))
    total = np.sum(left_out**2, axis=1)[:, None]
    return np.maximum(total - np.array(explained), 0)


def _squared_distances_to_nearest(modes: Eigenpairs, residuals: Array, *, tails: float, seed: int) -> Array:
    """Draw shapes along the first modes, and return each one's least sum of squares from any fitted shape.

    `residuals` `(shapes, n)` are the fitted shapes less their mean. The drawn shapes have Student's law with `tails`
    degrees of freedom, and the modes' variances. The result is `(draws, modes)`, for one mode, for two, and so on.
    """
    rng = random_stream(seed, Purpose.CHECK, 0, 1)
    fitted_scores = residuals @ modes.vectors
    drawn_scores = rng.standard_normal((_SPECIFICITY_DRAWS, len(modes.values))) * np.sqrt(modes.values)

    # The modes' variances include the tails' mean factor already, so the drawn factors are scaled to a mean of 1.
    factors = draw_factors(rng, tails, _SPECIFICITY_DRAWS) * (1 - 2 / tails)
    drawn_scores *= np.sqrt(factors)[:, None]

    # With no mode, a drawn shape is the mean. A mode with scores a and b then adds a^2 - 2 a b to a squared distance.
    squared_distances = np.tile(np.sum(residuals**2, axis=1), (_SPECIFICITY_DRAWS, 1))
    nearest_by_mode = []
    for drawn_score, fitted_score in zip(drawn_scores.T, fitted_scores.T, strict=True):
        squared_distances += drawn_score[:, None] * (drawn_score[:, None] - 2 * fitted_score)
        nearest_by_mode.append(squared_distances.min(1))
    return np.maximum(np.transpose(nearest_by_mode), 0)
