"""The endpoint as a linear function of the state and the noise, near a reference path."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.integrator import Integrator, padded
from ...core.model import Array, Layer
from ...core.simulation import uniform_steps
from ..linalg import diagonal, patterns, require_full_rank
from ..sight import Sight
from .density import forces

LINEAR_STEPS = 12  # For the Gaussian fit, which only starts and scales the real one.


def follow(integrator: Integrator, dW: Array, dt: Array) -> Array:
    """The paths `(steps + 1, paths, D)` driven by dW `(steps, paths, m)`."""
    steps, paths, m = dW.shape
    noise = np.zeros((steps, 1, m, padded(paths)))
    noise[:, 0, :, :paths] = dW.mT
    x = [integrator.initial(1, padded(paths))]
    for k in range(steps):
        x.append(integrator.step(x[k], noise[k], dt[k]))
    integrator.check(x[-1])
    return np.concatenate(x)[..., :paths].mT


@dataclass(frozen=True)
class Reference:
    """Seen from state x at step k, q(T) is about `offset[k] + Phi[k] x + sum of G[j] dW[j] over j >= k`.

    The axes are (step, path, ...). G = Phi_mid S, with S the noise matrix at the step's midpoint.
    """

    dt: Array  # (K,)
    midpoints: Array  # (K, paths, D)
    Phi: Array  # (K + 1, paths, n, D)
    Phi_mid: Array  # (K, paths, n, D)
    offset: Array  # (K + 1, paths, n)
    G: Array  # (K, paths, n, m)


def linearise(
    integrator: Integrator, dW: Array, dt: Array, sight: Sight | None = None, mean_drift: bool = True
) -> Reference:
    """Linearise along the paths driven by dW `(K, paths, m)`. With a `sight` for each, only what it sees of q(T).

    Without `mean_drift`, the Jacobians are those of the noise-free flow.
    """
    K, paths, _ = dW.shape
    x = follow(integrator, dW, dt)
    midpoints = (x[:-1] + x[1:]) / 2
    correction, A, S = integrator.linearise(midpoints, dW, dt[:, None])
    if not mean_drift:
        A = integrator.without_noise().linearise(midpoints, 0.0, dt[:, None])[1]
    Phi = np.zeros((K + 1, paths, integrator.n, integrator.D))
    Phi_mid = np.empty(Phi[1:].shape)
    Phi[K, ..., : integrator.n] = sight.projector() if sight else np.eye(integrator.n)
    for k in reversed(range(K)):
        change = Phi[k + 1] @ A[k]
        Phi_mid[k] = Phi[k + 1] + change / 2
        # Noise alone bends a step so little that first order will do.
        Phi[k] = Phi[k + 1] + (Phi_mid[k] @ A[k] if integrator.moving else change)
    G = Phi_mid @ S
    # The reference path lacks the mean drift that real noise brings, and has dW in it already.
    gain = Phi_mid @ (correction * dt[:, None, None])[..., None] - G @ dW[..., None]
    ends = (Phi @ x[..., None])[..., 0]
    offset = ends[K] - ends
    offset[:K] += np.cumsum(gain[::-1, ..., 0], axis=0)[::-1]
    return Reference(dt, midpoints, Phi, Phi_mid, offset, G)


@dataclass(frozen=True)
class Linearised:
    """The Gaussian approximation of an observed shape: the model linearised along its noise-free path."""

    integrator: Integrator
    dt: Array  # (K,); a single step if the landmarks are at rest
    midpoints: Array  # (K, D)
    Phi_start: Array  # (n, D)
    Phi_mid: Array  # (K, n, D)
    G: Array  # (K, n, m)
    endpoint: Array  # (n,), without noise
    mean: Array  # (n,), with the mean drift that the noise brings
    covariance: Array  # (n, n), observation noise included

    @classmethod
    def of(cls, integrator: Integrator, dt: Array) -> "Linearised":
        dt = dt if integrator.model.moving else dt.sum(keepdims=True)
        quiet = np.zeros((len(dt), 1, integrator.m))
        path = linearise(integrator, quiet, dt, mean_drift=False)
        G = path.G[:, 0]
        covariance = np.tensordot(dt, G @ G.mT, 1)
        diagonal(covariance)[:] += integrator.model.observation_sd**2
        endpoint = follow(integrator, quiet, dt)[-1, 0, : integrator.n]
        Phi_start = path.Phi[0, 0].copy()
        mean = path.offset[0, 0] + Phi_start @ integrator.start
        return cls(integrator, dt, path.midpoints[:, 0], Phi_start, path.Phi_mid[:, 0], G, endpoint, mean, covariance)

    def noise(self, layers: Sequence[Layer]) -> Array:
        """G sqrt(dt), had the model these layers on the same path."""
        other = Integrator(replace(self.integrator.model, layers=tuple(layers)), self.integrator.moving)
        S = other.linearise(self.midpoints)[2]
        return self.Phi_mid @ S * np.sqrt(self.dt)[:, None, None]

    def require_reach(self, y: Array) -> None:
        """Refuse shapes y `(shapes, n)` that are observed exactly, but in directions the noise cannot move."""
        if self.integrator.model.observation_sd:
            return
        for present, _ in patterns(y):
            sight = Sight.of(present[None], self.integrator.model.pose)
            require_full_rank(sight.project(np.hstack(list(self.G))), sight.dimensions)

    def likely_noise(self, y: Array, dt: Array) -> Array:
        """The mean increments `(K, shapes, m)` over steps dt, given shapes y `(shapes, n)`."""
        return dt[:, None, None] * (forces(y, self.mean, self.covariance, self.integrator.model.pose) @ self.G)


def linearised(integrator: Integrator) -> Linearised:
    return Linearised.of(integrator, uniform_steps(integrator.model.time, LINEAR_STEPS))
