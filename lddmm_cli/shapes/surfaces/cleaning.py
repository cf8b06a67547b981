"""Make a mesh from a file fit for matching: welded, facing outwards, and without stray pieces.

A piece is a connected component of a surface. P is the number of its points.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ...core.arrays import Integers
from .surface import Surface, libigl

# A piece is small if it has less than this share of the largest piece's area. A round number, not tuned.
_SMALL_PIECE_SHARE = 0.1

# A small piece is stray if it lies further from the large pieces than this share of their radius. A round number, not
# tuned.
_STRAY_DISTANCE = 0.1

# A signed volume tells inside from outside only beyond this share of area times radius, which a flat sheet does not
# reach. A judgement, not measured.
_MIN_DECISIVE_VOLUME = 0.02


def weld_points(surface: Surface) -> Surface:
    """Return the surface with the points that coincide within a part merged into one.

    Cells that have no area, or a corner with a missing coordinate, are dropped. So are points that no cell uses.
    """
    keys = np.column_stack([surface.points, surface.parts])
    order = np.lexsort(keys.T)
    differs_from_previous = (np.diff(keys[order], axis=0) != 0).any(axis=1)
    is_first = np.append(True, differs_from_previous)

    # Each point is replaced by the first of its run of equal points.
    runs = np.cumsum(is_first) - 1
    representatives = np.empty(len(order), np.int64)
    representatives[order] = order[is_first][runs]

    merged = replace(surface, cells=representatives[surface.cells])
    return merged.take(surface.areas > 0)


def drop_duplicate_faces(surface: Surface) -> Surface:
    """Return the surface with only the first of any triangles that have the same corners.

    Some programs write each triangle twice, once for each side. An outline is returned as it is.
    """
    if surface.dimension == 2:
        return surface

    corners = np.sort(surface.cells)
    order = np.lexsort(corners.T)
    differs_from_previous = np.diff(corners[order], axis=0).any(axis=1)
    is_first = np.append(True, differs_from_previous)
    if is_first.all():
        return surface
    return surface.take(np.sort(order[is_first]))


def label_pieces(surface: Surface) -> Integers:
    """Return `(P,)`: the number of the connected component that each point belongs to, counted from 0."""
    # It is enough to link the first corner of each cell to its other corners.
    first_corners = np.repeat(surface.cells[:, 0], surface.dimension - 1)
    later_corners = surface.cells[:, 1:].ravel()
    links = np.ones(len(first_corners), bool)
    point_count = len(surface.points)
    graph = coo_array((links, (first_corners, later_corners)), shape=(point_count, point_count))

    _, pieces = connected_components(graph, directed=False)
    return pieces


def drop_stray_pieces(surface: Surface) -> Surface:
    """Return the surface without the small pieces that lie away from the large ones.

    A small piece goes by the mean distance of its points from the large pieces. So small bones and teeth that are in
    their places stay.
    """
    point_pieces = label_pieces(surface)
    cell_pieces = point_pieces[surface.cells[:, 0]]
    piece_areas = np.bincount(cell_pieces, weights=surface.areas)
    is_large = piece_areas >= _SMALL_PIECE_SHARE * piece_areas.max()
    if is_large.all():
        return surface

    body = surface.take(is_large[cell_pieces])
    in_small_piece = ~is_large[point_pieces]
    distances, _ = KDTree(body.points).query(surface.points[in_small_piece])
    total_distances = np.bincount(point_pieces[in_small_piece], weights=distances, minlength=len(piece_areas))
    point_counts = np.bincount(point_pieces)
    is_near = total_distances < _STRAY_DISTANCE * body.radius * point_counts

    is_kept = is_large | is_near
    return surface.take(is_kept[cell_pieces])


def orient_outwards(surface: Surface) -> Surface:
    """Return the surface with neighbouring triangles oriented alike, and the whole enclosing a positive volume.

    Each piece keeps the side that most of it had, so that the walls of cavities still face inwards. The whole is
    reversed only if its volume is clearly negative.
    """
    if surface.dimension == 3 and _has_inconsistent_orientation(surface):
        surface = _orient_consistently(surface)

    if surface.volume < -_MIN_DECISIVE_VOLUME * surface.areas.sum() * surface.radius:
        return surface.reverse_orientation()
    return surface


def _orient_consistently(surface: Surface) -> Surface:
    """Turn all the triangles of each connected patch to the side that most of its area faced."""
    cells, patches = libigl().bfs_orient(surface.cells)
    oriented = replace(surface, cells=cells)

    # This is a triangle's area if libigl left it as it was, and minus its area if libigl turned it.
    agreement = np.vecdot(oriented.area_vectors, surface.area_vectors) / surface.areas
    is_backwards = np.bincount(patches, weights=agreement)[patches] < 0
    return replace(surface, cells=np.where(is_backwards[:, None], cells[:, ::-1], cells))


def _has_inconsistent_orientation(surface: Surface) -> bool:
    """Tell whether two triangles run the same way along some edge, and none the other way."""
    point_count = len(surface.points)
    # The edge from point i to point j has the key i P + j.
    keys = np.sort(surface.edges @ [point_count, 1])
    repeated_keys = keys[1:][keys[1:] == keys[:-1]]

    starts, ends = np.divmod(repeated_keys, point_count)
    opposite_keys = ends * point_count + starts
    positions = np.searchsorted(keys, opposite_keys).clip(max=len(keys) - 1)
    lacks_opposite = keys[positions] != opposite_keys
    return bool(lacks_opposite.any())
