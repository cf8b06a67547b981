"""Estimate each shape's likelihood by importance sampling, as the mean weight of guided bridges to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import values as v
from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Integrator, padded
from ...core.model import Model, Rows
from ...core.parallel import SERIAL, Pool, Purpose, chunks, stream, stream_keys
from ...core.route import Route, bridge_steps
from ...values import setting
from .batches import batches, chunk_size, innovations
from .filtered import FilteredGuide
from .goal import Goal, ShapeGoal
from .gradient_flow import GradientFlowGuide
from .proposals import ProposalFamily, Rung, scatter
from .tempering import FIRST_STEP_SIZE, Chains
from .weighted_moments import Scores, WeightedMoments

SCHEMES = ("filtered", "gradient-flow")

# The scatter of the log weights beyond which a shape goes up a rung. Below it, the next costs more than most need.
_LIMITS = {Rung.SHARED: 0.5, Rung.FROZEN: 1.4, Rung.OWN: 2.0, Rung.IMPROVED: 3.0}
_STAGES = 32  # Of tempering. Such a bridge counts as this many against `max_bridges`.

Guide = FilteredGuide | GradientFlowGuide


@dataclass(frozen=True)
class BridgeOptions(v.Options):
    scheme: str = setting(v.choice(*SCHEMES), "filtered")
    bridges: int = setting(v.bridges, 256)
    steps: int = setting(v.steps, 20)
    paths: int = setting(v.integer(0, 10**6), 4)
    min_ess: float = setting(v.not_negative, 20.0)
    max_bridges: int = setting(v.integer(2), 4096)
    gain: float = setting(v.positive, 1.0)


@dataclass(frozen=True)
class QuickOptions(BridgeOptions):
    """Hold one round of bridges, on the cheapest guide that knows the shape."""

    bridges: int = WIDTH
    paths: int = 0
    min_ess: float = 0.0


def score_chunks(
    model: Model,
    shapes: Array,
    options: BridgeOptions,
    seed: int = 0,
    pool: Pool = SERIAL,
    keys: np.ndarray | None = None,
) -> Iterator[Scores]:
    """Run `score`, a few shapes at a time. The `keys` of their random streams are by default from their coordinates."""
    keys = stream_keys(shapes) if keys is None else keys
    integrator = Integrator(model)
    dt = bridge_steps(model.time, options.steps)
    own = integrator.moving or not isinstance(options, QuickOptions)
    y = shapes.reshape(len(shapes), -1)
    size = chunk_size(integrator, len(shapes), options.steps, WIDTH, own)
    parts = [(keys[rows].tolist(), y[rows]) for rows in chunks(len(y), size)]
    return pool.map(partial(_score_chunk, ProposalFamily(Route(integrator, dt)), options, seed), parts, "bridging")


def score(
    model: Model, shapes: Array, options: BridgeOptions | None = None, seed: int = 0, pool: Pool = SERIAL
) -> Scores:
    """Bridge from the model's template to each of the shapes `(n, N, d)`, which are NaN where missing."""
    return Scores.join(score_chunks(model, shapes, options or BridgeOptions(), seed, pool))


def _score_chunk(
    proposals: ProposalFamily, options: BridgeOptions, seed: int, chunk: tuple[list[int], Array]
) -> Scores:
    return reach(proposals, [ShapeGoal(proposals.route, y) for y in chunk[1]], *chunk, options, seed)


def reach(
    proposals: ProposalFamily, goals: Sequence[Goal], keys: list[int], y: Array, options: BridgeOptions, seed: int
) -> Scores:
    """Bridge to goals of which y `(goals, size)` is seen. Their `keys` decide their random numbers."""
    bridging = _Bridging(proposals, goals, y, options, [stream(seed, Purpose.BRIDGE, key) for key in keys])
    if options.scheme == "filtered":
        bridging.climb()
    else:
        bridging.follow_the_gradient()
    return Scores.join(scores for _, scores in sorted(bridging.found.items()))


class _Bridging:
    """Do the work on a few shapes y `(shapes, n)`."""

    def __init__(
        self,
        proposals: ProposalFamily,
        goals: Sequence[Goal],
        y: Array,
        options: BridgeOptions,
        rngs: list[np.random.Generator],
    ) -> None:
        self.proposals = proposals
        self.route = proposals.route
        self.integrator = proposals.integrator
        self.goals = goals
        self.y = y
        self.options = options
        self.rngs = rngs
        self.found: dict[int, Scores] = {}

    def _innovations(self, rows: list[int], count: int) -> Array:
        return innovations([self.rngs[row] for row in rows], self.route, count)

    def follow_the_gradient(self) -> None:
        guide = GradientFlowGuide(self.route, self.proposals.prior, self.y, self.options.gain)
        accumulators = self._accumulate(guide, dict(enumerate(range(len(self.y))))).values()
        guidance = np.empty((2, len(self.y), 0, self.integrator.n))
        if self.options.paths:
            guidance = np.array(guide.describe(np.array([moments.paths[0] for moments in accumulators])))
        self.found = {row: moments.scores(-1, guidance[:, row], False) for row, moments in enumerate(accumulators)}

    def climb(self) -> None:
        """Give each shape the first rung on which trial bridges are even enough. Those are not counted."""
        rungs = self.proposals.lowest(self.y)
        quick = isinstance(self.options, QuickOptions)
        if quick and not self.route.readings:
            rungs = np.maximum(rungs, self.proposals.above(Rung.SHARED))
        may_temper = self.options.min_ess > 0 and self.options.max_bridges >= _STAGES * WIDTH
        pinned = not self.integrator.model.observation_sd
        guidance = np.empty((2, 0, self.integrator.n))
        for rung in self.proposals.rungs:
            if not (rows := np.flatnonzero(rungs == rung).tolist()):
                continue
            guide = self.proposals.guide(rung, self.y[rows])
            above = self.proposals.above(rung)
            if not quick and (above < Rung.TEMPERED or (rung < above and may_temper)):
                with np.errstate(all="ignore"):
                    found = scatter(guide.sweep(self._innovations(rows, WIDTH)).log_weight)
                rungs[rows] = np.where(found < self.proposals.limit(rung, _LIMITS), rung, above)
            staying = {place: row for place, row in enumerate(rows) if rungs[row] == rung}
            for row, moments in self._accumulate(guide, staying, rung == Rung.TEMPERED).items():
                self.found[row] = moments.scores(rung, guidance, pinned)
                if self.found[row].collapsed[0] and may_temper:
                    rungs[row] = above

    def _accumulate(self, guide: Guide, rows: dict[int, int], tempered: bool = False) -> dict[int, WeightedMoments]:
        """Sum the bridges to the `rows` at some places in the guide, doubling them while too few are effective."""
        options = self.options
        accumulators = {
            x: WeightedMoments(self.goals[x], self.route, options.paths, *self.rngs[x].spawn(1)) for x in rows.values()
        }
        done = 0
        wanted = options.bridges
        most = options.max_bridges
        if tempered:
            wanted = padded(2 * wanted // _STAGES or 1)
            most = most // _STAGES // WIDTH * WIDTH
        while rows and wanted > done:
            for places, count in batches(self.route, list(rows), wanted - done):
                chosen = [rows[place] for place in places]
                x, log_weight, factor = self._draw(guide.take(_view(places)), chosen, padded(count), tempered)
                for place, row in enumerate(chosen):
                    accumulators[row].add(
                        [state[place] for state in x], log_weight[place, :count], factor[place, :count]
                    )
            done = wanted
            wanted = min(2 * wanted, most)
            rows = {place: row for place, row in rows.items() if accumulators[row].ess < options.min_ess}
        return accumulators

    def _draw(self, guide: Guide, rows: list[int], count: int, tempered: bool) -> tuple[list[Array], Array, Array]:
        """Return the states, log weights and factors of so many bridges to each shape."""
        z = self._innovations(rows, count)
        log_weight = None
        if tempered:
            assert isinstance(guide, FilteredGuide)
            chains = Chains(guide, z, [self.rngs[row] for row in rows], np.full(len(rows), FIRST_STEP_SIZE))
            log_weight = chains.temper(_STAGES)
            z = chains.z
        sweep = guide.sweep(z)
        return sweep.x, sweep.log_weight if log_weight is None else log_weight, sweep.factor


def _view(places: list[int]) -> Rows:
    """A slice, if they are in a row, spares a copy of each guide."""
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places
