"""The M-step: one damped Newton step on Q, with the linearised model's information for its curvature."""

from dataclasses import replace

import numpy as np

from ...core.model import Array
from ..linear.sensitivity import Sensitivity
from ..parameters.vector import RIDGE, Parameters
from .e_step import Expectation
from .state import EMState

_REACH = 0.5  # The most that a noise parameter moves in one step: beyond it the curvature is stale.
_OVERSHOT = 0.6  # The slope along the last step has reversed to this share of what it was.
_BRAKE, _RELEASE = 0.5, 1.25  # Factors on the damping, after a step that overshot and one that did not.
_MOST_DIFFERENCED = 64  # Coordinates, up to which a cost of n^4 is bearable.


def m_step(parameters: Parameters, state: EMState, expectation: Expectation, shapes: int) -> EMState:
    theta, damping = state.theta[-1], state.damping
    gradient = expectation.gradient - parameters.prior @ theta
    if len(state.gradient):
        last = theta - state.theta[-2]
        overshot = gradient @ last < -_OVERSHOT * (state.gradient[-1] @ last)
        damping = _BRAKE * damping if overshot else min(_RELEASE * damping, 1.0)
    information = shapes * em_sensitivity(parameters, theta).information() + parameters.prior
    step = damping * parameters.newton(theta, gradient, _stiffened(information, expectation.scatter), _REACH)
    gradients = np.vstack([state.gradient, gradient])
    state = replace(state, damping=damping, theta=np.vstack([state.theta, theta + step]), gradient=gradients)
    row = [expectation.log_likelihood, expectation.log_likelihood_se, expectation.ess]
    return replace(state, history=np.vstack([state.history, [*row, *state.accuracy(parameters, information)]]))


def em_sensitivity(parameters: Parameters, theta: Array) -> Sensitivity:
    """With momentum, where the path runs shapes the covariance, and so the covariance tells of the path."""
    integrator = parameters.integrator(theta)
    return Sensitivity(parameters, theta, whole=integrator.moving and integrator.n <= _MOST_DIFFERENCED)


def _stiffened(information: Array, scatter: Array) -> Array:
    """Raise the linearised information in directions where the shapes' gradients scatter beyond what it allows.

    There the model is far from linear or the data far from the model, and a plain Newton step would overshoot.
    """
    count, size = scatter.shape
    root = np.linalg.cholesky(information + RIDGE * np.eye(size))
    vectors, lengths, _ = np.linalg.svd(np.linalg.solve(root, scatter.T), full_matrices=False)
    chance = (1 + np.sqrt(size / count)) ** 2  # The Marchenko-Pastur edge: the most that sampling alone gives.
    directions = root @ vectors
    return information + (directions * np.maximum(lengths**2 / chance - 1, 0)) @ directions.T
