"""Define a triangle mesh in 3-D or a polygonal outline in 2-D, and oriented points that sample one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from ...core.arrays import Array, Mask
from ...extras import extra
from ..alignment.motion import Motion
from ..topology import Topology, chains

_NORMAL_SMOOTHING = 3  # Passes. With fewer, the steps between voxels steer a match; with more, thin walls blur.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples, modulo 1, are evenly spread.


def libigl(module: str = "igl") -> Any:
    """Import libigl, held to one thread, since the pool has the cores. It reads the limit when it is first used."""
    os.environ["IGL_NUM_THREADS"] = "1"
    return extra(module, "register", "registration")


def skimage_measure() -> Any:
    return extra("skimage.measure", "register", "registration")


def unit(vectors: Array) -> Array:
    return vectors / np.sqrt(np.einsum("...i,...i", vectors, vectors) + 1e-300)[..., None]


def spatial_order(points: Array) -> np.ndarray:
    """Order points so that neighbours stay together. Every k-th of them is then a stratified sample."""
    return KDTree(points, leafsize=1, compact_nodes=False).indices


def sums_by(groups: np.ndarray, values: Array, count: int) -> Array:
    """Add up the rows of `values` in each of `count` groups."""
    return np.column_stack([np.bincount(groups, column, count) for column in values.T])


class OrientedPoints(NamedTuple):
    """Hold evenly spread points in spatial order, with their outward unit normals."""

    points: Array  # (P, d)
    normals: Array  # (P, d)
    parts: np.ndarray  # (P,)

    def take(self, rows: np.ndarray | slice) -> "OrientedPoints":
        return OrientedPoints(self.points[rows], self.normals[rows], self.parts[rows])

    def thinned(self, most: int) -> "OrientedPoints":
        return self.take(self.thinning(most))

    def thinning(self, most: int) -> slice:
        return slice(None, None, -(-len(self.points) // most))

    def moved(self, similarity: Motion) -> "OrientedPoints":
        return OrientedPoints(similarity(self.points), unit(self.normals @ similarity.linear), self.parts)

    def features(self, normal_weight: float) -> Array:
        """Give coordinates in which near points face the same way, and belong to the same part."""
        return np.column_stack([self.points, normal_weight * self.normals, 10.0 * self.parts])


@dataclass(frozen=True, eq=False)
class Surface:
    """The cells are triangles, or in 2-D line segments. They run anticlockwise, seen from outside or from above."""

    points: Array  # (P, d)
    cells: np.ndarray  # (C, d)
    parts: np.ndarray  # (P,): counted from 0

    @classmethod
    def of(cls, points: Array, cells: np.ndarray) -> "Surface":
        return cls(np.asarray(points, float), np.asarray(cells, np.int64), np.zeros(len(points), np.intp))

    @classmethod
    def of_parts(cls, parts: Sequence["Surface"]) -> "Surface":
        counts = [len(x.points) for x in parts]
        cells = [x.cells + first for x, first in zip(parts, np.cumsum([0, *counts]), strict=False)]
        return cls(np.vstack([x.points for x in parts]), np.vstack(cells), np.repeat(range(len(parts)), counts))

    @classmethod
    def of_topology(cls, points: Array, topology: Topology) -> "Surface":
        return cls.of(points, np.array(topology.faces or [x for curve in topology.curves for x in pairwise(curve)]))

    @property
    def topology(self) -> Topology:
        if self.dimension == 3:
            return Topology(faces=tuple(map(tuple, self.cells.tolist())))
        return Topology(curves=chains(self.cells.tolist()))

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def area_vectors(self) -> Array:
        """Return `(C, d)`: each cell's outward normal, times its area or its length."""
        first, *others = (self.points[corner] for corner in self.cells.T)
        edges = [x - first for x in others]
        return edges[0][:, ::-1] * [1, -1] if self.dimension == 2 else np.cross(edges[0], edges[1]) / 2

    @cached_property
    def areas(self) -> Array:
        return np.linalg.norm(self.area_vectors, axis=1)

    @cached_property
    def centres(self) -> Array:
        return np.einsum("cid->cd", self.points[self.cells]) / self.dimension

    @cached_property
    def centroid(self) -> Array:
        return np.average(self.centres, 0, self.areas)

    @cached_property
    def radius(self) -> float:
        """Return the root mean square distance of the surface from its centroid."""
        d = self.dimension
        corners = np.sum((self.points - self.centroid) ** 2, axis=1)[self.cells].mean(1)
        squares = (d * np.sum((self.centres - self.centroid) ** 2, axis=1) + corners) / (d + 1)
        return float(np.sqrt(np.average(squares, weights=self.areas)))

    @property
    def volume(self) -> float:
        """Return the signed volume of the cones from the centroid to the cells, or in 2-D their area."""
        return float(np.sum((self.centres - self.centroid) * self.area_vectors) / self.dimension)

    @property
    def standardising(self) -> Motion:
        """Return the motion to a centroid of 0 and a radius of 1."""
        return Motion(self.centroid, np.eye(self.dimension) / self.radius, np.zeros(self.dimension))

    @property
    def edges(self) -> np.ndarray:
        """Return the directed edges of all the cells."""
        return self.cells if self.dimension == 2 else self.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)

    def distinct_edges(self) -> tuple[np.ndarray, np.ndarray]:
        """List the undirected edges `(2, E)`, and how many cells have each."""
        keys, counts = np.unique(np.sort(self.edges) @ [len(self.points), 1], return_counts=True)
        return np.array(np.divmod(keys, len(self.points)), np.int32), counts

    @cached_property
    def on_rim(self) -> Mask:
        """Return `(P,)`: the points on an open edge, or in 2-D at the end of a curve."""
        if self.dimension == 2:
            return np.bincount(self.cells.ravel(), minlength=len(self.points)) == 1
        edges, counts = self.distinct_edges()
        return np.isin(np.arange(len(self.points)), edges[:, counts == 1])

    @cached_property
    def point_areas(self) -> Array:
        """Return `(P,)`: each point's share of the cells that it is a corner of."""
        return np.bincount(self.cells.ravel(), np.repeat(self.areas, self.dimension), len(self.points)) / self.dimension

    @cached_property
    def neighbour_mean(self) -> csr_array:
        """Return the matrix that averages a value over each point's neighbours."""
        size = len(self.points)
        (starts, ends) = np.vstack([self.edges, self.edges[:, ::-1]], dtype=np.int32).T
        return csr_array((1 / np.bincount(starts, minlength=size)[starts], (starts, ends)), (size, size))

    def summed_area_vectors(self) -> Array:
        """Return `(P, d)`: the sum of the area vectors about each point, which is along its unsmoothed normal."""
        return sums_by(self.cells.ravel(), np.repeat(self.area_vectors, self.dimension, axis=0), len(self.points))

    @cached_property
    def normals(self) -> Array:
        """Return `(P, d)`: smoothed unit normals."""
        normals = self.summed_area_vectors()
        for _ in range(_NORMAL_SMOOTHING):
            normals = unit(normals + 2 * (self.neighbour_mean @ normals))
        return normals

    def spacing(self, count: int) -> float:
        """Return the distance between neighbours among `count` evenly spread points."""
        return float((self.areas.sum() / count) ** (1 / (self.dimension - 1)))

    def at(self, points: Array) -> "Surface":
        return replace(self, points=points)

    def moved(self, motion: Motion) -> "Surface":
        """Move the surface so that it still faces outwards, even if it is mirrored."""
        moved = self.at(motion(self.points))
        return moved.reversed() if motion.determinant < 0 else moved

    def reversed(self) -> "Surface":
        return replace(self, cells=self.cells[:, ::-1])

    def take(self, cells: np.ndarray) -> "Surface":
        """Keep some cells, and the points that they use."""
        used = np.zeros(len(self.points), bool)
        used[self.cells[cells]] = True
        return Surface(self.points[used], (np.cumsum(used) - 1)[self.cells[cells]], self.parts[used])

    def split(self) -> list["Surface"]:
        return [self.take(self.parts[self.cells[:, 0]] == part) for part in range(self.parts.max() + 1)]

    def sample(self, count: int) -> OrientedPoints:
        corners, weights = self._systematic(count)
        points, normals = (np.einsum("pc,pcd->pd", weights, x[corners]) for x in (self.points, self.normals))
        return OrientedPoints(points, unit(normals), self.parts[corners[:, 0]])

    def sample_points(self, count: int) -> Array:
        corners, weights = self._systematic(count)
        return np.einsum("pc,pcd->pd", weights, self.points[corners])

    def _systematic(self, count: int) -> tuple[np.ndarray, Array]:
        """Take a systematic sample by area. Give each point's cell, and its barycentric coordinates."""
        order = spatial_order(self.centres)
        ends = np.cumsum(self.areas[order])
        places = (np.arange(count) + 0.5) * ends[-1] / count
        cells = order[rows := np.searchsorted(ends, places)]
        along = ((ends[rows] - places) / self.areas[cells]).clip(0, 1)
        if self.dimension == 2:
            weights = np.column_stack([along, 1 - along])
        else:
            across = np.arange(count) * _GOLDEN % 1
            along = np.sqrt(along)
            weights = np.column_stack([1 - along, along * across, along * (1 - across)])
        return self.cells[cells], weights
