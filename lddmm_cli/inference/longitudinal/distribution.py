"""Define the Student distribution of a series under the linear mixed model: exact samples, densities and forecasts."""

from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, stream
from ...core.simulation import draw_factors
from ...stats.sample import Sample
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import blocks, symmetric_root
from ..covariance.subspace import pose_carrier
from .cohort import Batch, batches_of, even_times, subject_keys
from .marginal import MarginalGaussian
from .mixed_model import Component, component_covariances
from .trend import Trend


class SeriesDistribution:
    """It covers the model's span, and the `times` too."""

    def __init__(self, model: Model, times: Array) -> None:
        self.model = model
        self.trend = Trend(model, times)
        self.structure = component_covariances(model, self.trend)

    @cached_property
    def _roots(self) -> Array:
        return symmetric_root(self.structure.covariances)

    def draw(self, times: Array, shown: Array, factors: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a subject's departures from the trend for each of the `factors`.

        They are `(subjects, V, n)` at its visits' `times`, with their errors; and likewise at those `shown`, without.
        """
        every, places = np.unique([*times, *shown], return_inverse=True)

        def noise(component: Component, count: int) -> Array:
            normal = rng.standard_normal((len(factors), count, self.trend.n))
            return np.sqrt(factors)[:, None, None] * normal @ self._roots[component]

        steps = np.diff(every, prepend=min(every[0], 0))
        latent = np.cumsum(np.sqrt(steps)[:, None] * noise(Component.WANDER, len(every)), axis=1)
        latent += (self.trend.carry(every) @ noise(Component.BASELINE, 1)[:, 0].T).transpose(2, 0, 1)
        latent += (every - self.structure.pivot)[:, None] * noise(Component.SLOPE, 1)
        seen, kept = np.split(latent[:, places], [len(times)], axis=1)
        return seen + noise(Component.ERROR, len(times)), kept

    def _predicted(self, times: Array, shown: Array, forces: Array) -> Array:
        """Multiply `forces` `(..., V, n)` by the covariance between the times `shown` and the visits."""
        (baseline, wander, slope, _) = self.structure.covariances
        pivot = self.structure.pivot
        carried = np.tensordot(forces, self.trend.carry(times), 2) @ baseline
        together = np.minimum.outer(shown, times) - min(times[0], 0)
        total = np.tensordot(carried, self.trend.carry(shown), (-1, -1)) + together @ forces @ wander
        return total + np.outer(shown - pivot, times - pivot) @ forces @ slope

    def score(self, sample: Sample, steps: int = 1, paths: int = 0, seed: int = 0, pool: Pool = SERIAL) -> Scores:
        """Do what `score_series` does, with no bridges."""
        batches = batches_of(sample, self.model.pose)
        work = partial(self._score, sample, subject_keys(sample), steps, paths, seed)
        found = Scores.join(part for parts in pool.nearby().map(work, batches, "scoring") for part in parts)
        rows = np.argsort(np.concatenate([x.rows.ravel() for x in batches]))
        subjects = np.argsort(np.concatenate([sample.subjects[x.rows[:, 0]] for x in batches]))
        mean = np.where(np.isnan(sample.shapes), found.conditional_mean[rows] + sample.shift, sample.shapes)
        covariance = found.conditional_covariance[rows]
        return Scores.exact(found.log_likelihood[subjects], mean, covariance, found.paths[subjects])

    def _score(self, sample: Sample, keys: list[int], steps: int, paths: int, seed: int, batch: Batch) -> list[Scores]:
        model = self.model
        (N, d) = self.model.template.shape
        parts = []
        marginal = MarginalGaussian(batch, self.trend, self.structure)
        residuals = self.trend.residuals(sample)
        found = marginal.weighed(residuals)[0]
        gaps = batch.stacked(residuals)
        log_likelihood = found.log_density(model.tails)
        mean_factor = found.mean_factor(model.tails)
        (S, size) = gaps.shape
        needed = paths or not batch.per_visit.present.all()
        eye = np.eye(size).reshape(-1, N * d, size) if needed else np.zeros((size // (N * d), N * d, 0))
        precision = marginal.solve(np.broadcast_to(eye, (S, *eye.shape))).reshape(S, size, eye.shape[-1])
        for i, (rows, times) in enumerate(zip(batch.rows, batch.times, strict=True)):
            mean, covariance = self._imputed(marginal, i, gaps[i], precision[i])
            kept = np.empty((0, steps + 1, N * d))
            shown = even_times(times, steps)
            if paths:
                rng = stream(seed, Purpose.BRIDGE, keys[sample.subjects[rows[0]]])
                dimensions = found.dimensions[i]
                factors = draw_factors(rng, model.tails + dimensions, paths) / found.precision_factor(model.tails)[i]
                seen, kept = self.draw(times, shown, factors, rng)
                forces = (gaps[i] - seen.reshape(paths, -1)) @ precision[i]
                kept += self.trend.mean(shown) + self._predicted(times, shown, forces.reshape(seen.shape))
            moments = mean.reshape(-1, N, d), mean_factor[i] * covariance.reshape(-1, N, d, d)
            parts.append(Scores.exact(log_likelihood[i, None], *moments, kept.reshape(1, paths, steps + 1, N, d)))
        return parts

    def _imputed(self, marginal: MarginalGaussian, subject: int, gap: Array, precision: Array) -> tuple[Array, Array]:
        """Return the conditional mean `(V n,)` and blocks `(V N, d, d)`. An empty visit gets the template's pose."""
        model = self.model
        d = self.model.template.shape[1]
        present = marginal.batch.per_visit.present[subject]
        trend = self.trend.mean(marginal.batch.times[subject])
        missing = ~present.ravel()
        covariance = np.zeros((present.size // d, d, d))
        mean = trend.ravel() + gap
        if not missing.any():
            return mean, covariance
        posing = np.eye(present.size)[missing]
        if model.pose:
            carrier = block_diag(*(pose_carrier(x | ~x.any(), model.pose) for x in present))[missing]
            mean[missing] += carrier @ np.where(missing, (model.template.ravel() - trend).ravel(), gap)
            posing -= carrier
        across = posing @ marginal.covariance[subject]
        gain = across @ precision
        mean[missing] += gain @ gap
        covariance[missing[::d]] = blocks(across @ posing.T - gain @ across.T, d)
        return mean, covariance
