"""Define the variance components' covariances of a shape, kept whole or in low rank.

Both kinds have the same methods.
"""

from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance import fields
from ..covariance.linalg import symmetric_root
from ..covariance.matrices import BlockPlusLowRank, FullMatrix


class FullCovariances(NamedTuple):
    arrays: Array  # (components, n, n)

    def weighted(self, weights: Array) -> FullMatrix:
        return FullMatrix(np.tensordot(weights, self.arrays, 1))

    def times(self, rows: Array) -> Array:
        """Return `(shapes, n, components)`: each covariance times each of the rows `(shapes, n)`."""
        return np.tensordot(rows, self.arrays, (1, 2)).mT

    def inner(self, matrix: Any) -> Array:
        """Return each one's Frobenius product with a matrix of the same kind."""
        return np.tensordot(self.arrays, matrix.to_array(), 2)


class LowRankCovariances(NamedTuple):
    """Each is `own` on the diagonal, plus U `smooth` U^T, plus `directions` `modes` `directions`^T.

    U is the unit noise of the `kernels` `(N, J)`. The first axis of the other three is the component.
    """

    own: Array  # (components, N, d, d)
    kernels: Array
    smooth: Array  # (components, J, d, d)
    directions: Array  # (n, k)
    modes: Array  # (components, k, k)

    def weighted(self, weights: Array) -> BlockPlusLowRank:
        own, smooth, modes = (np.tensordot(weights, x, 1) for x in (self.own, self.smooth, self.modes))
        roots = fields.times_blocks(self.kernels, symmetric_root(smooth)), self.directions @ symmetric_root(modes)
        return BlockPlusLowRank.of(own, np.hstack(roots))

    def times(self, rows: Array) -> Array:
        x = rows.T
        pulled = fields.pull(self.kernels, rows.T)
        along = self.directions.T @ rows.T
        parts = [
            (own @ x.reshape(len(own), -1, len(rows))).reshape(x.shape)
            + fields.push(self.kernels, smooth @ pulled)
            + self.directions @ (modes @ along)
            for own, smooth, modes in zip(self.own, self.smooth, self.modes, strict=True)
        ]
        return np.transpose(parts)

    def inner(self, matrix: Any) -> Array:
        own = np.tensordot(self.own, matrix.landmark_blocks(self.own.shape[-1]), 3)
        smooth = np.tensordot(self.smooth, fields.gram_blocks(self.kernels, matrix), 3)
        return own + smooth + np.tensordot(self.modes, matrix.between(self.directions), 2)


Covariances = FullCovariances | LowRankCovariances
