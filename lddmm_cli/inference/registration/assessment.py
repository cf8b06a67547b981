"""Carry the template and its landmarks to a specimen, measure how well they match it, and say which matches failed.

The template has N points in d dimensions, and may carry L landmarks. The *registered* surface is the template after a
match's deformation and pose. The signs of failure are rules of thumb (docs/methods/inference.md, "Registration").
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...core.model import Model
from ...shapes.alignment.methods import METHODS
from ...shapes.alignment.motion import Motion
from ...shapes.surfaces.comparison import (
    dice_coefficient,
    find_nearest_points,
    flipped_or_crossing_faces,
    points_covered_by_scan,
    self_crossing_faces,
)
from ...shapes.surfaces.descriptors import enclosed_volumes
from ...shapes.surfaces.masks import LabelRegion
from ...shapes.surfaces.surface import Surface
from ..warps.deformation import Deformation
from .matching import Match
from .prior import path_flow


class _Tolerance(NamedTuple):
    """How far a match may lie from its specimen: by the greater of these two lengths."""

    of_radius: float  # As a share of the specimen's radius
    of_resolution: float  # As a share of the finest detail that its voxels and the template's points can show


# The reason that is given for a specimen of the other side, where reflections are not allowed.
MIRROR_IMAGE_REASON = "fits better as a mirror image"

# The points that are sampled from each surface, to estimate its distances from the other. A round number.
_MEASURED_POINTS = 2000
# Of those on the specimen, so many are kept for pictures. A round number.
_PICTURE_POINTS = 500
# This quantile of the distances stands for the worst of them. A round number.
_WORST_QUANTILE = 0.98
# A match has failed if its mean distance is over this share of the radius, and over this share of the specimen's
# resolution. The real organs of docs/methods/validation.md stay under one or the other.
_FAILED_MEAN_DISTANCE = _Tolerance(of_radius=0.04, of_resolution=0.5)
# Likewise for the worst of its distances.
_FAILED_WORST_DISTANCE = _Tolerance(of_radius=0.16, of_resolution=2.0)
# A part that overlaps its match by less than this has failed. Less than half of it is then where the match says.
_FAILED_DICE = 0.5
# A mesh misses what stands out by less than about this share of its points' spacing. A judgement.
_DETAIL_PER_SPACING = 0.3
# A point counts as seen in a partial scan only within this share of the radius from it. A judgement.
_COVERAGE_REACH = 0.06


class Atlas(NamedTuple):
    """A template in the data's units, with the model that deforms it and any landmarks that ride on it."""

    model: Model
    template: Surface
    crossing_cells: Mask  # (cells,): the template's cells that cut through others, before any deformation
    landmarks: Array  # (L, d): in the template's space
    on_surface: Mask  # (L,): the landmarks that are to be projected onto each specimen's surface

    @classmethod
    def of(cls, model: Model, template: Surface, placing: Motion) -> "Atlas":
        """Make an atlas without landmarks, by moving a model and its template with the similarity `placing`.

        The layers' amplitudes and scales grow with the template.
        """
        size = placing.scale_factor
        template = template.transform(placing)
        layers = []
        for layer in model.layers:
            layers.append(replace(layer, amplitudes=size * layer.amplitudes, scale=size * layer.scale))
        return cls(
            model=replace(model, template=template.points, layers=tuple(layers)),
            template=template,
            crossing_cells=self_crossing_faces(template),
            landmarks=template.points[:0],
            on_surface=np.zeros(0, bool),
        )

    def deformation(self, increments: Array, pose: Motion) -> Deformation:
        """Return the map from the template to a specimen: the flow with these `increments`, and then the `pose`."""
        return Deformation((path_flow(self.model, increments), pose))


def mean_pose(poses: Sequence[Motion]) -> Motion:
    """Return a similarity typical of the `poses`: with their median size and offset, and their mean orientation.

    The mean orientation is the rotation nearest to the sum of their orthogonal matrices.
    """
    d = len(poses[0].linear)
    sizes = np.array([pose.scale_factor for pose in poses])

    orientations = [pose.linear / size for pose, size in zip(poses, sizes, strict=True)]
    summed_orientations = np.sum(orientations, axis=0)
    reflect = False
    rotation = METHODS["rigid"].find_linear_maps(np.eye(d)[None], summed_orientations[None], reflect)[0]

    offsets = [pose(np.zeros(d)) for pose in poses]
    return Motion.of(np.median(sizes) * rotation, np.median(offsets, axis=0))


class MatchMeasures(NamedTuple):
    """How the registered surface lies on one specimen. Places and lengths are in the specimen's own coordinates."""

    points: Array  # (N, d): the registered points, with NaN where a partial scan has no surface
    landmarks: Array  # (L, d): the atlas's landmarks, carried to the specimen
    to_specimen: float  # The mean distance from the registered surface to the specimen's
    from_specimen: float  # The mean distance from the specimen's surface to the registered one
    worst: float  # The greater of those two distances' 98th percentiles
    point_distances: Array  # (N,): from each registered point to the specimen, with NaN as in `points`
    sample: Array  # (points, d): a sample of the specimen's surface, for pictures
    sample_distances: Array  # (points,): from each of those to the registered surface
    dice: Array  # (parts,): each part's overlap with its label, or empty if the specimen is no label map
    volume: Array  # (parts,): what each registered part encloses, or NaN if it is open or the scan is partial
    own_volume: Array  # (parts,): what each of the specimen's parts encloses: 0 if it is absent, and NaN if it is open
    voxel_size: Array  # (d,): the lengths of a voxel's edges, or NaN if the specimen is no label map
    resolution: float  # The finest detail that the specimen's voxels and the template's points can both show
    deformation: float  # The points' root mean square displacement by the flow, over the template's radius
    folded: int  # The number of cells that the deformation turns over or makes cross


def measure_match(
    atlas: Atlas,
    increments: Array,
    pose: Motion,
    surface: Surface,
    regions: Sequence[LabelRegion | None],
    partial: bool = False,
) -> MatchMeasures:
    """Deform the atlas onto a specimen, and measure how closely the two surfaces agree.

    Parameters
    ----------
    atlas
        The template, its model and its landmarks.
    increments, pose
        The match: the steps `(steps, fields, d)` of the noise that drives the atlas's flow, and the motion after it.
    surface
        The specimen's own surface.
    regions
        For a label map, the voxels of each part, or None for a part that it lacks. Empty for any other specimen.
    partial
        Whether the specimen is a partial scan. The template is then measured only where the scan has surface.
    """
    template = atlas.template
    N = len(template.points)

    flowed = path_flow(atlas.model, increments)(np.vstack([template.points, atlas.landmarks]))
    flowed_points = flowed[:N]
    registered = template.with_points(flowed_points).transform(pose)
    landmarks = pose(flowed[N:])

    is_seen = np.ones(N, bool)
    measured_part = registered
    if partial:
        is_seen = points_covered_by_scan(registered, surface, _COVERAGE_REACH * registered.radius)
        seen_cells = is_seen[template.cells].all(1)
        if seen_cells.any():
            measured_part = registered.take(seen_cells)

    # One search on the specimen serves the sample, the points and the landmarks.
    registered_sample = measured_part.sample_points(_MEASURED_POINTS)
    on_specimen = find_nearest_points(np.vstack([registered_sample, registered.points, landmarks]), surface)
    first_landmark = _MEASURED_POINTS + N
    to_specimen, point_distances, _ = np.split(on_specimen.distances, [_MEASURED_POINTS, first_landmark])
    projected_landmarks = on_specimen.points[first_landmark:]

    specimen_sample = surface.sample_points(_MEASURED_POINTS)
    from_specimen = find_nearest_points(specimen_sample, registered).distances
    pictured = slice(None, None, _MEASURED_POINTS // _PICTURE_POINTS)

    voxel_size = _voxel_size(regions, template.dimension)
    squared_displacements = np.sum((flowed_points - template.points) ** 2, axis=1)
    return MatchMeasures(
        points=np.where(is_seen[:, None], registered.points, np.nan),
        landmarks=np.where(atlas.on_surface[:, None], projected_landmarks, landmarks),
        to_specimen=to_specimen.mean(),
        from_specimen=from_specimen.mean(),
        worst=np.quantile([to_specimen, from_specimen], _WORST_QUANTILE, axis=1).max(),
        point_distances=np.where(is_seen, point_distances, np.nan),
        sample=specimen_sample[pictured],
        sample_distances=from_specimen[pictured],
        dice=_dice_by_part(regions, registered, partial=partial),
        volume=np.where(partial, np.nan, enclosed_volumes(registered)),
        own_volume=_own_volumes(surface, regions, template.parts.max() + 1),
        voxel_size=voxel_size,
        resolution=_resolution(voxel_size, registered),
        deformation=np.sqrt(np.mean(squared_displacements)) / template.radius,
        folded=int(flipped_or_crossing_faces(template, flowed_points, atlas.crossing_cells).sum()),
    )


def _dice_by_part(regions: Sequence[LabelRegion | None], registered: Surface, *, partial: bool) -> Array:
    """Return each region's Dice overlap with its part of the surface: 0 if it is absent, and NaN in a partial scan."""
    overlaps = []
    for region, part in zip(regions, registered.split_parts(), strict=False):
        if partial:
            overlaps.append(np.nan)
        elif region is None:
            overlaps.append(0.0)
        else:
            overlaps.append(dice_coefficient(region, part))
    return np.array(overlaps)


def _own_volumes(surface: Surface, regions: Sequence[LabelRegion | None], part_count: int) -> Array:
    """Return the volume of each of a specimen's parts: by its voxels, or else by its mesh if that is closed."""
    if regions:
        return np.array([region.volume if region else 0.0 for region in regions])

    volumes = enclosed_volumes(surface)
    if len(volumes) != part_count:
        return np.full(part_count, np.nan)
    return volumes


def _resolution(voxel_size: Array, registered: Surface) -> float:
    """Return the greater of a voxel's mean edge, if there are voxels, and a share of the registered points' spacing."""
    mesh_detail = _DETAIL_PER_SPACING * registered.spacing(len(registered.points))
    return float(np.fmax(voxel_size.mean(), mesh_detail))


def _voxel_size(regions: Sequence[LabelRegion | None], d: int) -> Array:
    """Return `(d,)`: the lengths of the edges of a specimen's voxels, or NaN if it has none."""
    for region in regions:
        if region:
            return region.voxel_size
    return np.full(d, np.nan)


def measures_of_oddness(matches: Sequence[Match], measures: Sequence[MatchMeasures]) -> Array:
    """Return `(specimens, 2)`: each match's cost and the size of its deformation, by which a specimen is unusual."""
    return np.array([(match.cost, found.deformation) for match, found in zip(matches, measures, strict=True)])


def failure_reasons(measures: Sequence[MatchMeasures], radii: Array, *, is_cut: Mask, is_other_side: Mask) -> list[str]:
    """Return, for each match, the first reason for which it has failed, or "" if it has not.

    A match is judged by its own errors alone. How its specimen compares with the others has no say, since an unusual
    shape may be the disease.

    Parameters
    ----------
    measures, radii
        For each specimen: the measures of its match, and its radius.
    is_cut
        The specimens that were matched as whole, although they lack a piece.
    is_other_side
        The specimens that fit better as mirror images, but were not allowed to be reflected.
    """
    resolutions = np.array([match.resolution for match in measures])
    mean_distances = np.array([max(match.to_specimen, match.from_specimen) for match in measures])
    worst_distances = np.array([match.worst for match in measures])

    def exceeds(distances: Array, tolerance: _Tolerance) -> Mask:
        return distances > np.maximum(tolerance.of_radius * radii, tolerance.of_resolution * resolutions)

    signs = {
        MIRROR_IMAGE_REASON: is_other_side,
        "has a label missing or unmatched": np.array([(match.dice == 0).any() for match in measures]),
        "is cut off": is_cut,
        "lies far from its match": exceeds(mean_distances, _FAILED_MEAN_DISTANCE),
        "is unmatched in places": exceeds(worst_distances, _FAILED_WORST_DISTANCE),
        "overlaps little with its match": np.array([(match.dice < _FAILED_DICE).any() for match in measures]),
    }
    return _first_reasons(signs)


def _first_reasons(signs: dict[str, Mask]) -> list[str]:
    """Return, for each specimen, the first key of `signs` whose mask `(specimens,)` flags it, or "" if none does."""
    reasons = list(signs)
    flags_by_specimen = np.transpose(list(signs.values()))
    return [reasons[flags.argmax()] if flags.any() else "" for flags in flags_by_specimen]
