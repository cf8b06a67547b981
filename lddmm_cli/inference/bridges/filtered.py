"""The `filtered` bridge: each noise increment is drawn from its conditional law under a linearised model.

At step k the residual r = y - (predicted endpoint) has covariance H[k] = sd^2 I + sum of G G^T dt over the
steps to come. Conditioning needs no square root: with Z the unguided increments, and eta[k] what they and an
unguided observation error would still add to the endpoint,

    dW = Z + dt G^T H[k]^-1 (r - eta[k]).

By Bayes' rule the log weight then telescopes to

    log N(r[0]; H[0]) + sum over k >= 1 of log N(r[k]; H[k]) - log N(e[k]; H[k]),

where e[k] = r[k-1] - G dW is the residual that the linear model expected. It is exact for any Phi and G.
Z and the observation error are the innovations that EM treats as missing data.

Only what is seen of y counts: Phi ends in the projection onto it. With heavy tails, a bridge first draws its
factor on all the variances from that factor's law given r[0]. The first term then becomes Student's, the others
are divided by the factor, and the same H serves every bridge.

Arrays are (step, shape, row, bridge), or the trailing part of that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.integrator import Gradient, Integrator
from ...core.model import Array
from ..linalg import diagonal, invert, require_full_rank
from ..linear.density import Distances
from ..linear.linearised import Linearised, Reference, linearise
from ..sight import Sight


@dataclass(frozen=True)
class Sweep:
    """Bridges, with what a reverse pass needs of them."""

    x: list[Array]
    log_weight: Array  # (shapes, bridges)
    factor: Array  # (shapes, bridges)
    Z: Array  # Like the error, with the factor in it
    error: Array
    dW: list[Array]
    r: list[Array]
    pull: list[Array]  # H^-1 (r - eta)
    surprise: list[Array]  # H^-1 (r - e), from step 1


class FilteredGuide:
    """Guides bridges to shapes y `(shapes, n)`, which are NaN where not observed."""

    def __init__(self, integrator: Integrator, reference: Reference, y: Array) -> None:
        self.integrator, self.reference, self.y = integrator, reference, y
        self.sight = Sight.of(~np.isnan(y), integrator.model.pose)
        self.target = self.sight.project(np.nan_to_num(y)[..., None]) - reference.offset[..., None]
        self.sd, self.tails = integrator.model.observation_sd, integrator.model.tails
        G, dt = reference.G, reference.dt
        H = G @ G.mT
        H *= dt[:, None, None, None]
        H[-1] += self.sd**2 * reference.Phi[-1, ..., : integrator.n]
        added = self.sight.fill(H[-1], max(diagonal(H[-1]).mean(), self.sd**2) or 1.0)
        for k in reversed(range(len(dt) - 1)):
            H[k] += H[k + 1]
        if not self.sd:
            require_full_rank(G[-1], self.sight.dimensions)
        self.precision, log_det = invert(H)
        r = self.target[0] - reference.Phi[0] @ integrator.start[:, None]
        self.first = Distances(_inner(r, self._weigh(0, r))[:, 0], log_det[0] - added, self.sight.dimensions)

    @classmethod
    def aimed(cls, integrator: Integrator, prior: Linearised, y: Array, dt: Array) -> "FilteredGuide":
        """The guide linearised along a likely path to each shape."""
        prior.require_reach(y)
        sight = Sight.of(~np.isnan(y), integrator.model.pose)
        return cls(integrator, linearise(integrator, prior.likely_noise(y, dt), dt, sight), y)

    def factors(self, rngs: Sequence[np.random.Generator], bridges: int) -> Array:
        """`(shapes, bridges)`, a stream to a shape."""
        if np.isinf(self.tails):
            return np.ones((len(rngs), bridges))
        draws = [rng.chisquare(self.tails + p, bridges) for rng, p in zip(rngs, self.first.dimensions, strict=True)]
        return (self.tails + self.first.squared[:, None]) / draws

    def _weigh(self, k: int, r: Array) -> Array:
        """H[k]^-1 r. Without observation noise, the last step is taken to land where it was aimed."""
        if k < len(self.precision):
            return self.precision[k] @ r
        return r / self.sd**2 if self.sd else np.zeros(r.shape)

    def sweep(self, Z: Array, error: Array, factor: Array | None = None) -> Sweep:
        """Bridges from increments Z `(K, shapes, m, bridges)` and standard normal `error` `(shapes, n, bridges)`."""
        Phi, G, dt = self.reference.Phi, self.reference.G, self.reference.dt
        error = self.sight.project(error)
        factor = np.ones(error.shape[::2]) if factor is None else factor
        if np.isfinite(self.tails):
            Z, error = np.sqrt(factor[:, None]) * Z, np.sqrt(factor[:, None]) * error
        future = G @ Z
        eta = self.sd * error + future.sum(0)
        x = [self.integrator.initial(*error.shape[::2])]
        r = [self.target[0] - Phi[0] @ x[0]]
        log_weight = self.first.log_density(self.tails)[:, None] + np.zeros(factor.shape)
        dW, pull, surprise = [], [], []
        for k in range(len(dt)):
            pull.append(self._weigh(k, r[k] - eta))
            dW.append(Z[k] + dt[k] * (G[k].mT @ pull[k]))
            x.append(self.integrator.step(x[k], dW[k], dt[k]))
            r.append(self.target[k + 1] - Phi[k + 1] @ x[k + 1])
            expected = r[k] - G[k] @ dW[k]
            surprise.append(self._weigh(k + 1, r[k + 1] - expected))
            log_weight -= _inner(surprise[k], r[k + 1] + expected) / (2 * factor)
            eta -= future[k]
        self.integrator.check(x[-1])
        return Sweep(x, log_weight, factor, Z, error, dW, r, pull, surprise)

    def gradient(self, sweep: Sweep, weights: Array) -> Gradient:
        """The gradient of `sum(weights * log_weight)` at fixed innovations, by one reverse pass.

        The guide follows the parameters through S and the observation noise. Its path and Jacobians stay put.
        The factors stay put too, and so does the law that they were drawn from.
        """
        Phi, G, dt = self.reference.Phi, self.reference.G, self.reference.dt
        K, w, adjoint = len(dt), (weights / sweep.factor)[:, None], self.integrator.adjoint()
        # H^-1 r and H^-1 e, at each step.
        actual = [self._weigh(k, r) for k, r in enumerate(sweep.r)]
        expected = [0 * actual[0]] + [a - s for a, s in zip(actual[1:], sweep.surprise, strict=True)]
        x_bar = Phi[K].mT @ (w * actual[K])
        dW_bar, pull_bar = np.empty(sweep.Z.shape), np.empty((K, *sweep.error.shape))
        for k in reversed(range(K)):
            e_bar = w * expected[k + 1]
            x_bar, dW_bar[k] = adjoint.step(sweep.x[k], sweep.dW[k], dt[k], x_bar)
            dW_bar[k] -= G[k].mT @ e_bar
            pull_bar[k] = self._weigh(k, dt[k] * (G[k] @ dW_bar[k]))
            x_bar -= Phi[k].mT @ (e_bar + pull_bar[k] - w * actual[k])

        # G[k] is part of every H and eta up to step k, so their gradients build up forwards.
        H_bar = -self.precision[0] * weights.sum(1)[:, None, None]  # Twice the gradient.
        eta_bar = np.zeros(sweep.error.shape)
        for k in range(K):
            H_bar += _outer(
                (w * actual[k], actual[k]),
                (-w * expected[k], expected[k]),
                (-pull_bar[k], sweep.pull[k]),
                (sweep.pull[k], -pull_bar[k]),
            )
            eta_bar -= pull_bar[k]
            G_bar = H_bar @ G[k]
            G_bar *= dt[k]
            G_bar += _outer(
                (-w * expected[k + 1], sweep.dW[k]), (dt[k] * sweep.pull[k], dW_bar[k]), (eta_bar, sweep.Z[k])
            )
            adjoint.noise_matrix(self.reference.midpoints[k], self.reference.Phi_mid[k].mT @ G_bar)

        gradient = adjoint.gradient(x_bar)
        if self.sd:
            trace = np.vdot(H_bar, Phi[K, ..., : self.integrator.n]) + np.sum(w * (actual[K] ** 2 - expected[K] ** 2))
            gradient.observation_variance = (trace + np.vdot(eta_bar, sweep.error) / self.sd) / 2
        return gradient


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("snb,snb->sb", a, b)


def _outer(*pairs: tuple[Array, Array]) -> Array:
    """The sum of a b^T over the pairs and over the bridges."""
    left, right = zip(*pairs, strict=True)
    return np.concatenate(left, -1) @ np.concatenate(right, -1).mT
