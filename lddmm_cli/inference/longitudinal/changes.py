"""Hold the derivatives of a variance component's covariance `(n, n)` in some numbers, whole or as those of fields."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from .mixed_model import Component

PIVOT = len(Component)  # Counts as one more component, whose change is the slope's covariance


class MatrixChanges(NamedTuple):
    component: int
    matrices: Array  # (numbers, n, n)

    def times(self, vectors: Array) -> Array:
        """Return `(..., n, numbers)`: each derivative times each of the vectors `(..., n)`."""
        return np.tensordot(vectors, self.matrices, (-1, -1)).mT

    def inner(self, matrix: Array) -> Array:
        return np.tensordot(self.matrices, matrix, 2)


class FieldChanges(NamedTuple):
    """Number k of field j adds U_j `fields[j, k]` U_j^T."""

    component: int
    U: Array  # (J, n, d)
    fields: Array  # (J, k, d, d)

    def times(self, vectors: Array) -> Array:
        (J, n, d) = self.U.shape
        rows = vectors.reshape(-1, vectors.shape[-1])
        moves = (self.fields @ (rows @ self.U).mT[:, None]).transpose(0, 2, 3, 1)
        result = (self.U @ moves.reshape(J, d, -1)).reshape(J, n, len(rows), -1)
        return result.transpose(2, 1, 0, 3).reshape(*vectors.shape, -1)

    def inner(self, matrix: Array) -> Array:
        return np.einsum("jkab,jab->jk", self.fields, self.U.mT @ matrix @ self.U).ravel()


Changes = Sequence[MatrixChanges | FieldChanges]


def contracted(bars: Array, changes: Changes) -> Array:
    """Turn the gradient in each component's covariance into that in the numbers that have these `changes`."""
    return np.concatenate([[], *(x.inner(bars[x.component]) for x in changes)])
