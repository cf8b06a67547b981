"""Arrange panels into a figure, each with its letter, title and legend."""

import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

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
_COLUMN = 5.0  # Inches


@dataclass(frozen=True)
class Spatial:
    draw: Callable[[View, Scene], str]


@dataclass(frozen=True)
class Chart:
    draw: Callable[[Axes, Scene], str]


Panel = Spatial | Chart


def views(figure: Any, scene: Scene) -> list[View]:
    """Axes with equal scales: one pair in 2-D, and one for each plane in 3-D."""
    planes = [[0, 1], [0, 2], [1, 2]] if scene.template.shape[1] == 3 else [[0, 1]]
    system = scene.data.coordinate_system if scene.data else None
    towards = {"R": "right", "L": "left", "A": "anterior", "P": "posterior", "S": "superior"}
    names = [f"{axis} (to {towards[system[i]]})" if system else axis for i, axis in enumerate("xyz")]
    result = []
    for ax, plane in zip(figure.subplots(1, len(planes), squeeze=False)[0], planes, strict=True):
        ax.set(xlabel=names[plane[0]], ylabel=names[plane[1]])
        result.append(View(ax, plane, scene.curves, np.array(scene.links, int).reshape(-1, 2)))
    return result


def finish(figure: Any, drawn: Sequence[View], scene: Scene, title: str) -> None:
    for view in drawn:
        view.ax.autoscale_view()
        view.ax.set_aspect("equal", "datalim")
        view.ax.yaxis.set_inverted(scene.flip_y and view.axes[1] == 1)
    figure.suptitle(title, x=0.02, ha="left", fontsize=9.5, parse_math=False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    if entries:
        columns = 4 if len(drawn) > 1 else 2 if max(map(len, entries)) > 22 else 3
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, columnspacing=1.2)


def spatial_size(scene: Scene) -> tuple[float, float]:
    """The width and height of a panel that suits the shapes."""
    layers = scene.drawn_model.layers if scene.drawn_model else ()
    points = [scene.template, *(x.centres for x in layers if x.centres is not None)]
    points += list(scene.data.shapes[:200]) if scene.data else []
    span = np.nanmax(np.concatenate(points), axis=0) - np.nanmin(np.concatenate(points), axis=0)
    if len(span) == 3:
        return 2 * _COLUMN, 3.9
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
    heights = [height if any(isinstance(panels[i], Spatial) for i in row) else 3.0 for row in rows]
    enlarged = 1.35 if len(panels) == 1 and not wide[0] else 1
    figure = new_figure(enlarged * _COLUMN * (1 + (len(panels) > 1 or wide[0])), enlarged * sum(heights))
    grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
    for number, row in enumerate(rows):
        for column, index in enumerate(row):
            part, panel = (figure.add_subfigure(grid[number, column if len(row) > 1 else slice(None)]), panels[index])
            if isinstance(panel, Spatial):
                drawn = views(part, scene)
                title = [panel.draw(view, scene) for view in drawn].pop()
            else:
                drawn, title = [], panel.draw(part.subplots(), scene)
            finish(part, drawn, scene, f"({ascii_lowercase[index % 26]}) {title}" if len(panels) > 1 else title)
    return figure
