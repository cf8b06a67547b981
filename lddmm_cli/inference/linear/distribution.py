"""Define a shape's Student distribution under a linearised model: exact samples, densities and conditional moments."""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, chunks, chunks_over, stream, stream_keys
from ...core.route import Route, bridge_steps
from ...core.shard import WHOLE_RUN, Shard
from ...core.simulation import Samples, draw_factors, uniform_steps
from ..bridges.goal import ShapeGoal
from ..bridges.weighted_moments import Scores
from ..covariance.density import Conditional, Distances
from ..covariance.linalg import blocks, patterns
from ..covariance.matrices import Matrix, projected
from ..covariance.subspace import ObservedSubspace
from .linearised import linearised

_CHUNK_NUMBERS = 2**18  # Coordinates that are drawn or scored together


class ShapeDistribution:
    """A path is the noise-free one plus a Brownian motion, which has the linearised noise's covariance at its end.

    With momentum, that is exact at the end and an approximation on the way.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.linear = linearised(Integrator(model))
        self.subspace = ObservedSubspace.complete(model)
        self.mean: Array = self.linear.mean.reshape(model.template.shape)

    @cached_property
    def covariance(self) -> Matrix:
        """Return the covariance of aligned shapes, with the tails' mean factor in it."""
        return self.model.mean_factor * projected(self.linear.covariance, self.subspace)

    @cached_property
    def _complete(self) -> tuple[Matrix, float]:
        return self.linear.covariance.observed_precision(self.subspace)

    def precision(self, present: np.ndarray) -> tuple[Matrix, float, int]:
        """Return the precision of what is seen, the log determinant of its covariance, and its dimension."""
        subspace = ObservedSubspace.of(present, self.model.pose)
        precision, log_det = self._complete if present.all() else self.linear.covariance.observed_precision(subspace)
        return precision, log_det, int(subspace.dimensions)

    def _noise(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `(count, n)` displacements, for a factor of 1 and without the observation error."""
        dW = rng.standard_normal((count, len(self.linear.dt), self.linear.integrator.m))
        return self.linear.displacement(dW.transpose(1, 2, 0) * np.sqrt(self.linear.dt)[:, None, None]).T

    def _mean_path(self, dt: Array) -> Array:
        """Return `(steps + 1, n)`: the noise-free path, made to end exactly on the mean."""
        route = Route(self.linear.integrator.without_noise(), dt)
        path = route.follow(np.zeros((len(dt), 1, 1)))[:, 0, : self.mean.size]
        path[1:] += np.outer(dt.cumsum() / dt.sum(), self.linear.mean - path[-1])
        return path

    def _bridges(self, ends: Array, factors: Array, dt: Array, rng: np.random.Generator) -> Array:
        """Draw `(count, steps + 1, n)` Brownian bridges from zero to displacements `(count, n)`."""
        (count, n) = ends.shape
        shares = dt / dt.sum()
        if not count:
            return np.empty((0, len(dt) + 1, n))
        steps = self._noise(rng, count * len(dt)).reshape(count, -1, n) * np.sqrt(np.outer(factors, shares))[..., None]
        steps += shares[:, None] * (ends - steps.sum(1))[:, None]
        return np.concatenate([np.zeros((count, 1, n)), steps.cumsum(1)], axis=1)

    def sample_chunks(
        self,
        samples: int,
        steps: int = 1,
        paths: int = 0,
        seed: int = 0,
        pool: Pool = SERIAL,
        purpose: Purpose = Purpose.SIMULATE,
        shard: Shard = WHOLE_RUN,
    ) -> Iterator[Samples]:
        """Do what `simulate_chunks` does. An integrated pose is projected out, and only paths depend on the steps."""
        draw = partial(self._draw, uniform_steps(self.model.time, steps), paths, seed, purpose)
        wanted = shard.share_of(samples)
        parts = chunks_over(wanted, samples, max(_CHUNK_NUMBERS // self.mean.size, 1))
        return (chunk.within(wanted) for chunk in pool.map(draw, parts, "simulating"))

    def _draw(self, dt: Array, paths: int, seed: int, purpose: Purpose, rows: range) -> Samples:
        # With a stream for each part, asking for more samples leaves the earlier ones alone.
        of_factors, of_noise, of_errors, of_paths = stream(seed, purpose, rows.start).spawn(4)
        factors = draw_factors(of_factors, self.model.tails, len(rows))
        kept = max(paths - rows.start, 0)
        ends = np.sqrt(factors)[:, None] * self._noise(of_noise, len(rows))
        errors = self.model.observation_sd * np.sqrt(factors)[:, None] * of_errors.standard_normal(ends.shape)
        shapes = self._unposed(self.linear.mean + ends + errors)
        states = self._bridges(ends[:kept], factors[:kept], dt, of_paths) + (self._mean_path(dt) if kept else 0)
        return Samples(rows.start, shapes, self._unposed(states), factors)

    def _unposed(self, rows: Array) -> Array:
        """Give rows `(..., n)` the pose of the mean shape, to first order, and the form `(..., N, d)`."""
        gaps = self.subspace.project((rows - self.linear.mean).reshape(-1, self.mean.size).T).T
        return self.mean + gaps.reshape(*rows.shape[:-1], *self.mean.shape)

    def score_chunks(
        self,
        shapes: Array,
        steps: int = 1,
        paths: int = 0,
        seed: int = 0,
        pool: Pool = SERIAL,
        keys: np.ndarray | None = None,
    ) -> Iterator[Scores]:
        """Score shapes `(n, N, d)`, impute their missing landmarks, and draw so many `paths` to each.

        The `keys` of their random streams are by default from their coordinates.
        """
        keys = stream_keys(shapes) if keys is None else keys
        y = shapes.reshape(len(shapes), -1)
        self.linear.require_reach(y)
        size = max(_CHUNK_NUMBERS // (self.mean.size * (1 + paths * steps)), 1)
        score = partial(self._score, bridge_steps(self.model.time, steps), paths, seed)
        return pool.map(score, [(keys[rows].tolist(), y[rows]) for rows in chunks(len(y), size)], "scoring")

    def _score(self, dt: Array, paths: int, seed: int, chunk: tuple[list[int], Array]) -> Scores:
        keys, y = chunk
        N, d = self.mean.shape
        tails = self.model.tails
        log_likelihood = np.empty(len(y))
        filled = y.copy()
        covariance = np.zeros((len(y), N, d, d))
        kept = np.empty((len(y), paths, len(dt) + 1, N, d))
        route = Route(self.linear.integrator, dt)
        mean_path = self._mean_path(dt) if paths else 0
        for present, rows in patterns(y):
            precision, log_det, dimensions = self.precision(present)
            gap = np.nan_to_num(y[rows] - self.linear.mean)
            found = Distances(np.vecdot(gap @ precision, gap), np.array(log_det), np.array(dimensions))
            log_likelihood[rows] = found.log_density(tails)
            if not present.all():
                given = Conditional(self._complete[0], ~present, self.model.pose)
                filled[np.ix_(rows, ~present)] = self.linear.mean[~present] - gap @ given.columns @ given.covariance
                left = blocks(given.covariance, d)
                covariance[np.ix_(rows, ~present[::d])] = np.multiply.outer(found.mean_factor(tails), left)
            for row, own, weight in zip(rows, gap, found.precision_factor(tails), strict=True) if paths else ():
                rng = stream(seed, Purpose.BRIDGE, keys[row])
                factors = draw_factors(rng, tails + dimensions, paths) / weight
                states = mean_path + self._bridges(self._ends(own, precision, factors, rng), factors, dt, rng)
                kept[row] = ShapeGoal(route, y[row]).paths(states)
        return Scores.exact(log_likelihood, filled.reshape(-1, N, d), covariance, kept)

    def _ends(self, gap: Array, precision: Matrix, factors: Array, rng: np.random.Generator) -> Array:
        """Draw displacements given a shape's `gap` from the mean, by Matheron's rule."""
        sd = self.model.observation_sd
        sizes = np.sqrt(factors)[:, None]
        ends = sizes * self._noise(rng, len(factors))
        force = (gap - ends - sd * sizes * rng.standard_normal(ends.shape)) @ precision
        return ends + force @ self.linear.covariance - sd**2 * force
