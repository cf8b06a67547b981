"""Find the surface that landmarks span, and describe the connected regions of it in which a result lies.

The N landmarks, in d dimensions, are the surface's points.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...core.arrays import Array, Indices, Mask
from ..topology import Topology
from .cleaning import label_pieces, orient_outwards
from .surface import Surface

# The least share of the landmarks that must lie on a surface. With fewer, it says too little of them. A round number,
# not tuned.
_MIN_SHARE_ON_SURFACE = 0.9

# A move mostly slides along the surface if less than this share of its sum of squares is along the normals. A round
# number, not tuned.
_MIN_NORMAL_SHARE = 0.2


def landmark_surface(points: Array, topology: Topology) -> Surface | None:
    """Return the surface that joins landmarks `(N, d)` by their faces or, in 2-D, by their curves. It faces outwards.

    Return None if they have no faces or curves, if a landmark is missing, or if too many lie on no cell.
    """
    connections = topology.faces if points.shape[1] == 3 else topology.curves
    if not connections or np.isnan(points).any():
        return None

    surface = Surface.of_topology(points, topology)
    share_on_surface = np.mean(surface.point_areas > 0)
    if share_on_surface < _MIN_SHARE_ON_SURFACE:
        return None
    return orient_outwards(surface)


class SurfaceRegion(NamedTuple):
    """A connected set of a surface's points, at which some values have one sign."""

    points: Indices  # The points that belong to it
    area: float  # In 2-D, its length
    share: float  # Its area over that of the whole surface
    peak: int  # The point with the greatest absolute value
    value: float  # The value at the peak, with its sign


def connected_regions(surface: Surface, is_selected: Mask, values: Array) -> list[SurfaceRegion]:
    """Split the selected points into connected regions in which the `values` have one sign, the largest area first.

    `is_selected` and `values` have an entry for each point of the surface. Zero counts as positive.
    """
    signs = np.where(values < 0, -1, 1)
    signs[~is_selected] = 0

    edges, _ = surface.distinct_edges()
    starts, ends = edges
    is_link = signs[starts] * signs[ends] > 0
    links = edges[:, is_link].T.astype(np.intp)

    # Each link stands in for a cell. In 3-D, it becomes a triangle by repeating its end.
    corner_columns = [0, 1, 1][: surface.dimension]
    pieces = label_pieces(replace(surface, cells=links[:, corner_columns]))

    regions = []
    for piece in np.unique(pieces[is_selected]):
        points = np.flatnonzero(pieces == piece)
        peak = int(points[np.abs(values[points]).argmax()])
        area = float(surface.point_areas[points].sum())
        share = area / surface.point_areas.sum()
        regions.append(SurfaceRegion(points=points, area=area, share=share, peak=peak, value=float(values[peak])))
    return sorted(regions, key=lambda region: -region.area)


def peak_region(surface: Surface, values: Array) -> SurfaceRegion:
    """Return the connected region about the greatest absolute value, as far as the values keep half of its size.

    `values` has an entry for each point of the surface. NaN counts as 0.
    """
    values = np.nan_to_num(values)
    magnitudes = np.abs(values)
    regions = connected_regions(surface, magnitudes >= magnitudes.max() / 2, values)
    return max(regions, key=lambda region: abs(region.value))


def describe_place(surface: Surface, point: int, labels: list[str]) -> dict[str, Any]:
    """Describe where one point of a surface lies, as a record that can be written as JSON.

    The record has the point's entry in `labels` under "peak", and its coordinates under "at". Under "offset" is its
    place along each axis, which runs from -1 to 1 across the surface's bounding box.
    """
    low = surface.points.min(axis=0)
    high = surface.points.max(axis=0)
    position = surface.points[point]
    offset = (2 * position - low - high) / np.maximum(high - low, 1e-300)
    return {"peak": labels[point], "at": position.tolist(), "offset": offset.round(2).tolist()}


def describe_effect_regions(
    surface: Surface, is_significant: Mask, moves: Array, labels: list[str]
) -> list[dict[str, Any]]:
    """Describe each connected region in which an effect is significant, the largest first.

    Parameters
    ----------
    surface : Surface
        The mean shape.
    is_significant : (N,)
        The landmarks at which the effect is significant.
    moves : (contrasts, N, d)
        How the effect moves the landmarks. With one contrast, inward and outward regions are kept apart. With several,
        each landmark goes by the greatest size of their moves along its normal.
    labels : list of str
        The landmarks' names.

    Returns
    -------
    list of dict
        For each region: its "area", its "share" of the surface, its "direction" in words, the "displacement" along the
        normal at its peak, and what `describe_place` says of that peak.
    """
    heights = np.vecdot(moves, surface.normals)
    displacements = heights[0] if len(moves) == 1 else np.abs(heights).max(axis=0)

    records = []
    for region in connected_regions(surface, is_significant, displacements):
        record = {
            "area": region.area,
            "share": region.share,
            "direction": _describe_direction(region, moves, heights),
            "displacement": region.value,
            **describe_place(surface, region.peak, labels),
        }
        records.append(record)
    return records


def _describe_direction(region: SurfaceRegion, moves: Array, heights: Array) -> str:
    """Say which way a region moves. The `heights` `(contrasts, N)` are the parts of the `moves` along the normals."""
    contrast_count, _, d = moves.shape
    if contrast_count > 1:
        direction = "groups differ"
    elif region.value < 0:
        direction = "inward"
    else:
        direction = "outward"

    normal_squares = np.sum(heights[:, region.points] ** 2)
    total_squares = np.sum(moves[:, region.points] ** 2)
    if normal_squares < _MIN_NORMAL_SHARE * total_squares:
        noun = "surface" if d == 3 else "outline"
        direction += f", but mostly along the {noun}"
    return direction
