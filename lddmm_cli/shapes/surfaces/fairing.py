"""Make small moves of a mesh's points that make it a better template."""

import numpy as np

from ...core.arrays import Array
from .comparison import inside, nearest
from .surface import Surface, sums_by, unit

_TAUBIN = 0.5, -0.52  # A step that smooths, and one that undoes its shrinking
# Of neighbours round a turned cell; and passes
_RINGS = 2
_UNTANGLING = 20
_LARGEST_MOVE = 0.15  # Of the spacing
_GAP = 0.25  # Of the spacing: enough for the chords of two parts to stay apart when they bend
_SAMPLES = 8  # For each point


def smoothed(surface: Surface, passes: int) -> Surface:
    """Remove roughness at the scale of the cells, without shrinking (Taubin 1995)."""
    points = surface.points
    for factor in _TAUBIN * passes:
        points = points + factor * (surface.neighbour_mean @ points - points)
    return surface.at(points)


def untangled(surface: Surface, points: Array) -> Surface:
    """Move a surface to `points`. Where that turns cells over, as in a notch that closes, smooth them flat."""
    mean = surface.neighbour_mean
    near = np.zeros(len(points))
    near[surface.cells[np.vecdot(surface.area_vectors, surface.at(points).area_vectors) < 0]] = 1
    for _ in range(_RINGS):
        near += mean @ near
    points = points.copy()
    local = mean[rows := np.flatnonzero(near)]
    for _ in range(_UNTANGLING):
        points[rows] = (points[rows] + local @ points) / 2
    return surface.at(points)


def centred_on(mesh: Surface, fine: Surface) -> Surface:
    """Move a coarse mesh along its normals, so that its cells do not all lie inside a convex `fine` surface."""
    sample = fine.sample(_SAMPLES * len(mesh.points))
    count = len(mesh.points)
    found = nearest(sample.points, mesh)
    normals = unit(mesh.area_vectors[found.cells])
    alike = (np.vecdot(normals, sample.normals) > 0) & (mesh.parts[mesh.cells[found.cells, 0]] == sample.parts)
    corners = mesh.cells[found.cells[alike]].ravel()
    moves = (sample.points - found.points)[alike]
    moves = sums_by(corners, np.repeat(moves, mesh.dimension, axis=0), count)
    heights = np.vecdot(moves, mesh.normals) / np.maximum(np.bincount(corners, minlength=count), 1)
    limit = _LARGEST_MOVE * mesh.spacing(count)
    return mesh.at(mesh.points + heights.clip(-limit, limit)[:, None] * mesh.normals)


def separated(mesh: Surface) -> Surface:
    """Open a thin gap between closed parts that touch, which would otherwise cut through each other."""
    gap = _GAP * mesh.spacing(len(mesh.points))
    for _ in range(6 if mesh.parts.any() else 0):
        points = mesh.points.copy()
        for part in range(mesh.parts.max() + 1):
            own = mesh.parts == part
            others = mesh.take(mesh.parts[mesh.cells[:, 0]] != part)
            found = nearest(points[own], others)
            sides = np.where(inside(points[own], others), -1, 1)
            away = unit(sides[:, None] * unit(points[own] - found.points) - mesh.normals[own])
            points[own] += np.clip((gap - sides * found.distances) / 2, 0, gap)[:, None] * away
        mesh = mesh.at(points)
    return mesh
