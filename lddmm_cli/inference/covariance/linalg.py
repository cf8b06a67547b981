"""Implement linear algebra on stacks of covariance matrices, which are plain arrays `(..., n, n)`."""

import numpy as np

from ...core.arrays import Array, Indices, Integers, Mask
from ...errors import ComputationError, InputError

# A variance below this share of a landmark's greatest counts as zero. A round bound on what rounding leaves along a
# nuisance direction.
_ZERO_VARIANCE_SHARE = 1e-9

# The rows of a triangular matrix that are multiplied at a time. A round number, enough for a fast matrix product.
_PANEL_SIZE = 128

# A matrix of up to this many rows is factorised by NumPy, and not halved again. A round number, not tuned.
_MAX_ROWS_WITHOUT_HALVING = 16


def invert_positive_definite(H: Array) -> tuple[Array, Array]:
    """Return the inverses `(..., n, n)` and the log determinants `(...)` of positive definite matrices H.

    Raise `ComputationError` if one is singular to working precision.
    """
    W, log_det = inverse_cholesky(H)
    return W.mT @ W, log_det


def inverse_cholesky(H: Array) -> tuple[Array, Array]:
    """Return the inverse Cholesky factors W and the log determinants of positive definite matrices H `(..., n, n)`.

    W is lower triangular, with W H W^T = I and W^T W = H^-1. The log determinants `(...)` are those of H. Raise
    `ComputationError` if a matrix is singular to working precision.
    """
    W = np.zeros(H.shape)
    try:
        _fill_inverse_cholesky(H, W)
    except np.linalg.LinAlgError:
        raise ComputationError(
            "the model's covariance is singular to working precision; raise model.observation_sd"
        ) from None

    log_det = -2 * np.log(np.diagonal(W, axis1=-2, axis2=-1)).sum(-1)
    return W, log_det


def _fill_inverse_cholesky(H: Array, W: Array) -> None:
    """Fill W, which starts as zeros, with the inverse Cholesky factor of H.

    With the rows cut into halves a and b, and L = H_ba W_aa^T,

        W_aa is that of H_aa,        W_bb is that of H_bb - L L^T,        W_ba = -W_bb L W_aa.

    Halving turns the work into matrix products, which at n = 100 is three times as fast as `np.linalg.inv`.
    """
    n = H.shape[-1]
    if n <= _MAX_ROWS_WITHOUT_HALVING:
        W[:] = np.linalg.inv(np.linalg.cholesky(H))
        return

    a = slice(n // 2)
    b = slice(n // 2, n)
    _fill_inverse_cholesky(H[..., a, a], W[..., a, a])
    L = H[..., b, a] @ W[..., a, a].mT
    _fill_inverse_cholesky(H[..., b, b] - L @ L.mT, W[..., b, b])
    W[..., b, a] = -(W[..., b, b] @ (L @ W[..., a, a]))


def times_lower_transposed(x: Array, lower: Array) -> Array:
    """Return `x @ lower.T`, for x `(rows, k)` and a lower triangular matrix `(k, k)`, skipping most of its zeros."""
    result = np.empty((len(x), len(lower)))
    for first in range(0, len(lower), _PANEL_SIZE):
        stop = first + _PANEL_SIZE
        panel = lower[first:stop, :stop]  # These rows are zero in all later columns.
        np.matmul(x[:, :stop], panel.T, out=result[:, first:stop])
    return result


def require_full_rank(S: Array, needed: Integers, rtol: float = 1e-6) -> None:
    """Refuse observations without error, by an `InputError`, if the noise cannot reach all their dimensions.

    Each noise matrix in S `(..., n, m)` must have at least its `needed` rank `(...)`. Singular values below `rtol`
    times the largest do not count.
    """
    ranks = np.linalg.matrix_rank(S, rtol=rtol)
    if (ranks < needed).any():
        worst = np.argmax(needed - ranks)
        raise InputError(
            f"model.observation_sd is 0, but the noise has numerical rank {ranks.flat[worst]} on "
            f"{needed.flat[worst]} coordinates, so no path can hit a shape exactly. Give a positive "
            "observation_sd, or use fewer landmarks, more fields or a smaller noise scale"
        )


def symmetric_root(covariances: Array) -> Array:
    """Return the symmetric square roots R of covariances C `(..., n, n)`, with R R = C.

    Negative eigenvalues count as zero. This root does not depend on the solver's choice of signs, so a seed means the
    same on any machine.
    """
    variances, axes = np.linalg.eigh(covariances)
    sds = np.sqrt(np.maximum(variances, 0))
    return (axes * sds[..., None, :]) @ axes.mT


def diagonal_view(matrices: Array) -> Array:
    """Return a writable view of the diagonals of `matrices` `(..., n, n)`, as `(..., n)`."""
    return np.einsum("...ii->...i", matrices)


def landmark_block_view(covariance: Array, d: int) -> Array:
    """Return a writable view of each landmark's own block in covariances `(..., N d, N d)`, as `(..., N, d, d)`."""
    N = covariance.shape[-1] // d
    by_landmark = covariance.reshape(*covariance.shape[:-2], N, d, N, d)
    return np.einsum("...iaib->...iab", by_landmark)


def group_by_gaps(rows: Array) -> list[tuple[Mask, Indices]]:
    """Group flattened shapes `(shapes, n)` by which of their coordinates are present, that is, not NaN.

    Return a pair for each group, in the order in which the groups first occur: a read-only mask `(n,)` of the
    coordinates that are present, and the indices of the group's shapes.
    """
    indices_by_pattern: dict[bytes, list[int]] = {}
    for index, present in enumerate(~np.isnan(rows)):
        indices_by_pattern.setdefault(present.tobytes(), []).append(index)

    groups = []
    for pattern, indices in indices_by_pattern.items():
        groups.append((np.frombuffer(pattern, bool), np.array(indices)))
    return groups


def mahalanobis(vectors: Array, covariances: Array) -> Array:
    """Return the Mahalanobis length sqrt(v^T C^+ v) of each of the `vectors` v `(..., d)`, as `(...)`.

    The `covariances` C `(..., d, d)` broadcast against the vectors. C^+ is the pseudo-inverse, so any part of a
    vector along which its covariance has no variance is ignored.
    """
    precisions = np.linalg.pinv(covariances, rtol=_ZERO_VARIANCE_SHARE, hermitian=True)
    weighted_vectors = (precisions @ vectors[..., None])[..., 0]
    return np.sqrt(np.abs(np.vecdot(weighted_vectors, vectors)))
