"""Compute the mean and covariance of an observed shape, from the closed moment equations: an approximation."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.pose import Pose
from ..covariance.linalg import blocks, diagonal
from ..covariance.subspace import ObservedSubspace

_SETTLED = 0.002  # Of the spread: far below the sampling error of any real sample's moments.


@dataclass(frozen=True)
class Moments:
    mean: Array  # (N, d)
    covariance: Array  # (N d, N d), observation noise included

    @property
    def blocks(self) -> Array:
        return blocks(self.covariance, self.mean.shape[1])

    def without(self, pose: Pose | None) -> "Moments":
        """Return the moments of aligned shapes, to first order."""
        if not pose:
            return self
        subspace = ObservedSubspace.of(np.ones(self.mean.size, bool), pose)
        gap = subspace.project((self.mean - pose.reference).reshape(-1, 1))
        return Moments(pose.reference + gap.reshape(self.mean.shape), subspace.covariance(self.covariance))


def predict_moments(model: Model, steps: int = 32, between: bool = True) -> Moments:
    """Solve the equations in Runge-Kutta `steps`. Unless `between`, only the landmark blocks need be right."""
    integrator = Integrator(model)
    n = model.template.size
    if not (between or model.moving or model.pose) and all(layer.centres is not None for layer in model.layers):
        # At rest in fixed fields, no landmark affects another.
        mean, parts = integrator.evolve_moments(model.template, steps)
        covariance = np.zeros((n, n))
        blocks(covariance, integrator.d)[:] = parts
    else:
        mean, joint = integrator.evolve_moments(integrator.start[None], steps)
        mean = mean[0, :n]
        covariance = joint[0, :n, :n]
    diagonal(covariance)[:] += model.observation_sd**2
    return Moments(mean.reshape(model.template.shape), covariance).without(model.pose)


def mean_path(model: Model, steps: int) -> Array:
    """Return the mean `(steps + 1, N, d)` at evenly spaced times."""
    integrator = Integrator(replace(model, time=model.time / steps))
    states = [integrator.start[None]]
    for _ in range(steps):
        states.append(integrator.evolve_moments(states[-1], 1)[0])
    return np.concatenate(states)[:, : integrator.n].reshape(-1, *model.template.shape)


def runge_kutta_steps(model: Model, between: bool, steps: int = 1, most: int = 256) -> int:
    """Double `steps` until doubling again hardly moves the moments."""
    coarse = predict_moments(model, steps, between)
    while steps < most:
        fine = predict_moments(model, 2 * steps, between)
        with np.errstate(all="ignore"):
            size = np.abs(fine.blocks).max() + 1e-300
            change = np.abs(fine.blocks - coarse.blocks).max() / size
            if change + np.abs(fine.mean - coarse.mean).max() / np.sqrt(size) < _SETTLED:
                break
        steps = 2 * steps
        coarse = fine
    return steps
