"""Simulate shapes from a model, aligned as its data were."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..core.parallel import SERIAL, Pool, Purpose
from ..core.shard import WHOLE_RUN, Shard
from ..core.simulation import Samples, simulate_chunks
from ..stats.descriptive import sample_covariance
from .bridges.grid import StepTrials
from .covariance.subspace import ObservedSubspace, observed_part
from .diagnostics.model_check import SecondOrder, covariance_of
from .linear.distribution import ShapeDistribution
from .moments.equations import Moments

SAMPLES = 4000
KEPT = 1000  # Of them, in a result, for its figures


def as_seen(model: Model, shapes: Array) -> Array:
    """Align shapes `(..., N, d)`, if the model integrates out their pose."""
    return model.pose.take_part(model.pose.transform(shapes)) if model.pose else shapes


@dataclass(frozen=True)
class Endpoints:
    """Simulated shapes are kept without their observation noise, whose part is known exactly."""

    model: Model
    shapes: Array  # (samples, N, d)
    factors: Array  # (samples,)

    @property
    def error_variance(self) -> float:
        return self.model.observation_sd**2 * self.model.mean_factor

    def observed(self, rng: np.random.Generator) -> Array:
        sd = self.model.observation_sd * np.sqrt(self.factors)[:, None, None]
        return self.shapes + sd * rng.standard_normal(self.shapes.shape)

    def second_order(self) -> SecondOrder:
        """That of a linearised model is exact."""
        if self.model.linearised:
            distribution = ShapeDistribution(self.model)
            return SecondOrder.of(distribution.mean, distribution.covariance)
        covariance = covariance_of(observed_part(self.shapes, self.model.pose)).plus_diagonal(self.error_variance)
        pose = ObservedSubspace.complete(self.model).nuisance
        return SecondOrder.of(
            self.shapes.mean(0), covariance.plus_outer(pose, np.full(pose.shape[1], -self.error_variance))
        )

    def moments(self) -> Moments:
        error = self.error_variance * ObservedSubspace.complete(self.model).projector()
        return Moments(self.shapes.mean(0), sample_covariance(observed_part(self.shapes, self.model.pose)) + error)


def sample_chunks(
    model: Model,
    samples: int,
    steps: int,
    paths: int,
    seed: int,
    pool: Pool,
    purpose: Purpose = Purpose.SIMULATE,
    shard: Shard = WHOLE_RUN,
) -> Iterator[Samples]:
    """Draw shapes from the model's own law: by the flow, or from its linearisation."""
    if model.linearised:
        return ShapeDistribution(model).sample_chunks(samples, steps, paths, seed, pool, purpose, shard)
    return simulate_chunks(model, samples, steps, paths, seed, pool, purpose, shard)


def endpoints(model: Model, seed: int, pool: Pool = SERIAL, trials: StepTrials | None = None) -> Endpoints:
    """For a longitudinal model, these are baseline shapes. A linearised model needs them only for its figures."""
    model = model.baseline()
    count = KEPT
    steps = 1
    if not model.linearised:
        count = SAMPLES
        steps = (trials if trials and trials.model is model else StepTrials(model)).enough(most=160)
    parts = list(sample_chunks(replace(model, observation_sd=0.0), count, steps, 0, seed, pool, Purpose.CHECK))
    shapes = as_seen(model, np.concatenate([part.shapes for part in parts]))
    return Endpoints(model, shapes, np.concatenate([part.factors for part in parts]))
