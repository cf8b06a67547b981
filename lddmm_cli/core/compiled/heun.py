"""Implement the Heun step for WIDTH paths at a time, and its adjoint.

In the equations of Arnaudon, Holm, Pai and Sommer (2017), drift and noise are one operation. Each pushes (q, p) along
a sum of kernel-weighted vectors:

    dq_i = sum_j k(q_i - c_j) v_j,        dp_i = -sum_j (p_i . v_j) grad k(q_i - c_j).

A *term* is one such sum, over some of the *fields* j. For the drift, c_j = q_j and v_j = p_j dt. For a layer of noise,
v_j = sum_r loadings[j, r] dW_jr, over the field's Brownian motions r.

Every loop on a model, here and in `tangent` and `resting`, begins with the same arguments. The five tables are those
of `core.integrator.LoopTables`.

    axes         A tuple whose length is the dimension d
    terms        (terms, columns): a row for each term, with the columns that are named below
    centres      (fields, d): the centres c_j of the fields that are fixed in space
    hosts        (fields,): the landmarks on which the other fields ride
    sharpness    (fields,): 1 / scale^2, so that the kernels are functions of u = sharpness |q_i - c_j|^2
    loadings     (fields, d, d): a row for each of a field's Brownian motions
    N            The number of points in a state. Any beyond the model's landmarks are passive.

Arrays from outside are `(groups, rows, paths)`, and m is the number of rows of their noise. Scratch arrays are
`(points, d, WIDTH)`: a state x is N points q, then N points p if the system moves, and v has a point for each field.
A name ending in `_bar` is the gradient with respect to that quantity.
"""

import numpy as np

from ..arrays import Array, Indices
from .build import inline, subroutine
from .kernels import GAUSSIAN, kernel, support_limit
from .lanes import SCALAR, WIDTH, Axes, Lanes, any_below, dot, load, load_broadcast, store, zero
from .scratch import add_to, allocate_scratch, gather, scatter

# The columns of the table of terms
KERNEL = 0  # The kind of kernel, as `kernels` numbers them
FIRST_FIELD = 1  # The index of the term's first field
FIELD_COUNT = 2  # The number of its fields
RANK = 3  # The number of Brownian motions that each field has: 0 for the drift
FIRST_NOISE = 4  # The row of the noise that holds the first of those Brownian motions
RIDING = 5  # Whether each field is centred on its landmark in `hosts`
SYMMETRIC = 6  # Whether field j rides on point j, for every point and with one scale, so that k_ij = k_ji
POINTWISE = 7  # Whether the scale is 0, so that each field acts on its own landmark alone


@inline
def fill_field_vectors(axes: Axes, terms: Indices, loadings: Array, dW: Array, v: Array) -> None:
    """Fill the scratch array v with each field's vector under the noise dW: v_j = sum_r loadings[j, r] dW_jr.

    The fields of the drift have no noise, and get zero.
    """
    for t in range(len(terms)):
        for j in range(terms[t, FIELD_COUNT]):
            field = terms[t, FIRST_FIELD] + j
            vector = zero(axes)
            for r in range(terms[t, RANK]):
                noise = load(dW, terms[t, FIRST_NOISE] + j * terms[t, RANK] + r, SCALAR)
                vector += load_broadcast(loadings, field * len(axes) + r, axes) * noise
            store(v, field, vector)


@inline
def _add_term(
    axes: Axes,
    kind: int,
    moving: bool,
    symmetric: bool,
    riding: bool,
    first: int,
    count: int,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    N: int,
    x: Array,
    v: Array,
    dx: Array,
) -> None:
    """Add to dx one term's dq and dp at the states x, by the formula at the top of the module.

    The term has `count` fields from `first` on, with a kernel of this `kind`. A symmetric term evaluates each pair's
    kernel once, for both landmarks.
    """
    for i in range(N):
        qi = load(x, i, axes)
        dqi = zero(axes)
        dpi = zero(axes)
        pi = load(x, N + i, axes) if moving else zero(axes)
        vi = load(v, first + i, axes) if symmetric else zero(axes)

        for j in range(i if symmetric else count):
            host = j if symmetric else hosts[first + j]
            centre = load(x, host, axes) if riding else load_broadcast(centres, first + j, axes)
            gap = qi - centre
            u = dot(gap, gap) * sharpness[first + j]
            if kind != GAUSSIAN and not any_below(u, support_limit(kind)):
                continue

            k, k1, _, _ = kernel(kind, u)
            vj = load(v, first + j, axes)
            dqi += k * vj
            if symmetric:
                add_to(dx, j, k * vi, axes)
            if moving:
                grad_k = (2.0 * sharpness[first + j] * k1) * gap
                dpi -= dot(pi, vj) * grad_k
                if symmetric:
                    add_to(dx, N + j, dot(load(x, N + j, axes), vi) * grad_k, axes)

        # The pairs of a symmetric term leave out the landmark's own field. In any other term, vi is zero.
        add_to(dx, i, dqi + kernel(kind, 0.0)[0] * vi, axes)
        if moving:
            add_to(dx, N + i, dpi, axes)


@subroutine
def _increment(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    N: int,
    moving: bool,
    dt: float,
    x: Array,
    v: Array,
    dx: Array,
) -> None:
    """Fill dx with the increment F(x) = b(x) dt + S(x) dW, which is the sum of all the terms.

    `fill_field_vectors` must have turned dW into the vectors v. The drift's vectors p dt are written into v here.
    """
    for i in range(N):
        store(dx, i, zero(axes))
        if moving:
            store(dx, N + i, zero(axes))
    for j in range(terms[0, FIELD_COUNT] if moving else 0):
        store(v, j, load(x, N + j, axes) * dt)

    for t in range(len(terms)):
        kind = terms[t, KERNEL]
        symmetric = terms[t, SYMMETRIC] != 0
        riding = terms[t, RIDING] != 0
        operands = (terms[t, FIRST_FIELD], terms[t, FIELD_COUNT], centres, hosts, sharpness, N, x, v, dx)

        # The same call is made six times: constant flags give the common cases a loop without branches. The flags are
        # NumPy scalars, since numba would compile the callee anew for each set of plain literals.
        yes = np.bool_(True)
        no = np.bool_(False)
        gaussian = np.intp(GAUSSIAN)
        if terms[t, POINTWISE]:
            for i in range(terms[t, FIELD_COUNT]):
                add_to(dx, i, kernel(kind, 0.0)[0] * load(v, terms[t, FIRST_FIELD] + i, axes), axes)
        elif kind != GAUSSIAN or (moving and riding != symmetric):
            _add_term(axes, kind, moving, symmetric, riding, *operands)
        elif symmetric and moving:
            _add_term(axes, gaussian, yes, yes, yes, *operands)
        elif symmetric:
            _add_term(axes, gaussian, no, yes, yes, *operands)
        elif riding:
            _add_term(axes, gaussian, no, no, yes, *operands)
        elif moving:
            _add_term(axes, gaussian, yes, no, no, *operands)
        else:
            _add_term(axes, gaussian, no, no, no, *operands)


def advance(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    states: Array,
    noise: Array,
    dt: Array,
) -> None:
    """Take Heun steps of the `states` `(groups, D, paths)`, in place.

    The steps have lengths dt `(steps,)`, and the `noise` is `(steps, groups, m, paths)`. With F(x) = b(x) dt + S(x) dW,
    each step is

        predictor = x + F(x),        x <- x + F(x) / 2 + F(predictor) / 2.

    The module's docstring explains the arguments up to N.
    """
    groups, D, paths = states.shape
    m = noise.shape[2]
    moving = D > N * len(axes)
    x = allocate_scratch(D)
    predictor = allocate_scratch(D)
    dx = allocate_scratch(D)
    dW = allocate_scratch(m)
    v = allocate_scratch(centres.size)

    for group in range(groups):
        for block in range(paths // WIDTH):
            gather(states, group, block, D, x)
            for step in range(len(dt)):
                gather(noise, step * groups + group, block, m, dW)
                fill_field_vectors(axes, terms, loadings, dW, v)

                _increment(axes, terms, centres, hosts, sharpness, N, moving, dt[step], x, v, dx)
                for row in range(D):
                    store(predictor, row, load(x, row, SCALAR) + load(dx, row, SCALAR))
                    add_to(x, row, 0.5 * load(dx, row, SCALAR), SCALAR)

                _increment(axes, terms, centres, hosts, sharpness, N, moving, dt[step], predictor, v, dx)
                for row in range(D):
                    add_to(x, row, 0.5 * load(dx, row, SCALAR), SCALAR)
            scatter(states, group, block, D, x)


@inline
def _add_term_adjoint(
    axes: Axes,
    kind: int,
    moving: bool,
    symmetric: bool,
    riding: bool,
    first: int,
    count: int,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    N: int,
    x: Array,
    v: Array,
    dx_bar: Array,
    x_bar: Array,
    v_bar: Array,
) -> Lanes:
    """Add the gradients of dx_bar . dx to x_bar and v_bar, and return its gradient in the term's log scale.

    dx is what `_add_term` adds for the same arguments. Here a term may count as symmetric only if the system is at
    rest.
    """
    log_sharpness_bar = zero(SCALAR)
    for i in range(N):
        qi = load(x, i, axes)
        dq_bar = load(dx_bar, i, axes)
        q_bar = zero(axes)
        p_bar = zero(axes)
        vi_bar = kernel(kind, 0.0)[0] * dq_bar

        for j in range(i if symmetric else count):
            host = j if symmetric else hosts[first + j]
            centre = load(x, host, axes) if riding else load_broadcast(centres, first + j, axes)
            gap = qi - centre
            s = sharpness[first + j]
            vj = load(v, first + j, axes)
            u = dot(gap, gap) * s
            k, k1, k2, _ = kernel(kind, u)

            # Back through dq_i += k v_j, and in a symmetric term through dq_j += k v_i
            vj_bar = k * dq_bar
            k_bar = dot(dq_bar, vj)
            if symmetric:
                vi_bar += k * load(dx_bar, j, axes)
                k_bar += dot(load(dx_bar, j, axes), load(v, first + i, axes))
            u_bar = k1 * k_bar
            gap_bar = zero(axes)

            # Back through dp_i -= (p_i . v_j) alpha gap, where alpha gap = grad k
            if moving:
                pi = load(x, N + i, axes)
                dp_bar = load(dx_bar, N + i, axes)
                alpha = 2.0 * s * k1
                p_dot_v = dot(pi, vj)
                dp_bar_dot_gap = dot(dp_bar, gap)
                vj_bar -= alpha * dp_bar_dot_gap * pi
                p_bar -= alpha * dp_bar_dot_gap * vj
                u_bar -= 2.0 * s * k2 * p_dot_v * dp_bar_dot_gap
                gap_bar -= alpha * p_dot_v * dp_bar
                log_sharpness_bar -= alpha * p_dot_v * dp_bar_dot_gap

            # Back through u = s |gap|^2 and gap = q_i - c_j
            gap_bar += (2.0 * s * u_bar) * gap
            log_sharpness_bar += u * u_bar
            q_bar += gap_bar
            add_to(v_bar, first + j, vj_bar, axes)
            if riding:
                store(x_bar, host, load(x_bar, host, axes) - gap_bar)

        add_to(x_bar, i, q_bar, axes)
        if symmetric:
            add_to(v_bar, first + i, vi_bar, axes)
        if moving:
            add_to(x_bar, N + i, p_bar, axes)

    return -2.0 * log_sharpness_bar  # The sharpness is scale^-2.


@subroutine
def _increment_adjoint(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    N: int,
    moving: bool,
    dt: float,
    x: Array,
    v: Array,
    dx_bar: Array,
    x_bar: Array,
    v_bar: Array,
    log_scale_bar: Array,
) -> None:
    """Add the gradients of dx_bar . F(x) to x_bar, v_bar and log_scale_bar, where F is what `_increment` computes."""
    for i in range(N if moving else 0):
        store(v, i, load(x, N + i, axes) * dt)
        store(v_bar, i, zero(axes))

    for t in range(len(terms)):
        kind = terms[t, KERNEL]
        riding = terms[t, RIDING] != 0
        operands = (
            terms[t, FIRST_FIELD],
            terms[t, FIELD_COUNT],
            centres,
            hosts,
            sharpness,
            N,
            x,
            v,
            dx_bar,
            x_bar,
            v_bar,
        )

        # As in `_increment`, constant flags give the common cases a loop without branches.
        yes = np.bool_(True)
        no = np.bool_(False)
        gaussian = np.intp(GAUSSIAN)
        if terms[t, POINTWISE]:
            for i in range(N):
                add_to(v_bar, terms[t, FIRST_FIELD] + i, kernel(kind, 0.0)[0] * load(dx_bar, i, axes), axes)
        elif kind != GAUSSIAN or moving or not riding:
            add_to(log_scale_bar, t, _add_term_adjoint(axes, kind, moving, no, riding, *operands), SCALAR)
        elif terms[t, SYMMETRIC]:
            add_to(log_scale_bar, t, _add_term_adjoint(axes, gaussian, no, yes, yes, *operands), SCALAR)
        else:
            add_to(log_scale_bar, t, _add_term_adjoint(axes, gaussian, no, no, yes, *operands), SCALAR)

    # The drift's vectors are p dt, so their gradient goes on to p.
    for i in range(N if moving else 0):
        add_to(x_bar, N + i, load(v_bar, i, axes) * dt, axes)


@inline
def field_vectors_adjoint(
    axes: Axes, terms: Indices, loadings: Array, v_bar: Array, dW: Array, loadings_bar: Array
) -> None:
    """Carry the gradient v_bar in the fields' vectors back through `fill_field_vectors`, to the loadings and the noise.

        loadings_bar[j, r] += v_bar_j dW_jr,        dW_jr <- v_bar_j . loadings[j, r]

    So the gradient in the noise takes the place of dW. `loadings_bar` is `(fields, d, d, WIDTH)`, or empty if it is
    not wanted.
    """
    for t in range(len(terms)):
        for j in range(terms[t, FIELD_COUNT]):
            vj_bar = load(v_bar, terms[t, FIRST_FIELD] + j, axes)
            for r in range(terms[t, RANK]):
                loading = (terms[t, FIRST_FIELD] + j) * len(axes) + r
                row = terms[t, FIRST_NOISE] + j * terms[t, RANK] + r
                if len(loadings_bar):
                    add_to(loadings_bar, loading, vj_bar * load(dW, row, SCALAR), axes)
                store(dW, row, dot(vj_bar, load_broadcast(loadings, loading, axes)))


def step_adjoint(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    states: Array,
    noise: Array,
    dt: float,
    states_bar: Array,
    noise_bar: Array,
    loadings_bar: Array,
    log_scale_bar: Array,
) -> None:
    """Carry a gradient back through one Heun step. The module's docstring explains the arguments up to N.

    Parameters
    ----------
    states, noise, dt
        The states `(groups, D, paths)` before the step, its noise `(groups, m, paths)`, and its length.
    states_bar
        The gradient in the states after the step. It is replaced by the gradient in the states before.
    noise_bar
        Is filled with the gradient in the noise.
    loadings_bar, log_scale_bar
        The running sums `(fields, d, d, WIDTH)` and `(terms, WIDTH)`, to which the gradients in the loadings and in
        each term's log scale are added.
    """
    groups, D, paths = states.shape
    m = noise.shape[1]
    moving = D > N * len(axes)
    x = allocate_scratch(D)
    predictor = allocate_scratch(D)
    x_bar = allocate_scratch(D)
    predictor_bar = allocate_scratch(D)
    dx_bar = allocate_scratch(D)
    dW = allocate_scratch(m)
    v = allocate_scratch(centres.size)
    v_bar = allocate_scratch(centres.size)
    system = (axes, terms, centres, hosts, sharpness, N, moving, dt)

    for group in range(groups):
        for block in range(paths // WIDTH):
            gather(states, group, block, D, x)
            gather(states_bar, group, block, D, x_bar)
            gather(noise, group, block, m, dW)

            # Find the predictor x + F(x) again, and clear the sums.
            fill_field_vectors(axes, terms, loadings, dW, v)
            _increment(*system, x, v, predictor)
            for row in range(centres.size):
                store(v_bar, row, zero(SCALAR))
            for row in range(D):
                add_to(predictor, row, load(x, row, SCALAR), SCALAR)
                store(dx_bar, row, 0.5 * load(x_bar, row, SCALAR))
                store(predictor_bar, row, zero(SCALAR))

            # Go back through F(predictor) / 2.
            _increment_adjoint(*system, predictor, v, dx_bar, predictor_bar, v_bar, log_scale_bar)

            # Go back through F(x), which the step takes both directly and by way of the predictor.
            for row in range(D):
                add_to(dx_bar, row, load(predictor_bar, row, SCALAR), SCALAR)
                add_to(x_bar, row, load(predictor_bar, row, SCALAR), SCALAR)
            _increment_adjoint(*system, x, v, dx_bar, x_bar, v_bar, log_scale_bar)

            field_vectors_adjoint(axes, terms, loadings, v_bar, dW, loadings_bar)
            scatter(states_bar, group, block, D, x_bar)
            scatter(noise_bar, group, block, m, dW)
