"""Define the course of an EM run so far, and measure how far it still is from the maximum."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.vector import RIDGE, Parameters
from .sampling import SamplerState

COLUMNS = ("log_likelihood", "log_likelihood_se", "ess", "objective", "distance", "monte_carlo_error", "rise")
_WINDOW = 4  # The fewest iterations to average.
_LONG_WINDOW = 10  # The fewest whose estimates of the objective show whether it is level.
_HORIZON = 25  # Iterations, over which the pace is extrapolated. In fact it slows, so this errs on the safe side.
_NEGLIGIBLE = 2.0  # Nats: what a move of two standard errors in a single parameter costs
# On real shapes the true curvature is up to four times the information, so that whole steps swing ever more widely.
MOST_DAMPING = 0.5
_PATIENCE = 24  # The fewest iterations from which to tell that noise alone keeps a run from converging.
_HOPELESS = 2  # Times the tolerance: the error that all the remaining iterations would still leave.


class Accuracy(NamedTuple):
    """Say how near the averaged iterates are to the maximum. Lengths are root mean squares, in standard errors."""

    distance: float  # To the mean of their Newton targets
    monte_carlo_error: float  # Of that mean
    rise: float  # Of the objective among them: nats for all the data, in each iteration


@dataclass(frozen=True)
class EMState:
    """Hold all that a run needs to go on exactly. Row i of the history belongs to theta[i]."""

    steps: int
    floor: float
    damping: float
    theta: Array  # (iterations + 1, P)
    gradient: Array  # (iterations, P): of the objective, which is the log-likelihood plus the log prior
    history: Array  # (iterations, COLUMNS)
    samplers: tuple[SamplerState, ...]
    maxima: Array  # (starts, P): those of the linearised model, the highest first
    doublings: int = 0  # Of the E-step's sampler budget
    since: int = 0  # The first iteration at that budget
    bias: float = np.nan  # As last audited

    @classmethod
    def first(
        cls, theta: Array, steps: int, floor: float, samplers: tuple[SamplerState, ...], maxima: Array | None = None
    ) -> "EMState":
        none = np.empty((0, len(theta)))
        history = np.empty((0, len(COLUMNS)))
        return cls(steps, floor, 1.0, theta[None], none, history, samplers, none if maxima is None else maxima)

    @property
    def estimate(self) -> Array:
        return self.theta[-self.window :].mean(0)

    def with_doubled_budget(self) -> "EMState":
        """Start a new average, with twice the bridges."""
        return replace(self, since=len(self.history), bias=np.nan, doublings=self.doublings + 1)

    @property
    def trace(self) -> dict[str, Array]:
        return dict(zip(COLUMNS, self.history.T, strict=True))

    @property
    def window(self) -> int:
        """Return the number of last iterations that are averaged: the later half of those at this sampler budget."""
        return max((len(self.gradient) - self.since) // 2, 1)

    @property
    def error(self) -> float:
        """Return the worse of the distance and the Monte Carlo error."""
        if len(self.history) == self.since:
            return np.inf
        return max(self.trace["distance"][-1], self.trace["monte_carlo_error"][-1])

    @property
    def objective_error(self) -> float:
        """Return the Monte Carlo error of one E-step's estimate of the objective, in nats for all the data."""
        return len(self.samplers) * float(self.trace["log_likelihood_se"][-self.window :].mean())

    @property
    def rising(self) -> bool:
        """Tell whether the objective still rises by more than its Monte Carlo error can hide.

        The gradients say at once that it does not, if their pace is slow. But where few bridges carry the weight, the
        iterates follow the chains' lasting noise, which the gradients count as a rise. So a long run has also stopped
        rising if the objective itself, which fresh bridges estimate, is level over the averaged iterations.
        """
        if _HORIZON * self.trace["rise"][-1] <= max(_NEGLIGIBLE, 2 * self.objective_error):
            return False
        if self.window < _LONG_WINDOW:
            return True
        earlier, later = np.array_split(self.trace["objective"][-self.window :], 2)
        return bool(later.mean() - earlier.mean() > self.objective_error / 2)

    def accuracy(self, parameters: Parameters, information: BlockPlusLowRank) -> Accuracy:
        """Measure the iterations that are averaged.

        Each one's Newton target is a noisy estimate of the maximum, so their scatter measures the noise, with any drift
        counted against it. The rise is their mean gradient times the move between their halves, which is exact for a
        quadratic objective, and far less noisy than a difference of two estimated likelihoods. It needs no curvature,
        and adds up over the parameters, so that a climb along one flat ridge is not averaged away.
        """
        count = self.window
        if count < _WINDOW:
            return Accuracy(np.inf, np.inf, np.inf)
        gradients = self.gradient[-count:]
        thetas = self.theta[-count - 1 : -1]
        free = parameters.free(self.theta[-1], gradients.mean(0))
        metric = information.plus_diagonal(RIDGE).restricted(free)
        inverse = metric.invert()[0]
        thetas = thetas * free
        targets = thetas + (gradients * free) @ inverse
        scatter = targets - targets.mean(0)
        gap = targets.mean(0) - thetas.mean(0)
        size = max(free.sum(), 1)
        noise = np.vdot(scatter @ metric, scatter) / (count - 1) / count / size
        half = count // 2
        rise = gradients.mean(0) @ (thetas[-half:].mean(0) - thetas[:half].mean(0)) / (count - half)
        rise *= MOST_DAMPING / self.damping  # A run that only creeps because it was braked has not stopped rising.
        return Accuracy(float(np.sqrt(gap @ metric @ gap / size)), float(np.sqrt(noise)), float(rise))

    def hopeless(self, tolerance: float, max_iterations: int) -> bool:
        """Tell whether it is no longer climbing, and too noisy for the iterations that are left to average it away."""
        likelihood = self.trace["log_likelihood"][self.since :]
        if (done := len(likelihood)) < _PATIENCE:
            return False
        level = likelihood[-4:].mean() - likelihood[-8:-4].mean() < np.diff(likelihood[-8:]).std()
        return bool(level and self.error * np.sqrt(done / (max_iterations - self.since)) > _HOPELESS * tolerance)
