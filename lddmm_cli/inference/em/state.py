"""Define the course of an EM run so far, and the rule that stops it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core.model import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.vector import RIDGE, Parameters
from .sampling import SamplerState

COLUMNS = ("log_likelihood", "log_likelihood_se", "ess", "distance", "monte_carlo_error")
_WINDOW = 3  # The fewest iterations to average.
WORST = 3  # One parameter may be this many times as far off as the tolerance.
_PATIENCE = 12  # The fewest iterations from which to tell that the likelihood has stopped rising.
_HOPELESS = 2  # Times the tolerance: the error that all the remaining iterations would still leave.


@dataclass(frozen=True)
class EMState:
    """Hold all that a run needs to go on exactly. Row i of the history belongs to theta[i]."""

    steps: int
    floor: float
    damping: float
    theta: Array  # (iterations + 1, P)
    gradient: Array  # (iterations, P)
    history: Array  # (iterations, COLUMNS)
    samplers: tuple[SamplerState, ...]
    probes: np.ndarray  # The rungs that a few shapes needed at the start
    linear: Array  # (P,): the linearised fit, while it is a control variate; and else empty
    corrections: Array  # (visits of a group, P): to its gradient
    doublings: int = 0  # Of the E-step's sampler budget
    since: int = 0  # The first iteration at that budget
    bias: float = np.nan  # As last audited

    @classmethod
    def first(
        cls, theta: Array, steps: int, floor: float, samplers: tuple[SamplerState, ...],
        probes: Sequence[int] = (0,), linear: Array | None = None,
    ) -> "EMState":  # fmt: skip
        none = np.empty((0, len(theta)))
        history = np.empty((0, len(COLUMNS)))
        linear = theta[:0] if linear is None else linear
        return cls(steps, floor, 1.0, theta[None], none, history, samplers, np.array(probes), linear, none)

    @property
    def correcting(self) -> bool:
        return bool(self.linear.size)

    @property
    def estimate(self) -> Array:
        return self.theta[-1] if self.correcting else self.theta[-self.window :].mean(0)

    def afresh(self) -> "EMState":
        """Start a new average, in which every shape gets bridges in each iteration."""
        return replace(
            self, since=len(self.history), bias=np.nan, linear=self.linear[:0], corrections=self.corrections[:0]
        )

    @property
    def trace(self) -> dict[str, Array]:
        return dict(zip(COLUMNS, self.history.T, strict=True))

    @property
    def window(self) -> int:
        """Return the number of last iterations that are averaged. The first at this sampler budget never is."""
        done = len(self.gradient) - self.since
        return max(min(done - 1, _WINDOW), done // 2, 1)

    @property
    def error(self) -> float:
        """Return the worse of the two measures of `accuracy`."""
        if len(self.history) == self.since:
            return np.inf
        return max(self.trace["distance"][-1], self.trace["monte_carlo_error"][-1])

    def accuracy(self, parameters: Parameters, information: BlockPlusLowRank) -> tuple[float, float]:
        """Return how far the recent iterates lie from the maximum, and the Monte Carlo error of their mean.

        Both are root mean squares over the parameters, in standard errors. Each iteration's Newton target is a
        noisy estimate of the maximum, so their scatter measures the noise, with any drift counted against it.
        """
        count = self.window
        if count < _WINDOW:
            return np.inf, np.inf
        gradients, thetas = self.gradient[-count:], self.theta[-count - 1 : -1]
        free = parameters.free(self.theta[-1], gradients.mean(0))
        metric = information.plus_diagonal(RIDGE).restricted(free)
        inverse, thetas = metric.invert()[0], thetas * free
        targets = thetas + (gradients * free) @ inverse
        scatter = targets - targets.mean(0)
        gap = targets.mean(0) - thetas.mean(0)
        size = max(free.sum(), 1)
        noise = np.vdot(scatter @ metric, scatter) / (count - 1) / count / size
        # One parameter that is far off must not hide among hundreds.
        worst = np.max(gap**2 / inverse.diagonal(), initial=0) / WORST**2
        return float(np.sqrt(max(gap @ metric @ gap / size, worst))), float(np.sqrt(noise))

    def hopeless(self, tolerance: float, max_iterations: int) -> bool:
        """Tell whether it is no longer climbing, and too noisy for the iterations that are left to average it away."""
        likelihood = self.trace["log_likelihood"][self.since :]
        if (done := len(likelihood)) < _PATIENCE:
            return False
        level = likelihood[-4:].mean() - likelihood[-8:-4].mean() < np.diff(likelihood[-8:]).std()
        return bool(level and self.error * np.sqrt(done / (max_iterations - self.since)) > _HOPELESS * tolerance)
