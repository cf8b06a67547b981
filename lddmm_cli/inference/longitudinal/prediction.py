"""Compute one-step-ahead prediction residuals of the linear mixed model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree
from scipy.special import chdtrc, chdtri, fdtrc, ndtri

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...core.parallel import SERIAL, Pool, Purpose, stream
from ...stats.descriptive import spread
from ...stats.sample import Sample
from ..covariance.density import Distances
from ..covariance.linalg import blocks, diagonal, mahalanobis
from ..cross_validation.calibration import COVERAGE, SAME, inflation_for, percentile_among
from ..diagnostics.atypicality import Atypicality
from .cohort import Batch, batches_of, later_visits, rms, times_of
from .marginal import MarginalGaussian
from .mixed_model import ComponentCovariances, component_covariances
from .simulation import simulate_series
from .trend import Trend

# Simulated visits to rank among; the fewest first or later visits to rank apart
_REFERENCE_SIZE = 1000
_FEWEST = 10
_SCHEDULES = 25  # Different sets of times, among the simulated series
_VISITS = 4  # In each of those
_STEPS = 20


@dataclass(frozen=True)
class VisitCalibration:
    """Hold the fitted visits' scores when their subjects were left out, and the inflation that their regions needed."""

    shapes: Array  # (visits, N, d)
    earlier: np.ndarray  # (visits,)
    score: Array  # (visits,)
    inflation: float  # Of the covariance of a forecast
    gap_inflation: float  # Likewise, of a landmark that is missing among others


class ForecastSkill(NamedTuple):
    """Say how well each later visit was forecast from the earlier ones."""

    error: float  # The root mean square distance of a landmark from its forecast
    trend_error: float  # Likewise, from the trend
    coverage: float  # Of the regions, before calibration


@dataclass(frozen=True)
class OneStepPrediction:
    """Each row of a sample is predicted from its subject's earlier ones. What was not observed is NaN."""

    earlier: np.ndarray  # (rows,): how many dimensions of the subject were seen before
    score: Array  # (rows,): standard normal, if the model is right
    distance: Array  # (rows,): Mahalanobis
    miss: Array  # (rows, N, d): the landmark, less its forecast
    unaided: Array  # (rows, N, d): likewise, for a forecast by the trend and the effects alone
    covariance: Array  # (rows, N, d, d): of the miss
    local_departure: Array  # (rows, N)

    @property
    def departure(self) -> Array:
        return mahalanobis(self.miss, np.nan_to_num(self.covariance))

    def variance_ratio(self, rows: Mask) -> Array:
        """Return `(N,)`: each landmark's variance as predicted in these rows, over its mean squared miss."""
        predicted = np.nansum(np.trace(self.covariance[rows], axis1=2, axis2=3), axis=0)
        return predicted / np.maximum(np.nansum(self.miss[rows] ** 2, axis=(0, 2)), 1e-300)

    def calibration(self, sample: Sample) -> VisitCalibration:
        misses = self.departure[later_visits(sample)], self.local_departure
        inflations = (inflation_for(x[~np.isnan(x)] ** 2, sample.shapes.shape[2]) for x in misses)
        return VisitCalibration(sample.shapes, self.earlier, self.score, *inflations)

    def skill(self, sample: Sample) -> ForecastSkill | None:
        if not len(rows := later_visits(sample)):
            return None
        d = sample.shapes.shape[2]
        squares = self.departure[rows] ** 2
        inside = np.mean(squares[~np.isnan(squares)] < chdtri(d, 1 - COVERAGE))
        return ForecastSkill(np.sqrt(d) * rms(self.miss[rows]), np.sqrt(d) * rms(self.unaided[rows]), float(inside))


class PredictedBatch(NamedTuple):
    """Hold some subjects, and the model that predicts them."""

    batch: Batch
    trend: Trend
    structure: ComponentCovariances
    residuals: Array  # (rows, n): of the whole sample, about that trend


def predict_one_step(
    sample: Sample, parts: Sequence[PredictedBatch], tails: float, pool: Pool = SERIAL
) -> OneStepPrediction:
    """Predict each visit from the earlier ones. The batches of the `parts` must cover the sample."""
    rows, N, d = sample.shapes.shape
    sizes = [(), (), (), (N, d), (N, d), (N, d, d), (N,)]
    columns = [np.full((rows, *size), np.nan) for size in sizes]
    for part, found in zip(parts, pool.nearby().map(partial(_in_turn, tails, d), parts), strict=True):
        for column, values in zip(columns, found, strict=True):
            column[part.batch.rows] = values
    earlier, *rest = columns
    gaps = np.isnan(sample.shapes[..., 0])
    unscored = np.isnan(rest[0])
    for column in rest:
        column[gaps if column.ndim > 1 else unscored] = np.nan
    return OneStepPrediction(earlier.astype(int), *rest)


def _in_turn(tails: float, d: int, part: PredictedBatch) -> list[Array]:
    """Return the fields of `OneStepPrediction`, `(S, V, ...)`.

    A Cholesky factor conditions each visit on those before it.
    """
    marginal = MarginalGaussian(part.batch, part.trend, part.structure)
    residuals = part.residuals
    (S, V) = marginal.batch.rows.shape
    per_visit = marginal.batch.per_visit
    subspace = marginal.batch.subspace
    gap = subspace.project(marginal.batch.stacked(residuals)[..., None])
    # Any variance would do for what is not seen.
    unseen = diagonal(marginal.covariance).max() * (np.eye(gap.shape[1]) - subspace.projector())
    root = np.linalg.cholesky(subspace.covariance(marginal.covariance) + unseen)
    white = np.array([solve_triangular(*pair, lower=True) for pair in zip(root, gap, strict=True)]).reshape(S, V, -1, 1)

    squared = np.sum(white**2, axis=(2, 3))
    seen = per_visit.dimensions
    before = Distances(squared.cumsum(1) - squared, 0 * squared, seen.cumsum(1) - seen)
    scaled = squared * before.precision_factor(tails)
    with np.errstate(all="ignore"):
        beyond = chdtrc(seen, scaled) if np.isinf(tails) else fdtrc(seen, tails + before.dimensions, scaled / seen)
    score = np.where(seen, -ndtri(np.clip(beyond, 1e-300, 1 - 1e-15)), np.nan)

    own = blocks(root, white.shape[2])
    factor = before.mean_factor(tails)[..., None, None]
    covariance = blocks(factor * per_visit.covariance(own @ own.mT), d)
    inverse = np.linalg.inv(own)
    precision = per_visit.covariance(inverse.mT @ inverse) / factor
    miss, weighted, unaided = (x.reshape(S, V, -1, d) for x in (own @ white, precision @ own @ white, gap))
    local = mahalanobis(weighted, blocks(precision, d))
    return [before.dimensions, score, np.sqrt(scaled), miss, unaided, covariance, local]


def one_step_prediction(model: Model, sample: Sample, pool: Pool = SERIAL) -> OneStepPrediction:
    trend = Trend(model, times_of(sample))
    structure = component_covariances(model, trend)
    residuals = trend.residuals(sample)
    parts = [PredictedBatch(x, trend, structure, residuals) for x in batches_of(sample, model.pose)]
    return predict_one_step(sample, parts, model.tails, pool)


def rank_visits(
    model: Model, sample: Sample, found: OneStepPrediction, calibration: VisitCalibration | None, seed: int, pool: Pool
) -> tuple[Atypicality, np.ndarray]:
    """Rank visits among left-out or else simulated ones. Also says which were fitted, and keep their left-out score."""
    reference = calibration or _simulated(model, seed, pool)
    training_index = (
        _training_index(model, sample, found, calibration) if calibration else np.full(len(found.score), -1)
    )
    percentile = np.full(len(training_index), np.nan)
    for row in np.flatnonzero(~np.isnan(found.score)):
        others = np.arange(len(reference.score)) != training_index[row]
        alike = others & ((reference.earlier > 0) == (found.earlier[row] > 0))
        score = found.score[row] if training_index[row] < 0 else reference.score[training_index[row]]
        percentile[row] = percentile_among(score, reference.score[alike if alike.sum() >= _FEWEST else others])
    return Atypicality(percentile, found.distance, found.departure, found.local_departure), training_index >= 0


def _simulated(model: Model, seed: int, pool: Pool) -> VisitCalibration:
    """Simulate a reference from series whose visits fall at random within the model's span.

    It takes nothing from the subjects that are ranked, so that no percentile depends on who else is ranked.
    """
    schedules = np.sort(stream(seed, Purpose.CHECK, 0, 2).random((_SCHEDULES, _VISITS)))
    times = np.resize(schedules, _REFERENCE_SIZE)
    plan = Sample.plain(np.zeros((len(times), *model.template.shape)))
    plan = replace(plan, subjects=np.arange(len(times)) // _VISITS, times=times)
    plan = replace(plan, shapes=simulate_series(model, plan, _STEPS, 0, seed, pool, Purpose.CHECK)[0])
    return one_step_prediction(model, plan, pool).calibration(plan)


def _training_index(
    model: Model, sample: Sample, found: OneStepPrediction, calibration: VisitCalibration
) -> np.ndarray:
    """Return each row's place among the fitted visits, if it is there after as much of its subject; else -1."""
    fitted, rows = (np.nan_to_num(x).reshape(len(x), -1) for x in (calibration.shapes, sample.shapes))
    nearest = KDTree(fitted).query(rows)[1]
    known = calibration.shapes[nearest]
    shapes = sample.shapes.copy()
    if model.pose:
        for row in np.flatnonzero(np.isnan(shapes).any((1, 2))):  # The fit aligned those before it had its trend.
            shapes[row] = model.pose.onto(known[row]).transform(shapes[row])
    same = np.isclose(shapes, known, 0, SAME * spread(calibration.shapes), equal_nan=True).all((1, 2))
    return np.where(same & (calibration.earlier[nearest] == found.earlier), nearest, -1)
