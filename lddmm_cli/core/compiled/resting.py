"""Multiply by the noise matrix S of landmarks at rest, from a table of kernel values that many paths share.

The table is `(groups, N, smooth fields)`, and holds k(q_i - c_j). A field of scale 0 has no column. If the table has
only one group, that serves every group of paths. `heun` explains the arguments with which the loops begin.
"""

import numpy as np

from ..arrays import Array, Indices
from .heun import FIELD_COUNT, FIRST_FIELD, KERNEL, POINTWISE, RANK, RIDING, field_vectors_adjoint, fill_field_vectors
from .kernels import kernel
from .lanes import SCALAR, WIDTH, Axes, dot, load, store, zero
from .scratch import add_to, allocate_scratch, gather, scatter


def tabulate(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    states: Array,
    kernels: Array,
    kernel_derivatives: Array,
    correction: Array,
) -> None:
    """Fill the table of kernels at each of the `states` `(groups, n)`, and find the Stratonovich correction there.

    Parameters
    ----------
    kernels
        Is filled with k(u), where u = sharpness |q_i - c_j|^2, as `(groups, N, smooth fields)`.
    kernel_derivatives
        Is filled with the kernels' derivatives in the log scale, -2 u k'(u), in the same shape.
    correction
        The correction c is added to this array `(groups, n)`. It is the c_q of `tangent`, which has the formula.
    """
    d = len(axes)
    x = np.zeros(len(axes))
    for g in range(len(states)):
        for i in range(N):
            column = 0
            for t in range(len(terms)):
                kind = terms[t, KERNEL]
                riding = terms[t, RIDING] != 0
                k_at_centre = kernel(kind, 0.0)[0] if riding else 0.0  # A fixed centre is not moved by its field.

                for field in range(
                    terms[t, FIRST_FIELD], terms[t, FIRST_FIELD] + (0 if terms[t, POINTWISE] else terms[t, FIELD_COUNT])
                ):
                    u = 0.0
                    for a in range(d):
                        x[a] = states[g, i * d + a] - (states[g, hosts[field] * d + a] if riding else centres[field, a])
                        u += sharpness[field] * x[a] * x[a]
                    k, k1, _, _ = kernel(kind, u)
                    kernels[g, i, column] = k
                    kernel_derivatives[g, i, column] = -2 * u * k1
                    column += 1

                    for r in range(terms[t, RANK]):
                        loading_dot_x = 0.0
                        for a in range(d):
                            loading_dot_x += loadings[field, r, a] * x[a]
                        for a in range(d):
                            correction[g, i * d + a] += (
                                (k - k_at_centre) * sharpness[field] * k1 * loading_dot_x * loadings[field, r, a]
                            )


def push(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    kernels: Array,
    noise: Array,
    moves: Array,
) -> None:
    """Fill `moves` `(groups, n, paths)` with S times the `noise` `(groups, m, paths)`.

    `kernels` is the table that `tabulate` has filled. Landmark i moves by sum_j kernels[i, j] v_j, where v_j is the
    vector of field j under the noise.
    """
    groups, m, paths = noise.shape
    dW = allocate_scratch(m)
    v = allocate_scratch(centres.size)
    dq = allocate_scratch(N * len(axes))

    for group in range(groups):
        table = kernels[group % len(kernels)]
        for block in range(paths // WIDTH):
            gather(noise, group, block, m, dW)
            fill_field_vectors(axes, terms, loadings, dW, v)
            for i in range(N):
                dqi = zero(axes)
                column = 0
                for t in range(len(terms)):
                    if terms[t, POINTWISE]:
                        dqi += kernel(terms[t, KERNEL], 0.0)[0] * load(v, terms[t, FIRST_FIELD] + i, axes)
                        continue
                    for j in range(terms[t, FIELD_COUNT]):
                        dqi += table[i, column + j] * load(v, terms[t, FIRST_FIELD] + j, axes)
                    column += terms[t, FIELD_COUNT]
                store(dq, i, dqi)
            scatter(moves, group, block, N * len(axes), dq)


def pull(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    kernels: Array,
    kernel_derivatives: Array,
    moves_bar: Array,
    noise: Array,
    loadings_bar: Array,
    log_scale_bar: Array,
) -> None:
    """Overwrite `noise` with S^T moves_bar, and add up the gradients of moves_bar . (S noise) if they are wanted.

    This is the adjoint of `push`.

    Parameters
    ----------
    kernels, kernel_derivatives
        The tables that `tabulate` has filled.
    moves_bar
        The gradient in the landmarks' moves, as `(groups, n, paths)`.
    noise
        The noise `(groups, m, paths)`, which is read only if gradients are wanted.
    loadings_bar, log_scale_bar
        The running sums `(fields, d, d, WIDTH)` and `(terms, WIDTH)`, to which the gradients in the loadings and in
        each term's log scale are added. Both are empty if no gradient is wanted.
    """
    groups, m, paths = noise.shape
    dW = allocate_scratch(m)
    v = allocate_scratch(centres.size)
    v_bar = allocate_scratch(centres.size)
    dq_bar = allocate_scratch(N * len(axes))

    for group in range(groups):
        table = kernels[group % len(kernels)]
        derivative_table = kernel_derivatives[group % len(kernels)]
        for block in range(paths // WIDTH):
            gather(moves_bar, group, block, N * len(axes), dq_bar)
            if len(log_scale_bar):
                gather(noise, group, block, m, dW)
                fill_field_vectors(axes, terms, loadings, dW, v)

            column = 0
            for t in range(len(terms)):
                for j in range(terms[t, FIELD_COUNT]):
                    field = terms[t, FIRST_FIELD] + j
                    vj_bar = zero(axes)
                    vj_bar_derivative = zero(axes)  # In the log scale
                    if terms[t, POINTWISE]:
                        store(v_bar, field, kernel(terms[t, KERNEL], 0.0)[0] * load(dq_bar, j, axes))
                        continue

                    for i in range(N):
                        vj_bar += table[i, column] * load(dq_bar, i, axes)
                    store(v_bar, field, vj_bar)
                    if len(log_scale_bar):
                        for i in range(N):
                            vj_bar_derivative += derivative_table[i, column] * load(dq_bar, i, axes)
                        add_to(log_scale_bar, t, dot(vj_bar_derivative, load(v, field, axes)), SCALAR)
                    column += 1

            field_vectors_adjoint(axes, terms, loadings, v_bar, dW, loadings_bar)
            scatter(noise, group, block, m, dW)
