"""Find the leading eigenvectors of a covariance that may be too large to decompose whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...core.arrays import Array
from ...core.parallel import Purpose, random_stream

# A matrix of up to this many rows is decomposed whole. A round number, not tuned. It is also the number of coordinates
# above which a shape may count as dense.
_MAX_ROWS_FOR_EXACT = 400

# Vectors that are iterated beyond those wanted, to hasten the convergence of the last. A round number, not tuned.
_OVERSAMPLING = 20


class Eigenpairs(NamedTuple):
    """Hold the leading eigenvalues of a symmetric matrix, and their eigenvectors."""

    values: Array  # (count,): the largest first
    vectors: Array  # (size, count): orthonormal columns


def leading_eigenpairs(times: Callable[[Array], Array], size: int, count: int, passes: int = 6) -> Eigenpairs:
    """Return the largest eigenvalues of a positive semidefinite matrix C, and their eigenvectors.

    A small matrix is decomposed exactly. A large one is approximated by subspace iteration from a fixed random start
    (Halko, Martinsson and Tropp, 2011). An eigenvalue that rounding has made negative is returned as zero.

    Parameters
    ----------
    times
        A function that returns C x, for columns x `(size, k)`.
    size
        The number of rows of C.
    count
        How many eigenpairs are wanted. At most `size` are returned.
    passes
        How many times the subspace iteration multiplies by C.
    """
    count = min(count, size)
    subspace_size = count + _OVERSAMPLING
    if size <= max(_MAX_ROWS_FOR_EXACT, 2 * subspace_size):
        values, vectors = eigh(times(np.eye(size)), driver="evd")
    else:
        values, vectors = _iterate_subspace(times, size, subspace_size, passes)

    # Both ways give the smallest first.
    leading_values = values[::-1][:count]
    leading_vectors = vectors[:, ::-1][:, :count]
    return Eigenpairs(np.maximum(leading_values, 0), leading_vectors)


def _iterate_subspace(times: Callable[[Array], Array], size: int, count: int, passes: int) -> tuple[Array, Array]:
    """Return approximations to the `count` largest eigenvalues, in rising order, and their vectors `(size, count)`."""
    image = random_stream(0, Purpose.STEPS).standard_normal((size, count))
    for _ in range(passes):
        basis = np.linalg.qr(image).Q
        image = times(basis)

    values, rotation = np.linalg.eigh(basis.T @ image)
    return values, basis @ rotation
