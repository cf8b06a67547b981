"""Define the proposals for importance sampling, as a ladder in order of cost.

Every proposal is a `FilteredGuide`. They differ in where the model is linearised, and a level of the ladder is called a
*rung*. The weights are exact on any rung, only more or less even. How uneven they are is measured by their *scatter*,
the standard deviation of the log weights, and a shape goes up a rung if that is too large.

See "Bridges and likelihood" in docs/methods/inference.md. "What the rungs save", in docs/methods/performance.md,
measures each rung's worth.
"""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array, Integers
from ...core.compiled.lanes import WIDTH
from ...core.fields import FrozenFields
from ...core.route import Route
from ..covariance.linalg import group_by_gaps
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import FrozenResponse, is_low_rank
from ..linear.linearised import LinearisedModel
from ..linear.path import linearise_along_paths
from ..linear.response import Response
from .batches import shapes_per_chunk
from .filtered import FilteredGuide

# The data, with an entry for each independent unit: a row of floats for a shape, or an object for a series.
ObservedUnits = NDArray[Any]

# These values are judgements, with no measurement on record. They affect only how even the weights are.

# The frozen guide holds the fields this share of the way to the shape, since a guide pulls hardest near the end.
_FROZEN_AT = 2 / 3
# The most coordinates for which a path is improved. With more, the same work does more good in tempering.
_MAX_IMPROVED_COORDINATES = 128
# The most times that a path is improved.
_IMPROVEMENT_ROUNDS = 5
# The share of the way that a path's noise first moves towards that of its own bridge.
_FIRST_PACE = 0.7
# A path has settled if its noise would move by less than this, in standard deviations all told.
_SETTLED_MOVE = 0.5
# The most that a path's noise moves in one round, in the same units.
_MAX_MOVE = 10.0
# A path whose bridge's log weight falls by less than so many nats counts as no worse.
_LOG_WEIGHT_SLACK = 1.0


class ProposalLevel(IntEnum):
    """Name the rungs of the ladder of proposals, from the cheapest to the costliest.

    Results store these numbers, and summaries show these names in lower case.
    """

    SHARED = 0  # Linearised along the noise-free path, once for all shapes
    FROZEN = 1  # With the fields held at one place near the shape
    OWN = 2  # Linearised for each shape, along a likely path to it
    IMPROVED = 3  # The same, with the path improved until it settles
    TEMPERED = 4  # The best guide's bridges, moved on towards the posterior


def log_weight_scatter(log_weight: Array) -> Array:
    """Return `(shapes,)`: the standard deviation of each shape's log weights `(shapes, bridges)`.

    A guide is judged by this. It is infinite if a weight has overflowed.
    """
    with np.errstate(all="ignore"):
        standard_deviation = log_weight.std(-1, ddof=1)
        return np.nan_to_num(standard_deviation, nan=np.inf)


class ProposalFactory(Protocol):
    """Supply the proposals of one model, whether its data are single shapes or series.

    All shapes share one route, and so one `ProposalFamily`. Each series has a route of its own.
    """

    def chunk_size(self, shapes: int, bridges: int, rung: int, /) -> int:
        """Return how many units to draw together, of a total of `shapes`, if each gets so many bridges on a rung."""

    def for_chunk(self, y: ObservedUnits, lowest_rung: int = ProposalLevel.SHARED, /) -> tuple["ProposalFamily", Array]:
        """Return the proposals for one chunk of units y, and what is seen of those units as `(units, size)`.

        `lowest_rung` is the lowest that will be asked for, which may spare the work of building the shared guide.
        """


class ProposalFamily:
    """Build the guides of one model along one route, on whichever rungs suit that model.

    Those rungs are listed in `rungs`. The shared guide's linearisation is made at once, unless `lowest_rung` says that
    only higher rungs will be asked for.
    """

    def __init__(self, route: Route, lowest_rung: int = ProposalLevel.SHARED) -> None:
        self.route = route
        self.integrator = route.integrator
        self.dt = route.dt
        self._is_low_rank = is_low_rank(self.integrator.model, self.integrator.carries_momentum)
        self.rungs = self._suitable_rungs(lowest_rung)

        # A series has proposals of its own, so this would cost it a third more, and it seldom leaves the first rung.
        self._linear_model = None if route.observation_matrices else LinearisedModel(route)

        if ProposalLevel.SHARED in self.rungs:
            complete = ObservedSubspace.of(np.ones((1, route.observed_size), bool), route.pose)
            self._shared_response = self._noise_free_response(complete)
            self._shared_conditioning = self._shared_response.condition(complete, self.integrator.model.observation_sd)

    def _suitable_rungs(self, lowest_rung: int) -> list[ProposalLevel]:
        """List the rungs that this model can use, in rising order."""
        integrator = self.integrator
        # An exact observation makes the likelihood depend on the last step's G, which only a path gets right.
        has_error = integrator.model.observation_sd > 0

        rungs = []
        if has_error and lowest_rung == ProposalLevel.SHARED:
            rungs.append(ProposalLevel.SHARED)
        if has_error and not integrator.carries_momentum:
            rungs.append(ProposalLevel.FROZEN)
        if not self._is_low_rank:
            rungs.append(ProposalLevel.OWN)
            if integrator.n <= _MAX_IMPROVED_COORDINATES:
                rungs.append(ProposalLevel.IMPROVED)
        rungs.append(ProposalLevel.TEMPERED)
        return rungs

    def _noise_free_response(self, subspace: ObservedSubspace) -> Response:
        """Linearise the model along its noise-free path, which for a model at rest stays at the template."""
        integrator = self.integrator
        if integrator.carries_momentum:
            no_noise = np.zeros((len(self.dt), 1, self.route.m))
            return linearise_along_paths(self.route, no_noise, subspace)
        fields = FrozenFields(integrator, integrator.start[None])
        return FrozenResponse(fields, self.dt)

    @property
    def linear_model(self) -> LinearisedModel:
        """Return the Gaussian approximation of a shape: the model linearised along its noise-free path."""
        if self._linear_model is None:
            self._linear_model = LinearisedModel(self.route)
        return self._linear_model

    def for_chunk(self, y: Array, lowest_rung: int = ProposalLevel.SHARED) -> tuple["ProposalFamily", Array]:
        """Return this family and the shapes y unchanged.

        One family serves all shapes, so this lets it act as its own `ProposalFactory`.
        """
        return self, y

    def chunk_size(self, shapes: int, bridges: int, rung: int) -> int:
        """Return how many shapes to draw together, of a total of `shapes`, if each gets so many bridges on a rung."""
        return shapes_per_chunk(
            self.integrator, shapes=shapes, steps=len(self.dt), bridges=bridges, has_path=self.has_path(rung)
        )

    def lowest_rungs(self, y: Array) -> Integers:
        """Return `(shapes,)`: the first rung to try for each of the shapes y `(shapes, n)`.

        A shape with missing landmarks cannot use the shared guide. Shapes that have no observation error, and that the
        noise cannot reach exactly, are refused.
        """
        if not self.integrator.model.observation_sd:
            self.linear_model.require_reachable(y)
        has_gaps = np.isnan(y).any(1)
        return np.where(has_gaps, self.rung_above(ProposalLevel.SHARED), self.rungs[0])

    def rung_above(self, rung: int) -> ProposalLevel:
        """Return the next rung above this one that the model can use. Above the tempered rung is itself."""
        higher_rungs = [candidate for candidate in self.rungs if candidate > rung]
        return min(higher_rungs, default=ProposalLevel.TEMPERED)

    def scatter_limit(self, rung: int, limits: Mapping[ProposalLevel, float]) -> float:
        """Look up in `limits` the scatter of the log weights up to which a rung will do.

        The last rung before tempering always gets the improved rung's limit, since tempering is the only way up.
        """
        if self.rung_above(rung) == ProposalLevel.TEMPERED:
            return limits[ProposalLevel.IMPROVED]
        return limits[ProposalLevel(rung)]

    def has_path(self, rung: int) -> bool:
        """Tell whether a rung's guide is linearised along a separate path for each shape."""
        return rung >= ProposalLevel.OWN and not self._is_low_rank

    def build_guide(self, rung: int, y: Array) -> FilteredGuide:
        """Build one rung's guide to the shapes y `(shapes, n)`.

        The tempered rung gets the best guide that the model has. Tempering its bridges is left to the caller.
        """
        if rung == ProposalLevel.SHARED:
            return FilteredGuide(self.route, self._shared_response, y, self._shared_conditioning)
        if not self.has_path(rung):
            return self._frozen_guide(y)

        noise = self.dt[:, None, None] * self.mean_noise_rate(y)
        if rung > ProposalLevel.OWN and ProposalLevel.IMPROVED in self.rungs:
            return self._improved_guide(y, noise)
        return self.build_guide_along(y, noise)

    def _frozen_guide(self, y: Array) -> FilteredGuide:
        """Build a guide whose fields are held part of the way from the mean shape to each of the shapes y."""
        noise_rate = self.mean_noise_rate(y)[0]
        velocity = self.linear_model.push(noise_rate.T)[0].T
        displacement = self.dt.sum() * velocity
        fields = FrozenFields(self.integrator, self.linear_model.mean + _FROZEN_AT * displacement)
        return FilteredGuide(self.route, FrozenResponse(fields, self.dt), y)

    def _improved_guide(self, y: Array, noise: Array) -> FilteredGuide:
        """Build a guide along paths that have been improved, starting from those that `noise` `(K, shapes, m)` drives.

        In each round, a path's noise moves towards that of its guide's central bridge, whose innovations are all zero.
        If that lowers the bridge's weight, the move is tried again at half the pace. A path stops once it has settled,
        whatever the others do, so that no shape's guide depends on its neighbours.
        """
        best_noise = noise.copy()
        best_log_weight = np.full(len(y), -np.inf)
        target_noise = noise.copy()
        pace = np.full((len(y), 1), _FIRST_PACE)
        active = np.arange(len(y))

        for _ in range(_IMPROVEMENT_ROUNDS):
            guide = self.build_guide_along(y[active], noise)
            bridge_noise, log_weight = _central_bridges(guide)

            is_better = log_weight > best_log_weight[active] - _LOG_WEIGHT_SLACK
            improved = active[is_better]
            best_noise[:, improved] = noise[:, is_better]
            best_log_weight[improved] = log_weight[is_better]
            target_noise[:, improved] = bridge_noise[:, is_better]
            pace[active[~is_better]] /= 2

            # The length of each whole move, in standard deviations of the noise: sqrt(sum of |move|^2 / dt).
            move = target_noise - best_noise
            squared_move = np.tensordot(1 / self.dt, move**2, 1)
            length = np.sqrt(squared_move.sum(-1, keepdims=True))

            has_settled = (pace * length)[active, 0] < _SETTLED_MOVE
            active = active[~has_settled]
            if not len(active):
                break

            capped_pace = np.minimum(pace, _MAX_MOVE / (length + 1e-9))
            noise = (best_noise + capped_pace * move)[:, active]

        last_guide_is_best_for_all = is_better.sum() == len(y)
        if last_guide_is_best_for_all:
            return guide
        return self.build_guide_along(y, best_noise)

    def mean_noise_rate(self, y: Array) -> Array:
        """Return the mean of dW / dt given each of the shapes y `(shapes, n)`, under the linearised model.

        That is G[k]^T C^-1 (y - mean), where C is the covariance of what is seen of the shape. The result is
        `(K, shapes, m)`, or `(1, shapes, m)` for a model at rest, whose rate is the same at every step.
        """
        residuals = np.nan_to_num(y - self.linear_model.mean)
        precision_residuals = np.empty_like(residuals)
        for present, rows in group_by_gaps(y):
            if present.all() and ProposalLevel.FROZEN in self.rungs:
                # At rest, the shared guide has this precision already.
                precision = self._shared_conditioning.precision[0]
            else:
                subspace = ObservedSubspace.of(present, self.route.pose)
                precision, _ = self.linear_model.covariance.observed_precision(subspace)
            columns = precision @ residuals[rows].T
            precision_residuals[rows] = columns.reshape(-1, len(rows)).T
        return self.linear_model.pull(precision_residuals)

    def build_guide_along(self, y: Array, noise: Array, states: Array | None = None) -> FilteredGuide:
        """Build a guide to the shapes y `(shapes, n)` that is linearised along a given path for each.

        The paths are those that `noise` `(K, shapes, m)` drives. If `states` `(K + 1, shapes, D)` are given, the paths
        go through those, even where the noise does not quite lead from one to the next.
        """
        subspace = ObservedSubspace.of(~np.isnan(y), self.route.pose)
        response = linearise_along_paths(self.route, noise, subspace, states=states)
        return FilteredGuide(self.route, response, y)


def _central_bridges(guide: FilteredGuide) -> tuple[Array, Array]:
    """Return the noise `(K, shapes, m)` and the log weight `(shapes,)` of the bridges whose innovations are zero."""
    z = np.zeros((len(guide.y), guide.route.innovation_count, WIDTH))
    with np.errstate(all="ignore"):
        sweep = guide.sweep(z)
    return np.array(sweep.dW)[..., 0], sweep.log_weight[:, 0]
