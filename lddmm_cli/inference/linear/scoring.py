"""Climb the linearised model's posterior to a local maximum, by Fisher scoring and quasi-Newton steps.

Real shapes never follow the model exactly, so the posterior's curvature is from a twentieth to four times the Fisher
information. Scoring alone is sure-footed far from the top, but crawls along the flat ridges near it. There, limited
memory BFGS (Nocedal and Wright, 2006, algorithm 7.4) learns the true curvature, starting from that information.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.newton import backtrack
from ..parameters.start import StartParameter
from ..parameters.uncertainty import free_covariance
from .posterior import LinearPosterior, Point

NEAR = 0.02  # Nats for each parameter, or 0.2 standard errors: a search that is stuck so near the top has converged.
ROUGH_GAIN = 1.0  # Nats: the least gain of an iteration, where it is enough to know which maximum is being climbed
_FAR = 0.1  # Likewise. After a scoring step that gains more, the information is too stale for further steps.
_SECANT_STEPS = 12  # After each scoring step. Together they cost about as much as three informations.
_HALVINGS = 20


class Ascent(NamedTuple):
    theta: Array
    log_likelihood: list[float]  # Of all the data: at the start, and after each iteration
    converged: bool


def fisher_scoring(posterior: LinearPosterior, theta: Array, iterations: int, least_gain: float) -> Ascent:
    """Climb from theta until a whole iteration gains less than `least_gain` nats.

    An iteration is a scoring step in all the parameters and, near the top, quasi-Newton steps in those of the noise.
    """
    solved, posterior = posterior.reduced()
    point = posterior.at(theta[len(solved) :])
    size = posterior.parameters.size
    trace = [point.log_likelihood]
    converged = not size
    while not converged and len(trace) <= iterations:
        before = point
        point = _scoring_step(before)
        if point.value - before.value < _FAR * size:
            point = quasi_newton(point, noise_covariance(before), _SECANT_STEPS, least_gain / _SECANT_STEPS)
        trace.append(point.log_likelihood)
        if point.value - before.value < least_gain:
            converged = _promised_gain(point) < max(NEAR * size, least_gain)
            break
    return Ascent(np.concatenate([solved, point.theta]), trace, converged)


def noise_covariance(point: Point) -> BlockPlusLowRank:
    """Return the inverse curvature for the noise parameters that no bound holds, which is zero for all the others.

    The score leaves out how the template and the momentum change the covariance, so it is exact only for the noise.
    """
    parameters = point.posterior.parameters
    of_noise = parameters.each(lambda member: not isinstance(member, StartParameter))
    return free_covariance(point.curvature, of_noise & parameters.free(point.theta, point.gradient))


def quasi_newton(point: Point, covariance: BlockPlusLowRank, steps: int, least_gain: float = 0.0) -> Point:
    """Take so many BFGS steps from the inverse curvature `covariance`, or stop at one that gains too little."""
    parameters = point.posterior.parameters
    if not parameters.size:
        return point
    secants: list[tuple[Array, Array]] = []
    for _ in range(steps):
        step = _bfgs_step(point.gradient, covariance, secants)
        step /= max(np.abs(step).max(initial=0), 1)  # No parameter changes by more than a factor of e.
        step = np.clip(step, parameters.lower - point.theta, parameters.upper - point.theta)
        before = point
        point = _line_search(before, step)
        if point.value - before.value <= least_gain:
            break
        move = point.theta - before.theta
        fall = before.gradient - point.gradient
        if move @ fall > 0:
            secants.append((move, fall))
    return point


def _bfgs_step(gradient: Array, covariance: BlockPlusLowRank, secants: list[tuple[Array, Array]]) -> Array:
    """Multiply the gradient by the inverse curvature, corrected for each move and the fall of the gradient over it."""
    shares = []
    for move, fall in reversed(secants):
        shares.append(move @ gradient / (move @ fall))
        gradient = gradient - shares[-1] * fall
    step = covariance @ gradient
    for (move, fall), share in zip(secants, reversed(shares), strict=True):
        step += (share - fall @ step / (move @ fall)) * move
    return step


def _scoring_step(point: Point) -> Point:
    step = point.posterior.parameters.newton(point.theta, point.gradient, point.curvature)
    return _line_search(point, step)


def _line_search(point: Point, step: Array) -> Point:
    """Return the first point along the halved step that is higher, or else the same point."""

    def evaluate(theta: Array) -> tuple[float, Point]:
        reached = point.posterior.at(theta)
        return reached.value, reached

    if step @ point.gradient <= 0:
        return point
    better = backtrack(evaluate, point.theta, step, point.value, _HALVINGS)
    return better[2] if better else point


def _promised_gain(point: Point) -> float:
    """Return what a Newton step in the noise parameters would gain, if the information were the curvature."""
    return float(point.gradient @ noise_covariance(point) @ point.gradient) / 2
