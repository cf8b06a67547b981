"""The `filtered` proposal draws each noise increment from its conditional distribution under a linearised model.

At step k the residual r = y - (predicted endpoint) has covariance H[k] = sd^2 I + sum of G G^T dt over the
steps to come. Conditioning needs no square root: with Z the unguided increments, and eta[k] what they and an
unguided observation error sd e would still add to the endpoint,

    dW = Z + dt G^T pull,        pull = H[k]^-1 (r - eta[k]).

The guided increments and eta[0] are independent, and together they hold just what Z and e do. So the log weight is

    log N(r[0]; H[0]) - (energy - r[0] H[0]^-1 r[0]) / 2,
    energy = sum of (|dW|^2 - |Z|^2) / dt + |y - q(T)|^2 / sd^2 - |e|^2 + eta[0] H[0]^-1 eta[0].

It is exact for any Phi and G. Without observation noise, the last step is taken to land where it was aimed.

Only what is seen of y counts. With heavy tails, a bridge first draws its factor on all the variances from that
factor's posterior given r[0]. The first term then becomes Student's, the second is divided by the factor, and one H
serves every bridge.

In a series, y is what is seen of all the visits at once, and the endpoint is the sum of what each adds to that. A visit
that has been passed adds a known amount, and nothing else changes.

A bridge is a function of its standard normal innovations, which EM treats as the missing data. Arrays are
(shape, row, bridge), and lists run over the steps.
"""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Adjoint, Gradient
from ...core.model import Rows
from ...core.route import Route
from ..covariance.density import Distances
from ..covariance.subspace import ObservedSubspace
from ..linear.response import Conditioning, Response, Trace
from .batches import chi_square, normal_score, unpacked


@dataclass(frozen=True)
class Sweep:
    """Hold bridges, with what a reverse pass needs of them."""

    x: list[Array]
    log_weight: Array  # (shapes, bridges)
    factor: Array  # (shapes, bridges)
    Z: list[Array]  # Like the error, with the factor in it
    error: Array
    dW: list[Array]
    pull: list[Array]
    start: Array  # H[0]^-1 eta[0]
    miss: Array  # (y - q(T)) / sd^2


class FilteredGuide:
    """Guide bridges to shapes y `(shapes, n)`, which are NaN where not observed."""

    def __init__(self, route: Route, response: Response, y: Array, conditioning: Conditioning | None = None) -> None:
        self.route = route
        self.response = response
        self.dt = route.dt
        start = route.start[None, :, None]
        self.subspace = ObservedSubspace.of(~np.isnan(y), route.pose)
        self.y = y
        self.sd = route.integrator.model.observation_sd
        self.tails = route.integrator.model.tails
        self.precision, log_det = conditioning or response.condition(self.subspace, self.sd)
        self.target = np.where(self.subspace.present[..., None], y[..., None], route.read(len(self.dt), start))
        r = self.target - response.predict(0, start)
        self.first = Distances(_inner(r, self.precision[0] @ r), log_det[:, None], self.subspace.dimensions[:, None])

    def take(self, shapes: Rows) -> "FilteredGuide":
        response = self.response
        conditioning = Conditioning(self.precision, self.first.log_det[:, 0])
        if len(conditioning.log_det) > 1:  # Else it serves every shape.
            response = response.take(shapes)
            conditioning = Conditioning([x[shapes] for x in self.precision], conditioning.log_det[shapes])
        return FilteredGuide(self.route, response, self.y[shapes], conditioning)

    def _factors(self, normal: Array) -> Array:
        if np.isinf(self.tails):
            return np.ones(normal.shape)
        return (self.tails + self.first.squared) / chi_square(self.tails + self.first.dimensions, normal)

    def sweep(self, innovations: Array) -> Sweep:
        route = self.route
        response = self.response
        factor = self._factors(innovations[:, -1])
        Z, error = unpacked(innovations, self.route, factor)
        error = self.subspace.project(error) * bool(self.sd)
        future = [response.push(k, increment) for k, increment in enumerate(Z)]
        eta = sum(future, self.sd * error)
        start = self.precision[0] @ eta
        energy = _inner(eta, start) - _inner(error, error) - self.first.squared
        x = [route.initial(*factor.shape)]
        dW = []
        pull = []
        aim = self.target - eta
        rest = self.target
        for k, dt in enumerate(self.dt):
            pull.append(self.precision[k] @ (aim - response.predict(k, x[k])))
            shift = response.pull(k, dt * pull[k])
            energy += (2 * _inner(shift, Z[k]) + _inner(shift, shift)) / dt
            dW.append(np.add(shift, Z[k], out=shift))
            x.append(route.step(k, x[k], dW[k]))
            aim += future[k]
            if k in route.readings:
                seen = route.read(k, x[k])
                aim = aim - seen
                rest = rest - seen
        gap = self.subspace.project(rest - route.read(len(self.dt), x[-1]))
        miss = gap / self.sd**2 if self.sd else 0 * gap
        log_weight = self.first.log_density(self.tails) - (energy + _inner(gap, miss)) / (2 * factor)
        return Sweep(x, log_weight, factor, Z, error, dW, pull, start, miss)

    def adopt(self, sweep: Sweep, fresh: Array) -> Array:
        """Return the innovations from which this guide makes another's bridges.

        What they leave open comes from `fresh`.
        """
        response = self.response
        root = np.sqrt(sweep.factor[:, None])
        parts = []
        Z, error = unpacked(fresh, self.route, sweep.factor)
        seen = self.subspace.project(error)
        eta = sum((response.push(k, increment) for k, increment in enumerate(Z)), self.sd * seen)
        rest = self.target
        for k, dt in enumerate(self.dt):
            pull = self.precision[k] @ (rest - eta - response.predict(k, sweep.x[k]))
            if k in self.route.readings:
                rest = rest - self.route.read(k, sweep.x[k])
            increment = sweep.dW[k] - response.pull(k, dt * pull)
            eta -= response.push(k, increment)
            parts.append(increment / (root * np.sqrt(dt)))
        if self.sd:
            error = error - seen + eta / self.sd
        last = fresh[:, -1]
        if np.isfinite(self.tails):
            last = normal_score(self.tails + self.first.dimensions, (self.tails + self.first.squared) / sweep.factor)
        return np.concatenate([*parts, error / root, last[:, None]], axis=1)

    def _reverse(self, sweep: Sweep, weights: Array) -> tuple[list[Adjoint], list[Array], Trace]:
        """Make one reverse pass for `sum(weights * log_weight)`, the factors held.

        The arrays are each node's gradient.
        """
        route = self.route
        w = (weights / sweep.factor)[:, None]
        adjoints = self.route.adjoints()
        x_bar = [np.zeros(sweep.x[-1].shape)] * len(sweep.x)
        seen_bar = w * sweep.miss
        route.read_back(len(self.dt), seen_bar, x_bar[-1])
        dW_bar = list(sweep.dW)
        pull_bar = list(sweep.pull)
        for k, dt in reversed(list(enumerate(self.dt))):
            x_bar[k], dW_bar[k] = route.step_back(k, adjoints[k], sweep.x[k], sweep.dW[k], x_bar[k + 1])
            dW_bar[k] -= w / dt * sweep.dW[k]
            pull_bar[k] = self.precision[k] @ (dt * self.response.push(k, dW_bar[k]))
            x_bar[k] -= self.response.carry_back(k, pull_bar[k])
            if k in route.readings:
                route.read_back(k, seen_bar, x_bar[k])
            if route.readings:
                seen_bar = seen_bar - pull_bar[k]
        ends = weights.sum(1), self.precision[0], sweep.start, w * sweep.start
        return adjoints, x_bar, Trace(*ends, sweep.Z, sweep.dW, dW_bar, sweep.pull, pull_bar)

    def gradient(self, sweep: Sweep, weights: Array) -> Gradient:
        """Return the gradient of `sum(weights * log_weight)` in the parameters, at fixed innovations.

        The guide follows the parameters through S, the observation noise and the kicks. Its path and Jacobians stay
        put. So do the factors, and the distribution that they were drawn from.
        """
        adjoints, x_bar, back = self._reverse(sweep, weights)
        self.response.differentiate(adjoints, back)
        # The steps before a kick foresee it.
        kicks = {k: x_bar[k] - self.response.carry_back(k, np.sum(back.pull_bar[:k], 0)) for k in self.route.kicks}
        gradient = self.route.gradient(adjoints, x_bar[0], kicks)
        if self.sd:
            twice = np.vdot(back.start_bar, back.start) - np.sum(back.weight * back.precision.diagonal().sum(-1))
            twice -= 2 * sum(np.vdot(*pair) for pair in zip(back.pull, back.pull_bar, strict=True))
            twice -= np.vdot(sum(back.pull_bar, back.start_bar), sweep.error) / self.sd
            twice += np.sum(weights / sweep.factor * _inner(sweep.miss, sweep.miss))
            gradient.observation_variance = twice / 2
        return gradient

    def innovation_gradient(self, sweep: Sweep) -> Array:
        """Return the gradient of each log weight in its innovations. That in the factor's is approximate."""
        _, _, back = self._reverse(sweep, np.ones(sweep.factor.shape))
        factor = sweep.factor[:, None]
        eta_bar = -back.start_bar
        parts = []
        stretch = np.zeros(sweep.factor.shape)
        for k, dt in enumerate(self.dt):
            eta_bar = eta_bar - back.pull_bar[k]
            Z_bar = back.dW_bar[k] + self.response.pull(k, eta_bar) + sweep.Z[k] / (dt * factor)
            stretch += _inner(Z_bar, sweep.Z[k])
            parts.append(Z_bar * np.sqrt(dt * factor))
        error_bar = self.sd * self.subspace.project(eta_bar) + sweep.error / factor
        stretch += _inner(error_bar, sweep.error)
        log_factor_bar = stretch / 2 + self.first.log_density(self.tails) - sweep.log_weight
        last = -np.sqrt(2 / (self.tails + self.first.dimensions)) * log_factor_bar
        return np.concatenate([*parts, error_bar * np.sqrt(factor), last[:, None]], axis=1)


def _inner(a: Array, b: Array) -> Array:
    return np.einsum("snb,snb->sb", a, b)
