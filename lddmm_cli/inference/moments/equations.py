"""Approximate the mean and covariance of an observed shape, by the closed moment equations.

The mean and the covariance C of the state (q, p) follow

    mean' = b + c,        C' = A C + C A^T + S S^T,

where b is the Hamiltonian drift, c the Stratonovich correction, A the Jacobian of b + c, and S the noise matrix. All
are taken at the mean. That closes the equations, and is exact only for weak noise. See "fit-moments" in
`docs/methods/inference.md`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.pose import Pose
from ..covariance.linalg import diagonal_view, landmark_block_view
from ..covariance.subspace import ObservedSubspace

# The steps are fine enough once doubling them changes the moments by less than this share of the shapes' spread.
# A round number, far below the sampling error of any real sample's moments.
_STEP_TOLERANCE = 0.002


@dataclass(frozen=True)
class Moments:
    """Hold the mean and the covariance of observed shapes."""

    mean: Array  # (N, d)
    covariance: Array  # (N d, N d), observation noise included

    @property
    def blocks(self) -> Array:
        """Return a view of each landmark's own covariance, as `(N, d, d)`."""
        d = self.mean.shape[1]
        return landmark_block_view(self.covariance, d)

    def without_pose(self, pose: Pose | None) -> "Moments":
        """Return the moments that the shapes would have after the alignment `pose`, to first order.

        The nuisance directions are projected out of the covariance, and out of the mean's deviation from the pose's
        reference. With no pose, the moments are returned as they are.
        """
        if not pose:
            return self

        subspace = ObservedSubspace.of(np.ones(self.mean.size, bool), pose)
        deviation = (self.mean - pose.reference).reshape(-1, 1)
        mean = pose.reference + subspace.project(deviation).reshape(self.mean.shape)
        return Moments(mean, subspace.project_covariance(self.covariance))


def predict_moments(model: Model, steps: int = 32, between_landmarks: bool = True) -> Moments:
    """Return the approximate mean and covariance of the shapes of a model that has no modes, as they are observed.

    The moment equations are solved in so many Runge-Kutta `steps`. The observation error is then added, and the
    model's pose taken out. `between_landmarks` says whether the covariances between landmarks are needed. If not,
    they may be left at zero, and only each landmark's own block is right.
    """
    integrator = Integrator(model)
    n = model.template.size

    # At rest in fixed fields, no landmark affects another. A pose would mix the landmarks' blocks.
    has_only_fixed_fields = all(layer.centres is not None for layer in model.layers)
    is_decoupled = has_only_fixed_fields and not model.has_momentum
    if is_decoupled and not between_landmarks and not model.pose:
        mean, landmark_covariances = integrator.evolve_moments(model.template, steps)
        covariance = np.zeros((n, n))
        landmark_block_view(covariance, integrator.d)[:] = landmark_covariances
    else:
        state_mean, state_covariance = integrator.evolve_moments(integrator.start[None], steps)
        mean = state_mean[0, :n]
        covariance = state_covariance[0, :n, :n]

    diagonal_view(covariance)[:] += model.observation_sd**2
    moments = Moments(mean.reshape(model.template.shape), covariance)
    return moments.without_pose(model.pose)


def mean_path(model: Model, steps: int) -> Array:
    """Return the landmarks' approximate mean at evenly spaced times, from 0 to the model's, as `(steps + 1, N, d)`.

    Each interval takes one Runge-Kutta step of the moment equations. The model's pose is not taken out.
    """
    integrator = Integrator(replace(model, time=model.time / steps))
    states = [integrator.start[None]]
    for _ in range(steps):
        mean, _ = integrator.evolve_moments(states[-1], steps=1)
        states.append(mean)

    q = np.concatenate(states)[:, : integrator.n]
    return q.reshape(-1, *model.template.shape)


def choose_runge_kutta_steps(model: Model, between_landmarks: bool, steps: int = 1, max_steps: int = 256) -> int:
    """Return enough Runge-Kutta steps for a model's moment equations.

    The number starts at `steps`. It is doubled until doubling again would hardly move the mean and the landmarks' own
    covariances, or until it reaches `max_steps`. `between_landmarks` is passed on to `predict_moments`.
    """
    coarse = predict_moments(model, steps, between_landmarks)
    while steps < max_steps:
        fine = predict_moments(model, 2 * steps, between_landmarks)
        if _relative_change(coarse, fine) < _STEP_TOLERANCE:
            break
        steps = 2 * steps
        coarse = fine
    return steps


def _relative_change(coarse: Moments, fine: Moments) -> float:
    """Return the largest change in a landmark's block plus that in the mean, each relative to the largest spread."""
    with np.errstate(all="ignore"):
        variance = np.abs(fine.blocks).max() + 1e-300
        covariance_change = np.abs(fine.blocks - coarse.blocks).max() / variance
        mean_change = np.abs(fine.mean - coarse.mean).max() / np.sqrt(variance)
        return covariance_change + mean_change
