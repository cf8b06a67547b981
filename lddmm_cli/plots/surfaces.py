"""Define panels that show values on a surface, seen from four sides, or on a filled outline."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..core.arrays import Array
from ..report.summary import TOWARDS
from ..shapes.surfaces.surface import Surface
from ..stats.permutation import SIGNIFICANCE
from ..views.atypicality import percentiles_of
from ..views.effects import Contrast, contrasts_of
from ..views.surfaces import ShownSurface, SpecimenSurface
from ..views.variation import modes_of
from ..views.wording import wording_of
from . import charts
from .effects import chosen_contrasts
from .layout import Chart, Panel
from .scene import Scene, present
from .shading import draw_surface, principal_view
from .spatial import rounded, times
from .view import BLACK, GREY, RED

# Inward is blue, and outward red.
_SIGNED = "RdBu_r"
_SIZES = "YlOrBr"
_PLAIN = "#e8dfd0"
_NO_VALUE = "#a8adb3"
_LEAST_Z = 5  # With the strongest colour. An ordinary shape's worst patch has about 3.5.
_MODES = 4
_MOST_CONTRASTS = 4
_GAP = 0.12  # Between views, beside the surface's middle axis


class Painted(NamedTuple):
    surface: Surface
    values: Array | None = None  # NaN is grey.
    label: str = ""
    signed: bool = True
    limit: float = 0.0  # The least that the colours reach to
    marked: Array | None = None  # Landmarks `(L, d)` on a lent surface


def panels(scene: Scene, kind: str) -> list[Panel]:
    result = scene.result
    shown = present(scene.surface)
    if kind == "departure" or (kind == "surface" and result.completed):
        ranked = kind == "surface" and len(scene.shapes) > 1
        return [*_specimen_panels(scene, shown), *([Chart(charts.ranking)] if ranked else [])]
    if kind == "effects":
        return _effect_panels(shown, chosen_contrasts(scene, _MOST_CONTRASTS))
    if kind == "mean":
        return [Chart(mean)]
    modes = modes_of(result, _MODES)
    along: list[Panel] = [
        Chart(partial(mode, i, *x)) for i, x in enumerate(zip(modes.modes, modes.shares, strict=True))
    ]
    if kind == "modes":
        return along
    effects = _effect_panels(shown, chosen_contrasts(scene, _MOST_CONTRASTS // 2)) if result.effects else []
    return [Chart(mean), *along[: 1 if effects else 3], *effects]


def _effect_panels(shown: ShownSurface, contrasts: list[Contrast]) -> list[Panel]:
    tested = shown.significant(contrasts[0].significant) is not None
    return [Chart(partial(effect, x, masked)) for x in contrasts for masked in (False, True)[: 1 + tested]]


def _specimen_panels(scene: Scene, shown: ShownSurface) -> list[Panel]:
    row = int(scene.unusual.ranking[0]) if scene.row is None else scene.row
    own = shown.specimen(row, scene.unusual)
    title = f"{scene.result.names[row]}: {percentiles_of(scene.unusual, row)}"
    panels: list[Panel] = [Chart(partial(departure, own, title))]
    if own.z is not None:
        panels.append(Chart(partial(patches, own)))
    return [*panels, Chart(partial(prediction, own))] if (own.sd > 0).any() else panels


def mean(ax: Axes, scene: Scene) -> str:
    shown = present(scene.surface)
    what = wording_of(scene.model).mean_shape
    label = f"sd inward and outward ({scene.axes.units})"
    _paint(ax, scene, Painted(shown.mean, shown.spread, label, False, marked=shown.mean_shape if shown.lent else None))
    return what if shown.spread is None else f"{what}, and how much the shapes vary about it"


def mode(index: int, move: Array, share: float, ax: Axes, scene: Scene) -> str:
    shown = present(scene.surface)
    _paint(ax, scene, Painted(shown.mean, shown.displacement(move).heights, _outward(scene)))
    return f"Mode {index + 1}, at 1 sd: {share:.0%} of the model's variation"


def effect(contrast: Contrast, masked: bool, ax: Axes, scene: Scene) -> str:
    shown = present(scene.surface)
    found = shown.displacement(contrast.move)
    significant = shown.significant(contrast.significant)
    fellows = [] if shown.lent else [x.move for x in contrasts_of(scene.result) if x.term == contrast.term]
    limit = max(np.abs(x).max() for x in (found.heights, *(shown.displacement(x).heights for x in fellows)))
    surface = shown.mean.at(shown.mean.points + (scene.magnify or 0) * found.vectors)
    marked = shown.mean_shape[contrast.significant] if shown.lent and contrast.significant is not None else None
    heights = np.where(significant, found.heights, np.nan) if masked and significant is not None else found.heights
    _paint(ax, scene, Painted(surface, heights, _outward(scene), limit=limit, marked=marked), significant=True)
    if not masked:
        return contrast.title + (f"; the shape shows it{times(scene.magnify)}" if scene.magnify else "")
    what = "some groups differ" if len(fellows) > 1 else "that is significant"
    return f"{'Nowhere' if np.isnan(heights).all() else 'Where'} {what}, at {SIGNIFICANCE:.0%} family-wise"


def departure(own: SpecimenSurface, title: str, ax: Axes, scene: Scene) -> str:
    _paint(ax, scene, Painted(own.surface, own.heights, _outward(scene)))
    return title


def patches(own: SpecimenSurface, ax: Axes, scene: Scene) -> str:
    _paint(ax, scene, Painted(own.surface, own.z, "z of a dent (-) or a bulge (+)", limit=_LEAST_Z))
    return "How unusual each patch is, given the rest"


def prediction(own: SpecimenSurface, ax: Axes, scene: Scene) -> str:
    sd = np.where(own.predicted, own.sd, np.nan)
    _paint(ax, scene, Painted(own.surface, sd, f"sd inward and outward ({scene.axes.units})", signed=False))
    return "The predicted part, and how uncertain it is"


def _outward(scene: Scene) -> str:
    return f"inward (-) or outward (+), {scene.axes.units}"


def _paint(ax: Axes, scene: Scene, painted: Painted, significant: bool = False) -> None:
    surface = painted.surface
    values = painted.values
    limit = max(painted.limit, np.abs(np.nan_to_num(0 if values is None else values)).max()) or 1.0
    shades = colormaps[_SIGNED if painted.signed else _SIZES].with_extremes(bad=_NO_VALUE)
    scale = ScalarMappable(Normalize(-limit * painted.signed, limit), shades)
    colours = np.tile(to_rgba(_PLAIN), (len(surface.points), 1)) if values is None else scale.to_rgba(values)
    for turn, offset, name in _views(scene, surface):
        draw_surface(ax, seen := surface.at(surface.points @ turn + offset), colours)
        if name:
            foot = (seen.points[:, 0].min() + seen.points[:, 0].max()) / 2, seen.points[:, 1].min()
            ax.annotate(name, foot, (0, -1), textcoords="offset points", ha="center", va="top", size=6.5, color=GREY)
        if painted.marked is not None and len(marks := painted.marked @ turn + offset):
            style: dict[str, Any] = (
                {"color": RED, "label": "significant landmarks"} if significant else {"color": BLACK}
            )
            ax.plot(*marks[_in_sight(marks, seen), :2].T, "o", markersize=3, markeredgecolor="white", **style)
    _scale_bar(ax, scene)
    ax.set_axis_off()
    ax.set_aspect("equal", "datalim")
    ax.margins(0.03, 0.06)
    ax.autoscale_view()
    ax.yaxis.set_inverted(scene.flip_y and surface.dimension == 2)
    if values is not None:
        bar = ax.figure.colorbar(scale, ax=ax, shrink=0.8, aspect=25, pad=0.01)
        bar.set_label(painted.label, fontsize=7.5, parse_math=False)


def _views(scene: Scene, surface: Surface) -> list[tuple[Array, Array, str]]:
    """Give the turn, the place and the name of each view. All the panels of a result look from the same sides."""
    if surface.dimension == 2:
        return [(np.eye(2), np.zeros(2), "")]
    axes = principal_view(present(scene.surface).mean)
    long, middle, short = np.ptp(surface.points @ axes, axis=0)
    gap = _GAP * max(middle, long / 3) * 1.5
    views = []
    for index, signs in enumerate([(1, 1, 1), (1, -1, -1)] * 2):
        turn = axes * signs if index < 2 else axes[:, [0, 2, 1]] * signs * [1, 1, -1]
        seen = surface.points @ turn
        if long > 3 * middle:  # Slender shapes are larger one above another.
            across = 0.0
            down = index * (middle + gap / 2)
        else:
            across = index % 2 * (long + gap)
            down = index // 2 * ((middle + short) / 2 + gap)
        offset = np.array([across, -down, 0]) - (seen.min(0) + seen.max(0)) / 2
        views.append((turn, offset, _side(turn[:, 2], scene.result.coordinate_system)))
    return views


def _side(towards: Array, system: str | None) -> str:
    """Name the side that a view is from, by the nearest axis."""
    axis = int(np.abs(towards).argmax())
    falling = int(towards[axis] < 0)
    return f"{TOWARDS[system[axis]][falling]} view" if system else f"from {'+-'[falling]}{'xyz'[axis]}"


def _in_sight(marks: Array, surface: Surface) -> np.ndarray:
    """Tell which marks have no part of the surface well in front of them."""
    points = surface.sample_points(5000)
    reach = 1.5 * surface.spacing(5000)
    before = np.linalg.norm(marks[:, None, :2] - points[:, :2], axis=2) < reach
    return np.asarray(~(before & (points[:, 2] > marks[:, 2:] + 4 * reach)).any(1))


def _scale_bar(ax: Axes, scene: Scene) -> None:
    length = rounded(ax.dataLim.width / 6)
    label = f"{length:g} {scene.axes.units}"
    bar = AnchoredSizeBar(ax.transData, length, label, "lower left", frameon=False, pad=0, borderpad=0, sep=2)
    bar.txt_label.get_children()[0].set(fontsize=6.5, parse_math=False)
    ax.add_artist(bar)
