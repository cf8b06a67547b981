"""Implement least squares of shapes `(n, N, d)` on the columns x `(n, k)`.

Each landmark uses the shapes that have it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Mask

_SINGULAR = 1e-10  # Of the largest eigenvalue of x^T x, once the columns have one length
NEGLIGIBLE_GAIN = 0.1  # Nats a shape or subject: the accuracy to which likelihoods are checked


def summing(groups: np.ndarray) -> sparse.csr_array:
    """Return `(groups, n)`: the matrix that sums the rows of each group. The groups are numbered from 0."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def group_means(values: Array, groups: np.ndarray) -> Array:
    """Average each group along the first axis, passing over NaN."""
    rows = values.reshape(len(values), -1)
    add = summing(np.unique(groups, return_inverse=True)[1])
    with np.errstate(invalid="ignore"):
        return ((add @ np.nan_to_num(rows)) / (add @ ~np.isnan(rows))).reshape(-1, *values.shape[1:])


class MeanEstimate(NamedTuple):
    mean: float
    error: float

    @classmethod
    def of(cls, values: Array, subjects: np.ndarray | None = None) -> "MeanEstimate":
        """The standard error is cluster-robust: only values of different subjects count as independent."""
        clusters = np.arange(len(values)) if subjects is None else np.unique(subjects, return_inverse=True)[1]
        sums = np.bincount(clusters, values - values.mean())
        error = np.sqrt(len(sums)) * sums.std(ddof=1) / len(values) if len(sums) > 1 else np.inf
        return cls(float(values.mean()), float(error))

    @property
    def sign(self) -> int:
        """The sign of a gain in nats is 0 unless it is two standard errors from zero, and large enough to matter."""
        return int(np.sign(self.mean)) if abs(self.mean) > max(2 * self.error, NEGLIGIBLE_GAIN) else 0

    def __str__(self) -> str:
        return f"{self.mean:.2f} +- {self.error:.2f}" if np.isfinite(self.error) else f"{self.mean:.2f}"


def with_intercept(x: Array) -> Array:
    return np.column_stack([np.ones(len(x)), x])


def _alike(shapes: Array) -> Iterator[tuple[Mask, Mask]]:
    """Yield each set of shapes that some landmarks are seen in, and those landmarks."""
    seen, kinds = np.unique(~np.isnan(shapes[..., 0]), axis=1, return_inverse=True)
    for kind, rows in enumerate(seen.T):
        if rows.any():
            yield rows, kinds.ravel() == kind


def _inverse(gram: Array) -> np.ndarray:
    return np.linalg.pinv(gram, rcond=_SINGULAR, hermitian=True)


def column_lengths(x: Array) -> Array:
    """Measure each column. An empty one counts as 1."""
    lengths = np.linalg.norm(x, axis=0)
    return np.where(lengths, lengths, 1)


def regress(x: Array, shapes: Array, weights: Array | None = None) -> Array:
    """Return the coefficients `(k, N, d)`. Where the shapes leave them open, the smallest that fit."""
    lengths = column_lengths(x)
    found = np.zeros((x.shape[1], *shapes.shape[1:]))
    x = x / lengths
    weighed = x if weights is None else x * weights[:, None]
    for rows, landmarks in _alike(shapes):
        hat = _inverse(weighed[rows].T @ x[rows]) @ weighed[rows].T
        found[:, landmarks] = np.tensordot(hat, shapes[rows][:, landmarks], 1)
    return found / lengths[:, None, None]


def jackknife_errors(x: Array, shapes: Array, weights: Array, subjects: np.ndarray) -> Array:
    """Return the standard errors of `regress`, from leaving out each subject.

    Infinite where a single one decides it.
    """
    lengths = column_lengths(x)
    errors = np.full((x.shape[1], *shapes.shape[1:]), np.inf)
    residuals = shapes - np.tensordot(x, regress(x, shapes, weights), 1)
    x = x / lengths
    for rows, landmarks in _alike(shapes):
        add = summing(np.unique(subjects[rows], return_inverse=True)[1])
        weighed = x[rows] * weights[rows, None]
        grams = np.stack([add @ (column[:, None] * x[rows]) for column in weighed.T], axis=1)
        without = grams.sum(0) - grams
        if (np.linalg.matrix_rank(without, rtol=_SINGULAR, hermitian=True) < x.shape[1]).any():
            continue
        own = residuals[rows][:, landmarks].reshape(rows.sum(), -1)
        changes = _inverse(without) @ np.stack([add @ (column[:, None] * own) for column in weighed.T], axis=1)
        errors[:, landmarks] = np.sqrt((len(changes) - 1) * changes.var(0)).reshape(x.shape[1], -1, shapes.shape[2])
    return errors / lengths[:, None, None]


def span(x: Array, like: Array | None = None) -> Array:
    """Find orthonormal columns that span those of x. What is left of other columns is measured `like` them."""
    vectors, values, _ = np.linalg.svd(x / column_lengths(x if like is None else like), full_matrices=False)
    return vectors[:, values**2 > _SINGULAR * values.max(initial=1) ** 2]


def beyond(basis: Array, x: Array) -> Array:
    """Find orthonormal columns for what x adds to an orthonormal `basis`."""
    return span(x - basis @ (basis.T @ x), like=x)


def narrowed(rows: Array) -> Array:
    """Keep every inner product of the rows, in no more columns than there are rows."""
    return np.linalg.qr(rows.T).R.T if rows.shape[1] > len(rows) else rows
