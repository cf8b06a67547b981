"""Provide the two steps in building a Fisher information that the full and the low-rank computations share."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, Indices
from ...covariance.matrices import BlockPlusLowRank


class DiagonalBlocks(NamedTuple):
    """Hold some blocks of one size, which lie on the diagonal of a matrix over theta."""

    positions: Indices  # (blocks, size): the entries of theta that each block covers
    values: Array  # (blocks, size, size)


def assemble_blocks(groups: Sequence[DiagonalBlocks], size: int) -> BlockPlusLowRank:
    """Return the block diagonal matrix `(size, size)` whose blocks are these. Empty groups are passed over."""
    groups = [group for group in groups if group.positions.size]
    positions = tuple(group.positions for group in groups)
    values = tuple(group.values for group in groups)
    return BlockPlusLowRank(positions, values, basis=np.zeros((size, 0)), weights=np.zeros(0))


def information_between_fields(left: Array, Q: Array, right: Array) -> Array:
    """Return the Fisher information between the amplitudes of two sets of fields.

    Entry a of field i on the left, and entry b of field j on the right, share the information

        tr(left[i, a] Q[i, j] right[j, b] Q[i, j]^T) / 2.

    Parameters
    ----------
    left, right
        `(left fields, k, d, d)` and `(right fields, l, d, d)`: the derivatives of the covariance of each field's
        vector, in that field's own entries of theta.
    Q
        `(left fields * d, right fields * d)`: U_left^T P U_right, for the fields' unit noise U and the shape's
        precision P. Q[i, j] is one of its blocks `(d, d)`.

    Returns
    -------
    `(left fields * k, right fields * l)`, with a row for each (i, a) and a column for each (j, b).
    """
    left_count, k, d, _ = left.shape
    right_count = len(right)

    # Multiply every two entries of each block of Q. The fields' axes go last, so that NumPy's inner loops are long.
    Q = Q.reshape(left_count, d, right_count, d).transpose(1, 3, 0, 2).copy()
    products = np.empty((d, d, d, d, left_count, right_count))
    np.multiply(Q[:, None, :, None], Q[None, :, None, :], out=products)

    # Sum against the left derivatives, which gives Q[i, j]^T left[i, a] Q[i, j].
    by_left_field = products.reshape(d * d, d * d, left_count, right_count).transpose(2, 0, 3, 1)
    sandwiches = left.reshape(left_count, k, d * d) @ by_left_field.reshape(left_count, d * d, -1)

    # Sum against the right derivatives, which gives the trace.
    by_right_field = sandwiches.reshape(left_count * k, right_count, d * d).swapaxes(0, 1)
    information = by_right_field @ (right.reshape(right_count, -1, d * d).mT / 2)
    return information.swapaxes(0, 1).reshape(left_count * k, -1)
