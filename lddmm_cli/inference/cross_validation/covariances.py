"""Hold the covariance C_c `(n, n)` that each variance component c gives a shape, either whole or in low rank.

The two classes have the same three methods, which are all that the search for the components' weights needs.
A shape has N landmarks in d dimensions, and n = N d coordinates.
"""

from typing import NamedTuple, cast

import numpy as np

from ...core.arrays import Array
from ..covariance import fields
from ..covariance.linalg import symmetric_root
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix


class FullCovariances(NamedTuple):
    """The variance components' covariances C_c, each as a plain matrix."""

    arrays: Array  # (components, n, n)

    def weighted_sum(self, weights: Array) -> FullMatrix:
        """Return the total covariance, sum_c weights[c] C_c."""
        return FullMatrix(np.tensordot(weights, self.arrays, 1))

    def times(self, vectors: Array) -> Array:
        """Return `(shapes, n, components)`: the product C_c v of each covariance with each vector `(shapes, n)`."""
        return np.tensordot(vectors, self.arrays, (1, 2)).mT

    def frobenius_products(self, matrix: Matrix) -> Array:
        """Return `(components,)`: the Frobenius product trace(C_c M) of each covariance with a symmetric matrix M."""
        return np.tensordot(self.arrays, matrix.to_array(), 2)


class LowRankCovariances(NamedTuple):
    """The variance components' covariances of a dense shape, which are never formed as `(n, n)` matrices.

    Each is the sum of what the landmarks do alone, what J smooth fields do, and what k modes do:

        C_c = blockdiag(own[c]) + U blockdiag(smooth[c]) U^T + directions modes[c] directions^T

    U = kernels (x) I_d is the fields' unit noise.
    """

    own: Array  # (components, N, d, d): the covariance with which each landmark varies alone
    kernels: Array  # (N, J): the value of each smooth field's kernel at each landmark
    smooth: Array  # (components, J, d, d): the covariance of each smooth field's vector
    directions: Array  # (n, k): how each vector of the modes' basis moves the shape
    modes: Array  # (components, k, k): the covariance in that basis

    def weighted_sum(self, weights: Array) -> BlockPlusLowRank:
        """Return the total covariance, sum_c weights[c] C_c."""
        landmark_blocks = np.tensordot(weights, self.own, 1)
        field_covariances = np.tensordot(weights, self.smooth, 1)
        mode_covariance = np.tensordot(weights, self.modes, 1)

        field_root = fields.times_blocks(self.kernels, symmetric_root(field_covariances))
        mode_root = self.directions @ symmetric_root(mode_covariance)
        return BlockPlusLowRank.from_blocks(landmark_blocks, np.hstack([field_root, mode_root]))

    def times(self, vectors: Array) -> Array:
        """Return `(shapes, n, components)`: the product C_c v of each covariance with each vector `(shapes, n)`."""
        columns = vectors.T
        on_fields = fields.pull(self.kernels, columns)
        on_modes = self.directions.T @ columns

        products = []
        for landmark_blocks, field_covariances, mode_covariance in zip(self.own, self.smooth, self.modes, strict=True):
            by_landmark = columns.reshape(len(landmark_blocks), -1, len(vectors))
            products.append(
                (landmark_blocks @ by_landmark).reshape(columns.shape)
                + fields.push(self.kernels, field_covariances @ on_fields)
                + self.directions @ (mode_covariance @ on_modes)
            )
        return np.transpose(products)

    def frobenius_products(self, matrix: Matrix) -> Array:
        """Return `(components,)`: the Frobenius product trace(C_c M) of each covariance with a symmetric matrix M.

        M must be a `BlockPlusLowRank`, as the precision of any weighted sum of these covariances is.
        """
        low_rank = cast(BlockPlusLowRank, matrix)
        d = self.own.shape[-1]
        landmark_term = np.tensordot(self.own, low_rank.landmark_blocks(d), 3)
        field_term = np.tensordot(self.smooth, fields.gram_blocks(self.kernels, low_rank), 3)
        mode_term = np.tensordot(self.modes, low_rank.quadratic_form(self.directions), 2)
        return landmark_term + field_term + mode_term


Covariances = FullCovariances | LowRankCovariances
