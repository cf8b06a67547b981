"""Sample moments of shapes `(n, N, d)` with missing landmarks, and distances between covariances."""

import numpy as np

from ..core.model import Array


def mean_shape(shapes: Array) -> Array:
    """NaN for a landmark that no shape has."""
    return np.ma.masked_invalid(shapes).mean(0).filled(np.nan)


def spread(shapes: Array) -> float:
    """The landmarks' own spread: the root mean square standard deviation of a coordinate."""
    return float(np.sqrt(np.nanvar(shapes, axis=0).mean()))


def sample_covariance(shapes: Array) -> Array:
    """`(N d, N d)`. Each entry uses the shapes that have both of its coordinates."""
    rows = shapes.reshape(len(shapes), -1)
    present = (~np.isnan(rows)).astype(float)
    centred = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    return centred.T @ centred / np.maximum(present.T @ present - 1, 1)


def block_errors(predicted: Array, observed: Array) -> Array:
    """`(N,)`: the Frobenius error of each landmark's block `(N, d, d)`, relative to the observed block."""
    size = np.linalg.matrix_norm(observed)
    return np.linalg.matrix_norm(predicted - observed) / np.maximum(size, 1e-12 * size.max() + 1e-300)
