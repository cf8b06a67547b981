"""Implement linear algebra on stacks of covariance matrices."""

import numpy as np

from ...core.arrays import Array, Mask
from ...errors import ComputationError, InputError

_FLAT = 1e-9  # Of a landmark's greatest variance: what rounding leaves along a nuisance direction
_PANEL = 128  # Columns: enough for a fast matrix product


def invert(H: Array) -> tuple[Array, Array]:
    """Return the inverses and log determinants of positive definite matrices `(..., n, n)`."""
    W, log_det = whitening(H)
    return W.mT @ W, log_det


def whitening(H: Array) -> tuple[Array, Array]:
    """Return the inverse Cholesky factors and the log determinants of positive definite matrices `(..., n, n)`."""
    W = np.zeros(H.shape)
    try:
        _whiten(H, W)
    except np.linalg.LinAlgError:
        raise ComputationError(
            "the model's covariance is singular to working precision; raise model.observation_sd"
        ) from None
    return W, -2 * np.log(np.diagonal(W, axis1=-2, axis2=-1)).sum(-1)


def _whiten(H: Array, W: Array) -> None:
    """Fill W with the inverse Cholesky factor.

    Halving turns the work into matrix products, which at n = 100 is three times as fast as `np.linalg.inv`.
    """
    n = H.shape[-1]
    if n <= 16:
        W[:] = np.linalg.inv(np.linalg.cholesky(H))
        return
    a = slice(n // 2)
    b = slice(n // 2, n)
    _whiten(H[..., a, a], W[..., a, a])
    L = H[..., b, a] @ W[..., a, a].mT
    _whiten(H[..., b, b] - L @ L.mT, W[..., b, b])
    W[..., b, a] = -(W[..., b, b] @ (L @ W[..., a, a]))


def times_transposed(x: Array, lower: Array) -> Array:
    """Return `x @ lower.T` for a lower triangular matrix, skipping most of its zeros."""
    result = np.empty((len(x), len(lower)))
    for first in range(0, len(lower), _PANEL):
        np.matmul(
            x[:, : first + _PANEL],
            lower[first : first + _PANEL, : first + _PANEL].T,
            out=result[:, first : first + _PANEL],
        )
    return result


def require_full_rank(S: Array, needed: np.ndarray, rtol: float = 1e-6) -> None:
    """Refuse exact observations of `needed` dimensions, if the noise S `(..., n, m)` reaches fewer of them."""
    ranks = np.linalg.matrix_rank(S, rtol=rtol)
    if (ranks < needed).any():
        worst = np.argmax(needed - ranks)
        raise InputError(
            f"model.observation_sd is 0, but the noise has numerical rank {ranks.flat[worst]} on "
            f"{needed.flat[worst]} coordinates, so no path can hit a shape exactly. Give a positive "
            "observation_sd, or use fewer landmarks, more fields or a smaller noise scale"
        )


def symmetric_root(covariances: Array) -> Array:
    """This root does not depend on the solver's choice of signs, so a seed means the same on any machine."""
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def diagonal(matrices: Array) -> Array:
    """Return a writable view of the diagonals of `(..., n, n)`."""
    return np.einsum("...ii->...i", matrices)


def blocks(covariance: Array, d: int) -> Array:
    """Return a writable view of the `(..., N, d, d)` landmark blocks of covariances `(..., N d, N d)`."""
    N = covariance.shape[-1] // d
    return np.einsum("...iaib->...iab", covariance.reshape(*covariance.shape[:-2], N, d, N, d))


def patterns(rows: Array) -> list[tuple[Mask, np.ndarray]]:
    """Group rows `(shapes, n)` by which entries are present: (present, row indices) for each group."""
    groups: dict[bytes, list[int]] = {}
    for index, present in enumerate(~np.isnan(rows)):
        groups.setdefault(present.tobytes(), []).append(index)
    return [(np.frombuffer(key, bool), np.array(indices)) for key, indices in groups.items()]


def mahalanobis(vectors: Array, covariances: Array) -> Array:
    """Return the lengths of vectors `(..., d)`, each within the span of its own covariance `(..., d, d)`.

    They broadcast.
    """
    weighed = (np.linalg.pinv(covariances, rtol=_FLAT, hermitian=True) @ vectors[..., None])[..., 0]
    return np.sqrt(np.abs(np.vecdot(weighed, vectors)))
