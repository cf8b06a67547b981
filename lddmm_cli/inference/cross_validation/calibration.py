"""Define the folds' Gaussian models, and the left-out shapes' distances under them with some landmarks masked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, stdtr

from ...core.arrays import Array, Mask
from ...core.model import Model
from ..covariance.density import Conditional, Distances
from ..covariance.linalg import blocks, mahalanobis, patterns
from ..covariance.matrices import Matrix
from ..covariance.subspace import ObservedSubspace, nuisance_within

_REFERENCE_SIZE = 500  # Left-out shapes to rank among; more would not sharpen a 5% tail.
_SMOOTHING = 20  # The smooth curve counts for as much as the ranks of so many shapes.
SAME = 1e-3  # Of the spread: a shape this near to a fitted one is that one, perhaps rounded.
COVERAGE = 0.95  # At which the regions are calibrated


@dataclass(frozen=True)
class Calibration:
    shapes: Array  # (shapes, N, d): those that were fitted
    fold: np.ndarray  # (shapes,)
    mean: Array  # (folds, n)
    precision: Sequence[Matrix]  # For each fold, and zero along the pose
    x: Array  # (shapes, k): their rows of the design
    effects: Array  # (folds, k, N, d)

    def shift(self, fold: int, x: Array) -> Array:
        """Return `(shapes, n)`: how far rows x of the design move a shape, as one fold has it."""
        return np.tensordot(x, self.effects[fold], 1).reshape(len(x), self.mean.shape[1])

    def shares(self, training_index: np.ndarray) -> Array:
        """Return `(folds, shapes)`: a new shape is measured under all folds alike, and a fitted one under its own."""
        folds = len(self.mean)
        return np.where(training_index < 0, 1 / folds, self.fold[training_index] == np.arange(folds)[:, None])


class MaskedReference:
    """Represent the left-out shapes, with the `hidden` coordinates `(n,)` hidden from them too."""

    def __init__(self, calibration: Calibration, model: Model, hidden: Mask) -> None:
        self.calibration = calibration
        self.hidden = hidden
        self.tails = model.tails
        self.pose = model.pose
        self.d = model.template.shape[1]
        self.dimensions = int(ObservedSubspace.complete(model).dimensions)
        y = calibration.shapes.reshape(len(calibration.shapes), -1)
        chosen = np.arange(len(y)) % -(-len(y) // _REFERENCE_SIZE) == 0
        self.sizes = np.full(len(y), np.nan)
        misses = [np.empty(0)]
        for fold in range(len(calibration.mean)):
            members = np.flatnonzero(chosen & (calibration.fold == fold))
            own = y[members] - calibration.shift(fold, calibration.x[members])
            for present, rows in patterns(own):
                unseen = hidden | ~present
                if self._seen_dimensions(unseen) > 0:
                    found, error, covariance = self._condition(fold, own[rows], unseen)
                    self.sizes[members[rows]] = self._size(found.squared, unseen)
                    known = present[unseen][:: self.d]
                    misses.append(mahalanobis(error[:, known], covariance[:, known]).ravel() ** 2)
        self.misses = np.concatenate(misses)

    def _seen_dimensions(self, hidden: Mask) -> int:
        return self.dimensions - int(hidden.sum()) + nuisance_within(hidden, self.pose).shape[1]

    def _condition(self, fold: int, y: Array, hidden: Mask) -> tuple[Distances, Array, Array]:
        """Return the distances of the observed part of y under one fold, and each hidden landmark's prediction error
        `(shapes, hidden, d)` with its covariance. A gap in y counts as the fold's mean."""
        precision = self.calibration.precision[fold]
        gap = np.nan_to_num(y - self.calibration.mean[fold])
        covariance = Conditional(precision, hidden, self.pose).covariance
        weighed = gap @ precision
        error = weighed[:, hidden] @ covariance
        squared = np.maximum(np.vecdot(weighed, gap) - np.vecdot(weighed[:, hidden], error), 0)
        found = Distances(squared, np.zeros(len(y)), np.full(len(y), self._seen_dimensions(hidden)))
        own = found.mean_factor(self.tails)[:, None, None, None] * blocks(covariance, self.d)
        return found, error.reshape(own.shape[:-1]), own

    def _size(self, squared: Array, hidden: Mask) -> Array:
        """Return a measure of distance that shapes with different gaps share."""
        return np.log(squared / max(self._seen_dimensions(hidden), 1) + 1e-12)

    @property
    def inflation(self) -> float:
        return inflation_for(self.misses, self.d)

    def measure(self, shapes: Array, x: Array, training_index: np.ndarray) -> list[Array]:
        """Return the squared distances, the local departures, and the hidden landmarks with their covariances."""
        given = shapes.reshape(len(shapes), -1)
        totals = [np.zeros(())] * 4
        for fold, share in enumerate(self.calibration.shares(training_index)):
            shift = self.calibration.shift(fold, x)
            y = given - shift
            found, error, covariance = self._condition(fold, y, self.hidden)
            mean = self.calibration.mean[fold]
            precision = Conditional(self.calibration.precision[fold], self.hidden, self.pose).marginal_precision()
            local = mahalanobis(
                (np.nan_to_num(y - mean) @ precision).reshape(shapes.shape), precision.landmark_blocks(self.d)
            )
            local[:, self.hidden[:: self.d]] = np.nan
            parts = found.squared, local, (mean + shift)[:, self.hidden].reshape(error.shape) - error, covariance
            totals = [total + (part.T * share).T for total, part in zip(totals, parts, strict=True)]
        return totals

    def percentile(self, squared: Array, own_index: int) -> float:
        """Rank a distance among those of the other left-out shapes."""
        return left_out_percentile(self._size(squared, self.hidden), self.sizes, own_index)


def left_out_percentile(value: Array | float, values: Array, own_index: int, smoothing: int = _SMOOTHING) -> float:
    """Rank a shape's value among the fitted shapes' `values`, without its own if it is one of them."""
    return float(percentile_among(np.asarray(value), values[np.arange(len(values)) != own_index], smoothing))


def percentile_among(values: Array, others: Array, smoothing: int = _SMOOTHING) -> Array:
    """Return each value's percentile among the `others`, smoothed by Student's forecast from them."""
    others = np.sort(others[~np.isnan(others)])
    if (n := len(others)) < 2:
        return np.nan * values
    width = others.std(ddof=1) * np.sqrt(1 + 1 / n) + 1e-12
    smooth, knots = (stdtr(n - 1, (x - others.mean()) / width) for x in (values, others))
    rank = np.interp(smooth, [0, *knots, 1], np.linspace(0, 1, n + 2))
    return 100 * (n * rank + smoothing * smooth) / (n + smoothing)


def inflation_for(misses: Array, d: int) -> float:
    """Return the factor on a region's covariance with which it would have held landmarks at these squared distances."""
    if not len(misses):
        return 1.0
    # These plotting positions make the level hold for a new landmark, on average.
    return np.quantile(misses, COVERAGE, method="weibull") / chdtri(d, 1 - COVERAGE)
