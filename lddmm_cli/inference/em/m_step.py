"""The M-step: one damped Newton step on Q, with the linearised model's information for its curvature."""

from dataclasses import replace

import numpy as np

from ...core.model import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.secants import corrected
from ..parameters.vector import RIDGE, Parameters
from .e_step import Expectation
from .state import EMState

_REACH = 0.5  # The most that a noise parameter moves in one step: beyond it the curvature is stale.
_OVERSHOT = 0.6  # The slope along the last step has reversed to this share of what it was.
_BRAKE, _RELEASE = 0.5, 1.25  # Factors on the damping, after a step that overshot and one that did not.


def m_step(parameters: Parameters, state: EMState, expectation: Expectation, information: BlockPlusLowRank) -> EMState:
    """`information` is that in all the data."""
    theta, damping = state.theta[-1], state.damping
    gradient = expectation.gradient - parameters.prior @ theta
    if len(state.gradient):
        last = theta - state.theta[-2]
        overshot = gradient @ last < -_OVERSHOT * (state.gradient[-1] @ last)
        damping = _BRAKE * damping if overshot else min(_RELEASE * damping, 1.0)
    information = information + parameters.prior
    gradients = np.vstack([state.gradient, gradient])
    curvature = corrected(_stiffened(information, expectation.scatter), state.theta, gradients, noisy=True)
    step = damping * parameters.newton(theta, gradient, curvature, _REACH)
    thetas = np.vstack([state.theta, theta + step])
    state = replace(state, damping=damping, theta=thetas, gradient=gradients, samplers=expectation.samplers)
    row = [expectation.log_likelihood, expectation.log_likelihood_se, expectation.ess]
    return replace(state, history=np.vstack([state.history, [*row, *state.accuracy(parameters, information)]]))


def _stiffened(information: BlockPlusLowRank, scatter: Array) -> BlockPlusLowRank:
    """Raise the linearised information in directions where the shapes' gradients scatter beyond what it allows.

    There the model is far from linear or the data far from the model, and a plain Newton step would overshoot.
    """
    count, size = scatter.shape
    variances, vectors = np.linalg.eigh(scatter @ information.plus_diagonal(RIDGE).solve(scatter.T))
    chance = (1 + np.sqrt(size / count)) ** 2  # The Marchenko-Pastur edge: the most that sampling alone gives.
    beyond = variances > chance
    return information.plus_outer(scatter.T @ vectors[:, beyond], np.diag(1 / chance - 1 / variances[beyond]))
