"""Multiply by the unit noise matrix U of fields at rest, without ever forming it.

`kernels` `(N, J)` holds the kernel between each landmark and each field. U is the Kronecker product of those with the
`(d, d)` identity, so it has a row for each of the n = N d coordinates, and a column for each field and axis. U x is
how the landmarks move if each field has its vector in x.
"""

import numpy as np

from ...core.arrays import Array
from .matrices import BlockPlusLowRank


def pull(kernels: Array, x: Array) -> Array:
    """Return U^T x, as `(J, d, columns)`, for vectors x `(n, columns)` at the landmarks.

    U is the Kronecker product of the `kernels` `(N, J)` with the identity.
    """
    N, J = kernels.shape
    n, columns = x.shape
    d = n // N
    product = kernels.T @ x.reshape(N, d * columns)
    return product.reshape(J, d, columns)


def push(kernels: Array, x: Array) -> Array:
    """Return U x, as `(n, columns)`, for the fields' vectors x `(J, d, columns)`.

    U is the Kronecker product of the `kernels` `(N, J)` with the identity.
    """
    N = len(kernels)
    J, d, columns = x.shape
    product = kernels @ x.reshape(J, d * columns)
    return product.reshape(N * d, columns)


def times_blocks(kernels: Array, blocks: Array) -> Array:
    """Return U B, as `(n, J k)`, where B is the block diagonal matrix of the blocks `(J, d, k)`.

    U is the Kronecker product of the `kernels` `(N, J)` with the identity. So block (i, j) of the result is
    kernels[i, j] blocks[j].
    """
    N = len(kernels)
    J, d, k = blocks.shape
    kernel_by_column = np.repeat(kernels, k, axis=1)  # (N, J k)
    blocks_in_a_row = blocks.swapaxes(0, 1).reshape(d, J * k)
    product = kernel_by_column[:, None] * blocks_in_a_row
    return product.reshape(N * d, J * k)


def gram(kernels: Array, matrix: BlockPlusLowRank) -> Array:
    """Return U^T matrix U, as `(J d, J d)`, for a matrix that has one `(d, d)` block for each landmark, in order.

    U is the Kronecker product of the `kernels` `(N, J)` with the identity.
    """
    (landmark_blocks,) = matrix.block_stacks
    J = kernels.shape[1]
    d = landmark_blocks.shape[-1]

    pulled_basis = pull(kernels, matrix.basis).reshape(J * d, len(matrix.weights))
    result = (pulled_basis * matrix.weights) @ pulled_basis.T

    # The blocks add a (J, J) matrix for each pair of axes.
    for a, b in zip(*np.triu_indices(d), strict=True):
        between_axes = (kernels.T * landmark_blocks[:, a, b]) @ kernels
        result[a::d, b::d] += between_axes
        if a < b:
            result[b::d, a::d] += between_axes
    return result


def gram_blocks(kernels: Array, matrix: BlockPlusLowRank, right_kernels: Array | None = None) -> Array:
    """Return the diagonal blocks of U^T matrix V, one for each field, as `(J, d, d)`.

    U and V are the Kronecker products of `kernels` and `right_kernels`, both `(N, J)`, with the identity. V is U
    unless it is given. The matrix must have one `(d, d)` block for each landmark, in order.
    """
    left = pull(kernels, matrix.basis)
    if right_kernels is None:
        right_kernels = kernels
        right = left
    else:
        right = pull(right_kernels, matrix.basis)

    from_blocks = np.tensordot(kernels * right_kernels, matrix.block_stacks[0], axes=(0, 0))
    return from_blocks + (left * matrix.weights) @ right.mT
