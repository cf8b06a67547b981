"""Compute a scan statistic for local departures: the greatest score test for a bump or dent, at any place and width.

A Mahalanobis distance sums over thousands of directions, among which one dent is lost.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...shapes.surfaces.surface import Surface, spatial_order
from .calibration import Calibration, left_out_percentile
from .heights import Conditioned

_WIDTHS = np.array([1 / 21, 1 / 14, 1 / 8])  # Standard deviations, over the root of the area. A hippocampus: 2 to 5 mm
_MOST_CENTRES = 1500
_SMOOTHING = 100  # Shapes. With the usual 20 the level was the same, but three odd ones among 50 could hide most dents.
_PRIOR_SHAPES = 50  # The model counts for so many left-out shapes, in the variance of a patch.
# The heights' error, over their roughness in a patch. The fit's own error is ten times less, since registered surfaces
# are smooth. With that, dents were found half as often.
_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class Patches:
    """Hold Gaussian bumps on a mean surface. One falls off as the normal turns too, so that it keeps to one side."""

    surface: Surface

    @cached_property
    def centres(self) -> np.ndarray:
        return spatial_order(self.surface.points)[:: -(-len(self.surface.points) // _MOST_CENTRES)]

    @cached_property
    def widths(self) -> Array:
        area = self.surface.areas.sum()
        return _WIDTHS * (np.sqrt(area) if self.surface.dimension == 3 else area / 2)

    @cached_property
    def profiles(self) -> Array:
        """Return each bump's height at each point, `(widths, N, centres)`."""
        gaps, turns = (cdist(x, x[self.centres], "sqeuclidean") for x in (self.surface.points, self.surface.normals))
        return np.exp(-(gaps / self.widths[:, None, None] ** 2 + turns).clip(max=100) / 2)

    @cached_property
    def nearest_centre(self) -> np.ndarray:
        features = np.hstack([self.surface.points, self.widths[0] * self.surface.normals])
        return KDTree(features[self.centres]).query(features)[1]

    def height_error(self, calibration: Calibration) -> float:
        """Choose the error with which heights count as observed, from how rough the fitted shapes' are."""
        shapes = calibration.shapes
        profile = self.profiles[1]
        gaps = shapes - np.tensordot(calibration.x, calibration.effects.mean(0), 1)
        heights = np.nan_to_num(
            np.vecdot(gaps - calibration.mean.mean(0).reshape(gaps.shape[1:]), self.surface.normals)
        )
        rough = heights[:, self.centres] - heights @ profile / profile.sum(0)
        found = _ERROR * np.sqrt(np.mean(rough**2) * np.mean(np.sum(profile**2, axis=0)))
        # Shapes may differ only within their surface, and coarse ones have one point to a patch.
        return float(max(found, 0.1 * np.sqrt(np.mean(heights**2)), 1e-6 * self.surface.radius))

    def scan(self, found: Conditioned, shares: Array, training_index: np.ndarray) -> tuple[Array, Array]:
        """Give each shape's percentile, and `(shapes, N)` the z of the strongest patch at each of its points.

        Each fold has its `shares` `(folds, shapes)` in a shape. A fitted one is not among those that it is judged by.
        """
        variances = np.array([found.information(x) for x in self.profiles])[:, None]
        variances += 1e-3 * variances.mean(2, keepdims=True) + 1e-300  # Where next to nothing is seen
        squares = (found.left_out @ self.profiles) ** 2 / variances + 1e-300  # (widths, shapes, centres)
        # The left-out shapes correct the model's variance of each patch.
        total = squares.sum(1, keepdims=True) + _PRIOR_SHAPES * squares.mean((1, 2), keepdims=True)
        count = len(found.left_out) + _PRIOR_SHAPES
        fitted = (training_index >= 0)[:, None]
        worst = _log_worst(np.sqrt(squares * (count - 1) / (total - squares)))
        sds = np.sqrt(variances * (total - fitted * squares[:, training_index]) / (count - fitted))
        z = np.zeros(sds.shape)
        own = np.zeros(len(training_index))
        for residuals, share in zip(found.given, shares, strict=True):
            z += share[:, None] * (each := residuals @ self.profiles / sds)
            own += share * _log_worst(each)
        percentiles = np.array(
            [left_out_percentile(x, worst, i, _SMOOTHING) for x, i in zip(own, training_index, strict=True)]
        )
        return percentiles, np.take_along_axis(z, np.abs(z).argmax(0)[None], 0)[0][:, self.nearest_centre]


def _log_worst(z: Array) -> Array:
    return np.log(np.abs(z).max((0, 2)) + 1e-12)
