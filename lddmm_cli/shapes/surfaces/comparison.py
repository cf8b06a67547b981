"""Measure how a registered surface compares with a specimen's, and find where it has folded.

A surface has P points and C cells, in d dimensions.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask
from .masks import LabelRegion, make_outline
from .surface import Surface, libigl, skimage_measure, unit_vectors

# A surface is shifted by this tiny step, in voxels, so that no line of voxels runs exactly through an edge of its cells
_TIE_BREAKING_SHIFT = 1e-7 * np.sqrt([2, 3, 5])

# A nearest point lies on an edge of its cell if it is further from the foot of the normal than this share of the
# distance that is searched. A small tolerance, not tuned.
_EDGE_TOLERANCE = 0.01


class NearestPoints(NamedTuple):
    """The nearest place on a surface to each of Q query points."""

    distances: Array  # (Q,): from the query point to that place
    cells: Indices  # (Q,): the cell that it lies in
    points: Array  # (Q, d): its coordinates


def find_nearest_points(points: Array, surface: Surface) -> NearestPoints:
    """Find the exact nearest place on a surface, anywhere within its cells, to each of the `points` `(Q, d)`."""
    squared_distances, cells, places = libigl().point_mesh_squared_distance(points, surface.points, surface.cells)
    return NearestPoints(np.sqrt(squared_distances), cells, places)


def points_covered_by_scan(surface: Surface, scan: Surface, max_distance: float) -> Mask:
    """Return `(P,)`: whether each point of a whole `surface` is shown by a partial `scan` of it.

    Such a point is within `max_distance` of the scan, faces the same way as the scan does there, and does not lie
    beyond the scan's rim.
    """
    closest = find_nearest_points(surface.points, scan)
    corners = scan.cells[closest.cells]
    is_near = closest.distances < max_distance

    scan_normals = scan.normals[corners].mean(axis=1)
    faces_same_way = np.vecdot(surface.normals, scan_normals) > 0

    # A point beyond the rim lies to the side of its nearest cell, and not straight above or below it.
    cell_normals = unit_vectors(scan.area_vectors[closest.cells])
    heights = np.vecdot(surface.points - closest.points, cell_normals)
    is_to_the_side = closest.distances**2 - heights**2 > (_EDGE_TOLERANCE * max_distance) ** 2
    is_beyond_rim = is_to_the_side & scan.is_on_rim[corners].any(axis=1)

    return faces_same_way & is_near & ~is_beyond_rim


def points_inside_surface(points: Array, surface: Surface) -> Mask:
    """Return `(Q,)`: whether each of the `points` `(Q, d)` lies inside a closed surface, by its winding number."""
    if surface.dimension == 3:
        winding_numbers = libigl().fast_winding_number(surface.points, surface.cells, points)
        return np.abs(winding_numbers) > 0.5

    # libigl's winding number is slow in 2-D. The curve of a hole runs clockwise, and counts as minus one.
    measure = skimage_measure()
    windings = []
    for curve in surface.topology.curves:
        polygon = make_outline(surface.points[list(curve[:-1])], closed=True)
        is_enclosed = measure.points_in_poly(points, polygon.points)
        windings.append(np.sign(polygon.volume) * is_enclosed)
    return np.sum(windings, axis=0) != 0


def dice_coefficient(region: LabelRegion, surface: Surface) -> float:
    """Return the Dice coefficient, 2 |A and B| / (|A| + |B|), of a region of an image and a closed surface.

    A is the set of voxels that the region fills at least half, and B the set whose centres lie inside the surface. The
    surface is in world coordinates.
    """
    grid_points = region.to_world.inverse()(surface.points)
    box_start = np.floor(grid_points.min(axis=0)).astype(int)
    box_stop = np.ceil(grid_points.max(axis=0)).astype(int) + 1
    in_surface = _voxels_inside(surface.with_points(grid_points - box_start), tuple(box_stop - box_start))

    # The region's voxels in the box round the surface. The outermost layer of its grid is empty, as is all beyond.
    in_region = region.occupancy >= 0.5
    ranges = zip(box_start, box_stop, in_region.shape, strict=True)
    indices = [np.arange(start, stop).clip(0, length - 1) for start, stop, length in ranges]
    in_both = in_surface & in_region[np.ix_(*indices)]

    total = in_region.sum() + in_surface.sum()
    return float(2 * in_both.sum() / max(total, 1))


def _voxels_inside(surface: Surface, grid_shape: tuple[int, ...]) -> Mask:
    """Return a mask of the voxels whose centres lie inside a closed surface, which is given in the grid's indices.

    The grid must hold the whole surface. Each line of voxels along the last axis is followed. It enters and leaves
    the surface where it crosses a cell.
    """
    d = surface.dimension
    facing = np.sign(surface.area_vectors[:, -1]).astype(np.int8)
    is_crossable = np.abs(surface.area_vectors[:, -1]) > 1e-9 * surface.areas
    corners = surface.points[surface.cells[is_crossable]] + _TIE_BREAKING_SHIFT[:d]
    shadows = corners[..., :-1]
    cells, lines = _lines_near_cells(shadows)

    # The weights of a cell's later corners, at the place where a line meets the cell's plane
    to_weights = np.linalg.inv(shadows[:, 1:] - shadows[:, :1])
    weights = np.einsum("li,lij->lj", lines - shadows[cells, 0], to_weights[cells])
    is_crossing = (weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)
    rises = corners[:, 1:, -1] - corners[:, :1, -1]
    heights = corners[cells, 0, -1] + np.vecdot(weights, rises[cells])

    # Each crossing changes the winding number of all the voxels beyond it.
    first_beyond = np.ceil(heights[is_crossing]).astype(int)
    changes = np.zeros((*grid_shape[:-1], grid_shape[-1] + 1), np.int8)
    places = (*lines[is_crossing].T, first_beyond)
    np.add.at(changes, places, facing[is_crossable][cells[is_crossing]])
    return np.cumsum(changes, axis=-1, dtype=np.int8)[..., :-1] != 0


def _lines_near_cells(shadows: Array) -> tuple[Indices, Indices]:
    """List the lines of a grid that pass through the box round each cell's shadow `(C, d, d - 1)`.

    Return a cell `(pairs,)` and a line's indices `(pairs, d - 1)` for each.
    """
    starts = np.ceil(shadows.min(axis=1)).astype(int)
    stops = np.ceil(shadows.max(axis=1)).astype(int)
    widths = stops - starts
    line_counts = widths.prod(axis=1)

    cells = np.repeat(np.arange(len(shadows)), line_counts)
    rank_in_box = np.arange(len(cells)) - (np.cumsum(line_counts) - line_counts)[cells]
    lines = starts[cells]
    for axis in range(lines.shape[1]):
        rank_in_box, offsets = np.divmod(rank_in_box, widths[cells, axis])
        lines[:, axis] += offsets
    return cells, lines


def self_crossing_faces(surface: Surface) -> Mask:
    """Return `(C,)`: whether each cell cuts through another cell of the same part.

    Parts that touch share a wall, of which each has a mesh of its own. Those two meshes are bound to cross.
    """
    cell_parts = surface.parts[surface.cells[:, 0]]
    is_crossing = np.zeros(len(surface.cells), bool)
    for number, part in enumerate(surface.split_parts()):
        is_crossing[cell_parts == number] = _crossing_faces_of_part(part)
    return is_crossing


def _crossing_faces_of_part(surface: Surface) -> Mask:
    """Return `(C,)`: whether each cell of a surface cuts through any other."""
    cell_count = len(surface.cells)
    points = surface.points
    triangles = surface.cells
    if surface.dimension == 2:
        points, triangles = _extrude_outline(surface)

    predicates = libigl("igl.predicates")
    intersections = predicates.find_self_intersections(np.ascontiguousarray(points), np.ascontiguousarray(triangles))
    triangle_pairs = intersections[1]
    return np.isin(np.arange(cell_count), triangle_pairs % cell_count)


def _extrude_outline(surface: Surface) -> tuple[Array, Indices]:
    """Return the points `(2 P, 3)` and the triangles `(2 C, 3)` of a wall that stands upright on an outline.

    Segments cross where their walls do. Triangles c and C + c stand on segment c.
    """
    new_column = [(0, 0), (0, 1)]
    bottom = np.pad(surface.points, new_column, constant_values=0)
    top = np.pad(surface.points, new_column, constant_values=surface.radius)

    starts, ends = surface.cells.T
    top_starts = starts + len(bottom)
    top_ends = ends + len(bottom)
    lower_triangles = np.column_stack([starts, ends, top_ends])
    upper_triangles = np.column_stack([starts, top_ends, top_starts])
    return np.vstack([bottom, top]), np.vstack([lower_triangles, upper_triangles])


def flipped_or_crossing_faces(template: Surface, points: Array, already_crossing: Mask) -> Mask:
    """Return `(C,)`: whether each cell is flipped, or newly cuts through another, once the template is deformed.

    A cell is flipped if its normal has turned by a right angle or more.

    Parameters
    ----------
    template : Surface
        The surface before the deformation.
    points : (P, d)
        The places of its points after the deformation.
    already_crossing : (C,)
        The cells that cut through others in the template itself. A crossing does not count in these cells, nor in
        those that share a corner with them.
    """
    deformed = template.with_points(points)
    is_flipped = np.vecdot(template.area_vectors, deformed.area_vectors) <= 0
    is_excused = np.isin(template.cells, template.cells[already_crossing]).any(axis=1)
    return is_flipped | (self_crossing_faces(deformed) & ~is_excused)
