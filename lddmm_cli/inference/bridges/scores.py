"""Weighted bridges from the template to each shape, and the likelihood that their mean weight estimates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.integrator import Integrator, padded
from ...core.model import Array, Model
from ...core.parallel import SERIAL, Pool, Purpose, chunks, stream
from ..linear.linearised import Linearised
from .batches import batch_size, innovations, shape_chunks
from .filtered import FilteredGuide
from .gradient_flow import GradientFlowGuide
from .grid import bridge_steps
from .tally import Scores, Tally

SCHEMES = ("filtered", "gradient-flow")


@dataclass(frozen=True)
class BridgeOptions:
    scheme: str = "filtered"
    bridges: int = 256
    steps: int = 20
    paths: int = 4
    min_ess: float = 20.0
    max_bridges: int = 4096
    gain: float = 1.0


def score_chunks(
    model: Model, shapes: Array, options: BridgeOptions, seed: int = 0, pool: Pool = SERIAL
) -> Iterator[Scores]:
    """`score`, a few shapes at a time."""
    integrator, dt = Integrator(model), bridge_steps(model.time, options.steps)
    batch = batch_size(integrator, options.steps, options.bridges)
    work = partial(_score_chunk, integrator, Linearised.of(integrator, dt), dt, options, batch, seed)
    parts = shape_chunks(integrator, shapes.reshape(len(shapes), -1), options.steps, batch)
    return pool.map(work, parts, "bridging")


def score(
    model: Model, shapes: Array, options: BridgeOptions | None = None, seed: int = 0, pool: Pool = SERIAL
) -> Scores:
    """Bridge from the model's template to each of the shapes `(n, N, d)`, which are NaN where missing."""
    return Scores.join(score_chunks(model, shapes, options or BridgeOptions(), seed, pool))


def _score_chunk(
    integrator: Integrator,
    prior: Linearised,
    dt: Array,
    options: BridgeOptions,
    batch: int,
    seed: int,
    chunk: tuple[range, Array],
) -> Scores:
    indices, y = chunk
    tallies = [
        Tally(integrator, shape, dt, options.paths, stream(seed, Purpose.BRIDGE, index, 1))
        for index, shape in zip(indices, y, strict=True)
    ]
    rngs = [stream(seed, Purpose.BRIDGE, index, 0) for index in indices]

    def guide_to(rows: list[int]) -> FilteredGuide | GradientFlowGuide:
        if options.scheme == "filtered":
            return FilteredGuide.aimed(integrator, prior, y[rows], dt)
        return GradientFlowGuide(integrator, prior, y[rows], dt, options.gain)

    rows, done, goal = list(range(len(y))), 0, options.bridges
    first = guide = guide_to(rows)
    while True:
        for part in chunks(goal - done, batch):
            streams, count = [rngs[row] for row in rows], padded(len(part))
            sweep = guide.sweep(*innovations(streams, integrator, dt, count), guide.factors(streams, count))
            for place, row in enumerate(rows):
                real = place, slice(len(part))
                tallies[row].add([x[place] for x in sweep.x], sweep.log_weight[real], sweep.factor[real])
        done, goal = goal, min(2 * goal, options.max_bridges)
        short = [row for row in rows if tallies[row].ess < options.min_ess]
        if goal <= done or not short:
            break
        if short != rows:
            rows, guide = short, guide_to(short)

    guidance = np.empty((2, len(y), 0, integrator.n))
    if isinstance(first, GradientFlowGuide) and options.paths:
        guidance = np.array(first.describe(np.array([tally.paths[0] for tally in tallies])))
    pinned = options.scheme == "filtered" and not integrator.model.observation_sd
    return Scores.join(tally.scores(guidance[:, row], pinned) for row, tally in enumerate(tallies))
