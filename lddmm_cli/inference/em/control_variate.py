"""Implement EM in which the linearised model is a control variate, so that a few shapes' bridges serve each iteration.

The gradient is the linearised model's, which is exact and cheap, plus a nonlinear correction. The shapes are dealt into
groups. An iteration measures the corrections of a few groups, and takes a Newton step with the mean of the recent ones,
from the mean of the places where they were measured.
"""

from dataclasses import replace

import numpy as np

from ...core.model import Array, Rows
from ...core.parallel import Pool
from ..bridges.proposals import Rung
from ..covariance.matrices import BlockPlusLowRank
from ..linear.sensitivity import sensitivity
from ..parameters.start import TEMPLATE
from ..parameters.uncertainty import free_covariance
from ..parameters.vector import Parameters
from .e_step import e_steps
from .m_step import REACH
from .observations import Shapes
from .sampling import SamplerBudget
from .state import WORST, EMState

GROUPS, _EACH = 24, 6  # In all, and in an iteration
MOST_ITERATIONS = 32  # Eight passes over the shapes. If they do not suffice, the linearised model is of little help.
_LEFT = 0.5  # The share of the way to the maximum that a Newton step is taken to leave
_ALL = slice(None)


def budget_for(state: EMState, bridges: int) -> SamplerBudget:
    """Where guides cost far more than a round of bridges, more bridges spare whole visits."""
    return SamplerBudget.of(bridges * (2 if Rung.OWN <= np.median(state.probes) < Rung.TEMPERED else 1))


def visited(state: EMState, count: int) -> np.ndarray:
    """List the shapes that have had bridges."""
    return np.flatnonzero(np.arange(count) % GROUPS < len(state.corrections))


def corrected_step(
    shapes: Shapes, state: EMState, budget: SamplerBudget, tolerance: float, key: tuple[int, int], pool: Pool
) -> EMState:
    """Take one E-step on the next groups, and one M-step."""
    parameters, y, theta = shapes.parameters, shapes.y, state.theta[-1]
    first = len(state.corrections) % GROUPS
    groups = [list(range(group, len(y), GROUPS)) for group in range(first, first + _EACH)]
    found = e_steps(parameters, theta, y, shapes.factory(theta, state.steps), budget, state.samplers, groups, key, pool)
    linear = _Linear(parameters, y, state.linear, theta)
    new = [(x.gradient - linear.score(rows)) * len(y) / len(rows) for x, rows in zip(found, groups, strict=True)]
    gains = [x.log_likelihood - linear.mean_log_likelihood(rows) for x, rows in zip(found, groups, strict=True)]
    corrections, information = np.vstack([state.corrections, new]), linear.information + parameters.prior

    free = parameters.free(theta, linear.score(_ALL) + corrections[-GROUPS:].mean(0) - parameters.prior @ theta)
    covariance = free_covariance(information, free)
    size, differences = max(free.sum(), 1), _noise(corrections)
    weights, error = _weights(len(corrections), np.vdot(differences @ covariance, differences) / size, tolerance)
    # A step from the last iterate would count the older corrections twice. Further steps on them diverged.
    centre = weights @ np.repeat(state.theta, _EACH, axis=0)
    gradient = linear.at(centre).score(_ALL) + weights @ corrections - parameters.prior @ centre
    gap = gradient @ covariance
    worst = np.max(gap[free] ** 2 / covariance.diagonal()[free], initial=0) / WORST**2
    row = [linear.mean_log_likelihood(_ALL) + np.mean(gains), np.std(gains, ddof=1) / np.sqrt(_EACH)]
    row += [np.median([x.ess for x in found]), _LEFT * np.sqrt(max(gap @ gradient / size, worst)), error]
    step = parameters.newton(centre, gradient, information, REACH)
    return replace(
        state,
        theta=np.vstack([state.theta, centre + step]),
        gradient=np.vstack([state.gradient, gradient]),
        history=np.vstack([state.history, row]),
        corrections=corrections,
        samplers=found[0].samplers,
    )


class _Linear:
    """Hold the linearised model at theta.

    Its fields stay at the template of its own `fit`, which allows for no drift.
    """

    def __init__(
        self, parameters: Parameters, y: Array, fit: Array, theta: Array, information: BlockPlusLowRank | None = None
    ) -> None:
        self.parameters, self.y, self.fit = parameters, y, fit
        size = parameters.slices.get(TEMPLATE, slice(0)).stop
        held = np.concatenate([fit[:size], theta[size:]])
        self.sensitivity = sensitivity(parameters, held)
        self.information = information or len(y) * self.sensitivity.information()
        self._of_template = self.information @ (theta - held)

    def at(self, theta: Array) -> "_Linear":
        """Go to a theta that is near enough for the same information."""
        return _Linear(self.parameters, self.y, self.fit, theta, self.information)

    def score(self, rows: Rows) -> Array:
        return self.sensitivity.score(self.y[rows]) - len(self.y[rows]) / len(self.y) * self._of_template

    def mean_log_likelihood(self, rows: Rows) -> float:
        return self.sensitivity.log_likelihood(self.y[rows]) / len(self.y[rows])


def _noise(corrections: Array) -> Array:
    """Return rows whose outer products add up to the covariance of one correction's error.

    Once all the groups have been visited, only the bridges' noise is left, which second visits show. Until then, all
    the scatter between the groups counts.
    """
    if len(corrections) <= GROUPS:
        return (corrections - corrections.mean(0)) / np.sqrt(len(corrections) - 1)
    changes = (corrections[GROUPS:] - corrections[:-GROUPS])[-GROUPS:]
    return changes / np.sqrt(2 * len(changes))


def _weights(visits: int, variance: float, tolerance: float) -> tuple[Array, float]:
    """Weigh as few of the last corrections as bring the Monte Carlo error within the tolerance, and return that too.

    Each group has an equal share. The first iteration's, which were measured farthest off, go as soon as they can.
    """
    groups, least = np.arange(visits) % GROUPS, min(visits, GROUPS)
    for count in range(least, max(visits - _EACH, least) + 1, _EACH):
        recent = np.arange(visits) >= visits - count
        weights = recent / np.bincount(groups, recent)[groups] / least
        if (error := float(np.sqrt(variance * np.sum(weights**2)))) <= tolerance:
            break
    return weights, error
