"""Define what every format of image gives: values on a grid, and the place of that grid in space."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ....shapes.alignment.motion import Motion
from ...memory import require_memory
from ..files import ObjectReadOptions, StoredArray

# The memory that is asked for each value while an image is read, whatever its type. A round allowance, not tuned.
_BYTES_PER_VALUE = 10.0


@dataclass(frozen=True)
class Grid:
    """Describe a regular grid of pixels or voxels, and where it lies."""

    shape: tuple[int, ...]  # The number of pixels along each of the 2 or 3 axes
    to_world: Motion  # The affine map from a pixel's index to the coordinates of its centre


class Segment(NamedTuple):
    """A structure of a label map that has a name."""

    name: str
    label: int  # The value of its voxels
    layer: int = 0  # The channel that holds them. 3D Slicer puts segments that overlap in different layers.


class Image(ABC):
    """Represent a picture or a scan that was read from a file. Either may be a label map."""

    path: Path  # The file that was read
    values: StoredArray  # (*grid.shape, channels)
    grid: Grid
    system: str | None = None  # RAS or LPS for a scan, and None for a picture
    has_labels = False  # Whether the file says that its values are labels
    segments: tuple[Segment, ...] = ()  # The structures that have names, whether or not the image has voxels of them
    endings: tuple[str, ...]  # The file endings with which this format is written
    map_ending: str  # The file ending for a map of real numbers that goes with an image of this format

    @abstractmethod
    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        """Read the file at `path`. `reading` settles where the image lies, if the file is ambiguous."""


def require_memory_for_image(grid_shape: Sequence[int], channels: float) -> None:
    """Refuse an image that is too large for memory, by the sizes in its header, before any of its values are read.

    The image has `channels` values for each pixel of a grid of `grid_shape`.
    """
    pixel_count = math.prod(map(float, grid_shape))  # Integers from a header could overflow.
    require_memory(pixel_count * channels * _BYTES_PER_VALUE, "reading it", "Crop it, or make it coarser")
