"""Compute sample moments of shapes `(n, N, d)` with missing landmarks, and distances between covariances."""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..shapes.alignment.procrustes import centred
from .design import Table, numbers
from .regression import regress, with_intercept

ONE_SIZE = 0.01  # Sizes that differ by less were made equal, and then rounded or projected.


def mean_shape(shapes: Array) -> Array:
    """Average the shapes. A landmark that none has is NaN."""
    return np.ma.masked_invalid(shapes).mean(0).filled(np.nan)


def deviations(shapes: Array) -> Array:
    """Return `(n, N d)`: each shape less the mean shape. A missing landmark counts as lying at its mean."""
    return np.nan_to_num(shapes - mean_shape(shapes)).reshape(len(shapes), -1)


def spread(shapes: Array) -> float:
    """Return the landmarks' own spread: the root mean square standard deviation of a coordinate."""
    return float(np.sqrt(np.nanvar(shapes, axis=0).mean()))


def centroid_sizes(shapes: Array, reference: Array) -> Array:
    """Return the sizes `(n,)`. A shape with gaps is taken to lack the same share as the `reference` would."""
    present = ~np.isnan(shapes[..., :1] + reference[:, :1])
    own, part = (np.linalg.norm(centred(x, present)[0], axis=(1, 2)) for x in (shapes, reference))
    full_size = np.linalg.norm(centred(reference[None], ~np.isnan(reference[None, :, :1]))[0])
    return np.where(present.all((1, 2)), own, own * full_size / np.where(part, part, np.nan))


def at_unit_size(shapes: Array) -> Array:
    """Centre aligned shapes, and give each a centroid size of 1. One with gaps goes by where the mean has them."""
    mean = mean_shape(shapes)
    centres = np.nanmean(np.where(np.isnan(shapes), mean, shapes), axis=1, keepdims=True)
    return (shapes - centres) / centroid_sizes(shapes, mean)[:, None, None]


class PrincipalComponents(NamedTuple):
    scores: Array  # (n, components)
    axes: Array  # (components, N, d), of unit length
    variances: Array
    shares: Array  # Of the variance

    @classmethod
    def of(cls, shapes: Array, most: int | None = None) -> "PrincipalComponents":
        """A missing landmark counts as lying at its mean."""
        rows = deviations(shapes)
        scores, lengths, axes = np.linalg.svd(rows, full_matrices=False)
        signs = np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(1)])  # The solver's own are a whim.
        count = min(most or len(axes), np.sum(lengths > 1e-9 * lengths[0]))
        squares = lengths**2
        axes = (signs[:, None] * axes)[:count].reshape(count, *shapes.shape[1:])
        variances = squares / max(len(rows) - 1, 1)
        shares = squares / (squares.sum() or 1)
        return cls((scores * lengths * signs)[:, :count], axes, variances[:count], shares[:count])


class Allometry(NamedTuple):
    """Hold the regression of aligned shapes on the logarithm of their size."""

    log_sizes: Array  # (n,)
    slope: Array  # (N, d)
    scores: Array  # (n,): each shape's place along the slope (Drake and Klingenberg, 2008)

    @classmethod
    def of(cls, shapes: Array, covariates: Table) -> "Allometry":
        sizes = numbers(covariates.get("size", ["none"]))
        if sizes is None or (sizes <= 0).any() or not np.nanmax(sizes) > (1 + ONE_SIZE) * np.nanmin(sizes):
            raise InputError("these shapes have no sizes that differ. Give the true ones in a column named size")
        logs = np.log(sizes)
        gaps = shapes - mean_shape(shapes)
        known = ~np.isnan(logs)
        slope = regress(with_intercept(logs[known] - logs[known].mean()), gaps[known])[1]
        return cls(logs, slope, np.tensordot(np.nan_to_num(gaps), slope / (np.linalg.norm(slope) or 1)))


def sample_covariance(shapes: Array) -> Array:
    """Return `(N d, N d)`. Each entry uses the shapes that have both of its coordinates."""
    rows = shapes.reshape(len(shapes), -1)
    present = (~np.isnan(rows)).astype(float)
    centred = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    return centred.T @ centred / np.maximum(present.T @ present - 1, 1)


def block_errors(predicted: Array, observed: Array) -> Array:
    """Return `(N,)`: the Frobenius error of each landmark's block `(N, d, d)`, relative to the observed block."""
    size = np.linalg.matrix_norm(observed)
    return np.linalg.matrix_norm(predicted - observed) / np.maximum(size, 1e-12 * size.max() + 1e-300)
