"""Implement generalised least squares and whitening under the linearised model, for effects and their tests."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Model
from ..stats.descriptive import spread
from ..stats.sample import Sample
from .covariance.density import Conditional
from .covariance.linalg import patterns
from .covariance.matrices import Matrix
from .covariance.subspace import ObservedSubspace
from .endpoints import as_seen
from .linear.linearised import linearised

# The most, and the move of a filled landmark at which they end, in spreads
_ROUNDS = 100
_SETTLED = 1e-3


def precision_of(model: Model) -> Matrix:
    """Return a complete shape's precision in the linearised model. It is zero along an integrated pose."""
    return linearised(Integrator(model)).covariance.observed_precision(ObservedSubspace.complete(model))[0]


def completed(sample: Sample, model: Model) -> Sample:
    """Impute the missing landmarks and fit the effects together, by generalised least squares.

    Without gaps, that is least squares whatever the covariance, since all the coordinates have one design.
    """
    count = len(sample.shapes)
    precision = precision_of(model)
    size = spread(sample.shapes)
    gapped = [(~seen, rows) for seen, rows in patterns(sample.shapes.reshape(count, -1)) if not seen.all()]
    guesses = [x.columns @ x.covariance for x in (Conditional(precision, hidden, model.pose) for hidden, _ in gapped)]
    complete = sample.regressed()
    for _ in range(_ROUNDS):
        means: Array = np.nanmean(complete.adjusted, axis=0) + complete.shift
        shapes = np.where(np.isnan(sample.shapes), means, sample.shapes)
        y = shapes.reshape(count, -1)
        gaps = (shapes - means).reshape(count, -1)
        for (hidden, rows), guess in zip(gapped, guesses, strict=True):
            y[np.ix_(rows, hidden)] -= gaps[rows] @ guess
        previous = complete
        complete = replace(sample, shapes=as_seen(model, shapes)).regressed()
        if np.abs(complete.shapes - previous.shapes).max() < _SETTLED * size:
            break
    return complete


def whitened(residuals: Array, model: Model) -> Array:
    """Return rows whose inner products are those of the `residuals` `(shapes, n)` under the model's precision."""
    basis, coordinates = np.linalg.qr(residuals.T)
    values, vectors = np.linalg.eigh(basis.T @ (precision_of(model) @ basis))
    return coordinates.T @ vectors * np.sqrt(np.maximum(values, 0))
