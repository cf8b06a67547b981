"""Read and write pictures, through Pillow. It reads colour at 8 bits only, so 16 go through SimpleITK."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import PIL.Image

from ....errors import InputError
from ....notices import note, warn
from ....shapes.alignment.motion import Motion
from ...atomic import replacing
from ...faults import damage_as_error
from ...units import MILLIMETRES
from ..files import Reading, ending_of
from . import itk
from .image import Grid, Image, require_room
from .resolution import Resolution

# Tags of EXIF and TIFF
_ORIENTATION = 274
_BITS = 258
# For each orientation: whether rows and columns change places, and then the steps along each
_TURNS = {2: (0, 1, -1), 3: (0, -1, -1), 4: (0, -1, 1), 5: (1, 1, 1), 6: (1, 1, -1), 7: (1, -1, -1), 8: (1, -1, 1)}
_UNDONE = {6: 8, 8: 6}  # Each of the others undoes itself.
_MODES = {  # That each format holds as they are. TIFF holds all.
    "JPEG": ("L", "RGB", "CMYK"),
    "BMP": ("1", "L", "P", "RGB"),
    "PNG": ("1", "L", "LA", "P", "RGB", "RGBA", "I;16", "I;16B"),
}
_DEEP = "16-bit colour"


class Picture(Image):
    """A picture is taken as a viewer shows it, with x as the column and y as the row."""

    endings = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp")
    map_ending = ".tif"

    def __init__(self, path: Path, reading: Reading) -> None:
        with _opened(path) as opened:
            require_room(opened.size, len(opened.getbands()))
            if opened.format == "TIFF" and opened.n_frames > 1:
                raise InputError("it is a stack of pictures. Save it as NIfTI")
            deep = _is_deep(opened)
            self.resolution = Resolution.of(opened)
            orientation = stated if (stated := opened.getexif().get(_ORIENTATION)) in _TURNS else 1
            values = np.atleast_3d(np.asarray(opened))
            if opened.format == "TIFF":  # Pillow has turned it already.
                values = _turned(values, _UNDONE.get(orientation, orientation))
            self.path = path
            self.mode = opened.mode
            self.info = opened.info
            self.palette = opened.getpalette()
            values = _deepened(path, values, f"{opened.format}ImageIO") if deep else values
        if orientation > 1 and not reading.as_stored:
            note(f"{path} is turned upright, as its EXIF tag says. If it was digitised unturned, give --as-stored")
            values = _turned(values, orientation)
            if _TURNS[orientation][0]:
                self.resolution = replace(self.resolution, density=self.resolution.density[::-1])
        self.orientation = orientation if reading.as_stored else 1  # Of `values`
        self.values, self.labelled = values, self.mode in ("1", "P")
        self.grid = Grid(values.shape[:2], Motion.of(np.eye(2)[::-1]))

    def write(self, path: Path, values: np.ndarray, grid: Grid, like: "Picture") -> list[str]:
        """Write other `values` with the resolution of `like`, and name what the format cannot hold."""
        kind = PIL.Image.registered_extensions()[ending_of(path)]
        losses = []
        resolution = like.resolution if like is self and _zoom(grid) == 1 else like.resolution.changed(_zoom(grid))
        options = {key: self.info[key] for key in ("icc_profile", "transparency") if self.info.get(key) is not None}
        if values.shape[2] > 1 and values.dtype == np.uint16:
            if kind in ("PNG", "TIFF"):
                _save_deep(path, _turned(values, like.orientation), resolution)
                return ["its colour profile"] if options.get("icc_profile") else []
            values = (values >> 8).astype(np.uint8)
            losses = ["8 of its 16 bits"]
        if self.mode not in _MODES.get(kind, [self.mode]):
            others = ".png or .tif" if self.mode in _MODES["PNG"] else ".tif"
            raise InputError(f"{kind} cannot hold a picture of mode {self.mode}. Write it as {others}")
        if kind == "BMP":
            values = _turned(values, like.orientation)
        if self.mode == "1":
            picture = PIL.Image.fromarray(values[..., 0])
        else:
            picture = PIL.Image.frombytes(self.mode, values.shape[1::-1], values.tobytes())
        if self.palette:
            picture.putpalette(self.palette)
        if "transparency" in options and kind != "PNG":
            losses.append("transparency")
        if options.get("icc_profile") and kind == "BMP":
            losses.append("its colour profile")
        return losses + _save(picture, path, kind, resolution, like.orientation, **options)

    def write_map(self, path: Path, values: np.ndarray, grid: Grid) -> None:
        _save(PIL.Image.fromarray(values), path, "TIFF", self.resolution.changed(_zoom(grid)), self.orientation)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    """Lift Pillow's limit on size, which would refuse a large picture that there is room for."""
    limit = PIL.Image.MAX_IMAGE_PIXELS
    PIL.Image.MAX_IMAGE_PIXELS = None
    try:
        with path.open("rb") as file, damage_as_error("a picture of a kind that Pillow reads"):
            try:
                opened = PIL.Image.open(file, formats=["PNG", "JPEG", "TIFF", "BMP", "WEBP", "GIF"])
            except PIL.UnidentifiedImageError:
                raise ValueError("its header is not understood") from None
            yield opened
    finally:
        PIL.Image.MAX_IMAGE_PIXELS = limit


def _turned(values: np.ndarray, orientation: int) -> np.ndarray:
    transposed, rows, columns = _TURNS.get(orientation, (0, 1, 1))
    return (values.swapaxes(0, 1) if transposed else values)[::rows, ::columns]


def _zoom(grid: Grid) -> float:
    return round(abs(grid.to_world.determinant) ** 0.5, 9)


def _is_deep(opened: Any) -> bool:
    sixteen = 16 in opened.tag_v2.get(_BITS, ()) if opened.format == "TIFF" else ";16B" in str(opened.tile)
    return sixteen and len(opened.getbands()) > 1


def _deepened(path: Path, shallow: np.ndarray, reader_name: str) -> np.ndarray:
    """Read all 16 bits, provided that the first 8 are those that Pillow found."""
    try:
        library = itk.library(_DEEP)
    except InputError as error:
        warn(f"{path} is read at 8 bits of its 16, since {error}")
        return shallow
    try:
        values = library.GetArrayFromImage(itk.read(path, _DEEP, reader_name))
        values = values[..., [0, 0, 0, 1]] if values.shape[2:] == (2,) else values  # Pillow gives grey with alpha so.
        if values.dtype == np.uint16 and np.array_equal(values >> 8, shallow):
            return values
    except InputError:
        pass
    warn(f"{path} is read at 8 bits of its 16, since it is stored in an unusual way. Save it again as a plain RGB TIFF")
    return shallow


def _save_deep(path: Path, values: np.ndarray, resolution: Resolution) -> None:
    image = itk.library(_DEEP).GetImageFromArray(values, isVector=True)
    # ITK writes a resolution in any case, and 72 dpi is the customary one for none.
    image.SetSpacing([MILLIMETRES["in"] / x for x in resolution.dpi or (72, 72)])
    itk.write(path, image)


def _save(picture: Any, path: Path, kind: str, resolution: Resolution, orientation: int, **options: Any) -> list[str]:
    tags = {_ORIENTATION: orientation} if orientation > 1 else {}
    losses = []
    if kind == "TIFF":
        options["tiffinfo"] = resolution.tags | tags
    elif resolution.dpi and max(resolution.dpi) < (2**16 if kind == "JPEG" else 2**25):
        options["dpi"] = resolution.dpi
    elif resolution.description or resolution.dpi:
        losses.append("its calibration")
    if tags and kind != "TIFF":
        options["exif"] = PIL.Image.Exif()
        options["exif"].update(tags)
    picture.save(content := io.BytesIO(), kind, **options, **{"quality": 95} if kind == "JPEG" else {})
    with replacing(path) as file:
        file.write(content.getbuffer())
    return losses
