"""Define what the formats of scans share."""

from abc import abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note
from ....shapes.alignment.motion import Motion
from ...units import MILLIMETRES
from ..files import Reading
from .image import Grid, Image

_FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])  # Between RAS and LPS


class Volume(NamedTuple):
    """Hold a scan in no particular format."""

    values: np.ndarray  # Its axes of space, and then any others
    axes: int  # Of space: 2 or 3
    affine: Array  # (4, 4), from a voxel's index to its centre
    system: str
    unit: str | None = None
    labelled: bool = False

    def affine_in(self, system: str, unit: str | None) -> Array:
        factor = MILLIMETRES[self.unit or "mm"] / MILLIMETRES[unit or "mm"]
        return np.diag([factor, factor, factor, 1]) @ (self.affine if system == self.system else _FLIP @ self.affine)

    @property
    def solid(self) -> np.ndarray:
        """Return the values with three axes of space."""
        return self.values if self.axes == 3 else self.values[:, :, None]


class Scan(Image):
    """A volume of a single slice is 2-D. Any axes beyond those of space are channels."""

    def __init__(self, path: Path, reading: Reading) -> None:
        self.path = path
        self.volume = volume = self.read(path, reading)
        values = volume.solid
        self.system = volume.system
        self.labelled = volume.labelled
        if values.dtype.kind not in "fiu" or not values.size:
            raise InputError(f"it has {values.size} values of type {values.dtype}, and only real numbers can be warped")
        d = 3 if values.shape[2] > 1 else 2
        self.further = values.shape[3:]
        self.values = values.astype(values.dtype.newbyteorder("="), copy=False).reshape(*values.shape[:d], -1)
        self.unit = reading.unit if volume.unit and not reading.as_stored else volume.unit  # Of its grid
        if self.unit != volume.unit:
            spelt = "microns" if volume.unit == "um" else volume.unit
            note(f"{path} is in {spelt}, and the landmarks are taken to be in {self.unit}. If not, give --as-stored")
        if not np.isfinite(volume.affine).all() or not abs(np.linalg.det(volume.affine[:d, :d])) > 0:
            plane = ": a single slice must lie in the plane of x and y" if d == 2 else ""
            raise InputError(f"its affine is singular{plane}")
        self.grid = self.grid_in(volume.system)

    def grid_in(self, system: str) -> Grid:
        affine = self.volume.affine_in(system, self.unit)
        d = self.values.ndim - 1
        return Grid(self.values.shape[:d], Motion.of(affine[:d, :d].T, affine[:d, 3]))

    def volume_on(self, grid: Grid, values: np.ndarray, like: "Scan") -> Volume:
        """Place `values` on a grid in this scan's system. They get the unit of `like`, whose grid it was."""
        own = self.volume
        d = len(grid.shape)
        affine = like.volume.affine_in(own.system, like.unit)
        affine[:d, :d], affine[:d, 3] = grid.to_world.linear.T, grid.to_world(np.zeros(d))
        placed = own._replace(values=values if d == own.axes else values[:, :, None], affine=affine, unit=like.unit)
        return placed._replace(affine=placed.affine_in(own.system, like.volume.unit), unit=like.volume.unit)

    def lies_as(self, volume: Volume) -> bool:
        """Tell whether a volume has this scan's place, to within rounding."""
        own = self.volume
        return np.allclose(
            volume.affine_in(own.system, own.unit), own.affine, 1e-6, 1e-6 * np.abs(own.affine[:3]).max()
        )

    def particulars(self) -> list[str]:
        """Name what only its own format keeps."""
        return []

    @abstractmethod
    def read(self, path: Path, reading: Reading) -> Volume: ...

    @classmethod
    @abstractmethod
    def save(cls, path: Path, volume: Volume, source: Any, like: "Scan") -> list[str]:
        """Write a volume with the header of its `source`, if that is of this format. Name what cannot be held."""


def spatial_affine(linear: Array, origin: Array) -> Array:
    """Make a (4, 4) affine from a matrix with a column for each axis, in two or three dimensions."""
    affine = np.eye(4)
    (rows, columns) = linear.shape
    affine[:rows, :columns] = linear
    affine[:rows, 3] = origin
    if (rows, columns) == (3, 2):
        affine[:3, 2] = (normal := np.cross(*linear.T)) / np.linalg.norm(normal)
    return affine
