"""The E-step: weigh bridges to every shape, and sum the gradients of their log weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from scipy.special import logsumexp

from ...core.model import Array
from ...core.parallel import Pool, Purpose, chunks, stream
from ...errors import ComputationError
from ..bridges.ladder import Ladders, Rung
from ..parameters.vector import Parameters
from .sampling import Draw, Effort, Trail, draw


@dataclass(frozen=True)
class Expectation:
    gradient: Array  # (P,): of Q
    scatter: Array  # (chunks, P): each chunk's gradient, less its share of the whole
    log_likelihood: float  # The mean over the shapes
    log_likelihood_se: float
    ess: float  # The median
    trails: tuple[Trail, ...]  # For the next iteration


def e_step(
    parameters: Parameters, theta: Array, y: np.ndarray, ladders: Ladders, effort: Effort, trails: Sequence[Trail],
    key: tuple[int, int], pool: Pool,
) -> Expectation:  # fmt: skip
    """On shapes or series y, each of which goes on from its trail. `key` is the seed and the iteration."""
    trails, draws = list(trails), []
    waiting = list(range(len(y)))
    while waiting:  # Shapes that go up a rung are drawn again.
        parts, waiting = alike(ladders, waiting, trails, effort, len(y)), []
        tasks = [(rows, y[rows], [trails[row] for row in rows]) for rows in parts]
        for rows, (found, later) in zip(parts, pool.map(partial(_e_chunk, ladders, effort, key), tasks), strict=True):
            draws += [found] if found else []
            for row, trail in zip(rows, later, strict=True):
                trails[row] = trail
            waiting += [row for row in rows if not trails[row].visits]

    gradients = np.array([parameters.gradient(theta, x.gradient) for x in draws])
    gradient, log_weight = gradients.sum(0), np.concatenate([x.fresh for x in draws])
    if not (np.isfinite(gradient).all() and np.isfinite(log_weight).all()):
        raise ComputationError("the E-step overflowed. Raise fit_em.steps or model.observation_sd")
    count, total = log_weight.shape[1], logsumexp(log_weight, axis=1)
    variance = np.maximum(count * np.exp(logsumexp(2 * log_weight, axis=1) - 2 * total) - 1, 0) / (count - 1)
    return Expectation(
        gradient,
        gradients - np.outer([len(x.ess) / len(y) for x in draws], gradient),
        total.mean() - np.log(count),
        np.sqrt(variance.sum()) / len(y),
        float(np.median(np.concatenate([x.ess for x in draws]))),
        tuple(trails),
    )


def alike(ladders: Ladders, rows: list[int], trails: Sequence[Trail], effort: Effort, among: int) -> list[list[int]]:
    """Chunks of shapes that can be drawn together. The costliest come first, so that no core waits at the end."""

    def kind(row: int) -> tuple[int, bool]:
        return trails[row].rung, trails[row].rung == Rung.TEMPERED and not trails[row].visits

    parts = []
    for (rung, _), group in groupby(sorted(rows, key=kind, reverse=True), kind):
        members = list(group)
        size = ladders.chunk_size(among, effort.bridges, rung)
        parts += [members[part.start : part.stop] for part in chunks(len(members), size)]
    return parts


def _e_chunk(
    ladders: Ladders, effort: Effort, key: tuple[int, int], task: tuple[list[int], np.ndarray, list[Trail]]
) -> tuple[Draw | None, list[Trail]]:
    (seed, iteration), (rows, y, trails) = key, task
    rngs = [stream(seed, Purpose.EM, iteration, row, trails[0].rung) for row in rows]
    return draw(*ladders.of(y, trails[0].rung), trails, effort, iteration, rngs)
