"""Define where a shape's semilandmarks may go: along splines through its curves, and over patches of its surface."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from ...core.arrays import Array, Mask
from ..topology import SlidingCurve, Topology

_COINCIDENT = 0.05  # Of the spacing. The direction from a point to one so near is digitising error.
_LEAST_GAP = 0.02  # Of the spacing, between neighbours on a curve
_CHORD = 2  # Spacings to either side of a point, between which its tangent is taken
# A patch is fitted to so many points, and reaches as far as the nearest few.
_NEIGHBOURS = 10
_NEAREST = 3
_RIDGE = 1e-2  # Keeps a patch flat where its points do not show a curvature.


class Placement(NamedTuple):
    points: Array  # (N, d)
    tangents: Array  # (k, d): how each coordinate moves its landmark


class Curve:
    """Represent a cubic spline through a run of landmarks. The coordinate of a slider is its chord length along it."""

    def __init__(self, shape: Array, run: SlidingCurve, sliding: Mask) -> None:
        self.order = list(run.listed)
        self.sliding = np.flatnonzero(sliding)
        points = shape[self.order]
        arc = _arc(shape[self.order])
        self.closed = run.closed
        self.length = arc[-1]
        self.spacing = arc[-1] / (len(arc) - 1)
        inner = (np.diff(arc)[:-1] > _COINCIDENT * self.spacing) & (arc[1:-1] < arc[-1] - _COINCIDENT * self.spacing)
        knots = np.array([True, *inner, True])
        self.spline = CubicSpline(arc[knots], points[knots], bc_type="periodic" if run.closed else "not-a-knot")
        self.owners, self.start, self.margins = np.array(run.points)[sliding], arc[self.sliding], ~sliding[[0, -1]]

    def spaced_like(self, reference: Array) -> Array:
        """Divide the curve in the proportions of the reference's, which forgets how it was spaced."""
        arc = _arc(reference[self.order])
        even = arc[self.sliding] * self.length / (arc[-1] or np.inf)
        return even + np.mean(self.start - even) * self.closed

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Put the sliders in order, and between the ends of an open curve."""
        count = len(coordinates)
        gap = _LEAST_GAP * self.spacing
        steps = gap * np.arange(count)
        if not self.closed:
            low = gap * self.margins[0]
            high = self.length - gap * self.margins[1] - steps[-1]
            return isotonic_regression(coordinates - steps).x.clip(low, high) + steps
        first = 1 + np.diff(coordinates, append=coordinates[0] + self.length).argmax()  # Cut it at its widest gap.
        laps = self.length * (np.arange(count) < first)
        return np.roll(isotonic_regression(np.roll(coordinates + laps, -first) - steps).x + steps, first) - laps


class Curves:
    """Represent all of a shape's curves, laid end to end in one piecewise polynomial, which one call evaluates."""

    def __init__(self, curves: list[Curve]) -> None:
        self.curves = curves
        counts = [len(x.owners) for x in curves]
        self.which = np.arange(len(curves)).repeat(counts)
        self.nexts = np.concatenate([np.roll(np.flatnonzero(self.which == i), -1) for i in range(len(curves))])
        self.owners, self.start = (np.concatenate([getattr(x, name) for x in curves]) for name in ("owners", "start"))
        self.closed, self.lengths, self.spacings = np.repeat(
            [(x.closed, x.length, x.spacing) for x in curves], counts, 0
        ).T
        offsets = np.cumsum([0, *(2 * x.length for x in curves)])  # Each last piece runs on, so that no end is shared.
        knots = np.concatenate([*(x.spline.x[:-1] + at for x, at in zip(curves, offsets, strict=False)), offsets[-1:]])
        self.spline = PPoly(np.hstack([x.spline.c for x in curves]), knots)
        self.offsets = offsets[:-1].repeat(counts)
        self.chords = np.outer([-1, 0, 1], np.minimum(_CHORD * self.spacings, self.lengths / 8))

    def spaced_like(self, reference: Array) -> Array:
        return np.concatenate([x.spaced_like(reference) for x in self.curves])

    def place(self, coordinates: Array, points: Array) -> Array:
        """Move the sliders among the `points`, and return their tangents. Those are chords, which noise turns less."""
        arc = coordinates + self.chords
        arc = np.where(self.closed, arc % self.lengths, arc.clip(0, self.lengths))
        before, points[self.owners], after = self.spline(arc + self.offsets)
        return (after - before) / (np.linalg.norm(after - before, axis=1) + 1e-300)[:, None]

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Mend the curves whose sliders crowd one another or an end."""
        following = coordinates[self.nexts] + self.lengths * (self.nexts <= np.arange(len(coordinates)))
        to_end = np.where(self.closed, np.inf, np.minimum(coordinates, self.lengths - coordinates))
        crowded = np.minimum(following - coordinates, to_end) < _LEAST_GAP * self.spacings
        found = coordinates.copy()
        for i in np.unique(self.which[crowded]):
            found[self.which == i] = self.curves[i].nearest_allowed(coordinates[self.which == i])
        return found


class SurfacePatches:
    """Each surface point has a quadric through it, fitted to its neighbours, and two coordinates in its plane."""

    def __init__(self, shape: Array, sliding: np.ndarray) -> None:
        distinct = np.unique(shape[~np.isnan(shape[:, 0])], axis=0)
        distances, near = KDTree(distinct).query(shape[sliding], range(2, min(_NEIGHBOURS + 2, len(distinct) + 1)))
        self.sliding = sliding
        self.centres = shape[sliding]
        self.reach = distances[:, :_NEAREST].mean(1)
        offsets = (distinct[near] - self.centres[:, None]) / self.reach[:, None, None]
        weights = 1 / (1 + np.sum(offsets**2, axis=2, keepdims=True))
        middle = np.sum(weights**2 * offsets, axis=1, keepdims=True) / np.sum(weights**2, axis=1, keepdims=True)
        self.axes = np.linalg.svd(weights * (offsets - middle))[2]  # (points, 3, 3): the normal comes last.
        u, v, height = np.moveaxis(offsets @ self.axes.mT, 2, 0)
        terms = weights * np.stack([u, v, u * u / 2, u * v, v * v / 2], axis=2)
        found = np.linalg.solve(terms.mT @ terms + _RIDGE**2 * np.eye(5), terms.mT @ (weights * height[..., None]))
        self.slope, self.curvature = found[:, :2, 0], found[:, [[2, 3], [3, 4]], 0] / self.reach[:, None, None]
        self.owners, self.start, self.spacings = sliding.repeat(2), np.zeros(2 * len(sliding)), self.reach.repeat(2)

    def spaced_like(self, reference: Array) -> Array:
        return self.start

    def place(self, coordinates: Array, points: Array) -> Array:
        within = coordinates.reshape(-1, 2)
        bend = np.vecdot(self.curvature, within[:, None])
        local = np.column_stack([within, np.vecdot(self.slope + bend / 2, within)])
        points[self.sliding] = self.centres + (local[:, None] @ self.axes)[:, 0]
        return (self.axes[:, :2] + (self.slope + bend)[..., None] * self.axes[:, 2:]).reshape(-1, 3)

    def nearest_allowed(self, coordinates: Array) -> Array:
        within = coordinates.reshape(-1, 2)
        return (within / np.maximum(np.linalg.norm(within, axis=1) / self.reach, 1)[:, None]).ravel()


class Semilandmarks:
    """Represent the k coordinates that say where a shape's semilandmarks lie. Each moves one landmark, its owner."""

    def __init__(self, shape: Array, topology: Topology) -> None:
        self.shape = shape
        self.present = ~np.isnan(shape[:, 0])
        curves = [
            Curve(shape, run, sliding)
            for curve in topology.sliding_curves
            for run, sliding in _runs(curve, self.present)
            if sliding.any() and np.ptp(shape[list(run.points)], axis=0).any()
        ]
        self.parts: list[Curves | SurfacePatches] = [Curves(curves)] if curves else []
        on_surface = np.array([i for i in topology.surface if self.present[i]])
        if len(on_surface) and len(np.unique(shape[self.present], axis=0)) > _NEAREST:
            self.parts.append(SurfacePatches(shape, on_surface))
        self.owners = np.concatenate([np.zeros(0, int), *(x.owners for x in self.parts)])
        self.start = np.concatenate([[], *(x.start for x in self.parts)])
        self.spacings = np.concatenate([[], *(x.spacings for x in self.parts)])
        self._ends = np.cumsum([len(x.owners) for x in self.parts])

    def _each(self, coordinates: Array) -> "zip[tuple[Curves | SurfacePatches, Array]]":
        return zip(self.parts, np.split(coordinates, self._ends.astype(int)), strict=False)

    def spaced_like(self, reference: Array) -> Array:
        return self.nearest_allowed(np.concatenate([[], *(x.spaced_like(reference) for x in self.parts)]))

    def at(self, coordinates: Array) -> Placement:
        points = self.shape.copy()
        return Placement(points, np.vstack([points[:0], *(x.place(own, points) for x, own in self._each(coordinates))]))

    def nearest_allowed(self, coordinates: Array) -> Array:
        return np.concatenate([[], *(x.nearest_allowed(own) for x, own in self._each(coordinates))])

    def directions(self) -> Array:
        """Return `(N d, k)`: the unit tangents where the semilandmarks are."""
        tangents = self.at(self.start).tangents
        found = np.zeros((*self.shape.shape, len(self.owners)))
        found[self.owners, :, np.arange(len(tangents))] = tangents / np.linalg.norm(tangents, axis=1, keepdims=True)
        return found.reshape(self.shape.size, -1)


def _arc(points: Array) -> Array:
    return np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])


def _runs(curve: SlidingCurve, present: Mask) -> list[tuple[SlidingCurve, Mask]]:
    """Split a curve at its missing points, and say which of each run's points slide."""
    points = np.array(curve.points)
    sliding = np.ones(len(curve.points), bool)
    if not curve.closed:
        sliding[[0, -1]] = False
    elif present[points].all():
        return [(curve, sliding)]
    else:
        points = np.roll(points, -present[points].argmin())
    pieces = (x[present[points[x]]] for x in np.split(np.arange(len(points)), np.flatnonzero(~present[points])))
    return [(SlidingCurve(tuple(points[x]), False), sliding[x]) for x in pieces if len(x) > 1]
