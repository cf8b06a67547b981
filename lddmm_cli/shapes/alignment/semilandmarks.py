"""Where the semilandmarks of one shape may go: along splines through its curves, and over patches of its surface."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from ...core.model import Array, Mask
from ..topology import SlidingCurve, Topology

_COINCIDENT = 0.05  # Of the spacing. The direction from a point to one so near is digitising error.
_LEAST_GAP = 0.02  # Of the spacing, between neighbours on a curve
_NEIGHBOURS, _NEAREST = 10, 3  # A patch is fitted to so many points, and reaches as far as the nearest few.
_RIDGE = 1e-2  # Keeps a patch flat where its points do not show a curvature.


class Placement(NamedTuple):
    points: Array  # (N, d)
    tangents: Array  # (k, d): how each coordinate moves its landmark


class Curve:
    """A cubic spline through a run of landmarks. The coordinate of a slider is its chord length along it."""

    def __init__(self, shape: Array, run: SlidingCurve, sliding: Mask) -> None:
        self.order, self.sliding = list(run.listed), np.flatnonzero(sliding)
        points, arc = shape[self.order], _arc(shape[self.order])
        self.closed, self.length, self.spacing = run.closed, arc[-1], arc[-1] / (len(arc) - 1)
        inner = (np.diff(arc)[:-1] > _COINCIDENT * self.spacing) & (arc[1:-1] < arc[-1] - _COINCIDENT * self.spacing)
        knots = np.array([True, *inner, True])
        self.spline = CubicSpline(arc[knots], points[knots], bc_type="periodic" if run.closed else "not-a-knot")
        self.owners, self.start = np.array(run.points)[sliding], arc[self.sliding]
        self.spacings, self.margins = np.full(len(self.owners), self.spacing), ~sliding[[0, -1]]

    def spaced_like(self, reference: Array) -> Array:
        """Divide the curve in the proportions of the reference's, which forgets how it was spaced."""
        arc = _arc(reference[self.order])
        even = arc[self.sliding] * self.length / (arc[-1] or np.inf)
        return even + np.mean(self.start - even) * self.closed

    def place(self, coordinates: Array, points: Array) -> Array:
        """Move the sliders among the `points`, and return their tangents."""
        points[self.owners] = self.spline(coordinates)
        return self.spline(coordinates, 1)

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Put the sliders in order, and between the ends of an open curve."""
        count, gap = len(coordinates), _LEAST_GAP * self.spacing
        steps = gap * np.arange(count)
        if not self.closed:
            low, high = gap * self.margins[0], self.length - gap * self.margins[1] - steps[-1]
            return isotonic_regression(coordinates - steps).x.clip(low, high) + steps
        first = 1 + np.diff(coordinates, append=coordinates[0] + self.length).argmax()  # Cut it at its widest gap.
        laps = self.length * (np.arange(count) < first)
        return np.roll(isotonic_regression(np.roll(coordinates + laps, -first) - steps).x + steps, first) - laps


class SurfacePatches:
    """Each surface point has a quadric through it, fitted to its neighbours, and two coordinates in its plane."""

    def __init__(self, shape: Array, sliding: np.ndarray) -> None:
        distinct = np.unique(shape[~np.isnan(shape[:, 0])], axis=0)
        distances, near = KDTree(distinct).query(shape[sliding], range(2, min(_NEIGHBOURS + 2, len(distinct) + 1)))
        self.sliding, self.centres, self.reach = sliding, shape[sliding], distances[:, :_NEAREST].mean(1)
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
    """The k coordinates that say where a shape's semilandmarks lie. Each moves one landmark, its owner."""

    def __init__(self, shape: Array, topology: Topology) -> None:
        self.shape, self.present = shape, ~np.isnan(shape[:, 0])
        self.parts: list[Curve | SurfacePatches] = [
            Curve(shape, run, sliding)
            for curve in topology.sliding_curves
            for run, sliding in _runs(curve, self.present)
            if sliding.any() and np.ptp(shape[list(run.points)], axis=0).any()
        ]
        on_surface = np.array([i for i in topology.surface if self.present[i]])
        if len(on_surface) and len(np.unique(shape[self.present], axis=0)) > _NEAREST:
            self.parts.append(SurfacePatches(shape, on_surface))
        self.owners = np.concatenate([np.zeros(0, int), *(x.owners for x in self.parts)])
        self.start = np.concatenate([[], *(x.start for x in self.parts)])
        self.spacings = np.concatenate([[], *(x.spacings for x in self.parts)])
        self._ends = np.cumsum([len(x.owners) for x in self.parts])

    def _each(self, coordinates: Array) -> "zip[tuple[Curve | SurfacePatches, Array]]":
        return zip(self.parts, np.split(coordinates, self._ends.astype(int)), strict=False)

    def spaced_like(self, reference: Array) -> Array:
        return self.nearest_allowed(np.concatenate([[], *(x.spaced_like(reference) for x in self.parts)]))

    def at(self, coordinates: Array) -> Placement:
        points = self.shape.copy()
        return Placement(points, np.vstack([points[:0], *(x.place(own, points) for x, own in self._each(coordinates))]))

    def nearest_allowed(self, coordinates: Array) -> Array:
        return np.concatenate([[], *(x.nearest_allowed(own) for x, own in self._each(coordinates))])

    def directions(self) -> Array:
        """`(N d, k)`: the unit tangents where the semilandmarks are."""
        tangents, found = self.at(self.start).tangents, np.zeros((*self.shape.shape, len(self.owners)))
        found[self.owners, :, np.arange(len(tangents))] = tangents / np.linalg.norm(tangents, axis=1, keepdims=True)
        return found.reshape(self.shape.size, -1)


def _arc(points: Array) -> Array:
    return np.cumsum([0, *np.linalg.norm(np.diff(points, axis=0), axis=1)])


def _runs(curve: SlidingCurve, present: Mask) -> list[tuple[SlidingCurve, Mask]]:
    """Split a curve at its missing points, and say which of each run's points slide."""
    points, sliding = np.array(curve.points), np.ones(len(curve.points), bool)
    if not curve.closed:
        sliding[[0, -1]] = False
    elif present[points].all():
        return [(curve, sliding)]
    else:
        points = np.roll(points, -present[points].argmin())
    pieces = (x[present[points[x]]] for x in np.split(np.arange(len(points)), np.flatnonzero(~present[points])))
    return [(SlidingCurve(tuple(points[x]), False), sliding[x]) for x in pieces if len(x) > 1]
