"""Define how landmarks are related: along curves, as semilandmarks, as left and right, and as the corners of faces.

A landmark is named by its index, counted from 0. A *semilandmark* has no fixed place on its curve or surface, and so
may slide there. A *slider* is a semilandmark on a curve, written with its neighbours as (before, slider, after).
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..core.arrays import Indices

LandmarkGroups = tuple[tuple[int, ...], ...]  # Several tuples of landmarks, such as curves, pairs or triangles


class SlidingCurve(NamedTuple):
    """Represent a curve of landmarks. All the points of a closed curve slide, and the inner ones of an open curve."""

    points: tuple[int, ...]  # In order, each once
    is_closed: bool

    @classmethod
    def of(cls, landmarks: Sequence[int]) -> "SlidingCurve":
        """Return the curve through some `landmarks`. It is closed if they are four or more, and end with the first."""
        if len(landmarks) > 3 and landmarks[0] == landmarks[-1]:
            return cls(tuple(landmarks[:-1]), is_closed=True)
        return cls(tuple(landmarks), is_closed=False)

    @property
    def point_sequence(self) -> tuple[int, ...]:
        """Return the curve's landmarks in order, with the first again at the end if the curve is closed."""
        if self.is_closed:
            return self.points + self.points[:1]
        return self.points

    @property
    def slider_triples(self) -> LandmarkGroups:
        """Return (before, slider, after) for each landmark of the curve that slides."""
        points = self.points
        if self.is_closed:
            points = (points[-1], *points, points[0])
        return tuple(zip(points, points[1:], points[2:], strict=False))


@dataclass(frozen=True)
class Topology:
    """Hold the relations between the landmarks that all the shapes of a study share.

    The fields' names are stored in results.
    """

    curves: LandmarkGroups = ()  # The landmarks in order along each. A closed one ends with its first again.
    pairs: LandmarkGroups = ()  # (left, right)
    faces: LandmarkGroups = ()  # The corners of each triangle
    sliders: LandmarkGroups = ()  # Semilandmarks on curves, each between its neighbours: (before, slider, after)
    surface: tuple[int, ...] = ()  # Semilandmarks on a surface

    @property
    def has_semilandmarks(self) -> bool:
        """Tell whether any landmark slides, along a curve or over a surface."""
        return bool(self.sliders or self.surface)

    @cached_property
    def sliding_curves(self) -> list[SlidingCurve]:
        """Return the curves that result from joining the sliders that name each other as neighbours.

        Neither the order in which the sliders are listed nor their direction matters.
        """
        neighbours = {slider: (before, after) for before, slider, after in self.sliders}
        joined: set[int] = set()
        curves = []
        for slider in sorted(neighbours):
            if slider not in joined:
                curve = _curve_through(slider, neighbours)
                curves.append(curve)
                joined.update(point for _, point, _ in curve.slider_triples)
        return curves

    def partners(self, landmark_count: int) -> Indices:
        """Return the other landmark of each landmark's pair, `(landmark_count,)`. One without a pair is its own."""
        partners = np.arange(landmark_count)
        for left, right in self.pairs:
            partners[left] = right
            partners[right] = left
        return partners

    def take(self, landmarks: Iterable[int]) -> "Topology":
        """Return the topology of some `landmarks` alone, numbered from 0 in the order in which they are given.

        A curve is joined up across the landmarks that it loses. A pair or a face that loses one is dropped.
        """
        new_index = {old: new for new, old in enumerate(landmarks)}
        return Topology(
            curves=_shorten_curves(self.curves, new_index),
            pairs=_keep_whole_groups(self.pairs, new_index),
            faces=_keep_whole_groups(self.faces, new_index),
            sliders=_remaining_sliders(self.sliding_curves, new_index),
            surface=tuple(sorted(_renumber(self.surface, new_index))),
        )


def _curve_through(slider: int, neighbours: dict[int, tuple[int, int]]) -> SlidingCurve:
    """Return the whole curve that a slider lies on, given the two neighbours of every slider."""
    before, after = neighbours[slider]
    ahead = _follow_sliders(slider, after, neighbours)
    if ahead[-1] == slider and ahead[-2] == before:
        return SlidingCurve((slider, *ahead[:-1]), is_closed=True)

    behind = _follow_sliders(slider, before, neighbours)
    return SlidingCurve((*reversed(behind), slider, *ahead), is_closed=False)


def _follow_sliders(start: int, neighbour: int, neighbours: dict[int, tuple[int, int]]) -> list[int]:
    """Return the landmarks met on going from the slider `start` through one `neighbour`, which comes first.

    The last is `start` again, or a landmark that does not slide or does not have the one before as its neighbour.
    """
    previous = start
    point = neighbour
    path = [point]
    while point != start and previous in neighbours.get(point, ()):
        before, after = neighbours[point]
        following = after if previous == before else before
        path.append(following)
        previous = point
        point = following
    return path


def _renumber(landmarks: Iterable[int], new_index: dict[int, int]) -> tuple[int, ...]:
    """Return the new indices of those landmarks that have one."""
    return tuple(new_index[landmark] for landmark in landmarks if landmark in new_index)


def _keep_whole_groups(groups: LandmarkGroups, new_index: dict[int, int]) -> LandmarkGroups:
    """Renumber the groups that keep all their landmarks, and drop the others."""
    return tuple(_renumber(group, new_index) for group in groups if set(group) <= new_index.keys())


def _shorten_curves(curves: LandmarkGroups, new_index: dict[int, int]) -> LandmarkGroups:
    """Renumber the curves that keep two or more landmarks, and drop the others. A closed curve stays closed."""
    shortened = []
    for curve in curves:
        points = tuple(dict.fromkeys(_renumber(curve, new_index)))
        if len(points) < 2:
            continue
        is_closed = curve[0] == curve[-1]
        shortened.append((*points, points[0]) if is_closed else points)
    return tuple(shortened)


def _remaining_sliders(curves: list[SlidingCurve], new_index: dict[int, int]) -> LandmarkGroups:
    """Return the renumbered sliders of the curves that keep three or more landmarks."""
    sliders: list[tuple[int, ...]] = []
    for curve in curves:
        shortened = SlidingCurve(_renumber(curve.points, new_index), curve.is_closed)
        if len(shortened.points) > 2:
            sliders.extend(shortened.slider_triples)
    return normalise_sliders(sliders)


def normalise_sliders(sliders: Iterable[Sequence[int]]) -> LandmarkGroups:
    """Return the triples (before, slider, after) once each, sorted by slider, and with the lesser neighbour first.

    The same curves then compare equal, however they were written.
    """
    triples = {(min(before, after), slider, max(before, after)) for before, slider, after in sliders}
    return tuple(sorted(triples, key=lambda triple: triple[1]))


def join_segments(segments: Iterable[Sequence[int]]) -> LandmarkGroups:
    """Join directed `segments` (start, end) into curves, and return each curve's landmarks in order.

    The open curves come first, each from its beginning. A closed curve ends with its first landmark again.
    """
    successors: dict[int, list[int]] = defaultdict(list)
    ends = set()
    for start, end in segments:
        successors[start].append(end)
        ends.add(end)

    beginnings = sorted(successors.keys() - ends)
    inner_points = sorted(successors.keys() & ends)

    # Each segment is used up as it is followed.
    curves = []
    for first in beginnings + inner_points:
        while successors[first]:
            curve = [first]
            while successors.get(curve[-1]):
                curve.append(successors[curve[-1]].pop())
            curves.append(tuple(curve))
    return tuple(curves)
