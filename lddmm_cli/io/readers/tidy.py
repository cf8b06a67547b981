"""Define the checks that shapes pass, whatever they were read from."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...notices import warn
from ...stats.screening import flat_axis
from ..landmarks import Landmarks, ReadOptions, listing, repeated
from .gaps import warn_of_marks, without


def tidied(landmarks: Landmarks, options: ReadOptions) -> Landmarks:
    names = landmarks.names
    if twice := repeated(names):
        raise InputError(f"more than one shape is named {listing(twice)}")
    shapes = without(landmarks.shapes, options.missing)
    if (huge := (np.abs(shapes) > 1e30).any((1, 2))).any():
        raise InputError(
            f"shape {names[huge.argmax()]} has an infinite or absurdly large coordinate. Correct it, or write NA"
        )
    landmarks = _flattened(replace(landmarks, shapes=shapes), options.dim)
    gaps = np.isnan(landmarks.shapes)
    if gaps.any(2).all():
        raise InputError("it holds no complete landmark")
    if (partial := (gaps.any(2) != gaps.all(2)).any(1)).any():
        warn(f"landmarks that lack one coordinate count as missing, in {listing(np.array(names)[partial])}")
    shapes = np.where(gaps.any(2, keepdims=True), np.nan, landmarks.shapes)
    warn_of_marks(shapes, names)
    return replace(landmarks, shapes=shapes)


def _flattened(landmarks: Landmarks, dim: int | None) -> Landmarks:
    """Drop the axis that says nothing, where the shapes are 2-D."""
    shapes = landmarks.shapes
    if shapes.shape[2] == 3 and (dim == 2 or np.isnan(shapes[..., 2]).all()):
        axis = flat_axis(shapes)
        if axis is None:
            raise InputError("data.dim is 2, but z varies within a shape, and so do x and y")
        system = landmarks.coordinate_system if axis == 2 else None
        landmarks = replace(landmarks, shapes=np.delete(shapes, axis, 2), coordinate_system=system)
    if dim not in (None, landmarks.shapes.shape[2]):
        raise InputError(f"data.dim is {dim}, but the landmarks are {landmarks.shapes.shape[2]}-D")
    return landmarks


def without_empty(landmarks: Landmarks) -> Landmarks:
    empty = landmarks.empty
    if not empty.any() or empty.all():
        return landmarks
    warn(f"these shapes have no landmarks, and are left out: {listing(np.array(landmarks.names)[empty], 10)}")
    return landmarks.take(np.flatnonzero(~empty))
