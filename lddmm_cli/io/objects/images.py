"""Pictures, through Pillow, and NIfTI images, through nibabel."""

import gzip
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image  # Comes with matplotlib.
import PIL.ImageOps

from ...core.model import Array
from ...errors import InputError
from ...extras import extra
from ...shapes.alignment.motion import Motion
from ..atomic import replacing
from ..faults import damage_as_error
from ..memory import require_memory
from .points import ending_of

PICTURES = (".png", ".jpg", ".jpeg", ".tif", ".tiff")
NIFTI = (".nii", ".nii.gz")
_BYTES = 100.0  # For each pixel, all told


@dataclass(frozen=True)
class Grid:
    shape: tuple[int, ...]
    to_world: Motion  # From a pixel's index to its centre


class Image(ABC):
    values: np.ndarray  # (*grid, channels)
    grid: Grid
    system: str | None = None
    labelled = False  # Whether the file says that its values are labels
    endings: tuple[str, ...]
    map_ending: str  # For a map of numbers on its grid

    @abstractmethod
    def __init__(self, path: Path) -> None: ...

    @abstractmethod
    def write(self, path: Path, values: np.ndarray, grid: Grid) -> None: ...

    @abstractmethod
    def write_map(self, path: Path, values: Array, grid: Grid) -> None: ...


class Picture(Image):
    """A picture is taken as a viewer shows it, with x as the column and y as the row."""

    endings, map_ending = PICTURES, ".tif"

    def __init__(self, path: Path) -> None:
        with path.open("rb") as file, damage_as_error("a picture"), PIL.Image.open(file) as opened:
            require_memory(_BYTES * opened.width * opened.height, "warping it", "Crop it, or make it smaller")
            if opened.format == "TIFF" and getattr(opened, "n_frames", 1) > 1:
                raise InputError("it is a stack of pictures. Save it as NIfTI")
            self.picture = PIL.ImageOps.exif_transpose(opened)
            self.values = np.atleast_3d(np.asarray(self.picture))
        self.grid = Grid(self.values.shape[:2], Motion.of(np.eye(2)[::-1]))
        self.labelled = self.picture.mode in ("1", "P")

    def write(self, path: Path, values: np.ndarray, grid: Grid) -> None:
        source, size = self.picture, (grid.shape[1], grid.shape[0])
        if source.mode == "1":
            picture = PIL.Image.fromarray(values[..., 0])
        else:
            picture = PIL.Image.frombytes(source.mode, size, values.tobytes())
        if source.mode == "P":
            picture.putpalette(source.getpalette() or ())
        kept = {key: source.info[key] for key in ("dpi", "icc_profile", "transparency") if key in source.info}
        jpeg = ending_of(path) in (".jpg", ".jpeg")
        if picture.mode not in (("L", "RGB", "CMYK") if jpeg else [picture.mode]):
            raise InputError(f"JPEG cannot hold a picture of mode {picture.mode}. Write it as .png or .tif")
        _save(picture, path, **kept, **{"quality": 95} if jpeg else {})

    def write_map(self, path: Path, values: Array, grid: Grid) -> None:
        _save(PIL.Image.fromarray(values.astype(np.float32)), path)


def _save(picture: PIL.Image.Image, path: Path, **options: Any) -> None:
    with replacing(path) as file:
        picture.save(file, PIL.Image.registered_extensions()[ending_of(path)], **options)


class Nifti(Image):
    """A volume of a single slice is 2-D. Any axes beyond the third are channels."""

    endings, map_ending, system = NIFTI, ".nii.gz", "RAS"

    def __init__(self, path: Path) -> None:
        nibabel = extra("nibabel", "nifti", "a NIfTI image")
        with damage_as_error("a NIfTI image"), nibabel.imageglobals.LoggingOutputSuppressor():
            self.image = image = nibabel.load(path, mmap=False)
            shape = (*image.shape, 1, 1)[:3]
            size = np.prod(shape, dtype=float) * _BYTES + 24 * np.prod(image.shape, dtype=float)
            require_memory(float(size), "warping it", "Crop it, or make it coarser")
            values, d = np.asanyarray(image.dataobj), 3 if shape[2] > 1 else 2
            if values.dtype.kind not in "fiu":
                raise InputError(f"its values are {values.dtype}, and only real numbers can be warped")
            self.values = values.reshape(*shape[:d], -1)
            self.grid = Grid(shape[:d], Motion.of(image.affine[:d, :d].T, image.affine[:d, 3]))
            self.labelled = image.header.get_intent()[0] in ("label", "neuroname")
        if not abs(self.grid.to_world.determinant) > 0:
            raise InputError(
                "its affine is singular" + (": a single slice must lie in the plane of x and y" if d == 2 else "")
            )

    def write(self, path: Path, values: np.ndarray, grid: Grid) -> None:
        shape = (*(*grid.shape, 1)[: min(self.image.ndim, 3)], *self.image.shape[3:])
        scaled = values.dtype != self.image.get_data_dtype()  # Whole numbers with a slope would be rounded anew.
        self._save(path, values.astype(np.float32 if scaled else values.dtype).reshape(shape), grid, self.image.header)

    def write_map(self, path: Path, values: Array, grid: Grid) -> None:
        self._save(path, values.astype(np.float32), grid, None)

    def _save(self, path: Path, values: np.ndarray, grid: Grid, header: Any) -> None:
        affine, d, source = self.image.affine.copy(), len(grid.shape), self.image.header
        affine[:d, :d], affine[:d, 3] = grid.to_world.linear.T, grid.to_world(np.zeros(d))
        image = type(self.image)(values, affine, header, dtype=values.dtype)
        image.header["xyzt_units"] = source["xyzt_units"]
        # Programs differ in which of the two they trust, so both must be right.
        image.set_sform(affine, int(source["sform_code"]) or "aligned")
        image.set_qform(affine, int(source["qform_code"]))
        with replacing(path) as file:
            content = image.to_bytes()
            file.write(gzip.compress(content, 1, mtime=0) if ending_of(path) == ".nii.gz" else content)
