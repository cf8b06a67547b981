"""The E-step: weigh bridges to every shape, and sum the gradients of their log weights."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logsumexp, softmax

from ...core.integrator import Gradient, Integrator, padded
from ...core.model import Array
from ...core.parallel import Pool, Purpose, stream
from ...errors import ComputationError
from ..bridges.batches import innovations, shape_chunks
from ..bridges.filtered import FilteredGuide
from ..linear.linearised import Linearised
from ..parameters.vector import Parameters


@dataclass(frozen=True)
class Expectation:
    gradient: Array  # (P,): of Q
    scatter: Array  # (chunks, P): each chunk's gradient, less its share of the whole
    log_likelihood: float  # The mean over the shapes
    log_likelihood_se: float
    ess: float  # The median


def e_step(
    parameters: Parameters, theta: Array, y: Array, dt: Array, bridges: int, key: tuple[int, int], pool: Pool
) -> Expectation:
    """On shapes y `(shapes, n)`. `key` is the seed and the iteration."""
    integrator, bridges = parameters.integrator(theta), padded(bridges)
    work = partial(_e_chunk, integrator, Linearised.of(integrator, dt), dt, bridges, key)
    results = pool.map(work, shape_chunks(integrator, y, len(dt), bridges))
    gradients, weights = zip(*((parameters.gradient(theta, x), weight) for x, weight in results), strict=True)
    gradient, log_weight = np.sum(gradients, axis=0), np.concatenate(weights)
    if not (np.isfinite(gradient).all() and np.isfinite(log_weight).all()):
        raise ComputationError("the E-step overflowed. Raise fit_em.steps or model.observation_sd")
    ess = 1 / np.sum(softmax(log_weight, axis=1) ** 2, axis=1)
    return Expectation(
        gradient,
        np.array(gradients) - np.outer([len(x) / len(y) for x in weights], gradient),
        logsumexp(log_weight, axis=1).mean() - np.log(bridges),
        np.sqrt(np.sum(np.maximum(bridges / ess - 1, 0)) / (bridges - 1)) / len(y),
        float(np.median(ess)),
    )


def _e_chunk(
    integrator: Integrator, prior: Linearised, dt: Array, bridges: int, key: tuple[int, int], chunk: tuple[range, Array]
) -> tuple[Gradient, Array]:
    (seed, iteration), (indices, y) = key, chunk
    rngs = [stream(seed, Purpose.EM, iteration, index) for index in indices]
    guide = FilteredGuide.aimed(integrator, prior, y, dt)
    # Mirrored pairs of innovations cancel the odd part of the gradient's noise.
    Z, error = (np.concatenate([half, -half], -1) for half in innovations(rngs, integrator, dt, bridges // 2))
    sweep = guide.sweep(Z, error, guide.factors(rngs, bridges))
    return guide.gradient(sweep, softmax(sweep.log_weight, axis=1)), sweep.log_weight
