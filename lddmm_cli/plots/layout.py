"""Arrange panels into a figure, each with its letter, title and legend."""

import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from .fonts import make_legible
from .names import NameLabels
from .scene import Scene
from .view import View

STYLE: Any = {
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
# Inches: a panel's width, and a chart's height
_COLUMN = 5.0
_CHART = 2.9
_PAGE = 2.6 * _COLUMN  # The greatest height. At the width of a page's text, that leaves room for a caption.
# Characters to an inch
_TITLE = 13
_LEGEND = 17
_NARROWEST = 0.3  # View, beside the longest side of any


@dataclass(frozen=True)
class Spatial:
    draw: Callable[[View, Scene], str]


@dataclass(frozen=True)
class Chart:
    draw: Callable[[Axes, Scene], str]


Panel = Spatial | Chart


def views(figure: Any, scene: Scene) -> list[View]:
    """Return one pair of axes in 2-D, and one for each plane in 3-D."""
    planes = [[0, 1], [0, 2], [1, 2]] if scene.template.shape[1] == 3 else [[0, 1]]
    names = scene.axes.names
    links = np.array(scene.links, int).reshape(-1, 2)
    result = []
    for ax, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        ax.set_xlabel(names[plane[0]], parse_math=False)
        ax.set_ylabel(names[plane[1]], parse_math=False)
        result.append(View(ax, plane, scene.curves, links, NameLabels(ax, scene.turned(scene.template)[:, plane])))
    return result


def finish(figure: Any, drawn: Sequence[View], scene: Scene, title: str, width: float) -> None:
    """Give a panel that is so many inches wide its limits, title and legend."""
    for view in drawn:
        if scene.labels:
            view.name(scene.turned(scene.template), scene.landmark_names)
        view.ax.margins(0.09 if scene.labels else 0.05)
        view.ax.autoscale_view()
        view.ax.set_aspect("equal", "box" if len(drawn) > 1 else "datalim")
    if len(drawn) > 1:
        _share_one_scale(drawn)
    for view in drawn:
        view.ax.yaxis.set_inverted(scene.flip_y and view.axes[1] == 1)
    figure.suptitle(textwrap.fill(title, int(_TITLE * width)), x=0.02, ha="left", fontsize=9.5, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        columns = np.clip(int(_LEGEND * width / (max(map(len, entries)) + 7)), 1, 5)
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, columnspacing=1.2)


def _share_one_scale(drawn: Sequence[View]) -> None:
    """The views are equally high, and each is as wide as its range."""
    limits = np.array([(view.ax.get_xlim(), view.ax.get_ylim()) for view in drawn])
    middles = limits.mean(2)
    spans = np.ptp(limits, axis=2)
    spans[:, 1] = spans[:, 1].max()
    spans = np.maximum(spans, _NARROWEST * spans.max())
    for view, low, high in zip(drawn, middles - spans / 2, middles + spans / 2, strict=True):
        view.ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    if grid := drawn[0].ax.get_gridspec():
        grid.set_width_ratios(spans[:, 0])


def spatial_size(scene: Scene) -> tuple[float, float]:
    """Return the width and height of a panel that suits the shapes."""
    layers = scene.drawn_model.layers if scene.drawn_model else ()
    points = [scene.template, *(x.centres for x in layers if x.centres is not None)]
    points += list(scene.data.shapes[:200]) if scene.data else []
    drawn = scene.turned(np.concatenate(points))
    span = np.nanmax(drawn, axis=0) - np.nanmin(drawn, axis=0)
    if len(span) == 3:
        x, y, z = np.maximum(span, _NARROWEST * span.max() or 1)
        return 2 * _COLUMN, float(np.clip(1.6 * _COLUMN * max(y, z) / (2 * x + y), 1.3, 3.8)) + 1.1
    return _COLUMN, float(np.clip(0.88 * _COLUMN * (span[1] / span[0] if span[0] else 1), 1.9, 4.4)) + 1.3


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only if pyplot has been used."""
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float, height: float) -> Figure:
    figure = _Figure((width, height), dpi=170, layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def compose(scene: Scene, panels: Sequence[Panel]) -> Figure:
    """Two panels to a row. One with three views takes a row to itself."""
    width, height = spatial_size(scene)
    wide = [isinstance(panel, Spatial) and width > _COLUMN for panel in panels]
    rows: list[list[int]] = []
    for index in range(len(panels)):
        if rows and len(rows[-1]) == 1 and not wide[index] and not wide[index - 1]:
            rows[-1].append(index)
        else:
            rows.append([index])
    spatial = [any(isinstance(panels[i], Spatial) for i in row) for row in rows]
    fitting = (_PAGE - _CHART * spatial.count(False)) / max(sum(spatial), 1)
    heights = [min(height, max(fitting, _CHART)) if x else _CHART for x in spatial]
    enlarged = 1.35 if len(panels) == 1 and not wide[0] else 1
    figure = new_figure(enlarged * _COLUMN * (1 + (len(panels) > 1 or wide[0])), enlarged * sum(heights))
    grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
    for number, row in enumerate(rows):
        for column, index in enumerate(row):
            part = figure.add_subfigure(grid[number, column if len(row) > 1 else slice(None)])
            panel = panels[index]
            if isinstance(panel, Spatial):
                drawn = views(part, scene)
                title = [panel.draw(view, scene) for view in drawn].pop()
            else:
                drawn = []
                title = panel.draw(part.subplots(), scene)
            title = f"({ascii_lowercase[index % 26]}) {title}" if len(panels) > 1 else title
            finish(part, drawn, scene, title, figure.get_figwidth() / len(row))
    make_legible(figure)
    return figure
