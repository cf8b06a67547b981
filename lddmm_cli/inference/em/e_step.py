"""The E-step: weigh bridges to every shape, and sum the gradients of their log weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp

from ...core.model import Array
from ...core.parallel import Pool, Purpose, chunks, stream
from ...errors import ComputationError
from ..bridges.batches import chunk_size
from ..bridges.ladder import Ladder, Rung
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
    parameters: Parameters, theta: Array, y: Array, dt: Array, effort: Effort, trails: Sequence[Trail],
    key: tuple[int, int], pool: Pool,
) -> Expectation:  # fmt: skip
    """On shapes y `(shapes, n)`, each of which goes on from its trail. `key` is the seed and the iteration."""
    ladder, parts = Ladder(parameters.integrator(theta), dt), []
    kinds = [(trail.rung, trail.rung == Rung.TEMPERED and not trail.visits) for trail in trails]
    for rung, new in sorted(set(kinds), reverse=True):  # The costliest first, so that no core waits at the end.
        members = np.flatnonzero([kind == (rung, new) for kind in kinds])
        size = chunk_size(ladder.integrator, len(y), len(dt), effort.bridges, ladder.has_path(rung))
        parts += [members[part] for part in chunks(len(members), size)]
    tasks = [(rows, y[rows], [trails[row] for row in rows]) for rows in parts]
    draws = list(pool.map(partial(_e_chunk, ladder, effort, key), tasks))

    gradients = np.array([parameters.gradient(theta, x.gradient) for x in draws])
    gradient, log_weight = gradients.sum(0), np.concatenate([x.fresh for x in draws])
    if not (np.isfinite(gradient).all() and np.isfinite(log_weight).all()):
        raise ComputationError("the E-step overflowed. Raise fit_em.steps or model.observation_sd")
    count, total = log_weight.shape[1], logsumexp(log_weight, axis=1)
    variance = np.maximum(count * np.exp(logsumexp(2 * log_weight, axis=1) - 2 * total) - 1, 0) / (count - 1)
    later = [trail for x in draws for trail in x.trails]
    return Expectation(
        gradient,
        gradients - np.outer([len(rows) / len(y) for rows in parts], gradient),
        total.mean() - np.log(count),
        np.sqrt(variance.sum()) / len(y),
        float(np.median(np.concatenate([x.ess for x in draws]))),
        tuple(later[place] for place in np.argsort(np.concatenate(parts))),
    )


def _e_chunk(ladder: Ladder, effort: Effort, key: tuple[int, int], task: tuple[np.ndarray, Array, list[Trail]]) -> Draw:
    (seed, iteration), (rows, y, trails) = key, task
    return draw(ladder, y, trails, effort, [stream(seed, Purpose.EM, iteration, int(row)) for row in rows])
