"""Define the Gaussian approximation of an observed shape: the model linearised along its noise-free path."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.fields import Fields
from ...core.integrator import Integrator, padded
from ...core.model import Layer
from ...core.route import Route
from ...core.simulation import uniform_steps
from ..covariance.linalg import patterns, require_full_rank
from ..covariance.matrices import FullMatrix, Matrix
from ..covariance.subspace import ObservedSubspace
from .frozen import Frozen, is_low_rank
from .path import Reference, linearise

LINEAR_STEPS = 12  # Along the noise-free path, if there is momentum


class Linearised:
    """The linearised dynamics have K steps `dt`, or a single one if the landmarks are at rest."""

    def __init__(self, route: Route) -> None:
        integrator = route.integrator
        start = route.start
        if not (integrator.model.moving or route.kicks):
            route = Route(integrator, route.dt.sum(keepdims=True))
        self.integrator = integrator
        self.dt = route.dt
        self.low_rank = is_low_rank(integrator.model, integrator.moving)
        self.response: Reference | Frozen
        if integrator.moving:
            quiet = np.zeros((len(self.dt), 1, route.m))
            self.response = path = linearise(route, quiet, mean_drift=False)
            self.midpoints = path.midpoints[:, 0]
            self.endpoint = route.follow(quiet)[-1, 0, : integrator.n]
        else:
            self.response = Frozen(Fields(integrator, start[None]), self.dt)
            self.midpoints = start[None]
            self.endpoint = start
        # Only in the flow does the noise bring a drift.
        drifted = self.response.predict(0, start[None, :, None])[0, :, 0]
        self.mean = self.endpoint if integrator.model.linearised else drifted

    @cached_property
    def covariance(self) -> Matrix:
        if isinstance(response := self.response, Reference):
            noise: Matrix = FullMatrix(np.tensordot(self.dt, (response.G @ response.G.mT)[:, 0], 1))
        else:
            noise = self.dt[0] * response.covariance()
        return noise.plus_diagonal(self.integrator.model.observation_sd**2)

    @property
    def Phi_start(self) -> Array:
        """Return `(n, D)`: the derivative of the endpoint in the starting state."""
        return self.response.Phi[0, 0] if isinstance(self.response, Reference) else np.eye(self.integrator.n)

    def kernels(self, index: int) -> tuple[Array, Array]:
        """Return `(N, J)`: the kernels of a smooth layer at rest, and their derivatives in its log scale.

        An integrated pose hides their mean, which in a broad layer would swamp the rest. So it is taken out.
        """
        assert isinstance(self.response, Frozen)
        centred = bool((pose := self.integrator.model.pose) and pose.removes)
        plain, stretched = (x[0] - x[0].mean(0) * centred for x in self.response.fields.of_layer(index))
        return plain, stretched

    def noise(self, layers: Sequence[Layer]) -> Array:
        """Return `(K, n, columns)`: G sqrt(dt), had the model these layers, without their modes, on the same path."""
        model = replace(self.integrator.model.with_smooth_modes(), layers=tuple(replace(x, modes=None) for x in layers))
        other = Integrator(model, self.integrator.moving)
        if isinstance(self.response, Reference):
            G = self.response.Phi_mid[:, 0] @ other.linearise(self.midpoints)[2]
        else:
            frozen = Frozen(Fields(other, self.midpoints), self.dt)
            G = np.concatenate([frozen.columns(index) for index in range(len(layers))], axis=-1)
        return G * np.sqrt(self.dt)[:, None, None]

    def unit_noise(self, layer: Layer) -> Array:
        """Return `(K, n, J d)`: `noise`, for a unit vector of each field along each axis."""
        J, d = layer.amplitudes.shape[:2]
        if layer.centres is None:
            return self.noise([replace(layer, amplitudes=np.ones((J, d)))])
        parts = [self.noise([replace(layer, amplitudes=np.tile(axis, (J, 1)))]) for axis in np.eye(d)]
        return np.stack(parts, axis=-1).reshape(len(self.dt), -1, J * d)

    def push(self, dW: Array) -> Array:
        """Return `(K, n, columns)`: G dW at each step, for dW `(m, columns)`."""
        return np.array([self.response.push(k, _lanes(dW))[0, :, : dW.shape[1]] for k in range(len(self.dt))])

    def displacement(self, dW: Array) -> Array:
        """Return `(n, columns)`: the sum of G dW over the steps, for dW `(K, m, columns)`."""
        return np.sum([self.response.push(k, _lanes(x))[0, :, : x.shape[1]] for k, x in enumerate(dW)], axis=0)

    def pull(self, forces: Array) -> Array:
        """Return `(K, shapes, m)`: G^T force at each step, for forces `(shapes, n)`."""
        return np.array([self.response.pull(k, _lanes(forces.T))[0, :, : len(forces)].T for k in range(len(self.dt))])

    def require_reach(self, y: Array) -> None:
        """Refuse shapes y `(shapes, n)` that are observed exactly, but in directions the noise cannot move."""
        if self.integrator.model.observation_sd:
            return
        G = np.hstack(list(self.noise(self.integrator.model.layers)))
        for present, _ in patterns(y):
            subspace = ObservedSubspace.of(present[None], self.integrator.model.pose)
            require_full_rank(subspace.project(G), subspace.dimensions)


def _lanes(columns: Array) -> Array:
    result = np.zeros((1, len(columns), padded(columns.shape[1])))
    result[0, :, : columns.shape[1]] = columns
    return result


def linearised(integrator: Integrator) -> Linearised:
    return Linearised(Route(integrator, uniform_steps(integrator.model.time, LINEAR_STEPS)))
