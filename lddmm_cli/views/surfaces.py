"""Define a result's mean, modes, effects and specimens as surfaces with values on them. Outward counts as positive."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Mask
from ..core.model import Model
from ..inference.diagnostics.atypicality import Atypicality
from ..inference.linear.distribution import ShapeDistribution
from ..inference.warps import paths
from ..inference.warps.deformation import Deformation, LandmarkWarp
from ..io.results.file import ResultFile
from ..shapes.surfaces.surface import Surface
from .atypicality import expected_shift


class Displacement(NamedTuple):
    vectors: Array  # (P, d)
    heights: Array  # (P,): along the mean's normals


class SpecimenSurface(NamedTuple):
    surface: Surface  # Aligned, and with its gaps filled in
    heights: Array  # From the shape that was expected of it. With z, NaN where it is predicted
    z: Array | None  # Of the strongest local patch
    predicted: Mask
    sd: Array  # Of the prediction, along the normals


@dataclass(frozen=True, eq=False)
class ShownSurface:
    """Hold the surface on a result's template: the landmarks' own, or one that is `lent` and which the flow carries."""

    result: ResultFile
    template: Surface
    lent: bool

    @classmethod
    def of(cls, result: ResultFile, lent: Surface | None = None) -> "ShownSurface | None":
        """Return the surface to show: a `lent` one that lies on the template, else the landmarks' own, else None."""
        if lent:
            return cls(result, lent, True)
        return cls(result, result.surface, False) if result.surface else None

    @cached_property
    def mean_shape(self) -> Array:
        model = self.result.model.baseline()
        return ShapeDistribution(model).mean if model.moving else model.template

    @cached_property
    def mean(self) -> Surface:
        return self.at(self.mean_shape)

    def at(self, shape: Array) -> Surface:
        return carried_to(self.template, self.result.model.baseline(), shape) if self.lent else self.template.at(shape)

    def displacement(self, move: Array) -> Displacement:
        vectors = self.at(self.mean_shape + move).points - self.mean.points
        return Displacement(vectors, np.vecdot(vectors, self.mean.normals))

    def significant(self, landmarks: np.ndarray | None) -> Mask | None:
        """Only landmarks are tested, so a lent surface has no significant regions."""
        if landmarks is None or self.lent:
            return None
        return np.isin(np.arange(len(self.mean.points)), landmarks)

    @cached_property
    def spread(self) -> Array | None:
        """Return `(P,)`: the standard deviation of the shapes along the normals, beside any effects. None if lent."""
        if self.lent or self.result.clock or self.result.shapes.shape[0] < 3:
            return None
        shapes = self.result.shapes.read(slice(2000))
        shapes = shapes if self.result.shift is None else shapes - self.result.shift[:2000]
        heights = np.ma.masked_invalid(np.vecdot(shapes - self.mean.points, self.mean.normals))
        return heights.std(0, ddof=1).filled(np.nan)

    def specimen(self, row: int, found: Atypicality | None) -> SpecimenSurface:
        shape = self.result.shapes.read(row)
        completed = self.result.completed
        shift = expected_shift(self.result, row, self.mean_shape)
        missing = np.isnan(shape[:, 0])
        expected = self.mean_shape if shift is None else self.mean_shape + shift
        whole = completed.mean[row] if completed else np.where(missing[:, None], expected, shape)
        own = self.at(whole)
        usual = self.mean if shift is None else self.at(expected)
        heights = np.vecdot(own.points - usual.points, usual.normals)
        if self.lent:
            return SpecimenSurface(own, heights, None, np.zeros(len(heights), bool), 0 * heights)
        covariance = completed.covariance[row] if completed else np.where(missing, np.nan, 0)[:, None, None]
        variances = np.sum(own.normals[:, :, None] * covariance * own.normals[:, None], axis=(1, 2))
        z = None if found is None or found.patch_departure is None else found.patch_departure[row]
        return SpecimenSurface(own, np.where(missing, np.nan, heights), z, missing, np.sqrt(np.abs(variances)))


def carried_to(surface: Surface, model: Model, shape: Array) -> Surface:
    """Deform a surface that lies on the model's template, so that the landmarks go all the way to a `shape`."""
    if np.array_equal(shape, model.template):
        return surface
    flow = paths.drift(replace(model, pose=None), model.template, shape - model.template)
    warp = LandmarkWarp(model.template, Deformation((flow,)), shape).exact()
    return surface.at(warp.deformation.carry(surface.points))
