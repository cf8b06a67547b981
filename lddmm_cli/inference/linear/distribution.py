"""Draw and score shapes under a linearised model, where densities and conditional moments are exact.

A flattened shape `(n,)` is y = mean + sqrt(f) z. Here z is Gaussian, with the covariance C of the linearised noise and
the observation error. The factor f = nu / chi-square(nu) gives the shape Student's distribution, with the model's
tails as its nu degrees of freedom; without heavy tails, f is 1. See "The linearised model" in docs/methods/model.md.

A displacement is the part of y - mean that is due to the noise fields, without the observation error.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Integers, Mask
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, chunks_overlapping, random_stream, split_into_chunks, stream_keys
from ...core.route import Route, bridge_steps
from ...core.shard import WHOLE_RUN, Shard
from ...core.simulation import Samples, draw_factors, uniform_steps
from ..bridges.goal import ShapeGoal
from ..bridges.weighted_moments import Scores
from ..covariance.density import ConditionalGaussian, Distances
from ..covariance.linalg import group_by_gaps, landmark_block_view
from ..covariance.matrices import Matrix, project_out_nuisance
from ..covariance.subspace import ObservedSubspace
from .linearised import linearise_model

# How many coordinates are drawn or scored together: 2 MB of them. A round number, not tuned. It sets where each random
# stream of samples begins, so another value would give other samples.
_CHUNK_NUMBERS = 2**18


class ObservedGaussian(NamedTuple):
    """Hold what a density needs of the covariance of a shape's observed part."""

    precision: Matrix  # (n, n): zero for the missing coordinates, and along an integrated pose
    log_det: float  # Of the observed part's covariance
    dimensions: int  # How many directions are observed


class ShapeDistribution:
    """Represent the distribution of shapes, and of the paths to them, under the linearisation of a model.

    A path is the noise-free one plus a Brownian motion, which has the linearised noise's covariance at its end. With
    momentum, that is exact at the end and an approximation on the way.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.linear = linearise_model(Integrator(model))
        self.subspace = ObservedSubspace.of_complete_shape(model)
        self.mean: Array = self.linear.mean.reshape(model.template.shape)  # (N, d)

    @cached_property
    def covariance(self) -> Matrix:
        """Return the covariance `(n, n)` of aligned shapes: C without an integrated pose, times the mean factor."""
        return self.model.mean_factor * project_out_nuisance(self.linear.covariance, self.subspace)

    @cached_property
    def _complete_inverse(self) -> tuple[Matrix, float]:
        """Return the precision of a shape without gaps, and the log determinant of its covariance."""
        return self.linear.covariance.observed_precision(self.subspace)

    def precision(self, present: Mask) -> ObservedGaussian:
        """Invert the covariance C, for a factor of 1, of a shape that has only the coordinates `present` `(n,)`.

        Return the precision, the log determinant of the observed covariance, and the number of observed dimensions.
        """
        subspace = ObservedSubspace.of(present, self.model.pose)
        if present.all():
            precision, log_det = self._complete_inverse
        else:
            precision, log_det = self.linear.covariance.observed_precision(subspace)
        return ObservedGaussian(precision, log_det, int(subspace.dimensions))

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
        """Draw shapes with their observation error, and yield them in order, a chunk at a time.

        This is the linearised counterpart of `simulate_chunks`, except that an integrated pose is projected out.

        Parameters
        ----------
        samples
            How many shapes the whole run draws. Asking for more leaves the earlier ones alone.
        steps
            The number of equal time steps in a path. The shapes do not depend on it.
        paths
            How many of the first samples come with their whole paths.
        seed, purpose
            These choose the random streams.
        pool
            The workers that share the chunks.
        shard
            The part of the run to yield.
        """
        dt = uniform_steps(self.model.time, steps)
        draw_chunk = partial(self._draw_chunk, dt=dt, paths=paths, seed=seed, purpose=purpose)

        shard_rows = shard.share_of(samples)
        chunk_size = max(_CHUNK_NUMBERS // self.mean.size, 1)
        rows_by_chunk = chunks_overlapping(shard_rows, samples, chunk_size)
        drawn_chunks = pool.map(draw_chunk, rows_by_chunk, "simulating")
        return (chunk.restrict_to(shard_rows) for chunk in drawn_chunks)

    def _draw_chunk(self, rows: range, *, dt: Array, paths: int, seed: int, purpose: Purpose) -> Samples:
        """Draw the samples whose indices are `rows`, with paths for any that are among the run's first `paths`."""
        # With a stream for each ingredient, asking for more samples leaves the earlier ones alone.
        factor_rng, noise_rng, error_rng, path_rng = random_stream(seed, purpose, rows.start).spawn(4)

        factors = draw_factors(factor_rng, self.model.tails, len(rows))
        root_factors = np.sqrt(factors)[:, None]
        displacements = root_factors * self._draw_displacements(noise_rng, len(rows))
        errors = self.model.observation_sd * root_factors * error_rng.standard_normal(displacements.shape)
        shapes = self._align_to_mean(self.linear.mean + displacements + errors)

        path_count = max(paths - rows.start, 0)
        states = self._draw_brownian_bridges(displacements[:path_count], factors[:path_count], dt, path_rng)
        if path_count:
            states = states + self._mean_path(dt)
        return Samples(rows.start, shapes, self._align_to_mean(states), factors)

    def _draw_displacements(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `(count, n)` displacements, for a factor of 1."""
        dt = self.linear.dt
        normals = rng.standard_normal((count, len(dt), self.linear.integrator.m))
        dW = normals.transpose(1, 2, 0) * np.sqrt(dt)[:, None, None]
        return self.linear.displacement(dW).T

    def _mean_path(self, dt: Array) -> Array:
        """Return `(steps + 1, n)`: the noise-free path over the steps dt, made to end exactly on the mean."""
        route = Route(self.linear.integrator.without_noise(), dt)
        path = route.integrate(np.zeros((len(dt), 1, 1)))[:, 0, : self.mean.size]

        progress = dt.cumsum() / dt.sum()
        path[1:] += np.outer(progress, self.linear.mean - path[-1])
        return path

    def _draw_brownian_bridges(self, ends: Array, factors: Array, dt: Array, rng: np.random.Generator) -> Array:
        """Draw `(count, steps + 1, n)` Brownian bridges from zero to the displacements `ends` `(count, n)`.

        Each has one of the `factors` `(count,)` on its variance. Its increments are drawn freely, and what they leave
        of the way to the end is then shared among the steps, in proportion to their lengths dt.
        """
        count, n = ends.shape
        if not count:
            return np.empty((0, len(dt) + 1, n))

        time_shares = dt / dt.sum()
        displacements = self._draw_displacements(rng, count * len(dt)).reshape(count, -1, n)
        increments = displacements * np.sqrt(np.outer(factors, time_shares))[..., None]

        shortfall = ends - increments.sum(1)
        increments += time_shares[:, None] * shortfall[:, None]
        return np.concatenate([np.zeros((count, 1, n)), increments.cumsum(1)], axis=1)

    def _align_to_mean(self, rows: Array) -> Array:
        """Give flattened shapes `(..., n)` the pose of the mean shape, to first order, and the form `(..., N, d)`."""
        residuals = (rows - self.linear.mean).reshape(-1, self.mean.size)
        aligned_residuals = self.subspace.project(residuals.T).T
        return self.mean + aligned_residuals.reshape(*rows.shape[:-1], *self.mean.shape)

    def score_chunks(
        self,
        shapes: Array,
        steps: int = 1,
        paths: int = 0,
        seed: int = 0,
        pool: Pool = SERIAL,
        keys: Integers | None = None,
    ) -> Iterator[Scores]:
        """Yield the shapes' exact log-likelihoods, imputed landmarks and any paths, in order, a chunk at a time.

        Parameters
        ----------
        shapes
            `(count, N, d)`, with NaN where a landmark is missing.
        steps
            The number of time steps in a path.
        paths
            How many random paths to draw to each shape.
        seed
            The seed of the paths' random streams.
        pool
            The workers that share the chunks.
        keys
            `(count,)`: the key of each shape's own random stream. By default it comes from the shape's coordinates.
        """
        if keys is None:
            keys = stream_keys(shapes)
        y = shapes.reshape(len(shapes), -1)
        self.linear.require_reachable(y)

        numbers_per_shape = self.mean.size * (1 + paths * steps)
        chunk_size = max(_CHUNK_NUMBERS // numbers_per_shape, 1)
        keyed_chunks = [(keys[rows].tolist(), y[rows]) for rows in split_into_chunks(len(y), chunk_size)]

        dt = bridge_steps(self.model.time, steps)
        score_chunk = partial(self._score_chunk, dt=dt, paths=paths, seed=seed)
        return pool.map(score_chunk, keyed_chunks, "scoring")

    def _score_chunk(self, chunk: tuple[list[int], Array], *, dt: Array, paths: int, seed: int) -> Scores:
        """Score one chunk, which holds the keys of the shapes' random streams and the flattened shapes."""
        keys, y = chunk
        N, d = self.mean.shape
        tails = self.model.tails

        log_likelihood = np.empty(len(y))
        imputed = y.copy()
        landmark_covariance = np.zeros((len(y), N, d, d))
        drawn_paths = np.empty((len(y), paths, len(dt) + 1, N, d))
        route = Route(self.linear.integrator, dt)
        mean_path = self._mean_path(dt) if paths else 0

        for present, rows in group_by_gaps(y):
            precision, log_det, dimensions = self.precision(present)
            residuals = np.nan_to_num(y[rows] - self.linear.mean)
            squared_distances = np.vecdot(residuals @ precision, residuals)
            distances = Distances(squared_distances, np.array(log_det), np.array(dimensions))
            log_likelihood[rows] = distances.log_density(tails)

            if not present.all():
                hidden = ~present
                hidden_means, hidden_covariances = self._impute(residuals, hidden, distances)
                imputed[np.ix_(rows, hidden)] = hidden_means
                landmark_covariance[np.ix_(rows, hidden[::d])] = hidden_covariances

            if not paths:
                continue
            precision_factors = distances.precision_factor(tails)
            for row, residual, precision_factor in zip(rows, residuals, precision_factors, strict=True):
                rng = random_stream(seed, Purpose.BRIDGE, keys[row])
                # Given the shape, its factor is (nu + squared distance) / chi-square(nu + dimensions).
                factors = draw_factors(rng, tails + dimensions, paths) / precision_factor
                displacements = self._draw_displacements_given(residual, precision, factors, rng)
                states = mean_path + self._draw_brownian_bridges(displacements, factors, dt, rng)
                drawn_paths[row] = ShapeGoal(route, y[row]).paths(states)

        return Scores.from_exact_values(log_likelihood, imputed.reshape(-1, N, d), landmark_covariance, drawn_paths)

    def _impute(self, residuals: Array, hidden: Mask, distances: Distances) -> tuple[Array, Array]:
        """Return the conditional moments of the coordinates that are `hidden` in each of some shapes.

        The shapes' `residuals` `(shapes, n)` from the mean are zero where they are hidden. With P the precision of a
        complete shape and h the hidden coordinates, the Gaussian moments are mean[h] - P[h, h]^-1 P[h] residual and
        P[h, h]^-1. The covariance is multiplied by the mean of each shape's factor, given its distance.

        Returns
        -------
        means
            `(shapes, hidden coordinates)`
        covariances
            `(shapes, hidden landmarks, d, d)`
        """
        complete_precision, _ = self._complete_inverse
        conditional = ConditionalGaussian(complete_precision, hidden, self.model.pose)
        means = self.linear.mean[hidden] - residuals @ conditional.hidden_columns @ conditional.covariance

        landmark_blocks = landmark_block_view(conditional.covariance, self.mean.shape[1])
        covariances = np.multiply.outer(distances.mean_factor(self.model.tails), landmark_blocks)
        return means, covariances

    def _draw_displacements_given(
        self, residual: Array, precision: Matrix, factors: Array, rng: np.random.Generator
    ) -> Array:
        """Draw `(paths, n)` displacements given a shape's `residual` `(n,)` from the mean, one for each factor.

        By Matheron's rule, a free displacement u and a free error e are corrected for how far they miss the shape:

            u + (C - sd^2 I) precision (residual - u - e).
        """
        sd = self.model.observation_sd
        root_factors = np.sqrt(factors)[:, None]
        displacements = root_factors * self._draw_displacements(rng, len(factors))
        errors = sd * root_factors * rng.standard_normal(displacements.shape)

        force = (residual - displacements - errors) @ precision
        return displacements + force @ self.linear.covariance - sd**2 * force
