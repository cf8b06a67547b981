"""Define what the formats of scans share.

A scan's affine is a `(4, 4)` matrix A that takes a voxel's index to the coordinates of its centre:

    (x, y, z, 1) = A (i, j, k, 1)

The coordinates are in the system RAS or LPS, which differ in the signs of x and y. Each format reads its file into a
`Volume`, and can save any `Volume`, so a scan can be written in any of the formats.
"""

from abc import abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note
from ....shapes.alignment.motion import Motion
from ...units import MILLIMETRES_PER_UNIT
from ..files import ObjectReadOptions, StoredArray
from .image import Grid, Image, Segment
from .segments import find_segments

_SWAP_RAS_AND_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])

# The relative difference up to which two affines are the same. A round number, not tuned: headers may store them in
# single precision, which has about seven digits.
_AFFINE_TOLERANCE = 1e-6


class Volume(NamedTuple):
    """Hold a scan in no particular format."""

    values: StoredArray  # Its axes of space come first, and then any others, such as time.
    spatial_ndim: int  # How many axes of space there are: 2 or 3
    affine: Array  # (4, 4), from a voxel's index to its centre
    system: str  # Of the affine: RAS or LPS
    unit: str | None = None  # Of the affine, where the file says
    has_labels: bool = False  # Whether the file says that the values are labels
    segments: tuple[Segment, ...] = ()  # The structures that the file names
    directed_values: str | None = None  # A word such as "vectors", if the file says that its values have a direction

    def affine_in(self, system: str, unit: str | None) -> Array:
        """Return a new `(4, 4)` affine that gives coordinates in this `system`, RAS or LPS, and this `unit` of length.

        A unit of None, whether here or in the volume, counts as millimetres.
        """
        factor = MILLIMETRES_PER_UNIT[self.unit or "mm"] / MILLIMETRES_PER_UNIT[unit or "mm"]
        affine = self.affine
        if system != self.system:
            affine = _SWAP_RAS_AND_LPS @ affine
        return np.diag([factor, factor, factor, 1]) @ affine

    @property
    def values_3d(self) -> StoredArray:
        """Return the values with three axes of space. A plane gains a third axis of length 1."""
        if self.spatial_ndim == 3:
            return self.values
        return self.values[:, :, None]


class Scan(Image):
    """Represent an image whose file says where its voxels lie, such as an MRI or its label map.

    A volume of a single slice is 2-D. Any axes beyond those of space are flattened into channels. A subclass for a
    format implements `read` and `save`.
    """

    volume: Volume  # As the file has it
    channel_shape: tuple[int, ...]  # The lengths of the axes beyond those of space
    unit: str | None  # The unit of length of `grid`, or None if the file states none

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        volume = self.read(path, reading)
        self.path = path
        self.volume = volume
        self.system = volume.system
        self.has_labels = volume.has_labels

        values = volume.values_3d
        if values.dtype.kind not in "fiu" or values.size == 0:
            raise InputError(f"it has {values.size} values of type {values.dtype}, and only real numbers can be used")
        d = 3 if values.shape[2] > 1 else 2
        self.channel_shape = values.shape[3:]
        native_values = values.astype(values.dtype.newbyteorder("="), copy=False)
        self.values = native_values.reshape(*values.shape[:d], -1)
        self.segments = volume.segments or find_segments(path, self.values)

        self.unit = _choose_grid_unit(path, volume.unit, reading)
        _require_invertible(volume.affine, d)
        self.grid = self.grid_in(volume.system)

    def grid_in(self, system: str) -> Grid:
        """Return this scan's grid, with coordinates in the `system` RAS or LPS."""
        affine = self.volume.affine_in(system, self.unit)
        d = self.values.ndim - 1
        to_world = Motion.of(affine[:d, :d].T, affine[:d, 3])
        return Grid(self.values.shape[:d], to_world)

    def volume_on(self, grid: Grid, values: StoredArray, like: "Scan") -> Volume:
        """Return a volume that has other `values` on another `grid`, and this scan's coordinate system.

        The grid is made from that of the scan `like`, and so is in the same unit as that grid. The volume is in the
        unit that the file of `like` states. `values` has the grid's shape, and then any further axes.
        """
        system = self.volume.system
        d = len(grid.shape)

        # A 2-D grid leaves z as it is in `like`.
        affine = like.volume.affine_in(system, like.unit)
        affine[:d, :d] = grid.to_world.linear.T
        affine[:d, 3] = grid.to_world(np.zeros(d))

        if d != self.volume.spatial_ndim:  # The file has a single slice of a 3-D volume.
            values = values[:, :, None]
        volume = self.volume._replace(values=values, affine=affine, unit=like.unit)

        file_unit = like.volume.unit
        return volume._replace(affine=volume.affine_in(system, file_unit), unit=file_unit)

    def has_same_affine(self, volume: Volume) -> bool:
        """Tell whether a `volume` has the same affine as this scan, to within rounding, in whatever system and unit."""
        scan_affine = self.volume.affine
        volume_affine = volume.affine_in(self.volume.system, self.volume.unit)
        largest_entry = np.abs(scan_affine[:3]).max()
        return np.allclose(volume_affine, scan_affine, rtol=_AFFINE_TOLERANCE, atol=_AFFINE_TOLERANCE * largest_entry)

    def losses_in_conversion(self) -> list[str]:
        """Name what this scan loses when it is written in any other format than its own."""
        return []

    @abstractmethod
    def read(self, path: Path, reading: ObjectReadOptions) -> Volume:
        """Return the volume in the file at `path`, and keep whatever `save` will need of the file's header."""

    @classmethod
    @abstractmethod
    def save(cls, path: Path, volume: Volume, source: Any, like: "Scan") -> list[str]:
        """Write a `volume` to `path` in this format, and return the names of what the format cannot hold.

        `source` is the scan that was read, if it is of this same class, and the output then keeps its header.
        Otherwise it is None. `like` is the scan from whose grid the volume's grid was made.
        """


def _choose_grid_unit(path: Path, file_unit: str | None, reading: ObjectReadOptions) -> str | None:
    """Return the unit that `reading` asks for if the scan states one and may be converted, and else `file_unit`."""
    if not file_unit or reading.as_stored:
        return file_unit
    if reading.unit != file_unit:
        unit_name = "microns" if file_unit == "um" else file_unit
        advice = reading.advise_as_stored(f"If the landmarks are not in {reading.unit}")
        note(f"{path} is in {unit_name}, and is converted to {reading.unit}{advice}", topic=f"scans in {unit_name}")
    return reading.unit


def _require_invertible(affine: Array, d: int) -> None:
    """Refuse an affine that is not finite, or that is singular in its first `d` axes."""
    if np.isfinite(affine).all() and abs(np.linalg.det(affine[:d, :d])) > 0:
        return
    if d == 2:
        raise InputError("its affine is singular: a single slice must lie in the plane of x and y")
    raise InputError("its affine is singular")


def spatial_affine(linear: Array, origin: ArrayLike) -> Array:
    """Return the `(4, 4)` affine of a grid with two or three axes, whose first voxel lies at `origin`.

    Each column of `linear` is the step from one voxel to the next along one axis. Its shape is `(3, 3)`, `(2, 2)`, or
    `(3, 2)` for a plane in space, whose third axis becomes its unit normal.
    """
    world_dimension, axis_count = linear.shape
    affine = np.eye(4)
    affine[:world_dimension, :axis_count] = linear
    affine[:world_dimension, 3] = origin

    if linear.shape == (3, 2):
        normal = np.cross(linear[:, 0], linear[:, 1])
        affine[:3, 2] = normal / np.linalg.norm(normal)
    return affine
