"""Keep running weighted moments of the bridges to a shape, and turn them into the shape's scores.

With B bridges of weights w, the likelihood is estimated by mean(w). The *effective sample size* is

    ess = (sum of w)^2 / (sum of w^2),

which is B if the weights are even, and 1 if a single bridge has them all. Bridges have *collapsed* if it is very small.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from ...core.arrays import Array, Integers, Mask
from ...core.route import Route
from ...core.simulation import add_steady_shift
from ...errors import ComputationError
from .goal import Goal

# An effective sample below this is too small for its own standard error. A rule of thumb, not measured.
MIN_RELIABLE_ESS = 10
# What `Scores.rung` holds for the gradient-flow scheme and for exact scores, which use no rung.
NO_RUNG = -1
# The weighted covariance is divided by 1 - 1 / ess to unbias it, but by no less than this, its value for two bridges.
_MIN_UNBIASING_DIVISOR = 0.5


def have_collapsed(ess: Array, bridges: Integers) -> Mask:
    """Tell for each shape whether its effective sample size `ess` is too small to trust, given its count of bridges.

    Ten effective bridges are enough. Of only a handful of bridges a quarter will do, but never one alone.
    """
    enough_of_few = bridges / 4 + 0.9
    return ess < np.minimum(MIN_RELIABLE_ESS, enough_of_few)


@dataclass(frozen=True)
class Scores:
    """Hold what importance sampling says of each of n shapes, which have N landmarks in d dimensions.

    The first axis of every array is the shape. A linearised model is scored exactly, without any bridges.

    Attributes
    ----------
    log_likelihood
        `(n,)`: the log density of the shape's observed landmarks, in nats, as the log of its bridges' mean weight.
    log_likelihood_se
        `(n,)`: the Monte Carlo standard error of the log-likelihood. It is 0 for an exact score.
    ess
        `(n,)`: the effective sample size of the bridges, which is infinite for an exact score. Under 10, neither the
        log-likelihood nor its standard error is reliable.
    bridges
        `(n,)`: how many bridges the score rests on.
    rung
        `(n,)`: which guide the shape needed: 0 shared, 1 frozen, 2 own, 3 improved or 4 tempered. It is -1 for the
        gradient-flow scheme and for an exact score.
    miss
        `(n,)`: the mean distance at which a bridge ends from an observed landmark, without regard to its weight.
    conditional_mean
        `(n, N, d)`: each landmark as it was observed, or if it is missing its mean given the observed ones.
    conditional_covariance
        `(n, N, d, d)`: each missing landmark's covariance given the observed ones, and zero for an observed landmark.
    paths
        `(n, paths, steps + 1, N, d)`: random paths of the landmarks from the template to the shape.
    predicted
        `(n, steps, N, d)`: at each step of the first path, where the gradient-flow guide expected it to end. There are
        no steps under another scheme, or if no path is kept.
    guiding_term
        `(n, steps, N, d)`: likewise, the velocity that the gradient-flow guide added to each landmark.
    """

    log_likelihood: Array
    log_likelihood_se: Array
    ess: Array
    bridges: Integers
    rung: Integers
    miss: Array
    conditional_mean: Array
    conditional_covariance: Array
    paths: Array
    predicted: Array
    guiding_term: Array

    @property
    def has_collapsed(self) -> Mask:
        """Return `(n,)`: for each shape, whether too few of its bridges are effective for its score to be trusted."""
        return have_collapsed(self.ess, self.bridges)

    def with_shift(self, shift: Array, dt: Array) -> "Scores":
        """Return these scores with each shape's landmarks moved by its `shift` `(n, N, d)`.

        This puts back the covariates' effects, which are taken off the shapes before they are scored. The paths show
        the shift as spread evenly over the time of their steps `dt`.
        """
        paths = add_steady_shift(self.paths.swapaxes(0, 1), shift, dt)
        return replace(
            self,
            conditional_mean=self.conditional_mean + shift,
            paths=paths.swapaxes(0, 1),
            predicted=self.predicted + shift[:, None],
        )

    @classmethod
    def from_exact_values(cls, log_likelihood: Array, mean: Array, covariance: Array, paths: Array) -> "Scores":
        """Make the scores of a linearised model, which take no bridges and have no Monte Carlo error.

        `mean` and `covariance` become the `conditional_mean` and the `conditional_covariance`.
        """
        count = len(paths)
        no_steps = np.empty((count, 0, *mean.shape[1:]))
        return cls(
            log_likelihood=log_likelihood,
            log_likelihood_se=np.zeros(count),
            ess=np.full(count, np.inf),
            bridges=np.zeros(count, int),
            rung=np.full(count, NO_RUNG),
            miss=np.zeros(count),
            conditional_mean=mean,
            conditional_covariance=covariance,
            paths=paths,
            predicted=no_steps,
            guiding_term=no_steps,
        )

    @classmethod
    def join(cls, parts: Iterable["Scores"]) -> "Scores":
        """Concatenate the scores of several groups of shapes, in order."""
        parts = list(parts)
        arrays = {}
        for field in fields(cls):
            arrays[field.name] = np.concatenate([getattr(part, field.name) for part in parts])
        return cls(**arrays)


class WeightedMoments:
    """Keep running sums over the bridges to one goal, so that memory does not grow with their number.

    Besides the sums, `path_count` whole paths along the route are kept in `paths`. Each is drawn from all the bridges
    so far in proportion to their weights, with random numbers from `rng`.
    """

    def __init__(self, goal: Goal, route: Route, path_count: int, rng: np.random.Generator) -> None:
        N, d = goal.origin.shape
        self._goal = goal
        self._rng = rng
        self._count = 0
        self._miss_sum = 0.0

        # The weights w in these sums are relative to the largest so far, so that they cannot overflow.
        self._max_log_weight = -np.inf
        self._weight_sum = 0.0
        self._squared_weight_sum = 0.0
        self._factor_sum = 0.0  # Of w times the bridge's factor on its variances
        self._gap_sum = np.zeros((N, d))  # Of w times each landmark's gap from the goal's origin
        self._gap_product_sum = np.zeros((N, d, d))  # Of w times that gap's outer product

        self.paths = np.empty((path_count, len(route.dt) + 1, route.integrator.D))
        self._path_priorities = np.full(path_count, -np.inf)

    @property
    def ess(self) -> float:
        """Return the effective sample size of the bridges so far: (sum of w)^2 / (sum of w^2)."""
        return self._weight_sum**2 / self._squared_weight_sum

    def add(self, x: list[Array], log_weight: Array, factor: Array) -> None:
        """Add a batch of bridges to the sums. A weight that has overflowed is refused.

        Parameters
        ----------
        x
            The states, as a `(D, bridges)` for each node. Any columns beyond the number of weights are padding.
        log_weight, factor
            `(bridges,)`: each bridge's log weight, and its factor on the variances.
        """
        if not np.isfinite(log_weight).all():
            raise ComputationError("a bridge's weight overflowed. Take more steps, or raise observation_sd")

        count = len(log_weight)
        states = [node[:, :count] for node in x]
        gaps = self._goal.gaps(states).reshape(*self._gap_sum.shape, -1)

        max_log_weight = max(self._max_log_weight, log_weight.max())
        rescaling = np.exp(self._max_log_weight - max_log_weight)
        w = np.exp(log_weight - max_log_weight)

        self._count += count
        self._max_log_weight = max_log_weight
        self._weight_sum = rescaling * self._weight_sum + w.sum()
        self._squared_weight_sum = rescaling**2 * self._squared_weight_sum + w @ w
        self._factor_sum = rescaling * self._factor_sum + w @ factor
        self._gap_sum = rescaling * self._gap_sum + gaps @ w
        self._gap_product_sum = rescaling * self._gap_product_sum + (gaps * w) @ gaps.mT

        observed_gaps = gaps[~self._goal.missing]
        distances = np.linalg.norm(observed_gaps, axis=1)
        self._miss_sum += distances.sum() / max(len(observed_gaps), 1)

        self._update_paths(x, log_weight)

    def _update_paths(self, x: list[Array], log_weight: Array) -> None:
        """Let a batch of bridges compete for each of the kept paths.

        The bridge with the largest log weight plus Gumbel noise is a draw in proportion to the weights. So it is enough
        to remember the largest such priority so far.
        """
        noise = self._rng.gumbel(size=(len(self.paths), len(log_weight)))
        for slot, priorities in enumerate(log_weight + noise):
            winner = priorities.argmax()
            if priorities[winner] > self._path_priorities[slot]:
                self._path_priorities[slot] = priorities[winner]
                self.paths[slot] = [node[:, winner] for node in x]

    def _conditional_moments(self) -> tuple[Array, Array]:
        """Return each landmark's mean `(L, d)` and covariance `(L, d, d)`, given the goal's observed landmarks.

        A missing landmark has the weighted moments of the bridges' ends, plus the observation error. An observed one
        stays where it is, with no covariance.
        """
        goal = self._goal
        mean_gap = self._gap_sum / self._weight_sum * goal.missing[:, None]
        second_moment = self._gap_product_sum / self._weight_sum
        covariance = second_moment - mean_gap[:, :, None] * mean_gap[:, None, :]
        covariance = covariance / max(1 - 1 / self.ess, _MIN_UNBIASING_DIVISOR)

        mean_factor = self._factor_sum / self._weight_sum
        covariance = covariance + mean_factor * goal.error()
        return goal.origin + mean_gap, covariance * goal.missing[:, None, None]

    def scores(self, rung: int, *, pin_ends: bool = False) -> Scores:
        """Return the `Scores` of this one goal from its B bridges so far, which were drawn on the given `rung`.

        The log-likelihood is log mean(w), and by the delta method its variance is (B / ess - 1) / (B - 1).

        With `pin_ends`, the paths end exactly on the observed landmarks, as they must if there is no observation error.
        """
        goal = self._goal
        count = self._count
        log_likelihood = self._max_log_weight + np.log(self._weight_sum / count)
        variance = max(count / self.ess - 1, 0) / (count - 1)
        mean, covariance = self._conditional_moments()

        paths = goal.paths(self.paths)
        if pin_ends:
            paths[:, -1, ~goal.missing] = goal.origin[~goal.missing]

        no_steps = np.empty((1, 0, *goal.origin.shape))
        return Scores(
            log_likelihood=np.array([log_likelihood]),
            log_likelihood_se=np.array([np.sqrt(variance)]),
            ess=np.array([self.ess]),
            bridges=np.array([count]),
            rung=np.array([rung]),
            miss=np.array([self._miss_sum / count]),
            conditional_mean=mean[None],
            conditional_covariance=covariance[None],
            paths=paths[None],
            predicted=no_steps,
            guiding_term=no_steps,
        )
