"""Fit the noise parameters of the linear mixed model, while its trend and effects are held.

The objective is the Gaussian log-likelihood plus the log of the prior. It is climbed by Newton's method with the
average information (Gilmour, Thompson and Cullis, 1995), which BFGS updates correct until it is computed again.
"""

from functools import partial

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ..cross_validation.weights import Derivatives
from ..linear.fit import LinearOptions, weaken_duplicate_layers
from ..linear.scoring import CONVERGED_GAIN_PER_ENTRY, Ascent
from ..parameters.newton import apply_bfgs_updates, backtrack
from ..parameters.vector import Parameters
from .linear_fit import LinearFit, as_single_block
from .trend import Trend

# The iterations for which one information serves, since it costs more than all the rest. A judgement, not measured.
_ITERATIONS_PER_INFORMATION = 3


def fit_noise(fit: LinearFit, model: Model, options: LinearOptions) -> tuple[Model, Ascent]:
    """Maximise the posterior in the estimated noise parameters, starting from `model` and holding its trend.

    Return the fitted model, and the record of the ascent. A layer that comes to duplicate another is started again.
    """
    parameters = fit.parameters(model, of_trend=False)
    theta = np.clip(parameters.vector(model), parameters.lower, parameters.upper)
    climb = partial(_climb, fit=fit, parameters=parameters, trend=fit.trend(model), options=options)

    ascent = climb(theta)
    ascent = weaken_duplicate_layers(parameters, theta, ascent, climb)
    return parameters.model(ascent.theta), ascent


def _climb(theta: Array, *, fit: LinearFit, parameters: Parameters, trend: Trend, options: LinearOptions) -> Ascent:
    """Take Newton steps from theta, until one is under `options.tolerance` standard errors as a root mean square."""

    def evaluate(point: Array, *, with_information: bool) -> tuple[float, Derivatives]:
        """Return the log posterior at a point, and the log-likelihood's derivatives there."""
        share = fit.information_share(parameters, rough=True) if with_information else 0
        derivatives = fit.noise_derivatives(parameters, point, trend, share)
        log_likelihood = derivatives.distances.log_density().sum()
        return log_likelihood - parameters.penalty(point), derivatives

    log_posterior, derivatives = evaluate(theta, with_information=True)
    log_likelihoods = [log_posterior + parameters.penalty(theta)]
    if not parameters.size:
        return Ascent(theta, log_likelihoods, converged=True)

    min_gain = options.tolerance**2 / 2 * parameters.size
    for iteration in range(1, options.max_iterations + 1):
        has_new_information = derivatives.information.size > 0
        if has_new_information:
            curvature = as_single_block(derivatives.information) + parameters.prior
            recent_thetas = []
            recent_gradients = []

        gradient = derivatives.gradient - parameters.prior @ theta
        recent_thetas.append(theta)
        recent_gradients.append(gradient)
        step = parameters.newton_step(theta, gradient, apply_bfgs_updates(curvature, recent_thetas, recent_gradients))

        promised_gain = gradient @ step / 2
        is_near_top = bool(promised_gain < CONVERGED_GAIN_PER_ENTRY * parameters.size)
        if promised_gain < min_gain:
            return Ascent(theta, log_likelihoods, converged=is_near_top)

        is_information_due = iteration % _ITERATIONS_PER_INFORMATION == 0
        improvement = backtrack(partial(evaluate, with_information=is_information_due), theta, step, log_posterior)
        if improvement is None:
            return Ascent(theta, log_likelihoods, converged=is_near_top)

        theta, gain, derivatives = improvement
        log_posterior += gain
        log_likelihoods.append(log_posterior + parameters.penalty(theta))

    return Ascent(theta, log_likelihoods, converged=False)
