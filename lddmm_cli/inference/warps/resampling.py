"""Look an image's values up at other places."""

import numpy as np
from scipy.ndimage import map_coordinates

from ...core.arrays import Array

_FLAT = 0.6  # Of neighbouring pixels, background aside. In a scan or a photograph far fewer are equal.


def looks_labelled(values: np.ndarray) -> bool:
    """Tell whether an image `(*grid, channels)` is whole numbers in flat patches, as a segmentation is."""
    if values.dtype.kind == "f" and not np.array_equal(values, np.round(values)):
        return False
    inside = (values != background(values)).any(-1)
    pairs = inside[1:] | inside[:-1]
    return bool(np.sum((values[1:] == values[:-1]).all(-1) & pairs) > _FLAT * pairs.sum())


def background(values: np.ndarray) -> np.ndarray:
    """Return `(channels,)`: the middle value along the image's edges."""
    edges = [np.take(values, [0, -1], axis).reshape(-1, values.shape[-1]) for axis in range(values.ndim - 1)]
    ordered = np.sort(np.concatenate(edges), axis=0)
    return ordered[len(ordered) // 2]


def resampled(values: np.ndarray, indices: Array, nearest: bool) -> np.ndarray:
    """Return `(P, channels)`: the image at fractional `indices` `(P, d)`, and its background beyond its edges."""
    last = np.array(values.shape[:-1]) - 1
    if nearest:
        found = values[tuple(np.clip(np.rint(indices), 0, last).astype(np.intp).T)]
    else:
        channels = np.moveaxis(values, -1, 0)
        found = np.column_stack([map_coordinates(x, indices.T, float, order=1, mode="nearest") for x in channels])
        found = (found if values.dtype.kind == "f" else np.rint(found)).astype(values.dtype)
    found[(np.abs(indices - last / 2) > last / 2 + 0.5).any(1)] = background(values)
    return found
