"""Record the course of an EM run so far, and measure how far it still is from the maximum.

Monte Carlo noise keeps the iterates from coming to rest, so the answer is their mean over a *window*: the later half of
the iterations at the current sampler budget. An iterate's *Newton target* is where a whole Newton step from it would
lead. See the conditions for convergence under "fit-em" in docs/methods/inference.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.vector import RIDGE, Parameters
from .sampling import SamplerState

# Unless a reason is given, these values are judgements. "How near EM comes to the maximum", in
# docs/methods/validation.md, measures the rule that they make together.

# The most of a Newton step that is taken, after the first. On real shapes the true curvature is up to four times the
# information, so that whole steps swing ever more widely.
MAX_DAMPING = 0.5
# The fewest iterations to average.
_MIN_WINDOW = 4
# The fewest averaged iterations whose estimates of the objective show whether it is level.
_MIN_WINDOW_FOR_LEVEL = 10
# The iterations over which the objective's rise is extrapolated. In fact it slows, so this errs on the safe side.
_HORIZON = 25
# A gain in the objective that does not matter, in nats: what a move of two standard errors in one parameter costs.
_NEGLIGIBLE_GAIN = 2.0
# The fewest iterations from which to tell that noise alone keeps a run from converging.
_PATIENCE = 24
# A run has stopped climbing if the log-likelihood of its last so many iterations is level with that of as many before.
_RECENT_ITERATIONS = 4
# It is hopeless if all its remaining iterations would still leave an error of this many times the tolerance.
_HOPELESS_ERROR_RATIO = 2


class Accuracy(NamedTuple):
    """Say how near the averaged iterates are to the maximum.

    Lengths are in standard errors, as root mean squares over the parameters that are not held at a bound.
    """

    distance: float  # From the mean of the iterates to the mean of their Newton targets
    monte_carlo_error: float  # Of that mean of the targets
    rise: float  # Of the objective among the iterates: nats for all the data, in each iteration


class HistoryRow(NamedTuple):
    """Hold what is recorded of one iteration. The fields' names are those of a `FitTrace`."""

    log_likelihood: float  # The E-step's estimate, as a mean over the shapes
    log_likelihood_se: float  # The Monte Carlo standard error of that mean
    ess: float  # The median over the shapes of their bridges' effective sample size
    objective: float  # The log-likelihood of all the data, plus the log prior
    # The run's `Accuracy` after this iteration:
    distance: float
    monte_carlo_error: float
    rise: float


HISTORY_COLUMNS = HistoryRow._fields


@dataclass(frozen=True)
class EMState:
    """Hold all that an EM run needs to go on exactly. A checkpoint stores these fields by name.

    Row i of `gradient` and of `history` belongs to `theta[i]`. The last row of theta has not had its E-step yet.
    """

    steps: int  # The time steps of a bridge
    floor: float  # The least value of an estimated observation_sd
    damping: float  # The share of its Newton step that the last M-step took
    theta: Array  # (iterations + 1, P): the iterates
    gradient: Array  # (iterations, P): of the objective, which is the log-likelihood plus the log prior
    history: Array  # (iterations, columns): a `HistoryRow` for each iteration
    samplers: tuple[SamplerState, ...]  # What each shape keeps between iterations
    maxima: Array  # (starts, P): those of the linearised model, the highest first
    doublings: int = 0  # How often the E-step's sampler budget has been doubled
    since: int = 0  # The first iteration at the current budget
    bias: float = np.nan  # Of the sampler, in standard errors, as last audited at this budget

    @classmethod
    def at_start(
        cls, theta: Array, steps: int, floor: float, samplers: tuple[SamplerState, ...], maxima: Array | None = None
    ) -> "EMState":
        """Return the state of a run that starts at theta `(P,)` and has had no iteration yet.

        The other arguments become the fields of the same names.
        """
        no_rows = np.empty((0, len(theta)))
        return cls(
            steps=steps,
            floor=floor,
            damping=1.0,
            theta=theta[None],
            gradient=no_rows,
            history=np.empty((0, len(HISTORY_COLUMNS))),
            samplers=samplers,
            maxima=no_rows if maxima is None else maxima,
        )

    def with_doubled_budget(self) -> "EMState":
        """Return this state with twice the sampler budget, and with the average and the audit started anew."""
        return replace(self, since=self.iterations, bias=np.nan, doublings=self.doublings + 1)

    @property
    def iterations(self) -> int:
        """Return how many iterations have been completed."""
        return len(self.history)

    @property
    def trace(self) -> dict[str, Array]:
        """Return the history by column: an array `(iterations,)` under the name of each field of a `HistoryRow`."""
        return dict(zip(HISTORY_COLUMNS, self.history.T, strict=True))

    @property
    def window(self) -> int:
        """Return the number of last iterations that are averaged: the later half of those at this sampler budget."""
        iterations_at_budget = len(self.gradient) - self.since
        return max(iterations_at_budget // 2, 1)

    @property
    def estimate(self) -> Array:
        """Return the run's answer so far, `(P,)`: the mean of the iterates in the window."""
        return self.theta[-self.window :].mean(0)

    @property
    def estimate_error(self) -> float:
        """Return the larger of the estimate's distance from its Newton target and that target's Monte Carlo error.

        Both are in standard errors. The result is infinite until enough iterations have been made at this budget.
        """
        if self.iterations == self.since:
            return np.inf
        trace = self.trace
        return max(trace["distance"][-1], trace["monte_carlo_error"][-1])

    @property
    def objective_error(self) -> float:
        """Return the Monte Carlo error of one E-step's estimate of the objective, in nats for all the data."""
        errors_per_shape = self.trace["log_likelihood_se"][-self.window :]
        return len(self.samplers) * float(errors_per_shape.mean())

    @property
    def is_rising(self) -> bool:
        """Tell whether the objective still rises by more than its Monte Carlo error can hide.

        The gradients say at once that it does not, if their pace is slow. But where few bridges carry the weight, the
        iterates follow the chains' lasting noise, which the gradients count as a rise. So a long run has also stopped
        rising if the objective itself, which fresh bridges estimate, is level over the averaged iterations.
        """
        gain_to_come = _HORIZON * self.trace["rise"][-1]
        if gain_to_come <= max(_NEGLIGIBLE_GAIN, 2 * self.objective_error):
            return False
        if self.window < _MIN_WINDOW_FOR_LEVEL:
            return True

        objective = self.trace["objective"][-self.window :]
        earlier, later = np.array_split(objective, 2)
        return bool(later.mean() - earlier.mean() > self.objective_error / 2)

    def measure_accuracy(self, parameters: Parameters, information: BlockPlusLowRank) -> Accuracy:
        """Measure how near the iterates in the window are to the maximum. With too few of them, all is infinite.

        `information` `(P, P)` is the Fisher information of all the data plus the prior's precision. Call it I. Over the
        F parameters that are not held at a bound, the length of v in standard errors is sqrt(v^T I v / F).

        Each iterate's Newton target, theta + I^-1 gradient, is a noisy estimate of the maximum. So the targets' scatter
        measures the noise, with any drift counted against it.
        """
        count = self.window
        if count < _MIN_WINDOW:
            return Accuracy(distance=np.inf, monte_carlo_error=np.inf, rise=np.inf)

        gradients = self.gradient[-count:]
        is_free = parameters.free_entries(self.theta[-1], gradients.mean(0))
        free_count = max(is_free.sum(), 1)
        metric = information.plus_diagonal(RIDGE).restrict_to(is_free)
        inverse_metric = metric.invert()[0]

        thetas = self.theta[-count - 1 : -1] * is_free
        targets = thetas + (gradients * is_free) @ inverse_metric
        mean_target = targets.mean(0)

        step_to_target = mean_target - thetas.mean(0)
        squared_distance = step_to_target @ metric @ step_to_target / free_count

        deviations = targets - mean_target
        target_variance = np.vdot(deviations @ metric, deviations) / (count - 1)
        squared_error = target_variance / count / free_count

        return Accuracy(
            distance=float(np.sqrt(squared_distance)),
            monte_carlo_error=float(np.sqrt(squared_error)),
            rise=self._rise_per_iteration(thetas, gradients),
        )

    def _rise_per_iteration(self, thetas: Array, gradients: Array) -> float:
        """Return how many nats the objective gains in each of some iterations, from their iterates and gradients.

        The rise is their mean gradient times the move between their halves, which is exact for a quadratic objective,
        and far less noisy than a difference of two estimated likelihoods. It needs no curvature, and adds up over the
        parameters, so that a climb along one flat ridge is not averaged away.
        """
        half = len(thetas) // 2
        move = thetas[-half:].mean(0) - thetas[:half].mean(0)
        iterations_apart = len(thetas) - half
        rise = gradients.mean(0) @ move / iterations_apart

        # A run that only creeps because it was braked has not stopped rising.
        braking = MAX_DAMPING / self.damping
        return float(rise * braking)

    def is_hopeless(self, tolerance: float, max_iterations: int) -> bool:
        """Tell whether the run has stopped climbing, but is too noisy to come within `tolerance` by `max_iterations`.

        The `tolerance` is in standard errors. The run's error is taken to fall as one over the square root of the
        number of iterations at this sampler budget.
        """
        log_likelihood = self.trace["log_likelihood"][self.since :]
        iterations_made = len(log_likelihood)
        if iterations_made < _PATIENCE:
            return False

        recent = log_likelihood[-2 * _RECENT_ITERATIONS :]
        earlier, later = np.split(recent, 2)
        is_level = later.mean() - earlier.mean() < np.diff(recent).std()
        if not is_level:
            return False

        iterations_allowed = max_iterations - self.since
        final_error = self.estimate_error * np.sqrt(iterations_made / iterations_allowed)
        return bool(final_error > _HOPELESS_ERROR_RATIO * tolerance)
