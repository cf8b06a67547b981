"""Carry the template and its landmarks to a specimen, measure the match, and name those that failed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...shapes.alignment.methods import METHODS
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.comparison import covered, crossing, dice, folded, nearest
from ...shapes.surfaces.masks import Region
from ...shapes.surfaces.surface import Surface
from ..warps.deformation import Deformation
from .outliers import unusually_large
from .prior import flow_of

MIRRORED = "fits better as a mirror image"
# Points of a surface: for its distances, and for pictures
_MEASURED = 2000
_KEPT = 500
_FAR = 0.06  # Of the radius: a mean distance that is a failure in any cohort
_NEAR = 0.015  # One that is a failure in none
_REACH = 0.06  # The farthest that a point may be from a partial scan, and count as seen in it


class Atlas(NamedTuple):
    """Represent a template in the data's units, with the model that deforms it."""

    model: Model
    template: Surface
    crossed: Mask  # The template's cells that cut through others
    landmarks: Array  # (L, d)
    on_surface: Mask  # (L,)

    @classmethod
    def of(cls, model: Model, template: Surface, placing: Motion) -> "Atlas":
        """Move a model and its template by a similarity."""
        size = placing.size
        template = template.moved(placing)
        layers = tuple(replace(x, amplitudes=size * x.amplitudes, scale=size * x.scale) for x in model.layers)
        model = replace(model, template=template.points, layers=layers)
        return cls(model, template, crossing(template), template.points[:0], np.zeros(0, bool))

    def deformation(self, noise: Array, pose: Motion) -> Deformation:
        return Deformation((flow_of(self.model, noise), pose))


def mean_pose(poses: Sequence[Motion]) -> Motion:
    """Return the similarity of the median size and place, and the mean orientation."""
    d = len(poses[0].linear)
    origin = np.zeros(len(poses[0].linear))
    sizes = np.array([x.size for x in poses])
    total = np.sum([x.linear / size for x, size in zip(poses, sizes, strict=True)], axis=0)
    turn = METHODS["rigid"].linear(np.eye(d)[None], total[None], False)[0]
    return Motion.of(np.median(sizes) * turn, np.median([x(origin) for x in poses], axis=0))


class MatchMeasures(NamedTuple):
    """Hold one specimen's match. Lengths are in its own units."""

    points: Array  # (N, d), NaN where a partial scan has no surface
    landmarks: Array  # (L, d)
    to_specimen: float  # The mean distance from the registered surface
    from_specimen: float
    worst: float  # The greater of their 98th percentiles
    point_distances: Array  # (N,)
    sample: Array  # (points, d), of the specimen's surface
    sample_distances: Array
    dice: Array  # (parts,), or empty
    deformation: float  # The root mean square displacement, over the template's radius
    folded: int  # Cells


def measure_match(
    atlas: Atlas, noise: Array, pose: Motion, surface: Surface, regions: Sequence[Region | None], partial: bool = False
) -> MatchMeasures:
    """Measure a match. A label map has one of the `regions` for each part, or None for a part that it lacks."""
    template = atlas.template
    count = len(atlas.template.points)
    flowed = flow_of(atlas.model, noise)(np.vstack([template.points, atlas.landmarks]))
    registered = template.at(flowed[:count]).moved(pose)
    landmarks = pose(flowed[count:])
    seen = covered(registered, surface, _REACH * registered.radius) if partial else np.ones(count, bool)
    shown = registered.take(inner) if partial and (inner := seen[template.cells].all(1)).any() else registered
    own = shown.sample_points(_MEASURED)
    other = surface.sample_points(_MEASURED)
    found = nearest(np.vstack([own, registered.points, landmarks]), surface)
    back = nearest(other, registered).distances
    there, at_points, _ = np.split(found.distances, [_MEASURED, _MEASURED + count])
    kept = slice(None, None, _MEASURED // _KEPT)
    parts = zip(regions, registered.split(), strict=False)
    return MatchMeasures(
        points=np.where(seen[:, None], registered.points, np.nan),
        landmarks=np.where(atlas.on_surface[:, None], found.points[_MEASURED + count :], landmarks),
        to_specimen=there.mean(),
        from_specimen=back.mean(),
        worst=np.quantile([there, back], 0.98, axis=1).max(),
        point_distances=np.where(seen, at_points, np.nan),
        sample=other[kept],
        sample_distances=back[kept],
        dice=np.array([np.nan if partial else dice(x, part) if x else 0.0 for x, part in parts]),
        deformation=np.sqrt(np.mean(np.sum((flowed[:count] - template.points) ** 2, axis=1))) / template.radius,
        folded=int(folded(template, flowed[:count], atlas.crossed).sum()),
    )


def misfits(found: Sequence[MatchMeasures], radii: Array) -> Array:
    """Return `(n, 2)`: each match's mean and worst distance, over its specimen's radius."""
    return np.array([(max(x.to_specimen, x.from_specimen), x.worst) for x in found]) / radii[:, None]


def signs_of_misfit(found: Sequence[MatchMeasures], radii: Array, cohort: Array | None = None) -> dict[str, Mask]:
    """Judge the matches beside one another, or beside the `misfits` of a `cohort`."""
    own = misfits(found, radii)
    (means, worst) = own.T
    (usual_means, usual_worst) = (own if cohort is None else cohort).T
    return {
        "lies far from its match": (means > _FAR) | unusually_large(means, usual_means) & (means > _NEAR),
        "is unmatched in places": unusually_large(worst, usual_worst) & (worst > _FAR),
    }


def failures(found: Sequence[MatchMeasures], radii: Array, costs: Array, cut: Mask, other_side: Mask) -> list[str]:
    """Say why each match of a cohort failed, or nothing."""
    signs = {
        MIRRORED: other_side,
        "has a label missing or unmatched": np.array([(x.dice == 0).any() for x in found]),
        "is cut off": cut,
        **signs_of_misfit(found, radii),
        "is unlike the others": unusually_large(costs) | unusually_large(np.array([x.deformation for x in found])),
    }
    return first_reasons(signs)


def first_reasons(signs: dict[str, Mask]) -> list[str]:
    reasons = list(signs)
    return [reasons[shown.argmax()] if shown.any() else "" for shown in np.transpose(list(signs.values()))]
