"""Paint values on a surface, seen from four sides, or on a filled outline; with a colour bar and a scale bar.

All four views share one pair of axes, in which the surface is drawn once for each, turned and moved to its place.
"""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..core.arrays import Array, Mask
from ..report.summary import ANATOMICAL_SIDES
from ..shapes.surfaces.surface import Surface
from .scaling import round_down
from .scene import Scene, require_part
from .shading import draw_surface, principal_rotation
from .view import BLACK, GREY, RED

_SIGNED_COLOUR_MAP = "RdBu_r"  # Inward is blue, and outward red.
_UNSIGNED_COLOUR_MAP = "YlOrBr"
_UNPAINTED_COLOUR = "#e8dfd0"  # Of a surface that has no values at all
_NO_VALUE_COLOUR = "#a8adb3"  # Of a point whose value is NaN

# Judgements of what looks clear
_VIEW_GAP = 0.12  # Sets the gap between views, as a share of the surface's middle axis
_SLENDER_RATIO = 3  # A surface is slender if its longest axis is more than so many times its middle one.
_OCCLUSION_SAMPLES = 5000  # Points of a surface that are tested for hiding a mark


class Painting(NamedTuple):
    """Say what is painted on a surface of P points."""

    surface: Surface
    values: Array | None = None  # (P,): NaN is grey. With None, the surface is plain and has no colour bar.
    label: str = ""  # Of the colour bar
    is_signed: bool = True  # Whether the colours run from -limit, and not from 0, to a limit
    min_limit: float = 0.0  # The least that limit can be. Otherwise it is the largest absolute value.
    marks: Array | None = None  # (L, d): landmarks to mark on a lent surface
    marks_are_significant: bool = False  # Whether those are red, and in the legend


class _Viewpoint(NamedTuple):
    """Place one view of a surface, whose points are drawn at points @ rotation + offset."""

    rotation: Array  # (d, d)
    offset: Array  # (d,)
    name: str  # The side that it is seen from, or nothing in 2-D


def paint_surface(ax: Axes, scene: Scene, painting: Painting) -> None:
    """Fill a panel's axes with the views of a painted surface, a scale bar, and a colour bar if it has values."""
    surface = painting.surface
    colour_scale = _colour_scale(painting)
    if painting.values is None:
        colours = np.tile(to_rgba(_UNPAINTED_COLOUR), (len(surface.points), 1))
    else:
        colours = colour_scale.to_rgba(painting.values)

    for viewpoint in _viewpoints(scene, surface):
        _draw_view(ax, painting, colours, viewpoint)

    _add_scale_bar(ax, scene)
    ax.set_axis_off()
    ax.set_aspect("equal", "datalim")
    ax.margins(0.03, 0.06)
    ax.autoscale_view()
    ax.yaxis.set_inverted(scene.flip_y and surface.dimension == 2)
    if painting.values is not None:
        colour_bar = ax.figure.colorbar(colour_scale, ax=ax, shrink=0.8, aspect=25, pad=0.01)
        colour_bar.set_label(painting.label, fontsize=7.5, parse_math=False)


def _colour_scale(painting: Painting) -> ScalarMappable:
    """Return the map from a painting's values to colours, which is symmetric about 0 if signed and else starts at 0.

    It reaches to the greatest magnitude of the values, or to the painting's `min_limit` if that is more.
    """
    limit = painting.min_limit
    if painting.values is not None:
        limit = max(limit, np.abs(np.nan_to_num(painting.values)).max())
    if limit == 0:
        limit = 1.0

    if painting.is_signed:
        colour_map = colormaps[_SIGNED_COLOUR_MAP]
        value_range = Normalize(-limit, limit)
    else:
        colour_map = colormaps[_UNSIGNED_COLOUR_MAP]
        value_range = Normalize(0.0, limit)
    return ScalarMappable(value_range, colour_map.with_extremes(bad=_NO_VALUE_COLOUR))


def _draw_view(ax: Axes, painting: Painting, colours: Array, viewpoint: _Viewpoint) -> None:
    """Draw the surface from one side, with that side's name beneath, and the marks that can be seen from there."""
    rotation, offset, name = viewpoint
    surface = painting.surface.with_points(painting.surface.points @ rotation + offset)
    draw_surface(ax, surface, colours)

    if name:
        across = surface.points[:, 0]
        bottom_centre = (across.min() + across.max()) / 2, surface.points[:, 1].min()
        ax.annotate(
            name, bottom_centre, xytext=(0, -1), textcoords="offset points", ha="center", va="top", size=6.5, color=GREY
        )

    if painting.marks is not None and len(painting.marks):
        marks = painting.marks @ rotation + offset
        across, up = marks[_is_in_sight(marks, surface), :2].T
        if painting.marks_are_significant:
            ax.plot(across, up, "o", markersize=3, markeredgecolor="white", color=RED, label="significant landmarks")
        else:
            ax.plot(across, up, "o", markersize=3, markeredgecolor="white", color=BLACK)


def _viewpoints(scene: Scene, surface: Surface) -> list[_Viewpoint]:
    """Place the views of a surface: one in 2-D, and in 3-D one from each end of its two shorter principal axes.

    The axes are those of the mean surface, so that all the panels of a result look from the same sides.
    """
    if surface.dimension == 2:
        return [_Viewpoint(np.eye(2), np.zeros(2), "")]

    axes = principal_rotation(require_part(scene.surface).mean)
    shorter_axes_swapped = axes[:, [0, 2, 1]]
    rotations = [
        axes * (1, 1, 1),
        axes * (1, -1, -1),
        shorter_axes_swapped * (1, 1, -1),
        shorter_axes_swapped * (1, -1, 1),
    ]
    long, middle, short = np.ptp(surface.points @ axes, axis=0)
    gap = _VIEW_GAP * max(middle, long / _SLENDER_RATIO) * 1.5

    viewpoints = []
    for index, rotation in enumerate(rotations):
        if long > _SLENDER_RATIO * middle:  # Slender shapes are larger one above another.
            across = 0.0
            down = index * (middle + gap / 2)
        else:
            row, column = divmod(index, 2)
            across = column * (long + gap)
            down = row * ((middle + short) / 2 + gap)

        points = surface.points @ rotation
        centre = (points.min(0) + points.max(0)) / 2
        offset = np.array([across, -down, 0]) - centre
        name = _side_name(rotation[:, 2], scene.result.coordinate_system)
        viewpoints.append(_Viewpoint(rotation, offset, name))
    return viewpoints


def _side_name(towards_viewer: Array, coordinate_system: str | None) -> str:
    """Name the side that a view is from, by the nearest axis: anatomically, if the coordinate system is known."""
    axis = int(np.abs(towards_viewer).argmax())
    is_negative = towards_viewer[axis] < 0
    if coordinate_system:
        positive_side, negative_side = ANATOMICAL_SIDES[coordinate_system[axis]]
        return f"{negative_side if is_negative else positive_side} view"
    sign = "-" if is_negative else "+"
    return f"from {sign}{'xyz'[axis]}"


def _is_in_sight(marks: Array, surface: Surface) -> Mask:
    """Tell which marks `(L, d)` have no part of the surface well in front of them, as seen from +z."""
    points = surface.sample_points(_OCCLUSION_SAMPLES)
    tolerance = 1.5 * surface.spacing(_OCCLUSION_SAMPLES)
    is_in_line = np.linalg.norm(marks[:, None, :2] - points[:, :2], axis=2) < tolerance
    is_in_front = points[:, 2] > marks[:, 2:] + 4 * tolerance
    return np.asarray(~(is_in_line & is_in_front).any(1))


def _add_scale_bar(ax: Axes, scene: Scene) -> None:
    """Add a bar of a round length, labelled in the scene's units, at the lower left of the axes."""
    length = round_down(ax.dataLim.width / 6)
    label = f"{length:g} {scene.coordinates.units}"
    bar = AnchoredSizeBar(ax.transData, length, label, "lower left", frameon=False, pad=0, borderpad=0, sep=2)
    label_text = bar.txt_label.get_children()[0]
    label_text.set(fontsize=6.5, parse_math=False)
    ax.add_artist(bar)
