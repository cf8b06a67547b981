"""Define what is seen of a path, as a linear function of the state and the noise, near a reference path."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Adjoint
from ...core.model import Rows
from ...core.route import Route
from ..covariance.linalg import invert, require_full_rank
from ..covariance.matrices import FullMatrix
from ..covariance.subspace import ObservedSubspace
from .response import Conditioning, Trace


@dataclass(frozen=True)
class Reference:
    """From state x at node k, what is still to be seen is about `offset[k] + Phi[k] x + sum of G[j] dW[j] over j >= k`.

    The axes are (step, path, ...). G = Phi_mid S, with S the noise matrix at the step's midpoint. It is a `Response`.
    """

    dt: Array  # (K,)
    midpoints: Array  # (K, paths, D)
    Phi: Array  # (K + 1, paths, n, D)
    Phi_mid: Array  # (K, paths, n, D)
    offset: Array  # (K + 1, paths, n)
    G: Array  # (K, paths, n, m)

    def take(self, shapes: Rows) -> "Reference":
        return Reference(self.dt, *(getattr(self, field.name)[:, shapes] for field in fields(self)[1:]))

    def predict(self, k: int, x: Array) -> Array:
        return self.offset[k][..., None] + self.Phi[k] @ x

    def carry_back(self, k: int, force: Array) -> Array:
        return self.Phi[k].mT @ force

    def push(self, k: int, dW: Array) -> Array:
        return self.G[k] @ dW

    def pull(self, k: int, force: Array) -> Array:
        return self.G[k].mT @ force

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        if not sd:
            require_full_rank(self.G[-1], subspace.dimensions)
        if sd and subspace.present.all() and not subspace.nuisance.size and 2 * self.G.shape[3] < self.G.shape[2]:
            return self._downdated(sd)
        H = self.G @ self.G.mT
        H *= self.dt[:, None, None, None]
        for k in reversed(range(len(H) - 1)):
            H[k] += H[k + 1]
        precision, log_det = subspace.invert(H, sd**2)
        return Conditioning([*map(FullMatrix, precision)], log_det[0])

    def _downdated(self, sd: float) -> Conditioning:
        """Far more is seen than a step's noise can move, as in a long series. Woodbury's identity then costs less."""
        (_, paths, size, m) = self.G.shape
        log_det = self.G.shape[2] * np.log(sd**2)
        precisions = [np.broadcast_to(np.eye(size) / sd**2, (paths, size, size))]
        for G, dt in zip(self.G[::-1], self.dt[::-1], strict=True):
            weighed = precisions[-1] @ G
            inverse, change = invert(np.eye(m) + dt * G.mT @ weighed)
            precisions.append(precisions[-1] - weighed @ (dt * inverse) @ weighed.mT)
            log_det = log_det + change
        return Conditioning([*map(FullMatrix, precisions[:0:-1])], log_det)

    def differentiate(self, adjoints: Sequence[Adjoint], trace: Trace) -> None:
        """G[k] is part of every H and eta up to step k, so their gradients build up forwards."""
        H_bar = self._outer([(trace.start_bar, trace.start)])  # Twice the gradient
        H_bar -= trace.precision.to_array() * self._shared(trace.weight)[:, None, None]
        eta_bar = -trace.start_bar
        for k, dt in enumerate(self.dt):
            pull = trace.pull[k]
            pull_bar = trace.pull_bar[k]
            H_bar -= self._outer([(pull_bar, pull), (pull, pull_bar)])
            eta_bar = eta_bar - pull_bar
            G_bar = (dt * H_bar) @ self.G[k]
            G_bar += self._outer([(dt * pull, trace.dW_bar[k]), (eta_bar, trace.Z[k])])
            adjoints[k].noise_matrix(self.midpoints[k], self.Phi_mid[k].mT @ G_bar)

    def _shared(self, values: Array) -> Array:
        """Sum over the shapes, if one path serves them all."""
        return values if len(values) == self.G.shape[1] else values.sum(0, keepdims=True)

    def _outer(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Return the sum of a b^T over the pairs and over the bridges."""
        left, right = zip(*pairs, strict=True)
        return self._shared(np.concatenate(left, -1) @ np.concatenate(right, -1).mT)


def linearise(
    route: Route,
    dW: Array,
    subspace: ObservedSubspace | None = None,
    mean_drift: bool = True,
    states: Array | None = None,
) -> Reference:
    """Linearise along the paths driven by dW `(K, paths, m)`. With a `subspace` for each, only what that sees.

    Without `mean_drift`, the Jacobians are those of the noise-free flow. With `states` `(K + 1, paths, D)`, the paths
    go through those, even if dW does not quite lead from each to the next.
    """
    (K, paths, _) = dW.shape
    integrator = route.integrator
    dt = route.dt
    reached = route.follow(dW, states)
    x = reached if states is None else states
    midpoints = route.midpoints(x)
    correction, A, S = route.linearise(midpoints, dW)
    if not mean_drift:
        A = route.linearise(midpoints, 0 * dW, noise=False)[1]
    Phi = np.zeros((K + 1, paths, route.size, integrator.D))
    Phi_mid = np.empty(Phi[1:].shape)
    readings = route.readings or {K: subspace.projector() if subspace else np.eye(integrator.n)}
    Phi[K, ..., : integrator.n] = readings[K]
    for k in reversed(range(K)):
        change = Phi[k + 1] @ A[k]
        Phi_mid[k] = Phi[k + 1] + change / 2
        # Noise alone bends a step so little that first order will do.
        Phi[k] = Phi[k + 1] + (Phi_mid[k] @ A[k] if integrator.moving else change)
        if k in readings:
            Phi[k, ..., : integrator.n] += readings[k]
    G = Phi_mid @ S
    # The reference path lacks the mean drift that real noise brings, and has dW in it already.
    gain = Phi_mid @ (correction * dt[:, None, None])[..., None] - G @ dW[..., None]
    if states is not None:
        gain += Phi[1:] @ (reached - x)[1:, ..., None]
    offset = -(Phi @ x[..., None])[..., 0]
    for k in readings:
        offset[: k + 1] += route.read(k, x[k, ..., None])[..., 0]
    offset[:K] += np.cumsum(gain[::-1, ..., 0], axis=0)[::-1]
    return Reference(dt, midpoints, Phi, Phi_mid, offset, G)
