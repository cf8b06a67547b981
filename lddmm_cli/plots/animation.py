"""Draw an animated GIF of paths, or of a trend with its subjects.

What holds still is drawn once. Each frame then adds the marks that move, is captured, and has those marks removed.
"""

from collections.abc import Callable
from typing import BinaryIO

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image  # Comes with matplotlib.

from ..core.arrays import Array
from ..inference.longitudinal.trend import interpolate_in_time
from ..views.timeline import Timeline
from . import series, trajectories
from .fonts import escape_label, supply_missing_glyphs
from .layout import add_views, finish_panel, new_figure, spatial_panel_size
from .scene import Scene
from .view import BLACK, BLUE, GREY, ORANGE, SKY, View

# Round numbers, not tuned
_FRAMES = 40  # In one loop
_FRAME_MILLISECONDS = 80
_LAST_FRAME_MILLISECONDS = 1200  # A pause, before the loop starts again
_DOTS_PER_INCH = 110
_MAX_PATHS = 4  # Shapes that move at once
_MAX_SUBJECTS = 12  # That move behind the chosen one

Painter = Callable[[float], str]  # Draws what moves in one view, at a progress from 0 to 1, and returns the title


def write_animation(scene: Scene, file: BinaryIO) -> None:
    """Write a looping GIF to an open file: of the trend and the subjects of a series, or else of the stored paths."""
    figure = new_figure(*spatial_panel_size(scene))
    figure.set_dpi(_DOTS_PER_INCH)
    panel_views = add_views(figure, scene)
    set_up_view = _set_up_series if scene.result.clock else _set_up_paths
    painters = [set_up_view(view, scene) for view in panel_views]
    finish_panel(figure, panel_views, scene, title="t = 0", width=figure.get_figwidth())
    supply_missing_glyphs(figure)

    # The axes must hold still, so they are laid out once.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for view in panel_views:
        view.ax.set_autoscale_on(False)
    still_artists = _artists_in(panel_views)

    frames = []
    for progress in np.linspace(0, 1, _FRAMES):
        titles = [paint(progress) for paint in painters]
        figure.suptitle(titles[0], x=0.02, ha="left", parse_math=False)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        frames.append(Image.frombytes("RGBA", size, pixels).convert("RGB"))
        for artist in _artists_in(panel_views) - still_artists:
            artist.remove()

    durations = [_FRAME_MILLISECONDS] * (_FRAMES - 1) + [_LAST_FRAME_MILLISECONDS]
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _artists_in(panel_views: list[View]) -> set[Artist]:
    """Return every Matplotlib artist that is now on the axes of these views."""
    artists: set[Artist] = set()
    for view in panel_views:
        artists.update(view.ax.get_children())
    return artists


def _path_until(times: Array, path: Array, time: float) -> Array:
    """Return the part of a path `(times, ...)` up to a `time`, ending in an interpolated state if it goes on.

    The path's `times` must be distinct.
    """
    states = list(path[times <= time])
    if times[0] < time < times[-1]:
        states.append(interpolate_in_time(times, path, time))
    return np.array(states)


def _set_up_paths(view: View, scene: Scene) -> Painter:
    """Draw what holds still in an animation of paths, and return the function that draws the rest."""
    paths = scene.read_paths()[:_MAX_PATHS]
    times = scene.result.path_times
    if scene.result.completed:
        trajectories.draw_bridge_ends(view, scene)
    else:
        view.draw_shape(scene.model.template, BLACK, "template")
    view.add_legend_entry("moving shapes", color=BLUE, marker="o", markersize=3)
    view.ax.update_datalim(paths[..., view.plane].reshape(-1, 2))

    def paint(progress: float) -> str:
        time = progress * times[-1]
        paths_so_far = _path_until(times, paths.swapaxes(0, 1), time).swapaxes(0, 1)
        trajectories.draw_tracks(view, paths_so_far, SKY)
        for shape in paths_so_far[:, -1]:
            view.draw_shape(shape, BLUE)
        return f"t = {time:.2f}"

    return paint


def _set_up_series(view: View, scene: Scene) -> Painter:
    """Draw what holds still in an animation of a series, and return the function that draws the rest."""
    timeline = scene.timeline
    trend = timeline.trend
    forecasts = timeline.forecasts(scene.chosen_subject)

    # The chosen subject comes last, so that it is drawn on top.
    first_subjects = range(min(len(timeline.subject_names), _MAX_SUBJECTS))
    subjects = [subject for subject in first_subjects if subject != scene.chosen_subject]
    subjects.append(scene.chosen_subject)

    view.draw_shape(trend.shapes[0], GREY, "start")
    view.add_legend_entry("trend", color=BLACK, marker="o", markersize=3)
    view.add_legend_entry("subjects", color=SKY)
    view.add_legend_entry(escape_label(timeline.subject_names[scene.chosen_subject]), color=BLUE)
    if len(forecasts.times):
        view.add_legend_entry(f"{forecasts.label}: 95%", color=ORANGE)

    # The limits must hold all that any frame will show.
    half_widths = np.sqrt(np.diagonal(forecasts.region_covariance(2), axis1=2, axis2=3))
    visits = timeline.shapes[np.isin(timeline.subjects, subjects)]
    extent = np.concatenate([trend.shapes, visits, forecasts.mean - half_widths, forecasts.mean + half_widths])
    view.ax.update_datalim(extent[..., view.plane].reshape(-1, 2))

    def paint(progress: float) -> str:
        time = trend.times[-1] - (1 - progress) * np.ptp(trend.times)
        for subject in subjects:
            _draw_subject_until(view, timeline, subject, time, is_chosen=subject == scene.chosen_subject)

        trend_so_far = _path_until(trend.times, trend.shapes, max(time, trend.times[0]))
        view.draw_lines(trend_so_far.swapaxes(0, 1), BLACK, width=1.2, zorder=3)
        view.draw_shape(trend_so_far[-1], BLACK)
        series.draw_forecast_regions(view, scene, until=time, in_legend=False)
        return f"{timeline.clock.label} {timeline.clock.format_time(time)}"

    return paint


def _draw_subject_until(view: View, timeline: Timeline, subject: int, time: float, *, is_chosen: bool) -> None:
    """Draw a subject's path up to a `time`, if it has begun. Of several visits at one time, the first is used."""
    rows = timeline.visit_rows(subject)
    if not len(rows):
        return
    visit_times, first_at_each_time = np.unique(timeline.times[rows], return_index=True)
    path = _path_until(visit_times, timeline.shapes[rows[first_at_each_time]], time)
    if not len(path):
        return

    colour = BLUE if is_chosen else SKY
    view.draw_lines(path.swapaxes(0, 1), colour, width=1.2 if is_chosen else 0.6)
    view.draw_points(path[-1], colour, size=2.5)
