"""Define a surface, which is a triangle mesh in 3-D or a polygonal outline in 2-D, and the points that sample one.

A surface has P points in d dimensions, and C cells. A cell has d corners: it is a triangle in 3-D, and a line segment
in 2-D. So in 2-D an "area" is a length, and a "volume" is an area. A surface may have several parts, such as the
labelled structures of one scan.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ...core.arrays import Array, Indices, Integers, Mask
from ...extras import import_extra
from ..alignment.motion import Motion
from ..topology import Topology, join_segments

# How often the normals are smoothed. With fewer passes, the steps between voxels steer a match; with more, thin walls
# blur.
_NORMAL_SMOOTHING_PASSES = 3

# The inverse of the golden ratio. Its multiples, modulo 1, are evenly spread.
_GOLDEN_FRACTION = (5**0.5 - 1) / 2

# How far apart successive parts are put when points are paired. A round number, well beyond the radius of a
# standardised surface, which is 1.
_PART_SEPARATION = 10.0


def libigl(module: str = "igl") -> ModuleType:
    """Import and return libigl, or one of its submodules, held to one thread.

    The pool of workers already has the cores. libigl reads the limit when it is first used.
    """
    os.environ["IGL_NUM_THREADS"] = "1"
    return import_extra(module, "register", "registration")


def skimage_measure() -> ModuleType:
    """Import and return `skimage.measure`, which is an optional dependency."""
    return import_extra("skimage.measure", "register", "registration")


def unit_vectors(vectors: Array) -> Array:
    """Scale each of the vectors `(..., d)` to length 1. A zero vector stays zero."""
    squared_lengths = np.einsum("...i,...i", vectors, vectors)
    return vectors / np.sqrt(squared_lengths + 1e-300)[..., None]


def spatial_order(points: Array) -> Indices:
    """Return a permutation of the points `(P, d)` in which neighbours stay together.

    It is the order of the leaves of a k-d tree. Every k-th point in that order gives a stratified sample.
    """
    return KDTree(points, leafsize=1, compact_nodes=False).indices


def sum_rows_by_group(groups: Indices, values: Array, count: int) -> Array:
    """Return `(count, columns)`: the sum of the rows of `values` in each of `count` groups.

    `groups` gives the group of each row, counted from 0. An empty group has a sum of zero.
    """
    sums = [np.bincount(groups, weights=column, minlength=count) for column in values.T]
    return np.column_stack(sums)


class OrientedPoints(NamedTuple):
    """Points that are spread evenly over a surface, in spatial order, with their normals."""

    points: Array  # (P, d)
    normals: Array  # (P, d): of unit length, pointing outwards
    parts: Indices  # (P,): the part of the surface that each point lies on

    def take(self, rows: Indices | Mask | slice) -> "OrientedPoints":
        """Return the points in these `rows`, with their normals and parts."""
        return OrientedPoints(self.points[rows], self.normals[rows], self.parts[rows])

    def subsample(self, max_count: int) -> "OrientedPoints":
        """Return an evenly spread subset of at most `max_count` of the points."""
        return self.take(self.subsample_slice(max_count))

    def subsample_slice(self, max_count: int) -> slice:
        """Return the slice that takes every k-th point, for the least k that leaves at most `max_count` points."""
        stride = -(-len(self.points) // max_count)  # Rounded up
        return slice(None, None, stride)

    def transform(self, similarity: Motion) -> "OrientedPoints":
        """Return the points moved by a `similarity`, with their normals turned to match."""
        normals = unit_vectors(self.normals @ similarity.linear)
        return OrientedPoints(similarity(self.points), normals, self.parts)

    def pairing_features(self, normal_weight: float) -> Array:
        """Return `(P, 2 d + 1)`: the coordinates in which points are paired by nearest neighbours.

        They are the position, the normal times `normal_weight`, and a large multiple of the part's number. So points
        that are near in these coordinates also face the same way, and belong to the same part.
        """
        return np.column_stack([self.points, normal_weight * self.normals, _PART_SEPARATION * self.parts])


@dataclass(frozen=True, eq=False)
class Surface:
    """A triangle mesh in 3-D, or an outline of line segments in 2-D.

    A triangle's corners run anticlockwise, seen from outside. An outline runs anticlockwise, seen from above.
    """

    points: Array  # (P, d)
    cells: Indices  # (C, d): the points at the corners of each triangle, or at the ends of each segment
    parts: Indices  # (P,): the part that each point belongs to, counted from 0

    @classmethod
    def of(cls, points: Array, cells: Indices) -> "Surface":
        """Make a surface of one part, from its points `(P, d)` and the corners of its cells `(C, d)`."""
        parts = np.zeros(len(points), np.intp)
        return cls(np.asarray(points, float), np.asarray(cells, np.int64), parts)

    @classmethod
    def of_parts(cls, parts: Sequence["Surface"]) -> "Surface":
        """Join several surfaces into one, in which they are the parts 0, 1, and so on."""
        point_counts = [len(part.points) for part in parts]
        first_points = np.cumsum([0, *point_counts])[:-1]
        cells = [part.cells + first for part, first in zip(parts, first_points, strict=True)]
        return cls(
            points=np.vstack([part.points for part in parts]),
            cells=np.vstack(cells),
            parts=np.repeat(range(len(parts)), point_counts),
        )

    @classmethod
    def of_topology(cls, points: Array, topology: Topology) -> "Surface":
        """Make a surface of one part by joining the points with the topology's faces, or else along its curves."""
        if topology.faces:
            return cls.of(points, np.array(topology.faces))

        segments: list[tuple[int, int]] = []
        for curve in topology.curves:
            segments.extend(pairwise(curve))
        return cls.of(points, np.array(segments))

    @property
    def topology(self) -> Topology:
        """Return the cells as a `Topology`: as faces in 3-D, and chained into curves in 2-D."""
        cells = self.cells.tolist()
        if self.dimension == 3:
            return Topology(faces=tuple(tuple(cell) for cell in cells))
        return Topology(curves=join_segments(cells))

    @property
    def dimension(self) -> int:
        """Return d, the dimension of the space: 3 for a mesh, and 2 for an outline."""
        return self.points.shape[1]

    @cached_property
    def area_vectors(self) -> Array:
        """Return `(C, d)`: each cell's outward unit normal, times its area or, in 2-D, its length."""
        first_corners = self.points[self.cells[:, 0]]
        first_edges = self.points[self.cells[:, 1]] - first_corners
        if self.dimension == 2:
            return first_edges[:, ::-1] * [1, -1]  # A quarter turn clockwise

        second_edges = self.points[self.cells[:, 2]] - first_corners
        return np.cross(first_edges, second_edges) / 2

    @cached_property
    def areas(self) -> Array:
        """Return `(C,)`: each cell's area or, in 2-D, its length."""
        return np.linalg.norm(self.area_vectors, axis=1)

    @cached_property
    def centres(self) -> Array:
        """Return `(C, d)`: the mean of each cell's corners."""
        return np.einsum("cid->cd", self.points[self.cells]) / self.dimension

    @cached_property
    def centroid(self) -> Array:
        """Return `(d,)`: the mean position on the surface, weighted by area."""
        return np.average(self.centres, axis=0, weights=self.areas)

    @cached_property
    def radius(self) -> float:
        """Return the root mean square distance of the surface from its centroid, weighted by area.

        The mean is exact. Over a cell with centre c and corners v, all measured from the centroid, it is

            mean |x|^2 = (d |c|^2 + mean |v|^2) / (d + 1).
        """
        d = self.dimension
        point_squares = np.sum((self.points - self.centroid) ** 2, axis=1)
        corner_squares = point_squares[self.cells].mean(axis=1)
        centre_squares = np.sum((self.centres - self.centroid) ** 2, axis=1)
        cell_squares = (d * centre_squares + corner_squares) / (d + 1)
        return float(np.sqrt(np.average(cell_squares, weights=self.areas)))

    @property
    def volume(self) -> float:
        """Return the signed volume that the surface encloses or, in 2-D, the signed area.

        It is the sum of the cones from the centroid to the cells, (centre - centroid) . area vector / d. So it is
        positive if the cells face outwards, and an open surface has one too.
        """
        offsets = self.centres - self.centroid
        return float(np.sum(offsets * self.area_vectors) / self.dimension)

    @property
    def standardising_motion(self) -> Motion:
        """Return the motion that gives the surface a centroid of 0 and a radius of 1, without turning it."""
        scaling = np.eye(self.dimension) / self.radius
        return Motion(self.centroid, scaling, np.zeros(self.dimension))

    @property
    def edges(self) -> Indices:
        """Return `(edges, 2)`: the start and end of every cell's directed edges. A shared edge is listed for each."""
        if self.dimension == 2:
            return self.cells
        return self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def distinct_edges(self) -> tuple[Integers, Integers]:
        """List each undirected edge once, and count the cells that share it.

        Returns
        -------
        ends : (2, E)
            The two points of each edge, the lower number first.
        cell_counts : (E,)
            How many cells have each edge.
        """
        point_count = len(self.points)
        # The edge from point i to point j has the key i P + j.
        keys, cell_counts = np.unique(np.sort(self.edges) @ [point_count, 1], return_counts=True)
        ends = np.array(np.divmod(keys, point_count), np.int32)
        return ends, cell_counts

    @cached_property
    def is_on_rim(self) -> Mask:
        """Return `(P,)`: whether each point lies on an open edge or, in 2-D, at the end of a curve."""
        point_count = len(self.points)
        if self.dimension == 2:
            return np.bincount(self.cells.ravel(), minlength=point_count) == 1

        edges, cell_counts = self.distinct_edges()
        open_edges = edges[:, cell_counts == 1]
        return np.isin(np.arange(point_count), open_edges)

    @cached_property
    def point_areas(self) -> Array:
        """Return `(P,)`: the area about each point, where every cell is shared equally among its corners."""
        corner_areas = np.repeat(self.areas, self.dimension)
        totals = np.bincount(self.cells.ravel(), weights=corner_areas, minlength=len(self.points))
        return totals / self.dimension

    @cached_property
    def neighbour_mean(self) -> csr_array:
        """Return the sparse matrix `(P, P)` that replaces each point's value by the mean over its neighbours.

        A neighbour counts once for each cell that has the edge to it.
        """
        point_count = len(self.points)
        starts, ends = np.vstack([self.edges, self.edges[:, ::-1]], dtype=np.int32).T
        degrees = np.bincount(starts, minlength=point_count)
        weights = 1 / degrees[starts]
        return csr_array((weights, (starts, ends)), shape=(point_count, point_count))

    def summed_area_vectors(self) -> Array:
        """Return `(P, d)`: the sum of the area vectors of the cells about each point.

        The sum lies along the point's unsmoothed normal.
        """
        corner_vectors = np.repeat(self.area_vectors, self.dimension, axis=0)
        return sum_rows_by_group(self.cells.ravel(), corner_vectors, len(self.points))

    @cached_property
    def normals(self) -> Array:
        """Return `(P, d)`: the outward unit normal at each point, smoothed over its neighbours."""
        normals = self.summed_area_vectors()
        for _ in range(_NORMAL_SMOOTHING_PASSES):
            normals = unit_vectors(normals + 2 * (self.neighbour_mean @ normals))
        return normals

    def spacing(self, count: int) -> float:
        """Return the distance between neighbours if `count` points were spread evenly over the surface.

        It is sqrt(area / count) in 3-D, and length / count in 2-D.
        """
        area_per_point = self.areas.sum() / count
        return float(area_per_point ** (1 / (self.dimension - 1)))

    def with_points(self, points: Array) -> "Surface":
        """Return a surface with the same cells and parts, whose points are at these places `(P, d)`."""
        return replace(self, points=points)

    def transform(self, motion: Motion) -> "Surface":
        """Return the surface moved by `motion`. It still faces outwards, even if the motion mirrors it."""
        surface = self.with_points(motion(self.points))
        if motion.determinant < 0:
            return surface.reverse_orientation()
        return surface

    def reverse_orientation(self) -> "Surface":
        """Return the surface with every cell's corners in the opposite order, so that it faces the other way."""
        return replace(self, cells=self.cells[:, ::-1])

    def take(self, cells: ArrayLike) -> "Surface":
        """Return the surface of only some `cells`, which are given by a mask or by their indices.

        Points that those cells do not use are dropped, and the rest are numbered anew.
        """
        corners = self.cells[np.asarray(cells)]
        is_used = np.zeros(len(self.points), bool)
        is_used[corners] = True
        new_numbers = np.cumsum(is_used) - 1
        return Surface(self.points[is_used], new_numbers[corners], self.parts[is_used])

    def split_parts(self) -> list["Surface"]:
        """Return a separate surface for each part, in order."""
        cell_parts = self.parts[self.cells[:, 0]]
        part_count = self.parts.max() + 1
        return [self.take(cell_parts == part) for part in range(part_count)]

    def sample(self, count: int) -> OrientedPoints:
        """Return `count` points that are spread evenly by area, with their normals and parts. Nothing is random."""
        corners, weights = self._systematic_sample(count)
        points = np.einsum("pc,pcd->pd", weights, self.points[corners])
        normals = np.einsum("pc,pcd->pd", weights, self.normals[corners])
        return OrientedPoints(points, unit_vectors(normals), self.parts[corners[:, 0]])

    def sample_points(self, count: int) -> Array:
        """Return `(count, d)`: points that are spread evenly by area. They are those of `sample`, without normals."""
        corners, weights = self._systematic_sample(count)
        return np.einsum("pc,pcd->pd", weights, self.points[corners])

    def _systematic_sample(self, count: int) -> tuple[Indices, Array]:
        """Place `count` points at equal steps of cumulative area, along the cells in spatial order.

        Returns
        -------
        corners : (count, d)
            The corners of the cell that each point lies in.
        weights : (count, d)
            Each point's barycentric coordinates in that cell.
        """
        order = spatial_order(self.centres)
        cumulative_areas = np.cumsum(self.areas[order])
        target_areas = (np.arange(count) + 0.5) * cumulative_areas[-1] / count
        ranks = np.searchsorted(cumulative_areas, target_areas)
        cells = order[ranks]

        # The share of its cell's area that lies beyond each point
        area_shares = (cumulative_areas[ranks] - target_areas) / self.areas[cells]
        area_shares = area_shares.clip(0, 1)

        if self.dimension == 2:
            weights = np.column_stack([area_shares, 1 - area_shares])
        else:
            # A triangle's area grows with the square of the distance from its first corner.
            along = np.sqrt(area_shares)
            across = np.arange(count) * _GOLDEN_FRACTION % 1
            weights = np.column_stack([1 - along, along * across, along * (1 - across)])
        return self.cells[cells], weights
