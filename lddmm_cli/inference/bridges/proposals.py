"""Define the proposals for importance sampling, in order of cost.

The weights are exact under any, only more or less even.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.fields import Fields
from ...core.route import Route
from ..covariance.linalg import patterns
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import Frozen, is_low_rank
from ..linear.linearised import Linearised
from ..linear.path import linearise
from ..linear.response import Response
from .batches import chunk_size
from .filtered import FilteredGuide

_FROZEN_AT = 2 / 3  # Of the way to the shape: a guide pulls hardest near the end.
# The most times that a path is improved, and by what share of the change
_ROUNDS = 5
_PACE = 0.7
# The least and the most change in a path's noise, in standard deviations all told
_SETTLED = 0.5
_FARTHEST = 10.0
_MOST_IMPROVED = 128  # Coordinates. With more, the same work does more good in tempering.
_SLACK = 1.0  # Nats: a path that is worse by less counts as no worse.


class Rung(IntEnum):
    SHARED = 0  # Linearised along the noise-free path, once for all shapes
    FROZEN = 1  # With the fields held at one place near the shape
    OWN = 2  # Linearised along a likely path to the shape
    IMPROVED = 3  # The same, with the path improved until it settles
    TEMPERED = 4  # The best guide's bridges, moved on towards the posterior


def scatter(log_weight: Array) -> Array:
    """Return `(shapes,)`: the standard deviation of the log weights, by which a guide is judged."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(log_weight.std(-1, ddof=1), nan=np.inf)


class ProposalFactory(Protocol):
    """Represent the guides of one model, to shapes or to series."""

    def chunk_size(self, shapes: int, bridges: int, rung: int) -> int:
        """Return how many of them to draw together."""

    def of(self, y: Any, least: int = Rung.SHARED) -> tuple["ProposalFamily", Array]:
        """Return a chunk's proposals, and its observations `(shapes, size)`."""


class ProposalFamily:
    """Represent the guides along one route.

    The shared one is made at once, unless the `least` that is wanted is above it.
    """

    def __init__(self, route: Route, least: int = Rung.SHARED) -> None:
        integrator = route.integrator
        dt = route.dt
        self.route = route
        self.integrator = integrator
        self.dt = dt
        model = integrator.model
        self.low_rank = is_low_rank(integrator.model, integrator.moving)
        offered = {
            # An exact observation makes the likelihood depend on the last step's G, which only a path gets right.
            Rung.SHARED: model.observation_sd > 0 and least == Rung.SHARED,
            Rung.FROZEN: model.observation_sd > 0 and not integrator.moving,
            Rung.OWN: not self.low_rank,
            Rung.IMPROVED: not self.low_rank and integrator.n <= _MOST_IMPROVED,
            Rung.TEMPERED: True,
        }
        self.rungs = [rung for rung in Rung if offered[rung]]
        # A series has proposals of its own, so this would cost it a third more, and it seldom leaves the first rung.
        self._prior = None if route.readings else Linearised(route)
        if Rung.SHARED in self.rungs:
            complete = ObservedSubspace.of(np.ones((1, route.size), bool), route.pose)
            quiet = np.zeros((len(dt), 1, route.m))
            self._shared: Response = (
                linearise(route, quiet, complete)
                if integrator.moving
                else Frozen(Fields(integrator, integrator.start[None]), dt)
            )
            self._conditioning = self._shared.condition(complete, model.observation_sd)

    @property
    def prior(self) -> Linearised:
        self._prior = self._prior or Linearised(self.route)
        return self._prior

    def of(self, y: Array, least: int = Rung.SHARED) -> tuple["ProposalFamily", Array]:
        """Act as a `ProposalFactory`, since one family serves all shapes."""
        return self, y

    def chunk_size(self, shapes: int, bridges: int, rung: int) -> int:
        return chunk_size(self.integrator, shapes, len(self.dt), bridges, self.has_path(rung))

    def lowest(self, y: Array) -> np.ndarray:
        """Return the first rung for each of the shapes y `(shapes, n)`. One with gaps cannot share a guide."""
        if not self.integrator.model.observation_sd:
            self.prior.require_reach(y)
        return np.where(np.isnan(y).any(1), self.above(Rung.SHARED), self.rungs[0])

    def above(self, rung: int) -> Rung:
        return min((x for x in self.rungs if x > rung), default=Rung.TEMPERED)

    def limit(self, rung: int, limits: Mapping[Rung, float]) -> float:
        """Return the scatter up to which a rung will do. The last guide always has that of the improved one."""
        return limits[Rung.IMPROVED if self.above(rung) == Rung.TEMPERED else Rung(rung)]

    def has_path(self, rung: int) -> bool:
        return rung >= Rung.OWN and not self.low_rank

    def guide(self, rung: int, y: Array) -> FilteredGuide:
        """Build one rung's proposal to shapes y `(shapes, n)`."""
        if rung == Rung.SHARED:
            return FilteredGuide(self.route, self._shared, y, self._conditioning)
        if not self.has_path(rung):
            move = self.dt.sum() * self.prior.push(self.likely_rate(y)[0].T)[0].T
            fields = Fields(self.integrator, self.prior.mean + _FROZEN_AT * move)
            return FilteredGuide(self.route, Frozen(fields, self.dt), y)
        noise = self.dt[:, None, None] * self.likely_rate(y)
        return self._improved(y, noise) if rung > Rung.OWN and Rung.IMPROVED in self.rungs else self.along(y, noise)

    def _improved(self, y: Array, noise: Array) -> FilteredGuide:
        """Move each path towards its guide's bridge without innovations, by steps that halve if that gets worse.

        A path stops once it has settled, whatever the others do, so that no shape's guide depends on its neighbours.
        """
        best = noise.copy()
        goal = noise.copy()
        pace = np.full((len(y), 1), _PACE)
        worth = np.full(len(y), -np.inf)
        moving = np.arange(len(y))
        for _ in range(_ROUNDS):
            guide = self.along(y[moving], noise)
            with np.errstate(all="ignore"):
                sweep = guide.sweep(np.zeros((len(moving), self.route.innovations, WIDTH)))
            better = sweep.log_weight[:, 0] > worth[moving] - _SLACK
            best[:, moving[better]] = noise[:, better]
            goal[:, moving[better]] = np.array(sweep.dW)[..., 0][:, better]
            worth[moving[better]] = sweep.log_weight[better, 0]
            pace[moving[~better]] /= 2
            length = np.sqrt(np.tensordot(1 / self.dt, (goal - best) ** 2, 1).sum(-1, keepdims=True))
            settled = (pace * length)[moving, 0] < _SETTLED
            moving = moving[~settled]
            if not len(moving):
                break
            noise = (best + np.minimum(pace, _FARTHEST / (length + 1e-9)) * (goal - best))[:, moving]
        is_best_for_all = better.sum() == len(y)
        return guide if is_best_for_all else self.along(y, best)

    def likely_rate(self, y: Array) -> Array:
        """Return `(K or 1, shapes, m)`: the mean rate of the noise given each shape, in the linearised model."""
        forces = np.nan_to_num(y - self.prior.mean)
        for present, rows in patterns(y):
            if present.all() and Rung.FROZEN in self.rungs:  # At rest, the shared guide has this precision already.
                precision = self._conditioning.precision[0]
            else:
                precision = self.prior.covariance.observed_precision(ObservedSubspace.of(present, self.route.pose))[0]
            forces[rows] = (precision @ forces[rows].T).reshape(-1, len(rows)).T
        return self.prior.pull(forces)

    def along(self, y: Array, noise: Array, states: Array | None = None) -> FilteredGuide:
        """Linearise along the paths that the noise `(steps, shapes, m)` drives, or through given `states`."""
        subspace = ObservedSubspace.of(~np.isnan(y), self.route.pose)
        return FilteredGuide(self.route, linearise(self.route, noise, subspace, states=states), y)
