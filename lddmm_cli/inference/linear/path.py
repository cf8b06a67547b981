"""Linearise what is seen of a path, as a function of the state and the noise, about a reference path.

The path has K steps. Its state has D numbers, a step's noise has m, and n numbers are seen in all. A is the Jacobian
of a step's increment, S the noise matrix, and c the Stratonovich correction. `response` defines Phi, G and H.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Adjoint, Integrator
from ...core.model import Rows
from ...core.route import Route
from ..covariance.linalg import invert_positive_definite, require_full_rank
from ..covariance.matrices import FullMatrix
from ..covariance.subspace import ObservedSubspace
from .response import Conditioning, ReversePassRecord


@dataclass(frozen=True)
class PathResponse:
    """Represent the `Response` of a model that is linearised along reference paths: one for each shape, or one for all.

    From the state x at node k, what is still to be seen is about

        offset[k] + Phi[k] x + sum over j >= k of G[j] dW[j].
    """

    dt: Array  # (K,): the lengths of the steps
    midpoints: Array  # (K, paths, D): the state half way through each step
    Phi: Array  # (K + 1, paths, n, D): the derivative of what is still to be seen in the state at each node
    Phi_mid: Array  # (K, paths, n, D): the same derivative at each step's midpoint
    offset: Array  # (K + 1, paths, n): the constant term of the prediction
    G: Array  # (K, paths, n, m): Phi_mid S, with the noise matrix S taken at the step's midpoint

    def take(self, shapes: Rows) -> "PathResponse":
        """Return the response along only the reference paths of the shapes in these rows."""
        return PathResponse(
            dt=self.dt,
            midpoints=self.midpoints[:, shapes],
            Phi=self.Phi[:, shapes],
            Phi_mid=self.Phi_mid[:, shapes],
            offset=self.offset[:, shapes],
            G=self.G[:, shapes],
        )

    def predict(self, k: int, x: Array) -> Array:
        """Return the mean of what is still to be seen, from the states x `(shapes, D, bridges)` at node k."""
        return self.offset[k][..., None] + self.Phi[k] @ x

    def carry_back(self, k: int, force: Array) -> Array:
        """Return Phi[k]^T force as `(shapes, D, bridges)`, for a force `(shapes, n, bridges)`."""
        return self.Phi[k].mT @ force

    def push(self, k: int, dW: Array) -> Array:
        """Return G[k] dW as `(shapes, n, bridges)`, for noise `(shapes, m, bridges)`."""
        return self.G[k] @ dW

    def pull(self, k: int, force: Array) -> Array:
        """Return G[k]^T force as `(shapes, m, bridges)`, for a force `(shapes, n, bridges)`."""
        return self.G[k].mT @ force

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        """Invert H[k] = sd^2 I + (the sum of G G^T dt from step k on) within the observed subspace, for every step.

        G must already be projected onto that subspace. Exact observations, with an `sd` of 0, are refused unless the
        last step's noise can move every observed direction.
        """
        if not sd:
            require_full_rank(self.G[-1], subspace.dimensions)

        _, _, n, m = self.G.shape
        sees_everything = subspace.present.all() and not subspace.nuisance.size
        if sd and sees_everything and 2 * m < n:
            return self._condition_by_woodbury(sd)

        H = self.G @ self.G.mT
        H *= self.dt[:, None, None, None]
        for k in reversed(range(len(H) - 1)):
            H[k] += H[k + 1]

        precisions, log_dets = subspace.invert(H, sd**2)
        return Conditioning([FullMatrix(precision) for precision in precisions], log_dets[0])

    def _condition_by_woodbury(self, sd: float) -> Conditioning:
        """Find each step's precision from that of the next, where everything is observed.

        With P = H[k + 1]^-1, Woodbury's identity gives

            H[k]^-1 = P - dt (P G) (I + dt G^T P G)^-1 (P G)^T.

        That costs less than inverting H[k] if far more is seen than a step's noise can move, as in a long series.
        """
        _, paths, n, m = self.G.shape
        log_det = n * np.log(sd**2)
        precision = np.broadcast_to(np.eye(n) / sd**2, (paths, n, n))

        precisions = []
        for G, dt in zip(self.G[::-1], self.dt[::-1], strict=True):
            PG = precision @ G
            core_inverse, core_log_det = invert_positive_definite(np.eye(m) + dt * G.mT @ PG)
            precision = precision - PG @ (dt * core_inverse) @ PG.mT
            log_det = log_det + core_log_det
            precisions.append(FullMatrix(precision))
        return Conditioning(precisions[::-1], log_det)

    def differentiate(self, adjoints: Sequence[Adjoint], trace: ReversePassRecord) -> None:
        """Add to each step's adjoint the gradient that flows through the noise matrix S in G = Phi_mid S.

        G[k] is part of every H and eta up to step k, so their gradients build up forwards. With sums over j <= k,

            H_bar   = start_bar start^T - weight H[0]^-1 - sum of (pull_bar[j] pull[j]^T + pull[j] pull_bar[j]^T),
            eta_bar = -start_bar - sum of pull_bar[j],
            G_bar   = dt H_bar G[k] + dt pull[k] dW_bar[k]^T + eta_bar Z[k]^T.

        H_bar is twice the gradient in H.
        """
        H_bar = self._sum_outer_products([(trace.start_bar, trace.start)])
        H_bar -= trace.precision.to_array() * self._sum_by_path(trace.weight)[:, None, None]
        eta_bar = -trace.start_bar

        for k, dt in enumerate(self.dt):
            pull = trace.pull[k]
            pull_bar = trace.pull_bar[k]
            H_bar -= self._sum_outer_products([(pull_bar, pull), (pull, pull_bar)])
            eta_bar = eta_bar - pull_bar

            G_bar = (dt * H_bar) @ self.G[k]
            G_bar += self._sum_outer_products([(dt * pull, trace.dW_bar[k]), (eta_bar, trace.Z[k])])
            adjoints[k].add_noise_matrix_gradient(self.midpoints[k], self.Phi_mid[k].mT @ G_bar)

    def _sum_by_path(self, values: Array) -> Array:
        """Turn values for each shape into values for each reference path: their sum, if one path serves them all."""
        path_count = self.G.shape[1]
        if len(values) == path_count:
            return values
        return values.sum(0, keepdims=True)

    def _sum_outer_products(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Return, for each reference path, the sum of a b^T over the pairs (a, b) and over the bridges."""
        lefts, rights = zip(*pairs, strict=True)
        products = np.concatenate(lefts, -1) @ np.concatenate(rights, -1).mT
        return self._sum_by_path(products)


def linearise_along_paths(
    route: Route,
    dW: Array,
    subspace: ObservedSubspace | None = None,
    mean_drift: bool = True,
    states: Array | None = None,
) -> PathResponse:
    """Linearise what is seen of a route, about the reference paths that the noise dW drives.

    Parameters
    ----------
    route
        The steps, and what is seen at their nodes.
    dW
        `(K, paths, m)`: the noise of each reference path. Zeros give the noise-free path.
    subspace
        The observed subspace for each path. If it is given, Phi and G are projected onto it. A route of series has its
        own readings instead.
    mean_drift
        Whether the Jacobians include the noise and the drift that it brings. If not, they are the noise-free flow's.
    states
        `(K + 1, paths, D)`: states for the paths to go through, even if dW does not quite lead from each to the next.
    """
    K = len(dW)
    dt = route.dt
    step_ends = route.integrate(dW, states)
    x = step_ends if states is None else states
    midpoints = route.midpoints(x)

    correction, A, S = route.linearise(midpoints, dW)
    if not mean_drift:
        _, A, _ = route.linearise(midpoints, 0 * dW, noise=False)

    readings = _readings_by_node(route, K, subspace)
    Phi, Phi_mid = _state_derivatives(route.integrator, A, readings, seen_size=route.observed_size)
    G = Phi_mid @ S

    # Each step adds a constant to the prediction: the reference path lacks the mean drift that real noise brings, and
    # has its own dW in it already.
    step_constants = Phi_mid @ (correction * dt[:, None, None])[..., None] - G @ dW[..., None]
    if states is not None:
        # A step really ends where its noise leads, and not at the next of the given states.
        step_constants += Phi[1:] @ (step_ends - x)[1:, ..., None]

    offset = -(Phi @ x[..., None])[..., 0]
    for k in readings:
        offset[: k + 1] += route.observe(k, x[k, ..., None])[..., 0]
    offset[:K] += np.cumsum(step_constants[::-1, ..., 0], axis=0)[::-1]

    return PathResponse(dt=dt, midpoints=midpoints, Phi=Phi, Phi_mid=Phi_mid, offset=offset, G=G)


def _readings_by_node(route: Route, last_node: int, subspace: ObservedSubspace | None) -> Mapping[int, Array]:
    """Return, for each node at which something is seen, the matrix that maps the landmarks there to what is seen."""
    if route.observation_matrices:
        return route.observation_matrices
    if subspace is None:
        return {last_node: np.eye(route.integrator.n)}
    return {last_node: subspace.projector()}


def _state_derivatives(
    integrator: Integrator, A: Array, readings: Mapping[int, Array], *, seen_size: int
) -> tuple[Array, Array]:
    """Return Phi at the nodes and Phi_mid at the midpoints, from the steps' Jacobians A `(K, paths, D, D)`.

    Going backwards from the last node,

        Phi_mid[k] = Phi[k + 1] (I + A[k] / 2),
        Phi[k]     = Phi[k + 1] (I + A[k] + A[k]^2 / 2) + (any reading at node k).

    Without momentum the term in A^2 is left out, since noise alone bends a step so little that first order will do.
    """
    K, paths = A.shape[:2]
    Phi = np.zeros((K + 1, paths, seen_size, integrator.D))
    Phi_mid = np.empty(Phi[1:].shape)
    Phi[K, ..., : integrator.n] = readings[K]

    for k in reversed(range(K)):
        change = Phi[k + 1] @ A[k]
        Phi_mid[k] = Phi[k + 1] + change / 2
        if integrator.carries_momentum:
            change = Phi_mid[k] @ A[k]
        Phi[k] = Phi[k + 1] + change
        if k in readings:
            Phi[k, ..., : integrator.n] += readings[k]
    return Phi, Phi_mid
