"""Define the objects that are warped by moving their points, and the simplest of them: an array in a .npy file."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ..atomic import open_atomically
from ..faults import damage_as_error
from ..memory import require_memory
from .files import ObjectReadOptions, StoredArray

PointValues = Mapping[str, Array]  # Named arrays `(P,)` with a value for each point, such as its change of volume

# The memory that is asked for each coordinate that is warped. An allowance, not tuned: six copies in double precision.
_BYTES_PER_COORDINATE = 48.0


class Points(ABC):
    """Represent a file of P points, perhaps with more attached, which can be written again with the points moved."""

    points: Array  # (P, 2) or (P, 3), NaN where missing
    system: str | None = None  # RAS or LPS, where the file says
    endings: tuple[str, ...]  # The file endings that `write` takes

    @abstractmethod
    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        """Read the file at `path`. `reading` settles where the points lie, if the file is ambiguous."""

    @abstractmethod
    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write this object to `path`, with other points in the place of its own.

        Parameters
        ----------
        path
            The output, with one of the object's `endings`.
        points
            The new position of each point, in an array of the same shape as the object's own.
        mirrored
            Whether the move includes a reflection. A mesh then reverses its faces, so that they still face outwards.
        fields
            Values to store with the points. Not every format keeps them.
        """


class PointArray(Points):
    """Represent a NumPy file of shape `(..., 2)` or `(..., 3)`, which is written again in the same shape."""

    endings = (".npy",)

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        with damage_as_error("a .npy array of numbers"):
            array = np.lib.format.open_memmap(path, mode="r")
        require_memory(_BYTES_PER_COORDINATE * array.size, "warping it", "Split it into several files")
        self.shape = array.shape
        self.points = as_points(array)

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Save the `points` in the shape of the array that was read. `mirrored` and `fields` are ignored."""
        with open_atomically(path) as file:
            np.save(file, points.reshape(self.shape))


def as_points(array: StoredArray) -> Array:
    """Return a copy of an array `(..., d)` as points `(P, d)` in double precision.

    The array is refused if it is empty, if d is not 2 or 3, or if it has anything but real, finite numbers and NaN.
    """
    is_real = array.dtype.kind in "fiu"
    has_coordinates = array.shape[-1:] in [(2,), (3,)]
    if not is_real or not has_coordinates or array.size == 0:
        raise InputError(f"points must be numbers of shape (..., 2) or (..., 3), not {array.dtype} of {array.shape}")
    if np.isinf(array).any():
        raise InputError("it has an infinite coordinate. A point that is missing must be NaN")
    return np.array(array, float).reshape(-1, array.shape[-1])
