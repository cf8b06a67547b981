"""Arrange panels into a figure, each with its letter, title and legend.

Lengths are in inches. The sizes here are judgements of what looks well on a page.
"""

import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure, SubFigure

from ..core.arrays import Array
from .fonts import supply_missing_glyphs
from .names import NameLabels
from .scene import Scene
from .view import View

# Matplotlib's settings, for every figure
MATPLOTLIB_STYLE: Any = {
    "font.size": 8.5,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "slddmm",
    "text.usetex": False,
}
_PANEL_WIDTH = 5.0
_CHART_HEIGHT = 2.9
_PAGE_HEIGHT = 2.6 * _PANEL_WIDTH  # The greatest. At the width of a page's text, that leaves room for a caption.
_LONE_PANEL_ENLARGEMENT = 1.35  # Of a figure that is one panel with one pair of axes
_TITLE_CHARACTERS_PER_INCH = 13
_LEGEND_CHARACTERS_PER_INCH = 17
_LEGEND_HANDLE_CHARACTERS = 7  # The width of an entry's mark and padding
_MAX_LEGEND_COLUMNS = 5
_MIN_SIDE_SHARE = 0.3  # The shortest side of a 3-D panel's views, as a share of the longest
_DOTS_PER_INCH = 170  # Of a PNG. Chosen for looks.
_MAX_SHAPES_FOR_EXTENT = 200  # So many shapes are enough to choose a panel's proportions.


@dataclass(frozen=True)
class SpatialPanel:
    """Describe a panel that shows shapes in space: in one view in 2-D, and in three in 3-D."""

    draw: Callable[[View, Scene], str]  # Is called for each view, and returns the title


@dataclass(frozen=True)
class ChartPanel:
    """Describe a panel that has one plain pair of axes, whatever the dimension of the shapes."""

    draw: Callable[[Axes, Scene], str]  # Returns the title


Panel = SpatialPanel | ChartPanel


class _NotebookFigure(Figure):
    """A notebook shows this figure by itself. It shows a plain one only if pyplot has been used."""

    def _repr_png_(self) -> bytes:
        """Return the figure as the bytes of a PNG, for a notebook to show."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of so many inches, which needs neither pyplot nor a display."""
    figure = _NotebookFigure((width, height), dpi=_DOTS_PER_INCH, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def compose_figure(scene: Scene, panels: Sequence[Panel]) -> Figure:
    """Draw the panels of a scene, two to a row, and return the figure. A panel with three views has a row to itself."""
    spatial_width, spatial_height = spatial_panel_size(scene)
    is_wide = [isinstance(panel, SpatialPanel) and spatial_width > _PANEL_WIDTH for panel in panels]
    rows = _arrange_in_rows(is_wide)
    heights = _row_heights(panels, rows, spatial_height)

    if len(panels) == 1 and not is_wide[0]:
        figure = new_figure(_LONE_PANEL_ENLARGEMENT * _PANEL_WIDTH, _LONE_PANEL_ENLARGEMENT * sum(heights))
    else:
        figure = new_figure(2 * _PANEL_WIDTH, sum(heights))

    grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
    for row_number, row in enumerate(rows):
        for column, index in enumerate(row):
            cell = grid[row_number, column] if len(row) > 1 else grid[row_number, :]
            subfigure = figure.add_subfigure(cell)
            panel_views, title = _draw_panel(subfigure, panels[index], scene)
            if len(panels) > 1:
                letter = ascii_lowercase[index % len(ascii_lowercase)]
                title = f"({letter}) {title}"
            finish_panel(subfigure, panel_views, scene, title=title, width=figure.get_figwidth() / len(row))

    supply_missing_glyphs(figure)
    return figure


def _arrange_in_rows(is_wide: list[bool]) -> list[list[int]]:
    """Return the indices of the panels in each row. Two neighbours share a row unless one of them is wide."""
    rows: list[list[int]] = []
    for index in range(len(is_wide)):
        if rows and len(rows[-1]) == 1 and not is_wide[index] and not is_wide[index - 1]:
            rows[-1].append(index)
        else:
            rows.append([index])
    return rows


def _row_heights(panels: Sequence[Panel], rows: list[list[int]], spatial_height: float) -> list[float]:
    """Return each row's height. Rows that show shapes shrink to fit a page, but not below the height of a chart."""
    has_shapes = []
    for row in rows:
        has_shapes.append(any(isinstance(panels[index], SpatialPanel) for index in row))

    height_left = _PAGE_HEIGHT - _CHART_HEIGHT * has_shapes.count(False)
    fitting_height = height_left / max(sum(has_shapes), 1)
    spatial_height = min(spatial_height, max(fitting_height, _CHART_HEIGHT))
    return [spatial_height if is_spatial else _CHART_HEIGHT for is_spatial in has_shapes]


def _draw_panel(subfigure: SubFigure, panel: Panel, scene: Scene) -> tuple[list[View], str]:
    """Draw a panel, and return its views, of which a chart has none, and its title."""
    if isinstance(panel, ChartPanel):
        return [], panel.draw(subfigure.subplots(), scene)
    panel_views = add_views(subfigure, scene)
    titles = [panel.draw(view, scene) for view in panel_views]
    return panel_views, titles[-1]


def add_views(figure: Figure | SubFigure, scene: Scene) -> list[View]:
    """Add labelled axes to a figure, and return their views: one in 2-D, and the planes xy, xz and yz in 3-D."""
    if scene.template.shape[1] == 3:
        planes = [[0, 1], [0, 2], [1, 2]]
    else:
        planes = [[0, 1]]
    axis_labels = scene.coordinates.titles
    links = np.array(scene.links, int).reshape(-1, 2)
    row_of_axes = figure.subplots(1, len(planes), squeeze=False)[0]

    panel_views = []
    for ax, plane in zip(row_of_axes, planes, strict=True):
        ax.set_xlabel(axis_labels[plane[0]], parse_math=False)
        ax.set_ylabel(axis_labels[plane[1]], parse_math=False)
        name_labels = NameLabels(ax, scene.orient(scene.template)[:, plane])
        panel_views.append(View(ax, plane, curves=scene.curves, links=links, name_labels=name_labels))
    return panel_views


def finish_panel(
    figure: Figure | SubFigure, panel_views: Sequence[View], scene: Scene, *, title: str, width: float
) -> None:
    """Give a drawn panel its limits, any names of landmarks, its title and its legend.

    `figure` holds just this panel, and is `width` inches wide. A chart has no `panel_views`, and keeps its own limits.
    """
    for view in panel_views:
        if scene.labels:
            view.add_names(scene.orient(scene.template), scene.landmark_names)
        view.ax.margins(0.09 if scene.labels else 0.05)
        view.ax.autoscale_view()
        view.ax.set_aspect("equal", "box" if len(panel_views) > 1 else "datalim")
    if len(panel_views) > 1:
        _share_one_scale(panel_views)
    for view in panel_views:
        has_y_upwards = view.plane[1] == 1
        view.ax.yaxis.set_inverted(scene.flip_y and has_y_upwards)

    wrapped_title = textwrap.fill(title, int(_TITLE_CHARACTERS_PER_INCH * width))
    figure.suptitle(wrapped_title, x=0.02, ha="left", fontsize=9.5, parse_math=False)
    _add_legend(figure, width)


def _add_legend(figure: Figure | SubFigure, width: float) -> None:
    """Put the entries of a panel's first axes beneath it, once each, in as many columns as `width` inches hold."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    handle_by_label = dict(zip(labels, handles, strict=True))
    if not handle_by_label:
        return
    entry_characters = max(map(len, labels)) + _LEGEND_HANDLE_CHARACTERS
    fitting_columns = int(_LEGEND_CHARACTERS_PER_INCH * width / entry_characters)
    columns = np.clip(fitting_columns, 1, _MAX_LEGEND_COLUMNS)
    figure.legend(
        handle_by_label.values(), handle_by_label.keys(), loc="outside lower center", ncols=columns, columnspacing=1.2
    )


def _share_one_scale(panel_views: Sequence[View]) -> None:
    """Put a panel's views at one scale: all are equally high, and each is as wide as its range."""
    limits = np.array([(view.ax.get_xlim(), view.ax.get_ylim()) for view in panel_views])
    middles = limits.mean(2)
    spans = np.ptp(limits, axis=2)  # (views, 2): across and up
    spans[:, 1] = spans[:, 1].max()
    spans = np.maximum(spans, _MIN_SIDE_SHARE * spans.max())

    for view, low, high in zip(panel_views, middles - spans / 2, middles + spans / 2, strict=True):
        view.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    grid = panel_views[0].ax.get_gridspec()
    if grid:
        grid.set_width_ratios(spans[:, 0])


def spatial_panel_size(scene: Scene) -> tuple[float, float]:
    """Return the width and height, in inches, of a panel that suits the proportions of the scene's shapes."""
    spans = _drawn_spans(scene)

    # What is added to the height of the axes is for the title, the labels and the legend.
    if len(spans) == 2:
        aspect = spans[1] / spans[0] if spans[0] else 1
        axes_height = np.clip(0.88 * _PANEL_WIDTH * aspect, 1.9, 4.4)
        return _PANEL_WIDTH, float(axes_height) + 1.3

    # Side by side, the planes xy, xz and yz are 2 x + y wide.
    shortest_side = _MIN_SIDE_SHARE * spans.max()
    if shortest_side == 0:
        shortest_side = 1
    x, y, z = np.maximum(spans, shortest_side)
    axes_height = np.clip(1.6 * _PANEL_WIDTH * max(y, z) / (2 * x + y), 1.3, 3.8)
    return 2 * _PANEL_WIDTH, float(axes_height) + 1.1


def _drawn_spans(scene: Scene) -> Array:
    """Return `(d,)`: how far the template, the noise fields' centres and the shapes extend along each drawn axis."""
    point_sets = [scene.template]
    if scene.drawn_model:
        point_sets += [layer.centres for layer in scene.drawn_model.layers if layer.centres is not None]
    if scene.data:
        point_sets += list(scene.data.shapes[:_MAX_SHAPES_FOR_EXTENT])
    points = scene.orient(np.concatenate(point_sets))
    return np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
