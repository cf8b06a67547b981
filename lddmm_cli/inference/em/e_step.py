"""Implement the E-step: weigh bridges to every shape, and sum the gradients of their log weights.

With w the weights of a shape's bridges, the gradient of Q at the current parameters is

    sum over the shapes of (sum of w grad log w) / (sum of w),

which by Fisher's identity is also the gradient of the log-likelihood. This module shares the shapes out among the
workers and adds up their results. `sampling.py` draws the bridges.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...core.arrays import Array
from ...core.parallel import Pool, Purpose, random_stream, split_into_chunks
from ...errors import ComputationError
from ..bridges.proposals import ObservedUnits, ProposalFactory, ProposalLevel
from ..parameters.vector import Parameters
from .sampling import Draw, SamplerBudget, SamplerState, draw_bridges


@dataclass(frozen=True)
class Expectation:
    """Hold the result of one E-step."""

    gradient: Array  # (P,): of Q, summed over the shapes and without the prior
    log_likelihood: float  # The mean over the shapes
    log_likelihood_se: float  # The Monte Carlo standard error of that mean
    ess: float  # The median over the shapes of their bridges' effective sample size
    samplers: tuple[SamplerState, ...]  # What each shape keeps for the next iteration


class Chunk(NamedTuple):
    """Hold a few shapes or series on one rung, whose bridges one worker draws together."""

    rows: list[int]  # Their positions in the data, which choose their random streams
    y: ObservedUnits  # The shapes or series themselves
    samplers: list[SamplerState]  # The state of each one's sampler

    @classmethod
    def select(cls, rows: list[int], y: ObservedUnits, samplers: Sequence[SamplerState]) -> "Chunk":
        """Make a chunk from these `rows` of all the data y and of all the `samplers`."""
        return cls(rows, y[rows], [samplers[row] for row in rows])


def e_step(
    parameters: Parameters,
    theta: Array,
    y: ObservedUnits,
    factory: ProposalFactory,
    budget: SamplerBudget,
    samplers: Sequence[SamplerState],
    key: tuple[int, int],
    pool: Pool,
) -> Expectation:
    """Estimate the gradient of Q and the log-likelihood at theta, from bridges to every shape or series.

    Parameters
    ----------
    parameters, theta
        The estimated parameters, and their current values `(P,)`.
    y
        All the shapes or series.
    factory
        The proposals of the model at theta.
    budget
        How much sampling each shape gets.
    samplers
        What each shape kept from the last iteration. The result has their successors.
    key
        The seed and the iteration, which choose the random numbers.
    pool
        The workers.
    """
    samplers = list(samplers)
    draw_chunk = partial(_draw_chunk, factory, budget, key)

    draws: list[Draw] = []
    waiting_rows = list(range(len(y)))
    while waiting_rows:
        groups = batch_by_proposal(factory, waiting_rows, samplers, budget, shape_count=len(y))
        tasks = [Chunk.select(rows, y, samplers) for rows in groups]
        results = pool.map(draw_chunk, tasks)
        for rows, (chunk_draw, next_samplers) in zip(groups, results, strict=True):
            if chunk_draw is not None:
                draws.append(chunk_draw)
            for row, sampler in zip(rows, next_samplers, strict=True):
                samplers[row] = sampler

        # A shape that went up a rung has had no iteration there, and is drawn again.
        waiting_rows = [row for row in waiting_rows if not samplers[row].iterations]
    return _combine_draws(parameters, theta, draws, tuple(samplers))


def batch_by_proposal(
    factory: ProposalFactory,
    rows: list[int],
    samplers: Sequence[SamplerState],
    budget: SamplerBudget,
    *,
    shape_count: int,
) -> list[list[int]]:
    """Group the `rows` of some shapes into chunks that use the same proposal, and so can be drawn together.

    The shapes in a chunk are on one rung. On the two highest rungs, they are also either all new to it or all not. The
    costliest chunks come first, so that no core waits at the end.

    `samplers` has the state of every shape in the data. The `factory` chooses the size of a chunk from the `budget` and
    from `shape_count`, which is the number of shapes that the workers have to share.
    """

    def proposal_of(row: int) -> tuple[int, bool]:
        sampler = samplers[row]
        needs_fresh_start = sampler.rung >= ProposalLevel.IMPROVED and not sampler.iterations
        return sampler.rung, needs_fresh_start

    costliest_first = sorted(rows, key=proposal_of, reverse=True)
    groups = []
    for (rung, _), same_proposal in groupby(costliest_first, key=proposal_of):
        members = list(same_proposal)
        size = factory.chunk_size(shape_count, budget.bridges, rung)
        for part in split_into_chunks(len(members), size):
            groups.append(members[part.start : part.stop])
    return groups


def _draw_chunk(
    factory: ProposalFactory, budget: SamplerBudget, key: tuple[int, int], chunk: Chunk
) -> tuple[Draw | None, list[SamplerState]]:
    """Draw one chunk's bridges. Return their draw, or None if every shape went up a rung, and the next samplers."""
    seed, iteration = key
    rung = chunk.samplers[0].rung
    rngs = [random_stream(seed, Purpose.EM, iteration, row, rung) for row in chunk.rows]
    proposals, y = factory.for_chunk(chunk.y, rung)
    return draw_bridges(proposals, y, chunk.samplers, budget, iteration, rngs)


def _combine_draws(
    parameters: Parameters, theta: Array, draws: list[Draw], samplers: tuple[SamplerState, ...]
) -> Expectation:
    """Add up the chunks' draws, and refuse the result if anything has overflowed."""
    chunk_gradients = [parameters.gradient(theta, chunk_draw.gradient) for chunk_draw in draws]
    gradient = np.sum(chunk_gradients, axis=0)
    log_weight = np.concatenate([chunk_draw.fresh_log_weight for chunk_draw in draws])
    if not (np.isfinite(gradient).all() and np.isfinite(log_weight).all()):
        raise ComputationError("the E-step overflowed. Raise fit_em.steps or model.observation_sd")

    log_likelihood, log_likelihood_se = _mean_log_likelihood(log_weight)
    ess = np.concatenate([chunk_draw.ess for chunk_draw in draws])
    return Expectation(
        gradient=gradient,
        log_likelihood=log_likelihood,
        log_likelihood_se=log_likelihood_se,
        ess=float(np.median(ess)),
        samplers=samplers,
    )


def _mean_log_likelihood(log_weight: Array) -> tuple[float, float]:
    """Return the shapes' mean log-likelihood and its Monte Carlo standard error, from log weights `(shapes, B)`.

    A shape's log-likelihood is log mean(w). By the delta method, its variance is (B / ess - 1) / (B - 1), where
    1 / ess = (sum of w^2) / (sum of w)^2.
    """
    shape_count, bridge_count = log_weight.shape
    log_sum = logsumexp(log_weight, axis=1)
    log_sum_of_squares = logsumexp(2 * log_weight, axis=1)
    inverse_ess = np.exp(log_sum_of_squares - 2 * log_sum)
    variance = np.maximum(bridge_count * inverse_ess - 1, 0) / (bridge_count - 1)

    mean = log_sum.mean() - np.log(bridge_count)
    standard_error = np.sqrt(variance.sum()) / shape_count
    return mean, standard_error
