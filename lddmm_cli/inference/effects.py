"""Use the linearised model's covariance to fit the effects of covariates, and to whiten residuals for their tests.

See "Effects" and "Tests" in docs/methods/inference.md. A flattened shape has n coordinates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Indices, Mask
from ..core.integrator import Integrator
from ..core.model import Model
from ..stats.descriptive import spread
from ..stats.sample import Sample
from .covariance.density import ConditionalGaussian
from .covariance.linalg import group_by_gaps
from .covariance.matrices import Matrix
from .covariance.subspace import ObservedSubspace
from .endpoints import align_like_data
from .linear.linearised import linearise_model

# The most rounds of imputing landmarks and refitting the effects. A generous bound, not tuned.
_MOST_ROUNDS = 100

# The rounds end when no coordinate moves by this share of the data's spread. A round number, not tuned.
_NEGLIGIBLE_MOVE = 1e-3


class _GapPattern(NamedTuple):
    """Hold some shapes that lack the same coordinates h, and the means of imputing those."""

    rows: Indices  # The shapes, in the sample
    hidden: Mask  # (n,): the coordinates h
    regression: Array  # (n, hidden): P[:, h] P[h, h]^-1, for the precision P of a complete shape


def linearised_precision(model: Model) -> Matrix:
    """Return the precision `(n, n)` of a complete shape in the linearised model: zero along an integrated pose."""
    covariance = linearise_model(Integrator(model)).covariance
    precision, _ = covariance.observed_precision(ObservedSubspace.of_complete_shape(model))
    return precision


def impute_and_fit_effects(sample: Sample, model: Model) -> Sample:
    """Return the sample with its missing landmarks imputed, and its effects fitted by generalised least squares.

    Two steps alternate. Each missing landmark is set to its conditional mean under the linearised `model`, about the
    shape's fitted mean. The completed shapes are then aligned again, if the model integrates out their pose, and are
    regressed on the covariates.

    Without gaps, that is ordinary least squares whatever the covariance, since all the coordinates have one design.
    """
    count = len(sample.shapes)
    gap_patterns = _find_gap_patterns(sample.shapes, model)
    tolerance = _NEGLIGIBLE_MOVE * spread(sample.shapes)

    current = sample.with_fitted_effects()
    for _ in range(_MOST_ROUNDS):
        fitted_means: Array = np.nanmean(current.adjusted_shapes, axis=0) + current.covariate_shift
        shapes = np.where(np.isnan(sample.shapes), fitted_means, sample.shapes)
        residuals = (shapes - fitted_means).reshape(count, -1)

        y = shapes.reshape(count, -1)  # A view, through which the shapes themselves change
        for rows, hidden, regression in gap_patterns:
            y[np.ix_(rows, hidden)] -= residuals[rows] @ regression

        previous = current
        current = replace(sample, shapes=align_like_data(model, shapes)).with_fitted_effects()
        if np.abs(current.shapes - previous.shapes).max() < tolerance:
            break
    return current


def _find_gap_patterns(shapes: Array, model: Model) -> list[_GapPattern]:
    """Group the incomplete ones among shapes `(count, N, d)` by which coordinates they lack."""
    precision = linearised_precision(model)
    gap_patterns = []
    for present, rows in group_by_gaps(shapes.reshape(len(shapes), -1)):
        if present.all():
            continue
        hidden = ~present
        conditional = ConditionalGaussian(precision, hidden, model.pose)
        gap_patterns.append(_GapPattern(rows, hidden, conditional.hidden_columns @ conditional.covariance))
    return gap_patterns


def whiten_residuals(residuals: Array, model: Model) -> Array:
    """Return a row for each of the `residuals` `(shapes, n)`, such that plain distances are Mahalanobis distances.

    For the residuals R and the linearised model's precision P, the result W has W W^T = R P R^T. It has min(shapes, n)
    columns, since only the span of the residuals is whitened.
    """
    basis, coordinates = np.linalg.qr(residuals.T)
    precision_in_span = basis.T @ (linearised_precision(model) @ basis)
    eigenvalues, eigenvectors = np.linalg.eigh(precision_in_span)
    return (coordinates.T @ eigenvectors) * np.sqrt(np.maximum(eigenvalues, 0))
