"""One iteration's bridges to a few shapes on the same rung, and what each shape keeps for the next.

Normalising a few weights biases a gradient. So one mirrored pair of bridges, drawn by weight, stays among the next
iteration's: that is a Markov chain whose limit has no such bias (Andrieu, Doucet and Holenstein, 2010). On the last
rung, every bridge is kept, and moved.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient, padded
from ...core.model import Array
from ..bridges.batches import innovations
from ..bridges.filtered import FilteredGuide
from ..bridges.ladder import Ladder, Rung, scatter
from ..bridges.tempering import FIRST_STRIDE, Chains

# The scatter of the log weights beyond which a shape goes up a rung. A gradient needs less even weights than a score.
LIMITS = {Rung.SHARED: 0.8, Rung.FROZEN: 2.4, Rung.OWN: 2.4, Rung.IMPROVED: 2.8}
_DOUBT = 0.7  # Twice the relative error of one scatter. A shape never comes down, so chance must not send it up.
_MOVES = 2
_STAGES = 12  # Of the tempering that starts a shape's chains

Streams = Sequence[np.random.Generator]


class Effort(NamedTuple):
    bridges: int  # Whole lanes
    moves: int  # Of a chain, in each iteration

    @classmethod
    def of(cls, bridges: int, doublings: int = 0) -> "Effort":
        return cls(padded(bridges) << doublings, _MOVES << doublings)


class Trail(NamedTuple):
    """What a shape keeps between iterations. The arrays are empty until it has had one on this rung."""

    rung: int
    visits: int = 0
    scatter: float = 0.0  # The running mean, on this rung
    stride: float = FIRST_STRIDE
    innovations: np.ndarray = np.zeros((0, 0), np.float32)  # (rows, kept bridges)
    log_weight: Array = np.zeros(0)  # Of all the bridges


class Draw(NamedTuple):
    gradient: Gradient
    fresh: Array  # (shapes, bridges - 2): the log weights of new bridges, which alone estimate the likelihood
    ess: Array
    trails: list[Trail]


def mirrored(half: Array) -> Array:
    """Mirrored pairs of innovations cancel the odd part of the gradient's noise."""
    return np.concatenate([half, -half], axis=-1)


def draw(ladder: Ladder, y: Array, trails: Sequence[Trail], effort: Effort, rngs: Streams) -> Draw:
    """The shapes must all be on one rung. On the last, they must all be new to it, or none."""
    rung, pairs = trails[0].rung, effort.bridges // 2
    guide = ladder.guide(rung, y)
    half = innovations(rngs, ladder.integrator, len(ladder.dt), pairs)
    for row, trail in enumerate(trails):
        if trail.visits and rung < Rung.TEMPERED:
            half[row, :, :1] = trail.innovations
    sweep = guide.sweep(mirrored(half))
    fresh, weights = np.delete(sweep.log_weight, [0, pairs], axis=1), softmax(sweep.log_weight, axis=1)

    if rung == Rung.TEMPERED:
        chains = resumed(guide, trails, rngs)
        for _ in range(effort.moves):
            chains.move()
        sweep, weights = guide.sweep(chains.z), np.full((len(y), WIDTH), 1 / WIDTH)
        kept, strides = list(chains.z), chains.stride
    else:
        picks = [rng.choice(effort.bridges, p=row) % pairs for rng, row in zip(rngs, weights, strict=True)]
        kept, strides = [z[:, [pick]] for z, pick in zip(half, picks, strict=True)], np.full(len(y), FIRST_STRIDE)

    import os

    if os.environ.get("DBG2") and rung == 4:
        print(
            "DBG2",
            np.percentile(scatter(fresh), [50, 100]).round(1),
            np.percentile(sweep.log_weight, [0, 10, 50]).round(1),
            np.percentile(strides, [0, 50]).round(2),
        )
    later = []
    for row, (trail, found) in enumerate(zip(trails, scatter(fresh), strict=True)):
        mean = trail.scatter + (found - trail.scatter) / (trail.visits + 1)
        later.append(
            Trail(rung, trail.visits + 1, mean, strides[row], kept[row].astype(np.float32), sweep.log_weight[row])
        )
        if rung < Rung.TEMPERED and mean > ladder.limit(rung, LIMITS) * (1 + _DOUBT / np.sqrt(trail.visits + 1)):
            later[-1] = Trail(ladder.above(rung))
    return Draw(guide.gradient(sweep, weights), fresh, 1 / np.sum(weights**2, axis=1), later)


def resumed(guide: FilteredGuide, trails: Sequence[Trail], rngs: Streams) -> Chains:
    """The shapes' chains, drawn again by weight: new ones after tempering, old ones for what has changed since."""
    strides = np.array([trail.stride for trail in trails])
    if trails[0].visits:
        chains = Chains(guide, np.array([trail.innovations for trail in trails], float), rngs, strides)
        chains.resample(chains.log_weight - [trail.log_weight for trail in trails])
    else:
        chains = Chains(guide, innovations(rngs, guide.integrator, len(guide.dt), WIDTH), rngs, strides)
        chains.resample(chains.temper(_STAGES))
    return chains
