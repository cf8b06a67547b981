"""Make a mesh from a file fit for matching: welded, facing outwards, and without stray pieces."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .surface import Surface, libigl

_SMALL = 0.1  # Of the largest piece's area: a piece below that may be stray,
_APART = 0.1  # and is so if it lies further than this share of the radius from all the larger ones.
_CLEARLY = 0.02  # Of area times radius: a signed volume that tells inside from outside, as a flat sheet's cannot


def welded(surface: Surface) -> Surface:
    """Merge the points of a part that coincide, and drop cells that have no area or lack a coordinate."""
    keys = np.column_stack([surface.points, surface.parts])
    order = np.lexsort(keys.T)
    firsts = np.append(True, (np.diff(keys[order], axis=0) != 0).any(1))
    merged = np.empty(len(order), np.int64)
    merged[order] = order[firsts][np.cumsum(firsts) - 1]
    return replace(surface, cells=merged[surface.cells]).take(surface.areas > 0)


def one_sided(surface: Surface) -> Surface:
    """Keep the first of any triangles with the same corners. Some programs write each twice, once for each side."""
    if surface.dimension == 2:
        return surface
    corners = np.sort(surface.cells)
    order = np.lexsort(corners.T)
    firsts = np.append(True, np.diff(corners[order], axis=0).any(1))
    return surface if firsts.all() else surface.take(np.sort(order[firsts]))


def pieces_of(surface: Surface) -> np.ndarray:
    """Return `(P,)`: the connected component of each point."""
    first = np.repeat(surface.cells[:, 0], surface.dimension - 1)
    others = surface.cells[:, 1:].ravel()
    graph = coo_array((np.ones(len(first), bool), (first, others)), (len(surface.points),) * 2)
    return connected_components(graph, directed=False)[1]


def without_strays(surface: Surface) -> Surface:
    """Drop small pieces that lie away from the large ones. Small bones and teeth in their places stay."""
    pieces = pieces_of(surface)
    areas = np.bincount(pieces[surface.cells[:, 0]], surface.areas)
    if (large := areas >= _SMALL * areas.max()).all():
        return surface
    body = surface.take(large[pieces[surface.cells[:, 0]]])
    rest = ~large[pieces]
    gaps = KDTree(body.points).query(surface.points[rest])[0]
    kept = large | (np.bincount(pieces[rest], gaps, len(areas)) < _APART * body.radius * np.bincount(pieces))
    return surface.take(kept[pieces[surface.cells[:, 0]]])


def facing_outwards(surface: Surface) -> Surface:
    """Orient neighbouring triangles alike, and the whole so that it encloses a positive volume.

    Each piece keeps the side that most of it had, so that the walls of cavities still face inwards.
    """
    if surface.dimension == 3 and _is_inconsistent(surface):
        cells, patches = libigl().bfs_orient(surface.cells)
        agreement = np.vecdot(replace(surface, cells=cells).area_vectors, surface.area_vectors) / surface.areas
        turned = np.bincount(patches, agreement)[patches] < 0
        surface = replace(surface, cells=np.where(turned[:, None], cells[:, ::-1], cells))
    return surface.reversed() if surface.volume < -_CLEARLY * surface.areas.sum() * surface.radius else surface


def _is_inconsistent(surface: Surface) -> bool:
    """Tell whether two triangles run the same way along an edge, and none the other way."""
    keys = np.sort(surface.edges @ [size := len(surface.points), 1])
    starts, ends = np.divmod(keys[1:][keys[1:] == keys[:-1]], size)
    opposite = ends * size + starts
    return bool((keys[np.searchsorted(keys, opposite).clip(max=len(keys) - 1)] != opposite).any())
