"""Read and write images: pictures, whose pixels have no place of their own, and scans, whose voxels have one.

Label maps (masks) are read here too, as pictures or scans whose values are whole numbers. `warp` resamples them by
nearest neighbour, and `register` takes the boundaries of their regions as surfaces.

Read the modules in this order:

- `image` defines `Image` and its `Grid`, which every format gives.
- `pictures` reads and writes PNG, JPEG, TIFF and BMP, with the help of `orientation`, `resolution` and `deep_colour`.
- `scan` defines `Scan`, and the `Volume` through which one format of scan is written as another.
- `nifti`, `nrrd`, `metaimage` and `mgh` each have one subclass of `Scan`. `itk` wraps SimpleITK, and
  `nifti_forms` works out where a NIfTI header puts its voxels.
- `segments` finds names for a label map's structures, where its own file gives none.

This module has the table of formats, and writes an image in the format that a path names. Its functions take a second
image, `like`, which lends the output its place or its resolution. That is the image itself, unless the user gave
`--like`. The two are both pictures or both scans.
"""

import tempfile
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import mute_notices
from ..files import StoredArray, file_ending, warn_of_losses
from .image import Grid, Image, Segment
from .metaimage import MetaImage
from .mgh import Mgh
from .nifti import PAIR_ENDING, Nifti
from .nrrd import Nrrd
from .pictures import Picture
from .scan import Scan
from .segments import FREESURFER_LABELS

__all__ = [
    "FREESURFER_LABELS",
    "IMAGE_CLASSES",
    "Grid",
    "Image",
    "Picture",
    "Scan",
    "Segment",
    "choose_map_ending",
    "image_endings",
    "require_image_output",
    "write_image",
    "write_map",
]

_KINDS: tuple[type[Scan], ...] = (Nifti, Nrrd, MetaImage, Mgh)

# The class that writes each file ending of a scan
_SCAN_CLASSES = {ending: scan_class for scan_class in _KINDS for ending in scan_class.endings}

# The class that reads each file ending
IMAGE_CLASSES: dict[str, type[Image]] = {**dict.fromkeys(Picture.endings, Picture), **_SCAN_CLASSES, PAIR_ENDING: Nifti}


def image_endings(image: Image) -> tuple[str, ...]:
    """List the file endings that an image can be written with, those of its own format first."""
    endings = list(image.endings)
    if isinstance(image, Scan):
        endings += [ending for ending in _SCAN_CLASSES if ending not in image.endings]
    return tuple(endings)


def choose_map_ending(output: Path) -> str:
    """Return the file ending for a map of real numbers, such as changes of volume, that goes with an `output` image."""
    return IMAGE_CLASSES[file_ending(output)].map_ending


def write_image(image: Image, path: Path, values: StoredArray, grid: Grid, like: Image) -> None:
    """Write an image with other values on another grid, and warn of whatever it loses.

    Parameters
    ----------
    image
        The image that was read. The output keeps its header, palette and the like, as far as the format allows.
    path
        The output, whose ending names the format.
    values
        `(*grid.shape, channels)`: the values to write.
    grid
        Where those values lie. It is made from the grid of `like`.
    like
        The image whose unit, or whose resolution and orientation, the output takes.
    """
    if isinstance(image, Scan) and isinstance(like, Scan):
        losses = _write_scan(image, path, values, grid=grid, like=like)
    else:
        assert isinstance(image, Picture)
        assert isinstance(like, Picture)
        losses = image.write(path, values, grid, like)
    warn_of_losses(image.path, file_ending(path), losses)


def _write_scan(scan: Scan, path: Path, values: StoredArray, *, grid: Grid, like: Scan) -> list[str]:
    """Write a scan as `write_image` does, and return the names of what it loses."""
    output_class = _SCAN_CLASSES[file_ending(path)]
    values = values.reshape(*grid.shape, *scan.channel_shape)
    volume = scan.volume_on(grid, values, like)

    if isinstance(scan, output_class):
        return output_class.save(path, volume, source=scan, like=like)

    losses = output_class.save(path, volume, source=None, like=like)
    return losses + scan.losses_in_conversion()


def write_map(image: Image, path: Path, values: Array, grid: Grid, like: Image) -> None:
    """Write a map with one real number for each pixel of the `grid`, in single precision.

    `values` has the grid's shape. The map lies where `write_image` puts the `image` for the same `grid` and `like`, and
    takes nothing else from the image's header.
    """
    single_values = values.astype(np.float32)
    if isinstance(image, Scan) and isinstance(like, Scan):
        volume = image.volume_on(grid, single_values, like)
        volume = volume._replace(has_labels=False)
        output_class = _SCAN_CLASSES[file_ending(path)]
        output_class.save(path, volume, source=None, like=like)
    else:
        assert isinstance(like, Picture)
        like.write_map(path, single_values, grid)


def require_image_output(image: Image, path: Path, like: Image) -> None:
    """Refuse, before any work, an output `path` whose format could not hold the `image`.

    As a trial, a few pixels with the image's least and greatest values are written to a temporary folder. `like` is
    as in `write_image`.
    """
    d = len(like.grid.shape)
    trial_grid = Grid((2,) * d, image.grid.to_world)

    values = image.values
    extremes = np.array([values.min(), values.max()], values.dtype)
    trial_values = np.resize(extremes, (*trial_grid.shape, values.shape[-1]))

    with tempfile.TemporaryDirectory() as folder, mute_notices():
        trial_path = Path(folder, f"trial{file_ending(path)}")
        try:
            write_image(image, trial_path, trial_values, grid=trial_grid, like=like)
        except InputError as error:
            raise InputError(f"{image.path} cannot be written as {path}: {error}") from None
