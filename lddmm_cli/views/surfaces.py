"""Show a result's mean, modes, effects and specimens as surfaces with a value at each point.

The surface is either the one that the N landmarks themselves span, or a *lent* one: a mesh that lies on the template,
and which the model's flow deforms to follow the landmarks. Either has P points in d dimensions. A *height* is a
displacement along a surface's normal, and outward counts as positive.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..core.model import Model
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.linear.distribution import ShapeDistribution
from ..inference.warps import paths
from ..inference.warps.deformation import Deformation, LandmarkWarp
from ..io.results.file import ResultFile
from ..shapes.surfaces.surface import Surface
from .atypicality import expected_shift

# With fewer shapes than this, their standard deviation is not shown. A judgement.
_MIN_SHAPES_FOR_SPREAD = 3
# Only so many shapes are read for that standard deviation. A round number that bounds the memory.
_MAX_SHAPES_FOR_SPREAD = 2000


class Displacement(NamedTuple):
    """Hold how far each point of the mean surface moves."""

    vectors: Array  # (P, d)
    heights: Array  # (P,): the vectors' components along the mean surface's normals


class SpecimenSurface(NamedTuple):
    """Hold one specimen's surface, with the values by which it can be coloured."""

    surface: Surface  # Aligned, and with its gaps filled in
    heights: Array  # (P,): above the surface that was expected of the specimen. NaN where a point is predicted
    z: Array | None  # (P,): the z score of the strongest local patch about each point. NaN likewise
    is_predicted: Mask  # (P,): the points that were missing, and are filled in
    sd: Array  # (P,): the standard deviation of that prediction, along the normals


@dataclass(frozen=True, eq=False)
class DisplaySurface:
    """Hold the surface on which a result is shown, and deform it to any shape of the landmarks."""

    result: ResultFile
    template: Surface  # The surface as it lies on the model's template
    is_lent: bool  # Whether it is a separate mesh that the flow carries, and not the landmarks' own surface

    @classmethod
    def of(cls, result: ResultFile, lent_surface: Surface | None = None) -> "DisplaySurface | None":
        """Return the surface on which to show a result, or None if there is no surface.

        A `lent_surface`, which must lie on the template, is preferred to the surface that the landmarks span.
        """
        if lent_surface:
            return cls(result, lent_surface, True)
        if result.surface:
            return cls(result, result.surface, False)
        return None

    @cached_property
    def mean_shape(self) -> Array:
        """Return the model's mean landmarks `(N, d)`. For series, they are those at the start of the trend."""
        model = self.result.model.baseline_part()
        if model.has_momentum:
            return ShapeDistribution(model).mean
        return model.template

    @cached_property
    def mean(self) -> Surface:
        """Return the surface at the model's mean shape."""
        return self.deform_to(self.mean_shape)

    def deform_to(self, shape: Array) -> Surface:
        """Return the surface as it lies when the landmarks are at `shape` `(N, d)`."""
        if self.is_lent:
            return carry_surface_to(self.template, self.result.model.baseline_part(), shape)
        return self.template.with_points(shape)

    def displacement(self, move: Array) -> Displacement:
        """Return how the mean surface's points move when the landmarks move from their mean by `move` `(N, d)`."""
        moved_surface = self.deform_to(self.mean_shape + move)
        vectors = moved_surface.points - self.mean.points
        heights = np.vecdot(vectors, self.mean.normals)
        return Displacement(vectors, heights)

    def significance_mask(self, landmarks: Indices | None) -> Mask | None:
        """Return a mask `(P,)` of the surface's points that are among the significant `landmarks`.

        Return None if `landmarks` is None, or if the surface is lent: only landmarks are tested.
        """
        if landmarks is None or self.is_lent:
            return None
        return np.isin(np.arange(len(self.mean.points)), landmarks)

    @cached_property
    def height_sd(self) -> Array | None:
        """Return `(P,)`: at each vertex, the shapes' standard deviation along the normal, without any effects.

        Return None for a mesh that is borrowed from a specimen, for series, and for fewer than three shapes.
        """
        result = self.result
        if self.is_lent or result.clock or result.shapes.shape[0] < _MIN_SHAPES_FOR_SPREAD:
            return None

        rows = slice(_MAX_SHAPES_FOR_SPREAD)
        shapes = result.shapes.read(rows)
        if result.shift is not None:
            shapes = shapes - result.shift[rows]

        heights = np.vecdot(shapes - self.mean.points, self.mean.normals)
        return np.ma.masked_invalid(heights).std(axis=0, ddof=1).filled(np.nan)

    def specimen(self, row: int, atypicality: Atypicality | None) -> SpecimenSurface:
        """Return the surface of the shape in the result's `row`, with its heights above the shape expected of it.

        Missing landmarks take their stored prediction, or else their expected place. The prediction's standard
        deviation at a point with the normal n and the covariance C is sqrt(n^T C n). The z scores are taken from the
        `atypicality`, if that has any. A lent surface has neither z scores nor predicted points.
        """
        shape = self.result.shapes.read(row)
        is_missing = np.isnan(shape[:, 0])
        prediction = self.result.completed

        shift = expected_shift(self.result, row, self.mean_shape)
        if shift is None:
            expected_shape = self.mean_shape
            expected_surface = self.mean
        else:
            expected_shape = self.mean_shape + shift
            expected_surface = self.deform_to(expected_shape)

        if prediction:
            whole_shape = prediction.mean[row]
        else:
            whole_shape = np.where(is_missing[:, None], expected_shape, shape)
        surface = self.deform_to(whole_shape)

        heights = np.vecdot(surface.points - expected_surface.points, expected_surface.normals)
        if self.is_lent:
            return SpecimenSurface(surface, heights, None, np.zeros(len(heights), bool), 0 * heights)

        if prediction:
            covariance = prediction.covariance[row]
        else:
            covariance = np.where(is_missing, np.nan, 0)[:, None, None]
        normals = surface.normals
        variances = np.sum(normals[:, :, None] * covariance * normals[:, None], axis=(1, 2))
        sd = np.sqrt(np.abs(variances))

        z = None
        if atypicality is not None and atypicality.patch_departure is not None:
            z = atypicality.patch_departure[row]

        observed_heights = np.where(is_missing, np.nan, heights)
        return SpecimenSurface(surface, observed_heights, z, is_missing, sd)


def carry_surface_to(surface: Surface, model: Model, shape: Array) -> Surface:
    """Return a `surface` that lies on the model's template, deformed so that the landmarks reach `shape` `(N, d)`."""
    if np.array_equal(shape, model.template):
        return surface

    flow = paths.effect_path(replace(model, pose=None), model.template, shape - model.template)
    warp = LandmarkWarp(model.template, Deformation((flow,)), shape).with_exact_landmarks()
    points = warp.deformation.carry(surface.points)
    return surface.with_points(points)
