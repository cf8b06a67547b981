"""Linearise the dynamics at one state, as dense matrices, and solve the moment equations that are built on them.

The linearisation is the drift b, the Stratonovich correction c, the noise matrix S, and the Jacobian A of the
increment (b + c) dt + S dW. Each is a sum over the pairs of a landmark i and a field j. With x = q_i - c_j, three
factors give the kernel's derivatives:

    grad k = alpha x,        grad alpha = beta x,        grad beta = gamma x.

A pair's part in the correction of q_i and p_i is

    c_q = e alpha M x / 2,        c_p = ((alpha^2 - e beta) (x . M p) x - e alpha M p) / 2,

where M is the covariance of the field's vector, and e is k less k(0) if the centre rides along, else k.

These loops take one state at a time, and have no lanes. In them, qi, pi, qj and pj are the indices at which those
points start in the state, and a and b count the axes. `heun` explains the arguments with which the loops begin.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .build import inline, subroutine
from .heun import FIELD_COUNT, FIRST_FIELD, FIRST_NOISE, KERNEL, POINTWISE, RANK, RIDING
from .kernels import kernel
from .lanes import Axes

_WORK_VECTORS = 4  # The rows of `_linearise`'s work array that hold x, v, M x and M p. Those of M follow.


class _Pair(NamedTuple):
    """Hold the kernel between a landmark and a field, and the factors that the formulas above make of it."""

    k: float
    alpha: float
    beta: float
    gamma: float
    e: float
    ea: float  # e alpha / 2
    plus: float  # (alpha^2 + e beta) / 2
    minus: float  # (alpha^2 - e beta) / 2


@inline
def _partners(terms: Indices, t: int, index: int, count: int) -> range:
    """Return the fields of term t that act on landmark `index`, or the landmarks on which its field `index` acts.

    That is all `count` of them, unless the term has scale 0.
    """
    return range(index, index + 1) if terms[t, POINTWISE] else range(0, count)


@inline
def _fill_with_zeros(array: Array) -> None:
    for index in range(array.size):
        array.flat[index] = 0.0


@inline
def _fill_field_vector(
    axes: Axes, loadings: Array, field: int, rank: int, dW: Array, first_noise: int, v: Array, M: Array
) -> None:
    """Fill v `(d,)` with a noise field's vector over the step, and M `(d, d)` with its covariance for unit time.

    With L the field's `rank` rows of loadings, v = L^T dW and M = L^T L. Its noise starts at `dW[first_noise]`.
    """
    d = len(axes)
    for a in range(d):
        v[a] = 0.0
        for b in range(d):
            M[a, b] = 0.0
        for r in range(rank):
            v[a] += loadings[field, r, a] * dW[first_noise + r]
            for b in range(d):
                M[a, b] += loadings[field, r, a] * loadings[field, r, b]


@inline
def _pair_factors(kind: int, riding: bool, s: float, u: float) -> _Pair:
    """Return the kernel and its factors for a field of sharpness s, at u = s |x|^2."""
    k, k1, k2, k3 = kernel(kind, u)
    alpha = 2 * s * k1
    beta = 4 * s * s * k2
    gamma = 8 * s * s * s * k3
    e = k - (kernel(kind, 0.0)[0] if riding else 0.0)
    ea = e * alpha / 2
    plus = (alpha**2 + e * beta) / 2
    minus = (alpha**2 - e * beta) / 2
    return _Pair(k, alpha, beta, gamma, e, ea, plus, minus)


@inline
def _add_position_rows(
    axes: Axes,
    pair: _Pair,
    riding: bool,
    qi: int,
    qj: int,
    dt: float,
    x: Array,
    v: Array,
    M: Array,
    Mx: Array,
    drift: Array,
    A: Array,
) -> None:
    """Add a pair's part to c and A, in the rows of q_i, and fill Mx with M x.

    The pair adds k v + c_q dt to the increment of q_i. The Jacobian of that in x goes into the columns of q_i, and
    with the opposite sign into those of q_j if the field rides on that landmark.
    """
    d = len(axes)
    for a in range(d):
        Mx[a] = 0.0
        for b in range(d):
            Mx[a] += M[a, b] * x[b]
        drift[1, qi + a] += pair.ea * Mx[a]
        for b in range(d):
            entry = pair.alpha * v[a] * x[b] + dt * (pair.plus * Mx[a] * x[b] + pair.ea * M[a, b])
            A[qi + a, qi + b] += entry
            if riding:
                A[qi + a, qj + b] -= entry


@inline
def _add_momentum_rows(
    axes: Axes,
    pair: _Pair,
    riding: bool,
    qi: int,
    qj: int,
    pi: int,
    dt: float,
    state: Array,
    x: Array,
    v: Array,
    M: Array,
    Mx: Array,
    Mp: Array,
    drift: Array,
    A: Array,
) -> None:
    """Add a pair's part to c and A, in the rows of p_i. Mx must hold M x, and Mp is filled with M p_i.

    The pair adds -(p_i . v) alpha x + c_p dt to the increment of p_i. The Jacobian of that in x goes into the columns
    of q_i and q_j, as in `_add_position_rows`, and its Jacobian in p_i into the columns of p_i.
    """
    d = len(axes)
    p_dot_v = 0.0
    xMp = 0.0
    _, alpha, beta, gamma, e, ea, plus, minus = pair
    for a in range(d):
        p_dot_v += state[pi + a] * v[a]
        xMp += state[pi + a] * Mx[a]
        Mp[a] = 0.0
        for b in range(d):
            Mp[a] += M[a, b] * state[pi + b]

    for a in range(d):
        drift[1, pi + a] += minus * xMp * x[a] - ea * Mp[a]
        for b in range(d):
            entry = (dt * xMp * (alpha * beta - e * gamma) / 2 - p_dot_v * beta) * x[a] * x[b]
            entry += dt * (minus * x[a] * Mp[b] - plus * Mp[a] * x[b])
            entry += dt * minus * xMp - p_dot_v * alpha if a == b else 0.0
            A[pi + a, qi + b] += entry
            if riding:
                A[pi + a, qj + b] -= entry
            A[pi + a, pi + b] += dt * (minus * x[a] * Mx[b] - ea * M[a, b]) - alpha * x[a] * v[b]


@inline
def _fill_noise_column(
    axes: Axes,
    pair: _Pair,
    moving: bool,
    qi: int,
    pi: int,
    state: Array,
    x: Array,
    loadings: Array,
    field: int,
    r: int,
    S: Array,
    column: int,
) -> None:
    """Fill the rows of landmark i in the column of S for a field's r-th Brownian motion. They must start as zeros.

    With l = loadings[field, r], the rows of q_i are k l, and those of p_i are -(p_i . l) alpha x.
    """
    for a in range(len(axes)):
        S[qi + a, column] = pair.k * loadings[field, r, a]
        for b in range(len(axes) if moving else 0):
            S[pi + a, column] -= pair.alpha * x[a] * state[pi + b] * loadings[field, r, b]


@inline
def _add_hamiltonian(
    axes: Axes, pair: _Pair, qi: int, pi: int, pj: int, dt: float, state: Array, x: Array, drift: Array, A: Array
) -> None:
    """Add a pair's part to the drift b, and to the columns of A for p_j, on which the drift's vector v = p_j dt rests.

    The pair adds k p_j to the drift of q_i, and -(p_i . p_j) alpha x to that of p_i.
    """
    for a in range(len(axes)):
        for b in range(len(axes)):
            drift[0, pi + a] -= pair.alpha * x[a] * state[pi + b] * state[pj + b]
            A[pi + a, pj + b] -= dt * pair.alpha * x[a] * state[pi + b]
        drift[0, qi + a] += pair.k * state[pj + a]
        A[qi + a, pj + a] += pair.k * dt


@subroutine
def _linearise(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    state: Array,
    dW: Array,
    dt: float,
    drift: Array,
    A: Array,
    S: Array,
    work: Array,
) -> None:
    """Fill drift `(2, D)` with b and c, S `(D, m)`, and A `(D, D)`, the Jacobian of (b + c) dt + S dW.

    They are taken at one `state` `(D,)`, with the noise dW `(m,)`. `work` is `(4 + d, d)`, and is overwritten.
    """
    d = len(axes)
    n = N * d
    moving = len(state) > n
    x = work[0]
    v = work[1]
    Mx = work[2]
    Mp = work[3]
    M = work[_WORK_VECTORS:]
    _fill_with_zeros(drift)
    _fill_with_zeros(A)
    _fill_with_zeros(S)

    for t in range(len(terms)):
        kind = terms[t, KERNEL]
        rank = terms[t, RANK]
        riding = terms[t, RIDING] != 0
        for j in range(terms[t, FIELD_COUNT]):
            field = terms[t, FIRST_FIELD] + j
            first_noise = terms[t, FIRST_NOISE] + j * rank
            s = sharpness[field]
            qj = hosts[field] * d
            pj = n + j * d

            # The drift has rank 0. Its M is zero, and its vector is p_j dt.
            _fill_field_vector(axes, loadings, field, rank, dW, first_noise, v, M)
            for a in range(0 if rank else d):
                v[a] = state[pj + a] * dt

            for i in _partners(terms, t, j, N):
                qi = i * d
                pi = n + i * d
                u = 0.0
                for a in range(d):
                    x[a] = state[qi + a] - (state[qj + a] if riding else centres[field, a])
                    u += s * x[a] * x[a]
                pair = _pair_factors(kind, riding, s, u)

                _add_position_rows(axes, pair, riding, qi, qj, dt, x, v, M, Mx, drift, A)
                if moving:
                    _add_momentum_rows(axes, pair, riding, qi, qj, pi, dt, state, x, v, M, Mx, Mp, drift, A)
                for r in range(rank):
                    _fill_noise_column(axes, pair, moving, qi, pi, state, x, loadings, field, r, S, first_noise + r)
                if not rank:
                    _add_hamiltonian(axes, pair, qi, pi, pj, dt, state, x, drift, A)


def linearise(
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
    drift: Array,
    A: Array,
    S: Array,
) -> None:
    """Linearise the dynamics at each of many states. `heun` explains the arguments up to N.

    Parameters
    ----------
    states, noise, dt
        The states `(count, D)`, and for each of them the noise dW `(count, m)` and the length `(count,)` of a step.
    drift
        Is filled with the Hamiltonian drift b and the Stratonovich correction c, as `(count, 2, D)`.
    A
        Is filled with the Jacobians of (b + c) dt + S dW, as `(count, D, D)`.
    S
        Is filled with the noise matrices, as `(count, D, m)`.
    """
    system = (axes, terms, centres, hosts, sharpness, loadings, N)
    work = np.zeros((_WORK_VECTORS + len(axes), len(axes)))
    for i in range(len(states)):
        _linearise(*system, states[i], noise[i], dt[i], drift[i], A[i], S[i], work)


def evolve_moments(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    m: int,
    steps: int,
    dt: float,
    moments: Array,
) -> None:
    """Advance the `moments` of several systems, in place, by so many classical Runge-Kutta `steps` of length dt.

        mean' = b + c,        C' = A C + C A^T + S S^T

    Everything is taken at the mean, and A is the Jacobian of b + c. `moments` is `(systems, D + 1, D)`: the covariance
    C, with the mean as a last row. m is the number of Brownian motions, and `heun` explains the arguments up to N.
    """
    system = (axes, terms, centres, hosts, sharpness, loadings, N)
    work = np.zeros((_WORK_VECTORS + len(axes), len(axes)))
    D = moments.shape[2]
    drift = np.zeros((2, D))
    A = np.zeros((D, D))
    S = np.zeros((D, m))
    no_noise = np.zeros(m)
    start = np.zeros((D + 1, D))  # The moments at the start of a step
    stage = np.zeros((D + 1, D))  # The moments at which the next rate is taken
    AC = np.zeros((D, D))
    SS = np.zeros((D, D))

    for index in range(len(moments)):
        current = moments[index]
        for _ in range(steps):
            for a in range(D + 1):
                for b in range(D):
                    start[a, b] = stage[a, b] = current[a, b]

            # Each stage's rate has a weight in the step, and leads to the next stage by a share of the step.
            for weight, next_share in (1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0):
                _linearise(*system, stage[D], no_noise, 1.0, drift, A, S, work)
                np.dot(A, stage[:D], AC)
                np.dot(S, S.T, SS)
                for a in range(D + 1):
                    for b in range(D):
                        rate = AC[a, b] + AC[b, a] + SS[a, b] if a < D else drift[0, b] + drift[1, b]
                        current[a, b] += weight * dt * rate
                        stage[a, b] = start[a, b] + next_share * dt * rate


def noise_matrix_adjoint(
    axes: Axes,
    terms: Indices,
    centres: Array,
    hosts: Indices,
    sharpness: Array,
    loadings: Array,
    N: int,
    states: Array,
    S_bar: Array,
    loadings_bar: Array,
    log_scale_bar: Array,
) -> None:
    """Add the gradients of sum(S_bar * S) to `loadings_bar` `(fields, d, d)` and `log_scale_bar` `(terms,)`.

    S is the noise matrix at each of the `states` `(count, D)`, and `S_bar` is `(count, D, m)`. The sum runs over all
    the states. `heun` explains the arguments up to N.
    """
    d = len(axes)
    n = N * d
    x = np.zeros(d)
    for g in range(len(states)):
        for t in range(len(terms)):
            kind = terms[t, KERNEL]
            rank = terms[t, RANK]
            riding = terms[t, RIDING] != 0
            log_sharpness_bar = 0.0

            # The drift has rank 0, and no part in S.
            for qi in range(0, n if rank else 0, d):
                for j in _partners(terms, t, qi // d, terms[t, FIELD_COUNT]):
                    field = terms[t, FIRST_FIELD] + j
                    first_noise = terms[t, FIRST_NOISE] + j * rank
                    u = 0.0
                    for a in range(d):
                        x[a] = states[g, qi + a] - (states[g, hosts[field] * d + a] if riding else centres[field, a])
                        u += sharpness[field] * x[a] * x[a]
                    k, k1, k2, _ = kernel(kind, u)

                    for r in range(rank):
                        column = first_noise + r

                        # With l = loadings[field, r], the rows of q_i are k l.
                        for a in range(d):
                            loadings_bar[field, r, a] += k * S_bar[g, qi + a, column]
                            log_sharpness_bar += u * k1 * S_bar[g, qi + a, column] * loadings[field, r, a]

                        # Those of p_i are -2 sharpness x, times the factor k1 (p_i . l).
                        if states.shape[1] > n:
                            factor_bar = 0.0
                            for a in range(d):
                                factor_bar -= 2 * sharpness[field] * x[a] * S_bar[g, n + qi + a, column]
                            for a in range(d):
                                loadings_bar[field, r, a] += k1 * factor_bar * states[g, n + qi + a]
                                log_sharpness_bar += (
                                    (k1 + u * k2) * factor_bar * states[g, n + qi + a] * loadings[field, r, a]
                                )

            log_scale_bar[t] -= 2 * log_sharpness_bar  # The sharpness is scale^-2.
