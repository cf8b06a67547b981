"""Condition each fold's Gaussian model on a surface's heights: its displacements along the normals.

Where a registered point lies within its surface is the matching's guess, and not a measurement. For a partial scan
that guess includes its whole length, so to condition on it would make the predictions far too sure.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array, Mask
from ...shapes.surfaces.surface import Surface
from ..covariance.linalg import mahalanobis
from ..covariance.matrices import BlockPlusLowRank, Matrix
from .calibration import Calibration, inflation_for

_COMPONENTS = 20
_FEATHERING = 4  # Passes, over which a correction of the seen points fades into the predicted ones


@dataclass(frozen=True)
class Conditioned:
    """A fitted shape is conditioned under the fold that left it out, and each given one under all the folds."""

    left_out: Array  # (fitted, N): the precision residuals of their heights
    left_out_squared: Array  # (fitted,): the squared Mahalanobis distances
    given: Array  # (folds, shapes, N)
    given_squared: Array  # (folds, shapes)
    mean: Array  # (folds, shapes, N, d): the posterior's
    covariance: Array  # (folds, N, d, d): calibrated on the left-out shapes, where points are not seen
    information: Callable[[Array], Array]  # The variance of the residuals' product with each column of `(N, k)`


def with_sample_covariance(calibration: Calibration) -> Calibration:
    """Add the leading principal components of each fold's training shapes to its covariance.

    A dense fit's likelihood is ruled by fine detail, so it can miss how a bone's length goes with its thickness. On
    femora, this takes a fifth off the error of a predicted end.
    """
    precisions = []
    rows = calibration.shapes.reshape(len(calibration.shapes), -1)
    for fold, precision in enumerate(calibration.precision):
        gaps = np.nan_to_num(rows - calibration.mean[fold] - calibration.shift(fold, calibration.x))
        gaps = gaps[calibration.fold != fold] / np.sqrt(np.sum(calibration.fold != fold) - 1)
        root = gaps.T @ np.linalg.eigh(gaps @ gaps.T)[1][:, -_COMPONENTS:]
        weighed = precision @ root
        precisions.append(precision.plus_outer(weighed, -np.linalg.inv(np.eye(root.shape[1]) + root.T @ weighed)))
    return replace(calibration, precision=precisions)


def seen_normals(template: Surface, shape: Array) -> Array:
    """Return `(N, d)`: the normals of a shape with gaps. They are zero where it has no whole cell."""
    cells = template.cells[~np.isnan(shape[template.cells, 0]).any(1)]
    return replace(template, points=np.nan_to_num(shape), cells=cells).normals


@dataclass(frozen=True)
class Heights:
    """Observe shapes along `normals` `(N, d)`, which are zero where nothing is seen, with independent errors."""

    calibration: Calibration
    normals: Array
    sd: float

    @cached_property
    def seen(self) -> Mask:
        return np.asarray(self.normals.any(1))

    def condition(self, shapes: Array, x: Array) -> Conditioned:
        found = self.calibration
        (N, d) = self.normals.shape
        weight = BlockPlusLowRank.of(self.normals[:, :, None] * self.normals[:, None] / self.sd**2)
        left_out = np.empty((len(found.fold), N))
        squared = np.empty(len(found.fold))
        parts = []
        misses = []
        for fold, precision in enumerate(found.precision):
            own = found.fold == fold
            centres = found.mean[fold] + found.shift(fold, np.vstack([found.x[own], x]))
            gaps = np.concatenate([found.shapes[own], shapes]).reshape(centres.shape) - centres
            # The jitter lets a pose that the heights leave open, as a sphere's would, be merely very uncertain.
            posterior = (precision + weight).plus_diagonal(1e-8 / self.sd**2).invert()[0]
            moves = np.nan_to_num(gaps) @ weight @ posterior
            errors = (gaps - moves).reshape(-1, N, d)
            blocks = posterior.landmark_blocks(d)
            residuals = np.vecdot(np.nan_to_num(errors), self.normals) / self.sd**2
            squares = np.vecdot(residuals, np.vecdot(np.nan_to_num(gaps).reshape(-1, N, d), self.normals))
            count = own.sum()
            left_out[own] = residuals[:count]
            squared[own] = squares[:count]
            misses.append(mahalanobis(errors[:count, ~self.seen], blocks[~self.seen]).ravel() ** 2)
            parts.append((residuals[count:], squares[count:], (centres + moves)[count:].reshape(-1, N, d), blocks))
        given, given_squared, mean, covariance = map(np.array, zip(*parts, strict=True))
        known = (every := np.concatenate(misses))[~np.isnan(every)]
        # The left-out shapes are seen without a partial match's errors, so they may only widen the regions.
        covariance *= max(inflation_for(known, d), 1)
        return Conditioned(
            left_out, squared, given, given_squared, mean, covariance, partial(self._information, posterior)
        )

    def _information(self, posterior: Matrix, profiles: Array) -> Array:
        """The folds differ little in this, so one stands for all."""
        moves = (profiles[:, None] * self.normals[..., None]).reshape(self.normals.size, -1) / self.sd**2
        return np.maximum(np.sum(moves * (self.sd**2 * moves - posterior @ moves), axis=0), 0)


def onto_seen(predicted: Surface, shape: Array, normals: Array) -> Array:
    """Put the seen points of a prediction back on the surface that they slid along, without a step at its rim."""
    seen = np.asarray(normals.any(1))
    nearest = np.flatnonzero(seen)[KDTree(shape[seen]).query(predicted.points[seen])[1]]
    heights = np.vecdot(shape[nearest] - predicted.points[seen], normals[nearest])
    moves = np.zeros(shape.shape)
    for _ in range(_FEATHERING):
        moves = predicted.neighbour_mean @ moves
        moves[seen] = heights[:, None] * normals[nearest]
    return predicted.points + moves
