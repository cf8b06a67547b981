"""These panels show subjects that are followed through time, about the trend that they share.

One subject is singled out, and drawn with its forecasts: see `Scene.chosen_subject`.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from ..core.arrays import Array
from ..report.series import COURSE_TITLES, course_gain
from ..stats.clock import Clock
from .fonts import escape_label
from .scene import Scene, require_part
from .trajectories import draw_tracks
from .view import BLACK, BLUE, GREY, ORANGE, RED, SKY, View

_MAX_BACKGROUND_SUBJECTS = 100  # Whose paths are drawn behind the chosen one's. A round number, not tuned

# Each kind of course that is charted, and the kind over which its gain is measured
_COURSE_COMPARISONS = [("wander", "none"), ("slope", "none"), ("wander", "slope"), ("both", "slope")]


def draw_trend(view: View, scene: Scene) -> str:
    """Draw the trend's path and the shapes at its two ends, over the subjects' own paths. Return the title."""
    visits = scene.timeline
    for subject_number in _background_subjects(scene):
        rows = visits.visit_rows(subject_number)
        if len(rows):
            draw_tracks(view, visits.shapes[None, rows], SKY, alpha=0.35)
    view.add_legend_entry("subjects' paths", color=SKY)

    view.draw_lines(visits.trend.shapes.swapaxes(0, 1), BLACK, "trend", width=1.3, zorder=3)
    knots = require_part(scene.model.course).knots
    if len(knots):
        view.draw_points(visits.trend.shapes_at(knots), BLACK, "where it bends", size=2.5, zorder=3)
    for time, colour in (0.0, GREY), (1.0, RED):
        view.draw_shape(visits.trend.shapes_at(np.array(time)), colour, f"at {visits.clock.format_time(time)}")
    return f"The trend in {visits.clock.label}"


def _background_subjects(scene: Scene) -> range:
    """Return the indices of the subjects to draw in the background: the first ones, up to a limit."""
    return range(min(len(scene.timeline.subject_names), _MAX_BACKGROUND_SUBJECTS))


def draw_forecast_regions(view: View, scene: Scene, *, until: float = np.inf, in_legend: bool = True) -> None:
    """Draw the 95% region of each landmark, for each of the chosen subject's forecasts up to the model time `until`."""
    forecasts = scene.timeline.forecasts(scene.chosen_subject)
    label = f"{forecasts.label}: 95%" if in_legend else None
    for time, mean, regions in zip(forecasts.times, forecasts.mean, forecasts.region_covariance(2), strict=True):
        if time <= until:
            view.draw_ellipses(mean, regions, ORANGE, label, width=1.1, zorder=4)
            view.draw_points(mean, ORANGE, size=2, zorder=4)


def draw_subject(view: View, scene: Scene) -> str:
    """Draw the chosen subject's visits and forecasts, beside the trend. Return the title."""
    visits = scene.timeline
    view.draw_lines(visits.trend.shapes.swapaxes(0, 1), GREY, "trend", width=1.0)

    rows = visits.visit_rows(scene.chosen_subject)
    if len(rows):
        shapes = visits.shapes[rows]
        last_time = visits.times[rows[-1]]
        view.draw_lines(shapes.swapaxes(0, 1), BLUE, "its path", width=0.9, zorder=3)
        view.draw_points(shapes, BLUE, size=2, zorder=3)
        view.draw_shape(shapes[-1], BLUE, f"last seen, at {visits.clock.format_time(last_time)}")
    draw_forecast_regions(view, scene)
    return f"Subject {visits.subject_names[scene.chosen_subject]}"


def draw_timeline(ax: Axes, scene: Scene) -> str:
    """Chart against time how far the landmark that the trend moves most has gone along that move. Return the title.

    There is a line for each subject and one for the trend, and the chosen subject's forecasts have 95% intervals.
    """
    visits = scene.timeline
    clock = visits.clock

    def draw_line(times: Array, shapes: Array, label: str | None, **style: Any) -> None:
        ax.plot(clock.from_model_time(times), visits.distance_travelled(shapes), label=label, **style)

    for subject_number in _background_subjects(scene):
        rows = visits.visit_rows(subject_number)
        label = "subjects" if subject_number == 0 else None
        draw_line(visits.times[rows], visits.shapes[rows], label, color=SKY, linewidth=0.6, marker=".", markersize=2)
    draw_line(visits.trend.times, visits.trend.shapes, "trend", color=BLACK, linewidth=1.6)

    rows = visits.visit_rows(scene.chosen_subject)
    name = escape_label(visits.subject_names[scene.chosen_subject])
    draw_line(visits.times[rows], visits.shapes[rows], name, color=BLUE, marker="o", markersize=3.5)

    forecasts = visits.forecasts(scene.chosen_subject)
    if len(forecasts.times):
        ax.errorbar(
            clock.from_model_time(forecasts.times),
            visits.distance_travelled(forecasts.mean),
            yerr=visits.interval_half_widths(forecasts),
            fmt="s",
            color=ORANGE,
            markersize=3.5,
            capsize=2,
            label=f"{forecasts.label}: 95%",
            zorder=4,
        )

    _format_time_axis(ax, clock)
    ax.set_ylabel(f"along its trend ({scene.coordinates.units})", parse_math=False)
    landmark, _ = visits.leading_landmark()
    return f"Landmark {scene.landmark_names[landmark]}, which the trend moves most"


def _format_time_axis(ax: Axes, clock: Clock) -> None:
    """Label the x axis with the clock's time, and give it dates or a log scale if the clock uses them."""
    if clock.shows_dates:
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if clock.log:
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=ScalarFormatter())
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(clock.label, parse_math=False)


def draw_course_gains(ax: Axes, scene: Scene) -> str:
    """Chart the log-likelihood that each kind of course gains over another, on left-out subjects. Return the title."""
    log_likelihoods = require_part(scene.result.courses)
    for position, (course, rival) in enumerate(_COURSE_COMPARISONS):
        subject_gains = log_likelihoods[course] - log_likelihoods[rival]
        jitter = np.linspace(-0.2, 0.2, len(subject_gains))
        ax.plot(subject_gains, position + jitter, ".", color=SKY, label="a subject")

        mean, error = course_gain(log_likelihoods, course, rival)
        ax.errorbar(mean, position, xerr=2 * error, fmt="o", color=BLACK, capsize=3, label="mean, 2 standard errors")

    ax.axvline(0, color=GREY, linewidth=0.8)
    labels = [f"{COURSE_TITLES[course]}, over\n{COURSE_TITLES[rival]}" for course, rival in _COURSE_COMPARISONS]
    ax.set_yticks(range(len(labels)), labels)
    ax.set_xlabel("gain in log-likelihood (nats)")
    ax.invert_yaxis()
    return "Kinds of course, on subjects that were left out"
