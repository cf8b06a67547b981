"""Read and keep the size that a picture's file gives for its pixels.

Most formats give dots per inch. TIFF gives pixels to an inch or a centimetre. ImageJ uses other units too, which it
names in a line such as `unit=micron` of the TIFF file's description. OME-TIFF has the size in XML there.
"""

import html
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, SupportsFloat, TypeGuard

import PIL.Image

from ...text import decode_name
from ...units import MILLIMETRES_PER_UNIT, normalise_unit

if TYPE_CHECKING:
    from PIL.TiffImagePlugin import TiffImageFile

# TIFF's tags
_DESCRIPTION_TAG = 270
_X_RESOLUTION_TAG = 282
_Y_RESOLUTION_TAG = 283
_UNIT_TAG = 296

# TIFF's codes for units
_INCH = 2
_CENTIMETRE = 3
_TIFF_UNITS = {_INCH: "in", _CENTIMETRE: "cm"}

# So many pixels to a unit, or more, are taken for nonsense. A round number, not tuned.
_DENSITY_LIMIT = 1e9

# The dots per inch that programs and cameras write for a screen or a printer, whatever the picture shows. The first
# three are one pixel to an inch, a centimetre and a millimetre. A judgement.
_NOMINAL_DPI = (1, 2.54, 25.4, 72, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350)
# The share by which one of those may be off, after conversion to centimetres and rounding. A round number, not tuned.
_NOMINAL_DPI_TOLERANCE = 0.002


@dataclass(frozen=True)
class Resolution:
    """Hold a picture's calibration, in the terms of TIFF."""

    density: tuple[float, ...] = ()  # Pixels to a unit, along x and y. Empty if the file gives none
    unit: int = _INCH  # TIFF's code for that unit. With 1, ImageJ names the unit in the description.
    description: str = ""  # The text of a TIFF file's description

    @classmethod
    def of(cls, picture: PIL.Image.Image) -> "Resolution":
        """Read the calibration of a picture that Pillow has opened."""
        if not is_tiff(picture):
            return cls(_valid_density(picture.info.get("dpi", ())))

        tags = picture.tag_v2
        density = [tags[tag] for tag in (_X_RESOLUTION_TAG, _Y_RESOLUTION_TAG) if tag in tags]
        description = tags.get(_DESCRIPTION_TAG)
        if not isinstance(description, str):
            description = ""
        return cls(_valid_density(density), tags.get(_UNIT_TAG, _INCH), description)

    def rescale(self, zoom: float) -> "Resolution":
        """Return the calibration of another picture, whose pixels are `zoom` times as wide and as high.

        Of the description, only ImageJ's first line and its unit still hold, so the rest is dropped.
        """
        description = ""
        if self.description.startswith("ImageJ="):
            for line in self.description.splitlines():
                if line.startswith(("ImageJ=", "unit=")):
                    description += f"{line}\n"

        density = tuple(pixels / zoom for pixels in self.density)
        return replace(self, density=density, description=description)

    @property
    def dpi(self) -> tuple[float, ...]:
        """Return the dots per inch along x and y, or an empty tuple if the density or its unit is not known."""
        unit = self._unit_symbol()
        if unit not in MILLIMETRES_PER_UNIT:
            return ()
        return tuple(pixels * MILLIMETRES_PER_UNIT["in"] / MILLIMETRES_PER_UNIT[unit] for pixels in self.density)

    def pixel_millimetres(self) -> tuple[float, ...]:
        """Return a pixel's width and height in millimetres, or an empty tuple if a TIFF states no true size."""
        ome_size = tuple(self._ome_millimetres(axis) for axis in "XY")
        if all(ome_size):
            return ome_size

        if self._unit_symbol() in _TIFF_UNITS.values() and all(map(_is_nominal, self.dpi)):
            return ()
        return tuple(MILLIMETRES_PER_UNIT["in"] / dots for dots in self.dpi)

    def _ome_millimetres(self, axis: str) -> float:
        """Return the size of a pixel along the `axis` X or Y by a description in OME-XML, or 0 if that gives none."""
        size = re.search(rf'PhysicalSize{axis}="(\d*\.?\d+([eE][+-]?\d{{1,2}})?)"', self.description)
        if size is None:
            return 0.0

        unit = "um"  # OME's default
        stated_unit = re.search(rf'PhysicalSize{axis}Unit="(.+?)"', self.description)
        if stated_unit:
            # The XML is in UTF-8, which Pillow has read as Latin-1.
            unit = normalise_unit(html.unescape(decode_name(stated_unit[1].encode("latin-1"))))
        return float(size[1]) * MILLIMETRES_PER_UNIT.get(unit, 0.0)

    def _unit_symbol(self) -> str | None:
        """Return the unit of the density, such as "um". A unit in the description counts before TIFF's code."""
        unit_line = re.search(r"(?m)^unit=(.*)", self.description)
        if unit_line is None:
            return _TIFF_UNITS.get(self.unit)
        return normalise_unit(unit_line[1].replace("\\u00B5", "u"))  # ImageJ spells the micro sign as an escape.

    @property
    def tiff_tags(self) -> dict[int, object]:
        """Return the values of the TIFF tags that store this calibration, by each tag's number."""
        tags: dict[int, object] = {}
        if self.density:
            x_density, y_density = self.density
            tags[_X_RESOLUTION_TAG] = x_density
            tags[_Y_RESOLUTION_TAG] = y_density
            tags[_UNIT_TAG] = self.unit
        if self.description:
            tags[_DESCRIPTION_TAG] = self.description.encode("latin-1", "replace")
        return tags


def is_tiff(picture: PIL.Image.Image) -> TypeGuard["TiffImageFile"]:
    """Tell whether Pillow opened a picture from a TIFF file."""
    return picture.format == "TIFF"


def _is_nominal(dpi: float) -> bool:
    """Tell whether so many dots per inch are a usual setting for screens or printers, and so measure nothing."""
    return any(math.isclose(dpi, nominal, rel_tol=_NOMINAL_DPI_TOLERANCE) for nominal in _NOMINAL_DPI)


def _valid_density(stated_density: Iterable[SupportsFloat]) -> tuple[float, ...]:
    """Return a file's density along x and y as two floats, or an empty tuple unless both are there and make sense."""
    density = tuple(map(float, stated_density))
    if len(density) == 2 and all(0 < pixels < _DENSITY_LIMIT for pixels in density):
        return density
    return ()
