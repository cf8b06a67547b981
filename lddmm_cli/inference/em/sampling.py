"""Draw one iteration's bridges to a few shapes on the same rung, and what each shape keeps for the next.

Normalising a few weights biases a gradient. So one antithetic pair of bridges, drawn by weight, stays among the next
iteration's: that is a Markov chain whose limit has no such bias (Andrieu, Doucet and Holenstein, 2010). A shape's first
draw has no chain yet, and is jackknifed instead. On the last rung, every bridge is kept, and moved, and the
guide is linearised along their mean.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient, padded
from ..bridges.batches import innovations
from ..bridges.filtered import FilteredGuide, Sweep
from ..bridges.proposals import ProposalFamily, Rung, scatter
from ..bridges.tempering import FIRST_STEP_SIZE, Chains

# The scatter of the log weights beyond which a shape goes up a rung. A gradient needs less even weights than a score.
LIMITS = {Rung.SHARED: 0.8, Rung.FROZEN: 2.4, Rung.OWN: 2.4, Rung.IMPROVED: 2.8}
# With many coordinates, a guide along a path costs three to four times the frozen one, and tempering ten times.
_MANY = 100
_LIMIT_OF_MANY = 5.0
_DOUBT = 0.7  # Twice the relative error of one scatter. The rung only rises, so a margin is required.
_MOVES = 2
_STAGES = 12  # Of the tempering that starts a shape's chains
_STALE = 4  # Iterations, after which their path is brought up to date

Streams = Sequence[np.random.Generator]


class SamplerBudget(NamedTuple):
    bridges: int  # Whole lanes
    moves: int  # Of a chain, in each iteration

    @classmethod
    def of(cls, bridges: int, doublings: int = 0) -> "SamplerBudget":
        return cls(padded(bridges) << doublings, _MOVES << doublings)


class SamplerState(NamedTuple):
    """Hold what a shape keeps between iterations. The arrays are empty until it has had one on this rung."""

    rung: int
    iterations: int = 0
    scatter: float = 0.0  # The running mean, on this rung
    step_size: float = FIRST_STEP_SIZE
    innovations: np.ndarray = np.zeros((0, 0), np.float32)  # (rows, kept bridges)
    log_weight: Array = np.zeros(0)  # Of its chains
    # Their guide is linearised here. The noise alone would lead astray once the parameters have moved.
    path: Array = np.zeros((0, 0))  # (steps + 1, D)
    noise: Array = np.zeros((0, 0))  # (steps, m)


class Draw(NamedTuple):
    gradient: Gradient
    fresh: Array  # (shapes, bridges - 2): the log weights of new bridges, which alone estimate the likelihood
    ess: Array


def antithetic(half: Array) -> Array:
    """Antithetic pairs of innovations cancel the odd part of the gradient's noise."""
    return np.concatenate([half, -half], axis=-1)


def draw(
    proposals: ProposalFamily,
    y: Array,
    samplers: Sequence[SamplerState],
    budget: SamplerBudget,
    iteration: int,
    rngs: Streams,
) -> tuple[Draw | None, list[SamplerState]]:
    """Draw for the shapes that stay on their rung, and return every shape's next sampler state.

    The shapes must all be on one rung. On the last two, they must all be new to it, or none.
    """
    rung = samplers[0].rung
    pairs = budget.bridges // 2
    guide = guide_of(proposals, y, samplers)
    half = innovations(rngs, proposals.route, pairs)
    for row, sampler in enumerate(samplers):
        if sampler.iterations and rung < Rung.TEMPERED:
            half[row, :, :1] = sampler.innovations
    with np.errstate(all="ignore"):
        sweep = guide.sweep(antithetic(half))
    fresh = np.delete(sweep.log_weight, [0, pairs], axis=1)
    later = [_judged(proposals, sampler, found) for sampler, found in zip(samplers, scatter(fresh), strict=True)]
    if not (staying := [row for row, sampler in enumerate(later) if sampler.rung == rung]):
        return None, later
    if len(staying) < len(y):
        guide = guide.take(staying)
        sweep = guide.sweep(antithetic(half[staying]))

    if rung == Rung.TEMPERED:
        chains = resumed(guide, samplers, rngs)
        for _ in range(budget.moves):
            chains.move()
        sweep = guide.sweep(chains.z)
        weights = np.full((len(y), WIDTH), 1 / WIDTH)
        later = _kept(proposals, chains, sweep, later, iteration % _STALE == 1)
    else:
        weights = softmax(sweep.log_weight, axis=1)
        for row, shares in zip(staying, weights, strict=True):
            pair = np.searchsorted(shares.cumsum(), rngs[row].random()) % pairs
            later[row] = later[row]._replace(innovations=half[row, :, pair, None].astype(np.float32))
        if rung == Rung.IMPROVED:  # Improving a path afresh would cost several guides.
            for row, sampler in zip(staying, _with_paths([later[row] for row in staying], sweep), strict=True):
                later[row] = sampler
    ess = 1 / np.sum(weights**2, axis=1)
    first = [not samplers[row].iterations for row in staying]
    if rung < Rung.TEMPERED:
        weights[first] *= np.tile(jackknife(weights[first].reshape(-1, 2, pairs).sum(1)), 2)
    return Draw(guide.gradient(sweep, weights), fresh[staying], ess), later


def jackknife(shares: Array) -> Array:
    """Return factors on normalised weights `(..., pairs)` that remove the first order of their bias."""
    count = shares.shape[-1]
    rest = 1 / np.maximum(1 - shares, 1e-12)
    return count - (count - 1) * (rest.sum(-1, keepdims=True) - rest) / count


def guide_of(proposals: ProposalFamily, y: Array, samplers: Sequence[SamplerState]) -> FilteredGuide:
    if samplers[0].path.size:
        return proposals.along(
            y, np.stack([x.noise for x in samplers], axis=1), np.stack([x.path for x in samplers], axis=1)
        )
    return proposals.guide(samplers[0].rung, y)


def _kept(
    proposals: ProposalFamily, chains: Chains, sweep: Sweep, samplers: list[SamplerState], renew: bool
) -> list[SamplerState]:
    """Keep the chains in the samplers. A new path changes the innovations, so that the bridges stay as they are."""
    z = chains.z
    log_weight = chains.log_weight
    if proposals.has_path(Rung.TEMPERED) and (renew or not samplers[0].path.size):
        samplers = _with_paths(samplers, sweep)
        guide = guide_of(proposals, chains.guide.y, samplers)
        z = guide.adopt(sweep, innovations(chains.rngs, proposals.route, WIDTH))
        log_weight = guide.sweep(z).log_weight
    states = zip(samplers, z.astype(np.float32), chains.step_size, log_weight, strict=True)
    return [x._replace(innovations=kept, step_size=size, log_weight=weight) for x, kept, size, weight in states]


def _with_paths(samplers: list[SamplerState], sweep: Sweep) -> list[SamplerState]:
    """Move each guide's path half way to the mean of its bridges."""
    paths = np.mean(sweep.x, axis=-1)
    noise = np.mean(sweep.dW, axis=-1)
    return [
        x._replace(path=_halfway(x.path, paths[:, row]), noise=_halfway(x.noise, noise[:, row]))
        for row, x in enumerate(samplers)
    ]


def _halfway(old: Array, new: Array) -> Array:
    return (old + new) / 2 if old.size else new


def scatter_limit(proposals: ProposalFamily, rung: int) -> float:
    """Return the scatter of the log weights up to which a rung will do for the E-step."""
    integrator = proposals.integrator
    if rung > Rung.SHARED and integrator.n > _MANY and not integrator.moving:
        return _LIMIT_OF_MANY
    return proposals.limit(rung, LIMITS)


def _judged(proposals: ProposalFamily, sampler: SamplerState, found: float) -> SamplerState:
    """Update a sampler's state after an iteration in which its log weights had this scatter."""
    iterations = sampler.iterations + 1
    if sampler.rung == Rung.TEMPERED:
        return sampler._replace(iterations=iterations)
    mean = sampler.scatter + (found - sampler.scatter) / iterations
    if mean > scatter_limit(proposals, sampler.rung) * (1 + _DOUBT / np.sqrt(iterations)):
        return SamplerState(proposals.above(sampler.rung))
    return sampler._replace(iterations=iterations, scatter=mean)


def resumed(guide: FilteredGuide, samplers: Sequence[SamplerState], rngs: Streams) -> Chains:
    """Return the shapes' chains, drawn again by weight: new ones after tempering, old ones for what has changed."""
    step_sizes = np.array([sampler.step_size for sampler in samplers])
    if samplers[0].iterations:
        chains = Chains(guide, np.array([sampler.innovations for sampler in samplers], float), rngs, step_sizes)
        chains.resample(chains.log_weight - [sampler.log_weight for sampler in samplers])
    else:
        chains = Chains(guide, innovations(rngs, guide.route, WIDTH), rngs, step_sizes)
        chains.resample(chains.temper(_STAGES))
    return chains
