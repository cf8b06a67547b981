"""Draw one iteration's bridges to a few shapes on the same rung, and decide what each shape keeps for the next.

Self-normalised importance weights bias the gradient when bridges are few. Each iteration therefore keeps one
antithetic pair of bridges from the last, drawn by weight, which gives a Markov chain whose limit has no such bias
(Andrieu, Doucet and Holenstein, 2010). A shape's first draw has no chain yet, and is jackknifed instead.

On the tempered rung, every bridge is kept, and is moved by Hamiltonian Monte Carlo. On that rung and the improved one,
a shape also keeps the path along which its guide is linearised, and moves that towards the mean of its bridges.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ...core.arrays import Array
from ...core.compiled.lanes import WIDTH
from ...core.integrator import Gradient, round_up_to_lanes
from ..bridges.filtered import FilteredGuide, Sweep
from ..bridges.innovations import draw_innovations
from ..bridges.proposals import ProposalFamily, ProposalLevel, log_weight_scatter
from ..bridges.tempering import FIRST_STEP_SIZE, Chains

# These values are judgements, with no measurement on record except where one is given.

# The scatter of the log weights, in nats, beyond which a shape goes up a rung. A gradient needs less even weights than
# a score does.
SCATTER_LIMITS = {
    ProposalLevel.SHARED: 0.8,
    ProposalLevel.FROZEN: 2.4,
    ProposalLevel.OWN: 2.4,
    ProposalLevel.IMPROVED: 2.8,
}
# With more coordinates than this, a guide along a path costs three to four times the frozen one, and tempering ten
# times.
_LARGE_SHAPE_COORDINATES = 100
# So above the shared rung, such a shape at rest goes up only beyond this scatter.
_LARGE_SHAPE_SCATTER_LIMIT = 5.0
# The share by which one iteration's scatter must exceed its limit: twice the relative error of one scatter. A margin is
# required because the rung only rises.
_SCATTER_MARGIN = 0.7
# The moves of a tempered shape's chains in each iteration, before any doubling.
_MOVES = 2
# The stages of the tempering that starts a shape's chains.
_TEMPERING_STAGES = 12
# A tempered shape's path is brought up to date once in this many iterations.
_PATH_RENEWAL_INTERVAL = 4

# A random stream for each shape.
Streams = Sequence[np.random.Generator]


class SamplerBudget(NamedTuple):
    """Say how much sampling each shape gets in one E-step."""

    bridges: int  # How many are drawn. This is a multiple of the integrator's WIDTH.
    moves: int  # How many each chain makes, on the tempered rung

    @classmethod
    def of(cls, bridges: int, doublings: int = 0) -> "SamplerBudget":
        """Return the budget for at least so many bridges, with both bridges and moves doubled `doublings` times."""
        multiplier = 2**doublings
        return cls(bridges=round_up_to_lanes(bridges) * multiplier, moves=_MOVES * multiplier)


class SamplerState(NamedTuple):
    """Hold what one shape keeps between iterations. The arrays are empty until it has had an iteration on its rung.

    A checkpoint stores these fields by name.
    """

    rung: int  # The shape's rung, which only rises
    iterations: int = 0  # How many it has had on this rung
    scatter: float = 0.0  # The mean scatter of its log weights over those iterations
    step_size: float = FIRST_STEP_SIZE  # Of its chains, on the tempered rung
    # (rows, kept bridges): those of one bridge of the kept pair, or on the tempered rung of every chain.
    innovations: NDArray[np.float32] = np.zeros((0, 0), np.float32)
    # (kept bridges,): of its chains, under the parameters of the last iteration.
    log_weight: Array = np.zeros(0)
    # (steps + 1, D): the states along which its guide is linearised. The noise alone would lead astray once the
    # parameters have moved.
    path: Array = np.zeros((0, 0))
    # (steps, m): the noise along that path.
    noise: Array = np.zeros((0, 0))


class Draw(NamedTuple):
    """Hold what one iteration's bridges say of the shapes in a chunk that stayed on their rung."""

    gradient: Gradient  # Of Q, summed over those shapes
    # (shapes, bridges - 2): the log weights of the new bridges, which alone estimate the likelihood
    fresh_log_weight: Array
    ess: Array  # (shapes,): the effective sample size of the bridges behind the gradient


def antithetic_pairs(half_z: Array) -> Array:
    """Return innovations `(..., pairs)` followed by their negatives, as `(..., 2 pairs)`.

    Such antithetic pairs cancel the odd part of the gradient's noise.
    """
    return np.concatenate([half_z, -half_z], axis=-1)


def draw_bridges(
    proposals: ProposalFamily,
    y: Array,
    samplers: Sequence[SamplerState],
    budget: SamplerBudget,
    iteration: int,
    rngs: Streams,
) -> tuple[Draw | None, list[SamplerState]]:
    """Draw one E-step's bridges to a few shapes, and return their gradient and each shape's next sampler state.

    A shape whose weights are too uneven goes up a rung. It adds nothing to this draw, and must be drawn again there.

    Parameters
    ----------
    proposals
        The guides of the current model.
    y
        `(shapes, n)`: what is seen of the shapes.
    samplers
        Each shape's state. All must be on one rung. On the last two rungs, they must all be new to it, or none.
    budget
        How much sampling each shape gets.
    iteration
        The number of this EM iteration, which decides when the paths of tempered shapes are renewed.
    rngs
        A random stream for each shape.

    Returns
    -------
    result
        The gradient and the weights of the shapes that stayed on their rung, or None if none did.
    next_samplers
        The next state of every shape.
    """
    rung = samplers[0].rung
    pairs = budget.bridges // 2
    guide = guide_for_samplers(proposals, y, samplers)
    half_z = _innovations_with_kept_pair(proposals, samplers, pairs, rngs)
    with np.errstate(all="ignore"):
        sweep = guide.sweep(antithetic_pairs(half_z))

    # Judge each shape's rung by its new bridges alone, since the first pair may have been kept for its weight.
    fresh_log_weight = np.delete(sweep.log_weight, [0, pairs], axis=1)
    next_samplers = []
    for sampler, latest_scatter in zip(samplers, log_weight_scatter(fresh_log_weight), strict=True):
        next_samplers.append(_update_rung(proposals, sampler, latest_scatter))

    staying_rows = [row for row, sampler in enumerate(next_samplers) if sampler.rung == rung]
    if not staying_rows:
        return None, next_samplers
    if len(staying_rows) < len(y):
        guide = guide.take(staying_rows)
        sweep = guide.sweep(antithetic_pairs(half_z[staying_rows]))

    if rung == ProposalLevel.TEMPERED:
        # Every shape stays here. The gradient comes from its chains, which are equally weighted.
        chains = resume_chains(guide, samplers, rngs)
        for _ in range(budget.moves):
            chains.move()
        sweep = guide.sweep(chains.z)
        weights = np.full((len(y), WIDTH), 1 / WIDTH)
        ess = _effective_sample_size(weights)
        renew_paths = iteration % _PATH_RENEWAL_INTERVAL == 1
        next_samplers = _keep_chains(proposals, chains, sweep, next_samplers, renew_paths=renew_paths)
    else:
        weights = softmax(sweep.log_weight, axis=1)
        ess = _effective_sample_size(weights)
        for place, row in enumerate(staying_rows):
            next_samplers[row] = _keep_one_pair(next_samplers[row], half_z[row], weights[place], rngs[row])
        if rung == ProposalLevel.IMPROVED:
            # Improving a path afresh in each iteration would cost several guides.
            staying_samplers = [next_samplers[row] for row in staying_rows]
            for row, sampler in zip(staying_rows, _move_paths(staying_samplers, sweep), strict=True):
                next_samplers[row] = sampler

        is_first_draw = [not samplers[row].iterations for row in staying_rows]
        pair_shares = weights[is_first_draw].reshape(-1, 2, pairs).sum(1)
        weights[is_first_draw] *= np.tile(jackknife_factors(pair_shares), 2)

    gradient = guide.gradient(sweep, weights)
    return Draw(gradient, fresh_log_weight[staying_rows], ess), next_samplers


def guide_for_samplers(proposals: ProposalFamily, y: Array, samplers: Sequence[SamplerState]) -> FilteredGuide:
    """Build the guide to shapes y `(shapes, n)`: along the paths that their samplers keep, or else that of their rung.

    The samplers must all be on one rung, and either all keep a path or none.
    """
    if not samplers[0].path.size:
        return proposals.build_guide(samplers[0].rung, y)
    noise = np.stack([sampler.noise for sampler in samplers], axis=1)
    states = np.stack([sampler.path for sampler in samplers], axis=1)
    return proposals.build_guide_along(y, noise, states)


def e_step_scatter_limit(proposals: ProposalFamily, rung: int) -> float:
    """Return the scatter of the log weights up to which a rung will do for the E-step."""
    integrator = proposals.integrator
    is_costly_to_climb = integrator.n > _LARGE_SHAPE_COORDINATES and not integrator.carries_momentum
    if rung > ProposalLevel.SHARED and is_costly_to_climb:
        return _LARGE_SHAPE_SCATTER_LIMIT
    return proposals.scatter_limit(rung, SCATTER_LIMITS)


def jackknife_factors(shares: Array) -> Array:
    """Return factors on normalised weights `shares` `(..., pairs)` that remove the first order of their bias.

    The jackknife of a weighted mean of B terms is B times that mean, less B - 1 times the average of the means that
    leave one term out. That is itself a weighted mean, in which share i is multiplied by

        B - (B - 1) / B * (sum over j != i of 1 / (1 - share[j])).
    """
    count = shares.shape[-1]
    renormalisation = 1 / np.maximum(1 - shares, 1e-12)
    sum_over_others = renormalisation.sum(-1, keepdims=True) - renormalisation
    return count - (count - 1) * sum_over_others / count


def resume_chains(guide: FilteredGuide, samplers: Sequence[SamplerState], rngs: Streams) -> Chains:
    """Return equally weighted chains for shapes on the tempered rung, under the guide of the current parameters.

    If the samplers have kept chains, those are resampled by how much their weights have changed with the parameters.
    Otherwise new bridges are drawn, tempered, and resampled by their weights.
    """
    step_sizes = np.array([sampler.step_size for sampler in samplers])
    if samplers[0].iterations:
        z = np.array([sampler.innovations for sampler in samplers], float)
        chains = Chains(guide, z, rngs, step_sizes)
        old_log_weight = np.array([sampler.log_weight for sampler in samplers])
        log_weight = chains.log_weight - old_log_weight
    else:
        z = draw_innovations(rngs, guide.route, WIDTH)
        chains = Chains(guide, z, rngs, step_sizes)
        log_weight = chains.temper(_TEMPERING_STAGES)
    chains.resample(log_weight)
    return chains


def _effective_sample_size(weights: Array) -> Array:
    """Return `(shapes,)`: 1 / (sum of w^2), for normalised weights w `(shapes, bridges)`."""
    return 1 / np.sum(weights**2, axis=1)


def _innovations_with_kept_pair(
    proposals: ProposalFamily, samplers: Sequence[SamplerState], pairs: int, rngs: Streams
) -> Array:
    """Draw innovations `(shapes, rows, pairs)` for one bridge of each pair. A shape's kept pair comes first."""
    half_z = draw_innovations(rngs, proposals.route, pairs)
    for row, sampler in enumerate(samplers):
        has_kept_pair = sampler.iterations > 0 and sampler.rung < ProposalLevel.TEMPERED
        if has_kept_pair:
            half_z[row, :, :1] = sampler.innovations
    return half_z


def _update_rung(proposals: ProposalFamily, sampler: SamplerState, latest_scatter: float) -> SamplerState:
    """Count an iteration whose log weights had this scatter, or start afresh a rung up if the mean is too large."""
    iterations = sampler.iterations + 1
    if sampler.rung == ProposalLevel.TEMPERED:
        return sampler._replace(iterations=iterations)

    mean_scatter = sampler.scatter + (latest_scatter - sampler.scatter) / iterations
    margin = _SCATTER_MARGIN / np.sqrt(iterations)
    if mean_scatter > e_step_scatter_limit(proposals, sampler.rung) * (1 + margin):
        return SamplerState(proposals.rung_above(sampler.rung))
    return sampler._replace(iterations=iterations, scatter=mean_scatter)


def _keep_one_pair(sampler: SamplerState, half_z: Array, weights: Array, rng: np.random.Generator) -> SamplerState:
    """Return a shape's sampler with one antithetic pair in it, which is drawn in proportion to its weight.

    `half_z` `(rows, pairs)` has the innovations of one bridge of each pair, and `weights` `(2 pairs,)` are normalised.
    """
    pairs = half_z.shape[1]
    bridge = np.searchsorted(weights.cumsum(), rng.random())
    kept_z = half_z[:, bridge % pairs, None]
    return sampler._replace(innovations=kept_z.astype(np.float32))


def _keep_chains(
    proposals: ProposalFamily, chains: Chains, sweep: Sweep, samplers: list[SamplerState], *, renew_paths: bool
) -> list[SamplerState]:
    """Return the samplers with the chains' states in them. The `sweep` has the chains' bridges.

    The guides' paths are moved if `renew_paths` says so, or if there are none yet. A new path makes a new guide, so the
    innovations are then changed in such a way that the bridges stay as they are.
    """
    z = chains.z
    log_weight = chains.log_weight
    needs_paths = renew_paths or not samplers[0].path.size
    if needs_paths and proposals.has_path(ProposalLevel.TEMPERED):
        samplers = _move_paths(samplers, sweep)
        guide = guide_for_samplers(proposals, chains.guide.y, samplers)
        fresh_z = draw_innovations(chains.rngs, proposals.route, WIDTH)
        z = guide.recover_innovations(sweep, fresh_z)
        log_weight = guide.sweep(z).log_weight

    kept_z = z.astype(np.float32)
    return [
        sampler._replace(innovations=kept_z[row], step_size=chains.step_size[row], log_weight=log_weight[row])
        for row, sampler in enumerate(samplers)
    ]


def _move_paths(samplers: list[SamplerState], sweep: Sweep) -> list[SamplerState]:
    """Return the samplers with each guide's path moved half way to the unweighted mean of its bridges in `sweep`."""
    mean_states = np.mean(sweep.x, axis=-1)
    mean_noise = np.mean(sweep.dW, axis=-1)

    moved_samplers = []
    for row, sampler in enumerate(samplers):
        path = _halfway(sampler.path, mean_states[:, row])
        noise = _halfway(sampler.noise, mean_noise[:, row])
        moved_samplers.append(sampler._replace(path=path, noise=noise))
    return moved_samplers


def _halfway(old: Array, new: Array) -> Array:
    """Return the mean of two arrays, or the new one if the old one is still empty."""
    if not old.size:
        return new
    return (old + new) / 2
