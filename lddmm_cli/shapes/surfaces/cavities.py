"""Find the cavities of a surface, which are its closed pieces that lie inside another piece, and fill them.

A piece is a connected component. In 2-D a cavity is a hole, and its volume is an area.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_fill_holes
from scipy.spatial import KDTree

from ...core.arrays import Array, Integers, Mask
from .cleaning import label_pieces, orient_outwards
from .comparison import points_inside_surface
from .masks import LabelRegion
from .surface import OrientedPoints, Surface

# A cavity with less than this share of its part's volume is only a bubble. A round number, not tuned.
BUBBLE_SHARE = 0.01

# Only a piece with this share of the largest one's volume is searched for cavities. A round bound on the cost.
_MIN_CONTAINER_SHARE = 0.1

# About how many points of a piece are tested for lying inside another. A round number, not tuned.
_TESTED_POINTS = 32

# Before they are tested for lying in a cavity, a part's points are drawn this share of the way to its centre, since
# its boundary may be the cavity's own wall. A judgement.
_SHRINKAGE = 0.1

# A part lines another if it faces more than this share of the other's surface. A judgement.
_MIN_LINED_SHARE = 0.5

# It must then lie within so many times the spacing of the points that sample them. A judgement.
_LINING_REACH = 2

# The most points at which that is tested. A round bound on the cost.
_LINING_TESTED_POINTS = 2000


class Cavity(NamedTuple):
    """A cavity that is more than a bubble."""

    wall: Surface  # It faces into the cavity, and so out of the part.
    share: float  # Its volume, over that of the part with all its cavities filled

    def holds(self, other: Surface) -> bool:
        """Tell whether most of some `other` surface lies within this cavity."""
        points = other.sample_points(_TESTED_POINTS)
        points += _SHRINKAGE * (other.centroid - points)
        return bool(points_inside_surface(points, self.wall).mean() > 0.5)


class FilledPart(NamedTuple):
    """One part of a specimen without its cavities, and those cavities."""

    outside: Surface  # All the pieces that lie within no other
    cavities: list[Cavity]  # Without the bubbles
    share: float  # The volume of all that was filled, bubbles too, over that of the filled part


def fill_cavities(surface: Surface) -> FilledPart:
    """Take the cavities out of a surface of one part, with any islands in them, whichever way the pieces face.

    An open surface encloses nothing exactly, so it keeps its bubbles.
    """
    point_pieces = label_pieces(surface)
    if not point_pieces.any():
        return FilledPart(surface, [], 0.0)

    cell_pieces = point_pieces[surface.cells[:, 0]]
    is_open = np.bincount(point_pieces, weights=surface.is_on_rim) > 0
    closed_share = np.average(~is_open[cell_pieces], weights=surface.areas)
    if closed_share < BUBBLE_SHARE:
        return FilledPart(surface, [], 0.0)

    oriented = orient_outwards(surface)
    volumes = np.abs(_piece_volumes(oriented, cell_pieces))

    tested_rows = _few_rows_of_each(point_pieces)
    depths = np.zeros(len(volumes), int)
    for container in np.flatnonzero(volumes >= _MIN_CONTAINER_SHARE * volumes.max()):
        could_be_inside = ~is_open & (volumes < volumes[container])
        if is_open[container]:
            could_be_inside &= volumes >= BUBBLE_SHARE * volumes[container]
        rows = tested_rows[could_be_inside[point_pieces[tested_rows]]]
        if len(rows):
            is_inside = _are_inside(surface.points[rows], oriented.take(cell_pieces == container))
            outside_counts = np.bincount(point_pieces[rows], weights=~is_inside, minlength=len(volumes))
            depths += could_be_inside & (outside_counts == 0)
    if not depths.any():
        return FilledPart(surface, [], 0.0)

    shares = np.where(depths == 1, volumes, 0) / volumes[depths == 0].sum()
    cavities = []
    for piece in np.flatnonzero(shares >= BUBBLE_SHARE):
        wall = oriented.take(cell_pieces == piece)
        inward_wall = wall.reverse_orientation() if wall.volume > 0 else wall
        cavities.append(Cavity(inward_wall, float(shares[piece])))
    return FilledPart(surface.take(depths[cell_pieces] == 0), cavities, min(float(shares.sum()), 1.0))


def fill_region(region: LabelRegion) -> LabelRegion:
    """Return the region with the voxels of its cavities filled. Its `volume` is still that of its own voxels."""
    mask = region.occupancy >= 0.5
    is_cavity = binary_fill_holes(mask) & ~mask
    return replace(region, occupancy=np.where(is_cavity, np.float32(1), region.occupancy))


def is_hollow(surface: Surface) -> bool:
    """Tell whether a surface of one part, which must face outwards, has a piece that faces into a cavity.

    Unlike `fill_cavities`, this does not need the piece to be closed, which a coarse template's may not quite be.
    """
    cell_pieces = label_pieces(surface)[surface.cells[:, 0]]
    volumes = _piece_volumes(surface, cell_pieces)
    return len(volumes) > 1 and bool(volumes.min() < -BUBBLE_SHARE * volumes.max())


def find_lining_parts(surface: Surface, sample: OrientedPoints) -> Mask:
    """Return `(parts,)`: whether each part of a surface lines another, as a heart's wall does its blood.

    The `sample` is of that surface. A lining may be open, like a cup. It lies against most of the other part's surface,
    and faces it.
    """
    part_count = surface.parts.max() + 1
    is_lining = np.zeros(part_count, bool)
    if part_count == 1:
        return is_lining

    reach = _LINING_REACH * surface.spacing(len(sample.points))
    tested = sample.subsample(_LINING_TESTED_POINTS)
    facing_features = np.hstack([tested.points, -reach * tested.normals])
    point_counts = np.bincount(tested.parts, minlength=part_count)
    for part in np.unique(sample.parts):
        own = sample.take(sample.parts == part)
        tree = KDTree(np.hstack([own.points, reach * own.normals]))
        distances, _ = tree.query(facing_features, distance_upper_bound=reach)
        is_lined = np.isfinite(distances) & (tested.parts != part)
        lined_counts = np.bincount(tested.parts, weights=is_lined, minlength=part_count)
        is_lining[part] = (lined_counts > _MIN_LINED_SHARE * point_counts).any()
    return is_lining


def _piece_volumes(surface: Surface, cell_pieces: Integers) -> Array:
    """Return the signed volume of each piece, as the sum of the cones from the surface's centroid to its cells."""
    cones = np.vecdot(surface.centres - surface.centroid, surface.area_vectors) / surface.dimension
    return np.asarray(np.bincount(cell_pieces, weights=cones), float)


def _few_rows_of_each(groups: Integers) -> Integers:
    """Return the positions of about `_TESTED_POINTS` evenly spaced members of each group, or of all in a small one."""
    order = np.argsort(groups, kind="stable")
    strides = np.maximum(np.bincount(groups) // _TESTED_POINTS, 1)
    return order[np.arange(len(order)) % strides[groups[order]] == 0]


def _are_inside(points: Array, piece: Surface) -> Mask:
    """Tell whether each of the `points` lies inside a piece. Only those in its bounding box need the costly test."""
    is_inside = ((points > piece.points.min(axis=0)) & (points < piece.points.max(axis=0))).all(axis=1)
    if is_inside.any():
        is_inside[is_inside] = points_inside_surface(points[is_inside], piece)
    return np.asarray(is_inside)
