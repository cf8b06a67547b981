"""Draw shapes from a model, and judge whether a time grid is fine enough for it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Array
from .compiled.lanes import WIDTH
from .integrator import Integrator
from .model import Model, radius
from .parallel import SERIAL, Pool, Purpose, chunks_over, stream
from .shard import WHOLE_RUN, Shard

_CHUNK_WORK = 2e7  # Kernel pairs in a chunk: some tens of milliseconds.
_SLAB = 2**16  # Normal variates drawn at a time, few enough to stay in cache.


@dataclass(frozen=True)
class Samples:
    first: int  # The index of the first, among all samples.
    shapes: Array  # (samples, N, d), observation noise included
    paths: Array  # (kept, steps + 1, N, d)
    factors: Array  # (samples,): on the variance of each one's noise

    def within(self, wanted: range) -> "Samples":
        """Keep those of the samples whose indices are `wanted`."""
        rows = slice(max(wanted.start - self.first, 0), wanted.stop - self.first)
        return Samples(self.first + rows.start, self.shapes[rows], self.paths[rows], self.factors[rows])


def draw_factors(rng: np.random.Generator, tails: float, count: int) -> Array:
    return tails / rng.chisquare(tails, count) if np.isfinite(tails) else np.ones(count)


def uniform_steps(time: float, steps: int) -> Array:
    return np.full(steps, time / steps)


def drifting(paths: Array, shift: Array, dt: Array) -> Array:
    """Return paths `(..., n, steps + 1, N, d)` with each one's `shift` `(n, N, d)` added at a steady pace."""
    return paths + np.einsum("k,sia->skia", np.cumsum([0, *dt]) / dt.sum(), shift)


def chunk_size(model: Model, steps: int) -> int:
    work = 2 * steps * WIDTH * (len(model.template) + 4) * model.noise_size
    return WIDTH * int(np.clip(_CHUNK_WORK // work, 1, 64))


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
    """Yield samples in order, with whole paths for the first `paths`. Asking for more leaves the earlier ones alone.

    A `shard` draws only the chunks that have some of its samples, just as the whole run would, and yields its own.
    """
    integrator = Integrator(model)
    size = chunk_size(model, steps)
    draw = partial(_draw, integrator, uniform_steps(model.time, steps), size, samples, paths, seed, purpose)
    wanted = shard.share_of(samples)
    firsts = [rows.start for rows in chunks_over(wanted, samples, size)]
    return (chunk.within(wanted) for chunk in pool.map(draw, firsts, "simulating"))


def simulate(model: Model, samples: int, steps: int = 100, seed: int = 0, pool: Pool = SERIAL) -> Array:
    """Draw shapes `(samples, N, d)` with their observation noise, before any alignment."""
    return np.concatenate([chunk.shapes for chunk in simulate_chunks(model, samples, steps, 0, seed, pool)])


def _draw(
    integrator: Integrator, dt: Array, size: int, samples: int, paths: int, seed: int, purpose: Purpose, first: int
) -> Samples:
    rng = stream(seed, purpose, first)
    model = integrator.model
    groups = size // WIDTH
    count = min(size, samples - first)
    kept = int(np.clip(paths - first, 0, count))

    def landmarks(x: Array, count: int) -> Array:
        return x[:, : integrator.n].mT.reshape(size, *model.template.shape)[:count].copy()

    x = integrator.initial(groups, WIDTH)
    factors = draw_factors(rng, model.tails, size)
    path = np.empty((kept, len(dt) + 1, *model.template.shape))
    path[:, 0] = model.template
    slab = 1 if kept else max(1, _SLAB // (size * integrator.m))
    for k in range(0, len(dt), slab):
        steps = dt[k : k + slab]
        dW = integrator.increments(rng, steps, groups, WIDTH)
        if np.isfinite(model.tails):
            dW *= np.sqrt(factors).reshape(groups, 1, WIDTH)
        x = integrator.advance(x, dW, steps)
        if kept:
            path[:, k + 1] = landmarks(x, kept)
    integrator.check(x)
    shapes = landmarks(x, count)
    sd = model.observation_sd * np.sqrt(factors[:count, None, None])
    return Samples(first, shapes + sd * rng.standard_normal(shapes.shape), path, factors[:count])


def step_error(model: Model, dt: Array) -> float:
    """Return how far endpoints move when each step is halved on the same Brownian path, relative to their spread.

    The error of the noise-free path counts four times over, since it does not average out.
    """
    integrator = Integrator(model)
    rng = stream(0, Purpose.STEPS)
    coarse = fine = integrator.initial(1, WIDTH)
    for step in dt:
        halves = np.full(2, step / 2)
        dW = integrator.increments(rng, halves, 1, WIDTH)
        dW[..., 0] = 0
        coarse = integrator.step(coarse, dW.sum(0), step)
        fine = integrator.advance(fine, dW, halves)
    with np.errstate(all="ignore"):
        errors = np.mean((coarse - fine)[0, : integrator.n] ** 2, axis=0)
        # The radius stands in for the spread where there is next to no noise.
        floor = model.observation_sd**2 + (radius(model.template) / 100) ** 2 + 1e-300
        variance = fine[0, : integrator.n].var(1).mean() + floor
        return float(np.nan_to_num(np.sqrt((errors.mean() + 4**2 * errors[0]) / variance), nan=np.inf))
