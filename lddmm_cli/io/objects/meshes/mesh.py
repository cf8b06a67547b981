"""Define what every format of mesh gives.

A mesh has P vertices, its `points`, and polygons among them. A polygon's corners are the indices of its vertices, in
order round its edge. That order decides which way it faces, so a reflection must reverse it.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ....core.arrays import Indices, Integers, Mask
from ....errors import InputError
from ...memory import read_whole_file
from ..files import StoredArray
from ..points import Points

# The features that a format may hold, in the words with which a warning names their loss
COLOURS = "colours"
VALUES = "values"
DOUBLE_PRECISION = "double precision"
POLYGONS = "polygons (they become triangles)"
UNUSED_VERTICES = "vertices that no face uses"
NORMALS = "normals"

TOO_LARGE_REMEDY = "Simplify the mesh"


@dataclass(frozen=True)
class Polygons:
    """Hold polygons that may differ in their numbers of corners, as two flat arrays."""

    corners: Indices  # (sum of sizes,): the vertices of the first polygon, then those of the second, and so on
    sizes: Integers  # (polygons,): how many corners each has

    @classmethod
    def of(cls, rows: Sequence[StoredArray] | StoredArray) -> "Polygons":
        """Make polygons from a row of vertex indices for each: a 2-D array, or a sequence of rows of any lengths."""
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            corners = rows.ravel()
            sizes = np.full(len(rows), rows.shape[1])
        else:
            corners = np.concatenate([[], *rows])  # The empty list allows for there being no rows.
            sizes = np.array([len(row) for row in rows], np.intp)
        return cls(corners.astype(np.intp), sizes)

    @property
    def starts(self) -> Indices:
        """Return the position in `corners` of each polygon's first corner."""
        return np.cumsum(self.sizes) - self.sizes

    def split_corners(self) -> list[Indices]:
        """Return an array of vertex indices for each polygon."""
        return np.split(self.corners, self.starts)[1:]

    def select(self, is_chosen: Mask) -> "Polygons":
        """Return those polygons for which `is_chosen` is true."""
        return Polygons(self.corners[np.repeat(is_chosen, self.sizes)], self.sizes[is_chosen])

    def reverse_winding(self) -> "Polygons":
        """Return the same polygons with the corners of each in the opposite order, so that it faces the other way."""
        # In a polygon that runs from position `first` to `last`, position i takes the corner at first + last - i.
        first_plus_last = np.repeat(2 * self.starts + self.sizes - 1, self.sizes)
        positions = np.arange(len(first_plus_last))
        return Polygons(self.corners[first_plus_last - positions], self.sizes)

    def triangulate(self) -> Indices:
        """Return the vertex indices `(F, 3)` of the triangles into which the polygons are cut.

        Each is cut into a fan about its first corner, which is right for convex ones.
        """
        # Every corner but a polygon's first two ends one triangle.
        first_positions = np.repeat(self.starts, self.sizes)
        rank_in_polygon = np.arange(len(first_positions)) - first_positions
        last_positions = np.flatnonzero(rank_in_polygon > 1)

        positions = np.column_stack([first_positions[last_positions], last_positions - 1, last_positions])
        return self.corners[positions]


@dataclass(frozen=True)
class PlainMesh:
    """Hold a surface mesh in no particular format."""

    points: StoredArray  # (P, 3), in single or double precision
    polygons: Polygons
    system: str | None = None  # RAS or LPS, where it is known
    colours: NDArray[np.uint8] | None = None  # (P, 3) or (P, 4): red, green, blue and perhaps alpha, from 0 to 255
    values: Mapping[str, StoredArray] = field(default_factory=dict)  # Named arrays (P,), with a number for each vertex


class Mesh(Points):
    """Represent a mesh that was read from a file, with all else that the file holds.

    A subclass for a format reads its file in `__init__`, and writes it again in `write`. A mesh is converted to another
    format by its own `surface` and then the other class's `create`.
    """

    path: Path  # The file that was read
    polygons: Polygons  # Of a volume mesh: its boundary
    # The features, such as `COLOURS`, that this format can hold
    supported_features: tuple[str, ...] = (UNUSED_VERTICES,)
    # The names of what the file has that is never written: what a deformation would make wrong, or is not read
    stale_features: Sequence[str] = ()
    companion_files: Sequence[str] = ()  # The files of textures and materials that the file names

    @cached_property
    def faces(self) -> Indices:
        """Return the mesh's polygons as triangles `(F, 3)` of indices into its `points`. A point cloud has none."""
        return self.polygons.triangulate()

    @cached_property
    def lines(self) -> list[Indices]:
        """Return the vertices along each of the mesh's lines, in order. A closed line ends with its first again."""
        return []

    def faces_to_write(self, *, mirrored: bool) -> Indices:
        """Return the triangles `(F, 3)`, with the corners of each reversed if the points have been `mirrored`."""
        if mirrored:
            return self.faces[:, ::-1]
        return self.faces

    @staticmethod
    def import_library() -> ModuleType | None:
        """Import and return the library that reads and writes this format, or None if the format needs none.

        If the library is not installed, the error says how to install it.
        """
        return None

    @abstractmethod
    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the mesh as a `PlainMesh`, which other formats can take, and the names of what that leaves out."""

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write a `surface` to `path` as a new file of this format, with those of its features that it can hold."""
        raise NotImplementedError


def read_mesh_bytes(path: Path) -> bytes:
    """Return all the bytes of a mesh's file, or refuse the file if there is no memory to parse them."""
    return read_whole_file(path, "reading it", TOO_LARGE_REMEDY)


def require_valid_corners(corners: Integers, vertex_count: int) -> None:
    """Refuse a mesh as damaged unless all its polygons' `corners` are indices from 0 to `vertex_count` - 1."""
    if ((corners < 0) | (corners >= vertex_count)).any():
        raise InputError("it is damaged: its faces name vertices that it does not have")
