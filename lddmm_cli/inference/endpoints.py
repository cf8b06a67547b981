"""Simulate shapes from a model, aligned as its data were."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.model import Array, Model
from ..core.parallel import SERIAL, Pool, Purpose
from ..core.simulation import simulate_chunks
from ..shapes.statistics import sample_covariance
from .bridges.grid import StepTrials
from .covariance.subspace import ObservedSubspace
from .moments.equations import Moments

SAMPLES = 4000


def as_seen(model: Model, shapes: Array) -> Array:
    """Align shapes `(..., N, d)`, if the model integrates out their pose."""
    return model.pose.transform(shapes) if model.pose else shapes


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

    def moments(self) -> Moments:
        error = self.error_variance * ObservedSubspace.complete(self.model).projector()
        return Moments(self.shapes.mean(0), sample_covariance(self.shapes) + error)


def endpoints(model: Model, seed: int, pool: Pool = SERIAL, trials: StepTrials | None = None) -> Endpoints:
    """For a longitudinal model, these are baseline shapes."""
    model = model.baseline()
    steps = (trials if trials and trials.model is model else StepTrials(model)).enough(most=160)
    parts = list(simulate_chunks(replace(model, observation_sd=0.0), SAMPLES, steps, 0, seed, pool, Purpose.CHECK))
    shapes = as_seen(model, np.concatenate([part.shapes for part in parts]))
    return Endpoints(model, shapes, np.concatenate([part.factors for part in parts]))
