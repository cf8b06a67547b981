"""Record the curves that a file declares among its landmarks, and resample them if `data.curves` asks for that."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Indices
from ...errors import InputError
from ...shapes.outlines import resample_polygon
from ...shapes.topology import SlidingCurve, Topology
from ..landmarks import Landmarks, ReadOptions

# The advice for specimens whose curves have different numbers of points
DIFFERING_CURVES_ADVICE = "set data.curves to the number of points that each is to have, or to false"


def declare_curves(
    landmarks: Landmarks,
    curve_points: Iterable[Sequence[int]],
    options: ReadOptions,
    curve_names: Sequence[str] | None = None,
) -> Landmarks:
    """Return the landmarks with a topology in which some runs of consecutive landmarks are curves.

    Parameters
    ----------
    landmarks
        The shapes, with the points of their curves among the landmarks.
    curve_points
        For each curve, in the order in which they stand, the positions of its points, counted from 0. A closed curve
        ends with its first point again. An empty curve is passed over.
    options
        If `data.curves` has counts, one for all curves or one for each, every curve's points are replaced by so many
        evenly spaced ones. Otherwise the coordinates stay as they are.
    curve_names
        What to call each curve in the labels of resampled points, as in `jaw.1`. By default they are `curve1`, `curve2`
        and so on. Unlabelled landmarks stay unlabelled.
    """
    curves = [SlidingCurve.of(points) for points in curve_points if len(points)]
    if isinstance(options.curves, bool) or not curves:
        listed_curves = tuple(curve.point_sequence for curve in curves if len(curve.points) > 1)
        return replace(landmarks, topology=Topology(listed_curves))

    counts = options.curves
    if len(counts) == 1:
        counts = counts * len(curves)
    if len(counts) != len(curves):
        raise InputError(f"{landmarks.names[0]} has {len(curves)} curves, but data.curves has {len(counts)} counts")

    if not curve_names:
        curve_names = [f"curve{i + 1}" for i in range(len(curves))]
    return _resample_curves(landmarks, curves, counts, curve_names)


def declare_outlines(landmarks: Landmarks, lines: Sequence[Indices], options: ReadOptions) -> Landmarks:
    """Return one unlabelled shape with a mesh file's `lines` as its curves, if each point lies on just one of them.

    Lines that branch, leave points out or lie among faces are only a wireframe. Points keep their order in the file,
    unless `data.curves` has them resampled.
    """
    curves = [SlidingCurve.of(line.tolist()) for line in lines]
    order = [point for curve in curves for point in curve.points]
    passes_each_point_once = sorted(order) == list(range(landmarks.shapes.shape[1]))
    if not passes_each_point_once or landmarks.topology.faces or options.curves is False:
        return landmarks
    if any(len(curve.points) < 3 for curve in curves):
        return landmarks

    if options.curves is True:
        return declare_curves(landmarks, [curve.point_sequence for curve in curves], options)
    new_positions = np.argsort(order)
    runs = [new_positions[line].tolist() for line in lines]
    return declare_curves(replace(landmarks, shapes=landmarks.shapes[:, order], links=()), runs, options)


def _resample_curves(
    landmarks: Landmarks, curves: list[SlidingCurve], counts: Sequence[int], curve_names: Sequence[str]
) -> Landmarks:
    """Replace each curve by its count of evenly spaced points, and keep the landmarks between curves in their order."""
    old_labels = landmarks.landmark_names
    pieces = []
    labels: list[str] = []
    new_curves = []
    previous_stop = 0

    for curve, count, name in zip(curves, counts, curve_names, strict=True):
        start = curve.points[0]
        stop = curve.points[-1] + 1

        # The fixed landmarks before this curve
        pieces.append(landmarks.shapes[:, previous_stop:start])
        labels += old_labels[previous_stop:start]

        new_points = tuple(range(len(labels), len(labels) + count))
        new_curves.append(SlidingCurve(new_points, curve.is_closed).point_sequence)
        resampled_points = [_resample_curve(shape[start:stop], count, curve.is_closed) for shape in landmarks.shapes]
        pieces.append(np.array(resampled_points))
        labels += [f"{name}.{i + 1}" for i in range(count)]
        previous_stop = stop

    # The fixed landmarks after the last curve
    pieces.append(landmarks.shapes[:, previous_stop:])
    labels += old_labels[previous_stop:]

    if landmarks.labels:
        landmarks = replace(landmarks, labels=labels)
    return replace(landmarks, shapes=np.concatenate(pieces, axis=1), topology=Topology(tuple(new_curves)))


def _resample_curve(points: Array, count: int, is_closed: bool) -> Array:
    """Return `count` points `(count, d)`, evenly spaced along the polygon through the `points`.

    A curve with a missing point has an unknown length, so all of it is missing.
    """
    if np.isnan(points).any():
        return np.full((count, points.shape[1]), np.nan)
    return resample_polygon(points, count, is_closed)
