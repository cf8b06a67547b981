"""Forecast each visit from the same subject's earlier ones, under the linear mixed model.

The errors of these one-step-ahead forecasts say how unusual a visit is, and how well the model's regions are
calibrated. A batch has S subjects with V visits each. A visit has N landmarks in d dimensions, or n = N d coordinates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, chdtri, fdtrc, ndtri

from ...core.arrays import Array, Integers, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...stats.sample import Sample
from ..covariance.density import Distances
from ..covariance.linalg import diagonal_view, landmark_block_view, mahalanobis
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.calibration import COVERAGE, coverage_inflation
from .cohort import SubjectBatch, batch_by_visit_count, later_visit_rows, nan_rms, times_of
from .marginal import MarginalGaussian
from .mixed_model import ComponentCovariances, component_covariances
from .trend import Trend


@dataclass(frozen=True)
class VisitCalibration:
    """How the fitted visits fared when their subjects were left out. New visits are judged against this."""

    shapes: Array  # (visits, N, d): those that were fitted
    earlier: Integers  # (visits,): how many dimensions of the subject had been observed before each visit
    score: Array  # (visits,): the normal score of each visit's forecast error
    inflation: float  # The factor on a forecast's covariance with which its regions would have held their level
    gap_inflation: float  # The same factor, for a landmark that is missing among observed ones


class ForecastSkill(NamedTuple):
    """How well the later visits were forecast from the earlier ones."""

    error: float  # The root mean square distance of a landmark from its forecast
    trend_error: float  # The same distance from the trend with the effects, which ignores the subject's earlier visits
    coverage: float  # The share of the landmarks that lay in their forecast's region, before calibration


@dataclass(frozen=True)
class OneStepPrediction:
    """The errors of forecasting each row of a sample from its subject's earlier rows. What was not observed is NaN."""

    earlier_dimensions: Integers  # (rows,): how many dimensions of the subject had been observed before
    score: Array  # (rows,): the distance as a normal score, which is standard normal if the model is right
    distance: Array  # (rows,): the Mahalanobis distance of the visit from its forecast
    miss: Array  # (rows, N, d): each landmark, less its forecast
    trend_miss: Array  # (rows, N, d): each landmark, less a forecast by the trend and the effects alone
    covariance: Array  # (rows, N, d, d): of each landmark's miss
    local_departure: Array  # (rows, N): each landmark's Mahalanobis distance, given the visit's other landmarks too

    @property
    def departure(self) -> Array:
        """Return `(rows, N)`: the Mahalanobis distance of each landmark from its own forecast."""
        return mahalanobis(self.miss, np.nan_to_num(self.covariance))

    def variance_ratio(self, rows: Mask) -> Array:
        """Return `(N,)`: each landmark's predicted variance over its squared miss, both summed over these `rows`."""
        variances = np.trace(self.covariance[rows], axis1=2, axis2=3)
        predicted = np.nansum(variances, axis=0)
        observed = np.nansum(self.miss[rows] ** 2, axis=(0, 2))
        return predicted / np.maximum(observed, 1e-300)

    def calibration(self, sample: Sample) -> VisitCalibration:
        """Return the calibration that these errors give, where `sample` is the one that was predicted.

        Forecasts are calibrated on the later visits' departures, and missing landmarks on every local departure.
        """
        d = sample.shapes.shape[2]
        forecast_squares = _observed_squares(self.departure[later_visit_rows(sample)])
        gap_squares = _observed_squares(self.local_departure)
        return VisitCalibration(
            shapes=sample.shapes,
            earlier=self.earlier_dimensions,
            score=self.score,
            inflation=coverage_inflation(forecast_squares, d),
            gap_inflation=coverage_inflation(gap_squares, d),
        )

    def skill(self, sample: Sample) -> ForecastSkill | None:
        """Sum up how well the later visits of the predicted `sample` were forecast. Return None if it has none."""
        rows = later_visit_rows(sample)
        if not len(rows):
            return None

        d = sample.shapes.shape[2]
        region_limit = chdtri(d, 1 - COVERAGE)
        is_inside = _observed_squares(self.departure[rows]) < region_limit
        return ForecastSkill(
            error=np.sqrt(d) * nan_rms(self.miss[rows]),
            trend_error=np.sqrt(d) * nan_rms(self.trend_miss[rows]),
            coverage=float(np.mean(is_inside)),
        )


def _observed_squares(departures: Array) -> Array:
    """Return the squares of the departures that are not NaN, as one vector."""
    return departures[~np.isnan(departures)] ** 2


class BatchWithModel(NamedTuple):
    """Some subjects, and the linear mixed model that is to predict their visits."""

    batch: SubjectBatch
    trend: Trend
    structure: ComponentCovariances
    residuals: Array  # (rows, n): of the whole sample, about that trend


def one_step_prediction(model: Model, sample: Sample, pool: Pool = SERIAL) -> OneStepPrediction:
    """Forecast each visit from its subject's earlier ones, under the linear mixed model that approximates `model`."""
    trend = Trend(model, times_of(sample))
    structure = component_covariances(model, trend)
    residuals = trend.residuals(sample)
    batches = [BatchWithModel(batch, trend, structure, residuals) for batch in batch_by_visit_count(sample, model.pose)]
    return predict_batches(sample, batches, model.tails, pool)


def predict_batches(
    sample: Sample, batches: Sequence[BatchWithModel], tails: float, pool: Pool = SERIAL
) -> OneStepPrediction:
    """Forecast each visit from its subject's earlier ones, where each batch of subjects has a model of its own.

    The `batches` must cover the sample. `tails` is the degrees of freedom of Student's distribution, for them all.
    """
    row_count, N, d = sample.shapes.shape
    prediction = OneStepPrediction(
        earlier_dimensions=np.zeros(row_count, int),
        score=np.full(row_count, np.nan),
        distance=np.full(row_count, np.nan),
        miss=np.full((row_count, N, d), np.nan),
        trend_miss=np.full((row_count, N, d), np.nan),
        covariance=np.full((row_count, N, d, d), np.nan),
        local_departure=np.full((row_count, N), np.nan),
    )

    batch_predictions = pool.on_this_machine().map(partial(_predict_batch, tails=tails, d=d), batches)
    for subjects, batch_prediction in zip(batches, batch_predictions, strict=True):
        rows = subjects.batch.rows
        prediction.earlier_dimensions[rows] = batch_prediction.earlier_dimensions
        prediction.score[rows] = batch_prediction.score
        prediction.distance[rows] = batch_prediction.distance
        prediction.miss[rows] = batch_prediction.miss
        prediction.trend_miss[rows] = batch_prediction.trend_miss
        prediction.covariance[rows] = batch_prediction.covariance
        prediction.local_departure[rows] = batch_prediction.local_departure

    prediction.distance[np.isnan(prediction.score)] = np.nan
    is_missing = np.isnan(sample.shapes[..., 0])
    for landmark_values in (prediction.miss, prediction.trend_miss, prediction.covariance, prediction.local_departure):
        landmark_values[is_missing] = np.nan
    return prediction


def _predict_batch(subjects: BatchWithModel, *, tails: float, d: int) -> OneStepPrediction:
    """Forecast the visits of one batch. The result has the axes `(S, V)` in the place of rows, and no NaN for gaps.

    A Cholesky factor conditions each visit on those before it. Let L L^T be the covariance of a subject's stacked
    visits, r their residual, and z = L^-1 r. If L_v is the diagonal block of visit v, then its forecast misses by
    L_v z_v, and that miss has the covariance L_v L_v^T. With tails, the earlier visits also tell of the subject's
    factor on that covariance.
    """
    batch = subjects.batch
    S, V, n = batch.visit_subspaces.present.shape
    subspace = batch.subspace
    marginal = MarginalGaussian(batch, subjects.trend, subjects.structure)

    residuals = subspace.project(batch.stack_visits(subjects.residuals)[..., None])
    roots = _observed_cholesky(marginal.covariance, subspace)
    whitened = [solve_triangular(root, residual, lower=True) for root, residual in zip(roots, residuals, strict=True)]
    z = np.array(whitened).reshape(S, V, n, 1)

    # The visit as a whole. Only the factor is asked of the earlier visits, so their log determinant is not needed.
    squares = np.sum(z**2, axis=(2, 3))
    dimensions = batch.visit_subspaces.dimensions
    earlier_squares = squares.cumsum(axis=1) - squares
    earlier_dimensions = dimensions.cumsum(axis=1) - dimensions
    earlier_visits = Distances(earlier_squares, 0 * squares, earlier_dimensions)
    squared_distances = squares * earlier_visits.precision_factor(tails)

    # Each landmark alone
    visit_roots = landmark_block_view(roots, n)
    factors = earlier_visits.mean_factor(tails)[..., None, None]
    misses = visit_roots @ z
    visit_covariances = factors * batch.visit_subspaces.project_covariance(visit_roots @ visit_roots.mT)

    # Each landmark given the visit's others
    inverse_roots = np.linalg.inv(visit_roots)
    visit_precisions = batch.visit_subspaces.project_covariance(inverse_roots.mT @ inverse_roots) / factors
    precision_residuals = (visit_precisions @ visit_roots @ z).reshape(S, V, -1, d)

    return OneStepPrediction(
        earlier_dimensions=earlier_dimensions,
        score=_normal_scores(squared_distances, dimensions, earlier_dimensions, tails),
        distance=np.sqrt(squared_distances),
        miss=misses.reshape(S, V, -1, d),
        trend_miss=residuals.reshape(S, V, -1, d),
        covariance=landmark_block_view(visit_covariances, d),
        local_departure=mahalanobis(precision_residuals, landmark_block_view(visit_precisions, d)),
    )


def _observed_cholesky(covariances: Array, subspace: ObservedSubspace) -> Array:
    """Return the lower Cholesky factors of covariances `(S, V n, V n)` that are projected onto what is observed.

    What is not observed is given a variance too, so that the factors exist. Any variance would do for it.
    """
    unobserved_projector = np.eye(covariances.shape[1]) - subspace.projector()
    filler = diagonal_view(covariances).max() * unobserved_projector
    return np.linalg.cholesky(subspace.project_covariance(covariances) + filler)


def _normal_scores(squared_distances: Array, dimensions: Integers, earlier_dimensions: Integers, tails: float) -> Array:
    """Return the standard normal deviate that is exceeded as often as each visit's squared distance, or NaN if empty.

    In a Gaussian model, the squared distance is chi-square with the visit's `dimensions`. With tails, the squared
    distance over those dimensions has the F distribution, whose second degrees are tails + `earlier_dimensions`.
    """
    with np.errstate(all="ignore"):
        if np.isinf(tails):
            upper_tail = chdtrc(dimensions, squared_distances)
        else:
            upper_tail = fdtrc(dimensions, tails + earlier_dimensions, squared_distances / dimensions)

    upper_tail = np.clip(upper_tail, 1e-300, 1 - 1e-15)  # This keeps the scores finite.
    return np.where(dimensions != 0, -ndtri(upper_tail), np.nan)
