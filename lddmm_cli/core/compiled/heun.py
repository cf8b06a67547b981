"""Implement the Heun step for WIDTH paths at a time, and its adjoint.

Drift and noise are one operation: push (q, p) along a sum of kernel-weighted vectors,

    dq_i = sum_j k(q_i - c_j) v_j,        dp_i = -sum_j (p_i . v_j) grad k(q_i - c_j).

A *term* is one such sum, over some of the *fields* j; `core.integrator` builds the tables. Arrays from outside
are `(groups, rows, paths)`. Scratch arrays are `(points, d, WIDTH)`: a state is N points q, then N points p
if the system moves. Points beyond the model's landmarks are passive. A name ending in `_bar` is the gradient
with respect to that quantity.
"""

from typing import Any

import numpy as np

from .build import inline, subroutine
from .kernels import GAUSSIAN, kernel, support
from .lanes import ONE, WIDTH, any_below, dot, load, spread, store, zero
from .scratch import add, gather, scatter, scratch

# Columns of the table of terms. RANK is the number of Brownian motions a field has: 0 for the drift.
# A RIDING field is centred on its landmark in `hosts`. A POINTWISE one acts on that landmark alone.
KERNEL, FIRST, COUNT, RANK, FIRST_NOISE, RIDING, SYMMETRIC, POINTWISE = range(8)


@inline
def noise_vectors(axes: Any, terms: Any, loadings: Any, dW: Any, v: Any) -> None:
    for t in range(len(terms)):
        for j in range(terms[t, COUNT]):
            field, vector = terms[t, FIRST] + j, zero(axes)
            for r in range(terms[t, RANK]):
                noise = load(dW, terms[t, FIRST_NOISE] + j * terms[t, RANK] + r, ONE)
                vector += spread(loadings, field * len(axes) + r, axes) * noise
            store(v, field, vector)


@inline
def _push(
    axes: Any,
    kind: int,
    moving: bool,
    symmetric: bool,
    riding: bool,
    first: int,
    count: int,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    N: int,
    x: Any,
    v: Any,
    dx: Any,
) -> None:
    """Add one term to dx. A symmetric term evaluates each pair's kernel once, for both landmarks."""
    for i in range(N):
        qi, dqi, dpi = load(x, i, axes), zero(axes), zero(axes)
        pi = load(x, N + i, axes) if moving else zero(axes)
        vi = load(v, first + i, axes) if symmetric else zero(axes)
        for j in range(i if symmetric else count):
            host = j if symmetric else hosts[first + j]
            gap = qi - (load(x, host, axes) if riding else spread(centres, first + j, axes))
            u = dot(gap, gap) * sharpness[first + j]
            if kind != GAUSSIAN and not any_below(u, support(kind)):
                continue
            k, k1, _, _ = kernel(kind, u)
            vj = load(v, first + j, axes)
            dqi += k * vj
            if symmetric:
                add(dx, j, k * vi, axes)
            if moving:
                gradient = (2.0 * sharpness[first + j] * k1) * gap
                dpi -= dot(pi, vj) * gradient
                if symmetric:
                    add(dx, N + j, dot(load(x, N + j, axes), vi) * gradient, axes)
        add(dx, i, dqi + kernel(kind, 0.0)[0] * vi, axes)
        if moving:
            add(dx, N + i, dpi, axes)


@subroutine
def _increment(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    N: int,
    moving: bool,
    dt: float,
    x: Any,
    v: Any,
    dx: Any,
) -> None:
    """dx = b(x) dt + S(x) dW, with the noise already turned into vectors v."""
    for i in range(N):
        store(dx, i, zero(axes))
        if moving:
            store(dx, N + i, zero(axes))
    for j in range(terms[0, COUNT] if moving else 0):
        store(v, j, load(x, N + j, axes) * dt)
    for t in range(len(terms)):
        kind, symmetric, riding = terms[t, KERNEL], terms[t, SYMMETRIC] != 0, terms[t, RIDING] != 0
        rest = (terms[t, FIRST], terms[t, COUNT], centres, hosts, sharpness, N, x, v, dx)
        yes, no, gaussian = np.bool_(True), np.bool_(False), np.intp(GAUSSIAN)
        # The same call six times: constant flags give the common cases a loop without branches.
        if terms[t, POINTWISE]:
            for i in range(terms[t, COUNT]):
                add(dx, i, kernel(kind, 0.0)[0] * load(v, terms[t, FIRST] + i, axes), axes)
        elif kind != GAUSSIAN or (moving and riding != symmetric):
            _push(axes, kind, moving, symmetric, riding, *rest)
        elif symmetric and moving:
            _push(axes, gaussian, yes, yes, yes, *rest)
        elif symmetric:
            _push(axes, gaussian, no, yes, yes, *rest)
        elif riding:
            _push(axes, gaussian, no, no, yes, *rest)
        elif moving:
            _push(axes, gaussian, yes, no, no, *rest)
        else:
            _push(axes, gaussian, no, no, no, *rest)


def advance(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    states: Any,
    noise: Any,
    dt: Any,
) -> None:
    """Take Heun steps in place. states `(groups, D, paths)`, noise `(steps, groups, m, paths)`."""
    groups, D, paths = states.shape
    m, moving = noise.shape[2], D > N * len(axes)
    x, guess, dx = scratch(D), scratch(D), scratch(D)
    dW, v = scratch(m), scratch(centres.size)
    for group in range(groups):
        for block in range(paths // WIDTH):
            gather(states, group, block, D, x)
            for step in range(len(dt)):
                gather(noise, step * groups + group, block, m, dW)
                noise_vectors(axes, terms, loadings, dW, v)
                _increment(axes, terms, centres, hosts, sharpness, N, moving, dt[step], x, v, dx)
                for row in range(D):
                    store(guess, row, load(x, row, ONE) + load(dx, row, ONE))
                    add(x, row, 0.5 * load(dx, row, ONE), ONE)
                _increment(axes, terms, centres, hosts, sharpness, N, moving, dt[step], guess, v, dx)
                for row in range(D):
                    add(x, row, 0.5 * load(dx, row, ONE), ONE)
            scatter(states, group, block, D, x)


@inline
def _pull(
    axes: Any,
    kind: int,
    moving: bool,
    symmetric: bool,
    riding: bool,
    first: int,
    count: int,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    N: int,
    x: Any,
    v: Any,
    dx_bar: Any,
    x_bar: Any,
    v_bar: Any,
) -> Any:
    """Apply the adjoint of `_push`, which is symmetric only at rest, and return the gradient in the log scale."""
    stretch = zero(ONE)
    for i in range(N):
        qi, dq_bar = load(x, i, axes), load(dx_bar, i, axes)
        q_bar, p_bar, vi_bar = zero(axes), zero(axes), kernel(kind, 0.0)[0] * dq_bar
        for j in range(i if symmetric else count):
            host = j if symmetric else hosts[first + j]
            gap = qi - (load(x, host, axes) if riding else spread(centres, first + j, axes))
            s, vj = sharpness[first + j], load(v, first + j, axes)
            u = dot(gap, gap) * s
            k, k1, k2, _ = kernel(kind, u)
            vj_bar, k_bar = k * dq_bar, dot(dq_bar, vj)
            if symmetric:
                vi_bar += k * load(dx_bar, j, axes)
                k_bar += dot(load(dx_bar, j, axes), load(v, first + i, axes))
            u_bar, gap_bar = k1 * k_bar, zero(axes)
            if moving:
                pi, dp_bar, slope = load(x, N + i, axes), load(dx_bar, N + i, axes), 2.0 * s * k1
                power, along = dot(pi, vj), dot(dp_bar, gap)
                vj_bar -= slope * along * pi
                p_bar -= slope * along * vj
                u_bar -= 2.0 * s * k2 * power * along
                gap_bar -= slope * power * dp_bar
                stretch -= slope * power * along
            gap_bar += (2.0 * s * u_bar) * gap
            stretch += u * u_bar
            q_bar += gap_bar
            add(v_bar, first + j, vj_bar, axes)
            if riding:
                store(x_bar, host, load(x_bar, host, axes) - gap_bar)
        add(x_bar, i, q_bar, axes)
        if symmetric:
            add(v_bar, first + i, vi_bar, axes)
        if moving:
            add(x_bar, N + i, p_bar, axes)
    return -2.0 * stretch


@subroutine
def _increment_adjoint(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    N: int,
    moving: bool,
    dt: float,
    x: Any,
    v: Any,
    dx_bar: Any,
    x_bar: Any,
    v_bar: Any,
    log_scale_bar: Any,
) -> None:
    """Add the gradients of `dx_bar . dx` to x_bar, v_bar and log_scale_bar."""
    for i in range(N if moving else 0):
        store(v, i, load(x, N + i, axes) * dt)
        store(v_bar, i, zero(axes))
    for t in range(len(terms)):
        kind, riding = terms[t, KERNEL], terms[t, RIDING] != 0
        rest = (terms[t, FIRST], terms[t, COUNT], centres, hosts, sharpness, N, x, v, dx_bar, x_bar, v_bar)
        yes, no, gaussian = np.bool_(True), np.bool_(False), np.intp(GAUSSIAN)
        if terms[t, POINTWISE]:
            for i in range(N):
                add(v_bar, terms[t, FIRST] + i, kernel(kind, 0.0)[0] * load(dx_bar, i, axes), axes)
        elif kind != GAUSSIAN or moving or not riding:
            add(log_scale_bar, t, _pull(axes, kind, moving, no, riding, *rest), ONE)
        elif terms[t, SYMMETRIC]:
            add(log_scale_bar, t, _pull(axes, gaussian, no, yes, yes, *rest), ONE)
        else:
            add(log_scale_bar, t, _pull(axes, gaussian, no, no, yes, *rest), ONE)
    for i in range(N if moving else 0):
        add(x_bar, N + i, load(v_bar, i, axes) * dt, axes)


@inline
def noise_vectors_adjoint(axes: Any, terms: Any, loadings: Any, v_bar: Any, dW: Any, loadings_bar: Any) -> None:
    """Add to loadings_bar, and then put dW_bar in the place of dW."""
    for t in range(len(terms)):
        for j in range(terms[t, COUNT]):
            vj_bar = load(v_bar, terms[t, FIRST] + j, axes)
            for r in range(terms[t, RANK]):
                column = (terms[t, FIRST] + j) * len(axes) + r
                row = terms[t, FIRST_NOISE] + j * terms[t, RANK] + r
                if len(loadings_bar):
                    add(loadings_bar, column, vj_bar * load(dW, row, ONE), axes)
                store(dW, row, dot(vj_bar, spread(loadings, column, axes)))


def retreat(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    states: Any,
    noise: Any,
    dt: float,
    states_bar: Any,
    noise_bar: Any,
    loadings_bar: Any,
    log_scale_bar: Any,
) -> None:
    """Pull states_bar back through one Heun step from `states`, in place, and fill noise_bar.

    Adds to loadings_bar `(fields, d, d, WIDTH)` and log_scale_bar `(terms, WIDTH)`.
    """
    groups, D, paths = states.shape
    m, moving = noise.shape[1], D > N * len(axes)
    x, guess, x_bar, guess_bar, dx_bar = scratch(D), scratch(D), scratch(D), scratch(D), scratch(D)
    dW, v, v_bar = scratch(m), scratch(centres.size), scratch(centres.size)
    system = (axes, terms, centres, hosts, sharpness, N, moving, dt)
    for group in range(groups):
        for block in range(paths // WIDTH):
            gather(states, group, block, D, x)
            gather(states_bar, group, block, D, x_bar)
            gather(noise, group, block, m, dW)
            noise_vectors(axes, terms, loadings, dW, v)
            _increment(*system, x, v, guess)
            for row in range(centres.size):
                store(v_bar, row, zero(ONE))
            for row in range(D):
                add(guess, row, load(x, row, ONE), ONE)
                store(dx_bar, row, 0.5 * load(x_bar, row, ONE))
                store(guess_bar, row, zero(ONE))
            _increment_adjoint(*system, guess, v, dx_bar, guess_bar, v_bar, log_scale_bar)
            for row in range(D):
                add(dx_bar, row, load(guess_bar, row, ONE), ONE)
                add(x_bar, row, load(guess_bar, row, ONE), ONE)
            _increment_adjoint(*system, x, v, dx_bar, x_bar, v_bar, log_scale_bar)
            noise_vectors_adjoint(axes, terms, loadings, v_bar, dW, loadings_bar)
            scatter(states_bar, group, block, D, x_bar)
            scatter(noise_bar, group, block, m, dW)


def brownian(axes: Any, rng: Any, dt: Any, noise: Any) -> None:
    """Fill noise `(steps, size)` with increments. They are NumPy's own variates, drawn twice as fast."""
    for step in range(len(dt)):
        sd = np.sqrt(dt[step])
        for index in range(noise.shape[1]):
            noise[step, index] = sd * rng.standard_normal()
