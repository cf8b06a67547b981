"""Define the Gaussian approximation of an observed shape: the model linearised along its noise-free path.

Over K steps of lengths dt, with noise increments dW `(m,)`, a flattened shape `(n,)` is

    y = mean + sum over k of G[k] dW[k] + (white error of standard deviation sd).

G[k] `(n, m)` is how the endpoint responds to the noise of step k. See "The linearised model" in docs/methods/model.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ...core.fields import FrozenFields
from ...core.integrator import Integrator, round_up_to_lanes
from ...core.model import Layer
from ...core.route import Route
from ...core.simulation import uniform_steps
from ..covariance.linalg import group_by_gaps, require_full_rank
from ..covariance.matrices import FullMatrix, Matrix
from ..covariance.subspace import ObservedSubspace
from .frozen import FrozenResponse, is_low_rank
from .path import PathResponse, linearise_along_paths

# The number of steps along the noise-free path, if there is momentum. A round number, not tuned.
LINEAR_STEPS = 12


class LinearisedModel:
    """Represent a model that is linearised along the noise-free path of a route, so that its shapes are Gaussian.

    Attributes
    ----------
    dt
        `(K,)`: the route's steps, or a single step for all its time if the landmarks are at rest.
    response
        How the endpoint responds to the state and to the noise.
    midpoints
        `(K, D)`: the state half way through each step.
    endpoint
        `(n,)`: where the noise-free path ends.
    mean
        `(n,)`: the mean shape. That is the endpoint plus the first-order drift of the noise, or the endpoint alone if
        the model is itself a linearised one.
    """

    def __init__(self, route: Route) -> None:
        integrator = route.integrator
        start = route.start
        stays_at_rest = not (integrator.model.has_momentum or route.kicks)
        if stays_at_rest:
            route = Route(integrator, route.dt.sum(keepdims=True))

        self.integrator = integrator
        self.dt = route.dt
        self.is_low_rank = is_low_rank(integrator.model, integrator.carries_momentum)

        self.response: PathResponse | FrozenResponse
        if integrator.carries_momentum:
            no_noise = np.zeros((len(self.dt), 1, route.m))
            reference = linearise_along_paths(route, no_noise, mean_drift=False)
            self.response = reference
            self.midpoints = reference.midpoints[:, 0]
            self.endpoint = route.integrate(no_noise)[-1, 0, : integrator.n]
        else:
            self.response = FrozenResponse(FrozenFields(integrator, start[None]), self.dt)
            self.midpoints = start[None]
            self.endpoint = start

        # Only in the flow does the noise bring a drift.
        if integrator.model.linearised:
            self.mean = self.endpoint
        else:
            self.mean = self.response.predict(0, start[None, :, None])[0, :, 0]

    @cached_property
    def covariance(self) -> Matrix:
        """Return the covariance `(n, n)` of an observed shape: sd^2 I + the sum of G G^T dt over the steps.

        It has the pose still in it, and no factor for heavy tails.
        """
        response = self.response
        noise_covariance: Matrix
        if isinstance(response, PathResponse):
            covariance_by_step = (response.G @ response.G.mT)[:, 0]
            noise_covariance = FullMatrix(np.tensordot(self.dt, covariance_by_step, 1))
        else:
            noise_covariance = self.dt[0] * response.covariance()
        return noise_covariance.plus_diagonal(self.integrator.model.observation_sd**2)

    @property
    def Phi_start(self) -> Array:
        """Return `(n, D)`: the derivative of the endpoint in the starting state."""
        if isinstance(self.response, PathResponse):
            return self.response.Phi[0, 0]
        return np.eye(self.integrator.n)

    def kernels(self, index: int) -> tuple[Array, Array]:
        """Return the kernels of the smooth layer with this index, and their derivatives in its log scale.

        Both are `(N, J)`, between the landmarks and the fields, and the model must be at rest. An integrated pose hides
        their mean over the landmarks, which in a broad layer would swamp the rest. So that mean is then taken out.
        """
        assert isinstance(self.response, FrozenResponse)
        pose = self.integrator.model.pose
        hides_translation = bool(pose and pose.removed_pose)

        def centre(values: Array) -> Array:
            return values - values.mean(0) * hides_translation

        kernels, derivatives = self.response.fields.layer_kernels(index)
        return centre(kernels[0]), centre(derivatives[0])

    def noise_of_layers(self, layers: Sequence[Layer]) -> Array:
        """Return `(K, n, columns)`: each step's G sqrt(dt), if the model had these layers in the place of its own.

        The path stays the same, and the layers' modes are left out. There is a column for each Brownian motion of the
        layers.
        """
        bare_layers = tuple(replace(layer, modes=None) for layer in layers)
        model = replace(self.integrator.model, layers=bare_layers, straight_modes=None)
        integrator = Integrator(model, moving=self.integrator.carries_momentum)

        if isinstance(self.response, PathResponse):
            _, _, S = integrator.linearise(self.midpoints)
            G = self.response.Phi_mid[:, 0] @ S
        else:
            frozen = FrozenResponse(FrozenFields(integrator, self.midpoints), self.dt)
            G = np.concatenate([frozen.layer_columns(index) for index in range(len(layers))], axis=-1)
        return G * np.sqrt(self.dt)[:, None, None]

    def unit_noise(self, index: int) -> Array:
        """Return `(K, n, J d)`: each step's G sqrt(dt) for a unit vector of each of a layer's fields along each axis.

        Call that U. If the fields' vectors have the covariances A `(J, d, d)`, the layer adds the sum over the steps of
        U blockdiag(A) U^T to the covariance of a shape. `index` says which of the model's layers it is.
        """
        if isinstance(self.response, FrozenResponse):
            return self.response.unit_columns(index) * np.sqrt(self.dt)[:, None, None]

        layer = self.integrator.model.layers[index]
        J, d = layer.amplitudes.shape[:2]
        if layer.centres is None:
            return self.noise_of_layers([replace(layer, amplitudes=np.ones((J, d)))])

        # An Eulerian field has only one Brownian motion, so it takes one axis at a time.
        noise_by_axis = []
        for axis in np.eye(d):
            along_axis = replace(layer, amplitudes=np.tile(axis, (J, 1)))
            noise_by_axis.append(self.noise_of_layers([along_axis]))
        return np.stack(noise_by_axis, axis=-1).reshape(len(self.dt), -1, J * d)

    def push(self, dW: Array) -> Array:
        """Return `(K, n, columns)`: G[k] dW for each step k, with the same noise dW `(m, columns)` at every step."""
        return np.array([self._push_step(k, dW) for k in range(len(self.dt))])

    def displacement(self, dW: Array) -> Array:
        """Return `(n, columns)`: how far the noise dW `(K, m, columns)` moves the endpoint, the sum of G[k] dW[k]."""
        moves = [self._push_step(k, increment) for k, increment in enumerate(dW)]
        return np.sum(moves, axis=0)

    def _push_step(self, k: int, dW: Array) -> Array:
        """Return `(n, columns)`: G[k] dW, for dW `(m, columns)`."""
        padded_moves = self.response.push(k, _pad_to_lanes(dW))
        return padded_moves[0, :, : dW.shape[1]]

    def pull(self, forces: Array) -> Array:
        """Return `(K, shapes, m)`: G[k]^T force for each step k and each of the forces `(shapes, n)`."""
        pulled_by_step = []
        for k in range(len(self.dt)):
            padded_noise = self.response.pull(k, _pad_to_lanes(forces.T))
            pulled_by_step.append(padded_noise[0, :, : len(forces)].T)
        return np.array(pulled_by_step)

    def require_reachable(self, y: Array) -> None:
        """Refuse shapes y `(shapes, n)` that are observed without error in directions that the noise cannot move.

        Such shapes have no density. With a positive observation_sd, nothing is refused.
        """
        model = self.integrator.model
        if model.observation_sd:
            return

        G = np.hstack(list(self.noise_of_layers(model.layers)))
        for present, _ in group_by_gaps(y):
            subspace = ObservedSubspace.of(present[None], model.pose)
            require_full_rank(subspace.project(G), subspace.dimensions)


def _pad_to_lanes(columns: Array) -> Array:
    """Lay out `(rows, count)` as the compiled loops take it: as one group, with zero columns to fill their width."""
    row_count, column_count = columns.shape
    lanes = np.zeros((1, row_count, round_up_to_lanes(column_count)))
    lanes[0, :, :column_count] = columns
    return lanes


def linearise_model(integrator: Integrator) -> LinearisedModel:
    """Linearise the integrator's model along its noise-free path, on the standard grid of equal steps."""
    dt = uniform_steps(integrator.model.time, LINEAR_STEPS)
    return LinearisedModel(Route(integrator, dt))
