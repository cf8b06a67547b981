"""Find how far the E-step's bias may have moved the estimates, by running a costlier sampler on a few shapes.

With few bridges, or chains that have not mixed, the E-step's gradient is biased. A bias b in the gradient moves the
maximum by about C b, where C is the covariance of the estimates. The audit cannot see paths that neither sampler
reaches. See "The sampler is good enough" under "fit-em" in docs/methods/inference.md.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.special import softmax

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient
from ...core.parallel import Pool, Purpose, random_stream
from ..bridges.filtered import FilteredGuide
from ..bridges.innovations import draw_innovations
from ..bridges.proposals import ObservedUnits, ProposalFactory, ProposalLevel
from ..covariance.matrices import BlockPlusLowRank
from ..parameters.vector import Parameters
from .e_step import Chunk, batch_by_proposal
from .sampling import (
    SamplerBudget,
    SamplerState,
    Streams,
    antithetic_pairs,
    guide_for_samplers,
    jackknife_factors,
    resume_chains,
)

# These values are judgements, with no measurement on record.

# The most bias that a converged fit may have, in standard errors.
MAX_BIAS = 1.0
# How many shapes are audited at first.
_FIRST_SHAPES = 8
# With this many shapes, only a bias that may be too large is looked into further.
_ENOUGH_SHAPES = 16
# The verdict is clear once the bias lies this many of its own Monte Carlo errors from the limit.
_CLEAR_MARGIN = 1.5
# The audit takes this many times the E-step's bridges, or its chains' moves.
_COST_RATIO = 8
# The most bridges that it takes for a shape. Beyond them, twice the E-step's will do.
_MAX_BRIDGES = 4096
# How many small E-steps are replayed on the audit's bridges, to find their mean weights.
_REPLAYS = 500
# Chains with a smaller step size than this, in radians, would look the same however long they ran.
_MIN_STEP_SIZE = 0.02


def audit(
    parameters: Parameters,
    theta: Array,
    y: ObservedUnits,
    factory: ProposalFactory,
    budget: SamplerBudget,
    samplers: Sequence[SamplerState],
    covariance: BlockPlusLowRank,
    key: tuple[int, int],
    pool: Pool,
) -> float:
    """Return how far the E-step's bias moves the estimates, in standard errors, for the worst parameter.

    A parameter with several numbers, such as the template, counts by their root mean square. The audit's own Monte
    Carlo error is not taken out of that, and so counts against the fit. The audited shapes are a random few, and are
    doubled while that error leaves the verdict open. The result is infinite if the chains are stuck or overflow.

    Parameters
    ----------
    parameters, theta
        The estimated parameters, and their current values `(P,)`.
    y
        All the shapes or series.
    factory
        The proposals of the model at theta.
    budget, samplers
        The E-step's effort for each shape, and each shape's sampler state.
    covariance
        `(P, P)`: the covariance of the estimates, which is zero for those held at a bound.
    key
        The seed and the iteration, which choose the random numbers.
    pool
        The workers.
    """
    step_sizes = [sampler.step_size for sampler in samplers]
    if np.median(step_sizes) < _MIN_STEP_SIZE:
        return np.inf

    seed, iteration = key
    order = random_stream(seed, Purpose.AUDIT, iteration).permutation(len(y))
    audit_chunk = partial(_audit_chunk, factory, budget, key)

    # A parameter that is held has no error, and dividing by infinity leaves it out.
    standard_errors = np.sqrt(covariance.diagonal())
    standard_errors = np.where(standard_errors, standard_errors, np.inf)

    gradient_biases: list[Array] = []
    while True:
        count = max(2 * len(gradient_biases), _FIRST_SHAPES)
        new_rows = order[len(gradient_biases) : count].tolist()
        groups = batch_by_proposal(factory, new_rows, samplers, budget, shape_count=len(new_rows))
        tasks = [Chunk.select(rows, y, samplers) for rows in groups]
        for differences in pool.map(audit_chunk, tasks, "checking the E-step"):
            for difference in differences:
                gradient_biases.append(parameters.gradient(theta, difference))

        # How far the estimates would move, in standard errors, if every shape had one audited shape's bias.
        moves = np.array(gradient_biases) @ covariance
        shifts = len(y) * moves / standard_errors
        audited_count = len(shifts)
        bias = _worst_rms(parameters, shifts.mean(0))
        bias_error = _worst_rms(parameters, shifts.std(0)) / np.sqrt(max(audited_count - 1, 1))
        if not np.isfinite(bias):
            return np.inf

        has_passed = bias <= MAX_BIAS and audited_count >= _ENOUGH_SHAPES
        is_clear = abs(bias - MAX_BIAS) > bias_error * _CLEAR_MARGIN
        if has_passed or is_clear or audited_count == len(y):
            return bias


def _worst_rms(parameters: Parameters, values: Array) -> float:
    """Return the largest root mean square of `values` `(P,)` over the numbers of any one parameter."""
    rms_by_parameter = []
    for _, part in parameters:
        mean_square = np.mean(values[part] ** 2)
        rms_by_parameter.append(float(np.sqrt(mean_square)))
    return max(rms_by_parameter)


def audit_bridge_count(bridges: int) -> int:
    """Return how many bridges the audit draws to a shape, if the E-step draws so many."""
    cap = max(2 * bridges, _MAX_BRIDGES)
    return min(_COST_RATIO * bridges, cap)


def _audit_chunk(factory: ProposalFactory, budget: SamplerBudget, key: tuple[int, int], chunk: Chunk) -> list[Gradient]:
    """Return, for each shape in a chunk, the E-step's gradient less the costlier sampler's."""
    seed, iteration = key
    rung = chunk.samplers[0].rung
    rngs = [random_stream(seed, Purpose.AUDIT, iteration, row) for row in chunk.rows]
    proposals, y = factory.for_chunk(chunk.y, rung)
    guide = guide_for_samplers(proposals, y, chunk.samplers)
    if rung == ProposalLevel.TEMPERED:
        return _compare_with_longer_chains(guide, chunk.samplers, budget.moves, rngs)

    differences = []
    for place, sampler in enumerate(chunk.samplers):
        shape_guide = guide.take([place])
        differences.append(_compare_with_more_bridges(shape_guide, sampler, budget.bridges, rngs[place]))
    return differences


def _compare_with_more_bridges(
    guide: FilteredGuide, sampler: SamplerState, bridges: int, rng: np.random.Generator
) -> Gradient:
    """Return the mean gradient of an E-step with so many bridges to one shape, less the gradient from many more."""
    pairs = audit_bridge_count(bridges) // 2
    half_z = draw_innovations([rng], guide.route, pairs)
    sweep = guide.sweep(antithetic_pairs(half_z))
    weights = np.maximum(softmax(sweep.log_weight[0]), 1e-300)

    # The averaged iterates are the later half of the run, so the first of them had about this many E-steps before it.
    earlier_steps = sampler.iterations // 2
    e_step_weights = replay_e_step_weights(weights, bridges, earlier_steps, rng)
    return guide.gradient(sweep, (e_step_weights - weights)[None])


def replay_e_step_weights(weights: Array, bridges: int, earlier_steps: int, rng: np.random.Generator) -> Array:
    """Return the mean weight that each of many bridges would get from a small E-step, which draws only a few of them.

    The small E-step is replayed many times on random pairs of the given bridges. Both sides of the audit's comparison
    then rest on the same bridges, and most of their noise cancels.

    Parameters
    ----------
    weights
        `(2 pairs,)`: the normalised weights of many bridges. The second half are the antithetic partners of the first.
    bridges
        How many bridges the small E-step draws.
    earlier_steps
        How many E-steps came before it, each passing on one pair. With none, its weights are jackknifed.
    rng
        The source of the replays' random choices.

    Returns
    -------
    `(2 pairs,)`: the mean weights, which would equal `weights` if the small E-step had no bias.
    """
    pair_weights = weights.reshape(2, -1).sum(0)
    pair_count = len(pair_weights)
    new_pair_count = bridges // 2 - 1

    # Each row is one replay. It keeps one pair by weight from each E-step to the next, as the real sampler does.
    replays = np.arange(_REPLAYS)
    kept_pair = rng.integers(pair_count, size=_REPLAYS)
    for _ in range(earlier_steps + 1):
        new_pairs = rng.integers(pair_count, size=(_REPLAYS, new_pair_count))
        drawn_pairs = np.column_stack([kept_pair, new_pairs])
        drawn_weights = pair_weights[drawn_pairs]
        shares = drawn_weights / drawn_weights.sum(1, keepdims=True)
        choice = np.argmax(shares.cumsum(1) > rng.random((_REPLAYS, 1)), axis=1)
        kept_pair = drawn_pairs[replays, choice]

    if not earlier_steps:
        shares = shares * jackknife_factors(shares)

    # A pair's mean share is divided between its two bridges as their weights are.
    mean_shares = np.bincount(drawn_pairs.ravel(), shares.ravel(), minlength=pair_count) / _REPLAYS
    return weights * np.tile(mean_shares / pair_weights, 2)


def _compare_with_longer_chains(
    guide: FilteredGuide, samplers: list[SamplerState], moves: int, rngs: Streams
) -> list[Gradient]:
    """Run each shape's chains on, and return its mean gradient in the run's first quarter less that in its last half.

    The two differ if the chains are not yet at their limit. The run is in rounds of so many `moves`, as E-steps are.
    """
    # These weights sum to 1 over the first quarter of the rounds, and to -1 over the last half.
    weight_by_quarter = [4, 0, -2, -2]
    round_weights = np.repeat(weight_by_quarter, _COST_RATIO // 4) / _COST_RATIO

    chains = resume_chains(guide, samplers, rngs)
    snapshots = []
    for round_weight in round_weights:
        for _ in range(moves):
            chains.move()
        if round_weight:
            snapshots.append(chains.z)

    z = np.concatenate(snapshots, axis=-1)
    snapshot_weights = round_weights[round_weights != 0]
    bridge_weights = np.repeat(snapshot_weights, WIDTH)[None] / WIDTH

    differences = []
    for place, shape_z in enumerate(z):
        shape_guide = guide.take([place])
        sweep = shape_guide.sweep(shape_z[None])
        differences.append(shape_guide.gradient(sweep, bridge_weights))
    return differences
