"""Define where a shape's semilandmarks may go: along splines through its curves, and over patches of its surface.

A shape has N landmarks in d dimensions. Its semilandmarks are placed by k *coordinates*: one for a slider on a curve,
and two for a point on a surface. The landmark that a coordinate moves is its *owner*, and its *spacing* is the usual
distance between landmarks there.

`Semilandmarks` is all that other modules use. It joins the coordinates of `Curves` and of `SurfacePatches`, which have
the same methods. See "Semilandmarks" in docs/methods/inference.md.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PPoly
from scipy.optimize import isotonic_regression
from scipy.spatial import KDTree

from ...core.arrays import Array, Indices, Mask
from ..outlines import arc_lengths
from ..topology import SlidingCurve, Topology

# The numbers below are judgements: round ones that were not tuned.

# A point within so many spacings of the one before is no knot: the direction between them is digitising error.
_MIN_KNOT_GAP = 0.05
# Neighbours on a curve stay so many spacings apart.
_MIN_SLIDER_GAP = 0.02
# A tangent is the chord from so many spacings before a point to so many after, since noise turns the true tangent.
_HALF_CHORD_SPACINGS = 2
# On a short curve, the chord reaches no more than this share of the length either way.
_MAX_CHORD_SHARE = 1 / 8

# A patch is fitted to so many neighbours,
_PATCH_FIT_NEIGHBOURS = 10
# and reaches as far as the nearest so many lie on average.
_PATCH_REACH_NEIGHBOURS = 3
# The square of this is a ridge, which keeps a patch flat where its points do not show a curvature.
_PATCH_RIDGE = 1e-2


class Placement(NamedTuple):
    """Hold a shape with its semilandmarks at some coordinates."""

    points: Array  # (N, d)
    tangents: Array  # (k, d): how each coordinate moves its landmark


class Curve:
    """Represent a cubic spline through a run of landmarks.

    A slider's coordinate is the spline's parameter, which is the distance along the polygon through the landmarks.
    """

    landmarks: list[int]  # The run's landmarks, with the first again at the end if it is closed
    slider_positions: Indices  # (sliders,): their positions in the run
    owners: Indices  # (sliders,): their landmarks
    start: Array  # (sliders,): their coordinates as they were digitised
    # (2,): whether the first and the last landmark are fixed, so that the sliders must keep off them
    has_fixed_ends: Mask
    is_closed: bool
    length: float  # Of the polygon
    spacing: float  # The mean length of its sides
    spline: CubicSpline

    def __init__(self, shape: Array, run: SlidingCurve, is_slider: Mask) -> None:
        """Fit the spline to a `run` of the landmarks of a `shape` `(N, d)`. `is_slider` has a flag for each of them."""
        self.landmarks = list(run.point_sequence)
        self.is_closed = run.is_closed

        points = shape[self.landmarks]
        arc = arc_lengths(points)
        self.length = arc[-1]
        self.spacing = arc[-1] / (len(arc) - 1)

        # Both ends are knots, and so is each inner point that is clear of the point before it and of the end.
        min_gap = _MIN_KNOT_GAP * self.spacing
        is_clear = (np.diff(arc)[:-1] > min_gap) & (arc[1:-1] < self.length - min_gap)
        is_knot = np.array([True, *is_clear, True])
        boundary_condition = "periodic" if run.is_closed else "not-a-knot"
        self.spline = CubicSpline(arc[is_knot], points[is_knot], bc_type=boundary_condition)

        self.slider_positions = np.flatnonzero(is_slider)
        self.owners = np.array(run.points)[is_slider]
        self.start = arc[self.slider_positions]
        self.has_fixed_ends = ~is_slider[[0, -1]]

    def spaced_like(self, reference: Array) -> Array:
        """Return the coordinates that divide this curve in the same proportions as in the `reference` `(N, d)`.

        That forgets how the curve was spaced. A closed curve has no ends to go by, so its sliders are then shifted
        together, to where they were digitised on average.
        """
        reference_arc = arc_lengths(reference[self.landmarks])
        reference_length = reference_arc[-1]
        if reference_length == 0:
            coordinates = np.zeros(len(self.slider_positions))
        else:
            coordinates = reference_arc[self.slider_positions] * self.length / reference_length

        if self.is_closed:
            return coordinates + np.mean(self.start - coordinates)
        return coordinates

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Return the nearest coordinates that keep the sliders in order, apart, and between an open curve's ends.

        Once i times the least gap is taken off the i-th coordinate, they need only not decrease. The nearest such
        sequence is the isotonic regression.
        """
        count = len(coordinates)
        min_gap = _MIN_SLIDER_GAP * self.spacing
        reserved = min_gap * np.arange(count)

        if not self.is_closed:
            first_is_fixed, last_is_fixed = self.has_fixed_ends
            start_margin = min_gap if first_is_fixed else 0.0
            end_margin = min_gap if last_is_fixed else 0.0
            ordered = isotonic_regression(coordinates - reserved).x
            return ordered.clip(start_margin, self.length - end_margin - reserved[-1]) + reserved

        # Cut a closed curve at its widest gap. The sliders before the cut then come last, one lap further on.
        gaps = np.diff(coordinates, append=coordinates[0] + self.length)
        first = 1 + gaps.argmax()
        laps = self.length * (np.arange(count) < first)
        unrolled = np.roll(coordinates + laps, -first)
        ordered = isotonic_regression(unrolled - reserved).x + reserved
        return np.roll(ordered, first) - laps


class Curves:
    """Represent all of a shape's curves, laid end to end in one piecewise polynomial, which one call evaluates."""

    curves: list[Curve]
    spline: PPoly

    # These have an entry for each slider.
    owners: Indices
    start: Array  # Its coordinate as it was digitised
    curve_of_slider: Indices  # Its curve
    next_slider: Indices  # The next slider on its curve. The last is followed by the first.
    is_closed: Mask  # Whether its curve is closed
    lengths: Array  # Its curve's length
    spacings: Array  # Its curve's spacing
    offsets: Array  # Where its curve begins in the joint spline
    # (3, sliders): from its coordinate to the start of its chord, to itself, and to the chord's end
    chord_offsets: Array

    def __init__(self, curves: list[Curve]) -> None:
        """Join one or more `curves`, whose sliders' coordinates then follow one another."""
        self.curves = curves
        self.owners = np.concatenate([curve.owners for curve in curves])
        self.start = np.concatenate([curve.start for curve in curves])

        slider_counts = [len(curve.owners) for curve in curves]
        self.curve_of_slider = np.arange(len(curves)).repeat(slider_counts)
        self.is_closed = np.repeat([curve.is_closed for curve in curves], slider_counts)
        self.lengths = np.repeat([curve.length for curve in curves], slider_counts)
        self.spacings = np.repeat([curve.spacing for curve in curves], slider_counts)

        sliders_by_curve = [np.flatnonzero(self.curve_of_slider == index) for index in range(len(curves))]
        self.next_slider = np.concatenate([np.roll(sliders, -1) for sliders in sliders_by_curve])

        # Each curve gets twice its length, over which its last piece runs on, so that no two curves share an end.
        boundaries = np.cumsum([0, *(2 * curve.length for curve in curves)])
        curve_offsets = boundaries[:-1]
        knots = [curve.spline.x[:-1] + offset for curve, offset in zip(curves, curve_offsets, strict=True)]
        coefficients = np.hstack([curve.spline.c for curve in curves])
        self.spline = PPoly(coefficients, np.concatenate([*knots, boundaries[-1:]]))
        self.offsets = curve_offsets.repeat(slider_counts)

        half_chords = np.minimum(_HALF_CHORD_SPACINGS * self.spacings, _MAX_CHORD_SHARE * self.lengths)
        self.chord_offsets = np.outer([-1, 0, 1], half_chords)

    def spaced_like(self, reference: Array) -> Array:
        """Return the coordinates that divide each curve in the same proportions as in the `reference` `(N, d)`."""
        return np.concatenate([curve.spaced_like(reference) for curve in self.curves])

    def place(self, coordinates: Array, points: Array) -> Array:
        """Write the sliders' places at some `coordinates` into `points` `(N, d)`, and return their unit tangents.

        The tangents `(sliders, d)` lie along chords, which noise turns less than it does the spline's derivative.
        """
        arc = coordinates + self.chord_offsets
        arc = np.where(self.is_closed, arc % self.lengths, arc.clip(0, self.lengths))
        chord_starts, slider_points, chord_ends = self.spline(arc + self.offsets)
        points[self.owners] = slider_points

        chord_vectors = chord_ends - chord_starts
        chord_lengths = np.linalg.norm(chord_vectors, axis=1) + 1e-300
        return chord_vectors / chord_lengths[:, None]

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Return the nearest coordinates at which no slider crowds or passes its neighbour, or the end of its curve."""
        is_last = self.next_slider <= np.arange(len(coordinates))
        next_coordinates = coordinates[self.next_slider] + self.lengths * is_last
        to_next = next_coordinates - coordinates
        to_end = np.where(self.is_closed, np.inf, np.minimum(coordinates, self.lengths - coordinates))
        is_crowded = np.minimum(to_next, to_end) < _MIN_SLIDER_GAP * self.spacings

        allowed = coordinates.copy()
        for index in np.unique(self.curve_of_slider[is_crowded]):
            on_curve = self.curve_of_slider == index
            allowed[on_curve] = self.curves[index].nearest_allowed(coordinates[on_curve])
        return allowed


class SurfacePatches:
    """Represent the surface about each of its semilandmarks by a quadric through it, fitted to its neighbours.

    A point has two coordinates w, in the plane of its neighbours and from where it was digitised. There the patch has
    the height h(w) = slope . w + w^T curvature w / 2 above that plane.
    """

    landmarks: Indices  # (points,): the landmarks that slide
    centres: Array  # (points, 3): where they were digitised
    reach: Array  # (points,): how far each may go in its plane
    axes: Array  # (points, 3, 3): orthonormal rows, two in the plane and then its normal
    slope: Array  # (points, 2)
    curvature: Array  # (points, 2, 2)

    # These have an entry for each coordinate, and so two for each point.
    owners: Indices
    start: Array  # Zero
    spacings: Array

    def __init__(self, shape: Array, landmarks: Indices) -> None:
        """Fit a patch about each of some `landmarks` of a `shape` `(N, 3)`, to the nearest of all its points."""
        self.landmarks = landmarks
        self.centres = shape[landmarks]

        # The nearest point of all is the centre itself, so the neighbours' ranks start at 2.
        distinct_points = np.unique(shape[~np.isnan(shape[:, 0])], axis=0)
        neighbour_count = min(_PATCH_FIT_NEIGHBOURS, len(distinct_points) - 1)
        distances, neighbours = KDTree(distinct_points).query(self.centres, k=range(2, 2 + neighbour_count))
        self.reach = distances[:, :_PATCH_REACH_NEIGHBOURS].mean(1)

        # The patch is fitted in units of its reach, and nearer neighbours weigh more.
        offsets = (distinct_points[neighbours] - self.centres[:, None]) / self.reach[:, None, None]
        weights = 1 / (1 + np.sum(offsets**2, axis=2, keepdims=True))
        self.axes = _principal_axes(offsets, weights)
        self.slope, curvature_in_reaches = _fit_quadrics(offsets @ self.axes.mT, weights)
        self.curvature = curvature_in_reaches / self.reach[:, None, None]

        self.owners = landmarks.repeat(2)
        self.start = np.zeros(2 * len(landmarks))
        self.spacings = self.reach.repeat(2)

    def spaced_like(self, reference: Array) -> Array:
        """Return the coordinates of the points as they were digitised, since a surface is not spaced again."""
        return self.start

    def place(self, coordinates: Array, points: Array) -> Array:
        """Write the semilandmarks' places at some `coordinates` into `points` `(N, 3)`, and return their tangents.

        The tangents `(coordinates, 3)` are the derivatives of the places by each coordinate.
        """
        w = coordinates.reshape(-1, 2)
        slope_change = np.vecdot(self.curvature, w[:, None])
        heights = np.vecdot(self.slope + slope_change / 2, w)
        local_points = np.column_stack([w, heights])
        points[self.landmarks] = self.centres + (local_points[:, None] @ self.axes)[:, 0]

        plane_axes = self.axes[:, :2]
        normals = self.axes[:, 2:]
        tangents = plane_axes + (self.slope + slope_change)[..., None] * normals
        return tangents.reshape(-1, 3)

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Return the coordinates, with each point that lies beyond its patch's reach drawn back to the rim."""
        w = coordinates.reshape(-1, 2)
        overshoot = np.maximum(np.linalg.norm(w, axis=1) / self.reach, 1)
        return (w / overshoot[:, None]).ravel()


def _principal_axes(offsets: Array, weights: Array) -> Array:
    """Return the principal axes `(points, 3, 3)` of each point's neighbours, as rows with the least varying last.

    `offsets` is `(points, neighbours, 3)`. The `weights` `(points, neighbours, 1)` multiply the deviations.
    """
    squared_weights = weights**2
    centroids = np.sum(squared_weights * offsets, axis=1, keepdims=True) / np.sum(
        squared_weights, axis=1, keepdims=True
    )
    return np.linalg.svd(weights * (offsets - centroids)).Vh


def _fit_quadrics(local_offsets: Array, weights: Array) -> tuple[Array, Array]:
    """Fit h = a u + b v + c u^2 / 2 + e u v + f v^2 / 2 to each point's neighbours, by weighted ridge regression.

    `local_offsets` `(points, neighbours, 3)` has u, v and h, and the `weights` multiply the residuals. Return the
    slopes [a, b] as `(points, 2)`, and the curvatures [[c, e], [e, f]] as `(points, 2, 2)`.
    """
    u, v, heights = np.moveaxis(local_offsets, 2, 0)
    predictors = weights * np.stack([u, v, u * u / 2, u * v, v * v / 2], axis=2)
    gram = predictors.mT @ predictors + _PATCH_RIDGE**2 * np.eye(5)
    coefficients = np.linalg.solve(gram, predictors.mT @ (weights * heights[..., None]))

    slopes = coefficients[:, :2, 0]
    curvatures = coefficients[:, [[2, 3], [3, 4]], 0]
    return slopes, curvatures


class Semilandmarks:
    """Represent the k coordinates that say where one shape's semilandmarks lie, on its curves and its surface."""

    shape: Array  # (N, d), as it was digitised
    present: Mask  # (N,): the landmarks that it has
    parts: list[Curves | SurfacePatches]  # At most one of each, whose coordinates follow one another
    owners: Indices  # (k,): the landmark that each coordinate moves
    start: Array  # (k,): the coordinates as the shape was digitised
    spacings: Array  # (k,): the usual distance between landmarks, at each coordinate's owner

    def __init__(self, shape: Array, topology: Topology) -> None:
        """Fit the curves and patches of a `shape` `(N, d)`, for those semilandmarks of the `topology` that it has."""
        self.shape = shape
        self.present = ~np.isnan(shape[:, 0])

        self.parts = []
        curves = _fit_curves(shape, topology, self.present)
        if curves:
            self.parts.append(Curves(curves))

        on_surface = np.array([landmark for landmark in topology.surface if self.present[landmark]])
        if len(on_surface):
            distinct_points = np.unique(shape[self.present], axis=0)
            if len(distinct_points) > _PATCH_REACH_NEIGHBOURS:
                self.parts.append(SurfacePatches(shape, on_surface))

        self.owners = np.concatenate([np.zeros(0, int), *(part.owners for part in self.parts)])
        self.start = _join([part.start for part in self.parts])
        self.spacings = _join([part.spacings for part in self.parts])

    def _split_by_part(self, coordinates: Array) -> Iterator[tuple[Curves | SurfacePatches, Array]]:
        """Yield each part with its own coordinates."""
        first = 0
        for part in self.parts:
            stop = first + len(part.owners)
            yield part, coordinates[first:stop]
            first = stop

    def spaced_like(self, reference: Array) -> Array:
        """Return allowed coordinates `(k,)` that space the curves as in the `reference`. Surface points stay put."""
        coordinates = _join([part.spaced_like(reference) for part in self.parts])
        return self.nearest_allowed(coordinates)

    def place(self, coordinates: Array) -> Placement:
        """Return the shape's points with the semilandmarks at some `coordinates` `(k,)`, and the tangents there."""
        points = self.shape.copy()
        tangents = [np.zeros((0, points.shape[1]))]
        for part, part_coordinates in self._split_by_part(coordinates):
            tangents.append(part.place(part_coordinates, points))
        return Placement(points, np.vstack(tangents))

    def nearest_allowed(self, coordinates: Array) -> Array:
        """Return the nearest coordinates `(k,)` with sliders in order on their curves, and points on their patches."""
        allowed = []
        for part, part_coordinates in self._split_by_part(coordinates):
            allowed.append(part.nearest_allowed(part_coordinates))
        return _join(allowed)

    def tangent_directions(self) -> Array:
        """Return the displacements `(N d, k)` by which the shape can slide from where it was digitised.

        Each column moves one coordinate's owner along its unit tangent.
        """
        tangents = self.place(self.start).tangents
        unit_tangents = tangents / np.linalg.norm(tangents, axis=1, keepdims=True)

        k = len(self.owners)
        displacements = np.zeros((*self.shape.shape, k))
        displacements[self.owners, :, np.arange(k)] = unit_tangents
        return displacements.reshape(self.shape.size, -1)


def _join(vectors: list[Array]) -> Array:
    """Concatenate some vectors, of which there may be none."""
    return np.concatenate([np.zeros(0), *vectors])


def _fit_curves(shape: Array, topology: Topology, present: Mask) -> list[Curve]:
    """Return a spline for each unbroken run of the shape's sliding curves that has a slider and some length."""
    curves = []
    for whole_curve in topology.sliding_curves:
        for run, is_slider in _split_at_gaps(whole_curve, present):
            has_length = np.ptp(shape[list(run.points)], axis=0).any()
            if is_slider.any() and has_length:
                curves.append(Curve(shape, run, is_slider))
    return curves


def _split_at_gaps(curve: SlidingCurve, present: Mask) -> list[tuple[SlidingCurve, Mask]]:
    """Split a curve at its missing points, and return each run of two or more with a mask of its points that slide.

    Only the two ends of an open curve are fixed, so a point beside a gap still slides.
    """
    points = np.array(curve.points)
    is_slider = np.ones(len(points), bool)
    if not curve.is_closed:
        is_slider[[0, -1]] = False
    elif present[points].all():
        return [(curve, is_slider)]
    else:
        # Start at a gap, so that no run is cut where the list happens to end.
        first_gap = present[points].argmin()
        points = np.roll(points, -first_gap)

    is_present = present[points]
    runs = []
    for piece in np.split(np.arange(len(points)), np.flatnonzero(~is_present)):
        positions = piece[is_present[piece]]
        if len(positions) > 1:
            run = SlidingCurve(tuple(points[positions]), is_closed=False)
            runs.append((run, is_slider[positions]))
    return runs
