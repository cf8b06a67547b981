"""The `filtered` proposal draws each noise increment from its conditional distribution under a linearised model.

This is backward filtering and forward guiding (Arnaudon, van der Meulen, Schauer and Sommer, 2020). Phi[k] and G[k]
say how the endpoint responds to the state and to the noise at step k, and sd is the observation error's deviation.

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
(shape, row, bridge), and lists run over the steps. A name that ends in `_bar` is the gradient in that quantity.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Adjoint, Gradient
from ...core.model import Rows
from ...core.route import Route
from ..covariance.density import Distances
from ..covariance.subspace import ObservedSubspace
from ..linear.response import Conditioning, Response, ReversePassRecord
from .innovations import chi_square_to_normal, normal_to_chi_square, split_innovations


@dataclass(frozen=True)
class Sweep:
    """Hold the bridges from one forward pass of a filtered guide, with what a reverse pass needs of them."""

    x: list[Array]  # (shapes, D, bridges) at each of the K + 1 nodes: the states
    log_weight: Array  # (shapes, bridges)
    factor: Array  # (shapes, bridges): on all of a bridge's variances. It is 1 without heavy tails.
    Z: list[Array]  # (shapes, m, bridges) for each step: the unguided increments, with the factor in their variance
    error: Array  # (shapes, n, bridges): the unguided observation error e, likewise with the factor
    dW: list[Array]  # (shapes, m, bridges) for each step: the guided increments
    pull: list[Array]  # (shapes, n, bridges) for each step: H[k]^-1 (r - eta[k])
    precision_eta: Array  # (shapes, n, bridges): H[0]^-1 eta[0]
    precision_residual: Array  # (shapes, n, bridges): (y - q(T)) / sd^2, or zero without observation noise


class _ReversePass(NamedTuple):
    """Hold what a reverse pass through some bridges finds."""

    adjoints: list[Adjoint]  # For each step, with the gradients in the noise parameters summed in them
    x_bar: list[Array]  # (shapes, D, bridges) at each node: the gradient in the state
    trace: ReversePassRecord  # The gradients in the guide's own quantities


class FilteredGuide:
    """Guide bridges to observed shapes, by conditioning each noise increment on the shape in a linearised model.

    Parameters
    ----------
    route
        The time steps that a bridge takes, and what is seen of it.
    response
        The linearised model: one for all the shapes, or one for each.
    y
        `(shapes, n)`: the flattened shapes, which are NaN where not observed.
    conditioning
        The precisions H[k]^-1 and the log determinant of H[0], if they are known already.
    """

    def __init__(self, route: Route, response: Response, y: Array, conditioning: Conditioning | None = None) -> None:
        model = route.integrator.model
        self.route = route
        self.response = response
        self.y = y
        self.dt = route.dt
        self.sd = model.observation_sd
        self.tails = model.tails
        self.subspace = ObservedSubspace.of(~np.isnan(y), route.pose)

        if conditioning is None:
            conditioning = response.condition(self.subspace, self.sd)
        self.precision, log_det = conditioning

        # The precisions ignore a missing coordinate, so any finite value serves for it.
        start = route.start[None, :, None]
        seen_at_start = route.observe(len(self.dt), start)
        self.target = np.where(self.subspace.present[..., None], y[..., None], seen_at_start)

        # How far each shape lies from the linearised model's prediction, before any step is taken.
        r = self.target - response.predict(0, start)
        squared_distance = _inner(r, self.precision[0] @ r)
        self.start_distances = Distances(squared_distance, log_det[:, None], self.subspace.dimensions[:, None])

    def take(self, shapes: Rows) -> "FilteredGuide":
        """Return a guide to only the shapes at these positions, without linearising or inverting anything again."""
        response = self.response
        precision = self.precision
        log_det = self.start_distances.log_det[:, 0]

        # A single linearisation serves every shape as it is.
        if len(log_det) > 1:
            response = response.take(shapes)
            precision = [step_precision[shapes] for step_precision in precision]
            log_det = log_det[shapes]
        return FilteredGuide(self.route, response, self.y[shapes], Conditioning(precision, log_det))

    def _factors_from_normal(self, normal: Array) -> Array:
        """Turn standard normal variates `(shapes, bridges)` into each bridge's factor on its variances.

        With nu degrees of freedom in the tails and p observed dimensions, the factor's posterior given r[0] is

            (nu + r[0] H[0]^-1 r[0]) / chi-square(nu + p).
        """
        if np.isinf(self.tails):
            return np.ones(normal.shape)
        degrees = self.tails + self.start_distances.dimensions
        return (self.tails + self.start_distances.squared) / normal_to_chi_square(degrees, normal)

    def _normal_from_factors(self, factor: Array) -> Array:
        """Return the standard normal variates that `_factors_from_normal` turns into these factors."""
        degrees = self.tails + self.start_distances.dimensions
        variate = (self.tails + self.start_distances.squared) / factor
        return chi_square_to_normal(degrees, variate)

    def sweep(self, z: Array) -> Sweep:
        """Run the guided bridges that the standard normal innovations z `(shapes, rows, bridges)` determine.

        The result has their states and log weights. The module's docstring has the formulae.
        """
        route = self.route
        response = self.response
        factor = self._factors_from_normal(z[:, -1])
        Z, error = split_innovations(z, route, factor)
        error = self.subspace.project(error) * bool(self.sd)

        # What the unguided noise would add to the endpoint: each step's part, and the whole.
        unguided_moves = [response.push(k, increment) for k, increment in enumerate(Z)]
        eta = sum(unguided_moves, self.sd * error)
        precision_eta = self.precision[0] @ eta
        energy = _inner(eta, precision_eta) - _inner(error, error) - self.start_distances.squared

        x = [route.initial_states(*factor.shape)]
        dW = []
        pull = []
        remaining_target = self.target  # y, less what the visits so far have added
        aim = self.target - eta  # The same, less eta[k]
        for k, dt in enumerate(self.dt):
            pull.append(self.precision[k] @ (aim - response.predict(k, x[k])))
            shift = response.pull(k, dt * pull[k])
            energy += (2 * _inner(shift, Z[k]) + _inner(shift, shift)) / dt

            dW.append(np.add(shift, Z[k], out=shift))
            x.append(route.step(k, x[k], dW[k]))

            aim += unguided_moves[k]
            if k in route.observation_matrices:
                reading = route.observe(k, x[k])
                aim = aim - reading
                remaining_target = remaining_target - reading

        last_reading = route.observe(len(self.dt), x[-1])
        residual = self.subspace.project(remaining_target - last_reading)
        precision_residual = residual / self.sd**2 if self.sd else 0 * residual
        energy = energy + _inner(residual, precision_residual)

        return Sweep(
            x=x,
            log_weight=self.start_distances.log_density(self.tails) - energy / (2 * factor),
            factor=factor,
            Z=Z,
            error=error,
            dW=dW,
            pull=pull,
            precision_eta=precision_eta,
            precision_residual=precision_residual,
        )

    def recover_innovations(self, sweep: Sweep, fresh_z: Array) -> Array:
        """Return the innovations `(shapes, rows, bridges)` from which this guide makes the bridges in `sweep`.

        The `sweep` may be another guide's. Its paths do not fix all the innovations, since eta[0] is independent of
        them. What they leave open is taken from `fresh_z`, which are new standard normal innovations of the same shape.
        """
        route = self.route
        response = self.response
        root_factor = np.sqrt(sweep.factor[:, None])

        # Draw eta[0] afresh.
        fresh_Z, error = split_innovations(fresh_z, route, sweep.factor)
        seen_error = self.subspace.project(error)
        eta = self.sd * seen_error
        for k, increment in enumerate(fresh_Z):
            eta = eta + response.push(k, increment)

        # Undo the guiding, step by step: Z = dW - dt G^T pull.
        step_z = []
        remaining_target = self.target
        for k, dt in enumerate(self.dt):
            pull = self.precision[k] @ (remaining_target - eta - response.predict(k, sweep.x[k]))
            if k in route.observation_matrices:
                remaining_target = remaining_target - route.observe(k, sweep.x[k])
            Z = sweep.dW[k] - response.pull(k, dt * pull)
            eta -= response.push(k, Z)
            step_z.append(Z / (root_factor * np.sqrt(dt)))

        # What is now left of eta is the seen part of the observation error.
        if self.sd:
            error = error - seen_error + eta / self.sd

        factor_z = fresh_z[:, -1]
        if np.isfinite(self.tails):
            factor_z = self._normal_from_factors(sweep.factor)
        return np.concatenate([*step_z, error / root_factor, factor_z[:, None]], axis=1)

    def _reverse_pass(self, sweep: Sweep, weights: Array) -> _ReversePass:
        """Differentiate `sum(weights * log_weight)` backwards through integrator and guide, with the factors held.

        `weights` is `(shapes, bridges)`.
        """
        route = self.route
        response = self.response
        scaled_weights = (weights / sweep.factor)[:, None]
        adjoints = route.adjoints()

        # The loop replaces every entry of these lists, except the gradient at the last node.
        x_bar = [np.zeros(sweep.x[-1].shape)] * len(sweep.x)
        dW_bar = list(sweep.dW)
        pull_bar = list(sweep.pull)

        reading_bar = scaled_weights * sweep.precision_residual
        route.add_observation_gradient(len(self.dt), reading_bar, x_bar[-1])

        for k in reversed(range(len(self.dt))):
            dt = self.dt[k]
            x_bar[k], dW_bar[k] = route.step_back(k, adjoints[k], sweep.x[k], sweep.dW[k], x_bar[k + 1])
            dW_bar[k] -= scaled_weights / dt * sweep.dW[k]

            # The increment depended on the state too, by way of the pull.
            pull_bar[k] = self.precision[k] @ (dt * response.push(k, dW_bar[k]))
            x_bar[k] -= response.carry_back(k, pull_bar[k])

            # What is read at a visit enters the last residual and every later pull.
            if k in route.observation_matrices:
                route.add_observation_gradient(k, reading_bar, x_bar[k])
            if route.observation_matrices:
                reading_bar = reading_bar - pull_bar[k]

        trace = ReversePassRecord(
            weight=weights.sum(1),
            precision=self.precision[0],
            start=sweep.precision_eta,
            start_bar=scaled_weights * sweep.precision_eta,
            Z=sweep.Z,
            dW=sweep.dW,
            dW_bar=dW_bar,
            pull=sweep.pull,
            pull_bar=pull_bar,
        )
        return _ReversePass(adjoints, x_bar, trace)

    def gradient(self, sweep: Sweep, weights: Array) -> Gradient:
        """Return the gradient of `sum(weights * sweep.log_weight)` in the model's parameters, at fixed innovations.

        `weights` is `(shapes, bridges)`, and the sum is over both. With normalised importance weights, the result
        estimates the gradient of the shapes' log-likelihood.

        The guide follows the parameters through S, the observation noise and the kicks. Its path and Jacobians stay
        put. So do the factors, and the distribution that they were drawn from.
        """
        adjoints, x_bar, trace = self._reverse_pass(sweep, weights)
        self.response.differentiate(adjoints, trace)

        # The steps before a kick foresee it, so their pulls depend on it too.
        kicks_bar = {}
        for k in self.route.kicks:
            earlier_pull_bar = np.sum(trace.pull_bar[:k], 0)
            kicks_bar[k] = x_bar[k] - self.response.carry_back(k, earlier_pull_bar)

        gradient = self.route.gradient(adjoints, x_bar[0], kicks_bar)
        if self.sd:
            gradient.observation_variance = self._observation_variance_gradient(sweep, weights, trace)
        return gradient

    def _observation_variance_gradient(self, sweep: Sweep, weights: Array, trace: ReversePassRecord) -> float:
        """Return the derivative of `sum(weights * log_weight)` in sd^2, from the `trace` of its reverse pass."""
        # Through H[0], in eta[0] H[0]^-1 eta[0] and in the log determinant.
        precision_traces = trace.precision.diagonal().sum(-1)
        twice_gradient = np.vdot(trace.start_bar, trace.start) - np.sum(trace.weight * precision_traces)

        # Through H[k], in each step's pull.
        pull_terms = [np.vdot(pull, pull_bar) for pull, pull_bar in zip(trace.pull, trace.pull_bar, strict=True)]
        twice_gradient -= 2 * sum(pull_terms)

        # Through the unguided error sd e, which is part of every eta[k].
        minus_eta_bar = sum(trace.pull_bar, trace.start_bar)
        twice_gradient -= np.vdot(minus_eta_bar, sweep.error) / self.sd

        # Through |y - q(T)|^2 / sd^2.
        twice_gradient += np.sum(weights / sweep.factor * _inner(sweep.precision_residual, sweep.precision_residual))
        return twice_gradient / 2

    def innovation_gradient(self, sweep: Sweep) -> Array:
        """Return the gradient of each bridge's log weight in its own innovations, as `(shapes, rows, bridges)`.

        The last row, which is the gradient in the innovation of the bridge's factor, is approximate.
        """
        trace = self._reverse_pass(sweep, np.ones(sweep.factor.shape)).trace
        factor = sweep.factor[:, None]

        # A greater factor stretches Z and e together. This sums the gradient in the log of that stretch.
        log_stretch_bar = np.zeros(sweep.factor.shape)

        step_z_bar = []
        eta_bar = -trace.start_bar
        for k, dt in enumerate(self.dt):
            eta_bar = eta_bar - trace.pull_bar[k]
            Z_bar = trace.dW_bar[k] + self.response.pull(k, eta_bar) + sweep.Z[k] / (dt * factor)
            log_stretch_bar += _inner(Z_bar, sweep.Z[k])
            step_z_bar.append(Z_bar * np.sqrt(dt * factor))

        error_bar = self.sd * self.subspace.project(eta_bar) + sweep.error / factor
        log_stretch_bar += _inner(error_bar, sweep.error)
        error_z_bar = error_bar * np.sqrt(factor)

        # The log of a chi-square variate is about normal, with a standard deviation of sqrt(2 / degrees).
        log_factor_bar = log_stretch_bar / 2 + self.start_distances.log_density(self.tails) - sweep.log_weight
        degrees = self.tails + self.start_distances.dimensions
        factor_z_bar = -np.sqrt(2 / degrees) * log_factor_bar
        return np.concatenate([*step_z_bar, error_z_bar, factor_z_bar[:, None]], axis=1)


def _inner(a: Array, b: Array) -> Array:
    """Return `(shapes, bridges)`: the inner products of two arrays `(shapes, rows, bridges)`, over their rows."""
    return np.einsum("snb,snb->sb", a, b)
