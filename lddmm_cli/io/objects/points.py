"""Define objects that are points, perhaps with more attached."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ..atomic import replacing
from ..faults import damage_as_error
from ..memory import require_memory
from .files import Reading

PointValues = Mapping[str, Array]  # A value for each point, by name


class Points(ABC):
    points: Array  # (P, 2 or 3)
    system: str | None = None  # RAS or LPS, where the file says
    endings: tuple[str, ...]  # Those that `write` takes

    @abstractmethod
    def __init__(self, path: Path, reading: Reading) -> None: ...

    @abstractmethod
    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write other `points`, which are `mirrored` if their hand has changed. Not every format keeps `fields`."""


class PointArray(Points):
    endings = (".npy",)

    def __init__(self, path: Path, reading: Reading) -> None:
        with damage_as_error("a .npy array of numbers"):
            array = np.lib.format.open_memmap(path, mode="r")
        require_memory(48.0 * array.size, "warping it", "Split it into several files")
        self.shape = array.shape
        self.points = as_points(array)

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        with replacing(path) as file:
            np.save(file, points.reshape(self.shape))


def as_points(array: np.ndarray) -> Array:
    if array.dtype.kind not in "fiu" or array.shape[-1:] not in [(2,), (3,)] or not array.size:
        raise InputError(f"points must be numbers of shape (..., 2) or (..., 3), not {array.dtype} of {array.shape}")
    if np.isinf(array).any():
        raise InputError("it has an infinite coordinate. A point that is missing must be NaN")
    return np.array(array, float).reshape(-1, array.shape[-1])
