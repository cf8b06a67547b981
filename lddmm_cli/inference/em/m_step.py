"""Implement the M-step: one damped Newton step on Q, with the linearised model's information for its curvature."""

from dataclasses import replace

import numpy as np

from ..covariance.matrices import BlockPlusLowRank
from ..parameters.newton import corrected
from ..parameters.vector import Parameters
from .e_step import Expectation
from .state import MOST_DAMPING, EMState

_REACH = 0.5  # The most that a noise parameter moves in one step: beyond it the curvature is stale.
_OVERSHOT = 0.6  # The slope along the last step has reversed to this share of what it was.
# Factors on the damping, after a step that overshot and one that did not.
_BRAKE = 0.5
_RELEASE = 1.25


def m_step(parameters: Parameters, state: EMState, expectation: Expectation, information: BlockPlusLowRank) -> EMState:
    """Take one damped Newton step on Q, given the `information` in all the data. Only the first is a whole step."""
    theta = state.theta[-1]
    damping = state.damping
    gradient = expectation.gradient - parameters.prior @ theta
    if len(state.gradient):
        last = theta - state.theta[-2]
        overshot = gradient @ last < -_OVERSHOT * (state.gradient[-1] @ last)
        damping = min((_BRAKE if overshot else _RELEASE) * damping, MOST_DAMPING)
    information = information + parameters.prior
    gradients = np.vstack([state.gradient, gradient])
    curvature = corrected(information, state.theta, gradients, noisy=True)
    step = damping * parameters.newton(theta, gradient, curvature, _REACH)
    thetas = np.vstack([state.theta, theta + step])
    state = replace(state, damping=damping, theta=thetas, gradient=gradients, samplers=expectation.samplers)
    objective = len(state.samplers) * expectation.log_likelihood - parameters.penalty(theta)
    row = [expectation.log_likelihood, expectation.log_likelihood_se, expectation.ess, objective]
    return replace(state, history=np.vstack([state.history, [*row, *state.accuracy(parameters, information)]]))
