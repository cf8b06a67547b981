"""Compute compactness, generalisation and specificity, of a model and of plain PCA."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, stream
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..covariance.eigen import Eigenpairs, leading_eigenpairs
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.folds import LeftOut
from ..linear.distribution import ShapeDistribution

_MOST_MODES = 20
_DRAWS = 1000


class Measures(NamedTuple):
    """Each is `(2, modes)`: for the model and then for PCA, with its first mode, its first two, and so on.

    A distance is the root mean square over the landmarks.
    """

    compactness: Array  # The share of its variance that those modes hold
    generalisation: Array  # The mean distance of a left-out shape from its best reconstruction
    specificity: Array  # The mean distance of a drawn shape from the nearest fitted one


def measures_of(model: Model, sample: Sample, folds: Sequence[LeftOut], seed: int, pool: Pool = SERIAL) -> Measures:
    """The `sample` is the fitted one, with no gaps. The model's modes are those of its linearisation."""
    subspace = ObservedSubspace.complete(model)
    N = len(model.template)
    count = min(_MOST_MODES, int(subspace.dimensions), *(int(np.sum(~fold.rows)) - 1 for fold in folds))
    gaps = _centred(subspace, sample.adjusted, sample.adjusted)
    covariance = ShapeDistribution(model).covariance
    both = leading_eigenpairs(covariance.__matmul__, gaps.shape[1], count), _pca(gaps, count)
    totals = covariance.diagonal().sum(), np.sum(gaps**2) / (len(gaps) - 1)
    missed = np.hstack(list(pool.nearby().map(partial(_missed, subspace, sample, count), folds)))
    nearest = [_nearest(x, gaps, tails, seed) for x, tails in zip(both, (model.tails, np.inf), strict=True)]
    compactness = [x.values.cumsum() / total for x, total in zip(both, totals, strict=True)]
    return Measures(np.array(compactness), np.sqrt(missed / N).mean(1), np.sqrt(np.array(nearest) / N).mean(1))


def _centred(subspace: ObservedSubspace, shapes: Array, training: Array) -> Array:
    return subspace.project((shapes - training.mean(0)).reshape(len(shapes), -1).T).T


def _pca(gaps: Array, count: int) -> Eigenpairs:
    return leading_eigenpairs(lambda x: gaps.T @ (gaps @ x) / (len(gaps) - 1), gaps.shape[1], count)


def _missed(subspace: ObservedSubspace, sample: Sample, count: int, fold: LeftOut) -> Array:
    """Return `(2, left-out shapes, modes)`: the sum of squares that each reconstruction leaves."""
    shapes = sample.shapes - np.tensordot(sample.x, fold.effects, 1)
    gaps = _centred(subspace, shapes, shapes[~fold.rows])
    own = leading_eigenpairs(ShapeDistribution(fold.model).covariance.__matmul__, gaps.shape[1], count, passes=3)
    found = [np.cumsum((gaps[fold.rows] @ x.vectors) ** 2, axis=1) for x in (own, _pca(gaps[~fold.rows], count))]
    return np.maximum(np.sum(gaps[fold.rows] ** 2, axis=1)[:, None] - found, 0)


def _nearest(modes: Eigenpairs, gaps: Array, tails: float, seed: int) -> Array:
    """Return `(draws, modes)`: the least sum of squares from a shape drawn along the first modes to a fitted one."""
    rng = stream(seed, Purpose.CHECK, 0, 1)
    scores = gaps @ modes.vectors
    drawn = rng.standard_normal((_DRAWS, len(modes.values))) * np.sqrt(modes.values)
    drawn *= np.sqrt(draw_factors(rng, tails, _DRAWS) * (1 - 2 / tails))[:, None]
    squares = np.tile(np.sum(gaps**2, axis=1), (_DRAWS, 1))
    least = []
    for own, fitted in zip(drawn.T, scores.T, strict=True):
        squares += own[:, None] * (own[:, None] - 2 * fitted)
        least.append(squares.min(1))
    return np.maximum(np.transpose(least), 0)
