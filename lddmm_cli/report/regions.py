"""Write places and regions of a surface, in words."""

from collections.abc import Sequence

import numpy as np

from ..inference.diagnostics.atypicality import Atypicality
from ..shapes.surfaces.regions import peak_region, place_of
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Row
from .summary import TOWARDS, Coordinates, counted

_MOST = 3
_OFF_CENTRE = 0.4  # Of the way from the middle of a surface to its end


def place_words(place: Row, system: str | None) -> str:
    """Give a point's coordinates and label, and on which sides it lies if the axes are anatomical."""
    offsets = np.array(place["offset"])
    sides = [
        TOWARDS[letter][int(offsets[axis] < 0)]
        for axis in np.argsort(-np.abs(offsets))
        if abs(offsets[axis]) > _OFF_CENTRE and (letter := (system or "")[axis : axis + 1])
    ]
    where = f"({', '.join(f'{x:.3g}' for x in place['at'])}), point {place['peak']}"
    return f"{'-'.join(sides[:2])}, {where}" if sides else where


def extent_words(regions: Sequence[Row]) -> str:
    if not regions:
        return "no region"
    whole = "surface" if len(regions[0]["at"]) == 3 else "outline"
    return f"{counted(len(regions), 'region')}, {_share(sum(x['share'] for x in regions))} of the {whole}"


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{share:.1%}"


def region_lines(regions: Sequence[Row], system: str | None, unit: str | None) -> list[str]:
    """Describe the largest regions, each by its size and its peak."""
    lines = []
    length = f" {Coordinates.of(system, unit).units}" if system or unit else ""
    for x in regions[:_MOST]:
        power = len(x["at"]) - 1
        area = np.format_float_positional(x["area"], 3, fractional=False, trim="-")
        size = f"{'area' if power == 2 else 'length'} {area}{length}{'²' * (power - 1) * bool(length)}"
        peak = f"{abs(x['displacement']):.2g}{length}"
        lines.append(f"{x['direction']}: {size}; by up to {peak}, at {place_words(x, system)}")
    return lines + ([f"and {len(regions) - _MOST} smaller"] if regions[_MOST:] else [])


def departure_words(found: Atypicality, row: int, mean: Surface, labels: list[str], system: str | None) -> str:
    """Say where on the mean surface a shape departs most."""
    if found.patch_departure is None:
        return place_words(place_of(mean, found.departing(row)[0], labels), system)
    region = peak_region(mean, found.patch_departure[row])
    what = f"a {'dent' if region.value < 0 else 'bulge'} of z {abs(region.value):.1f} and {_share(region.share)}"
    whole = "surface" if mean.dimension == 3 else "outline"
    return f"{what} of the {whole}, at {place_words(place_of(mean, region.peak, labels), system)}"
