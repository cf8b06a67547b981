"""Compute Gaussian and Student densities of what is seen of a shape."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import gammaln

from ...core.arrays import Array
from ...core.pose import Pose
from .linalg import patterns
from .matrices import Matrix
from .subspace import ObservedSubspace, nuisance_within


class Distances(NamedTuple):
    """Represent all that an elliptical density needs of each shape."""

    squared: Array  # Mahalanobis
    log_det: Array  # Of the covariance of what is seen
    dimensions: np.ndarray

    def log_density(self, tails: float = np.inf, factor: Array | float = 1.0) -> Array:
        """Evaluate Student's density with so many degrees of freedom, and a `factor` on the covariance."""
        squared = self.squared / factor
        p = self.dimensions
        if np.isinf(tails):
            return -(squared + self.log_det + p * np.log(2 * np.pi * factor)) / 2
        constant = (
            gammaln((tails + p) / 2) - gammaln(tails / 2) - (self.log_det + p * np.log(tails * np.pi * factor)) / 2
        )
        return constant - (tails + p) / 2 * np.log1p(squared / tails)

    def precision_factor(self, tails: float) -> Array:
        """Return the mean of 1 / factor, given the shape."""
        return (1 + self.dimensions / tails) / (1 + self.squared / tails)

    def mean_factor(self, tails: float) -> Array:
        """Return the mean of the factor, given the shape."""
        return (1 + self.squared / tails) / (1 + (self.dimensions - 2) / tails)

    def best_factor(self, tails: float) -> float:
        """Find the factor on the covariance under which the shapes are most likely."""
        typical = np.log(self.squared.sum() / max(self.dimensions.sum(), 1) + 1e-300)
        best = minimize_scalar(lambda x: -self.log_density(tails, np.exp(x)).mean(), bounds=(typical - 5, typical + 1))
        return float(np.exp(best.x))

    def best_tails(self, limits: tuple[float, float]) -> float:
        """Choose the degrees of freedom by how the distances scatter, whatever their level.

        Otherwise heavy tails could stand in for an error below its floor.
        """

        def loss(log_tails: float) -> float:
            return -self.log_density(tails := np.exp(log_tails), self.best_factor(tails)).mean()

        return float(np.exp(minimize_scalar(loss, bounds=np.log(limits), options={"xatol": 1e-3}).x))

    @classmethod
    def join(cls, parts: Iterable["Distances"]) -> "Distances":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def distances(rows: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Distances:
    """Measure rows `(shapes, n)`, with their missing entries and the `pose` integrated out."""
    found = Distances(*np.empty((3, len(rows))))
    for present, group in patterns(rows):
        subspace = ObservedSubspace.of(present, pose)
        precision, found.log_det[group] = covariance.observed_precision(subspace)
        gap = np.nan_to_num(rows[group] - mean)
        found.squared[group] = np.vecdot(gap @ precision, gap)
        found.dimensions[group] = subspace.dimensions
    return found


def precision_residuals(rows: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Array:
    """Return `(shapes, n)`: each row's residual, times the precision of what is seen of it."""
    weighed = np.empty(rows.shape)
    for present, group in patterns(rows):
        weighed[group] = (
            np.nan_to_num(rows[group] - mean) @ covariance.observed_precision(ObservedSubspace.of(present, pose))[0]
        )
    return weighed


def lacking_error(precision: Matrix, weighed: Array, noise: Array) -> Array:
    """Return two sums whose ratio is the variance of the white noise that some shapes lack, beside a model's.

    It is a step of Fisher scoring from their precision residuals. Standard normal `noise` estimates the information.
    """
    return np.array([len(weighed) * precision.diagonal().sum() - np.sum(weighed**2), np.sum((noise @ precision) ** 2)])


class Conditional:
    """Represent the law of a shape's `hidden` coordinates given the others, from the `precision` of a complete shape.

    Its covariance is zero along nuisance directions that move hidden coordinates alone, since those mean nothing.
    """

    def __init__(self, precision: Matrix, hidden: np.ndarray, pose: Pose | None) -> None:
        self.complete = precision
        free = nuisance_within(hidden, pose)
        self.columns = precision @ np.equal.outer(np.arange(len(hidden)), np.flatnonzero(hidden)).astype(float)
        self.dimensions, size = int(hidden.sum()) - free.shape[1], self.columns.max(initial=0) or 1.0
        # The jitter lets a turn that the other landmarks leave open be merely very uncertain.
        inverse = np.linalg.inv(self.columns[hidden] + size * (free @ free.T + 1e-10 * np.eye(hidden.sum())))
        self.log_det = np.linalg.slogdet(inverse)[1] + free.shape[1] * np.log(size)
        self.covariance = inverse - free @ (free.T @ inverse)

    def marginal_precision(self) -> Matrix:
        """Integrate the hidden coordinates out, which lowers the covariance's log determinant by `log_det`."""
        return self.complete.plus_outer(self.columns, -self.covariance) if self.columns.size else self.complete
