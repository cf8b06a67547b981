"""Read and write pictures through Pillow: PNG, JPEG, TIFF and BMP.

A picture's mode is Pillow's name for its kind of pixel. "1" is black and white, "L" is grey, "P" indexes a palette,
"I;16" is grey of 16 bits, and an "A" adds alpha.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image
import PIL.ImageFile

from ....errors import InputError
from ....notices import note
from ....shapes.alignment.motion import Motion
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, StoredArray, file_ending
from .deep_colour import has_deep_colour, read_deep_colour, save_deep_colour
from .image import Grid, Image, require_memory_for_image
from .orientation import ORIENTATION_TAG, UPRIGHT, read_orientation, swaps_axes, turn_as_stored, turn_upright
from .resolution import Resolution, is_tiff
from .segments import find_segments

# The modes that each format holds as they are. TIFF holds all.
_SUPPORTED_MODES = {
    "JPEG": ("L", "RGB", "CMYK"),
    "BMP": ("1", "L", "P", "RGB"),
    "PNG": ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B"),
}
_LABEL_MODES = ("1", "P")

# Pillow's names for the formats, and for TIFF's kinds of compression, that change a picture's values
_LOSSY_FORMATS = ("JPEG", "MPO", "WEBP")
_LOSSY_COMPRESSIONS = ("jpeg", "tiff_jpeg", "webp")

_JPEG_DPI_LIMIT = 2**16  # JPEG stores its dots per inch in 16 bits.
_DPI_LIMIT = 2**25  # PNG and BMP store pixels per metre, and below this bound those fit in 31 bits.
_JPEG_QUALITY = 95  # A convention, not tuned: the highest quality that Pillow's manual advises


class Picture(Image):
    """Represent a 2-D picture as a viewer shows it, with x as the column and y as the row.

    Its `values` are `(rows, columns, channels)`. They are turned upright by the EXIF orientation, unless the picture
    is read as stored. If the file makes a colour or entries of its palette transparent, they gain a channel of alpha.
    """

    endings = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
    map_ending = ".tif"

    resolution: Resolution
    orientation: int  # The EXIF orientation that a viewer would still have to apply to `values`
    has_alpha: bool  # Whether the last channel is alpha, which is 0 where the picture is transparent
    is_lossy: bool  # Whether compression has changed the values, as JPEG's does
    pixel_unit: str | None  # The unit of `physical_grid`: "mm", or None if the file states no size for its pixels

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        self.path = path
        with _open_picture(path) as picture:
            self._load_as_stored(picture)

        if self.orientation != UPRIGHT and not reading.as_stored:
            advice = reading.advise_as_stored("If it was digitised unturned")
            note(f"{path} is turned upright, as its EXIF tag says{advice}")
            self._turn_upright()

        self.has_labels = self.mode in _LABEL_MODES
        row_and_column_to_xy = Motion.of(np.eye(2)[::-1])
        self.grid = Grid(self.values.shape[:2], row_and_column_to_xy)
        self.segments = find_segments(path, self.values)
        self.pixel_unit = "mm" if self._pixel_millimetres else None

    def physical_grid(self) -> Grid | None:
        """Return the picture's grid in millimetres, or None unless it is a TIFF that states a size for its pixels."""
        if not self._pixel_millimetres:
            return None
        to_millimetres = Motion.of(np.diag(self._pixel_millimetres))
        return Grid(self.grid.shape, self.grid.to_world.then(to_millimetres))

    def _load_as_stored(self, picture: PIL.ImageFile.ImageFile) -> None:
        """Take the pixels of an open picture, in the order in which its file has them, and what describes them."""
        require_memory_for_image(picture.size, len(picture.getbands()))
        if is_tiff(picture) and picture.n_frames > 1:
            raise InputError(
                f"it is a stack of {picture.n_frames} pictures, and only a TIFF of one is read. If they are the slices "
                "of a volume, save it as NRRD or NIfTI with the size of its voxels, as Fiji and 3D Slicer can. If they "
                "are channels or times, save the one that you need alone"
            )

        # These are asked first, since Pillow changes what it says of a picture when it loads the pixels.
        is_deep = has_deep_colour(picture)
        self.resolution = Resolution.of(picture)
        self.orientation = read_orientation(picture)
        self._pixel_millimetres = self.resolution.pixel_millimetres() if is_tiff(picture) else ()
        self.is_lossy = picture.format in _LOSSY_FORMATS or picture.info.get("compression") in _LOSSY_COMPRESSIONS

        values = np.atleast_3d(np.asarray(picture))
        if is_tiff(picture):  # Pillow has turned it already.
            values = turn_as_stored(values, self.orientation)

        self.mode = picture.mode
        self.info = picture.info
        self.palette = picture.getpalette()
        if is_deep:
            values = read_deep_colour(self.path, values, reader_name=f"{picture.format}ImageIO")

        self._stored_channel_count = values.shape[2]
        self.has_alpha = picture.has_transparency_data
        if self.has_alpha and "A" not in picture.getbands():
            values = np.dstack([values, _alpha_of_transparent_colours(picture, values)])
        self.values = values

    def _turn_upright(self) -> None:
        """Turn or flip the values in place as the EXIF orientation says, and update the resolution and orientation."""
        self.values = turn_upright(self.values, self.orientation)
        if swaps_axes(self.orientation):
            self.resolution = replace(self.resolution, density=self.resolution.density[::-1])
            self._pixel_millimetres = self._pixel_millimetres[::-1]
        self.orientation = UPRIGHT

    def write(self, path: Path, values: StoredArray, grid: Grid, like: "Picture") -> list[str]:
        """Write other `values` in this picture's mode, and return the names of what the format of `path` cannot hold.

        `values` is `(rows, columns, channels)`. The output has the orientation of the picture `like`, and its
        resolution, adjusted for the size of the pixels of `grid`. A format that lacks the mode is refused.
        """
        file_format = PIL.Image.registered_extensions()[file_ending(path)]
        values = values[..., : self._stored_channel_count]  # The options below say which colours are transparent.
        options = self._colour_options()
        has_profile = bool(options.get("icc_profile"))
        losses = []

        resolution = like.resolution
        zoom = _pixel_size(grid)
        if like is not self or zoom != 1:
            resolution = resolution.rescale(zoom)

        is_deep = values.shape[2] > 1 and values.dtype == np.uint16
        if is_deep and file_format in ("PNG", "TIFF"):
            save_deep_colour(path, turn_upright(values, like.orientation), resolution)
            return ["its colour profile"] if has_profile else []
        if is_deep:
            values = (values >> 8).astype(np.uint8)
            losses.append("8 of its 16 bits")

        self._require_mode_in(file_format)
        if file_format == "BMP":  # It has no tag for the orientation.
            values = turn_upright(values, like.orientation)
        if "transparency" in options and file_format != "PNG":
            losses.append("transparency")
        if has_profile and file_format == "BMP":
            losses.append("its colour profile")

        losses += _save(
            self._to_pillow(values),
            path,
            file_format=file_format,
            resolution=resolution,
            orientation=like.orientation,
            colour_options=options,
        )
        return losses

    def write_map(self, path: Path, values: StoredArray, grid: Grid) -> None:
        """Write `values` `(rows, columns)`, in single precision, as a TIFF file.

        It has this picture's orientation, and its resolution, adjusted for the size of the pixels of `grid`.
        """
        _save(
            PIL.Image.fromarray(values),
            path,
            file_format="TIFF",
            resolution=self.resolution.rescale(_pixel_size(grid)),
            orientation=self.orientation,
            colour_options={},
        )

    def _colour_options(self) -> dict[str, object]:
        """Return Pillow's options for saving the picture's colour profile and transparent colour, where it has them."""
        options = {}
        for key in ("icc_profile", "transparency"):
            if self.info.get(key) is not None:
                options[key] = self.info[key]
        return options

    def _require_mode_in(self, file_format: str) -> None:
        """Refuse a format, such as "JPEG", that cannot hold this picture's mode."""
        if file_format in _SUPPORTED_MODES and self.mode not in _SUPPORTED_MODES[file_format]:
            endings = ".png or .tif" if self.mode in _SUPPORTED_MODES["PNG"] else ".tif"
            raise InputError(f"{file_format} cannot hold a picture of mode {self.mode}. Write it as {endings}")

    def _to_pillow(self, values: StoredArray) -> PIL.Image.Image:
        """Make a Pillow image of `values` `(rows, columns, channels)`, with this picture's mode and palette."""
        if self.mode == "1":
            picture = PIL.Image.fromarray(values[..., 0])
        else:
            height, width = values.shape[:2]
            picture = PIL.Image.frombytes(self.mode, (width, height), values.tobytes())
        if self.palette:
            picture.putpalette(self.palette)
        return picture


@contextmanager
def _open_picture(path: Path) -> Iterator[PIL.ImageFile.ImageFile]:
    """Yield a picture whose pixels are not yet loaded, and report any failure in the block as damage to its file.

    Pillow's limit on size is lifted meanwhile, since it would refuse a large picture that there is room for.
    """
    pixel_limit = PIL.Image.MAX_IMAGE_PIXELS
    PIL.Image.MAX_IMAGE_PIXELS = None
    try:
        with path.open("rb") as file, damage_as_error("a picture of a kind that Pillow reads"):
            try:
                picture = PIL.Image.open(file, formats=["PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF"])
            except PIL.UnidentifiedImageError:
                raise ValueError("its header is not understood") from None
            yield picture
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = pixel_limit


def _alpha_of_transparent_colours(picture: PIL.Image.Image, values: StoredArray) -> StoredArray:
    """Return `(rows, columns)` in the type of `values`: the alpha that a picture's transparent colours give it."""
    if values.dtype == np.uint16:  # Pillow would compare only 8 of the bits.
        is_opaque = (values != picture.info["transparency"]).any(-1)
        return is_opaque * np.uint16(2**16 - 1)
    return np.asarray(picture.convert("RGBA").getchannel("A")).astype(values.dtype)


def _pixel_size(grid: Grid) -> float:
    """Return the side of a 2-D grid's pixels, sqrt(|det|), rounded so that an unchanged size is exactly 1."""
    pixel_area = abs(grid.to_world.determinant)
    return round(pixel_area**0.5, 9)


def _save(
    picture: PIL.Image.Image,
    path: Path,
    *,
    file_format: str,
    resolution: Resolution,
    orientation: int,
    colour_options: Mapping[str, object],
) -> list[str]:
    """Save a Pillow image with its resolution and its EXIF orientation, and return the names of what is lost."""
    options: dict[str, Any] = dict(colour_options)
    losses = []

    orientation_tags = {}
    if orientation != UPRIGHT:
        orientation_tags[ORIENTATION_TAG] = orientation

    if file_format == "TIFF":
        options["tiffinfo"] = resolution.tiff_tags | orientation_tags
    else:
        dpi_limit = _JPEG_DPI_LIMIT if file_format == "JPEG" else _DPI_LIMIT
        if resolution.dpi and max(resolution.dpi) < dpi_limit:
            options["dpi"] = resolution.dpi
        elif resolution.description or resolution.dpi:
            losses.append("its calibration")

        if orientation_tags:
            options["exif"] = PIL.Image.Exif()
            options["exif"].update(orientation_tags)

    if file_format == "JPEG":
        options["quality"] = _JPEG_QUALITY

    content = io.BytesIO()
    picture.save(content, file_format, **options)
    with open_atomically(path) as file:
        file.write(content.getbuffer())
    return losses
