"""Rank and impute shapes by cross-validation on the fitted ones.

Each fold has a Gaussian model that has not seen its shapes. A new shape is measured under every fold's, and a
fitted one under its own fold's. Both are set beside the left-out shapes, with the same landmarks hidden.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from ...core.model import Array, Mask, Model
from ...shapes.alignment.procrustes import Alignment
from ...shapes.sample import Sample
from ...shapes.statistics import spread
from ..atypicality import Atypicality
from ..bridges.weighted_moments import Scores
from ..covariance.linalg import diagonal, patterns
from ..linear.baselines import linearised_scores
from .calibration import SAME, Calibration, MaskedReference


@dataclass(frozen=True)
class Assessment:
    """The first axis is the shape. `Atypicality` and `Scores` say what the arrays are."""

    fitted: Mask
    linear_log_likelihood: Array  # Under the model's own linearisation
    percentile: Array
    distance: Array
    local_departure: Array
    conditional_mean: Array
    conditional_covariance: Array

    def of_atypicality(self, found: Atypicality) -> Atypicality:
        return replace(found, percentile=self.percentile, distance=self.distance, local_departure=self.local_departure)

    def of_scores(self, scores: Scores) -> Scores:
        """Blend the folds' linear imputation of missing landmarks with the bridges' nonlinear one.

        The weight is the posterior probability of the nonlinear model over its linearisation, given the others,
        times the share of the way that is no Monte Carlo error. A fitted shape's own mode knows it, so it stays.
        Exact scores, which took no bridges, have the whole model's imputation in the place of the folds'.
        """
        way = scores.conditional_mean - self.conditional_mean
        chance = scores.conditional_covariance / scores.ess[:, None, None, None]
        length, noise = np.sum(way**2, axis=(1, 2)), diagonal(chance).sum((1, 2))
        real = np.maximum(length - noise, 0) / np.where(length, length, 1)
        odds = np.where(scores.bridges, expit(scores.log_likelihood - self.linear_log_likelihood), 1)
        share = (real * odds * ~self.fitted)[:, None, None]
        return replace(
            scores,
            conditional_mean=self.conditional_mean + share * way,
            conditional_covariance=self.conditional_covariance + share[..., None] ** 2 * chance,
        )


def assess(calibration: Calibration, model: Model, alignment: Alignment, sample: Sample) -> Assessment:
    """Assess aligned shapes, each given its covariates."""
    shapes = sample.shapes
    count, N, d = shapes.shape
    assessment = Assessment(
        fitted=np.empty(count, bool),
        linear_log_likelihood=linearised_scores(model, sample.adjusted),
        percentile=np.empty(count),
        distance=np.empty(count),
        local_departure=np.empty((count, N)),
        conditional_mean=shapes.copy(),
        conditional_covariance=np.zeros((count, N, d, d)),
    )
    for present, rows in patterns(shapes.reshape(count, -1)):
        reference = MaskedReference(calibration, model, ~present)
        training_index = _training_index(calibration, alignment, shapes[rows])
        squared, local, filled, covariance = reference.measure(shapes[rows], sample.x[rows], training_index)
        assessment.fitted[rows], assessment.distance[rows] = training_index >= 0, np.sqrt(squared)
        assessment.local_departure[rows] = local
        assessment.percentile[rows] = [
            reference.percentile(*pair) for pair in zip(squared, training_index, strict=True)
        ]
        gaps = np.ix_(rows, ~present[::d])
        assessment.conditional_mean[gaps] = filled
        assessment.conditional_covariance[gaps] = reference.inflation * covariance
    return assessment


def _training_index(calibration: Calibration, alignment: Alignment, shapes: Array) -> np.ndarray:
    """Which fitted shape each is, or -1. They all lack the same landmarks."""
    seen = ~np.isnan(shapes[0, :, 0])
    able = np.flatnonzero(~np.isnan(calibration.shapes[:, seen]).any((1, 2)))
    if not len(able):
        return np.full(len(shapes), -1)
    known = alignment.restrict(seen).transform(calibration.shapes[able][:, seen])
    gaps = cdist(shapes[:, seen].reshape(len(shapes), -1), known.reshape(len(able), -1)) / np.sqrt(known[0].size)
    return np.where(gaps.min(1) < SAME * spread(calibration.shapes), able[gaps.argmin(1)], -1)
