"""Implement the `gradient-flow` bridge of Arnaudon, Holm, Pai and Sommer.

The noise is shifted by u dt, which adds the drift S u to both q and p, with

    u = -gain S_q^T (phi - y) / (e (T - t) + sd^2).

phi is the endpoint of the noise-free flow from the current state, and e the largest eigenvalue of S_q S_q^T.
Dividing by e frees the gain of units. With heavy tails, a bridge draws its factor blind to the shape.
Arrays are (shape, row, bridge).
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.model import Rows
from ...core.route import Route
from ..covariance.density import Distances
from ..covariance.linalg import diagonal, require_full_rank
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import Linearised
from .batches import chi_square, unpacked

_PREDICTION_STEPS = 8  # phi only steers, so its error costs efficiency and not correctness.
_LARGEST_SHIFT = 5  # In standard deviations of the noise that is still to come, in every coordinate.


@dataclass(frozen=True)
class GradientFlowSweep:
    x: list[Array]
    log_weight: Array  # (shapes, bridges)
    factor: Array  # likewise


class GradientFlowGuide:
    """Guide bridges to shapes y `(shapes, n)`, which are NaN where not observed."""

    def __init__(self, route: Route, prior: Linearised, y: Array, gain: float) -> None:
        self.route = route
        integrator = route.integrator
        dt = route.dt
        self.integrator = integrator
        self.flow = integrator.without_noise()
        self.dt = dt
        self.subspace = ObservedSubspace.of(~np.isnan(y), integrator.model.pose)
        self.y = np.nan_to_num(y)[..., None]
        self.sd = integrator.model.observation_sd
        self.remaining = np.cumsum(dt[::-1])[::-1]
        S = integrator.linearise(prior.midpoints)[2][:, : integrator.n]
        if not self.sd:
            # This guide inverts nothing, so a poor condition only shows in its weights.
            require_full_rank(self.subspace.project(S[-1:]), self.subspace.dimensions, rtol=1e-14)
        e = max(np.linalg.matrix_norm(S, ord=2).max() ** 2, 1e-300)
        # A step that closed more than the whole gap would overshoot.
        self.strength = 1 / np.maximum((e * self.remaining + self.sd**2) / gain, e * dt)

    def take(self, shapes: Rows) -> "GradientFlowGuide":
        part = copy(self)
        part.y = self.y[shapes]
        part.subspace = ObservedSubspace(self.subspace.present[shapes], self.subspace.nuisance[shapes])
        return part

    def steer(self, k: int, x: Array) -> tuple[Array, Array]:
        """Return the predicted endpoint phi and the shift u, at step k."""
        integrator = self.integrator
        phi = x
        if integrator.moving:
            steps = min(len(self.dt) - k, _PREDICTION_STEPS)
            quiet = np.zeros((steps, len(x), 1, x.shape[2]))
            phi = self.flow.advance(x, quiet, np.full(steps, self.remaining[k] / steps))
        phi = phi[:, : integrator.n]
        gap = np.zeros(x.shape)
        gap[:, : integrator.n] = self.subspace.project(phi - self.y)
        # The adjoint of a step of no length is S^T.
        _, force = integrator.adjoint().step(x, np.zeros((len(x), integrator.m, x.shape[2])), 0.0, gap)
        # The guide ignores what it does to p, and can chase its own tail. No likely path needs a shift this large.
        u = -self.strength[k] * force
        most = _LARGEST_SHIFT * np.sqrt(integrator.n / self.remaining[k])
        return phi, u * (most / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), most))

    def sweep(self, innovations: Array) -> GradientFlowSweep:
        tails = self.integrator.model.tails
        normal = innovations[:, -1]
        factor = tails / chi_square(tails, normal) if np.isfinite(tails) else np.ones(normal.shape)
        x = [self.integrator.initial(*factor.shape)]
        (Z, _) = unpacked(innovations, self.route, factor)
        log_weight = np.zeros(factor.shape)
        for k, dt in enumerate(self.dt):
            phi, u = self.steer(k, x[k])
            x.append(self.integrator.step(x[k], Z[k] + u * dt, dt))
            if self.sd or k < len(self.dt) - 1:
                log_weight -= np.sum(u * (Z[k] + u * dt / 2), axis=1) / factor
        self.integrator.check(x[-1])
        last = self._observed(x[-1]) if self.sd else self._landed(x[-2], phi)
        return GradientFlowSweep(x, log_weight + last.log_density(factor=factor), factor)

    def _observed(self, x: Array) -> Distances:
        gap = self.subspace.project(x[:, : self.integrator.n] - self.y) / self.sd
        p = self.subspace.dimensions[:, None]
        return Distances(np.sum(gap**2, axis=1), p * np.log(self.sd**2), p)

    def _landed(self, x: Array, phi: Array) -> Distances:
        """Without observation noise, the weight ends with the Euler density of a last step from x onto y."""
        subspace = ObservedSubspace(self.subspace.present[:, None], self.subspace.nuisance[:, None])
        S = subspace.project(self.integrator.linearise(x.mT)[2][..., : self.integrator.n, :])
        H = S @ S.mT * self.dt[-1]
        # The jitter gives a bridge that has strayed from the fields a tiny weight, rather than an error.
        unseen = np.eye(self.integrator.n) - subspace.projector()
        largest = diagonal(H).max()
        H += largest * (unseen + 1e-14 * np.eye(self.integrator.n))
        added = (self.integrator.n - subspace.dimensions) * np.log(largest)
        gap = self.subspace.project(phi - self.y).mT
        squared = np.vecdot(gap, np.linalg.solve(H, gap[..., None])[..., 0])
        return Distances(squared, np.linalg.slogdet(H)[1] - added, subspace.dimensions)

    def describe(self, path: Array) -> tuple[Array, Array]:
        """Return phi and the guiding drift of q, `(shapes, K, n)`, along each shape's path `(shapes, K + 1, D)`."""
        predicted, drift = np.empty((2, len(path), len(self.dt), self.integrator.n))
        for k in range(len(self.dt)):
            phi, u = self.steer(k, np.repeat(path[:, k, :, None], WIDTH, axis=2))
            S = self.integrator.linearise(path[:, k])[2][:, : self.integrator.n]
            predicted[:, k] = phi[..., 0]
            drift[:, k] = (S @ u[..., :1])[..., 0]
        return predicted, drift
