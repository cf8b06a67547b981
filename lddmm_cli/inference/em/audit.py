"""Find how far the E-step's bias may have moved the estimates, by a costlier sampler on a few shapes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient
from ...core.parallel import Pool, Purpose, stream
from ..bridges.batches import innovations
from ..bridges.filtered import FilteredGuide
from ..bridges.proposals import ProposalFactory, Rung
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.vector import Parameters
from .e_step import alike
from .sampling import SamplerBudget, SamplerState, Streams, antithetic, guide_of, jackknife, resumed

MOST_BIAS = 1.0  # In standard errors
# With the latter, only a bias that may be too large is looked into further.
_FIRST_SHAPES = 8
_ENOUGH_SHAPES = 16
_COSTLIER = 8  # Times the E-step's bridges, or its moves
_MOST_BRIDGES = 4096  # Beyond them, twice the E-step's will do.
_REPLAYS = 500
_STUCK = 0.02  # Chains with a shorter step would look the same however long they ran.


def audit(
    parameters: Parameters,
    theta: Array,
    y: np.ndarray,
    factory: ProposalFactory,
    budget: SamplerBudget,
    samplers: Sequence[SamplerState],
    covariance: BlockPlusLowRank,
    key: tuple[int, int],
    pool: Pool,
) -> float:
    """Return the bias in standard errors: the root mean square over a parameter's numbers, for the worst parameter.

    Its own Monte Carlo error counts against it. The shapes are doubled while that leaves the verdict open.
    """
    if np.median([sampler.step_size for sampler in samplers]) < _STUCK:
        return np.inf
    work = partial(_compare, factory, budget, key)
    order = stream(key[0], Purpose.AUDIT, key[1]).permutation(len(y))
    errors = np.sqrt(covariance.diagonal())
    gaps: list[Array] = []

    def worst(values: Array) -> float:
        return max(float(np.sqrt(np.mean(values[part] ** 2))) for _, part in parameters)

    while True:
        more = order[len(gaps) : max(2 * len(gaps), _FIRST_SHAPES)].tolist()
        tasks = [(x, y[x], [samplers[row] for row in x]) for x in alike(factory, more, samplers, budget, len(more))]
        for part in pool.map(work, tasks, "checking the E-step"):
            gaps += [parameters.gradient(theta, gap) for gap in part]
        shifts = len(y) * (np.array(gaps) @ covariance) / np.where(errors, errors, np.inf)
        bias = worst(shifts.mean(0))
        doubt = worst(shifts.std(0)) / np.sqrt(max(len(gaps) - 1, 1))
        passed = bias <= MOST_BIAS and len(gaps) >= _ENOUGH_SHAPES
        if passed or abs(bias - MOST_BIAS) > doubt * 1.5 or len(gaps) == len(order) or not np.isfinite(bias):
            return bias if np.isfinite(bias) else np.inf


def audited_bridges(bridges: int) -> int:
    return min(_COSTLIER * bridges, max(2 * bridges, _MOST_BRIDGES))


def _compare(
    factory: ProposalFactory,
    budget: SamplerBudget,
    key: tuple[int, int],
    task: tuple[list[int], np.ndarray, list[SamplerState]],
) -> list[Gradient]:
    """Return each shape's gradient from the E-step, less that from the costlier sampler."""
    (rows, y, samplers) = task
    (seed, iteration) = key
    rngs = [stream(seed, Purpose.AUDIT, iteration, row) for row in rows]
    guide = guide_of(*factory.of(y, samplers[0].rung), samplers)
    if samplers[0].rung == Rung.TEMPERED:
        return _run_on(guide, samplers, budget.moves, rngs)
    return [_draw_more(guide.take([i]), x, budget.bridges, rngs[i]) for i, x in enumerate(samplers)]


def _draw_more(guide: FilteredGuide, sampler: SamplerState, bridges: int, rng: np.random.Generator) -> Gradient:
    sweep = guide.sweep(antithetic(innovations([rng], guide.route, audited_bridges(bridges) // 2)))
    weights = np.maximum(softmax(sweep.log_weight[0]), 1e-300)
    return guide.gradient(sweep, (replayed(weights, bridges, sampler.iterations // 2, rng) - weights)[None])


def replayed(weights: Array, bridges: int, past: int, rng: np.random.Generator) -> Array:
    """Return the mean weights of many antithetic bridges, in an E-step that draws a few of them after `past` others.

    Both sides of the comparison then rest on the same bridges, and most of their noise cancels.
    """
    pairs = weights.reshape(2, -1).sum(0)
    every = np.arange(_REPLAYS)
    kept = rng.integers(len(pairs), size=_REPLAYS)
    for _ in range(past + 1):
        drawn = np.column_stack([kept, rng.integers(len(pairs), size=(_REPLAYS, bridges // 2 - 1))])
        shares = pairs[drawn] / pairs[drawn].sum(1, keepdims=True)
        kept = drawn[every, np.argmax(shares.cumsum(1) > rng.random((_REPLAYS, 1)), axis=1)]
    if not past:
        shares = shares * jackknife(shares)
    return weights * np.tile(np.bincount(drawn.ravel(), shares.ravel(), len(pairs)) / _REPLAYS / pairs, 2)


def _run_on(guide: FilteredGuide, samplers: list[SamplerState], moves: int, rngs: Streams) -> list[Gradient]:
    """Chains that are not yet at their limit give another gradient in their first quarter than in their last half."""
    chains = resumed(guide, samplers, rngs)
    states = []
    shares = np.repeat([4, 0, -2, -2], _COSTLIER // 4) / _COSTLIER
    for share in shares:
        for _ in range(moves):
            chains.move()
        states += [chains.z] if share else []
    weights = np.repeat(shares[shares != 0], WIDTH)[None] / WIDTH
    z = np.concatenate(states, axis=-1)
    singles = (guide.take([i]) for i in range(len(samplers)))
    return [one.gradient(one.sweep(states[None]), weights) for one, states in zip(singles, z, strict=True)]
