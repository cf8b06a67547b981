"""Draw an animated GIF of paths, or of a trend with its subjects."""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image  # Comes with matplotlib.

from ..core.arrays import Array
from ..inference.longitudinal.trend import interpolated
from . import series, spatial
from .fonts import make_legible, plain
from .layout import finish, new_figure, spatial_size, views
from .scene import Scene
from .view import BLACK, BLUE, GREY, ORANGE, SKY, View

_FRAMES = 40
_OTHERS = 12

Painter = Callable[[float], str]  # Draws one view at a share of the way, and gives the title


def animate(scene: Scene, file: BinaryIO) -> None:
    figure = new_figure(*spatial_size(scene))
    figure.set_dpi(110)
    drawn = views(figure, scene)
    painters = [(_of_series if scene.result.clock else _of_paths)(view, scene) for view in drawn]
    finish(figure, drawn, scene, "t = 0", figure.get_figwidth())
    make_legible(figure)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # The axes must hold still.
    for view in drawn:
        view.ax.set_autoscale_on(False)
    still = {artist for view in drawn for artist in view.ax.get_children()}

    frames = []
    for share in np.linspace(0, 1, _FRAMES):
        titles = [paint(share) for paint in painters]
        figure.suptitle(titles[0], x=0.02, ha="left", parse_math=False)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        for artist in {artist for view in drawn for artist in view.ax.get_children()} - still:
            artist.remove()
    durations = [80] * (_FRAMES - 1) + [1200]
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _so_far(times: Array, path: Array, time: float) -> Array:
    """Cut a path `(times, ...)`, whose times are distinct, off at a time."""
    now = [interpolated(times, path, time)] if times[0] < time < times[-1] else []
    return np.array([*path[times <= time], *now])


def _of_paths(view: View, scene: Scene) -> Painter:
    paths = scene.paths()[:4]
    times = scene.result.path_times
    if scene.result.completed:
        spatial.ends(view, scene)
    else:
        view.shape(scene.model.template, BLACK, "template")
    view.key("moving shapes", color=BLUE, marker="o", markersize=3)
    view.ax.update_datalim(paths[..., view.axes].reshape(-1, 2))

    def paint(share: float) -> str:
        so_far = _so_far(times, paths.swapaxes(0, 1), share * times[-1]).swapaxes(0, 1)
        spatial.tracks(view, so_far, SKY, None)
        for shape in so_far[:, -1]:
            view.shape(shape, BLUE)
        return f"t = {share * times[-1]:.2f}"

    return paint


def _of_series(view: View, scene: Scene) -> Painter:
    line = scene.timeline
    found = scene.timeline.forecasts(scene.subject)
    shown = {x: SKY for x in range(min(len(line.names), _OTHERS)) if x != scene.subject} | {scene.subject: BLUE}
    view.shape(line.trend.shapes[0], GREY, "start")
    view.key("trend", color=BLACK, marker="o", markersize=3)
    view.key("subjects", color=SKY)
    view.key(plain(line.names[scene.subject]), color=BLUE)
    view.key(f"{found.label}: 95%" if len(found.times) else "", color=ORANGE)
    widths = np.sqrt(np.diagonal(found.reach(2), axis1=2, axis2=3))
    seen = line.shapes[np.isin(line.subjects, list(shown))]
    extent = np.concatenate([line.trend.shapes, seen, found.mean - widths, found.mean + widths])
    view.ax.update_datalim(extent[..., view.axes].reshape(-1, 2))

    def paint(share: float) -> str:
        time = line.trend.times[-1] - (1 - share) * np.ptp(line.trend.times)
        for subject, colour in shown.items():
            rows = line.rows(subject)
            times, firsts = np.unique(line.times[rows], return_index=True)
            if len(rows) and len(path := _so_far(times, line.shapes[rows[firsts]], time)):
                view.lines(path.swapaxes(0, 1), colour, width=1.2 if colour == BLUE else 0.6)
                view.points(path[-1], colour, size=2.5)
        path = _so_far(line.trend.times, line.trend.shapes, max(time, line.trend.times[0]))
        view.lines(path.swapaxes(0, 1), BLACK, width=1.2, zorder=3)
        view.shape(path[-1], BLACK)
        series.forecast_regions(view, scene, time, labelled=False)
        return f"{line.clock.label} {line.clock.words(time)}"

    return paint
