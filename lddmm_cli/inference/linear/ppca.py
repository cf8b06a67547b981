"""Probabilistic PCA (Tipping and Bishop, 1999): the baseline for held-out scores."""

import numpy as np

from ...core.model import Array
from ...shapes.statistics import sample_covariance
from ..linalg import gaussian_log_density

_FOLDS = 5
_MAX_RANK = 40


def ppca_scores(training: Array, shapes: Array) -> tuple[Array, int]:
    """The log-likelihood of each of the `shapes`, and the rank, chosen by cross-validation within `training`."""
    fold = np.arange(len(training)) % _FOLDS
    ranks = range(max(min(_MAX_RANK, training[0].size - 5, len(training) // 2), 1))
    totals = np.zeros(len(ranks))
    for left_out in np.unique(fold) if len(ranks) > 1 else ():
        kept = training[fold != left_out]
        # A landmark that only the left-out shapes have cannot be scored.
        known = ~np.isnan(kept[..., 0]).all(0)
        totals += [x.sum() for x in _scores(kept[:, known], training[fold == left_out][:, known], ranks)]
    rank = int(totals.argmax())
    return _scores(training, shapes, range(rank, rank + 1))[0], rank


def _scores(training: Array, shapes: Array, ranks: range) -> list[Array]:
    mean = np.nanmean(training, axis=0).ravel()
    values, vectors = np.linalg.eigh(sample_covariance(training) * (1 - 1 / len(training)))
    values, vectors = np.maximum(values[::-1], 1e-12 * values[-1]), vectors[:, ::-1]
    spectra = (np.where(np.arange(len(values)) < rank, values, values[rank:].mean()) for rank in ranks)
    rows = shapes.reshape(len(shapes), -1)
    return [gaussian_log_density(rows, mean, (vectors * spectrum) @ vectors.T) for spectrum in spectra]
