"""Condition each fold's Gaussian model on a surface's heights, which are its displacements along the normals.

Where a registered point lies within its surface is the matching's guess, and not a measurement. For a partial scan
that guess includes its whole length, so to condition on it would make the predictions far too sure.

A surface has N points in d dimensions, and n = N d coordinates. Under a fold's model, its residual r from the mean has
the covariance C, and the precision P. The matrix H `(N, n)` takes each point's component along its normal, so that the
heights are observed as

    h = H r + independent errors of standard deviation sd,  with the covariance  S = H C H^T + sd^2 I.

See docs/methods/inference.md, "New scans".
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array, Mask
from ...shapes.surfaces.surface import Surface
from ..covariance.linalg import mahalanobis
from ..covariance.matrices import BlockPlusLowRank, Matrix
from .calibration import Calibration, coverage_inflation

# How many principal components of the training shapes are added to a fold's covariance. A round number.
_SAMPLE_COMPONENTS = 20
# Passes of averaging over neighbours, in which a correction of the observed points fades out. A judgement.
_FEATHERING_PASSES = 4
# This share of the heights' precision is added to every coordinate's. It lets a pose that the heights leave open, as a
# sphere's would, be merely very uncertain. A round number, not tuned.
_JITTER = 1e-8


@dataclass(frozen=True)
class HeightPosterior:
    """The folds' Gaussian models, conditioned on the heights h of the fitted shapes and of some shapes to assess.

    Each fitted shape is conditioned under the fold that left it out, and each assessed shape under every fold. S is
    the covariance of the heights.
    """

    left_out_residuals: Array  # (fitted, N): the fitted shapes' precision residuals, S^-1 h
    left_out_squared_distances: Array  # (fitted,): their squared Mahalanobis distances, h^T S^-1 h
    residuals: Array  # (folds, shapes, N): the assessed shapes' precision residuals
    squared_distances: Array  # (folds, shapes): their squared Mahalanobis distances
    mean: Array  # (folds, shapes, N, d): their posterior means
    covariance: Array  # (folds, N, d, d): each point's posterior covariance, calibrated on the points that are hidden
    # For each column p of an `(N, columns)` array, the variance of p^T S^-1 h
    score_variances: Callable[[Array], Array]


class _FoldPosterior(NamedTuple):
    """Some shapes, conditioned on their heights under one fold's model."""

    precision_residuals: Array  # (shapes, N): S^-1 h
    squared_distances: Array  # (shapes,): h^T S^-1 h
    means: Array  # (shapes, N, d): the posterior mean of each shape
    errors: Array  # (shapes, N, d): each shape less its posterior mean, and NaN where it has a gap


@dataclass(frozen=True)
class HeightObservations:
    """A way of observing shapes: by their heights along some normals, each with an independent Gaussian error."""

    calibration: Calibration  # The folds' models, which are the priors
    normals: Array  # (N, d): unit vectors, or zero at the points that are not observed
    sd: float  # The standard deviation of a height's error

    @cached_property
    def is_observed(self) -> Mask:
        """Return `(N,)`: the points whose heights are observed."""
        return np.asarray(self.normals.any(1))

    def condition(self, shapes: Array, x: Array) -> HeightPosterior:
        """Condition each fold's model on the heights of the `shapes`, and on those of its own left-out shapes.

        The `shapes` are `(shapes, N, d)`, and x `(shapes, k)` are their rows of the design. With the fold's precision
        P, the heights' precision W = H^T H / sd^2 and a shape's residual r,

            posterior covariance = (P + W)^-1
            posterior mean       = prior mean + (P + W)^-1 W r

        The covariance is then widened, if need be, until its regions would have held the left-out shapes' hidden points
        as often as they claim.
        """
        calibration = self.calibration
        N, d = self.normals.shape
        hidden = ~self.is_observed
        height_precision = BlockPlusLowRank.from_blocks(self.normals[:, :, None] * self.normals[:, None] / self.sd**2)

        left_out_residuals = np.empty((len(calibration.fold), N))
        left_out_squared_distances = np.empty(len(calibration.fold))
        squared_errors = []
        residuals = []
        squared_distances = []
        means = []
        covariances = []

        for fold, precision in enumerate(calibration.precision):
            posterior_precision = (precision + height_precision).plus_diagonal(_JITTER / self.sd**2)
            posterior_covariance, _ = posterior_precision.invert()
            point_covariances = posterior_covariance.landmark_blocks(d)

            # The fold's left-out shapes and the assessed shapes are conditioned together, in that order.
            in_fold = calibration.fold == fold
            left_out = slice(None, in_fold.sum())
            assessed = slice(in_fold.sum(), None)
            all_shapes = np.concatenate([calibration.shapes[in_fold], shapes])
            all_x = np.vstack([calibration.x[in_fold], x])
            prior_means = calibration.mean[fold] + calibration.covariate_shift(fold, all_x)
            posterior = self._condition_under_fold(all_shapes, prior_means, height_precision, posterior_covariance)

            left_out_residuals[in_fold] = posterior.precision_residuals[left_out]
            left_out_squared_distances[in_fold] = posterior.squared_distances[left_out]
            errors = mahalanobis(posterior.errors[left_out, hidden], point_covariances[hidden])
            squared_errors.append(errors.ravel() ** 2)

            residuals.append(posterior.precision_residuals[assessed])
            squared_distances.append(posterior.squared_distances[assessed])
            means.append(posterior.means[assessed])
            covariances.append(point_covariances)

        return HeightPosterior(
            left_out_residuals=left_out_residuals,
            left_out_squared_distances=left_out_squared_distances,
            residuals=np.array(residuals),
            squared_distances=np.array(squared_distances),
            mean=np.array(means),
            covariance=np.array(covariances) * _widening(np.concatenate(squared_errors), d),
            # The folds differ little in these variances, so the last fold stands for all.
            score_variances=partial(self._score_variances, posterior_covariance),
        )

    def _condition_under_fold(
        self, shapes: Array, prior_means: Array, height_precision: Matrix, posterior_covariance: Matrix
    ) -> _FoldPosterior:
        """Condition the `shapes` `(shapes, N, d)` on their heights, about their `prior_means` `(shapes, n)`."""
        N, d = self.normals.shape
        residuals = shapes.reshape(prior_means.shape) - prior_means
        posterior_residuals = np.nan_to_num(residuals) @ height_precision @ posterior_covariance
        errors = (residuals - posterior_residuals).reshape(-1, N, d)

        # S^-1 h is what the posterior mean leaves of the heights, over their error's variance.
        precision_residuals = np.vecdot(np.nan_to_num(errors), self.normals) / self.sd**2
        heights = np.vecdot(np.nan_to_num(residuals).reshape(-1, N, d), self.normals)
        return _FoldPosterior(
            precision_residuals=precision_residuals,
            squared_distances=np.vecdot(precision_residuals, heights),
            means=(prior_means + posterior_residuals).reshape(-1, N, d),
            errors=errors,
        )

    def _score_variances(self, posterior_covariance: Matrix, profiles: Array) -> Array:
        """Return p^T S^-1 p for each column p of the `profiles` `(N, columns)`: the variance of the score p^T S^-1 h.

        By Woodbury's identity it is v^T (sd^2 I - posterior covariance) v, where v = H^T p / sd^2.
        """
        v = (profiles[:, None] * self.normals[..., None]).reshape(self.normals.size, -1) / self.sd**2
        variances = np.sum(v * (self.sd**2 * v - posterior_covariance @ v), axis=0)
        return np.maximum(variances, 0)


def _widening(squared_errors: Array, d: int) -> float:
    """Return the factor on the regions' covariance, from the left-out points' `squared_errors` that are not NaN.

    The left-out shapes are observed without a partial match's errors. So they may only widen the regions, and the
    factor is at least 1.
    """
    known_errors = squared_errors[~np.isnan(squared_errors)]
    return max(coverage_inflation(known_errors, d), 1)


def with_sample_covariance(calibration: Calibration) -> Calibration:
    """Return the calibration with the leading principal components of each fold's training shapes in its covariance.

    With those components as the columns of R, the covariance gains R R^T. By Woodbury's identity, the precision P is
    replaced by P - P R (I + R^T P R)^-1 R^T P.

    A dense fit's likelihood is ruled by fine detail, so it can miss how a bone's length goes with its thickness. On
    femora, adding the components takes a fifth off the error of a predicted end.
    """
    y = calibration.shapes.reshape(len(calibration.shapes), -1)
    precisions = []
    for fold, precision in enumerate(calibration.precision):
        is_training = calibration.fold != fold
        residuals = np.nan_to_num(y - calibration.mean[fold] - calibration.covariate_shift(fold, calibration.x))
        residuals = residuals[is_training] / np.sqrt(np.sum(is_training) - 1)

        _, eigenvectors = np.linalg.eigh(residuals @ residuals.T)
        R = residuals.T @ eigenvectors[:, -_SAMPLE_COMPONENTS:]

        PR = precision @ R
        capacitance = np.eye(R.shape[1]) + R.T @ PR
        precisions.append(precision.plus_outer(PR, -np.linalg.inv(capacitance)))
    return replace(calibration, precision=precisions)


def observed_normals(template: Surface, shape: Array) -> Array:
    """Return `(N, d)`: the unit normals of a `shape` with gaps, whose points are joined by the `template`'s cells.

    The normal is zero at a point that belongs to no cell with all its corners present.
    """
    lacks_corner = np.isnan(shape[template.cells, 0]).any(1)
    observed_surface = replace(template, points=np.nan_to_num(shape), cells=template.cells[~lacks_corner])
    return observed_surface.normals


def snap_to_observed_surface(predicted: Surface, shape: Array, normals: Array) -> Array:
    """Return the `predicted` surface's points `(N, d)`, with those that were observed put back on the partial `shape`.

    `normals` `(N, d)` are the shape's own, and zero where it was not observed. A prediction lets the observed points
    slide, so each is moved onto the tangent plane of the shape's nearest point. Those moves fade out over the
    neighbouring predicted points, so that no step is left at the rim.
    """
    observed = np.asarray(normals.any(1))
    _, nearest_among_observed = KDTree(shape[observed]).query(predicted.points[observed])
    nearest = np.flatnonzero(observed)[nearest_among_observed]

    heights = np.vecdot(shape[nearest] - predicted.points[observed], normals[nearest])
    observed_moves = heights[:, None] * normals[nearest]

    moves = np.zeros(shape.shape)
    for _ in range(_FEATHERING_PASSES):
        moves = predicted.neighbour_mean @ moves
        moves[observed] = observed_moves
    return predicted.points + moves
