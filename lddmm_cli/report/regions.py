"""Put places and regions of a surface, or of an outline, into words.

A place is a record from `describe_place`. A region is a record from `describe_effect_regions`, which holds the place of
its peak too. A coordinate system is a string of anatomical axes such as "RAS", or None if the axes have no meaning.
"""

from collections.abc import Sequence

import numpy as np

from ..inference.diagnostics.atypicality import Atypicality
from ..shapes.surfaces.regions import describe_place, peak_region
from ..shapes.surfaces.surface import Surface
from ..stats.anova import Row
from .summary import ANATOMICAL_SIDES, AxisLabels, format_count

# The most regions of one effect that are described. A judgement.
_MAX_REGIONS = 3
# A point lies on a side if it is further than this share of the way from the surface's middle to its end. A judgement.
_MIN_SIDE_OFFSET = 0.4
# A share of a surface below this is written with a decimal. A judgement.
_SMALL_SHARE = 0.02


def format_place(place: Row, system: str | None) -> str:
    """Return text such as "left-anterior, (12, 30.5, 4), point 17" for a `place` on a surface.

    The place has its coordinates in "at", its point's number in "peak", and its offset from the centre in "offset".
    Up to two sides are named, and only if there is an anatomical coordinate `system`, such as "RAS".
    """
    coordinates = ", ".join(f"{coordinate:.3g}" for coordinate in place["at"])
    text = f"({coordinates}), point {place['peak']}"

    sides = _anatomical_sides(place["offset"], system or "")
    if sides:
        return f"{'-'.join(sides[:2])}, {text}"
    return text


def _anatomical_sides(offsets: Sequence[float], system: str) -> list[str]:
    """List the sides on which a point lies, the most marked first. Its `offsets` run from -1 to 1 along each axis."""
    sides = []
    for axis in np.argsort(-np.abs(offsets)):
        if axis < len(system) and abs(offsets[axis]) > _MIN_SIDE_OFFSET:
            positive_side, negative_side = ANATOMICAL_SIDES[system[axis]]
            sides.append(negative_side if offsets[axis] < 0 else positive_side)
    return sides


def describe_extent(regions: Sequence[Row]) -> str:
    """Return text such as "2 regions, 14% of the surface", or "no region"."""
    if not regions:
        return "no region"
    share = sum(region["share"] for region in regions)
    whole = _surface_noun(dimension=len(regions[0]["at"]))
    return f"{format_count(len(regions), 'region')}, {_format_area_share(share)} of the {whole}"


def region_lines(regions: Sequence[Row], system: str | None, unit: str | None) -> list[str]:
    """Return a line for each of the first few `regions`, with its size and its peak, and a line that counts the rest.

    The regions come largest first. `system` is the data's coordinate system, and `unit` is their unit of length.
    """
    length_unit = ""
    if system or unit:
        length_unit = f" {AxisLabels.of(system, unit).units}"

    lines = [_describe_region(region, system, length_unit) for region in regions[:_MAX_REGIONS]]
    if len(regions) > _MAX_REGIONS:
        lines.append(f"and {len(regions) - _MAX_REGIONS} smaller")
    return lines


def _describe_region(region: Row, system: str | None, length_unit: str) -> str:
    """Give a region's direction, size and peak. The `length_unit` begins with its space, or is empty."""
    amount = np.format_float_positional(region["area"], precision=3, fractional=False, trim="-")
    if len(region["at"]) == 3:
        area_unit = f"{length_unit}²" if length_unit else ""
        size = f"area {amount}{area_unit}"
    else:
        size = f"length {amount}{length_unit}"

    peak = f"{abs(region['displacement']):.2g}{length_unit}"
    return f"{region['direction']}: {size}; by up to {peak}, at {format_place(region, system)}"


def describe_departure(
    atypicality: Atypicality, row: int, mean_surface: Surface, labels: list[str], system: str | None
) -> str:
    """Return text that says where on the `mean_surface` the shape in `row` departs most from the model.

    That is its strongest dent or bulge if patches were scored, and else the place of its most unusual landmark.
    `labels` names the landmarks, and `system` is their coordinate system.
    """
    if atypicality.patch_departure is None:
        landmark = atypicality.most_departing_landmarks(row)[0]
        return format_place(describe_place(mean_surface, landmark, labels), system)

    region = peak_region(mean_surface, atypicality.patch_departure[row])
    kind = "dent" if region.value < 0 else "bulge"
    extent = f"{_format_area_share(region.share)} of the {_surface_noun(mean_surface.dimension)}"
    place = format_place(describe_place(mean_surface, region.peak, labels), system)
    return f"a {kind} of z {abs(region.value):.1f} and {extent}, at {place}"


def _surface_noun(dimension: int) -> str:
    """Return "surface" in three dimensions, and otherwise "outline"."""
    return "surface" if dimension == 3 else "outline"


def _format_area_share(share: float) -> str:
    """Format a share of an area as a percentage, with one decimal if it is small and otherwise none."""
    if share >= _SMALL_SHARE:
        return f"{share:.0%}"
    return f"{share:.1%}"
