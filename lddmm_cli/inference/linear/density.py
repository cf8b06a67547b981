"""Gaussian and Student densities of what is seen of a shape."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln

from ...core.model import Array
from ...core.pose import Pose
from ..linalg import diagonal, invert, patterns
from ..sight import Sight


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

    @classmethod
    def join(cls, parts: Iterable["Distances"]) -> "Distances":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def seen_precision(covariance: Array, sight: Sight) -> tuple[Array, float]:
    """The precision `(n, n)` of what is seen, which is zero in every other direction, and its covariance's log det."""
    block = np.ix_(sight.present, sight.present)
    inner = Sight(sight.present[sight.present], sight.hidden_pose[sight.present])
    seen, variance = inner.covariance(covariance[block]), float(diagonal(covariance).mean()) or 1.0
    added = inner.fill(seen, variance)
    inverse, log_det = invert(seen)
    precision = np.zeros(covariance.shape)
    precision[block] = inverse - inner.hidden_pose @ inner.hidden_pose.T / variance
    return precision, float(log_det - added)


def distances(rows: Array, mean: Array, covariance: Array, pose: Pose | None = None) -> Distances:
    """Of rows `(shapes, n)`, with their missing entries and the `pose` integrated out."""
    found = Distances(*np.empty((3, len(rows))))
    for present, group in patterns(rows):
        sight = Sight.of(present, pose)
        precision, found.log_det[group] = seen_precision(covariance, sight)
        gap = np.nan_to_num(rows[group] - mean)
        found.squared[group], found.dimensions[group] = np.vecdot(gap @ precision, gap), sight.dimensions
    return found


def forces(rows: Array, mean: Array, covariance: Array, pose: Pose | None = None) -> Array:
    """`(shapes, n)`: each row's residual, times the precision of what is seen of it."""
    force = np.empty(rows.shape)
    for present, group in patterns(rows):
        force[group] = np.nan_to_num(rows[group] - mean) @ seen_precision(covariance, Sight.of(present, pose))[0]
    return force


def hidden_covariance(precision: Array, hidden: np.ndarray) -> Array:
    """The covariance of the `hidden` coordinates, given the others."""
    block = precision[np.ix_(hidden, hidden)]
    # The jitter lets a turn that the other landmarks leave open be merely very uncertain.
    return np.linalg.inv(block + 1e-10 * precision.max() * np.eye(len(block)))


def without(precision: Array, hidden: np.ndarray) -> tuple[Array, float]:
    """The precision once the `hidden` coordinates are integrated out, and the change in the covariance's log det."""
    if not hidden.any():
        return precision, 0.0
    covariance = hidden_covariance(precision, hidden)
    seen = precision - precision[:, hidden] @ covariance @ precision[hidden]
    return seen * np.outer(~hidden, ~hidden), -np.linalg.slogdet(covariance)[1]
