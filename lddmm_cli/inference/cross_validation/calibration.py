"""Hold the folds' Gaussian models, and measure shapes under them beside the left-out shapes.

A model is too sure of itself on real shapes. So percentiles and regions go by how the fitted shapes fared, each under
the fold that left it out (docs/methods/inference.md, "Calibration").

A shape has N landmarks in d dimensions, and n = N d coordinates. The design of the covariates has k columns. A shape's
*training index* is its position among the fitted shapes, or -1 if it is a new shape. A *region* is the ellipsoid in
which a predicted landmark is said to lie.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, stdtr

from ...core.arrays import Array, Indices, Mask
from ...core.model import Model
from ..covariance.density import ConditionalGaussian, Distances
from ..covariance.linalg import group_by_gaps, landmark_block_view, mahalanobis
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace, find_hidden_nuisance

# The most left-out shapes to rank among. A round number, not tuned: more would not sharpen a 5% tail.
_MOST_REFERENCE_SHAPES = 500
# In a percentile, the smooth curve counts for as much as the ranks of so many shapes. A round number, not tuned.
_SMOOTHING_SHAPES = 20
# A shape within this share of the data's spread from a fitted shape is that shape, perhaps rounded. A round number.
SAME_SHAPE_TOLERANCE = 1e-3
# The probability at which the regions are calibrated: the conventional level.
COVERAGE = 0.95


@dataclass(frozen=True)
class Calibration:
    """The fitted shapes, and for each fold a Gaussian model that was fitted without that fold's shapes."""

    shapes: Array  # (fitted, N, d): the aligned shapes that were fitted, with NaN for a missing landmark
    fold: Indices  # (fitted,): the fold that left each shape out
    mean: Array  # (folds, n): each fold's mean shape, at the average covariates
    precision: Sequence[Matrix]  # (n, n) for each fold: the inverse of its covariance, and zero along the pose
    x: Array  # (fitted, k): the shapes' rows of the design
    effects: Array  # (folds, k, N, d): how far a unit of each column of the design moves the landmarks

    def covariate_shift(self, fold: int, x: Array) -> Array:
        """Return `(shapes, n)`: how far the design's rows x `(shapes, k)` move each shape, by one fold's effects."""
        shifts = np.tensordot(x, self.effects[fold], 1)
        return shifts.reshape(len(x), self.mean.shape[1])

    def fold_weights(self, training_index: Indices) -> Array:
        """Return `(folds, shapes)`: the weight of each fold's model in measuring each shape. Each column adds up to 1.

        `training_index` is each shape's position among the fitted shapes, or -1 for a new shape. A new shape is
        measured under all the folds alike, and a fitted one only under the fold that left it out.
        """
        fold_count = len(self.mean)
        is_new = training_index < 0
        is_own_fold = self.fold[training_index] == np.arange(fold_count)[:, None]
        return np.where(is_new, 1 / fold_count, is_own_fold)


class ShapeMeasures(NamedTuple):
    """How some shapes with the same hidden landmarks lie under the calibration."""

    squared_distance: Array  # (shapes,): the squared Mahalanobis distance of the observed landmarks
    local_departure: Array  # (shapes, N): each landmark's Mahalanobis distance given the others; NaN if it is hidden
    hidden_mean: Array  # (shapes, hidden, d): the predicted place of each hidden landmark
    hidden_covariance: Array  # (shapes, hidden, d, d): the model's covariance of that prediction, before any inflation


class _FoldPrediction(NamedTuple):
    """What one fold's model makes of some shapes, given all but their hidden landmarks."""

    squared_distance: Array  # (shapes,): the squared Mahalanobis distance of the observed landmarks
    error: Array  # (shapes, hidden, d): each hidden landmark, less its prediction
    covariance: Array  # (shapes, hidden, d, d): of that error


class MaskedReference:
    """The left-out shapes, as a reference for shapes that lack the `hidden` coordinates `(n,)`.

    Those coordinates are hidden from the left-out shapes too, so that like is compared with like.

    Attributes
    ----------
    log_distances
        `(fitted,)`: each left-out shape's log squared distance per dimension. It is NaN for a shape that is not used.
    squared_errors
        The squared Mahalanobis error with which each hidden landmark of those shapes was predicted, as one vector.
    """

    def __init__(self, calibration: Calibration, model: Model, hidden: Mask) -> None:
        self.calibration = calibration
        self.hidden = hidden
        self.tails = model.tails
        self.pose = model.pose
        self.d = model.template.shape[1]
        self.dimensions = int(ObservedSubspace.of_complete_shape(model).dimensions)  # Of a shape without gaps
        self.log_distances, self.squared_errors = self._measure_left_out()

    @property
    def inflation(self) -> float:
        """Return the factor on a region's covariance that would have given the hidden landmarks their `COVERAGE`."""
        return coverage_inflation(self.squared_errors, self.d)

    def measure(self, shapes: Array, x: Array, training_index: Indices) -> ShapeMeasures:
        """Return the shapes' distances and local departures, and the predictions of their hidden landmarks.

        The `shapes` are `(shapes, N, d)`, and x `(shapes, k)` are their rows of the design. A new shape, whose
        `training_index` is -1, gets the mean of each measure over the folds. A fitted one gets its own fold's.
        """
        totals = [np.zeros(())] * len(ShapeMeasures._fields)
        for fold, shape_weights in enumerate(self.calibration.fold_weights(training_index)):
            measures = self._measure_under_fold(fold, shapes, x)
            for index, measure in enumerate(measures):
                # The transposes put the shapes' axis last, where their weights broadcast.
                totals[index] = totals[index] + (measure.T * shape_weights).T
        return ShapeMeasures(*totals)

    def percentile(self, squared_distance: Array, own_index: int) -> float:
        """Return the percentile, from 0 to 100, of one shape's squared distance among the left-out shapes'.

        `own_index` is the shape's position among the fitted shapes, or -1. A shape is not compared with itself.
        """
        log_distance = self._log_distance_per_dimension(squared_distance, self.hidden)
        return left_out_percentile(log_distance, self.log_distances, own_index)

    def _measure_left_out(self) -> tuple[Array, Array]:
        """Return `sizes` and `squared_errors` of evenly spaced fitted shapes, each under its left-out fold."""
        calibration = self.calibration
        count = len(calibration.shapes)
        y = calibration.shapes.reshape(count, -1)
        stride = math.ceil(count / _MOST_REFERENCE_SHAPES)
        is_reference = np.arange(count) % stride == 0

        log_distances = np.full(count, np.nan)
        squared_errors = [np.empty(0)]
        for fold in range(len(calibration.mean)):
            members = np.flatnonzero(is_reference & (calibration.fold == fold))
            adjusted = y[members] - calibration.covariate_shift(fold, calibration.x[members])

            for present, rows in group_by_gaps(adjusted):
                unobserved = self.hidden | ~present
                if self._observed_dimensions(unobserved) <= 0:
                    continue
                prediction = self._predict(fold, adjusted[rows], unobserved)
                log_distances[members[rows]] = self._log_distance_per_dimension(prediction.squared_distance, unobserved)

                # A prediction can be checked only where the left-out shape really has the landmark.
                is_checkable = present[unobserved][:: self.d]
                errors = mahalanobis(prediction.error[:, is_checkable], prediction.covariance[:, is_checkable])
                squared_errors.append(errors.ravel() ** 2)

        return log_distances, np.concatenate(squared_errors)

    def _measure_under_fold(self, fold: int, shapes: Array, x: Array) -> ShapeMeasures:
        """Measure the shapes under one fold's model.

        With P the precision of the observed coordinates and r the residual, landmark i has the local departure
        sqrt((P r)_i^T P_ii^-1 (P r)_i).
        """
        mean = self.calibration.mean[fold]
        shift = self.calibration.covariate_shift(fold, x)
        y = shapes.reshape(len(shapes), -1) - shift
        prediction = self._predict(fold, y, self.hidden)

        precision = ConditionalGaussian(self.calibration.precision[fold], self.hidden, self.pose).marginal_precision()
        precision_residuals = np.nan_to_num(y - mean) @ precision
        local_departure = mahalanobis(precision_residuals.reshape(shapes.shape), precision.landmark_blocks(self.d))
        hidden_landmarks = self.hidden[:: self.d]
        local_departure[:, hidden_landmarks] = np.nan

        # A missing landmark was taken to lie at the mean, so its error is the mean less the prediction.
        unconditional_mean = (mean + shift)[:, self.hidden].reshape(prediction.error.shape)
        hidden_mean = unconditional_mean - prediction.error
        return ShapeMeasures(prediction.squared_distance, local_departure, hidden_mean, prediction.covariance)

    def _predict(self, fold: int, y: Array, hidden: Mask) -> _FoldPrediction:
        """Predict the `hidden` coordinates h of the shapes y `(shapes, n)` from their others, under one fold's model.

        With P the fold's precision and r = y - mean, where a gap in y counts as the mean,

            error            = P_hh^-1 (P r)_h
            squared distance = r^T P r - (P r)_h^T error
            covariance       = f P_hh^-1

        Here f is the mean of the shape's factor for heavy tails, given that distance.
        """
        precision = self.calibration.precision[fold]
        residuals = np.nan_to_num(y - self.calibration.mean[fold])
        hidden_covariance = ConditionalGaussian(precision, hidden, self.pose).covariance

        precision_residuals = residuals @ precision
        error = precision_residuals[:, hidden] @ hidden_covariance
        squared_of_whole = np.vecdot(precision_residuals, residuals)
        squared_of_hidden = np.vecdot(precision_residuals[:, hidden], error)
        squared_distance = np.maximum(squared_of_whole - squared_of_hidden, 0)

        unused_log_det = np.zeros(len(y))
        dimensions = np.full(len(y), self._observed_dimensions(hidden))
        tail_factor = Distances(squared_distance, unused_log_det, dimensions).mean_factor(self.tails)
        covariance = tail_factor[:, None, None, None] * landmark_block_view(hidden_covariance, self.d)
        return _FoldPrediction(squared_distance, error.reshape(covariance.shape[:-1]), covariance)

    def _observed_dimensions(self, hidden: Mask) -> int:
        """Count the dimensions that a shape has left without its `hidden` coordinates.

        A nuisance direction that moves only hidden coordinates, like a lost slider's, had been taken off already.
        """
        hidden_nuisance_directions = find_hidden_nuisance(hidden, self.pose).shape[1]
        return self.dimensions - int(hidden.sum()) + hidden_nuisance_directions

    def _log_distance_per_dimension(self, squared_distance: Array, hidden: Mask) -> Array:
        """Return log(squared distance / observed dimensions), by which shapes with different gaps can be compared."""
        dimensions = max(self._observed_dimensions(hidden), 1)
        return np.log(squared_distance / dimensions + 1e-12)


def left_out_percentile(
    value: Array | float, fitted_values: Array, own_index: int, smoothing: int = _SMOOTHING_SHAPES
) -> float:
    """Return the percentile, from 0 to 100, of one shape's `value` among the fitted shapes' values.

    If the shape was fitted, its own entry `fitted_values[own_index]` is left out. A new shape has an `own_index` of -1.
    The percentile and its `smoothing` are those of `percentile_among`.
    """
    is_another_shape = np.arange(len(fitted_values)) != own_index
    percentile = percentile_among(np.asarray(value), fitted_values[is_another_shape], smoothing)
    return float(percentile)


def percentile_among(values: Array, reference: Array, smoothing: int = _SMOOTHING_SHAPES) -> Array:
    """Return each value's smoothed percentile, from 0 to 100, among the `reference` values.

    The n reference values that are not NaN, with mean m and standard deviation s, give Student's forecast of another:

        F(v) = t_{n-1}((v - m) / (s sqrt(1 + 1 / n))),  where t is the cumulative distribution function.

    The rank R(v) is i / (n + 1) at the i-th least reference value, and elsewhere is interpolated linearly in F. Then

        percentile = 100 (n R + smoothing F) / (n + smoothing).

    So the forecast counts for as much as `smoothing` reference values. If n is under 2, the result is NaN.
    """
    reference = np.sort(reference[~np.isnan(reference)])
    n = len(reference)
    if n < 2:
        return np.nan * values

    centre = reference.mean()
    width = reference.std(ddof=1) * np.sqrt(1 + 1 / n) + 1e-12
    forecast = stdtr(n - 1, (values - centre) / width)
    forecast_at_reference = stdtr(n - 1, (reference - centre) / width)

    rank = np.interp(forecast, [0, *forecast_at_reference, 1], np.linspace(0, 1, n + 2))
    return 100 * (n * rank + smoothing * forecast) / (n + smoothing)


def coverage_inflation(squared_errors: Array, d: int) -> float:
    """Return the factor on the regions' covariance with which they would have held `COVERAGE` of some landmarks.

    `squared_errors` are the squared Mahalanobis distances of those landmarks from their predictions, in d dimensions.
    The factor is their quantile at `COVERAGE`, over that of chi-square(d). It may be under 1. With no errors it is 1.
    """
    if not len(squared_errors):
        return 1.0

    # These plotting positions make the level hold for a new landmark, on average.
    observed_quantile = np.quantile(squared_errors, COVERAGE, method="weibull")
    expected_quantile = chdtri(d, 1 - COVERAGE)
    return observed_quantile / expected_quantile
