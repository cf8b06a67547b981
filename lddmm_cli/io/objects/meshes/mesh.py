"""Define what every format of mesh gives."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ....errors import InputError
from ..points import Points

# What a format may hold, in the words that name its loss
COLOURS = "colours"
VALUES = "values"
DOUBLES = "double precision"
POLYGONS = "polygons (they become triangles)"
UNUSED = "vertices that no face uses"
NORMALS = "normals"


@dataclass(frozen=True)
class Polygons:
    corners: np.ndarray  # The vertices of each in turn
    sizes: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[np.ndarray] | np.ndarray) -> "Polygons":
        if isinstance(rows, np.ndarray) and rows.ndim == 2:
            return cls(rows.ravel().astype(np.intp), np.full(len(rows), rows.shape[1]))
        return cls(np.concatenate([[], *rows]).astype(np.intp), np.array([len(row) for row in rows], np.intp))

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def rows(self) -> list[np.ndarray]:
        return np.split(self.corners, self.starts)[1:]

    def reversed(self) -> "Polygons":
        """Turn each to face the other way."""
        ends = np.repeat(2 * self.starts + self.sizes - 1, self.sizes)
        return Polygons(self.corners[ends - np.arange(len(ends))], self.sizes)

    def triangles(self) -> np.ndarray:
        """Cut each into a fan about its first corner, which is right for convex ones."""
        firsts = np.repeat(self.starts, self.sizes)
        (lasts,) = np.nonzero(np.arange(len(firsts)) - firsts > 1)
        return self.corners[np.column_stack([firsts[lasts], lasts - 1, lasts])]


def require_corners(corners: np.ndarray, vertices: int) -> None:
    if ((corners < 0) | (corners >= vertices)).any():
        raise InputError("it is damaged: its faces name vertices that it does not have")


@dataclass(frozen=True)
class PlainMesh:
    """Hold a mesh in no particular format."""

    points: np.ndarray  # (P, 3), in single or double precision
    polygons: Polygons
    system: str | None = None
    colours: np.ndarray | None = None  # (P, 3 or 4) bytes
    values: Mapping[str, np.ndarray] = field(default_factory=dict)  # A number for each vertex


class Mesh(Points):
    path: Path
    polygons: Polygons  # Of a volume mesh: its boundary
    holds: tuple[str, ...] = (UNUSED,)
    stale: Sequence[str] = ()  # What it has that a deformation would make wrong, and is not written
    companions: Sequence[str] = ()  # The files that it names

    @cached_property
    def faces(self) -> np.ndarray:
        """Return `(F, 3)`: triangles of its `points`. A point cloud has none."""
        return self.polygons.triangles()

    @staticmethod
    def library() -> Any:
        """Import what this format is read and written with."""

    @abstractmethod
    def surface(self) -> tuple[PlainMesh, list[str]]:
        """Give what other formats can take, and name the rest."""

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write a surface in this format, as far as it `holds` it."""
        raise NotImplementedError
