"""Check that shapes are in the same unit of length as a model, by comparing their sizes with those of its shapes."""

import math

import numpy as np

from ...core.arrays import Array
from ...core.model import radius
from ...notices import NOT_RUN, PASSED, Check

_UNITS = "units"  # The name of the check, as a result stores it

# The factor by which shapes may be larger or smaller than the model's. It is beyond the usual range within a study.
_MAX_SIZE_RATIO = 1.5

# The median size of at most so many shapes stands for that of all. A round number, not tuned.
MAX_MEASURED_SHAPES = 200

# Units of length that may have been confused, by the factor between them
_UNITS_BY_FACTOR = {
    10: "cm and mm",
    100: "m and cm",
    1000: "m and mm, or mm and microns",
    2.54: "inches and cm",
    25.4: "inches and mm",
}


def check_units(shapes: Array, model_shapes: Array) -> Check:
    """Return the check that some shapes are in the model's unit of length, as judged by their size.

    `shapes` `(n, N, d)` may have gaps. `model_shapes` `(m, N, d)` are typical of the model, such as simulated ones. The
    check fails if the median shape is much larger or smaller than their mean, and outside the range of their sizes too.
    It is not run if there is no size to compare.
    """
    not_run = Check(_UNITS, NOT_RUN, "no shape has a size to compare")
    if np.isnan(shapes).all():
        return not_run

    mean_shape = model_shapes.mean(0)
    model_radii = np.sqrt(model_shapes.var(1).sum(1))
    stride = math.ceil(len(shapes) / MAX_MEASURED_SHAPES)
    measurable = [shape for shape in shapes[::stride] if _count_present_landmarks(shape) > 1]
    if not measurable or not radius(mean_shape):
        return not_run

    ratio = float(np.median([_relative_size(shape, mean_shape) for shape in measurable]))
    low, high = np.percentile(model_radii / radius(mean_shape), [0.1, 99.9])
    smallest_usual = min(low, 1 / _MAX_SIZE_RATIO)
    largest_usual = max(high, _MAX_SIZE_RATIO)
    if not ratio or smallest_usual < ratio < largest_usual:
        return Check(_UNITS, PASSED)
    return Check.from_problem(_UNITS, _describe_size_mismatch(ratio))


def _count_present_landmarks(shape: Array) -> int:
    """Count the landmarks of a `shape` `(N, d)` that are not missing (NaN)."""
    return int(np.sum(~np.isnan(shape[:, 0])))


def _relative_size(shape: Array, reference: Array) -> float:
    """Return a shape's radius over that of the same landmarks in a `reference`, or 0 if those have no extent."""
    reference_with_gaps = reference + 0 * shape
    reference_radius = radius(reference_with_gaps) or np.inf
    return radius(shape) / reference_radius


def _describe_size_mismatch(ratio: float) -> str:
    """Say that the shapes are `ratio` times the model's size, and name two units that differ by about as much."""
    factor = max(ratio, 1 / ratio)
    direction = "larger" if ratio > 1 else "smaller"

    log_distances = {unit_factor: abs(np.log(factor / unit_factor)) for unit_factor in _UNITS_BY_FACTOR}
    nearest = min(log_distances, key=log_distances.__getitem__)
    example = ""
    if log_distances[nearest] < np.log(_MAX_SIZE_RATIO) / 2:
        example = f", such as {_UNITS_BY_FACTOR[nearest]}"

    return (
        f"the shapes are {factor:.3g} times {direction} than the model's. Are they in other "
        f"units{example}? Convert them, or if size does not matter, fit with --align similarity"
    )
