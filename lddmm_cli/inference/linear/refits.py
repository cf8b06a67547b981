"""Find how a fit of the linearised model changes when it is given only some of its shapes, or one value is held."""

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.uncertainty import covariance_of_free_entries
from .posterior import LinearPosterior
from .scoring import quasi_newton


class Refitter:
    """Refit the linearised model cheaply, starting from `theta` `(P,)`, a maximum of the `posterior` of all the shapes.

    The curvature at that maximum is found once, and serves every refit.
    """

    def __init__(self, posterior: LinearPosterior, theta: Array) -> None:
        self.parameters = posterior.parameters
        self.theta = theta
        # The first entries of theta may have a closed form. Only the remaining ones need to be searched for.
        self._solved_entries, self._remaining_posterior = posterior.concentrate()

        remaining_parameters = self._remaining_posterior.parameters
        if remaining_parameters.size:
            maximum = self._remaining_posterior.evaluate(theta[len(self._solved_entries) :])
            is_free = remaining_parameters.free_entries(maximum.theta, maximum.gradient)
            self._covariance = covariance_of_free_entries(maximum.curvature, is_free)
        else:
            self._covariance = BlockPlusLowRank.from_blocks(np.zeros((0, 1, 1)))

    def refit(self, y: Array, steps: int, weight: float = 1.0) -> Array:
        """Return theta `(P,)` fitted to the shapes y `(shapes, n)`, by at most `steps` quasi-Newton steps.

        Each of the shapes counts `weight` times.
        """
        solved_entries = np.zeros(0)
        posterior = LinearPosterior(self.parameters, y, weight)
        if self._solved_entries.size:
            solved_entries, posterior = posterior.concentrate()

        start = posterior.evaluate(self.theta[len(solved_entries) :])
        maximum = quasi_newton(start, self._covariance, steps=steps)
        return np.concatenate([solved_entries, maximum.theta])

    def profile(self, index: int, move: float, steps: int) -> Array:
        """Add `move` to the entry of theta at `index`, hold it there, and return theta `(P,)` with the rest refitted.

        With V the inverse curvature and v its column for that entry, the search starts from the Gaussian guess
        theta + move v / v[index], within the bounds. It then takes at most `steps` quasi-Newton steps with the
        conditional covariance V - v v^T / v[index], which leaves the held entry alone.
        """
        parameters = self._remaining_posterior.parameters
        solved_count = len(self._solved_entries)
        theta = self.theta[solved_count:]
        index -= solved_count

        unit_vector = (np.arange(len(theta)) == index).astype(float)
        v = self._covariance @ unit_vector
        start = np.clip(theta + move * v / v[index], parameters.lower, parameters.upper)
        conditional_covariance = self._covariance.plus_outer(v[:, None], np.array([-1 / v[index]]))

        maximum = quasi_newton(self._remaining_posterior.evaluate(start), conditional_covariance, steps=steps)
        return np.concatenate([self._solved_entries, maximum.theta])
