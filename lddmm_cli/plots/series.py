"""Define panels for subjects that are followed through time."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter

from ..core.arrays import Array
from ..report.series import COURSES, gain
from .fonts import plain
from .scene import Scene, present
from .spatial import tracks
from .view import BLACK, BLUE, GREY, ORANGE, RED, SKY, View

_MOST_SUBJECTS = 100  # Whose paths are drawn behind the chosen one's


def trend(view: View, scene: Scene) -> str:
    line = scene.timeline
    for subject in range(min(len(line.names), _MOST_SUBJECTS)):
        if len(rows := line.rows(subject)):
            tracks(view, line.shapes[None, rows], SKY, None, 0.35)
    view.key("subjects' paths", color=SKY)
    view.lines(line.trend.shapes.swapaxes(0, 1), BLACK, "trend", 1.3, zorder=3)
    if len(knots := present(scene.model.course).knots):
        view.points(line.trend.at(knots), BLACK, "where it bends", 2.5, zorder=3)
    for time, colour in (0.0, GREY), (1.0, RED):
        view.shape(line.trend.at(np.array(time)), colour, f"at {line.clock.words(time)}")
    return f"The trend in {line.clock.label}"


def forecast_regions(view: View, scene: Scene, until: float = np.inf, labelled: bool = True) -> None:
    found = scene.timeline.forecasts(scene.subject)
    for time, mean, reach in zip(found.times, found.mean, found.reach(2), strict=True):
        if time <= until:
            view.ellipses(mean, reach, ORANGE, f"{found.label}: 95%" if labelled else None, width=1.1, zorder=4)
            view.points(mean, ORANGE, size=2, zorder=4)


def subject(view: View, scene: Scene) -> str:
    line = scene.timeline
    view.lines(line.trend.shapes.swapaxes(0, 1), GREY, "trend", 1.0)
    if len(rows := line.rows(scene.subject)):
        view.lines(line.shapes[rows].swapaxes(0, 1), BLUE, "its path", 0.9, zorder=3)
        view.points(line.shapes[rows], BLUE, size=2, zorder=3)
        view.shape(line.shapes[rows[-1]], BLUE, f"last seen, at {line.clock.words(line.times[rows[-1]])}")
    forecast_regions(view, scene)
    return f"Subject {line.names[scene.subject]}"


def timeline(ax: Axes, scene: Scene) -> str:
    line = scene.timeline
    clock = scene.timeline.clock

    def draw(times: Array, shapes: Array, **style: Any) -> None:
        ax.plot(clock.values(times), line.travelled(shapes), **style)

    for index, rows in enumerate(map(line.rows, range(min(len(line.names), _MOST_SUBJECTS)))):
        label = None if index else "subjects"
        draw(line.times[rows], line.shapes[rows], color=SKY, linewidth=0.6, marker=".", markersize=2, label=label)
    draw(line.trend.times, line.trend.shapes, color=BLACK, linewidth=1.6, label="trend")
    rows = line.rows(scene.subject)
    found = line.forecasts(scene.subject)
    draw(
        line.times[rows],
        line.shapes[rows],
        color=BLUE,
        marker="o",
        markersize=3.5,
        label=plain(line.names[scene.subject]),
    )
    if len(found.times):
        places = clock.values(found.times), line.travelled(found.mean), line.doubts(found)
        ax.errorbar(*places, fmt="s", color=ORANGE, markersize=3.5, capsize=2, label=f"{found.label}: 95%", zorder=4)
    if clock.shows_dates:
        ax.xaxis_date()
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    if clock.log:
        ax.set_xscale("log")
        ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter=ScalarFormatter())
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.set_xlabel(clock.label, parse_math=False)
    ax.set_ylabel(f"along its trend ({scene.axes.units})", parse_math=False)
    return f"Landmark {scene.landmark_names[line.leader()[0]]}, which the trend moves most"


def courses(ax: Axes, scene: Scene) -> str:
    found = present(scene.result.courses)
    pairs = [("wander", "none"), ("slope", "none"), ("wander", "slope"), ("both", "slope")]
    for place, (course, over) in enumerate(pairs):
        each = found[course] - found[over]
        (mean, error) = gain(found, course, over)
        ax.plot(each, place + np.linspace(-0.2, 0.2, len(each)), ".", color=SKY, label="a subject")
        ax.errorbar(mean, place, xerr=2 * error, fmt="o", color=BLACK, capsize=3, label="mean, 2 standard errors")
    ax.axvline(0, color=GREY, linewidth=0.8)
    ax.set_yticks(range(len(pairs)), [f"{COURSES[a]}, over\n{COURSES[b]}" for a, b in pairs])
    ax.set_xlabel("gain in log-likelihood (nats)")
    ax.invert_yaxis()
    return "Kinds of course, on subjects that were left out"
