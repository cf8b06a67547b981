"""Build an even mesh with a given number of points, as the dual of a centroidal Voronoi tessellation.

The method is that of Valette and Chassery (2004). The points of a finely subdivided surface are grouped into compact
clusters of about equal area. Each cluster becomes one point of the new mesh, and clusters that meet are joined by a
cell. This asks nothing of the mesh that it is given, which may be open, in pieces, or not a manifold.
"""

from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ...core.arrays import Array, Indices
from ...errors import InputError
from .cleaning import label_pieces, weld_points
from .surface import Surface, spatial_order, sum_rows_by_group

# The longest edge of the mesh that is clustered, as a share of the new mesh's spacing. A judgement, not measured: a
# cluster is then at least two edges across.
_MAX_FINE_EDGE = 0.45

# The steps of Lloyd's algorithm, unless the caller asks for others. A round number, not tuned.
_LLOYD_STEPS = 12

# The fewest points that a piece must earn by its area, to be kept. Every part gets as many in 2-D, and twice as many in
# 3-D. A judgement, not measured.
_MIN_PIECE_POINTS = 6

# The most cells that may wait to be bisected. A round bound on the memory, not tuned.
_MAX_CELLS = 8_000_000


def remesh(surface: Surface, count: int, lloyd_steps: int = _LLOYD_STEPS) -> Surface:
    """Return a new mesh of the surface, with `count` evenly spread points.

    Each part gets a few points, and the rest are shared by area. More `lloyd_steps` make the mesh more even. Raise an
    `InputError` if `count` is too small for the surface.
    """
    parts = surface.split_parts()
    min_part_points = _MIN_PIECE_POINTS * (surface.dimension - 1)
    reserved_points = min_part_points * len(parts)
    if count < reserved_points:
        raise InputError(f"{len(parts)} parts need at least {reserved_points} points. Raise register.points")

    # Rounding the cumulative shares makes the counts add up exactly.
    part_areas = [part.areas.sum() for part in parts]
    cumulative_areas = np.cumsum([0, *part_areas])
    cumulative_points = np.round((count - reserved_points) * cumulative_areas / cumulative_areas[-1])
    point_counts = min_part_points + np.diff(cumulative_points).astype(int)

    meshes = [
        _remesh_part(part, point_count, lloyd_steps) for part, point_count in zip(parts, point_counts, strict=True)
    ]
    return Surface.of_parts(meshes)


def _remesh_part(surface: Surface, count: int, lloyd_steps: int) -> Surface:
    """Return a mesh of `count` points, in spatial order, for a surface of one part."""
    surface = _drop_tiny_pieces(surface, count)
    surface = subdivide(surface, _MAX_FINE_EDGE * surface.spacing(count))
    clusters, centres = _cluster_points(surface, count, lloyd_steps)

    order = spatial_order(centres)
    new_numbers = np.argsort(order)
    cells = _drop_collapsed_cells(new_numbers[clusters[surface.cells]])
    if not len(cells):
        raise InputError(f"a part of the template is too thin for a mesh of {count} points. Raise register.points")
    return Surface.of(centres[order], cells)


def _drop_tiny_pieces(surface: Surface, count: int) -> Surface:
    """Drop the pieces whose share of `count` points is too few for a mesh. Refuse to drop over half of the area."""
    cell_pieces = label_pieces(surface)[surface.cells[:, 0]]
    area_shares = np.bincount(cell_pieces, weights=surface.areas) / surface.areas.sum()
    is_large_enough = area_shares >= min(_MIN_PIECE_POINTS / count, 0.5)
    if area_shares[is_large_enough].sum() < 0.5:
        raise InputError(
            f"the template would be in {len(area_shares)} pieces, most too small for their share of {count} points. "
            "Join the specimens' pieces, or raise register.points"
        )
    return surface.take(is_large_enough[cell_pieces])


def subdivide(surface: Surface, max_length: float) -> Surface:
    """Return the same surface with finer cells, none of whose edges is longer than `max_length`.

    Each cell's longest edge is bisected until all are short enough. Neighbours split a shared edge at the same point,
    so they are welded together again at the end. Raise an `InputError` if that takes millions of cells.
    """
    d = surface.dimension
    points = surface.points
    parts = surface.parts
    cells = surface.cells
    finished_cells = []

    while len(cells):
        if len(cells) > _MAX_CELLS:
            raise InputError("the specimens are too thin for their length to be given an even mesh")

        # Edge i of a cell runs from its corner i to the next.
        squared_lengths = np.sum((points[cells] - points[np.roll(cells, -1, axis=1)]) ** 2, axis=2)
        is_too_long = squared_lengths.max(axis=1) > max_length**2
        finished_cells.append(cells[~is_too_long])

        # Cycle the corners of the other cells, so that the longest edge runs from corner 0 to corner 1.
        corner_order = (squared_lengths.argmax(axis=1)[:, None] + np.arange(d)) % d
        cells = np.take_along_axis(cells, corner_order, axis=1)[is_too_long]

        midpoint_numbers = len(points) + np.arange(len(cells))
        midpoints = (points[cells[:, 0]] + points[cells[:, 1]]) / 2
        points = np.vstack([points, midpoints])
        parts = np.append(parts, parts[cells[:, 0]])

        # Each half of a cell has the midpoint in the place of one end of that edge.
        halves = [np.where(np.arange(d) == corner, midpoint_numbers[:, None], cells) for corner in (0, 1)]
        cells = np.vstack(halves)

    return weld_points(Surface(points, np.vstack(finished_cells), parts))


def _cluster_points(surface: Surface, count: int, lloyd_steps: int) -> tuple[Indices, Array]:
    """Group the P points of a fine surface into `count` compact clusters, by Lloyd's algorithm.

    In each step, every point joins the seed that is nearest along the edges. Each seed then moves to the point of its
    cluster that is nearest to the cluster's centre of mass.

    Returns
    -------
    clusters : (P,)
        The cluster of each point.
    centres : (count, d)
        The centre of mass of each cluster.
    """
    corner_areas = np.repeat(surface.areas, surface.dimension)
    area_sums = np.bincount(surface.cells.ravel(), weights=corner_areas, minlength=len(surface.points))
    masses = area_sums.astype(float) + 1e-300
    graph = _edge_length_graph(surface)

    seeds = _initial_seeds(surface, masses, count)
    for _ in range(lloyd_steps):
        clusters = _nearest_seeds(graph, seeds)
        cluster_masses = np.bincount(clusters, weights=masses)
        centres = sum_rows_by_group(clusters, masses[:, None] * surface.points, count) / cluster_masses[:, None]
        squared_distances = np.sum((surface.points - centres[clusters]) ** 2, axis=1)
        seeds = _argmin_by_group(clusters, squared_distances)
    return clusters, centres


def _edge_length_graph(surface: Surface) -> csr_array:
    """Return the symmetric sparse matrix `(P, P)` of the edges' lengths, none of which is exactly zero."""
    edges, _ = surface.distinct_edges()
    starts, ends = surface.points[edges]
    lengths = np.linalg.norm(starts - ends, axis=1) + 1e-300
    point_count = len(surface.points)
    one_way = csr_array((lengths, edges), shape=(point_count, point_count))
    return one_way + one_way.T


def _initial_seeds(surface: Surface, masses: Array, count: int) -> Indices:
    """Choose `count` distinct points at equal steps of cumulative mass, piece by piece and in spatial order."""
    order = spatial_order(surface.points)
    order = order[np.argsort(label_pieces(surface)[order], kind="stable")]

    steps = np.arange(count)
    cumulative_masses = np.cumsum(masses[order])
    target_masses = (steps + 0.5) * cumulative_masses[-1] / count
    ranks = np.searchsorted(cumulative_masses, target_masses)

    # A heavy point may be hit twice. Each seed therefore comes at least one place after the last.
    distinct_ranks = np.maximum.accumulate(ranks - steps) + steps
    return order[distinct_ranks]


def _nearest_seeds(graph: csr_array, seeds: Indices) -> Indices:
    """Return `(P,)`: for each point, the position in `seeds` of the seed that is nearest along the graph's edges."""
    _, _, sources = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)
    seed_numbers = np.zeros(graph.shape[0], np.intp)
    seed_numbers[seeds] = np.arange(len(seeds))
    return seed_numbers[sources]


def _argmin_by_group(groups: Indices, values: Array) -> Indices:
    """Return the position of the least value in each group. Of equal values, the first is taken."""
    minima = np.full(groups.max() + 1, np.inf)
    np.minimum.at(minima, groups, values)
    rows = np.flatnonzero(values == minima[groups])
    _, first_of_group = np.unique(groups[rows], return_index=True)
    return rows[first_of_group]


def _drop_collapsed_cells(cells: Indices) -> Indices:
    """Drop the cells that have a corner twice, and merge those that have the same corners.

    Two cells with the same corners cancel if they face opposite ways.
    """
    has_distinct_corners = (cells != np.roll(cells, 1, axis=1)).all(axis=1)
    cells = cells[has_distinct_corners]

    # The sign of the permutation that sorts a cell's corners says which way it faces.
    corner_pairs = combinations(range(cells.shape[1]), 2)
    pair_signs = [np.sign(cells[:, j] - cells[:, i]) for i, j in corner_pairs]
    orientations = np.prod(pair_signs, axis=0)

    sorted_cells, cell_numbers = np.unique(np.sort(cells), axis=0, return_inverse=True)
    net_orientations = np.bincount(cell_numbers.ravel(), weights=orientations)
    oriented_cells = np.where(net_orientations[:, None] > 0, sorted_cells, sorted_cells[:, ::-1])
    return oriented_cells[net_orientations != 0]
