"""Measure, from repeated digitisings, each landmark's error, the repeatability, and raters' biases.

An *original* is one true shape, and a *digitising* is one placing of its N landmarks in d dimensions. A *contrast* is
a difference between the digitisings of one original, scaled to have the variance of a single digitising.
See "Replicates" in docs/methods/inference.md.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert

from ..core.arrays import Array, Indices, Integers
from ..core.pose import Pose
from ..shapes.alignment.procrustes import Alignment
from .design import list_levels
from .regression import column_space_basis, group_means, regress

# Digitisings are taken to be of one image if their poses vary within this factor of what their errors would cause.
# Errors that go together move the pose so much more, or less, than independent ones. A judgement, not tuned.
_POSE_VARIANCE_FACTOR = 3.0

# These govern the EM search for the errors. They are round numbers, not tuned.
_MAX_EM_ITERATIONS = 500
_EM_TOLERANCE = 1e-4  # The search ends once no landmark's covariance changes by this share.
_ERROR_RIDGE = 1e-9  # This share of the largest variance is added to each covariance before it is inverted.


@dataclass(frozen=True)
class Replicates:
    """Hold what repeated digitisings show of the error. The fields' names are stored in results."""

    error: Array  # (N, d, d): the covariance of one digitising about the true shape, less the rater's bias
    repeatability: float  # The share of the variance that lies between true shapes
    landmark_repeatability: Array  # (N,): the same share for each landmark
    shapes: int  # The number of true shapes with more than one digitising
    raters: list[str] | None = None  # Their names, if their biases could be measured
    bias: Array | None = None  # (raters, N, d): each rater's offset from the mean of the raters
    bias_error: Array | None = None  # (raters, N, d): the standard error of that

    @property
    def rms_distances(self) -> Array:
        """Return the root mean square distance `(N,)` of a digitised landmark from the true one."""
        return np.sqrt(np.trace(self.error, axis1=1, axis2=2))


def measure_replicates(
    raw_shapes: Array, originals: Indices, raters: list[str] | None, alignment: Alignment
) -> Replicates:
    """Measure each landmark's digitising error, the repeatability, and the raters' biases.

    Digitisings of one image lie together already, and aligning each on its own would lose a part of their errors.
    They are known by differences in pose that are about as large as the errors alone would make them, and are then
    moved as one. Other digitisings are aligned one by one.

    Parameters
    ----------
    raw_shapes
        The digitisings `(n, N, d)`, not yet aligned.
    originals
        The true shape `(n,)` that each is of, numbered from 0.
    raters
        Who made each digitising, if that is known. Biases are measured only if the raters share true shapes.
    alignment
        The study's alignment, in whose frame the errors are given.
    """
    if not alignment.removed_pose:
        return _measure_aligned(raw_shapes, originals, raters, removed_pose=None)

    separate = _measure_aligned(alignment.transform(raw_shapes), originals, raters, removed_pose=alignment)

    original_means = group_means(raw_shapes, originals)[originals]
    moved_together = alignment.transform(raw_shapes, motion_from=original_means)
    if not _errors_explain_pose(moved_together, originals, separate.error, alignment):
        return separate

    # The repeatability is that of the shapes as they are analysed, which is aligned one by one.
    joint = _measure_aligned(moved_together, originals, raters, removed_pose=None)
    return replace(joint, repeatability=separate.repeatability, landmark_repeatability=separate.landmark_repeatability)


def _errors_explain_pose(shapes: Array, originals: Indices, error: Array, alignment: Alignment) -> bool:
    """Tell whether an original's digitisings differ in pose about as much as the landmarks' errors would make them.

    With P an orthonormal basis of the pose, errors with the covariance C give the pose a variance of tr(P^T C P).
    """
    pose_basis = column_space_basis(alignment.nuisance_directions)
    contrasts = np.nan_to_num(_contrasts(shapes, originals)).reshape(-1, len(pose_basis))
    observed_variance = np.var(contrasts @ pose_basis, axis=0).sum()

    basis_by_landmark = pose_basis.reshape(*alignment.reference.shape, -1)
    expected_variance = np.vdot(basis_by_landmark, error @ basis_by_landmark)

    least = expected_variance / _POSE_VARIANCE_FACTOR
    greatest = expected_variance * _POSE_VARIANCE_FACTOR
    return bool(least < observed_variance < greatest)


class _RaterDesign(NamedTuple):
    """Hold the regression of the contrasts on who made the digitisings."""

    names: list[str]  # Of the raters
    rater_of_shape: list[int]  # (n,)
    coding: Array  # (raters, raters - 1): turns coefficients into biases that add up to zero
    x: Array  # (contrasts, raters - 1): the design matrix


def _rater_design(raters: list[str] | None, originals: Indices) -> _RaterDesign | None:
    """Return the design for the raters' biases, or None if the digitisings cannot show them all and an error too."""
    if not raters:
        return None
    names = list_levels(raters)
    if len(names) < 2:
        return None

    rater_of_shape = [names.index(rater) for rater in raters]
    coding = helmert(len(names)).T
    x = _contrasts(coding[rater_of_shape], originals)

    has_full_rank = column_space_basis(x).shape[1] == x.shape[1]
    leaves_residual = x.shape[1] < len(x)
    if has_full_rank and leaves_residual:
        return _RaterDesign(names, rater_of_shape, coding, x)
    return None


def _measure_aligned(
    shapes: Array, originals: Indices, raters: list[str] | None, *, removed_pose: Pose | None
) -> Replicates:
    """Measure the error of digitisings in one frame. `removed_pose` is the alignment, if each had its own motion."""
    contrasts = _contrasts(shapes, originals)

    rater_design = _rater_design(raters, originals)
    bias = None
    bias_df = 0
    if rater_design is not None:
        coefficients = regress(rater_design.x, contrasts)
        bias = np.tensordot(rater_design.coding, coefficients, axes=1)
        bias_df = rater_design.x.shape[1]
        contrasts = contrasts - np.tensordot(rater_design.x, coefficients, axes=1)
        shapes = shapes - bias[rater_design.rater_of_shape]

    # Enlarge the contrasts to make up for the degrees of freedom that the biases took.
    counts = np.sum(~np.isnan(contrasts[..., 0]), axis=0)
    contrasts = contrasts * np.sqrt(counts / np.maximum(counts - bias_df, 1))[:, None]

    within = _mean_by_landmark(contrasts**2, counts)
    landmark_within = within.sum(1)
    between = _variance_between_originals(shapes, originals, landmark_within)

    replicates = Replicates(
        error=_error_covariances(contrasts, counts, removed_pose),
        repeatability=float(between.sum() / (between.sum() + within.sum())),
        landmark_repeatability=between / np.maximum(between + landmark_within, 1e-300),
        shapes=int(np.sum(np.bincount(originals) > 1)),
    )
    if rater_design is None:
        return replicates

    bias_error = _bias_standard_errors(rater_design, within, counts)
    return replace(replicates, raters=rater_design.names, bias=bias, bias_error=bias_error)


def _bias_standard_errors(design: _RaterDesign, variances: Array, counts: Integers) -> Array:
    """Return the standard errors `(raters, N, d)` of the biases, given each coordinate's error variance `(N, d)`.

    A rater with the row c of the coding has the variance c (X^T X)^-1 c^T times the error's. That is enlarged for a
    landmark that only some of the contrasts have, as `counts` `(N,)` says.
    """
    leverages = np.vecdot(design.coding @ np.linalg.inv(design.x.T @ design.x), design.coding)
    enlarged_variances = variances * len(design.x) / np.maximum(counts, 1)[:, None]
    return np.sqrt(np.multiply.outer(leverages, enlarged_variances))


def _contrasts(values: Array, originals: Indices) -> Array:
    """Return independent differences within each original, each with the variance of one digitising.

    The digitisings v_0, v_1, ... of one original give Helmert's contrasts, for each i from 1:

        sqrt(i / (i + 1)) (v_i - mean of v_0 to v_(i-1))
    """
    sorted_values = values[np.argsort(originals, kind="stable")]
    boundaries = np.bincount(originals).cumsum()[:-1]

    contrasts = []
    for digitisings in np.split(sorted_values, boundaries):
        for i in range(1, len(digitisings)):
            difference = digitisings[i] - digitisings[:i].mean(0)
            contrasts.append(difference * np.sqrt(i / (i + 1)))
    return np.array(contrasts)


def _mean_by_landmark(values: Array, counts: Integers) -> Array:
    """Sum `values` `(contrasts, N, ...)` over the contrasts, and divide by each landmark's count of them `(N,)`.

    A landmark that no true shape has twice gets the mean of the other landmarks.
    """
    sums = np.nansum(values, axis=0)
    means = (sums.T / np.maximum(counts, 1)).T
    means[counts == 0] = means[counts > 0].mean(0)
    return means


def _variance_between_originals(shapes: Array, originals: Indices, error_variances: Array) -> Array:
    """Return each landmark's variance `(N,)` among the true shapes, summed over its coordinates.

    That is the variance of the originals' means, less what error leaves in those: 1 / m of the `error_variances`
    `(N,)` in a mean of m digitisings. It is never below zero.
    """
    means = group_means(shapes, originals)
    counts = np.sum(~np.isnan(means[..., 0]), axis=0)
    variance_of_means = np.nanvar(means, axis=0).sum(1) * counts / np.maximum(counts - 1, 1)
    error_share = np.mean(1 / np.bincount(originals))
    return np.maximum(variance_of_means - error_share * error_variances, 0)


def _error_covariances(contrasts: Array, counts: Integers, removed_pose: Pose | None) -> Array:
    """Return the covariance `(N, d, d)` of each landmark's error, as it would be had no pose been removed."""
    outer_products = contrasts[..., None] * contrasts[..., None, :]
    covariances = _mean_by_landmark(outer_products, counts)
    if removed_pose is None or not covariances.any():
        return covariances
    return _undo_alignment(contrasts, counts, covariances, removed_pose.nuisance_directions)


def _undo_alignment(contrasts: Array, counts: Integers, covariances: Array, pose_directions: Array) -> Array:
    """Return the landmarks' error covariances C `(N, d, d)` by EM, from those of the aligned `contrasts`.

    Aligning spreads a vague landmark's error over the others. So each contrast y is taken to be P a + e, where P has
    the `pose_directions` `(N d, k)`, the pose a is unknown, and the errors e are independent between landmarks. EM
    then finds the restricted maximum likelihood. With sums over the landmarks i that a contrast has, a step is

        V = (sum_i P_i^T C_i^-1 P_i)^+,    a = V sum_i P_i^T C_i^-1 y_i,    r_i = y_i - P_i a,
        new C_i = the mean, over the contrasts that have landmark i, of r_i r_i^T + P_i V P_i^T.
    """
    contrast_count, N, d = contrasts.shape
    P = pose_directions.reshape(N, d, -1)
    ridge = _ERROR_RIDGE * covariances.max() * np.eye(d)

    # Contrasts that have the same landmarks have the same V.
    patterns, pattern_of_contrast = np.unique(~np.isnan(contrasts[..., 0]), axis=0, return_inverse=True)
    pattern_of_contrast = pattern_of_contrast.ravel()
    counts_by_pattern = patterns * np.bincount(pattern_of_contrast)[:, None]
    present = patterns[pattern_of_contrast, :, None]
    y = np.nan_to_num(contrasts)

    for _ in range(_MAX_EM_ITERATIONS):
        # The E step finds each contrast's pose, and how uncertain that is.
        weighted_directions = np.linalg.solve(covariances + ridge, P)
        pose_precisions = np.tensordot(patterns, P.mT @ weighted_directions, axes=1)
        V = np.linalg.pinv(pose_precisions, hermitian=True)
        projections = y.reshape(contrast_count, -1) @ weighted_directions.reshape(N * d, -1)
        poses = (V[pattern_of_contrast] @ projections[..., None])[..., 0]
        residuals = (y - (poses @ pose_directions.T).reshape(y.shape)) * present

        # The M step averages the expected squared errors.
        scatter = np.einsum("sia,sib->iab", residuals, residuals)
        pose_uncertainty = P @ np.tensordot(counts_by_pattern.T, V, axes=1) @ P.mT
        previous = covariances
        covariances = _mean_by_landmark((scatter + pose_uncertainty)[None], counts)

        changes = np.linalg.matrix_norm(covariances - previous)
        if (changes < _EM_TOLERANCE * np.linalg.matrix_norm(covariances)).all():
            break
    return covariances
