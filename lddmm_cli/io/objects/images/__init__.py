"""Read and write images: pictures, whose pixels have no place of their own, and scans, whose voxels have one."""

import tempfile
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....notices import muted
from ..files import ending_of, warn_of_losses
from .image import Grid, Image
from .metaimage import MetaImage
from .mgh import Mgh
from .nifti import Nifti
from .nrrd import Nrrd
from .pictures import Picture
from .scan import Scan

__all__ = [
    "IMAGES",
    "Grid",
    "Image",
    "Picture",
    "Scan",
    "image_endings",
    "map_ending",
    "require_image_output",
    "write_image",
    "write_map",
]

_KINDS: tuple[type[Scan], ...] = Nifti, Nrrd, MetaImage, Mgh
_SCANS = {ending: kind for kind in _KINDS for ending in kind.endings}
IMAGES: dict[str, type[Image]] = {**dict.fromkeys(Picture.endings, Picture), **_SCANS}


def image_endings(image: Image) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*image.endings, *(_SCANS if isinstance(image, Scan) else ())]))


def map_ending(output: Path) -> str:
    """Choose the format for a map of numbers that goes with an output."""
    return IMAGES[ending_of(output)].map_ending


def write_image(image: Image, path: Path, values: np.ndarray, grid: Grid, like: Image) -> None:
    """Write other `values` on a `grid` that is made from that of `like`, and name whatever the image loses."""
    if isinstance(image, Scan) and isinstance(like, Scan):
        kind = _SCANS[ending_of(path)]
        volume = image.volume_on(grid, values.reshape(*grid.shape, *image.further), like)
        losses = kind.save(path, volume, image if isinstance(image, kind) else None, like)
        losses += [] if isinstance(image, kind) else image.particulars()
    else:
        assert isinstance(image, Picture)
        assert isinstance(like, Picture)
        losses = image.write(path, values, grid, like)
    warn_of_losses(image.path, ending_of(path), losses)


def write_map(image: Image, path: Path, values: np.ndarray, grid: Grid, like: Image) -> None:
    """Write a number for each pixel of the `grid`."""
    if isinstance(image, Scan) and isinstance(like, Scan):
        volume = image.volume_on(grid, values.astype(np.float32), like)._replace(labelled=False)
        _SCANS[ending_of(path)].save(path, volume, None, like)
    else:
        assert isinstance(like, Picture)
        like.write_map(path, values.astype(np.float32), grid)


def require_image_output(image: Image, path: Path, like: Image) -> None:
    """Refuse, before any work, an output that could not be written. A few pixels are, for a trial."""
    grid = Grid((2,) * len(like.grid.shape), image.grid.to_world)
    values = image.values
    sample = np.resize(np.array([values.min(), values.max()], values.dtype), (*grid.shape, values.shape[-1]))
    with tempfile.TemporaryDirectory() as folder, muted():
        try:
            write_image(image, Path(folder, f"trial{ending_of(path)}"), sample, grid, like)
        except InputError as error:
            raise InputError(f"{image.path} cannot be written as {path}: {error}") from None
