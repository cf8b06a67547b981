"""Implement the E-step: weigh bridges to every shape, and sum the gradients of their log weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from scipy.special import logsumexp

from ...core.arrays import Array
from ...core.parallel import Pool, Purpose, chunks, stream
from ...errors import ComputationError
from ..bridges.proposals import ProposalFactory, Rung
from ..parameters.vector import Parameters
from .sampling import Draw, SamplerBudget, SamplerState, draw


@dataclass(frozen=True)
class Expectation:
    gradient: Array  # (P,): of Q
    log_likelihood: float  # The mean over the shapes
    log_likelihood_se: float
    ess: float  # The median
    samplers: tuple[SamplerState, ...]  # For the next iteration


def e_step(
    parameters: Parameters,
    theta: Array,
    y: np.ndarray,
    factory: ProposalFactory,
    budget: SamplerBudget,
    samplers: Sequence[SamplerState],
    key: tuple[int, int],
    pool: Pool,
) -> Expectation:
    """Run the E-step on shapes or series y, each from its sampler's state. `key` is the seed and the iteration."""
    samplers = list(samplers)
    waiting = list(range(len(y)))
    draws: list[Draw] = []
    while waiting:  # Shapes that go up a rung are drawn again.
        parts = alike(factory, waiting, samplers, budget, len(y))
        tasks = [(rows, y[rows], [samplers[row] for row in rows]) for rows in parts]
        results = pool.map(partial(_e_chunk, factory, budget, key), tasks)
        for rows, (found, later) in zip(parts, results, strict=True):
            draws += [found] if found else []
            for row, sampler in zip(rows, later, strict=True):
                samplers[row] = sampler
        waiting = [row for row in waiting if not samplers[row].iterations]
    return _summed(parameters, theta, draws, tuple(samplers))


def _summed(parameters: Parameters, theta: Array, draws: list[Draw], samplers: tuple[SamplerState, ...]) -> Expectation:
    gradient = np.sum([parameters.gradient(theta, x.gradient) for x in draws], axis=0)
    log_weight = np.concatenate([x.fresh for x in draws])
    if not (np.isfinite(gradient).all() and np.isfinite(log_weight).all()):
        raise ComputationError("the E-step overflowed. Raise fit_em.steps or model.observation_sd")
    count = log_weight.shape[1]
    total = logsumexp(log_weight, axis=1)
    variance = np.maximum(count * np.exp(logsumexp(2 * log_weight, axis=1) - 2 * total) - 1, 0) / (count - 1)
    ess = float(np.median(np.concatenate([x.ess for x in draws])))
    return Expectation(gradient, total.mean() - np.log(count), np.sqrt(variance.sum()) / len(total), ess, samplers)


def alike(
    factory: ProposalFactory, rows: list[int], samplers: Sequence[SamplerState], budget: SamplerBudget, among: int
) -> list[list[int]]:
    """Return chunks of shapes that can be drawn together.

    The costliest come first, so that no core waits at the end.
    """

    def kind(row: int) -> tuple[int, bool]:
        return samplers[row].rung, samplers[row].rung >= Rung.IMPROVED and not samplers[row].iterations

    parts = []
    for (rung, _), group in groupby(sorted(rows, key=kind, reverse=True), kind):
        members = list(group)
        size = factory.chunk_size(among, budget.bridges, rung)
        parts += [members[part.start : part.stop] for part in chunks(len(members), size)]
    return parts


def _e_chunk(
    factory: ProposalFactory,
    budget: SamplerBudget,
    key: tuple[int, int],
    task: tuple[list[int], np.ndarray, list[SamplerState]],
) -> tuple[Draw | None, list[SamplerState]]:
    (seed, iteration) = key
    (rows, y, samplers) = task
    rngs = [stream(seed, Purpose.EM, iteration, row, samplers[0].rung) for row in rows]
    return draw(*factory.of(y, samplers[0].rung), samplers, budget, iteration, rngs)
