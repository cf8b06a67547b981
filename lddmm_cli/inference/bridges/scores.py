"""Estimate each shape's likelihood by importance sampling, as the mean weight of guided bridges to it.

Each shape gets the cheapest guide on which its weights are even enough, and then more bridges until enough of them are
effective. See "Bridges and likelihood" in docs/methods/inference.md.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ... import values as v
from ...core.arrays import Array, Integers
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Integrator, round_up_to_lanes
from ...core.model import Model, Rows
from ...core.parallel import SERIAL, Pool, Purpose, random_stream, split_into_chunks, stream_keys
from ...core.route import Route, bridge_steps
from ...values import setting
from .batches import plan_batches, shapes_per_chunk
from .filtered import FilteredGuide
from .goal import Goal, ShapeGoal
from .gradient_flow import GradientFlowGuide
from .innovations import draw_innovations
from .proposals import ProposalFamily, ProposalLevel, log_weight_scatter
from .tempering import FIRST_STEP_SIZE, Chains
from .weighted_moments import NO_RUNG, Scores, WeightedMoments

SCHEMES = ("filtered", "gradient-flow")

# The scatter of the log weights, in nats, beyond which a shape goes up a rung. Below it, the next rung would cost more
# than most shapes need. These are judgements, with no measurement on record.
_SCATTER_LIMITS = {
    ProposalLevel.SHARED: 0.5,
    ProposalLevel.FROZEN: 1.4,
    ProposalLevel.OWN: 2.0,
    ProposalLevel.IMPROVED: 3.0,
}
# The powers of its weight through which a tempered bridge is carried. Such a bridge counts as this many against
# `max_bridges`. A round number, not tuned.
_TEMPERING_STAGES = 32

Guide = FilteredGuide | GradientFlowGuide


@dataclass(frozen=True)
class BridgeOptions(v.Options):
    """Say how shapes are scored by importance sampling: which guide steers the bridges, and how many are drawn.

    A bridge is a random path of the model that is steered from the template to a shape. These options are the keys of
    the config's `bridge` section that bear on the sampling, with the same defaults and limits.

    Parameters
    ----------
    scheme
        How bridges are steered. "filtered" conditions each step on the shape under a linearised model, and gives each
        shape as costly a guide as it needs. "gradient-flow" is the scheme of Arnaudon, Holm, Pai and Sommer (2017),
        which suits only pictures of a few landmarks.
    bridges
        How many bridges each shape gets at first; at least 2.
    steps
        How many time steps a bridge takes.
    paths
        How many whole paths are kept for each shape. Each is drawn from its bridges in proportion to their weights.
    min_ess
        A shape's bridges are doubled while their effective sample size is below this. With 0, they are neither doubled
        nor tempered.
    max_bridges
        The doubling stops at this many bridges to a shape. A tempered bridge counts as 32.
    gain
        The strength of the "gradient-flow" guide's pull, which has no units. The "filtered" scheme ignores it.
    """

    scheme: str = setting(v.choice(*SCHEMES), "filtered")
    bridges: int = setting(v.bridges, 256)
    steps: int = setting(v.steps, 20)
    paths: int = setting(v.integer(0, 10**6), 4)
    min_ess: float = setting(v.not_negative, 20.0)
    max_bridges: int = setting(v.integer(2), 4096)
    gain: float = setting(v.positive, 1.0)


@dataclass(frozen=True)
class QuickOptions(BridgeOptions):
    """Ask for a quick score: one round of a few bridges, on the cheapest guide that is fitted to the shape."""

    bridges: int = WIDTH
    paths: int = 0
    min_ess: float = 0.0


class _Chunk(NamedTuple):
    """Hold the few shapes that one worker scores together."""

    keys: list[int]  # For each shape, the key of its random stream
    y: Array  # (shapes, n): the flattened shapes


class _Bridges(NamedTuple):
    """Hold one batch of bridges, however they were drawn."""

    x: list[Array]  # (shapes, D, bridges) at each node: the states
    log_weight: Array  # (shapes, bridges)
    factor: Array  # (shapes, bridges): on all of a bridge's variances


def score(
    model: Model, shapes: Array, options: BridgeOptions | None = None, seed: int = 0, pool: Pool = SERIAL
) -> Scores:
    """Estimate each shape's log-likelihood under a model, and its missing landmarks, from bridges to it.

    `shapes` is `(shapes, N, d)`, and NaN where a landmark is missing. A shape's random numbers follow from the `seed`
    and its own coordinates, so its scores do not depend on the other shapes or on the `pool` of workers.
    """
    if options is None:
        options = BridgeOptions()
    return Scores.join(score_chunks(model, shapes, options, seed=seed, pool=pool))


def score_chunks(
    model: Model,
    shapes: Array,
    options: BridgeOptions,
    seed: int = 0,
    pool: Pool = SERIAL,
    keys: Integers | None = None,
) -> Iterator[Scores]:
    """Score shapes `(shapes, N, d)` by bridges from the model's template, and yield the scores a few shapes at a time.

    The chunks come in the order of the shapes. `keys` `(shapes,)` choose each shape's random stream, together with the
    `seed`. By default they are made from the shapes' coordinates.
    """
    if keys is None:
        keys = stream_keys(shapes)
    y = shapes.reshape(len(shapes), -1)
    integrator = Integrator(model)

    # A quick score under a model at rest stays on the frozen guide as a rule, which needs no path for each shape.
    may_need_paths = integrator.carries_momentum or not isinstance(options, QuickOptions)
    size = shapes_per_chunk(integrator, shapes=len(shapes), steps=options.steps, bridges=WIDTH, has_path=may_need_paths)
    tasks = [_Chunk(keys[rows].tolist(), y[rows]) for rows in split_into_chunks(len(y), size)]

    route = Route(integrator, bridge_steps(model.time, options.steps))
    score_chunk = partial(_score_chunk, ProposalFamily(route), options, seed)
    return pool.map(score_chunk, tasks, "bridging")


def _score_chunk(proposals: ProposalFamily, options: BridgeOptions, seed: int, chunk: _Chunk) -> Scores:
    goals = [ShapeGoal(proposals.route, shape) for shape in chunk.y]
    return importance_sample(proposals, goals, keys=chunk.keys, y=chunk.y, options=options, seed=seed)


def importance_sample(
    proposals: ProposalFamily, goals: Sequence[Goal], keys: list[int], y: Array, options: BridgeOptions, seed: int
) -> Scores:
    """Estimate the likelihood of a few shapes or series by importance sampling, and return their scores in order.

    Parameters
    ----------
    proposals
        The guides of the model, along the route that all these bridges take.
    goals
        For each shape or series, the landmarks that its bridges lead to.
    keys
        For each goal, the key that chooses its random stream together with the `seed`.
    y
        `(goals, size)`: what is seen of each goal, which is NaN where missing.
    options
        The scheme, and how many bridges to draw.
    """
    rngs = [random_stream(seed, Purpose.BRIDGE, key) for key in keys]
    sampler = _ImportanceSampler(proposals, goals=goals, y=y, options=options, rngs=rngs)
    if options.scheme == "filtered":
        return sampler.score_by_filtering()
    return sampler.score_by_gradient_flow()


class _ImportanceSampler:
    """Draw and sum the bridges to a few shapes y `(shapes, n)`, each with its goal and its random stream.

    A shape's *row* is its position in y. A guide may be built for only some of the shapes, and a shape's *place* is
    its position among those.
    """

    def __init__(
        self,
        proposals: ProposalFamily,
        *,
        goals: Sequence[Goal],
        y: Array,
        options: BridgeOptions,
        rngs: list[np.random.Generator],
    ) -> None:
        self.proposals = proposals
        self.route = proposals.route
        self.model = proposals.integrator.model
        self.goals = goals
        self.y = y
        self.options = options
        self.rngs = rngs
        self.is_quick = isinstance(options, QuickOptions)
        self.may_temper = options.min_ess > 0 and options.max_bridges >= _TEMPERING_STAGES * WIDTH

    def score_by_gradient_flow(self) -> Scores:
        """Score the shapes under the paper's guide, and record how it steered the first kept path to each."""
        guide = GradientFlowGuide(self.route, self.proposals.linear_model, self.y, self.options.gain)
        row_at_place = {row: row for row in range(len(self.y))}
        all_moments = self._accumulate(guide, row_at_place).values()
        scores = Scores.join(moments.scores(NO_RUNG) for moments in all_moments)
        if not self.options.paths:
            return scores

        first_paths = np.array([moments.paths[0] for moments in all_moments])
        guidance = guide.guidance_along(first_paths)
        size = (len(self.y), len(self.route.dt), *self.model.template.shape)
        return replace(scores, predicted=guidance.predicted.reshape(size), guiding_term=guidance.drift.reshape(size))

    def score_by_filtering(self) -> Scores:
        """Score each shape on the first rung on which its trial bridges are even enough.

        The trial bridges are not counted in its score. A shape whose bridges collapse all the same is scored again on
        the next rung, if the options allow tempering.
        """
        proposals = self.proposals
        rungs = proposals.lowest_rungs(self.y)
        if self.is_quick and not self.route.observation_matrices:
            rungs = np.maximum(rungs, proposals.rung_above(ProposalLevel.SHARED))

        scores_by_row: dict[int, Scores] = {}
        for rung in proposals.rungs:
            rows = np.flatnonzero(rungs == rung).tolist()
            if not rows:
                continue
            guide = proposals.build_guide(rung, self.y[rows])
            next_rung = proposals.rung_above(rung)

            if self._needs_trial(rung):
                is_even_enough = self._trial_scatter(guide, rows) < proposals.scatter_limit(rung, _SCATTER_LIMITS)
                rungs[rows] = np.where(is_even_enough, rung, next_rung)

            row_at_place = {place: row for place, row in enumerate(rows) if rungs[row] == rung}
            moments_by_row = self._accumulate(guide, row_at_place, tempered=rung == ProposalLevel.TEMPERED)
            for row, moments in moments_by_row.items():
                scores = moments.scores(rung, pin_ends=not self.model.observation_sd)
                scores_by_row[row] = scores
                if scores.has_collapsed[0] and self.may_temper:
                    rungs[row] = next_rung

        return Scores.join(scores_by_row[row] for row in sorted(scores_by_row))

    def _needs_trial(self, rung: ProposalLevel) -> bool:
        """Tell whether shapes on this rung could go higher, so that trial bridges have something to decide."""
        if self.is_quick or rung == ProposalLevel.TEMPERED:
            return False
        return self.proposals.rung_above(rung) < ProposalLevel.TEMPERED or self.may_temper

    def _trial_scatter(self, guide: FilteredGuide, rows: list[int]) -> Array:
        """Return the scatter of the log weights of a few trial bridges, for each of the guide's shapes."""
        rngs = [self.rngs[row] for row in rows]
        z = draw_innovations(rngs, self.route, WIDTH)
        with np.errstate(all="ignore"):
            return log_weight_scatter(guide.sweep(z).log_weight)

    def _accumulate(
        self, guide: Guide, row_at_place: dict[int, int], *, tempered: bool = False
    ) -> dict[int, WeightedMoments]:
        """Sum bridges to some of a guide's shapes, doubling a shape's bridges while too few of them are effective.

        `row_at_place` says which shapes: it maps each one's place in the guide to its row. The sums are keyed by row.
        """
        options = self.options
        moments_by_row = {}
        for row in row_at_place.values():
            (path_rng,) = self.rngs[row].spawn(1)
            moments_by_row[row] = WeightedMoments(self.goals[row], self.route, options.paths, path_rng)

        drawn_count = 0
        target_count, max_count = self._bridge_counts(tempered)
        while row_at_place and target_count > drawn_count:
            for places, count in plan_batches(self.route, list(row_at_place), target_count - drawn_count):
                rows = [row_at_place[place] for place in places]
                batch_guide = guide.take(_as_slice_if_consecutive(places))
                batch = self._draw(batch_guide, rows, round_up_to_lanes(count), tempered=tempered)
                for index, row in enumerate(rows):
                    states = [node[index] for node in batch.x]
                    moments_by_row[row].add(states, batch.log_weight[index, :count], batch.factor[index, :count])

            drawn_count = target_count
            target_count = min(2 * target_count, max_count)
            row_at_place = {
                place: row for place, row in row_at_place.items() if moments_by_row[row].ess < options.min_ess
            }
        return moments_by_row

    def _bridge_counts(self, tempered: bool) -> tuple[int, int]:
        """Return how many bridges a shape gets at first, and at most. Tempered ones cost more, and so are fewer."""
        options = self.options
        if not tempered:
            return options.bridges, options.max_bridges

        # Both are whole sets of the integrator's lanes: the first is rounded up, and the second down.
        first_count = max(2 * options.bridges // _TEMPERING_STAGES, 1)
        max_count = options.max_bridges // _TEMPERING_STAGES
        return round_up_to_lanes(first_count), max_count // WIDTH * WIDTH

    def _draw(self, guide: Guide, rows: list[int], count: int, *, tempered: bool) -> _Bridges:
        """Draw `count` bridges to each of the guide's shapes, whose `rows` say which random streams to use."""
        rngs = [self.rngs[row] for row in rows]
        z = draw_innovations(rngs, self.route, count)
        if not tempered:
            sweep = guide.sweep(z)
            return _Bridges(sweep.x, sweep.log_weight, sweep.factor)

        assert isinstance(guide, FilteredGuide)
        chains = Chains(guide, z, rngs, step_size=np.full(len(rows), FIRST_STEP_SIZE))
        log_weight = chains.temper(_TEMPERING_STAGES)
        sweep = guide.sweep(chains.z)
        return _Bridges(sweep.x, log_weight, sweep.factor)


def _as_slice_if_consecutive(places: list[int]) -> Rows:
    """Return rising positions as a slice if they leave no gap. A slice spares a copy of the guide's matrices."""
    first = places[0]
    last = places[-1]
    if last - first < len(places):
        return slice(first, last + 1)
    return places
