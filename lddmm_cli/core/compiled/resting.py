"""Define the noise matrix of landmarks at rest, as a table of kernel values that many paths share.

The table is `(groups, N, smooth fields)`: a pointwise field has no column. With one group, it serves every group.
"""

from typing import Any

import numpy as np

from .heun import COUNT, FIRST, KERNEL, POINTWISE, RANK, RIDING, noise_vectors, noise_vectors_adjoint
from .kernels import kernel
from .lanes import ONE, WIDTH, dot, load, store, zero
from .scratch import add, gather, scatter, scratch


def tabulate(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    states: Any,
    kernels: Any,
    stretches: Any,
    correction: Any,
) -> None:
    """Fill the table and its derivative in the log scale, and add c to `correction`. `tangent` has the formula."""
    d, x = len(axes), np.zeros(len(axes))
    for g in range(len(states)):
        for i in range(N):
            column = 0
            for t in range(len(terms)):
                kind, riding = terms[t, KERNEL], terms[t, RIDING] != 0
                height = kernel(kind, 0.0)[0] if riding else 0.0
                for field in range(terms[t, FIRST], terms[t, FIRST] + (0 if terms[t, POINTWISE] else terms[t, COUNT])):
                    u = 0.0
                    for a in range(d):
                        x[a] = states[g, i * d + a] - (states[g, hosts[field] * d + a] if riding else centres[field, a])
                        u += sharpness[field] * x[a] * x[a]
                    k, k1, _, _ = kernel(kind, u)
                    kernels[g, i, column], stretches[g, i, column] = k, -2 * u * k1
                    column += 1
                    for r in range(terms[t, RANK]):
                        along = 0.0
                        for a in range(d):
                            along += loadings[field, r, a] * x[a]
                        for a in range(d):
                            correction[g, i * d + a] += (
                                (k - height) * sharpness[field] * k1 * along * loadings[field, r, a]
                            )


def push(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    kernels: Any,
    noise: Any,
    moves: Any,
) -> None:
    """Fill moves `(groups, n, paths)` with S times noise `(groups, m, paths)`."""
    groups, m, paths = noise.shape
    dW, v, dq = scratch(m), scratch(centres.size), scratch(N * len(axes))
    for group in range(groups):
        table = kernels[group % len(kernels)]
        for block in range(paths // WIDTH):
            gather(noise, group, block, m, dW)
            noise_vectors(axes, terms, loadings, dW, v)
            for i in range(N):
                total, column = zero(axes), 0
                for t in range(len(terms)):
                    if terms[t, POINTWISE]:
                        total += kernel(terms[t, KERNEL], 0.0)[0] * load(v, terms[t, FIRST] + i, axes)
                        continue
                    for j in range(terms[t, COUNT]):
                        total += table[i, column + j] * load(v, terms[t, FIRST] + j, axes)
                    column += terms[t, COUNT]
                store(dq, i, total)
            scatter(moves, group, block, N * len(axes), dq)


def pull(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    kernels: Any,
    stretches: Any,
    moves_bar: Any,
    noise: Any,
    loadings_bar: Any,
    log_scale_bar: Any,
) -> None:
    """Apply the adjoint of `push`: noise_bar takes the place of noise.

    The last two are added to, unless they are empty.
    """
    groups, m, paths = noise.shape
    dW, v, v_bar, dq_bar = scratch(m), scratch(centres.size), scratch(centres.size), scratch(N * len(axes))
    for group in range(groups):
        table, slopes = kernels[group % len(kernels)], stretches[group % len(kernels)]
        for block in range(paths // WIDTH):
            gather(moves_bar, group, block, N * len(axes), dq_bar)
            if len(log_scale_bar):
                gather(noise, group, block, m, dW)
                noise_vectors(axes, terms, loadings, dW, v)
            column = 0
            for t in range(len(terms)):
                for j in range(terms[t, COUNT]):
                    field, total, stretched = terms[t, FIRST] + j, zero(axes), zero(axes)
                    if terms[t, POINTWISE]:
                        store(v_bar, field, kernel(terms[t, KERNEL], 0.0)[0] * load(dq_bar, j, axes))
                        continue
                    for i in range(N):
                        total += table[i, column] * load(dq_bar, i, axes)
                    store(v_bar, field, total)
                    if len(log_scale_bar):
                        for i in range(N):
                            stretched += slopes[i, column] * load(dq_bar, i, axes)
                        add(log_scale_bar, t, dot(stretched, load(v, field, axes)), ONE)
                    column += 1
            noise_vectors_adjoint(axes, terms, loadings, v_bar, dW, loadings_bar)
            scatter(noise, group, block, m, dW)
