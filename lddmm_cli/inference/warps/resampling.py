"""Read an image's values at places between or beyond its pixels, as a warp needs to.

An image is an array `(*grid, channels)`, with two or three axes in its grid.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from ...core.arrays import Array

# An image's values, which keep whatever type of number its file has.
PixelValues = NDArray[Any]

# An image is taken for a segmentation if more than this share of its neighbouring pixels are equal, background aside.
# A judgement, not measured: in a scan or a photograph far fewer are equal.
_MIN_EQUAL_SHARE = 0.6


def is_label_image(values: PixelValues) -> bool:
    """Tell whether an image `(*grid, channels)` is whole numbers in flat patches, as a segmentation is.

    Each pixel is compared with the next one along the first axis. Pairs that are both background do not count.
    """
    has_fractions = values.dtype.kind == "f" and not np.array_equal(values, np.round(values))
    if has_fractions:
        return False

    is_foreground = (values != background_value(values)).any(-1)
    pair_has_foreground = is_foreground[1:] | is_foreground[:-1]
    pair_is_equal = (values[1:] == values[:-1]).all(-1)
    equal_count = np.sum(pair_is_equal & pair_has_foreground)
    return bool(equal_count > _MIN_EQUAL_SHARE * pair_has_foreground.sum())


def background_value(values: PixelValues) -> PixelValues:
    """Return `(channels,)`: the median of each channel along the edges of an image `(*grid, channels)`.

    Of two middle values it is the upper, so that it is a value which the image has.
    """
    channels = values.shape[-1]
    edges = []
    for axis in range(values.ndim - 1):
        first_and_last = np.take(values, [0, -1], axis=axis)
        edges.append(first_and_last.reshape(-1, channels))
    sorted_values = np.sort(np.concatenate(edges), axis=0)
    return sorted_values[len(sorted_values) // 2]


def resample_image(values: PixelValues, indices: Array, nearest: bool) -> PixelValues:
    """Return `(P, channels)`: the values of an image `(*grid, channels)` at fractional `indices` `(P, d)` of its grid.

    With `nearest`, each place gets the value of its nearest pixel, as labels need. Otherwise the image is interpolated
    linearly. A place beyond the outer pixels' edges gets the image's background. The result has the image's own dtype.
    """
    last_index = np.array(values.shape[:-1]) - 1
    if nearest:
        pixels = np.clip(np.rint(indices), 0, last_index).astype(np.intp)
        samples = values[tuple(pixels.T)]
    else:
        samples = _interpolate_linearly(values, indices)

    # A pixel reaches half an index either way from its centre.
    half_extent = last_index / 2
    is_outside = (np.abs(indices - half_extent) > half_extent + 0.5).any(1)
    samples[is_outside] = background_value(values)
    return samples


def _interpolate_linearly(values: PixelValues, indices: Array) -> PixelValues:
    """Interpolate each channel at `indices` `(P, d)`, and round the results if the image is of whole numbers."""
    channels = np.moveaxis(values, -1, 0)
    samples = np.column_stack(
        [map_coordinates(channel, indices.T, output=float, order=1, mode="nearest") for channel in channels]
    )
    if values.dtype.kind != "f":
        samples = np.rint(samples)
    return samples.astype(values.dtype)
