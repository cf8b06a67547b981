"""Compute a scan statistic for local departures: the greatest score test for a bump or dent, at any place and width.

A Mahalanobis distance sums over thousands of directions, among which one dent is lost. So each *patch*, a Gaussian
bump with the heights p at a surface's N points, is tested by itself. A shape's heights h have the covariance S (see
heights.py). Its *score* for the patch is p^T S^-1 h, and z is that score over its standard deviation.

See docs/methods/inference.md, "New scans". docs/methods/validation.md says how many planted dents are found.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...core.arrays import Array, Indices
from ...shapes.surfaces.surface import Surface, spatial_order
from .calibration import Calibration, left_out_percentile
from .heights import HeightPosterior

# The patches' standard deviations, over the root of the surface's area. On a hippocampus they come to 2 to 5 mm.
_RELATIVE_WIDTHS = np.array([1 / 21, 1 / 14, 1 / 8])
# The most places at which patches are tried. A round number that bounds the cost.
_MOST_CENTRES = 1500
# In the worst patch's percentile, the smooth curve counts for as much as the ranks of so many shapes. With the usual
# 20 the level was the same, but three odd shapes among 50 could hide most dents.
_SMOOTHING_SHAPES = 100
# In the variance of a patch's score, the model counts for so many left-out shapes. A round number.
_PRIOR_SHAPES = 50
# The heights' error, over their roughness in a patch. The fit's own error is ten times less, since registered surfaces
# are smooth. With that, dents were found half as often.
_ERROR_OVER_ROUGHNESS = 0.5
# The heights' error is at least this share of their root mean square. A round number, not tuned.
_LEAST_ERROR_OVER_HEIGHT = 0.1
# The heights' error is also at least this share of the surface's radius, so that it is never zero.
_LEAST_ERROR_OVER_RADIUS = 1e-6
# This share of the mean variance is added to every patch's, in case next to nothing is observed. A round number.
_VARIANCE_FLOOR = 1e-3
# Squared distances from a bump, in standard deviations, are capped at this. The bump is as good as zero there.
_MOST_SQUARED_DISTANCE = 100


@dataclass(frozen=True, eq=False)
class Patches:
    """Gaussian bumps of three widths, at evenly spread places on a mean surface."""

    surface: Surface  # The mean shape, with its N points

    @cached_property
    def centres(self) -> Indices:
        """Return `(centres,)`: the points of the surface at which the bumps stand, spread evenly over it."""
        stride = math.ceil(len(self.surface.points) / _MOST_CENTRES)
        return spatial_order(self.surface.points)[::stride]

    @cached_property
    def widths(self) -> Array:
        """Return `(widths,)`: the bumps' standard deviations in the data's units, the narrowest first.

        They are fixed shares of the root of the surface's area, or in 2-D of half the outline's length.
        """
        area = self.surface.areas.sum()
        size = np.sqrt(area) if self.surface.dimension == 3 else area / 2
        return _RELATIVE_WIDTHS * size

    @cached_property
    def profiles(self) -> Array:
        """Return `(widths, N, centres)`: the height of each bump at each point x of the surface.

            exp(-(|x - centre|^2 / width^2 + |normal at x - normal at the centre|^2) / 2)

        A bump falls off as the normal turns too, so that it keeps to one side of a thin part.
        """
        points = self.surface.points
        normals = self.surface.normals
        squared_distances = cdist(points, points[self.centres], "sqeuclidean")
        squared_turns = cdist(normals, normals[self.centres], "sqeuclidean")

        exponents = squared_distances / self.widths[:, None, None] ** 2 + squared_turns
        exponents = exponents.clip(max=_MOST_SQUARED_DISTANCE)
        return np.exp(-exponents / 2)

    @cached_property
    def nearest_centre(self) -> Indices:
        """Return `(N,)`: for each point, the position in `centres` of the nearest one, by place and by normal."""
        features = np.hstack([self.surface.points, self.widths[0] * self.surface.normals])
        _, nearest = KDTree(features[self.centres]).query(features)
        return nearest

    def height_error(self, calibration: Calibration) -> float:
        """Return the standard deviation of the error with which heights count as observed, in the data's units.

        It follows from the fitted shapes' roughness: the height at a patch's centre, less the mean height under its
        profile p. Over the patches of the middle width,

            error = _ERROR_OVER_ROUGHNESS * sqrt(mean(roughness^2) * mean(|p|^2)).

        It has floors, since shapes may differ only within their surface, and coarse ones have one point to a patch.
        """
        adjusted = calibration.shapes - np.tensordot(calibration.x, calibration.effects.mean(0), 1)
        mean_shape = calibration.mean.mean(0).reshape(adjusted.shape[1:])
        heights = np.nan_to_num(np.vecdot(adjusted - mean_shape, self.surface.normals))

        middle_profiles = self.profiles[1]
        local_means = heights @ middle_profiles / middle_profiles.sum(0)
        roughness = heights[:, self.centres] - local_means
        points_per_patch = np.mean(np.sum(middle_profiles**2, axis=0))
        error = _ERROR_OVER_ROUGHNESS * np.sqrt(np.mean(roughness**2) * points_per_patch)

        floor_from_heights = _LEAST_ERROR_OVER_HEIGHT * np.sqrt(np.mean(heights**2))
        floor_from_radius = _LEAST_ERROR_OVER_RADIUS * self.surface.radius
        return float(max(error, floor_from_heights, floor_from_radius))

    def scan(self, posterior: HeightPosterior, fold_weights: Array, training_index: Indices) -> tuple[Array, Array]:
        """Test every patch on each shape, and rank the shape's greatest |z| among the left-out shapes'.

        Parameters
        ----------
        posterior
            The folds' models, conditioned on the heights of the shapes and of the left-out shapes.
        fold_weights
            `(folds, shapes)`: the weight of each fold in each shape's result.
        training_index
            `(shapes,)`: each shape's position among the fitted shapes, or -1. A fitted shape is not among those that
            it is judged by.

        Returns
        -------
        percentiles
            `(shapes,)`: the percentile of each shape's worst patch, from 0 to 100.
        departures
            `(shapes, N)`: at each point, the z of the strongest width at the nearest centre. Outward is above 0.
        """
        score_sds, left_out_worst = self._calibrate_scores(posterior, training_index)

        z = np.zeros(score_sds.shape)  # (widths, shapes, centres)
        worst = np.zeros(len(training_index))
        for precision_residuals, shape_weights in zip(posterior.residuals, fold_weights, strict=True):
            fold_z = precision_residuals @ self.profiles / score_sds
            z += shape_weights[:, None] * fold_z
            worst += shape_weights * _log_greatest_z(fold_z)

        percentiles = []
        for shape_worst, own_index in zip(worst, training_index, strict=True):
            percentiles.append(left_out_percentile(shape_worst, left_out_worst, own_index, _SMOOTHING_SHAPES))

        strongest_width = np.abs(z).argmax(0)
        strongest_z = np.take_along_axis(z, strongest_width[None], 0)[0]
        return np.array(percentiles), strongest_z[:, self.nearest_centre]

    def _calibrate_scores(self, posterior: HeightPosterior, training_index: Indices) -> tuple[Array, Array]:
        """Correct the model's variance of each patch's score, by the left-out shapes' scores.

        The factor on a variance is the mean of their squared z at that patch, together with `_PRIOR_SHAPES` imagined
        shapes that have the mean over all the patches of its width. No shape has a say in its own variance.

        Returns
        -------
        score_sds
            `(widths, shapes, centres)`: the standard deviation of each score of each assessed shape.
        left_out_worst
            `(fitted,)`: the logarithm of each left-out shape's greatest corrected |z|.
        """
        model_variances = np.array([posterior.score_variances(profiles) for profiles in self.profiles])
        model_variances = model_variances[:, None]  # (widths, 1, centres)
        model_variances += _VARIANCE_FLOOR * model_variances.mean(2, keepdims=True) + 1e-300

        # (widths, fitted, centres)
        squared_z = (posterior.left_out_residuals @ self.profiles) ** 2 / model_variances + 1e-300
        total = squared_z.sum(1, keepdims=True) + _PRIOR_SHAPES * squared_z.mean((1, 2), keepdims=True)
        count = len(posterior.left_out_residuals) + _PRIOR_SHAPES

        left_out_z = np.sqrt(squared_z * (count - 1) / (total - squared_z))
        left_out_worst = _log_greatest_z(left_out_z)

        is_fitted = (training_index >= 0)[:, None]
        total_of_others = total - is_fitted * squared_z[:, training_index]
        score_sds = np.sqrt(model_variances * total_of_others / (count - is_fitted))
        return score_sds, left_out_worst


def _log_greatest_z(z: Array) -> Array:
    """Return `(shapes,)`: the logarithm of each shape's greatest |z|, for z `(widths, shapes, centres)`."""
    return np.log(np.abs(z).max((0, 2)) + 1e-12)
