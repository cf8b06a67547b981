"""Find the leading eigenvectors of a covariance that may be too large to decompose whole."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...core.arrays import Array
from ...core.parallel import Purpose, stream

_LARGE = 400  # Rows. Up to so many, the whole matrix is decomposed.
_SPARE = 20  # Further vectors, which hasten the convergence of the last that is wanted


class Eigenpairs(NamedTuple):
    values: Array  # Largest first
    vectors: Array  # (size, count)


def leading_eigenpairs(times: Callable[[Array], Array], size: int, count: int, passes: int = 6) -> Eigenpairs:
    """Decompose the positive semidefinite matrix that `times` applies to columns.

    A large one takes so many `passes` of subspace iteration (Halko, Martinsson and Tropp, 2011), an approximation.
    """
    count = min(count, size)
    if size <= max(_LARGE, 2 * (count + _SPARE)):
        values, vectors = eigh(times(np.eye(size)), driver="evd")
    else:
        image = stream(0, Purpose.STEPS).standard_normal((size, count + _SPARE))
        for _ in range(passes):
            image = times(basis := np.linalg.qr(image)[0])
        values, turn = np.linalg.eigh(basis.T @ image)
        vectors = basis @ turn
    return Eigenpairs(np.maximum(values[::-1][:count], 0), vectors[:, ::-1][:, :count])
