"""Improve a template by small moves of its points, which leave its cells as they are.

The spacing of a mesh is the typical distance between its neighbouring points. P is the number of its points.
"""

import numpy as np

from ...core.arrays import Array
from .comparison import find_nearest_points
from .surface import Surface, sum_rows_by_group, unit_vectors

# Taubin's lambda: the share of the way to its neighbours' mean that a point goes, to smooth. A conventional value.
_SMOOTHING_FACTOR = 0.5

# Taubin's mu: a slightly longer step back, which undoes the shrinking. The margin over lambda is not tuned.
_INFLATING_FACTOR = -0.52

# The rings of neighbours round a flipped cell that are smoothed with it. A judgement, not measured.
_UNTANGLING_RINGS = 2

# How often those points are smoothed. A round number, not tuned.
_UNTANGLING_PASSES = 20

# The points that are sampled from a fine surface, for each point of the mesh that is centred on it. Not tuned.
_SAMPLES_PER_POINT = 8

# The furthest that centring moves a point, as a share of the spacing. A judgement, not measured.
_MAX_CENTRING_MOVE = 0.15


def taubin_smooth(surface: Surface, passes: int) -> Surface:
    """Return the surface without its roughness at the scale of the cells, and without shrinking it.

    Each of the `passes` takes two steps x += factor (mean of the neighbours - x), the first with a positive factor and
    the second with a negative one (Taubin, 1995).
    """
    points = surface.points
    for _ in range(passes):
        for factor in (_SMOOTHING_FACTOR, _INFLATING_FACTOR):
            points = points + factor * (surface.neighbour_mean @ points - points)
    return surface.with_points(points)


def move_and_untangle(surface: Surface, points: Array) -> Surface:
    """Return the surface moved to `points` `(P, d)`, but smoothed flat wherever that move would turn cells over.

    Cells turn over in a notch that closes, for example. Points away from such cells go exactly where they are sent.
    """
    is_flipped = np.vecdot(surface.area_vectors, surface.with_points(points).area_vectors) < 0

    # A mark spreads from the corners of the flipped cells, by one ring of neighbours at a time.
    marks = np.zeros(len(points))
    marks[surface.cells[is_flipped]] = 1
    for _ in range(_UNTANGLING_RINGS):
        marks += surface.neighbour_mean @ marks
    marked_rows = np.flatnonzero(marks)

    points = points.copy()
    local_mean = surface.neighbour_mean[marked_rows]
    for _ in range(_UNTANGLING_PASSES):
        points[marked_rows] = (points[marked_rows] + local_mean @ points) / 2
    return surface.with_points(points)


def centre_on_surface(mesh: Surface, fine: Surface) -> Surface:
    """Return a coarse `mesh`, moved along its normals so that its cells run through the middle of a `fine` surface.

    If its points lay on a convex surface, its cells would all lie inside. So each point moves by the mean height of the
    fine surface above the cells about that point, up to a small share of the spacing.
    """
    point_count = len(mesh.points)
    sample = fine.sample(_SAMPLES_PER_POINT * point_count)
    closest = find_nearest_points(sample.points, mesh)

    # A sampled point counts only if its nearest cell faces the same way, and belongs to the same part.
    cell_normals = unit_vectors(mesh.area_vectors[closest.cells])
    faces_same_way = np.vecdot(cell_normals, sample.normals) > 0
    in_same_part = mesh.parts[mesh.cells[closest.cells, 0]] == sample.parts
    is_paired = faces_same_way & in_same_part

    # Its offset from that cell goes to each of the cell's corners.
    corners = mesh.cells[closest.cells[is_paired]].ravel()
    offsets = (sample.points - closest.points)[is_paired]
    total_offsets = sum_rows_by_group(corners, np.repeat(offsets, mesh.dimension, axis=0), point_count)
    offset_counts = np.bincount(corners, minlength=point_count)
    heights = np.vecdot(total_offsets, mesh.normals) / np.maximum(offset_counts, 1)

    limit = _MAX_CENTRING_MOVE * mesh.spacing(point_count)
    heights = heights.clip(-limit, limit)
    return mesh.with_points(mesh.points + heights[:, None] * mesh.normals)
