"""Define the dynamics linearised at one state, as dense matrices, and the moment equations built on them.

For a pair of a landmark and a field, with x = q_i - c_j: grad k = alpha x, grad alpha = beta x and
grad beta = gamma x. The Stratonovich correction is a sum over the same pairs,

    c_q = e alpha M x / 2,        c_p = ((alpha^2 - e beta) (x . M p) x - e alpha M p) / 2,

where M is the covariance of the field's vector, and e is k less k(0) if the centre rides along, else k.
"""

from typing import Any, NamedTuple

import numpy as np

from .build import inline, subroutine
from .heun import COUNT, FIRST, FIRST_NOISE, KERNEL, POINTWISE, RANK, RIDING
from .kernels import kernel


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
def _partners(terms: Any, t: int, own: int, count: int) -> Any:
    """Return the fields of term t that act on landmark `own`, or the landmarks on which field `own` acts."""
    return range(own, own + 1) if terms[t, POINTWISE] else range(0, count)


@inline
def _clear(array: Any) -> None:
    for index in range(array.size):
        array.flat[index] = 0.0


@inline
def _field_vector(axes: Any, loadings: Any, field: int, rank: int, dW: Any, noise: int, v: Any, M: Any) -> None:
    """Fill v with a noise field's vector over the step, and M with its covariance for unit time."""
    d = len(axes)
    for a in range(d):
        v[a] = 0.0
        for b in range(d):
            M[a, b] = 0.0
        for r in range(rank):
            v[a] += loadings[field, r, a] * dW[noise + r]
            for b in range(d):
                M[a, b] += loadings[field, r, a] * loadings[field, r, b]


@inline
def _pair(kind: int, riding: bool, s: float, u: float) -> Any:
    k, k1, k2, k3 = kernel(kind, u)
    alpha, beta, gamma = 2 * s * k1, 4 * s * s * k2, 8 * s * s * s * k3
    e = k - (kernel(kind, 0.0)[0] if riding else 0.0)
    return _Pair(k, alpha, beta, gamma, e, e * alpha / 2, (alpha**2 + e * beta) / 2, (alpha**2 - e * beta) / 2)


@inline
def _position_rows(
    axes: Any,
    pair: Any,
    riding: bool,
    qi: int,
    qj: int,
    dt: float,
    x: Any,
    v: Any,
    M: Any,
    Mx: Any,
    drift: Any,
    A: Any,
) -> None:
    """Add a pair's part to c and A, in the rows of q_i. Fills Mx."""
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
def _momentum_rows(
    axes: Any,
    pair: Any,
    riding: bool,
    qi: int,
    qj: int,
    pi: int,
    dt: float,
    state: Any,
    x: Any,
    v: Any,
    M: Any,
    Mx: Any,
    Mp: Any,
    drift: Any,
    A: Any,
) -> None:
    """Add a pair's part to c and A, in the rows of p_i."""
    d, pv, xMp = len(axes), 0.0, 0.0
    _, alpha, beta, gamma, e, ea, plus, minus = pair
    for a in range(d):
        pv += state[pi + a] * v[a]
        xMp += state[pi + a] * Mx[a]
        Mp[a] = 0.0
        for b in range(d):
            Mp[a] += M[a, b] * state[pi + b]
    for a in range(d):
        drift[1, pi + a] += minus * xMp * x[a] - ea * Mp[a]
        for b in range(d):
            entry = (dt * xMp * (alpha * beta - e * gamma) / 2 - pv * beta) * x[a] * x[b]
            entry += dt * (minus * x[a] * Mp[b] - plus * Mp[a] * x[b])
            entry += dt * minus * xMp - pv * alpha if a == b else 0.0
            A[pi + a, qi + b] += entry
            if riding:
                A[pi + a, qj + b] -= entry
            A[pi + a, pi + b] += dt * (minus * x[a] * Mx[b] - ea * M[a, b]) - alpha * x[a] * v[b]


@inline
def _noise_column(
    axes: Any,
    pair: Any,
    moving: bool,
    qi: int,
    pi: int,
    state: Any,
    x: Any,
    loadings: Any,
    field: int,
    r: int,
    S: Any,
    column: int,
) -> None:
    """Fill the rows of landmark i in the column of S for a field's r-th Brownian motion."""
    for a in range(len(axes)):
        S[qi + a, column] = pair.k * loadings[field, r, a]
        for b in range(len(axes) if moving else 0):
            S[pi + a, column] -= pair.alpha * x[a] * state[pi + b] * loadings[field, r, b]


@inline
def _hamiltonian(
    axes: Any, pair: Any, qi: int, pi: int, pj: int, dt: float, state: Any, x: Any, drift: Any, A: Any
) -> None:
    """Add a pair's part to b, and to the columns of A for p_j, which is the drift's vector."""
    for a in range(len(axes)):
        for b in range(len(axes)):
            drift[0, pi + a] -= pair.alpha * x[a] * state[pi + b] * state[pj + b]
            A[pi + a, pj + b] -= dt * pair.alpha * x[a] * state[pi + b]
        drift[0, qi + a] += pair.k * state[pj + a]
        A[qi + a, pj + a] += pair.k * dt


@subroutine
def _linearise(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    state: Any,
    dW: Any,
    dt: float,
    drift: Any,
    A: Any,
    S: Any,
    work: Any,
) -> None:
    """Fill drift `(2, D)` with b and c, S `(D, m)`, and A `(D, D)`, the Jacobian of (b + c) dt + S dW.

    qi, pi, qj and pj are where those points start in the state.
    """
    d = len(axes)
    n = N * d
    moving = len(state) > n
    x, v, Mx, Mp, M = work[0], work[1], work[2], work[3], work[4:]
    _clear(drift)
    _clear(A)
    _clear(S)
    for t in range(len(terms)):
        kind, rank, riding = terms[t, KERNEL], terms[t, RANK], terms[t, RIDING] != 0
        for j in range(terms[t, COUNT]):
            field, noise = terms[t, FIRST] + j, terms[t, FIRST_NOISE] + j * rank
            s, qj, pj = sharpness[field], hosts[field] * d, n + j * d
            _field_vector(axes, loadings, field, rank, dW, noise, v, M)
            for a in range(0 if rank else d):
                v[a] = state[pj + a] * dt
            for i in _partners(terms, t, j, N):
                qi, pi, u = i * d, n + i * d, 0.0
                for a in range(d):
                    x[a] = state[qi + a] - (state[qj + a] if riding else centres[field, a])
                    u += s * x[a] * x[a]
                pair = _pair(kind, riding, s, u)
                _position_rows(axes, pair, riding, qi, qj, dt, x, v, M, Mx, drift, A)
                if moving:
                    _momentum_rows(axes, pair, riding, qi, qj, pi, dt, state, x, v, M, Mx, Mp, drift, A)
                for r in range(rank):
                    _noise_column(axes, pair, moving, qi, pi, state, x, loadings, field, r, S, noise + r)
                if not rank:
                    _hamiltonian(axes, pair, qi, pi, pj, dt, state, x, drift, A)


def linearise(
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
    drift: Any,
    A: Any,
    S: Any,
) -> None:
    """Apply `_linearise` along the first axis of the last six arguments."""
    system, work = (axes, terms, centres, hosts, sharpness, loadings, N), np.zeros((4 + len(axes), len(axes)))
    for i in range(len(states)):
        _linearise(*system, states[i], noise[i], dt[i], drift[i], A[i], S[i], work)


def evolve_moments(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    m: int,
    steps: int,
    dt: float,
    moments: Any,
) -> None:
    """Apply classical Runge-Kutta, in place, for mean' = b + c and C' = A C + C A^T + S S^T.

    moments is `(systems, D + 1, D)`: the covariance C, with the mean as a last row.
    """
    system, work = (axes, terms, centres, hosts, sharpness, loadings, N), np.zeros((4 + len(axes), len(axes)))
    D = moments.shape[2]
    drift, A, S, dW = np.zeros((2, D)), np.zeros((D, D)), np.zeros((D, m)), np.zeros(m)
    start, stage, AC, SS = np.zeros((D + 1, D)), np.zeros((D + 1, D)), np.zeros((D, D)), np.zeros((D, D))
    for index in range(len(moments)):
        value = moments[index]
        for _ in range(steps):
            for a in range(D + 1):
                for b in range(D):
                    start[a, b] = stage[a, b] = value[a, b]
            for weight, reach in (1 / 6, 0.5), (1 / 3, 0.5), (1 / 3, 1.0), (1 / 6, 0.0):
                _linearise(*system, stage[D], dW, 1.0, drift, A, S, work)
                np.dot(A, stage[:D], AC)
                np.dot(S, S.T, SS)
                for a in range(D + 1):
                    for b in range(D):
                        rate = AC[a, b] + AC[b, a] + SS[a, b] if a < D else drift[0, b] + drift[1, b]
                        value[a, b] += weight * dt * rate
                        stage[a, b] = start[a, b] + reach * dt * rate


def noise_matrix_adjoint(
    axes: Any,
    terms: Any,
    centres: Any,
    hosts: Any,
    sharpness: Any,
    loadings: Any,
    N: int,
    states: Any,
    S_bar: Any,
    loadings_bar: Any,
    log_scale_bar: Any,
) -> None:
    """Add the gradients of the sum of `S_bar * S(state)` to loadings_bar `(fields, d, d)` and log_scale_bar."""
    d = len(axes)
    n, x = N * d, np.zeros(d)
    for g in range(len(states)):
        for t in range(len(terms)):
            kind, rank, riding, stretch = terms[t, KERNEL], terms[t, RANK], terms[t, RIDING] != 0, 0.0
            for qi in range(0, n if rank else 0, d):
                for j in _partners(terms, t, qi // d, terms[t, COUNT]):
                    field, noise, u = terms[t, FIRST] + j, terms[t, FIRST_NOISE] + j * rank, 0.0
                    for a in range(d):
                        x[a] = states[g, qi + a] - (states[g, hosts[field] * d + a] if riding else centres[field, a])
                        u += sharpness[field] * x[a] * x[a]
                    k, k1, k2, _ = kernel(kind, u)
                    for r in range(rank):
                        for a in range(d):
                            loadings_bar[field, r, a] += k * S_bar[g, qi + a, noise + r]
                            stretch += u * k1 * S_bar[g, qi + a, noise + r] * loadings[field, r, a]
                        if states.shape[1] > n:
                            along = 0.0
                            for a in range(d):
                                along -= 2 * sharpness[field] * x[a] * S_bar[g, n + qi + a, noise + r]
                            for a in range(d):
                                loadings_bar[field, r, a] += k1 * along * states[g, n + qi + a]
                                stretch += (k1 + u * k2) * along * states[g, n + qi + a] * loadings[field, r, a]
            log_scale_bar[t] -= 2 * stretch
