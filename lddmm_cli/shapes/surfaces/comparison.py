"""Compute how a registered surface compares with a specimen's, and whether it has folded."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from .masks import Region, outline
from .surface import Surface, libigl, skimage_measure, unit

_MOST_TESTED = 2**14  # Voxels of a part, that are tried for lying inside a surface
_ASIDE = 0.01  # Of the reach: a nearest point that is further from the foot of the normal lies on an edge


class Nearest(NamedTuple):
    distances: Array
    cells: np.ndarray
    points: Array


def nearest(points: Array, surface: Surface) -> Nearest:
    """Find the exact nearest point on a surface to each of the `points`."""
    squares, cells, found = libigl().point_mesh_squared_distance(points, surface.points, surface.cells)
    return Nearest(np.sqrt(squares), cells, found)


def covered(surface: Surface, scan: Surface, reach: float) -> Mask:
    """Return `(P,)`: the points within `reach` of a partial `scan` that face as it does, and are not beyond its rim."""
    found = nearest(surface.points, scan)
    facing = np.vecdot(surface.normals, scan.normals[scan.cells[found.cells]].mean(1)) > 0
    gaps = surface.points - found.points
    normals = unit(scan.area_vectors[found.cells])
    aside = found.distances**2 - np.vecdot(gaps, normals) ** 2 > (_ASIDE * reach) ** 2
    return facing & (found.distances < reach) & ~(aside & scan.on_rim[scan.cells[found.cells]].any(1))


def inside(points: Array, surface: Surface) -> Mask:
    """Tell which points a closed surface holds."""
    if surface.dimension == 3:
        return np.abs(libigl().fast_winding_number(surface.points, surface.cells, points)) > 0.5
    # libigl's winding number is slow in 2-D. The curve of a hole runs clockwise, and counts as minus one.
    holds = skimage_measure().points_in_poly
    curves = (outline(surface.points[list(curve[:-1])], closed=True) for curve in surface.topology.curves)
    return np.sum([np.sign(x.volume) * holds(points, x.points) for x in curves], axis=0) != 0


def dice(region: Region, surface: Surface) -> float:
    """Compare the voxels of a region with those whose centres a surface holds. Of many, a sample is taken."""
    on_grid = surface.moved(region.to_world.inverse())
    low = np.minimum(np.ceil(on_grid.points.min(0)), 1).astype(int)
    size = np.maximum(np.floor(on_grid.points.max(0)) + 1, np.array(region.filled.shape) - 1).astype(int) - low
    # A stride that is prime to the rows' lengths cannot fall into step with them.
    stride = next(x for x in range(-(-size.prod() // _MOST_TESTED), size.prod() + 2) if np.gcd(x, size.prod()) == 1)
    voxels = low + np.column_stack(np.unravel_index(np.arange(0, size.prod(), stride), size))
    own = region.filled[tuple(voxels.clip(0, np.array(region.filled.shape) - 1).T)] >= 0.5
    held = inside(voxels.astype(float), on_grid)
    return float(2 * np.sum(own & held) / max(own.sum() + held.sum(), 1))


def crossing(surface: Surface) -> Mask:
    """Return `(C,)`: which cells cut through another."""
    points = surface.points
    cells = surface.cells
    count = len(surface.cells)
    if surface.dimension == 2:  # Segments cross where triangles that stand upright on them do.
        starts, ends, raised = *cells.T, len(points)
        points = np.vstack([np.pad(points, [(0, 0), (0, 1)], constant_values=z) for z in (0, surface.radius)])
        cells = np.column_stack([starts, ends, ends + raised, starts, ends + raised, starts + raised])
        cells = cells.reshape(-1, 2, 3).swapaxes(0, 1).reshape(-1, 3)
    pairs = libigl("igl.predicates").find_self_intersections(*map(np.ascontiguousarray, (points, cells)))[1]
    return np.isin(np.arange(count), pairs % count)


def folded(template: Surface, points: Array, crossed: Mask) -> Mask:
    """Return `(C,)`: cells that face backwards with the template at `points`, or cross far from those `crossed`."""
    moved = template.at(points)
    flipped = np.vecdot(template.area_vectors, moved.area_vectors) <= 0
    return flipped | crossing(moved) & ~np.isin(template.cells, template.cells[crossed]).any(1)
