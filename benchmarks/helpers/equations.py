"""The same equations for NumPy and for JAX (`xp` is either), with one Gaussian noise layer.

A state is (q, p), each `(paths, N, d)`; like slddmm, these skip p if it is zero. Which way of writing the
pairwise sums is fastest depends on the size, so there are three, and the benchmark tries each.
"""

import numpy as np


def plain(xp, q, p, centres, v, scale):
    """As the formula reads."""
    gap = q[..., :, None, :] - centres[..., None, :, :]
    K = xp.exp((gap * gap).sum(-1) * (-0.5 / scale**2))
    dp = None if p is None else ((K * (p @ v.mT))[..., None] * gap).sum(-2) / scale**2
    return K @ v, dp


def products(xp, q, p, centres, v, scale):
    """No array with a short last axis, and all sums as matrix products."""
    K = xp.exp(
        sum((q[..., :, None, a] - centres[..., None, :, a]) ** 2 for a in range(q.shape[-1])) * (-0.5 / scale**2)
    )
    if p is None:
        return K @ v, None
    W = K * (p @ v.mT)
    return K @ v, (q * W.sum(-1, keepdims=True) - W @ centres) / scale**2


def paths_last(xp, q, p, centres, v, scale):
    """For arrays `(d, N, paths)`, which vectorise across paths as slddmm does."""
    gaps = [a[:, None] - b[None] for a, b in zip(q, centres, strict=True)]
    K = xp.exp(sum(x * x for x in gaps) * (-0.5 / scale**2))
    dq = xp.stack([(K * x[None]).sum(1) for x in v])
    if p is None:
        return dq, None
    W = K * sum(a[:, None] * b[None] for a, b in zip(p, v, strict=True))
    return dq, xp.stack([(W * x).sum(1) for x in gaps]) / scale**2


class Dynamics:
    def __init__(self, xp, model, push):
        self.xp = xp
        self.model = model
        self.push = push
        (self.layer,) = model.layers

    def laid_out(self, x):
        """From `(paths, N, d)` to the layout of `push`, or back."""
        return x.T if self.push is paths_last else x

    def start(self, paths):
        q, p = (self.laid_out(self.xp.tile(x, (paths, 1, 1))) for x in (self.model.template, self.model.momentum))
        return (q, p) if self.model.has_momentum else (q,)

    def increment(self, x, dW, dt):
        """b dt + S dW, for dW `(paths, m)`."""
        xp = self.xp
        layer = self.layer
        (q, p) = (*x, None)[:2]
        v = self.laid_out(dW.reshape(len(dW), len(layer.amplitudes), -1) * layer.amplitudes)
        centres = q if layer.centres is None else self.laid_out(layer.centres[None])
        dq, dp = self.push(xp, q, p, centres, v, layer.scale)
        if p is None:
            return (dq,)
        drift = self.push(xp, q, p, q, p * dt, self.model.kernel_scale)
        return dq + drift[0], dp + drift[1]

    def heun(self, x, dW, dt):
        first = self.increment(x, dW, dt)
        second = self.increment(tuple(a + b for a, b in zip(x, first, strict=True)), dW, dt)
        return tuple(a + (b + c) / 2 for a, b, c in zip(x, first, second, strict=True))


def python_scan(step, carry, inputs, reverse=False):
    """`jax.lax.scan`, for NumPy."""
    outputs = []
    order = slice(None, None, -1 if reverse else 1)
    for row in list(zip(*inputs, strict=True))[order]:
        carry, output = step(carry, row)
        outputs.append(output)
    return carry, output and tuple(map(np.array, zip(*outputs[order], strict=True)))


def in_chunks(scan, step, size, x, dW, dt):
    """A step at rest, for `size` paths at a time so that they stay in cache."""
    parts = x[0].reshape(-1, size, *x[0].shape[1:]), dW.reshape(-1, size, dW.shape[1])
    _, (moved,) = scan(lambda _, row: (None, step(row[:1], row[1], dt)), None, parts)
    return (moved.reshape(x[0].shape),)


def linearisation(xp, layer, q, dW, dt):
    """c, A and S at one shape `(N, d)`, for Lagrangian noise at rest."""
    (N, d) = q.shape
    s = 1 / layer.scale**2
    gap = q[:, None] - q
    K = xp.exp(-s / 2 * (gap * gap).sum(-1))
    Mx = layer.amplitudes**2 * gap
    v = layer.amplitudes * dW.reshape(N, d)
    e = -s * K * (K - 1) / 2
    left = -s * K[..., None] * v + dt * (s * s * K * (2 * K - 1) / 2)[..., None] * Mx
    pairs = left[..., None] * gap[..., None, :] + dt * e[..., None, None] * (layer.amplitudes**2)[..., None] * xp.eye(d)
    A = xp.eye(N)[..., None, None] * pairs.sum(1)[:, None] - pairs
    S = xp.kron(K, xp.eye(d)) * layer.amplitudes.ravel()
    return (e[..., None] * Mx).sum(1).ravel(), A.swapaxes(1, 2).reshape(N * d, N * d), S


def guide_path(dynamics, scan, y, likely, dt):
    """The filtered guide's linearisation along the path that the increments `likely` drive."""
    xp = dynamics.xp
    shape = dynamics.model.template.shape

    def forward(x, row):
        moved = dynamics.heun(x, row[0][None], row[1])
        return moved, (dynamics.laid_out(x[0]).ravel(), dynamics.laid_out(moved[0]).ravel())

    def backward(carry, row):
        (Phi, miss) = carry
        (before, after, dW, h) = row
        middle = ((before + after) / 2).reshape(shape)
        c, A, S = linearisation(xp, dynamics.layer, middle, dW, h)
        change = Phi @ A
        Phi_mid = Phi + change / 2
        outputs = middle, Phi_mid, Phi, miss + Phi @ after
        return (Phi + change, miss - Phi_mid @ (c * h - S @ dW)), outputs

    _, (before, after) = scan(forward, dynamics.start(1), (likely, dt))
    (Phi, miss), steps = scan(backward, (xp.eye(len(y)), y - after[-1]), (before, after, likely, dt), reverse=True)
    return Phi, miss + Phi @ before[0], steps


def log_weights(dynamics, scan, step, path, Z, error, dt):
    """Filtered bridges to one shape, from Z `(steps, m, bridges)` and error `(n, bridges)`."""
    xp = dynamics.xp
    model = dynamics.model
    (Phi, target, (middle, Phi_mid, Phis, targets)) = path
    n = len(error)
    d = middle.shape[2]
    sd = model.observation_sd
    K = xp.exp(((middle[:, :, None] - middle[:, None]) ** 2).sum(-1) * (-0.5 / dynamics.layer.scale**2))
    G = Phi_mid @ (xp.kron(K, xp.eye(d)) * dynamics.layer.amplitudes.ravel())
    H = xp.cumsum((G @ G.mT * dt[:, None, None])[::-1], axis=0)[::-1] + sd**2 * xp.eye(n)
    # One at a time: JAX's batched inverse can deadlock when two threads call it.
    _, (P,) = scan(lambda _, row: (None, (xp.linalg.inv(row[0]),)), None, (H,))
    P = xp.concatenate([P, xp.eye(n)[None] / sd**2])
    future = G @ Z

    def guided(carry, row):
        (x, r, eta, total) = carry
        (G, P, P_next, Phi, target, Z, future, h) = row
        dW = Z + h * G.T @ (P @ (r - eta))
        x = step(x, dW.T, h)
        actual = target[:, None] - Phi @ dynamics.laid_out(x[0]).reshape(-1, n).T
        expected = r - G @ dW
        return (x, actual, eta - future, total - (P_next @ (actual - expected) * (actual + expected)).sum(0) / 2), None

    r = (target - Phi @ model.template.ravel())[:, None] + 0 * error
    total = -((P[0] @ r * r).sum(0) + xp.linalg.slogdet(2 * np.pi * H[0])[1]) / 2
    carry = dynamics.start(error.shape[1]), r, sd * error + future.sum(0), total
    return scan(guided, carry, (G, P[:-1], P[1:], Phis, targets, Z, future, dt))[0][3]
