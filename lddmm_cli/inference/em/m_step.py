"""Implement the M-step: one damped Newton step on Q, with the linearised model's information for its curvature.

The *damping* is the share of the Newton step that is taken, so a smaller one is more cautious.
"""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.newton import apply_bfgs_updates
from ..parameters.vector import Parameters
from .e_step import Expectation
from .state import MAX_DAMPING, EMState, HistoryRow

# These values are judgements, with no measurement on record.

# The most that a noise parameter moves in one Newton step. Beyond it, the curvature is stale.
_MAX_NOISE_STEP = 0.5
# A step has overshot if the slope along it has reversed to this share of what it was.
_OVERSHOOT_RATIO = 0.6
# The factor on the damping after a step that overshot.
_BRAKE = 0.5
# The factor on the damping after a step that did not.
_RELEASE = 1.25


def m_step(parameters: Parameters, state: EMState, expectation: Expectation, information: BlockPlusLowRank) -> EMState:
    """Take one damped Newton step on Q plus the log prior, and return the run's state with that iteration added.

    The step is damping B^-1 g, kept within the parameters' bounds. g is the gradient of the objective, and B is the
    information plus the prior's precision, corrected by BFGS updates from the last steps. Only a run's first step is
    a whole one.

    Parameters
    ----------
    parameters
        The estimated parameters, with their bounds and prior.
    state
        The run so far, whose last iterate is where the step starts.
    expectation
        The E-step's result at that iterate.
    information
        `(P, P)`: the Fisher information in all the data under the linearised model, without the prior.
    """
    theta = state.theta[-1]
    gradient = expectation.gradient - parameters.prior @ theta
    gradients = np.vstack([state.gradient, gradient])
    damping = _next_damping(state, gradient)

    information = information + parameters.prior
    curvature = apply_bfgs_updates(information, state.theta, gradients, noisy=True)
    step = damping * parameters.newton_step(theta, gradient, curvature, _MAX_NOISE_STEP)
    state = replace(
        state,
        damping=damping,
        theta=np.vstack([state.theta, theta + step]),
        gradient=gradients,
        samplers=expectation.samplers,
    )

    accuracy = state.measure_accuracy(parameters, information)
    total_log_likelihood = len(state.samplers) * expectation.log_likelihood
    row = HistoryRow(
        log_likelihood=expectation.log_likelihood,
        log_likelihood_se=expectation.log_likelihood_se,
        ess=expectation.ess,
        objective=total_log_likelihood - parameters.penalty(theta),
        distance=accuracy.distance,
        monte_carlo_error=accuracy.monte_carlo_error,
        rise=accuracy.rise,
    )
    return replace(state, history=np.vstack([state.history, row]))


def _next_damping(state: EMState, gradient: Array) -> float:
    """Return the share of the next Newton step to take, given the objective's `gradient` at the latest iterate."""
    is_first_step = len(state.gradient) == 0
    if is_first_step:
        return state.damping

    last_step = state.theta[-1] - state.theta[-2]
    slope_before = state.gradient[-1] @ last_step
    slope_after = gradient @ last_step
    has_overshot = slope_after < -_OVERSHOOT_RATIO * slope_before
    change = _BRAKE if has_overshot else _RELEASE
    return min(change * state.damping, MAX_DAMPING)
