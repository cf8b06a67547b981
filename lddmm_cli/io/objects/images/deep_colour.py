"""Read and write pictures in deep colour, with 16 bits for each of several channels.

Pillow reads colour at 8 bits only, so these pictures go through SimpleITK.
"""

from pathlib import Path

import numpy as np
import PIL.ImageFile

from ....errors import InputError
from ....notices import warn
from ...units import MILLIMETRES_PER_UNIT
from ..files import StoredArray
from . import itk
from .resolution import Resolution, is_tiff

_DESCRIPTION = "16-bit colour"  # How errors name such a picture
_BITS_PER_SAMPLE_TAG = 258  # In TIFF
_DEFAULT_DPI = (72, 72)  # ITK writes a resolution in any case, and 72 dpi is the customary one for none.


def has_deep_colour(picture: PIL.ImageFile.ImageFile) -> bool:
    """Tell whether a picture's file has several channels of 16 bits. Its pixels must not have been loaded yet."""
    if is_tiff(picture):
        has_16_bits = 16 in picture.tag_v2.get(_BITS_PER_SAMPLE_TAG, ())
    else:
        has_16_bits = ";16B" in str(picture.tile)  # Pillow's plan for decoding names the raw mode, such as RGB;16B.
    return has_16_bits and len(picture.getbands()) > 1


def read_deep_colour(path: Path, high_bytes: StoredArray, reader_name: str) -> StoredArray:
    """Return a picture's values `(rows, columns, channels)` with all their 16 bits, or else warn and return 8.

    `high_bytes` are the 8 bits that Pillow read. They are returned if SimpleITK is not installed, or if what it reads
    does not agree with them. `reader_name` names ITK's reader for the format, such as "PNGImageIO".
    """
    try:
        simple_itk = itk.import_simple_itk(_DESCRIPTION)
    except InputError as error:
        warn(f"{path} is read at 8 bits of its 16, since {error}")
        return high_bytes

    try:
        values = simple_itk.GetArrayFromImage(itk.read(path, _DESCRIPTION, reader_name))
        if values.shape[2:] == (2,):  # Pillow gives grey with alpha as red, green, blue and alpha.
            values = values[..., [0, 0, 0, 1]]
        if values.dtype == np.uint16 and np.array_equal(values >> 8, high_bytes):
            return values
    except InputError:
        pass

    warn(f"{path} is read at 8 bits of its 16, since it is stored in an unusual way. Save it again as a plain RGB TIFF")
    return high_bytes


def save_deep_colour(path: Path, values: StoredArray, resolution: Resolution) -> None:
    """Write 16-bit `values` `(rows, columns, channels)` with their `resolution`, as the PNG or TIFF file `path`."""
    image = itk.import_simple_itk(_DESCRIPTION).GetImageFromArray(values, isVector=True)
    dpi = resolution.dpi or _DEFAULT_DPI
    image.SetSpacing([MILLIMETRES_PER_UNIT["in"] / dots for dots in dpi])
    itk.write(path, image)
