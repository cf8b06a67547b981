"""Gaussian and Student densities of what is seen of a shape."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import digamma, gammaln

from ...core.model import Array
from ...core.pose import Pose
from .linalg import diagonal, invert, patterns
from .matrices import BlockPlusLowRank, Matrix, plus_outer
from .subspace import ObservedSubspace


class Distances(NamedTuple):
    """All that an elliptical density needs of each shape."""

    squared: Array  # Mahalanobis
    log_det: Array  # Of the covariance of what is seen
    dimensions: np.ndarray

    def log_density(self, tails: float = np.inf, factor: Array | float = 1.0) -> Array:
        """With so many degrees of freedom, and a `factor` on the covariance."""
        squared, p = self.squared / factor, self.dimensions
        if np.isinf(tails):
            return -(squared + self.log_det + p * np.log(2 * np.pi * factor)) / 2
        constant = (
            gammaln((tails + p) / 2) - gammaln(tails / 2) - (self.log_det + p * np.log(tails * np.pi * factor)) / 2
        )
        return constant - (tails + p) / 2 * np.log1p(squared / tails)

    def precision_factor(self, tails: float) -> Array:
        """The mean of 1 / factor, given the shape."""
        return (1 + self.dimensions / tails) / (1 + self.squared / tails)

    def mean_factor(self, tails: float) -> Array:
        """The mean of the factor, given the shape."""
        return (1 + self.squared / tails) / (1 + (self.dimensions - 2) / tails)

    def tails_slope(self, tails: float) -> Array:
        """Of the log density, in the log of the degrees of freedom."""
        if np.isinf(tails):
            return np.zeros(len(self.squared))
        p, squared = self.dimensions, self.squared
        slope = digamma((tails + p) / 2) - digamma(tails / 2) - np.log1p(squared / tails)
        return tails / 2 * (slope + (squared - p) / (tails + squared))

    def best_tails(self, limits: tuple[float, float]) -> float:
        best = minimize_scalar(lambda x: -self.log_density(np.exp(x)).mean(), bounds=np.log(limits))
        return float(np.exp(best.x))

    @classmethod
    def join(cls, parts: Iterable["Distances"]) -> "Distances":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def invert_seen(seen: Array, subspace: ObservedSubspace, error: float = 0.0) -> tuple[Array, Array]:
    """The precisions and log determinants of covariances `(..., n, n)` of what is seen, which are overwritten.

    White noise of variance `error` is added first. A precision is zero in every direction that is not seen.
    """
    n, projector = seen.shape[-1], subspace.projector()
    # Any variance in the other directions makes them invertible. One of about their own size loses no digits.
    least = np.min(diagonal(seen).sum(-1) / max(n, 1), where=subspace.dimensions > 0, initial=np.inf) + error
    unseen, variance = np.eye(n) - projector, least if 0 < least < np.inf else 1.0
    seen += error * projector + variance * unseen
    precision, log_det = invert(seen)
    precision -= unseen / variance
    return precision, log_det - (n - subspace.dimensions) * np.log(variance)


def seen_precision(covariance: Matrix, subspace: ObservedSubspace) -> tuple[Any, float]:
    """The precision `(n, n)` of what is seen, which is zero in every other direction, and its covariance's log det."""
    if not isinstance(covariance, BlockPlusLowRank):
        inverse, log_dets = invert_seen(subspace.covariance(covariance), subspace)
        return inverse, float(log_dets)
    precision, log_det = covariance.restricted(subspace.present).invert()
    pose = subspace.nuisance[:, subspace.nuisance.any(0)]
    held = pose.T @ (weighed := precision @ pose)
    precision = precision.restricted(subspace.present, 0.0).plus_outer(weighed, -np.linalg.inv(held))
    return precision, log_det + np.linalg.slogdet(held)[1]


def distances(rows: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Distances:
    """Of rows `(shapes, n)`, with their missing entries and the `pose` integrated out."""
    found = Distances(*np.empty((3, len(rows))))
    for present, group in patterns(rows):
        subspace = ObservedSubspace.of(present, pose)
        precision, found.log_det[group] = seen_precision(covariance, subspace)
        gap = np.nan_to_num(rows[group] - mean)
        found.squared[group], found.dimensions[group] = np.vecdot(gap @ precision, gap), subspace.dimensions
    return found


def precision_residuals(rows: Array, mean: Array, covariance: Matrix, pose: Pose | None = None) -> Array:
    """`(shapes, n)`: each row's residual, times the precision of what is seen of it."""
    force = np.empty(rows.shape)
    for present, group in patterns(rows):
        force[group] = (
            np.nan_to_num(rows[group] - mean) @ seen_precision(covariance, ObservedSubspace.of(present, pose))[0]
        )
    return force


def conditional_covariance(precision: Matrix, hidden: np.ndarray) -> tuple[Array, Array]:
    """The precision's `hidden` columns, and the covariance of those coordinates given the others."""
    chosen = np.equal.outer(np.arange(len(hidden)), np.flatnonzero(hidden)).astype(float)
    columns = precision @ chosen
    # The jitter lets a turn that the other landmarks leave open be merely very uncertain.
    return columns, np.linalg.inv(columns[hidden] + 1e-10 * precision.diagonal().max() * np.eye(hidden.sum()))


def marginal_precision(precision: Matrix, hidden: np.ndarray) -> tuple[Any, float]:
    """The precision once the `hidden` coordinates are integrated out, and the change in the covariance's log det."""
    if not hidden.any():
        return precision, 0.0
    columns, covariance = conditional_covariance(precision, hidden)
    return plus_outer(precision, columns, -covariance), -np.linalg.slogdet(covariance)[1]
