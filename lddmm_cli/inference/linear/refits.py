"""Find how a fit of the linearised model changes when it is given only some of its shapes, or one value is held."""

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.uncertainty import free_covariance
from .posterior import LinearPosterior
from .scoring import quasi_newton


class Refitter:
    """Refit from `theta`, a maximum of the `posterior` of all the shapes. The curvature there serves every refit."""

    def __init__(self, posterior: LinearPosterior, theta: Array) -> None:
        self.parameters = posterior.parameters
        self.theta = theta
        self._solved, self._reduced = posterior.reduced()
        self._covariance = BlockPlusLowRank.of(np.zeros((0, 1, 1)))
        if self._reduced.parameters.size:
            top = self._reduced.at(theta[len(self._solved) :])
            self._covariance = free_covariance(top.curvature, self._reduced.parameters.free(top.theta, top.gradient))

    def refit(self, y: Array, steps: int, weight: float = 1.0) -> Array:
        """Return theta after so many quasi-Newton steps on shapes y `(shapes, n)`, each counted `weight` times."""
        solved = np.zeros(0)
        posterior = LinearPosterior(self.parameters, y, weight)
        if self._solved.size:
            solved, posterior = posterior.reduced()
        top = quasi_newton(posterior.at(self.theta[len(solved) :]), self._covariance, steps)
        return np.concatenate([solved, top.theta])

    def profile(self, index: int, move: float, steps: int) -> Array:
        """Move one number of theta and hold it there. Return theta after so many steps in the others."""
        parameters = self._reduced.parameters
        theta = self.theta[len(self._solved) :]
        index -= len(self._solved)
        column = self._covariance @ (np.arange(len(theta)) == index).astype(float)
        start = np.clip(theta + move * column / column[index], parameters.lower, parameters.upper)
        given_that = self._covariance.plus_outer(column[:, None], np.array([-1 / column[index]]))
        top = quasi_newton(self._reduced.at(start), given_that, steps)
        return np.concatenate([self._solved, top.theta])
