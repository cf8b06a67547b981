"""Build an even mesh of so many points: the dual of a centroidal Voronoi tessellation (Valette and Chassery 2004).

It asks nothing of the mesh that it is given, which may be open, in pieces, or not a manifold.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ...core.arrays import Array
from ...errors import InputError
from .cleaning import pieces_of, welded
from .surface import Surface, spatial_order, sums_by

_FINE = 0.45  # Of the spacing: the longest edge of the mesh that is clustered
_LLOYD_STEPS = 12
_FEWEST = 6  # Points, for a piece to be kept
_MOST_CELLS = 8_000_000


def remeshed(surface: Surface, count: int, lloyd_steps: int = _LLOYD_STEPS) -> Surface:
    """Share `count` points among the parts by their areas, with enough for the smallest."""
    parts = surface.split()
    least = _FEWEST * (surface.dimension - 1)
    if (spare := count - least * len(parts)) < 0:
        raise InputError(f"{len(parts)} parts need at least {least * len(parts)} points. Raise register.points")
    areas = np.cumsum([0, *(x.areas.sum() for x in parts)])
    counts = least + np.diff(np.round(spare * areas / areas[-1])).astype(int)
    return Surface.of_parts([_remeshed_part(*pair, lloyd_steps) for pair in zip(parts, counts, strict=True)])


def _remeshed_part(surface: Surface, count: int, lloyd_steps: int) -> Surface:
    surface = _resolvable(surface, count)
    surface = subdivided(surface, _FINE * surface.spacing(count))
    corners = surface.cells.ravel()
    size = len(surface.points)
    masses = np.bincount(corners, np.repeat(surface.areas, surface.dimension), size) + 1e-300
    edges = surface.distinct_edges()[0]
    graph = csr_array((np.linalg.norm(np.subtract(*surface.points[edges]), axis=1) + 1e-300, edges), (size, size))
    graph = graph + graph.T
    seeds = _first_seeds(surface, masses, count)
    for _ in range(lloyd_steps):
        clusters = _voronoi(graph, seeds)
        centres = sums_by(clusters, masses[:, None] * surface.points, count) / np.bincount(clusters, masses)[:, None]
        seeds = _least_in_each(clusters, np.sum((surface.points - centres[clusters]) ** 2, axis=1))
    order = spatial_order(centres)
    if not len(cells := _proper(np.argsort(order)[clusters[surface.cells]])):
        raise InputError(f"a part of the template is too thin for a mesh of {count} points. Raise register.points")
    return Surface.of(centres[order], cells)


def _resolvable(surface: Surface, count: int) -> Surface:
    """Drop the pieces that are too small for a mesh of their own."""
    pieces = pieces_of(surface)[surface.cells[:, 0]]
    shares = np.bincount(pieces, surface.areas) / surface.areas.sum()
    if shares[kept := shares >= min(_FEWEST / count, 0.5)].sum() < 0.5:
        raise InputError(
            f"the template would be in {len(shares)} pieces, most too small for their share of {count} points. "
            "Join the specimens' pieces, or raise register.points"
        )
    return surface.take(kept[pieces])


def subdivided(surface: Surface, length: float) -> Surface:
    """Bisect each cell's longest edge until none is over `length`. Neighbours split a shared edge at one point."""
    points = surface.points
    cells = surface.cells
    parts = surface.parts
    done = []
    while len(cells):
        if len(cells) > _MOST_CELLS:
            raise InputError("the specimens are too thin for their length to be given an even mesh")
        lengths = np.sum((points[cells] - points[np.roll(cells, -1, axis=1)]) ** 2, axis=2)
        long = lengths.max(1) > length**2
        d = surface.dimension
        done.append(cells[~long])
        cells = np.take_along_axis(cells, (lengths.argmax(1)[:, None] + np.arange(d)) % d, axis=1)[long]
        middles = len(points) + np.arange(len(cells))
        points = np.vstack([points, (points[cells[:, 0]] + points[cells[:, 1]]) / 2])
        parts = np.append(parts, parts[cells[:, 0]])
        cells = np.vstack([np.where(np.arange(d) == end, middles[:, None], cells) for end in (0, 1)])
    return welded(Surface(points, np.vstack(done), parts))


def _first_seeds(surface: Surface, masses: np.ndarray, count: int) -> np.ndarray:
    order = spatial_order(surface.points)
    order = order[np.argsort(pieces_of(surface)[order], kind="stable")]
    ends = np.cumsum(masses[order])
    rows = np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)
    return order[np.maximum.accumulate(rows - np.arange(count)) + np.arange(count)]


def _voronoi(graph: csr_array, seeds: np.ndarray) -> np.ndarray:
    """Give each point the number of the seed that is nearest along the surface."""
    nearest = dijkstra(graph, indices=seeds, min_only=True, return_predecessors=True)[2]
    numbers = np.zeros(graph.shape[0], np.intp)
    numbers[seeds] = np.arange(len(seeds))
    return numbers[nearest]


def _least_in_each(groups: np.ndarray, values: Array) -> np.ndarray:
    least = np.full(groups.max() + 1, np.inf)
    np.minimum.at(least, groups, values)
    (rows,) = np.nonzero(values == least[groups])
    return rows[np.unique(groups[rows], return_index=True)[1]]


def _proper(cells: np.ndarray) -> np.ndarray:
    """Drop the cells that have collapsed. Two with the same corners and opposite sides cancel."""
    cells = cells[(cells != np.roll(cells, 1, axis=1)).all(1)]
    signs = np.prod([np.sign(cells[:, j] - cells[:, i]) for j in range(cells.shape[1]) for i in range(j)], axis=0)
    distinct, which = np.unique(np.sort(cells), axis=0, return_inverse=True)
    sides = np.bincount(which.ravel(), signs)
    return np.where(sides[:, None] > 0, distinct, distinct[:, ::-1])[sides != 0]
