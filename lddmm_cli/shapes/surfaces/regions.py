"""Find the surface that landmarks span, and the connected regions of it in which something holds."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ..topology import Topology
from .cleaning import facing_outwards, pieces_of
from .surface import Surface

_MOSTLY = 0.9  # Of the landmarks. With fewer on it, a surface says too little of them.
_SLIDING = 0.2  # Of a move's sum of squares. With less along the normals, its points mostly slide.


def spanned(points: Array, topology: Topology) -> Surface | None:
    """Join landmarks by their faces, or in 2-D by their curves, if they have them."""
    if not (topology.faces if points.shape[1] == 3 else topology.curves) or np.isnan(points).any():
        return None
    surface = Surface.of_topology(points, topology)
    return facing_outwards(surface) if np.mean(surface.point_areas > 0) >= _MOSTLY else None


class SurfaceRegion(NamedTuple):
    points: np.ndarray
    area: float  # In 2-D, its length
    share: float  # Of the whole surface
    peak: int  # The point with the greatest absolute value
    value: float  # There


def regions_of(surface: Surface, chosen: Mask, values: Array) -> list[SurfaceRegion]:
    """Split the `chosen` points into connected regions in which the `values` have one sign, the largest first."""
    ends = surface.distinct_edges()[0]
    signs = np.where(chosen, np.where(values < 0, -1, 1), 0)
    joined = ends[:, signs[ends[0]] * signs[ends[1]] > 0].T
    labels = pieces_of(replace(surface, cells=joined[:, np.arange(surface.dimension).clip(max=1)]))
    found = []
    areas = surface.point_areas
    for label in np.unique(labels[chosen]):
        points = np.flatnonzero(labels == label)
        peak = int(points[np.abs(values[points]).argmax()])
        area = float(areas[points].sum())
        found.append(SurfaceRegion(points, area, area / areas.sum(), peak, float(values[peak])))
    return sorted(found, key=lambda x: -x.area)


def peak_region(surface: Surface, values: Array) -> SurfaceRegion:
    """Find the region about the greatest absolute value, down to half of it. NaN counts as 0."""
    sizes = np.abs(values := np.nan_to_num(values))
    return max(regions_of(surface, sizes >= sizes.max() / 2, values), key=lambda x: abs(x.value))


def place_of(surface: Surface, point: int, labels: list[str]) -> dict[str, Any]:
    """Describe a point. Its `offset` along each axis runs from -1 to 1 across the surface."""
    low = surface.points.min(0)
    high = surface.points.max(0)
    at = surface.points[point]
    offset = (2 * at - low - high) / np.maximum(high - low, 1e-300)
    return {"peak": labels[point], "at": at.tolist(), "offset": offset.round(2).tolist()}


def effect_regions(surface: Surface, chosen: Mask, moves: Array, labels: list[str]) -> list[dict[str, Any]]:
    """Describe where one move `(1, N, d)` is inward or outward, or where the greatest of several is."""
    heights = np.vecdot(moves, surface.normals)
    values = heights[0] if len(moves) == 1 else np.abs(heights).max(0)
    rows = []
    for x in regions_of(surface, chosen, values):
        direction = "groups differ" if len(moves) > 1 else "inward" if x.value < 0 else "outward"
        if np.sum(heights[:, x.points] ** 2) < _SLIDING * np.sum(moves[:, x.points] ** 2):
            direction += (
                ", but mostly along the surface" if surface.dimension == 3 else ", but mostly along the outline"
            )
        place = place_of(surface, x.peak, labels)
        rows.append({"area": x.area, "share": x.share, "direction": direction, "displacement": x.value, **place})
    return rows
