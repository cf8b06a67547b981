"""Climb the linearised model's posterior to a local maximum, by Fisher scoring and quasi-Newton steps.

Real shapes never follow the model exactly, so the posterior's curvature is from a twentieth to four times the Fisher
information. Scoring alone is reliable far from the top, but crawls along the flat ridges near it. There, limited
memory BFGS (Nocedal and Wright, 2006, algorithm 7.4) learns the true curvature, starting from that information.

A gain is a rise of the objective, which is the log-likelihood of all the data plus the log prior, in nats.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.kind import Parameter
from ..parameters.newton import backtrack
from ..parameters.start import StartParameter
from ..parameters.uncertainty import covariance_of_free_entries
from .posterior import LinearPosterior, PosteriorPoint

# A search that is stuck within this many nats of the top, for each entry of theta, has converged. A convention: it is
# what a distance of 0.2 standard errors costs.
CONVERGED_GAIN_PER_ENTRY = 0.02

# The least gain of an iteration, where it is enough to know which maximum is being climbed. A round number, not tuned.
ROUGH_LEAST_GAIN = 1.0

# After a scoring step that gains more than this for each entry of theta, the information is too stale for quasi-Newton
# steps. A round number, not tuned.
_STALE_GAIN_PER_ENTRY = 0.1

# The most quasi-Newton steps after each scoring step. Together they cost about as much as three informations.
_QUASI_NEWTON_STEPS = 12

# How many ever shorter steps a line search tries. A generous bound: the last is about two millionths of the first.
_HALVINGS = 20


class Ascent(NamedTuple):
    """Hold the outcome of one climb."""

    theta: Array  # (P,): where it ended
    log_likelihood: list[float]  # Of all the data: at the start, and after each iteration
    converged: bool  # Whether it ended near a maximum


class _Secant(NamedTuple):
    """Hold what one step has shown of the curvature."""

    move: Array  # (P,): the change in theta
    fall: Array  # (P,): the gradient before the move, less the gradient after it


def fisher_scoring(posterior: LinearPosterior, theta: Array, iterations: int, least_gain: float) -> Ascent:
    """Climb the posterior from theta, until an iteration gains under `least_gain` nats or the `iterations` run out.

    An iteration is a scoring step in all the parameters and, near the top, quasi-Newton steps in those of the noise.
    The climb has converged if it stops for lack of gain, and a Newton step from there promises little more.
    """
    solved_entries, posterior = posterior.concentrate()
    point = posterior.evaluate(theta[len(solved_entries) :])
    size = posterior.parameters.size

    log_likelihoods = [point.log_likelihood]
    converged = size == 0
    while not converged and len(log_likelihoods) <= iterations:
        previous = point
        point = _scoring_step(previous)
        if point.objective - previous.objective < _STALE_GAIN_PER_ENTRY * size:
            point = quasi_newton(
                point,
                noise_parameter_covariance(previous),
                steps=_QUASI_NEWTON_STEPS,
                least_gain=least_gain / _QUASI_NEWTON_STEPS,
            )
        log_likelihoods.append(point.log_likelihood)

        if point.objective - previous.objective < least_gain:
            converged = _promised_gain(point) < max(CONVERGED_GAIN_PER_ENTRY * size, least_gain)
            break

    return Ascent(np.concatenate([solved_entries, point.theta]), log_likelihoods, converged)


def noise_parameter_covariance(point: PosteriorPoint) -> BlockPlusLowRank:
    """Return `(P, P)`: the inverse curvature among the noise parameters that no bound holds, and zero elsewhere.

    The score leaves out how the template and the momentum change the covariance, so it is exact only for the noise.
    """
    parameters = point.posterior.parameters
    is_noise = parameters.trait_by_entry(_is_noise_parameter)
    is_free = parameters.free_entries(point.theta, point.gradient)
    return covariance_of_free_entries(point.curvature, is_noise & is_free)


def _is_noise_parameter(parameter: Parameter) -> bool:
    return not isinstance(parameter, StartParameter)


def quasi_newton(
    point: PosteriorPoint, covariance: BlockPlusLowRank, *, steps: int, least_gain: float = 0.0
) -> PosteriorPoint:
    """Take BFGS steps uphill from a point, within the bounds on theta, and return the point that they reach.

    Parameters
    ----------
    point
        Where the climb starts.
    covariance
        `(P, P)`: the first guess at the inverse curvature. An entry of theta whose row is zero does not move.
    steps
        The most steps to take.
    least_gain
        The climb stops after a step that gains no more than this many nats.
    """
    parameters = point.posterior.parameters
    if not parameters.size:
        return point

    secants: list[_Secant] = []
    for _ in range(steps):
        step = _bfgs_step(point.gradient, covariance, secants)
        step /= max(np.abs(step).max(initial=0), 1)  # No parameter changes by more than a factor of e.
        step = np.clip(step, parameters.lower - point.theta, parameters.upper - point.theta)

        previous = point
        point = _line_search(previous, step)
        if point.objective - previous.objective <= least_gain:
            break

        move = point.theta - previous.theta
        fall = previous.gradient - point.gradient
        if move @ fall > 0:  # Otherwise the update would not leave the curvature positive definite.
            secants.append(_Secant(move, fall))
    return point


def _bfgs_step(gradient: Array, covariance: BlockPlusLowRank, secants: list[_Secant]) -> Array:
    """Return the gradient times the inverse curvature, which is `covariance` corrected for each of the secants.

    This is the two-loop recursion of Nocedal and Wright (2006, algorithm 7.4). The secants come oldest first.
    """
    coefficients = []
    for move, fall in reversed(secants):
        coefficient = (move @ gradient) / (move @ fall)
        gradient = gradient - coefficient * fall
        coefficients.append(coefficient)

    step = covariance @ gradient
    for (move, fall), coefficient in zip(secants, reversed(coefficients), strict=True):
        correction = (fall @ step) / (move @ fall)
        step += (coefficient - correction) * move
    return step


def _scoring_step(point: PosteriorPoint) -> PosteriorPoint:
    """Return the point that one Newton step reaches, with the Fisher information for its curvature."""
    step = point.posterior.parameters.newton_step(point.theta, point.gradient, point.curvature)
    return _line_search(point, step)


def _line_search(point: PosteriorPoint, step: Array) -> PosteriorPoint:
    """Halve a step from `point` until it leads higher. Return the higher point, or `point` itself if there is none."""

    def evaluate(theta: Array) -> tuple[float, PosteriorPoint]:
        trial = point.posterior.evaluate(theta)
        return trial.objective, trial

    if step @ point.gradient <= 0:
        return point

    improvement = backtrack(evaluate, point.theta, step, point.objective, halvings=_HALVINGS)
    if improvement is None:
        return point
    return improvement.extra


def _promised_gain(point: PosteriorPoint) -> float:
    """Return what a Newton step in the noise parameters would gain, if the information were the curvature."""
    return float(point.gradient @ noise_parameter_covariance(point) @ point.gradient) / 2
