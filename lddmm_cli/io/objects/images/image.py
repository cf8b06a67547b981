"""Define what every format of image gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....shapes.alignment.motion import Motion
from ...memory import require_memory
from ..files import Reading

_BYTES = 10.0  # For each value, while it is read


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    to_world: Motion  # From a pixel's index to its centre


class Image(ABC):
    path: Path
    values: np.ndarray  # (*grid, channels)
    grid: Grid
    system: str | None = None
    labelled = False  # Whether the file says that its values are labels
    endings: tuple[str, ...]
    map_ending: str  # For a map of numbers on its grid

    @abstractmethod
    def __init__(self, path: Path, reading: Reading) -> None: ...


def require_room(grid: Sequence[int], channels: float) -> None:
    """Refuse an image by its header, before any of it is read."""
    require_memory(math.prod(map(float, grid)) * channels * _BYTES, "reading it", "Crop it, or make it coarser")
