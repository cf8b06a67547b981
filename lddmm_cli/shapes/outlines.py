"""Find and resample landmarks that are points along an outline.

A *step* is the vector from one landmark to the next, in the order in which they are listed.
"""

import numpy as np

from ..core.arrays import Array, Indices
from ..core.model import radius
from .topology import LandmarkGroups

# These say what makes a run of landmarks a curve. They are judgements, not tuned on data.
_BREAK_RATIO = 2.2  # A step so many times as long as those around it ends a run. One skipped point, at 2, does not.
_STEPS_EITHER_SIDE = 3  # The steps around one are so many before it, and so many after.
_STRAIGHT_COSINE = 0.7  # The cosine of the turn, about 45 degrees, up to which a run goes straight on
_MIN_STRAIGHT_SHARE = 0.7  # A curve goes straight on at more than this share of its points.
_MIN_CURVE_POINTS = 8  # Fewer points line up by chance.

# Points that are nearer than this share of a shape's radius are the same but for rounding. A round number, not tuned.
_SAME_POINT_TOLERANCE = 1e-9


def find_curves(shape: Array, declared: LandmarkGroups = ()) -> list[Indices]:
    """Return the curves of a `shape` `(N, d)`, each as its landmarks in order. A closed one ends with its first.

    If any curves are `declared`, those are returned. Otherwise the curves are guessed: they are the long runs of
    consecutive landmarks that have no jump, and mostly go straight on.
    """
    if declared:
        return [np.array(curve) for curve in declared]

    steps = np.diff(shape, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    is_jump = lengths > _BREAK_RATIO * _running_median(lengths)
    runs = np.split(np.arange(len(shape)), np.flatnonzero(is_jump) + 1)

    curves = []
    for run in runs:
        if len(run) < _MIN_CURVE_POINTS or not _is_mostly_straight(run, steps, lengths):
            continue

        closing_length = np.linalg.norm(shape[run[-1]] - shape[run[0]])
        is_closed = closing_length < _BREAK_RATIO * np.median(lengths[run[:-1]])
        curves.append(np.append(run, run[0]) if is_closed else run)
    return curves


def _running_median(lengths: Array) -> Array:
    """Return the median length of each step and those around it, or zeros if there are too few steps."""
    if len(lengths) <= _STEPS_EITHER_SIDE:
        return np.zeros(len(lengths))

    padded = np.pad(lengths, _STEPS_EITHER_SIDE, mode="reflect")
    window = 2 * _STEPS_EITHER_SIDE + 1
    return np.array([np.median(padded[start : start + window]) for start in range(len(lengths))])


def _is_mostly_straight(run: Indices, steps: Array, lengths: Array) -> bool:
    """Tell whether a run of landmarks turns little at most of its inner points, given all the shape's steps."""
    incoming = run[:-2]
    outgoing = incoming + 1
    dot_products = np.vecdot(steps[incoming], steps[outgoing])
    goes_straight = dot_products > _STRAIGHT_COSINE * lengths[incoming] * lengths[outgoing]
    return bool(goes_straight.mean() > _MIN_STRAIGHT_SHARE)


def repeats_first_point(shapes: Array) -> bool:
    """Tell whether the last landmark repeats the first, in each of the `shapes` `(n, N, d)` that has both.

    It is False if no shape has both, or if there are fewer than four landmarks.
    """
    end_distances = np.linalg.norm(shapes[:, -1] - shapes[:, 0], axis=1)
    end_distances = end_distances[~np.isnan(end_distances)]
    first_shape = shapes[0][~np.isnan(shapes[0, :, 0])]
    if shapes.shape[1] <= 3 or len(end_distances) == 0 or len(first_shape) == 0:
        return False
    return bool(end_distances.max() <= _SAME_POINT_TOLERANCE * radius(first_shape))


def arc_lengths(points: Array) -> Array:
    """Return the distance `(N,)` of each of the `points` `(N, d)` from the first, along the polygon through them."""
    step_lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.concatenate([[0], np.cumsum(step_lengths)])


def resample_polygon(points: Array, count: int, closed: bool) -> Array:
    """Return `count` points `(count, d)`, evenly spaced along the polygon through `points` `(N, d)`.

    They start at the first point. On an open polygon they end at the last; a `closed` one goes on back to the first,
    which is not repeated.
    """
    if closed:
        points = np.vstack([points, points[:1]])

    arc = arc_lengths(points)
    new_arc = np.linspace(0, arc[-1], count, endpoint=not closed)
    return np.column_stack([np.interp(new_arc, arc, coordinate) for coordinate in points.T])
