"""Draw names beside their points, placed so that none covers another.

Each name tries the same candidate places: eight directions at each of four distances. A box is an array `(2, 2)` of
its lower left and upper right corners, in pixels. Other lengths are in points, and are judgements of what looks clear.
"""

from typing import cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Annotation

from ..core.arrays import Array, Indices, Mask

_ANGLES = np.radians([90, 0, 180, -90, 45, 135, -45, -135])  # In order of preference
_DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_DISTANCES = 4.5, 13, 22, 32  # From a point to the near side of its name
_CANDIDATE_OFFSETS = np.concatenate([distance * _DIRECTIONS for distance in _DISTANCES])
_PADDING = 1.2  # Kept clear around a name
_MAX_NAMES = 400  # No panel has room for more.
_MAX_NAME_CHARACTERS = 30
_RIVAL_DISTANCE_RATIO = 1.3  # A name could be taken for that of any mark within so many times its own point's distance.
_COVERING_PENALTY = 3  # Covering a mark is as bad as lying so many steps of distance farther out.


class NameLabels(Artist):
    """Hold the names of points on one pair of axes, and find a free place for each.

    The names are placed whenever their axes are drawn, since only then are their sizes known.
    """

    zorder = 0  # This artist is drawn first, so the names are in place when their turn comes.

    def __init__(self, ax: Axes, marks: Array) -> None:
        """Join the axes `ax`. `marks` `(N, 2)` are points to leave uncovered, where there is a choice."""
        super().__init__()
        self._ax = ax
        self._marks = marks
        self._annotations: dict[str, Annotation | None] = {}  # By name. None for those beyond the limit
        self.set_in_layout(False)
        ax.add_artist(self)

    def add(self, points: Array, names: list[str]) -> None:
        """Add a name for each of the `points` `(n, 2)`. Earlier names get the better places.

        A name that is there already, or whose point is missing, is passed over.
        """
        if not self._annotations:
            self._overflow_note = self._ax.annotate(
                "", xy=(1, 0), xytext=(-2, 2), xycoords="axes fraction", textcoords="offset points", ha="right"
            )
            self._overflow_note.set(fontsize=6.5, color="0.35", in_layout=False)

        for point, name in zip(points, names, strict=True):
            if name in self._annotations or not np.isfinite(point).all():
                continue
            if len(self._annotations) < _MAX_NAMES:
                self._annotations[name] = self._annotate(point, name)
            else:
                self._annotations[name] = None

    def _annotate(self, point: Array, name: str) -> Annotation:
        """Label a `point` with `name`, cut if long, and return the label. It has a leader line in case it moves."""
        leader_line = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.35", "shrinkA": 0, "shrinkB": 1.5}
        backing = {"boxstyle": "round, pad=0.08", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
        return self._ax.annotate(
            name[:_MAX_NAME_CHARACTERS],
            xy=tuple(point),
            xytext=(0, 0),
            textcoords="offset points",
            arrowprops=leader_line,
            annotation_clip=False,
            ha="center",
            va="center",
            fontsize=7,
            parse_math=False,
            zorder=6,
            in_layout=False,
            bbox=backing,
        )

    def draw(self, renderer: RendererBase) -> None:
        """Move each name to its best free place, hide those that have none, and note in a corner how many they are."""
        if not self._annotations:
            return
        frame = self._ax.bbox.get_points()
        marks = self._ax.transData.transform(self._marks)

        taken_boxes = np.empty((0, 2, 2))
        for annotation in self._annotations.values():
            if annotation is None:
                continue
            point = self._ax.transData.transform(annotation.xy)
            offsets, boxes = _candidate_places(annotation, point, renderer)
            is_inside = (boxes[:, 0] >= frame[0]).all(1) & (boxes[:, 1] <= frame[1]).all(1)
            free_places = np.flatnonzero(is_inside & ~_overlaps(boxes, taken_boxes).any(1))
            annotation.set_visible(len(free_places) > 0)
            if not len(free_places):
                continue

            best, needs_leader_line = _choose_place(boxes, free_places, point, marks)
            annotation.set_position(tuple(offsets[best]))
            if annotation.arrow_patch:
                annotation.arrow_patch.set_visible(needs_leader_line)
            taken_boxes = np.concatenate([taken_boxes, boxes[best, None]])

        unplaced_count = len(self._annotations) - len(taken_boxes)
        self._overflow_note.set_text(f"no room for {unplaced_count} of the names" if unplaced_count else "")


def _candidate_places(annotation: Annotation, point: Array, renderer: RendererBase) -> tuple[Array, Array]:
    """Return the offsets `(places, 2)` of a name's centre from its `point`, in points; and its padded box at each."""
    pixels_per_point = cast(float, renderer.points_to_pixels(1.0))
    font = annotation.get_fontproperties()
    width_in_pixels, _, _ = renderer.get_text_width_height_descent(annotation.get_text(), font, ismath=False)
    half_size = np.array([width_in_pixels / pixels_per_point, annotation.get_fontsize()], float) / 2

    # Rounding makes the cosine of a right angle zero, so that a name straight above its point stays centred.
    offsets = _CANDIDATE_OFFSETS + half_size * np.sign(_CANDIDATE_OFFSETS.round(6))
    corners = offsets[:, None] + [-half_size - _PADDING, half_size + _PADDING]
    return offsets, point + pixels_per_point * corners


def _choose_place(boxes: Array, free_places: Indices, point: Array, marks: Array) -> tuple[int, bool]:
    """Return the index of the best free box for the name of a `point`, and whether it needs a line to that point.

    The best is near the point, is not about as near to another of the `marks`, and covers none of them.
    """
    all_points = np.vstack([point, marks])
    nearest_in_box = np.clip(all_points, boxes[free_places, :1], boxes[free_places, 1:])
    distances = np.linalg.norm(all_points - nearest_in_box, axis=2)
    to_point = distances[:, :1]
    to_marks = distances[:, 1:]

    near_mark_counts = np.sum(to_marks < _RIVAL_DISTANCE_RATIO * to_point, axis=1)
    is_ambiguous = near_mark_counts > 1  # One of the marks is the point's own.
    covers_mark = (to_marks == 0).any(1)
    steps_out = free_places // len(_ANGLES)

    best = np.argmin(steps_out + is_ambiguous + _COVERING_PENALTY * covers_mark)
    return free_places[best], bool(steps_out[best] > 0 or is_ambiguous[best])


def _overlaps(first: Array, second: Array) -> Mask:
    """Return `(m, n)`: whether each of the `first` boxes `(m, 2, 2)` overlaps each of the `second` `(n, 2, 2)`."""
    starts_before_end = first[:, None, 0] < second[:, 1]
    ends_after_start = first[:, None, 1] > second[:, 0]
    return np.asarray((starts_before_end & ends_after_start).all(2))
