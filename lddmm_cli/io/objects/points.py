"""Define objects that are points, perhaps with more attached."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...core.model import Array
from ...errors import InputError
from ..atomic import replacing, write_text
from ..faults import damage_as_error
from ..memory import require_memory
from ..readers import read_landmarks
from ..writers import LANDMARK_ENDINGS, landmarks_text
from .files import Reading, ending_of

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
        self.shape, self.points = array.shape, as_points(array)

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        with replacing(path) as file:
            np.save(file, points.reshape(self.shape))


def as_points(array: np.ndarray) -> Array:
    if array.dtype.kind not in "fiu" or array.shape[-1:] not in [(2,), (3,)] or not array.size:
        raise InputError(f"points must be numbers of shape (..., 2) or (..., 3), not {array.dtype} of {array.shape}")
    if np.isinf(array).any():
        raise InputError("it has an infinite coordinate. A point that is missing must be NaN")
    return np.array(array, float).reshape(-1, array.shape[-1])


class LandmarkFile(Points):
    endings = (*LANDMARK_ENDINGS, ".npy")

    def __init__(self, path: Path, reading: Reading) -> None:
        self.landmarks = read_landmarks(path)
        self.points, self.system = as_points(self.landmarks.shapes), self.landmarks.coordinate_system

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        moved = replace(
            self.landmarks, shapes=points.reshape(self.landmarks.shapes.shape), coordinate_system=self.system
        )
        if ending_of(path) != ".npy":
            return write_text(path, landmarks_text(moved, path.suffix.lower()))
        with replacing(path) as file:
            np.save(file, moved.shapes)
