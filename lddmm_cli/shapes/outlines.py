"""Find and resample landmarks that are points along an outline."""

import numpy as np

from ..core.arrays import Array
from ..core.model import radius
from .topology import Groups

# What makes a run of landmarks a curve.
_BREAK = 2.2  # A step this many times its neighbours' ends it; one skipped point does not.
_STRAIGHT = 0.7  # The cosine of a turn, about 45 degrees, up to which it goes straight on,
_MOSTLY = 0.7  # as it must at this share of its points.
_SHORTEST = 8  # Fewer points line up by chance.


def curves_of(shape: Array, declared: Groups = ()) -> list[np.ndarray]:
    """Find runs of landmarks that look like curves, unless some are `declared`. A closed one ends with its first."""
    if declared:
        return list(map(np.array, declared))
    steps = np.diff(shape, axis=0)
    runs = []
    lengths = np.linalg.norm(steps, axis=1)
    padded = np.pad(lengths, 3, "reflect") if len(lengths) > 3 else np.zeros(len(lengths) + 6)
    usual = np.array([np.median(padded[i : i + 7]) for i in range(len(lengths))])
    for run in np.split(np.arange(len(shape)), np.flatnonzero(lengths > _BREAK * usual) + 1):
        inner = run[:-2]
        straight = np.vecdot(steps[inner], steps[inner + 1]) > _STRAIGHT * lengths[inner] * lengths[inner + 1]
        if len(run) >= _SHORTEST and straight.mean() > _MOSTLY:
            closes = np.linalg.norm(shape[run[-1]] - shape[run[0]]) < _BREAK * np.median(lengths[run[:-1]])
            runs.append(np.append(run, run[0]) if closes else run)
    return runs


def repeats_first_point(shapes: Array) -> bool:
    """Tell whether every shape `(n, N, d)` that has both its ends closes on its first point."""
    gaps = np.linalg.norm(shapes[:, -1] - shapes[:, 0], axis=1)
    gaps = gaps[~np.isnan(gaps)]
    first = shapes[0][~np.isnan(shapes[0, :, 0])]
    return shapes.shape[1] > 3 and len(gaps) > 0 and len(first) > 0 and bool(gaps.max() <= 1e-9 * radius(first))


def resample(points: Array, count: int, closed: bool) -> Array:
    """Return `count` points evenly spaced along the polygon through `points` `(N, d)`, from the first."""
    points = np.vstack([points, points[:1]]) if closed else points
    arc = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
    places = np.linspace(0, arc[-1], count, endpoint=not closed)
    return np.column_stack([np.interp(places, arc, coordinate) for coordinate in points.T])
