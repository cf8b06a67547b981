"""Describe a sample of shapes by its mean, covariance, sizes, principal components and allometry.

A sample is an array `(n, N, d)`: n shapes of N landmarks in d dimensions, with NaN for a missing landmark. A shape's
centroid size is the root of the summed squared distances of its landmarks from their centroid.
"""

from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Mask
from ..errors import InputError
from ..shapes.alignment.procrustes import centre_present_points
from .design import Table, cells_as_numbers
from .regression import regress, with_intercept

# Sizes that differ by less than this share were made equal, and then rounded or projected. A round number, not tuned.
EQUAL_SIZE_TOLERANCE = 0.01

# A principal component whose singular value is below this share of the first's is rounding error. Not tuned.
_COMPONENT_TOLERANCE = 1e-9


def mean_shape(shapes: Array) -> Array:
    """Return the mean `(N, d)` of each landmark over the shapes that have it, and NaN if no shape has it."""
    return np.ma.masked_invalid(shapes).mean(0).filled(np.nan)


def deviations_from_mean(shapes: Array) -> Array:
    """Return each shape less the mean shape, flattened to `(n, N d)`. A missing landmark deviates by zero."""
    differences = np.nan_to_num(shapes - mean_shape(shapes))
    return differences.reshape(len(shapes), -1)


def spread(shapes: Array) -> float:
    """Return how much the shapes vary: the root mean square, over the coordinates, of their standard deviations."""
    variances = np.nanvar(shapes, axis=0)
    return float(np.sqrt(variances.mean()))


def centroid_sizes(shapes: Array, reference: Array) -> Array:
    """Return the centroid size `(n,)` of each shape, allowing for its missing landmarks.

    A shape with gaps is taken to lack the same share of its size as the `reference` `(N, d)` would:

        size = size of its landmarks * size of the whole reference / size of those landmarks in the reference

    That is NaN if those landmarks have no size in the reference.
    """
    present = ~np.isnan(shapes[..., :1] + reference[:, :1])
    measured_sizes = _sizes_of_present_points(shapes, present)
    partial_reference_sizes = _sizes_of_present_points(reference, present)

    present_in_reference = ~np.isnan(reference[None, :, :1])
    centred_reference, _ = centre_present_points(reference[None], present_in_reference)
    reference_size = np.linalg.norm(centred_reference)

    divisors = np.where(partial_reference_sizes == 0, np.nan, partial_reference_sizes)
    estimated_sizes = measured_sizes * reference_size / divisors
    is_complete = present.all(axis=(1, 2))
    return np.where(is_complete, measured_sizes, estimated_sizes)


def _sizes_of_present_points(shapes: Array, present: Mask) -> Array:
    centred_shapes, _ = centre_present_points(shapes, present)
    return np.linalg.norm(centred_shapes, axis=(1, 2))


def scale_to_unit_size(shapes: Array) -> Array:
    """Return aligned shapes `(n, N, d)`, each centred and scaled to a centroid size of 1.

    For the centre and the size of a shape with gaps, the mean shape stands in for the missing landmarks. Those stay
    missing in the result.
    """
    mean = mean_shape(shapes)
    filled = np.where(np.isnan(shapes), mean, shapes)
    centres = np.nanmean(filled, axis=1, keepdims=True)
    return (shapes - centres) / centroid_sizes(shapes, mean)[:, None, None]


class PrincipalComponents(NamedTuple):
    """Hold the principal components of a sample of shapes, the largest first."""

    scores: Array  # (n, components): each shape's deviation from the mean along each axis
    axes: Array  # (components, N, d): displacements of unit length
    variances: Array  # (components,): of the scores
    variance_shares: Array  # (components,): of the sample's total variance

    @classmethod
    def of(cls, shapes: Array, max_components: int | None = None) -> "PrincipalComponents":
        """Return the principal components of `shapes` `(n, N, d)` that have any variance, up to `max_components`.

        With the deviations from the mean written as U S V^T, the scores are U S, the axes V^T and the variances
        S^2 / (n - 1). A missing landmark counts as lying at its mean.
        """
        rows = deviations_from_mean(shapes)
        unit_scores, singular_values, axes = np.linalg.svd(rows, full_matrices=False)

        # The solver's signs are arbitrary, so make the largest entry of each axis positive.
        largest_entries = axes[np.arange(len(axes)), np.abs(axes).argmax(1)]
        signs = np.sign(largest_entries)
        scores = unit_scores * singular_values * signs
        axes = signs[:, None] * axes

        squares = singular_values**2
        variances = squares / max(len(rows) - 1, 1)
        total = squares.sum()
        if total == 0:
            total = 1
        shares = squares / total

        count = int(np.sum(singular_values > _COMPONENT_TOLERANCE * singular_values[0]))
        if max_components:
            count = min(max_components, count)
        return cls(
            scores=scores[:, :count],
            axes=axes[:count].reshape(count, *shapes.shape[1:]),
            variances=variances[:count],
            variance_shares=shares[:count],
        )


class Allometry(NamedTuple):
    """Hold the regression of aligned shapes on the logarithm of their size."""

    log_sizes: Array  # (n,): NaN where the size is not known
    slope: Array  # (N, d): how far the landmarks move for each unit of log size
    scores: Array  # (n,): each shape's place along the slope

    @classmethod
    def of(cls, shapes: Array, covariates: Table) -> "Allometry":
        """Regress `shapes` `(n, N, d)` on the logarithm of the covariate `size`.

        A shape's score is (shape - mean shape) . slope / |slope| (Drake and Klingenberg, 2008). A shape whose size
        is not known takes no part in the regression, but gets a score. Raise `InputError` unless the sizes are
        positive numbers that differ.
        """
        log_sizes = np.log(_require_differing_sizes(covariates))
        differences = shapes - mean_shape(shapes)

        has_size = ~np.isnan(log_sizes)
        predictor = log_sizes[has_size] - log_sizes[has_size].mean()
        _, slope = regress(with_intercept(predictor), differences[has_size])

        length = float(np.linalg.norm(slope))
        direction = slope / length if length else slope
        scores = np.tensordot(np.nan_to_num(differences), direction)
        return cls(log_sizes, slope, scores)


def _require_differing_sizes(covariates: Table) -> Array:
    """Return the covariate `size` as numbers. Refuse it if it is absent, not positive or the same for all."""
    sizes = cells_as_numbers(covariates["size"]) if "size" in covariates else None
    if sizes is not None and not (sizes <= 0).any():
        sizes_differ = np.nanmax(sizes) > (1 + EQUAL_SIZE_TOLERANCE) * np.nanmin(sizes)
        if sizes_differ:
            return sizes
    raise InputError("these shapes have no sizes that differ. Give the true ones in a column named size")


def sample_covariance(shapes: Array) -> Array:
    """Return the sample covariance `(N d, N d)` of the coordinates of `shapes` `(n, N, d)`.

        C_ij = sum (y_i - mean_i) (y_j - mean_j) / (n_ij - 1)

    Each entry sums over the n_ij shapes that have both of its coordinates.
    """
    rows = shapes.reshape(len(shapes), -1)
    present = (~np.isnan(rows)).astype(float)
    differences = np.nan_to_num(rows - np.nanmean(rows, axis=0))
    degrees_of_freedom = np.maximum(present.T @ present - 1, 1)
    return differences.T @ differences / degrees_of_freedom


def relative_block_errors(predicted: Array, observed: Array) -> Array:
    """Return the relative error `(N,)` of each landmark's predicted covariance.

    Both arguments have a block for each landmark, `(N, d, d)`. The error is |predicted - observed| / |observed|, in
    the Frobenius norm.
    """
    observed_norms = np.linalg.matrix_norm(observed)
    floor = 1e-12 * observed_norms.max() + 1e-300  # For a landmark that does not vary
    return np.linalg.matrix_norm(predicted - observed) / np.maximum(observed_norms, floor)
