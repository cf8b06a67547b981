"""Define what a fit of the linearised model maximises: the Gaussian log-likelihood plus the log prior."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..parameters.start import MOMENTUM, TEMPLATE
from ..parameters.vector import Parameters
from .linearised import linearised
from .sensitivity import sensitivity


@dataclass(frozen=True)
class LinearPosterior:
    """Hold the flattened shapes y `(rows, n)`, each of which counts as `weight` independent shapes."""

    parameters: Parameters
    y: Array
    weight: float = 1.0

    def at(self, theta: Array) -> "Point":
        return Point(self, theta)

    def reduced(self) -> tuple[Array, "LinearPosterior"]:
        """Return the first numbers of theta that have a closed form, and the posterior of the others.

        For complete shapes at rest, the best template is the mean shape, whatever the covariance.
        """
        parameters = self.parameters
        base = parameters.base
        if MOMENTUM in parameters or np.isnan(self.y).any() or (TEMPLATE in parameters and base.moving):
            return np.zeros(0), self
        if TEMPLATE not in parameters:
            return np.zeros(0), self._condensed(parameters)
        gap = self.y.mean(0) - base.template.ravel()
        move = ObservedSubspace.complete(base).project(gap[:, None])[:, 0]
        of_noise = parameters.with_template(base.template + move.reshape(base.template.shape))
        return move / parameters.spread, self._condensed(of_noise)

    def _condensed(self, of_noise: Parameters) -> "LinearPosterior":
        """Replace many shapes by n rows that have the same scatter about the model's mean, and so its likelihood."""
        count, n = self.y.shape
        if count <= n:
            return LinearPosterior(of_noise, self.y, self.weight)
        mean = linearised(of_noise.integrator(of_noise.vector(of_noise.base))).endpoint
        root = np.linalg.qr(self.y - mean, mode="r")
        return LinearPosterior(of_noise, mean + root * np.sqrt(n / count), self.weight * count / n)


class Point:
    """Represent the posterior at one theta. Its derivatives are found when they are first needed."""

    def __init__(self, posterior: LinearPosterior, theta: Array) -> None:
        self.posterior = posterior
        self.theta = theta
        self._sensitivity = sensitivity(posterior.parameters, theta)
        self.log_likelihood = posterior.weight * self._sensitivity.log_likelihood(posterior.y)
        self.value = self.log_likelihood - posterior.parameters.penalty(theta)

    @cached_property
    def gradient(self) -> Array:
        posterior = self.posterior
        return posterior.weight * self._sensitivity.score(posterior.y) - posterior.parameters.prior @ self.theta

    @cached_property
    def curvature(self) -> BlockPlusLowRank:
        """Return the Fisher information that the shapes would hold without gaps, plus the prior's precision."""
        posterior = self.posterior
        return posterior.weight * len(posterior.y) * self._sensitivity.information() + posterior.parameters.prior
