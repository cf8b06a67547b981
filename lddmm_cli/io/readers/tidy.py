"""Check and clean shapes in the ways that are the same whatever they were read from."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...notices import warn
from ...stats.screening import find_flat_axis
from ..landmarks import Landmarks, ReadOptions, find_repeats, format_list
from .gaps import blank_marked_points, warn_of_undeclared_marks

# A coordinate beyond this is taken for damage. It is only a bound, far beyond any measurement.
_MAX_COORDINATE = 1e30


def check_and_clean(landmarks: Landmarks, options: ReadOptions) -> Landmarks:
    """Check landmarks that were just read, and return them with every missing point all NaN.

    A point is missing if it has the mark in `data.missing`, or lacks any coordinate. 3-D shapes become 2-D if they have
    no z at all, or if `data.dim` is 2 and they are flat. Repeated names, absurd coordinates, a dimension other than
    `data.dim`, and data with no complete landmark are refused. A value that looks like an undeclared mark of missing
    landmarks gets a warning.
    """
    names = landmarks.names
    repeated_names = find_repeats(names)
    if repeated_names:
        raise InputError(f"more than one shape is named {format_list(repeated_names)}")

    shapes = blank_marked_points(landmarks.shapes, options.missing)
    is_absurd = (np.abs(shapes) > _MAX_COORDINATE).any((1, 2))
    if is_absurd.any():
        raise InputError(
            f"shape {names[is_absurd.argmax()]} has an infinite or absurdly large coordinate. Correct it, or write NA"
        )

    landmarks = _apply_dimension(replace(landmarks, shapes=shapes), options.dim)
    shapes = _blank_incomplete_points(landmarks.shapes, names)
    warn_of_undeclared_marks(shapes, names)
    return replace(landmarks, shapes=shapes)


def _apply_dimension(landmarks: Landmarks, dim: int | None) -> Landmarks:
    """Drop the axis that says nothing from 3-D shapes that are really 2-D, and refuse a dimension other than `dim`."""
    shapes = landmarks.shapes
    if shapes.shape[2] == 3 and (dim == 2 or np.isnan(shapes[..., 2]).all()):
        axis = find_flat_axis(shapes)
        if axis is None:
            raise InputError("data.dim is 2, but z varies within a shape, and so do x and y")

        # RAS and LPS say where x and y point, which still holds only if it is z that goes.
        system = landmarks.coordinate_system if axis == 2 else None
        landmarks = replace(landmarks, shapes=np.delete(shapes, axis, axis=2), coordinate_system=system)

    d = landmarks.shapes.shape[2]
    if dim is not None and dim != d:
        raise InputError(f"data.dim is {dim}, but the landmarks are {d}-D")
    return landmarks


def _blank_incomplete_points(shapes: Array, names: list[str]) -> Array:
    """Return the shapes with all NaN for each point that lacks a coordinate. Refuse them if every point does."""
    is_nan = np.isnan(shapes)
    is_incomplete = np.any(is_nan, axis=2)
    if is_incomplete.all():
        raise InputError("it holds no complete landmark")

    is_partial = is_incomplete & ~np.all(is_nan, axis=2)
    has_partial_points = is_partial.any(1)
    if has_partial_points.any():
        affected_names = np.array(names)[has_partial_points]
        warn(f"landmarks that lack one coordinate count as missing, in {format_list(affected_names)}")

    return np.where(is_incomplete[..., None], np.nan, shapes)


def drop_empty_shapes(landmarks: Landmarks) -> Landmarks:
    """Leave out, with a warning, the shapes in which every landmark is missing. If that is all of them, all stay."""
    is_empty = landmarks.empty_shape_mask
    if not is_empty.any() or is_empty.all():
        return landmarks

    empty_names = np.array(landmarks.names)[is_empty]
    warn(f"these shapes have no landmarks, and are left out: {format_list(empty_names, 10)}")
    return landmarks.take_shapes(np.flatnonzero(~is_empty))
