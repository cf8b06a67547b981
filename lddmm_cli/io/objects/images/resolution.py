"""Read and keep the size that a picture's file gives for its pixels."""

import re
from dataclasses import dataclass, replace
from typing import Any

from ...units import MILLIMETRES, unit_of

# TIFF's tags
_DESCRIPTION = 270
_X = 282
_Y = 283
_UNIT = 296
_TIFF_UNITS = {2: "in", 3: "cm"}


@dataclass(frozen=True)
class Resolution:
    density: tuple[float, ...] = ()  # Pixels to a unit, along x and y
    unit: int = 2  # As TIFF numbers it. With 1, ImageJ names the unit in the description.
    description: str = ""

    @classmethod
    def of(cls, opened: Any) -> "Resolution":
        if opened.format != "TIFF":
            return cls(_sound(opened.info.get("dpi", ())))
        tags = opened.tag_v2
        density = [opened.tag_v2[x] for x in (_X, _Y) if x in opened.tag_v2]
        description = tags.get(_DESCRIPTION)
        return cls(_sound(density), tags.get(_UNIT, 2), description if isinstance(description, str) else "")

    def changed(self, zoom: float) -> "Resolution":
        """Calibrate another picture, whose pixels are `zoom` times as large. Of the description only the unit holds."""
        lines = self.description.splitlines() if self.description.startswith("ImageJ=") else []
        description = "".join(f"{line}\n" for line in lines if line.startswith(("ImageJ=", "unit=")))
        return replace(self, density=tuple(x / zoom for x in self.density), description=description)

    @property
    def dpi(self) -> tuple[float, ...]:
        named = re.search(r"(?m)^unit=(.*)", self.description)
        unit = unit_of(named[1].replace("\\u00B5", "u")) if named else _TIFF_UNITS.get(self.unit)
        return tuple(x * MILLIMETRES["in"] / MILLIMETRES[unit] for x in self.density) if unit in MILLIMETRES else ()

    @property
    def tags(self) -> dict[int, Any]:
        tags: dict[int, Any] = (
            dict(zip((_X, _Y, _UNIT), (*self.density, self.unit), strict=True)) if self.density else {}
        )
        return tags | ({_DESCRIPTION: self.description.encode("latin-1", "replace")} if self.description else {})


def _sound(density: Any) -> tuple[float, ...]:
    values = tuple(map(float, density))
    return values if len(values) == 2 and all(0 < x < 1e9 for x in values) else ()
