"""One iteration's bridges to a few shapes on the same rung, and what each shape keeps for the next.

Normalising a few weights biases a gradient. So one mirrored pair of bridges, drawn by weight, stays among the next
iteration's: that is a Markov chain whose limit has no such bias (Andrieu, Doucet and Holenstein, 2010). On the last
rung, every bridge is kept, and moved, and the guide is linearised along their mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient, padded
from ...core.model import Array
from ..bridges.batches import innovations
from ..bridges.filtered import FilteredGuide, Sweep
from ..bridges.ladder import Ladder, Rung, scatter
from ..bridges.tempering import FIRST_STRIDE, Chains

# The scatter of the log weights beyond which a shape goes up a rung. A gradient needs less even weights than a score.
LIMITS = {Rung.SHARED: 0.8, Rung.FROZEN: 2.4, Rung.OWN: 2.4, Rung.IMPROVED: 2.8}
_DOUBT = 0.7  # Twice the relative error of one scatter. A shape never comes down, so chance must not send it up.
_MOVES = 2
_STAGES = 12  # Of the tempering that starts a shape's chains
_STALE = 4  # Iterations, after which their path is brought up to date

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
    log_weight: Array = np.zeros(0)  # Of its chains
    # Their guide is linearised here. The noise alone would lead astray once the parameters have moved.
    path: Array = np.zeros((0, 0))  # (steps + 1, D)
    noise: Array = np.zeros((0, 0))  # (steps, m)


class Draw(NamedTuple):
    gradient: Gradient
    fresh: Array  # (shapes, bridges - 2): the log weights of new bridges, which alone estimate the likelihood
    ess: Array


def mirrored(half: Array) -> Array:
    """Mirrored pairs of innovations cancel the odd part of the gradient's noise."""
    return np.concatenate([half, -half], axis=-1)


def draw(
    ladder: Ladder, y: Array, trails: Sequence[Trail], effort: Effort, iteration: int, rngs: Streams
) -> tuple[Draw | None, list[Trail]]:
    """The draw for the shapes that stay on their rung, and every shape's next trail.

    The shapes must all be on one rung. On the last, they must all be new to it, or none.
    """
    rung, pairs = trails[0].rung, effort.bridges // 2
    guide, half = guide_of(ladder, y, trails), innovations(rngs, ladder.route, pairs)
    for row, trail in enumerate(trails):
        if trail.visits and rung < Rung.TEMPERED:
            half[row, :, :1] = trail.innovations
    with np.errstate(all="ignore"):
        sweep = guide.sweep(mirrored(half))
    fresh = np.delete(sweep.log_weight, [0, pairs], axis=1)
    later = [_judged(ladder, trail, found) for trail, found in zip(trails, scatter(fresh), strict=True)]
    if not (staying := [row for row, trail in enumerate(later) if trail.rung == rung]):
        return None, later
    if len(staying) < len(y):
        guide = guide.take(staying)
        sweep = guide.sweep(mirrored(half[staying]))

    if rung == Rung.TEMPERED:
        chains = resumed(guide, trails, rngs)
        for _ in range(effort.moves):
            chains.move()
        sweep, weights = guide.sweep(chains.z), np.full((len(y), WIDTH), 1 / WIDTH)
        later = _kept(ladder, chains, sweep, later, iteration % _STALE == 1)
    else:
        weights = softmax(sweep.log_weight, axis=1)
        for row, shares in zip(staying, weights, strict=True):
            pair = np.searchsorted(shares.cumsum(), rngs[row].random()) % pairs
            later[row] = later[row]._replace(innovations=half[row, :, pair, None].astype(np.float32))
    return Draw(guide.gradient(sweep, weights), fresh[staying], 1 / np.sum(weights**2, axis=1)), later


def guide_of(ladder: Ladder, y: Array, trails: Sequence[Trail]) -> FilteredGuide:
    if trails[0].path.size:
        return ladder.along(y, np.stack([x.noise for x in trails], axis=1), np.stack([x.path for x in trails], axis=1))
    return ladder.guide(trails[0].rung, y)


def _kept(ladder: Ladder, chains: Chains, sweep: Sweep, trails: list[Trail], renew: bool) -> list[Trail]:
    """The trails with their chains. A new path changes the innovations, so that the bridges stay as they are."""
    z, log_weight = chains.z, chains.log_weight
    if ladder.has_path(Rung.TEMPERED) and (renew or not trails[0].path.size):
        paths, noise = np.mean(sweep.x, axis=-1), np.mean(sweep.dW, axis=-1)
        trails = [
            x._replace(path=_halfway(x.path, paths[:, row]), noise=_halfway(x.noise, noise[:, row]))
            for row, x in enumerate(trails)
        ]
        guide = guide_of(ladder, chains.guide.y, trails)
        z = guide.adopt(sweep, innovations(chains.rngs, ladder.route, WIDTH))
        log_weight = guide.sweep(z).log_weight
    return [
        trail._replace(innovations=z[row].astype(np.float32), stride=chains.stride[row], log_weight=log_weight[row])
        for row, trail in enumerate(trails)
    ]


def _halfway(old: Array, new: Array) -> Array:
    return (old + new) / 2 if old.size else new


def _judged(ladder: Ladder, trail: Trail, found: float) -> Trail:
    """After one more visit, on which the log weights had this scatter."""
    visits = trail.visits + 1
    if trail.rung == Rung.TEMPERED:
        return trail._replace(visits=visits)
    mean = trail.scatter + (found - trail.scatter) / visits
    if mean > ladder.limit(trail.rung, LIMITS) * (1 + _DOUBT / np.sqrt(visits)):
        return Trail(ladder.above(trail.rung))
    return trail._replace(visits=visits, scatter=mean)


def resumed(guide: FilteredGuide, trails: Sequence[Trail], rngs: Streams) -> Chains:
    """The shapes' chains, drawn again by weight: new ones after tempering, old ones for what has changed since."""
    strides = np.array([trail.stride for trail in trails])
    if trails[0].visits:
        chains = Chains(guide, np.array([trail.innovations for trail in trails], float), rngs, strides)
        chains.resample(chains.log_weight - [trail.log_weight for trail in trails])
    else:
        chains = Chains(guide, innovations(rngs, guide.route, WIDTH), rngs, strides)
        chains.resample(chains.temper(_STAGES))
    return chains
