"""Landmarks that are points along an outline."""

import numpy as np

from ..core.model import Array, radius


def repeats_first_point(shapes: Array) -> bool:
    """Whether every shape `(n, N, d)` that has both its ends closes on its first point."""
    gaps = np.linalg.norm(shapes[:, -1] - shapes[:, 0], axis=1)
    gaps = gaps[~np.isnan(gaps)]
    first = shapes[0][~np.isnan(shapes[0, :, 0])]
    return shapes.shape[1] > 3 and len(gaps) > 0 and len(first) > 0 and bool(gaps.max() <= 1e-9 * radius(first))


def resample(points: Array, count: int, closed: bool) -> Array:
    """`count` points evenly spaced along the polygon through `points` `(N, d)`, from the first."""
    points = np.vstack([points, points[:1]]) if closed else points
    arc = np.concatenate([[0], np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))])
    places = np.linspace(0, arc[-1], count, endpoint=not closed)
    return np.column_stack([np.interp(places, arc, coordinate) for coordinate in points.T])
