"""Implement products with the unit noise U = kernels (x) I of fields at rest, which is never formed.

Kernels are `(N, J)`. U has a row for each coordinate, and a column for each field and axis.
"""

import numpy as np

from ...core.arrays import Array
from .matrices import BlockPlusLowRank


def pull(kernels: Array, x: Array) -> Array:
    """Return `(J, d, columns)`: U^T x, for x `(n, columns)`."""
    (N, J) = kernels.shape
    (n, columns) = x.shape
    return (kernels.T @ x.reshape(N, n // N * columns)).reshape(J, n // N, columns)


def push(kernels: Array, x: Array) -> Array:
    """Return `(n, columns)`: U x, for x `(J, d, columns)`."""
    J, d, columns = x.shape
    return (kernels @ x.reshape(J, d * columns)).reshape(len(kernels) * d, columns)


def times_blocks(kernels: Array, blocks: Array) -> Array:
    """Return `(n, J k)`: U times the block diagonal matrix of `blocks` `(J, d, k)`."""
    (J, d, k) = blocks.shape
    N = len(kernels)
    return (np.repeat(kernels, k, axis=1)[:, None] * blocks.swapaxes(0, 1).reshape(d, J * k)).reshape(N * d, J * k)


def gram(kernels: Array, matrix: BlockPlusLowRank) -> Array:
    """Return `(J d, J d)`: U^T matrix U, for a matrix with a block for each landmark."""
    (own,) = matrix.parts
    J = kernels.shape[1]
    d = own.shape[-1]
    along = pull(kernels, matrix.basis).reshape(J * d, len(matrix.weights))
    result = (along * matrix.weights) @ along.T
    for a, b in zip(*np.triu_indices(d), strict=True):
        result[a::d, b::d] += (part := (kernels.T * own[:, a, b]) @ kernels)
        if a < b:
            result[b::d, a::d] += part
    return result


def gram_blocks(kernels: Array, matrix: BlockPlusLowRank, others: Array | None = None) -> Array:
    """Return `(J, d, d)`: the diagonal blocks of `gram`; or of U^T matrix V, where V is made of `others`."""
    left = pull(kernels, matrix.basis)
    right = left if others is None else pull(others, matrix.basis)
    own = np.tensordot(kernels * (kernels if others is None else others), matrix.parts[0], (0, 0))
    return own + (left * matrix.weights) @ right.mT
