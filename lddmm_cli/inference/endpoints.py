"""Simulate shapes from a model, aligned as its data were, so that the model can be checked against those data.

An endpoint is where a simulated path ends, before the observation error is added.
"""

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
from .diagnostics.model_check import MomentSummary, sample_covariance_matrix
from .linear.distribution import ShapeDistribution
from .moments.equations import Moments

# How many endpoints are simulated by the flow. A round number; "Atypicality" in docs/methods/inference.md says how
# finely so many resolve a percentile.
SIMULATED_SHAPE_COUNT = 4000

# How many of them a result stores for its figures. A round number, not tuned.
STORED_SHAPE_COUNT = 1000

# The most time steps that the simulation takes. A bound on its cost: twice the usual limit of
# `StepTrials.steps_needed`.
_MOST_STEPS = 160


def align_like_data(model: Model, shapes: Array) -> Array:
    """Return shapes `(..., N, d)` as they would appear in the model's data.

    If the model integrates out their pose, they are aligned, and reduced to their symmetric or asymmetric part if the
    data were. Otherwise they are returned as they are.
    """
    if not model.pose:
        return shapes
    return model.pose.take_part(model.pose.transform(shapes))


@dataclass(frozen=True)
class Endpoints:
    """Hold shapes that were simulated from a model without its observation error, whose part is known exactly."""

    model: Model  # With its observation error
    shapes: Array  # (samples, N, d): aligned as the model's data were
    factors: Array  # (samples,): the factor on the variance of each one's noise, which is 1 without heavy tails

    @property
    def error_variance(self) -> float:
        """Return the variance of a coordinate's observation error, on average over the shapes' random factors."""
        return self.model.observation_sd**2 * self.model.mean_factor

    def draw_observed_shapes(self, rng: np.random.Generator) -> Array:
        """Return the shapes `(samples, N, d)` plus a fresh draw of their observation errors."""
        sd = self.model.observation_sd * np.sqrt(self.factors)[:, None, None]
        return self.shapes + sd * rng.standard_normal(self.shapes.shape)

    def second_order(self) -> MomentSummary:
        """Return the mean, the landmark covariances and the principal components of the model's observed shapes.

        They are those of the simulated shapes, plus the observation error in every direction but an integrated pose.
        For a linearised model they are exact instead.
        """
        if self.model.linearised:
            distribution = ShapeDistribution(self.model)
            return MomentSummary.of(distribution.mean, distribution.covariance)

        covariance = sample_covariance_matrix(observed_part(self.shapes, self.model.pose))
        covariance = covariance.plus_diagonal(self.error_variance)

        pose_directions = ObservedSubspace.of_complete_shape(self.model).nuisance
        error_in_pose = np.full(pose_directions.shape[1], self.error_variance)
        covariance = covariance.plus_outer(pose_directions, -error_in_pose)
        return MomentSummary.of(self.shapes.mean(0), covariance)

    def moments(self) -> Moments:
        """Return the simulated shapes' mean `(N, d)`, and their covariance `(n, n)` plus the observation error's."""
        noise_covariance = sample_covariance(observed_part(self.shapes, self.model.pose))
        error_covariance = self.error_variance * ObservedSubspace.of_complete_shape(self.model).projector()
        return Moments(self.shapes.mean(0), noise_covariance + error_covariance)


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
    """Draw shapes from a model, and yield them in order, a chunk at a time.

    They come from the model's own law: its linearisation if it is a linearised model, and otherwise the flow.

    Parameters
    ----------
    samples
        How many shapes the whole run draws.
    steps
        The number of equal time steps in a path.
    paths
        How many of the first samples come with their whole paths.
    seed, purpose
        These choose the random streams.
    shard
        The part of the run to yield.
    """
    if model.linearised:
        distribution = ShapeDistribution(model)
        return distribution.sample_chunks(
            samples, steps=steps, paths=paths, seed=seed, pool=pool, purpose=purpose, shard=shard
        )
    return simulate_chunks(model, samples, steps=steps, paths=paths, seed=seed, pool=pool, purpose=purpose, shard=shard)


def simulate_endpoints(model: Model, seed: int, pool: Pool = SERIAL, trials: StepTrials | None = None) -> Endpoints:
    """Simulate the shapes by which a model is checked: aligned as its data were, and without the observation error.

    For a model of series, they are baseline shapes. A linearised model needs them only for its figures, and so gets
    fewer. The flow takes as many time steps as it needs; any `trials` of this same model spare finding that out again.
    """
    model = model.baseline_part()
    if model.linearised:
        sample_count = STORED_SHAPE_COUNT
        steps = 1
    else:
        if trials is None or trials.model is not model:
            trials = StepTrials(model)
        sample_count = SIMULATED_SHAPE_COUNT
        steps = trials.steps_needed(max_steps=_MOST_STEPS)

    without_error = replace(model, observation_sd=0.0)
    chunks = list(
        sample_chunks(without_error, sample_count, steps=steps, paths=0, seed=seed, pool=pool, purpose=Purpose.CHECK)
    )
    shapes = np.concatenate([chunk.shapes for chunk in chunks])
    factors = np.concatenate([chunk.factors for chunk in chunks])
    return Endpoints(model, align_like_data(model, shapes), factors)
