"""Compute running weighted moments of the bridges to a shape, and the scores that they give."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace

import numpy as np

from ...core.arrays import Array, Mask
from ...core.route import Route
from ...core.simulation import drifting
from ...errors import ComputationError
from .goal import Goal

COLLAPSED = 10  # An effective sample below this is too small for its own standard error.


def have_collapsed(ess: Array, bridges: np.ndarray) -> Mask:
    """Tell where the effective sample is too small. Of a handful of bridges a quarter will do, but never one alone."""
    return ess < np.minimum(COLLAPSED, bridges / 4 + 0.9)


@dataclass(frozen=True)
class Scores:
    """Hold what bridges say of each shape. The first axis is the shape."""

    log_likelihood: Array
    log_likelihood_se: Array
    ess: Array
    bridges: np.ndarray
    rung: np.ndarray  # A `Rung`; or -1, for gradient-flow and for exact scores
    miss: Array  # The mean distance at which a bridge ends from an observed landmark.
    conditional_mean: Array  # (n, N, d): the landmark if observed, else its mean given those that are
    conditional_covariance: Array  # (n, N, d, d): zero if observed
    paths: Array  # (n, kept, steps + 1, N, d)
    predicted: Array  # (n, steps, N, d) along the first path, for gradient-flow; else no steps
    guiding_term: Array  # likewise

    @property
    def collapsed(self) -> Mask:
        return have_collapsed(self.ess, self.bridges)

    def shifted(self, shift: Array, dt: Array) -> "Scores":
        """Add the covariates' `shift` `(n, N, d)` back. Paths show it as spread over the steps."""
        return replace(
            self,
            conditional_mean=self.conditional_mean + shift,
            paths=drifting(self.paths.swapaxes(0, 1), shift, dt).swapaxes(0, 1),
            predicted=self.predicted + shift[:, None],
        )

    @classmethod
    def exact(cls, log_likelihood: Array, mean: Array, covariance: Array, paths: Array) -> "Scores":
        """Make the scores of a linearised model, which take no bridges and have no Monte Carlo error."""
        none = np.zeros(len(paths))
        no_steps = np.empty((len(paths), 0, *mean.shape[1:]))
        counts = none.astype(int)
        return cls(
            log_likelihood, none, none + np.inf, counts, counts - 1, none, mean, covariance, paths, *[no_steps] * 2
        )

    @classmethod
    def join(cls, parts: Iterable["Scores"]) -> "Scores":
        parts = list(parts)
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


class WeightedMoments:
    """Keep running sums over the bridges to one goal, so that memory does not grow with their number."""

    def __init__(self, goal: Goal, route: Route, kept: int, rng: np.random.Generator) -> None:
        N, d = goal.origin.shape
        self.goal = goal
        self.rng = rng
        self.count = 0
        self.shift = -np.inf
        self.weight = 0.0
        self.square = 0.0
        self.miss = 0.0
        self.factor = 0.0
        self.first = np.zeros((N, d))
        self.second = np.zeros((N, d, d))
        self.keys = np.full(kept, -np.inf)
        self.paths = np.empty((kept, len(route.dt) + 1, route.integrator.D))

    @property
    def ess(self) -> float:
        return self.weight**2 / self.square

    def add(self, x: list[Array], log_weight: Array, factor: Array) -> None:
        """Take in states x, a `(D, bridges)` for each step. Bridges beyond the weights are padding."""
        if not np.isfinite(log_weight).all():
            raise ComputationError("a bridge's weight overflowed. Take more steps, or raise observation_sd")
        shift = max(self.shift, log_weight.max())
        w = np.exp(log_weight - shift)
        decay = np.exp(self.shift - shift)
        gap = self.goal.gaps([state[:, : len(w)] for state in x]).reshape(*self.first.shape, -1)
        self.factor = decay * self.factor + w @ factor
        self.count = self.count + len(w)
        self.shift = shift
        self.weight, self.square = decay * self.weight + w.sum(), decay**2 * self.square + w @ w
        self.first, self.second = decay * self.first + gap @ w, decay * self.second + (gap * w) @ gap.mT
        self.miss += np.linalg.norm(seen := gap[~self.goal.missing], axis=1).sum() / max(len(seen), 1)
        # The largest of log weight plus Gumbel noise is a draw in proportion to the weights.
        for slot, keys in enumerate(log_weight + self.rng.gumbel(size=(len(self.keys), len(w)))):
            if keys.max() > self.keys[slot]:
                self.keys[slot] = keys.max()
                self.paths[slot] = [state[:, keys.argmax()] for state in x]

    def scores(self, rung: int, guidance: Array, pinned: bool) -> Scores:
        goal = self.goal
        mean = self.first / self.weight * goal.missing[:, None]
        covariance = self.second / self.weight - mean[:, :, None] * mean[:, None, :]
        covariance = covariance / max(1 - 1 / self.ess, 0.5) + self.factor / self.weight * goal.error()
        paths = goal.paths(self.paths)
        if pinned:
            paths[:, -1, ~goal.missing] = goal.origin[~goal.missing]
        values = (
            self.shift + np.log(self.weight / self.count),
            np.sqrt(max(self.count / self.ess - 1, 0) / (self.count - 1)),
            self.ess,
            self.count,
            rung,
            self.miss / self.count,
            goal.origin + mean,
            covariance * goal.missing[:, None, None],
            paths,
            *guidance.reshape(2, guidance.shape[1], *goal.origin.shape),
        )
        return Scores(*(np.asarray(value)[None] for value in values))
