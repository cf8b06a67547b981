"""Define how landmarks are related: along curves, as semilandmarks, as left and right, and as the corners of faces."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

Groups = tuple[tuple[int, ...], ...]  # Of landmarks, counted from 0


class SlidingCurve(NamedTuple):
    """All the points of a closed curve slide, and those between the ends of an open one."""

    points: tuple[int, ...]
    closed: bool

    @classmethod
    def of(cls, listed: Sequence[int]) -> "SlidingCurve":
        """A list that ends with its first landmark is a closed curve."""
        closed = len(listed) > 3 and listed[0] == listed[-1]
        return cls(tuple(listed[:-1] if closed else listed), closed)

    @property
    def listed(self) -> tuple[int, ...]:
        return self.points + self.points[: self.closed]

    @property
    def triples(self) -> Groups:
        points = (self.points[-1], *self.points, self.points[0]) if self.closed else self.points
        return tuple(zip(points, points[1:], points[2:], strict=False))


@dataclass(frozen=True)
class Topology:
    curves: Groups = ()  # In order along each. A closed one ends with its first again.
    pairs: Groups = ()  # Left and right
    faces: Groups = ()  # Triangles
    sliders: Groups = ()  # Semilandmarks on curves, each between its neighbours: before, slide, after
    surface: tuple[int, ...] = ()  # Semilandmarks on a surface

    @property
    def slides(self) -> bool:
        return bool(self.sliders or self.surface)

    @cached_property
    def sliding_curves(self) -> list[SlidingCurve]:
        """Join the sliders that name each other as neighbours. Neither their order nor their direction matters."""
        beside = {point: (before, after) for before, point, after in self.sliders}
        curves = []

        def onward(previous: int, point: int) -> list[int]:
            found = [point]
            while previous in beside.get(point, ()) and point != first:
                previous, point = point, sum(beside[point]) - previous
                found.append(point)
            return found

        left = set(beside)
        for first in (x for x in sorted(beside) if x in left):
            ahead = onward(first, beside[first][1])
            if ahead[-1] == first and beside[first][0] == ahead[-2]:
                curves.append(SlidingCurve((first, *ahead[:-1]), True))
            else:
                curves.append(SlidingCurve((*onward(first, beside[first][0])[::-1], first, *ahead), False))
            left -= {point for _, point, _ in curves[-1].triples}
        return curves

    def partners(self, count: int) -> np.ndarray:
        """Give each of so many landmarks the other of its pair. One that has none is its own."""
        order = np.arange(count)
        for left, right in self.pairs:
            order[left], order[right] = right, left
        return order

    def take(self, landmarks: Iterable[int]) -> "Topology":
        """Renumber for a subset. A curve closes over the landmarks that it loses; a pair or a face is dropped."""
        place = {old: new for new, old in enumerate(landmarks)}
        kept = ([x for x in groups if set(x) <= place.keys()] for groups in (self.pairs, self.faces))
        pairs, faces = (tuple(tuple(place[i] for i in x) for x in groups) for groups in kept)
        curves = []
        for curve in self.curves:
            if len(points := list(dict.fromkeys(place[i] for i in curve if i in place))) > 1:
                curves.append((*points, points[0]) if curve[0] == curve[-1] else tuple(points))
        shorter = (SlidingCurve(tuple(place[i] for i in x if i in place), closed) for x, closed in self.sliding_curves)
        sliders = in_order(triple for x in shorter if len(x.points) > 2 for triple in x.triples)
        return Topology(
            tuple(curves), pairs, faces, sliders, tuple(sorted(place[i] for i in self.surface if i in place))
        )


def in_order(sliders: Iterable[Sequence[int]]) -> Groups:
    """List each slider once and in order, so that the same curves compare equal however they were written."""
    found = {(min(before, after), point, max(before, after)) for before, point, after in sliders}
    return tuple(sorted(found, key=lambda x: x[1]))


def chains(segments: Iterable[Sequence[int]]) -> Groups:
    """Join directed segments into curves. The open ones come first, each from its beginning."""
    onward: dict[int, list[int]] = defaultdict(list)
    for start, end in segments:
        onward[start].append(end)
    ends = {end for each in onward.values() for end in each}
    curves = []
    for first in sorted(onward, key=lambda x: (x in ends, x)):
        while onward[first]:
            curve = [first]
            while onward.get(curve[-1]):
                curve.append(onward[curve[-1]].pop())
            curves.append(tuple(curve))
    return tuple(curves)
