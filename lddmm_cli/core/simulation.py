"""Draw shapes from a model, and judge whether a time grid is fine enough for it.

Samples are drawn in chunks. A chunk's size follows from the model and the number of steps, and its random numbers from
the seed and the index of its first sample. So a sample is the same, whoever draws it and however many are asked for.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array
from .compiled.lanes import WIDTH
from .integrator import Integrator
from .model import Model, radius
from .parallel import SERIAL, Pool, Purpose, chunks_overlapping, random_stream
from .shard import WHOLE_RUN, Shard

# These three set the size of a chunk, so a change to any of them changes the shapes that a seed gives.
# The work in a chunk, counted in pairs of a landmark and a Brownian motion. A round number: some tens of milliseconds.
_WORK_PER_CHUNK = 2e7
# Added to the number of landmarks, for the work that does not grow with them. A rough judgement.
_OVERHEAD_LANDMARKS = 4
# The most groups of WIDTH paths in a chunk. A round number, not tuned.
_MAX_GROUPS_PER_CHUNK = 64

# The normal variates that are drawn at a time. A round number, few enough to stay in the processor's cache.
_VARIATES_PER_DRAW = 2**16

# How many times over the step error of the noise-free path counts, since it does not average out. A judgement.
_NOISE_FREE_ERROR_WEIGHT = 4

# Where there is next to no noise, the template's radius divided by this stands in for the spread. A round number.
_RADIUS_PER_LEAST_SPREAD = 100


@dataclass(frozen=True)
class Samples:
    """Hold a chunk of consecutive samples from a model."""

    first_index: int  # The index of the chunk's first sample, among all the samples of the run
    shapes: Array  # (samples, N, d): observation noise included
    paths: Array  # (paths, steps + 1, N, d): the whole paths of the chunk's first samples, if any were asked for
    factors: Array  # (samples,): the random factor on the variance of each sample's noise

    def restrict_to(self, indices: range) -> "Samples":
        """Return those of the samples whose index in the whole run is among `indices`, which must overlap the chunk."""
        start = max(indices.start - self.first_index, 0)
        rows = slice(start, indices.stop - self.first_index)
        return Samples(self.first_index + start, self.shapes[rows], self.paths[rows], self.factors[rows])


def draw_factors(rng: np.random.Generator, tails: float, count: int) -> Array:
    """Draw the factors `(count,)` on the variance of shapes' noise: tails / chi-square(tails).

    With infinite `tails` they are all 1, and no random number is used.
    """
    if np.isfinite(tails):
        return tails / rng.chisquare(tails, count)
    return np.ones(count)


def uniform_steps(time: float, steps: int) -> Array:
    """Return the lengths `(steps,)` of equal steps that add up to `time`."""
    return np.full(steps, time / steps)


def add_steady_shift(paths: Array, shift: Array, dt: Array) -> Array:
    """Return the paths with a shift added at a steady pace: none at the start, and the whole of it at the end.

    `paths` is `(..., shapes, steps + 1, N, d)`, and each shape has its `shift` `(shapes, N, d)`. dt `(steps,)` has
    the lengths of the steps.
    """
    elapsed_share = np.cumsum([0, *dt]) / dt.sum()
    return paths + np.einsum("k,sia->skia", elapsed_share, shift)


def chunk_size(model: Model, steps: int) -> int:
    """Return how many samples of so many `steps` are drawn at a time: a multiple of WIDTH, less for a larger model."""
    evaluations = 2 * steps  # Heun's method evaluates the fields twice in a step.
    work_per_group = evaluations * WIDTH * (len(model.template) + _OVERHEAD_LANDMARKS) * model.noise_size
    groups = np.clip(_WORK_PER_CHUNK // work_per_group, 1, _MAX_GROUPS_PER_CHUNK)
    return WIDTH * int(groups)


@dataclass(frozen=True)
class _Simulation:
    """Hold all that a worker needs to draw any chunk of a run."""

    integrator: Integrator
    dt: Array  # (steps,)
    chunk_size: int
    sample_count: int  # In the whole run
    path_count: int  # How many of the run's first samples keep their whole paths
    seed: int
    purpose: Purpose


def simulate_chunks(
    model: Model,
    samples: int,
    steps: int = 100,
    paths: int = 0,
    seed: int = 0,
    pool: Pool = SERIAL,
    purpose: Purpose = Purpose.SIMULATE,
    shard: Shard = WHOLE_RUN,
) -> Iterator[Samples]:
    """Return an iterator over chunks of shapes that are drawn from a model by its flow, in order.

    Asking for more samples leaves the earlier ones as they are.

    Parameters
    ----------
    model
        A model that has no course.
    samples
        How many shapes the whole run draws.
    steps
        The number of equal time steps.
    paths
        How many of the first samples keep their whole paths.
    seed, purpose
        What decides the random numbers.
    pool
        The workers that draw the chunks.
    shard
        The share of the samples that is wanted. Only the chunks that hold some of them are drawn, just as the whole
        run would draw them, and the other samples in those chunks are dropped.
    """
    simulation = _Simulation(
        integrator=Integrator(model),
        chunk_size=chunk_size(model, steps),
        dt=uniform_steps(model.time, steps),
        sample_count=samples,
        path_count=paths,
        seed=seed,
        purpose=purpose,
    )
    share = shard.share_of(samples)
    first_indices = [chunk.start for chunk in chunks_overlapping(share, samples, simulation.chunk_size)]
    whole_chunks = pool.map(partial(_draw, simulation), first_indices, "simulating")
    return (chunk.restrict_to(share) for chunk in whole_chunks)


def simulate(model: Model, samples: int, steps: int = 100, seed: int = 0, pool: Pool = SERIAL) -> Array:
    """Draw shapes `(samples, N, d)` from a model, in so many time `steps`.

    They have their observation noise, and are not aligned.
    """
    chunks = simulate_chunks(model, samples, steps=steps, seed=seed, pool=pool)
    return np.concatenate([chunk.shapes for chunk in chunks])


def _draw(simulation: _Simulation, first: int) -> Samples:
    """Draw the chunk of a simulation that begins with the sample `first`.

    A whole chunk of paths is integrated even at the end of a run, so that no sample depends on how many there are.
    """
    integrator = simulation.integrator
    model = integrator.model
    dt = simulation.dt
    size = simulation.chunk_size
    groups = size // WIDTH
    sample_count = min(size, simulation.sample_count - first)
    path_count = int(np.clip(simulation.path_count - first, 0, sample_count))

    rng = random_stream(simulation.seed, simulation.purpose, first)
    factors = draw_factors(rng, model.tails, size)
    x = integrator.initial_states(groups, WIDTH)
    paths = np.empty((path_count, len(dt) + 1, *model.template.shape))
    paths[:, 0] = model.template

    # Several steps are taken in one call, unless the states between them are to be kept.
    steps_per_call = 1
    if not path_count:
        steps_per_call = max(1, _VARIATES_PER_DRAW // (size * integrator.m))

    for k in range(0, len(dt), steps_per_call):
        steps = dt[k : k + steps_per_call]
        dW = integrator.draw_increments(rng, steps, groups, WIDTH)
        if np.isfinite(model.tails):
            dW *= np.sqrt(factors).reshape(groups, 1, WIDTH)
        x = integrator.advance(x, dW, steps)
        if path_count:
            paths[:, k + 1] = _first_shapes(integrator, x, path_count)
    integrator.require_bounded(x)

    endpoints = _first_shapes(integrator, x, sample_count)
    error_sd = model.observation_sd * np.sqrt(factors[:sample_count, None, None])
    shapes = endpoints + error_sd * rng.standard_normal(endpoints.shape)
    return Samples(first, shapes, paths, factors[:sample_count])


def _first_shapes(integrator: Integrator, x: Array, count: int) -> Array:
    """Return a copy of the landmarks of the first `count` paths in x `(groups, D, WIDTH)`, as `(count, N, d)`."""
    q = x[:, : integrator.n]
    shapes = q.mT.reshape(len(x) * WIDTH, integrator.N, integrator.d)
    return shapes[:count].copy()


def step_error(model: Model, dt: Array) -> float:
    """Return how far endpoints move when each of the steps dt `(steps,)` is halved, as a share of their spread.

    WIDTH trial paths are integrated both ways, each on one Brownian path. The first has no noise. With e_i the mean
    squared change in the coordinates of endpoint i, the result is

        sqrt((mean(e) + 4^2 e_0) / variance),

    where the variance is that of a coordinate among the endpoints, with the observation error. So the error of the
    noise-free path counts four times over, since it does not average out. If a path overflows, the result is huge.
    See "Integration" in `docs/methods/model.md`.
    """
    integrator = Integrator(model)
    rng = random_stream(0, Purpose.STEPS)
    coarse = integrator.initial_states(groups=1, paths=WIDTH)
    fine = coarse
    for step in dt:
        halves = np.full(2, step / 2)
        dW = integrator.draw_increments(rng, halves, groups=1, paths=WIDTH)
        dW[..., 0] = 0
        coarse = integrator.step(coarse, dW.sum(0), step)
        fine = integrator.advance(fine, dW, halves)

    with np.errstate(all="ignore"):
        changes = (coarse - fine)[0, : integrator.n]
        squared_errors = np.mean(changes**2, axis=0)
        weighted_error = squared_errors.mean() + _NOISE_FREE_ERROR_WEIGHT**2 * squared_errors[0]

        least_spread = radius(model.template) / _RADIUS_PER_LEAST_SPREAD
        least_variance = model.observation_sd**2 + least_spread**2 + 1e-300
        endpoints = fine[0, : integrator.n]
        variance = endpoints.var(1).mean() + least_variance

        share = np.sqrt(weighted_error / variance)
        return float(np.nan_to_num(share, nan=np.inf))
