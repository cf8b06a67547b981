"""Implement the `gradient-flow` bridge of Arnaudon, Holm, Pai and Sommer (2017).

The noise is shifted by u dt, which adds the drift S u to both q and p, with

    u = -gain S_q^T (phi - y) / (e (T - t) + sd^2).

phi is the endpoint of the noise-free flow from the current state, S_q the rows of the noise matrix that move q, e the
largest eigenvalue of S_q S_q^T, and sd the observation error's deviation. Dividing by e frees the gain of units. With
heavy tails, a bridge draws its factor on the variances blind to the shape. Arrays are (shape, row, bridge).
"""

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.model import Rows
from ...core.route import Route
from ..covariance.density import Distances
from ..covariance.linalg import diagonal_view, require_full_rank
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import LinearisedModel
from .innovations import normal_to_chi_square, split_innovations

# The most steps in which phi is predicted. A round number: phi only steers, so its error costs efficiency and not
# correctness.
_PREDICTION_STEPS = 8
# The cap on the shift, in standard deviations of the noise that is still to come, in every coordinate. A generous
# bound, not tuned: no likely path needs a shift this large.
_MAX_SHIFT = 5
# The share of a matrix's largest value below which another is taken for rounding: some fifty times the precision of
# a float.
_ROUNDING = 1e-14


@dataclass(frozen=True)
class GradientFlowSweep:
    """Hold the bridges from one forward pass of the gradient-flow guide."""

    x: list[Array]  # (shapes, D, bridges) at each of the K + 1 nodes: the states
    log_weight: Array  # (shapes, bridges)
    factor: Array  # (shapes, bridges): on all of a bridge's variances. It is 1 without heavy tails.


class Guidance(NamedTuple):
    """Say how the gradient-flow guide steered one path to each shape, at the start of each of its K steps."""

    predicted: Array  # (shapes, K, n): phi, where the landmarks would end without any more noise
    drift: Array  # (shapes, K, n): S_q u, the velocity that the guide adds to the landmarks


class GradientFlowGuide:
    """Guide bridges to observed shapes, by pushing the noise down the gradient of the predicted endpoint's miss.

    Parameters
    ----------
    route
        The time steps that a bridge takes.
    linear_model
        The model linearised along its noise-free path, on which the strength of the noise is measured.
    y
        `(shapes, n)`: the flattened shapes, which are NaN where not observed.
    gain
        The factor on the guide's pull, which has no units.
    """

    def __init__(self, route: Route, linear_model: LinearisedModel, y: Array, gain: float) -> None:
        integrator = route.integrator
        dt = route.dt
        self.route = route
        self.integrator = integrator
        self.dt = dt
        self.y = np.nan_to_num(y)[..., None]
        self.sd = integrator.model.observation_sd
        self.subspace = ObservedSubspace.of(~np.isnan(y), integrator.model.pose)
        self._noise_free = integrator.without_noise()
        self._time_left = np.cumsum(dt[::-1])[::-1]

        S_q = self._landmark_noise(linear_model.midpoints)
        if not self.sd:
            # This guide inverts nothing, so a poor condition only shows in its weights.
            require_full_rank(self.subspace.project(S_q[-1:]), self.subspace.dimensions, rtol=_ROUNDING)

        # Each step's factor on -S_q^T (phi - y). It is capped, since closing more than the whole gap would overshoot.
        largest_singular_value = np.linalg.matrix_norm(S_q, ord=2).max()
        e = max(largest_singular_value**2, 1e-300)
        variance_left = e * self._time_left + self.sd**2
        self._strength = 1 / np.maximum(variance_left / gain, e * dt)

    def _landmark_noise(self, states: Array) -> Array:
        """Return S_q `(..., n, m)`, the rows of the noise matrix that move the landmarks, at states `(..., D)`."""
        _, _, S = self.integrator.linearise(states)
        return S[..., : self.integrator.n, :]

    def take(self, shapes: Rows) -> "GradientFlowGuide":
        """Return a guide to only the shapes at these positions."""
        guide = copy(self)
        guide.y = self.y[shapes]
        guide.subspace = ObservedSubspace(self.subspace.present[shapes], self.subspace.nuisance[shapes])
        return guide

    def _predict_endpoint(self, k: int, x: Array) -> Array:
        """Return phi `(shapes, n, bridges)`: where the landmarks end if states x at node k get no more noise."""
        if self.integrator.carries_momentum:
            shapes, _, bridges = x.shape
            steps = min(len(self.dt) - k, _PREDICTION_STEPS)
            no_noise = np.zeros((steps, shapes, 1, bridges))
            dt = np.full(steps, self._time_left[k] / steps)
            x = self._noise_free.advance(x, no_noise, dt)
        return x[:, : self.integrator.n]

    def steer(self, k: int, x: Array) -> tuple[Array, Array]:
        """Return the predicted endpoint and the shift of the noise, for states x `(shapes, D, bridges)` at node k.

        Returns
        -------
        phi
            `(shapes, n, bridges)`: where the landmarks would end without any more noise.
        u
            `(shapes, m, bridges)`: the rate at which the noise is shifted in step k, with its length capped.
        """
        integrator = self.integrator
        shapes, _, bridges = x.shape
        phi = self._predict_endpoint(k, x)
        miss = np.zeros(x.shape)
        miss[:, : integrator.n] = self.subspace.project(phi - self.y)

        # The adjoint of a step of no length is S^T.
        no_noise = np.zeros((shapes, integrator.m, bridges))
        _, force = integrator.adjoint().step(x, no_noise, 0.0, miss)
        u = -self._strength[k] * force

        # The guide ignores what it does to p, and can chase its own tail. So the shift is capped.
        max_length = _MAX_SHIFT * np.sqrt(integrator.n / self._time_left[k])
        length = np.linalg.norm(u, axis=1, keepdims=True)
        return phi, u * (max_length / np.maximum(length, max_length))

    def sweep(self, z: Array) -> GradientFlowSweep:
        """Run the guided bridges that the standard normal innovations z `(shapes, rows, bridges)` determine.

        The result has their states and log weights. With Z the unguided increments, Girsanov's formula gives

            log weight = log N(y - q(T); factor sd^2 I) - sum of u . (Z + u dt / 2) / factor.

        Without observation noise, the density of a last step onto y takes the place of the first term, and of the
        last step's term in the sum.
        """
        factor = self._factors_from_normal(z[:, -1])
        Z, _ = split_innovations(z, self.route, factor)

        x = [self.integrator.initial_states(*factor.shape)]
        log_weight = np.zeros(factor.shape)
        last_step = len(self.dt) - 1
        for k, dt in enumerate(self.dt):
            phi, u = self.steer(k, x[k])
            x.append(self.integrator.step(x[k], Z[k] + u * dt, dt))
            if self.sd or k < last_step:
                log_weight -= np.sum(u * (Z[k] + u * dt / 2), axis=1) / factor
        self.integrator.require_bounded(x[-1])

        if self.sd:
            log_weight += self._observation_distances(x[-1]).log_density(factor=factor)
        else:
            log_weight += self._last_step_distances(x[-2], phi).log_density(factor=factor)
        return GradientFlowSweep(x, log_weight, factor)

    def _factors_from_normal(self, normal: Array) -> Array:
        """Turn standard normal variates into factors from their prior, nu / chi-square(nu), or 1 without tails."""
        tails = self.integrator.model.tails
        if np.isfinite(tails):
            return tails / normal_to_chi_square(tails, normal)
        return np.ones(normal.shape)

    def _observation_distances(self, x: Array) -> Distances:
        """Measure the shapes from the bridges' last states x, under the observation error's covariance sd^2 I."""
        endpoints = x[:, : self.integrator.n]
        standard_miss = self.subspace.project(endpoints - self.y) / self.sd
        squared_distance = np.sum(standard_miss**2, axis=1)
        dimensions = self.subspace.dimensions[:, None]
        return Distances(squared_distance, dimensions * np.log(self.sd**2), dimensions)

    def _last_step_distances(self, x: Array, phi: Array) -> Distances:
        """Measure the shapes under an Euler step from the last but one states x, whose predicted endpoint is phi.

        That step's covariance is H = S_q S_q^T dt, within what is seen of each shape. Without observation noise, a
        bridge's weight ends with its density.
        """
        n = self.integrator.n
        bridge_subspace = ObservedSubspace(self.subspace.present[:, None], self.subspace.nuisance[:, None])
        S_q = bridge_subspace.project(self._landmark_noise(x.mT))
        H = S_q @ S_q.mT * self.dt[-1]

        # Any variance in the unseen directions makes H invertible, and is taken out of its determinant again.
        # The jitter gives a bridge that has strayed from the fields a tiny weight, rather than an error.
        unseen = np.eye(n) - bridge_subspace.projector()
        largest_variance = diagonal_view(H).max()
        H += largest_variance * (unseen + _ROUNDING * np.eye(n))
        unseen_log_det = (n - bridge_subspace.dimensions) * np.log(largest_variance)
        log_det = np.linalg.slogdet(H).logabsdet - unseen_log_det

        miss = self.subspace.project(phi - self.y).mT
        precision_miss = np.linalg.solve(H, miss[..., None])[..., 0]
        return Distances(np.vecdot(miss, precision_miss), log_det, bridge_subspace.dimensions)

    def guidance_along(self, paths: Array) -> Guidance:
        """Return the predicted endpoint and the guiding drift at each step of `paths` `(shapes, K + 1, D)`.

        There is one path of states for each of the guide's shapes.
        """
        size = (len(paths), len(self.dt), self.integrator.n)
        predicted = np.empty(size)
        drift = np.empty(size)
        for k in range(len(self.dt)):
            # The integrator takes only whole sets of lanes, so each state is repeated to fill one.
            states = np.repeat(paths[:, k, :, None], WIDTH, axis=2)
            phi, u = self.steer(k, states)
            S_q = self._landmark_noise(paths[:, k])
            predicted[:, k] = phi[..., 0]
            drift[:, k] = (S_q @ u[..., :1])[..., 0]
        return Guidance(predicted, drift)
