"""Fit shapes to a design matrix by least squares, and provide the linear algebra that the tests are built from.

There are n shapes of N landmarks in d dimensions, `(n, N, d)`, and a design matrix x `(n, k)`, which is X in the
formulas. A missing landmark is NaN, and each landmark is fitted to the shapes that have it.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from ..core.arrays import Array, Indices, Integers, Mask

# An eigenvalue of X^T X counts as zero below this share of the largest, once the columns have one length.
# A round number well above rounding error, not tuned.
_RANK_TOLERANCE = 1e-10

# A gain in log-likelihood below this, in nats for each shape or subject, does not matter. It is the accuracy to which
# likelihoods are checked.
NEGLIGIBLE_GAIN = 0.1


def group_sum_matrix(groups: Indices) -> sparse.csr_array:
    """Return the sparse matrix S `(groups, n)` for which `S @ values` sums the rows of each group.

    `groups` `(n,)` gives the group of each row, numbered from 0.
    """
    rows_by_group = np.argsort(groups, kind="stable")
    group_bounds = np.concatenate([[0], np.bincount(groups).cumsum()])
    shape = (len(group_bounds) - 1, len(groups))
    return sparse.csr_array((np.ones(len(groups)), rows_by_group, group_bounds), shape=shape)


def _renumber(labels: Integers) -> Indices:
    """Number the distinct labels from 0 in ascending order, and return each item's number."""
    _, numbers = np.unique(labels, return_inverse=True)
    return numbers


def group_means(values: Array, groups: Integers) -> Array:
    """Return the mean `(groups, ...)` of the `values` `(n, ...)` in each group, passing over NaN.

    `groups` `(n,)` labels the rows. The result has one row for each label that occurs, in ascending order. An entry
    is NaN if no member of the group has it.
    """
    rows = values.reshape(len(values), -1)
    sum_by_group = group_sum_matrix(_renumber(groups))

    with np.errstate(invalid="ignore"):
        sums = sum_by_group @ np.nan_to_num(rows)
        counts = sum_by_group @ ~np.isnan(rows)
        means = sums / counts
    return means.reshape(-1, *values.shape[1:])


class MeanEstimate(NamedTuple):
    """Hold the mean of some values, usually gains in log-likelihood, with its standard error."""

    mean: float
    standard_error: float  # The standard error of the mean. It is infinite if there is only one subject.

    @classmethod
    def of(cls, values: Array, subjects: Integers | None = None) -> "MeanEstimate":
        """Return the mean of `values` `(n,)`, with a cluster-robust standard error.

        Only values of different `subjects` `(n,)` count as independent. Without subjects, all the values do. With G
        subjects, and s_g the sum of subject g's deviations from the mean, the standard error is sqrt(G) sd(s) / n.
        """
        clusters = np.arange(len(values)) if subjects is None else _renumber(subjects)
        mean = values.mean()
        cluster_sums = np.bincount(clusters, weights=values - mean)
        if len(cluster_sums) <= 1:
            return cls(float(mean), np.inf)

        error = np.sqrt(len(cluster_sums)) * cluster_sums.std(ddof=1) / len(values)
        return cls(float(mean), float(error))

    @property
    def significant_sign(self) -> int:
        """Return 1 for a clear gain, -1 for a clear loss, and otherwise 0.

        A mean in nats is clear if it is further from zero than both two standard errors and `NEGLIGIBLE_GAIN`.
        """
        threshold = max(2 * self.standard_error, NEGLIGIBLE_GAIN)
        if abs(self.mean) > threshold:
            return int(np.sign(self.mean))
        return 0

    def __str__(self) -> str:
        """Return text such as "1.25 +- 0.30", or the mean alone if the standard error is not finite."""
        if np.isfinite(self.standard_error):
            return f"{self.mean:.2f} +- {self.standard_error:.2f}"
        return f"{self.mean:.2f}"


def with_intercept(x: Array) -> Array:
    """Return the columns x `(n, k)` with a column of ones before them, as `(n, 1 + k)`."""
    return np.column_stack([np.ones(len(x)), x])


def _missingness_patterns(shapes: Array) -> Iterator[tuple[Mask, Mask]]:
    """Group the landmarks by which shapes have them, and yield each group's shapes `(n,)` and landmarks `(N,)`.

    Landmarks that no shape has are left out.
    """
    present = ~np.isnan(shapes[..., 0])
    patterns, pattern_of_landmark = np.unique(present, axis=1, return_inverse=True)
    for index, rows in enumerate(patterns.T):
        if rows.any():
            yield rows, pattern_of_landmark.ravel() == index


def _pseudo_inverse(gram: Array) -> Array:
    """Return the pseudo-inverse of a symmetric Gram matrix, taking relatively tiny eigenvalues as zero."""
    return cast(Array, np.linalg.pinv(gram, rcond=_RANK_TOLERANCE, hermitian=True))


def column_lengths(x: Array) -> Array:
    """Return the Euclidean length `(k,)` of each column of x, with 1 for a column of zeros, so that it can divide."""
    lengths = np.linalg.norm(x, axis=0)
    return np.where(lengths == 0, 1, lengths)


def regress(x: Array, shapes: Array, weights: Array | None = None) -> Array:
    """Return the least-squares coefficients B `(k, N, d)` of `shapes` `(n, N, d)` on the columns x `(n, k)`.

        B = (X^T W X)^+ X^T W Y

    Y holds the shapes, and the diagonal matrix W their `weights` `(n,)`, which are equal by default. No intercept
    is added. Each landmark uses the shapes that have it. Where those leave the coefficients open, the result is the
    smallest that fit, for columns scaled to one length; so a landmark that no shape has gets zeros.
    """
    lengths = column_lengths(x)
    unit_x = x / lengths
    weighted_x = unit_x if weights is None else unit_x * weights[:, None]

    coefficients = np.zeros((x.shape[1], *shapes.shape[1:]))
    for rows, landmarks in _missingness_patterns(shapes):
        gram = weighted_x[rows].T @ unit_x[rows]
        estimator = _pseudo_inverse(gram) @ weighted_x[rows].T
        coefficients[:, landmarks] = np.tensordot(estimator, shapes[rows][:, landmarks], axes=1)
    return coefficients / lengths[:, None, None]


def jackknife_errors(x: Array, shapes: Array, weights: Array, subjects: Integers) -> Array:
    """Return the standard errors `(k, N, d)` of the coefficients of `regress`, from leaving out each subject.

    x, `shapes` and `weights` are as for `regress`, and `subjects` `(n,)` labels the shapes. Leaving out subject g,
    with rows X_g, weights W_g and residuals R_g, lowers the coefficients by

        D_g = (X^T W X - X_g^T W_g X_g)^-1 X_g^T W_g R_g,

    so nothing is fitted again. With G subjects, the squared standard error is (G - 1) / G sum_g (D_g - mean D)^2.
    All of a landmark's errors are infinite if a single subject decides one of its coefficients, or the shapes leave
    one open. See "Standard errors" in docs/methods/inference.md.
    """
    k = x.shape[1]
    _, N, d = shapes.shape
    residuals = shapes - np.tensordot(x, regress(x, shapes, weights), axes=1)
    lengths = column_lengths(x)
    unit_x = x / lengths

    errors = np.full((k, N, d), np.inf)
    for rows, landmarks in _missingness_patterns(shapes):
        sum_by_subject = group_sum_matrix(_renumber(subjects[rows]))
        weighted_x = unit_x[rows] * weights[rows, None]

        subject_grams = _cross_products(sum_by_subject, weighted_x, unit_x[rows])
        grams_without_subject = subject_grams.sum(0) - subject_grams
        ranks = np.linalg.matrix_rank(grams_without_subject, rtol=_RANK_TOLERANCE, hermitian=True)
        if (ranks < k).any():
            continue

        flat_residuals = residuals[rows][:, landmarks].reshape(rows.sum(), -1)
        subject_scores = _cross_products(sum_by_subject, weighted_x, flat_residuals)
        changes = _pseudo_inverse(grams_without_subject) @ subject_scores
        variances = (len(changes) - 1) * changes.var(0)
        errors[:, landmarks] = np.sqrt(variances).reshape(k, -1, d)
    return errors / lengths[:, None, None]


def _cross_products(sum_by_group: sparse.csr_array, left: Array, right: Array) -> Array:
    """Return left_g^T right_g for the rows of each group g, as `(groups, left's columns, right's columns)`."""
    products = [sum_by_group @ (column[:, None] * right) for column in left.T]
    return np.stack(products, axis=1)


def column_space_basis(x: Array, original: Array | None = None) -> Array:
    """Return orthonormal columns `(n, rank)` that span the columns of x `(n, k)`.

    If x is what averaging or projecting has left of some `original` columns, pass those too. Each column is then
    measured against its original's length, so that one of which only rounding error is left adds no direction.
    """
    if original is None:
        original = x
    vectors, singular_values, _ = np.linalg.svd(x / column_lengths(original), full_matrices=False)
    largest = singular_values.max(initial=1)
    return vectors[:, singular_values**2 > _RANK_TOLERANCE * largest**2]


def basis_beyond(basis: Array, x: Array) -> Array:
    """Return orthonormal columns for what the columns x `(n, k)` add to an orthonormal `basis` `(n, m)`.

    The new columns span x - basis basis^T x, and so are orthogonal to the basis. There may be none.
    """
    remainder = x - basis @ (basis.T @ x)
    return column_space_basis(remainder, original=x)


def compress_columns(rows: Array) -> Array:
    """Return a matrix whose rows have the same inner products as the `rows` `(n, m)`, in at most n columns.

    A wide matrix Y is replaced by R^T, where Y^T = Q R. Any other is returned as it is.
    """
    if rows.shape[1] <= len(rows):
        return rows
    return np.linalg.qr(rows.T).R.T
