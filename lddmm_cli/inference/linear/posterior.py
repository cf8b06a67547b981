"""Define what a fit of the linearised model maximises: the Gaussian log-likelihood of the shapes plus the log prior.

    objective(theta) = weight * (sum over the shapes of log N(y; mean(theta), C(theta))) - theta^T prior theta / 2

Missing landmarks and an integrated pose are integrated out. See "fit-linear" in docs/methods/inference.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..parameters.start import MOMENTUM, TEMPLATE
from ..parameters.vector import Parameters
from .linearised import linearise_model
from .sensitivity import sensitivity


@dataclass(frozen=True)
class LinearPosterior:
    """Represent the posterior of the estimated parameters under the linearised model, given some shapes."""

    parameters: Parameters
    y: Array  # (rows, n): the flattened shapes, with NaN where a landmark is missing
    weight: float = 1.0  # How many independent shapes each row counts as

    def evaluate(self, theta: Array) -> "PosteriorPoint":
        """Evaluate the posterior at theta `(P,)`."""
        return PosteriorPoint(self, theta)

    def concentrate(self) -> tuple[Array, "LinearPosterior"]:
        """Solve for the template where it has a closed form, and return a cheaper posterior for the rest of theta.

        For complete shapes at rest, the best template is the mean shape, whatever the covariance. Once the mean is
        fixed, complete shapes matter only through their scatter about it, so that n rows can stand for them all.

        Returns
        -------
        solved_entries
            The template's entries of theta, which are its first. It is empty if nothing has a closed form.
        posterior
            The posterior of the entries that follow. It is this one itself, if nothing can be saved.
        """
        parameters = self.parameters
        base = parameters.base
        nothing_solved = np.zeros(0)

        has_gaps = np.isnan(self.y).any()
        fits_moving_mean = MOMENTUM in parameters or (TEMPLATE in parameters and base.has_momentum)
        if has_gaps or fits_moving_mean:
            return nothing_solved, self
        if TEMPLATE not in parameters:
            return nothing_solved, self._condense(parameters)

        # The template keeps its own pose, if that is integrated out.
        mean_residual = self.y.mean(0) - base.template.ravel()
        move = ObservedSubspace.of_complete_shape(base).project(mean_residual[:, None])[:, 0]
        best_template = base.template + move.reshape(base.template.shape)
        return move / parameters.spread, self._condense(parameters.with_fixed_template(best_template))

    def _condense(self, noise_parameters: Parameters) -> "LinearPosterior":
        """Return the posterior of parameters that leave the mean shape alone, with at most n rows of data.

        Many shapes are replaced by n rows that have the same scatter about the model's mean, and so the same
        likelihood. Those rows come from the triangular factor R of the residuals, since R^T R is their scatter.
        """
        count, n = self.y.shape
        if count <= n:
            return LinearPosterior(noise_parameters, self.y, self.weight)

        base_theta = noise_parameters.vector(noise_parameters.base)
        mean = linearise_model(noise_parameters.integrator(base_theta)).endpoint
        R = np.linalg.qr(self.y - mean, mode="r")
        rows = mean + R * np.sqrt(n / count)
        return LinearPosterior(noise_parameters, rows, weight=self.weight * count / n)


class PosteriorPoint:
    """Represent the posterior at one theta. Its derivatives are found when they are first needed."""

    def __init__(self, posterior: LinearPosterior, theta: Array) -> None:
        self.posterior = posterior
        self.theta = theta
        self._sensitivity = sensitivity(posterior.parameters, theta)
        # Both are in nats, for all the data. The second is the objective, which adds the log prior to the first.
        self.log_likelihood = posterior.weight * self._sensitivity.log_likelihood(posterior.y)
        self.objective = self.log_likelihood - posterior.parameters.penalty(theta)

    @cached_property
    def gradient(self) -> Array:
        """Return `(P,)`: the gradient in theta of the log-likelihood plus the log prior.

        It leaves out how the template and the momentum change the covariance.
        """
        posterior = self.posterior
        score = posterior.weight * self._sensitivity.score(posterior.y)
        return score - posterior.parameters.prior @ self.theta

    @cached_property
    def curvature(self) -> BlockPlusLowRank:
        """Return the Fisher information that the shapes would hold without gaps, plus the prior's precision."""
        posterior = self.posterior
        shape_count = posterior.weight * len(posterior.y)
        return shape_count * self._sensitivity.information() + posterior.parameters.prior
