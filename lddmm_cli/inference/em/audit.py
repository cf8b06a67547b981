"""How far the E-step's bias may have moved the estimates, by a costlier sampler on a few shapes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient
from ...core.model import Array
from ...core.parallel import Pool, Purpose, stream
from ..bridges.batches import innovations
from ..bridges.filtered import FilteredGuide
from ..bridges.ladder import Ladder, Rung
from ..parameters.vector import Parameters
from ..structured import Structured
from .sampling import Effort, Trail, mirrored, resumed

MOST_BIAS = 1.0  # In standard errors
_FIRST_SHAPES = 8
_COSTLIER = 8  # Times the E-step's bridges, or its moves
_MOST_BRIDGES = 4096  # Beyond them, twice the E-step's will do.
_REPLAYS = 500
_STUCK = 0.02  # Chains with a shorter stride would look the same however long they ran.


def audit(
    parameters: Parameters, theta: Array, y: Array, dt: Array, effort: Effort, trails: Sequence[Trail],
    covariance: Structured, key: tuple[int, int], pool: Pool,
) -> float:  # fmt: skip
    """The bias in standard errors: the root mean square over the numbers of a parameter, for the worst parameter.

    Its own Monte Carlo error counts against it. The shapes are doubled while that leaves the verdict open.
    """
    if np.median([trail.stride for trail in trails]) < _STUCK:
        return np.inf
    work = partial(_compare, Ladder(parameters.integrator(theta), dt), effort, key)
    order, errors = stream(key[0], Purpose.AUDIT, key[1]).permutation(len(y)), np.sqrt(covariance.diagonal())
    gaps: list[Array] = []

    def worst(values: Array) -> float:
        return max(float(np.sqrt(np.mean(values[part] ** 2))) for _, part in parameters)

    while True:
        rows = order[len(gaps) : max(2 * len(gaps), _FIRST_SHAPES)]
        for terms in pool.map(work, [(int(row), y[[row]], trails[row]) for row in rows], "checking the E-step"):
            gaps.append(sum((parameters.gradient(theta, x) for x in terms), np.zeros(len(theta))))
        shifts = len(y) * (np.array(gaps) @ covariance) / np.where(errors, errors, np.inf)
        bias, doubt = worst(shifts.mean(0)), worst(shifts.std(0)) / np.sqrt(max(len(gaps) - 1, 1))
        if abs(bias - MOST_BIAS) > doubt * 1.5 or len(gaps) == len(y) or not np.isfinite(bias):
            return bias if np.isfinite(bias) else np.inf


def audited_bridges(bridges: int) -> int:
    return min(_COSTLIER * bridges, max(2 * bridges, _MOST_BRIDGES))


def _compare(ladder: Ladder, effort: Effort, key: tuple[int, int], task: tuple[int, Array, Trail]) -> list[Gradient]:
    """Gradients that add up to what the E-step gives for one shape, less what the costlier sampler does."""
    (row, y, trail), (seed, iteration) = task, key
    rng, guide = stream(seed, Purpose.AUDIT, iteration, row), ladder.guide(trail.rung, y)
    if trail.rung == Rung.TEMPERED:
        return _run_on(guide, trail, effort.moves, rng)
    sweep = guide.sweep(
        mirrored(innovations([rng], ladder.integrator, len(ladder.dt), audited_bridges(effort.bridges) // 2))
    )
    weights = np.maximum(softmax(sweep.log_weight[0]), 1e-300)
    return [guide.gradient(sweep, (replayed(weights, effort.bridges, trail.visits // 2, rng) - weights)[None])]


def replayed(weights: Array, bridges: int, past: int, rng: np.random.Generator) -> Array:
    """The mean weight of each of many mirrored bridges, in an E-step that draws a few of them after `past` others.

    Both sides of the comparison then rest on the same bridges, and most of their noise cancels.
    """
    pairs, every = weights.reshape(2, -1).sum(0), np.arange(_REPLAYS)
    kept = rng.integers(len(pairs), size=_REPLAYS)
    for _ in range(past + 1):
        drawn = np.column_stack([kept, rng.integers(len(pairs), size=(_REPLAYS, bridges // 2 - 1))])
        shares = pairs[drawn] / pairs[drawn].sum(1, keepdims=True)
        kept = drawn[every, np.argmax(shares.cumsum(1) > rng.random((_REPLAYS, 1)), axis=1)]
    return weights * np.tile(np.bincount(drawn.ravel(), shares.ravel(), len(pairs)) / _REPLAYS / pairs, 2)


def _run_on(guide: FilteredGuide, trail: Trail, moves: int, rng: np.random.Generator) -> list[Gradient]:
    """Chains that are not yet at their limit give another gradient in their first quarter than in their last half."""
    chains, terms = resumed(guide, [trail], [rng]), []
    for share in np.repeat([4, 0, -2, -2], _COSTLIER // 4) / _COSTLIER:
        for _ in range(moves):
            chains.move()
        if share:
            terms.append(guide.gradient(guide.sweep(chains.z), np.full((1, WIDTH), share / WIDTH)))
    return terms
