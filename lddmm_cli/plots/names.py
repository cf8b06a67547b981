"""Draw names beside their points, placed so that none covers another."""

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.text import Annotation

from ..core.arrays import Array

_TURNS = np.radians([90, 0, 180, -90, 45, 135, -45, -135])
_REACHES = 4.5, 13, 22, 32  # Points
_OFFSETS = np.concatenate([reach * np.column_stack([np.cos(_TURNS), np.sin(_TURNS)]) for reach in _REACHES])
_GAP = 1.2  # Points, kept clear around a name
_MOST = 400  # No panel has room for more.


class NameLabels(Artist):
    """Labels are placed whenever their axes are drawn, since only then are their sizes known."""

    zorder = 0

    def __init__(self, ax: Axes, marks: Array) -> None:
        """`marks` `(N, 2)` are points to leave uncovered, where there is a choice."""
        super().__init__()
        self._ax = ax
        self._marks = marks
        self._named: dict[str, Annotation | None] = {}
        self.set_in_layout(False)
        ax.add_artist(self)

    def add(self, points: Array, names: list[str]) -> None:
        """Earlier ones get the better places."""
        if not self._named:
            self._note = self._ax.annotate("", (1, 0), (-2, 2), "axes fraction", "offset points", ha="right")
            self._note.set(fontsize=6.5, color="0.35", in_layout=False)
        for point, name in zip(points, names, strict=True):
            if name not in self._named and np.isfinite(point).all():
                self._named[name] = self._annotation(point, name) if len(self._named) < _MOST else None

    def _annotation(self, point: Array, name: str) -> Annotation:
        leader = {"arrowstyle": "-", "linewidth": 0.4, "color": "0.35", "shrinkA": 0, "shrinkB": 1.5}
        backing = {"boxstyle": "round, pad=0.08", "facecolor": "white", "alpha": 0.7, "linewidth": 0}
        return self._ax.annotate(
            name[:30],
            tuple(point),
            (0, 0),
            textcoords="offset points",
            arrowprops=leader,
            annotation_clip=False,
            ha="center",
            va="center",
            fontsize=7,
            parse_math=False,
            zorder=6,
            in_layout=False,
            bbox=backing,
        )

    def draw(self, renderer: Any) -> None:
        if not self._named:
            return
        unit = renderer.points_to_pixels(1.0)
        frame = self._ax.bbox.get_points()
        marks = self._ax.transData.transform(self._marks)
        taken = np.empty((0, 2, 2))
        for text in filter(None, self._named.values()):
            size = renderer.get_text_width_height_descent(text.get_text(), text.get_fontproperties(), False)[0]
            half = np.array([size / unit, text.get_fontsize()], float) / 2
            offsets = _OFFSETS + half * np.sign(_OFFSETS.round(6))
            point = self._ax.transData.transform(text.xy)
            boxes = point + unit * (offsets[:, None] + [-half - _GAP, half + _GAP])
            inside = (boxes[:, 0] >= frame[0]).all(1) & (boxes[:, 1] <= frame[1]).all(1)
            free = np.flatnonzero(inside & ~_meeting(boxes, taken).any(1))
            text.set_visible(len(free) > 0)
            if len(free):
                best, plain = _best(boxes, free, point, marks)
                text.set_position(tuple(offsets[best]))
                if text.arrow_patch:
                    text.arrow_patch.set_visible(not plain)
                taken = np.concatenate([taken, boxes[best, None]])
        unplaced = len(self._named) - len(taken)
        self._note.set_text(f"no room for {unplaced} of the names" if unplaced else "")


def _best(boxes: Array, free: np.ndarray, point: Array, marks: Array) -> tuple[int, bool]:
    """Choose among the `free` boxes, and say whether it plainly belongs to its point, without a line to it."""
    places = np.vstack([point, marks])
    gaps = np.linalg.norm(places - np.clip(places, boxes[free, :1], boxes[free, 1:]), axis=2)
    rivals = np.sum(gaps[:, 1:] < 1.3 * gaps[:, :1], axis=1) > 1  # One of the marks is the point's own.
    covering = (gaps[:, 1:] == 0).any(1)
    far = free // len(_TURNS)
    best = np.argmin(far + rivals + 3 * covering)
    return free[best], not (far[best] or rivals[best])


def _meeting(first: Array, second: Array) -> Any:
    """Tell which boxes `(boxes, 2 corners, 2)` overlap."""
    return ((first[:, None, 0] < second[:, 1]) & (first[:, None, 1] > second[:, 0])).all(2)
