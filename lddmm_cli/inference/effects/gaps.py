"""Effects and tests on shapes with missing landmarks, by way of the linearised model."""

from dataclasses import replace

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ...shapes.sample import Sample
from ...shapes.statistics import spread
from ..endpoints import as_seen
from ..linalg import patterns
from ..linear.density import hidden_law, seen_precision
from ..linear.linearised import linearised
from ..sight import Sight
from ..structured import Matrix

_ROUNDS, _SETTLED = 100, 1e-3  # The most, and the move of a filled landmark at which they end, in spreads


def precision_of(model: Model) -> Matrix:
    """Of a whole shape, in the linearised model. It is zero along an integrated pose."""
    return seen_precision(linearised(Integrator(model)).covariance, Sight.whole(model))[0]


def completed(sample: Sample, model: Model) -> Sample:
    """With the missing landmarks and the effects that are most likely together, under the model's covariance.

    Without gaps, that is least squares whatever the covariance, since all the coordinates have one design.
    """
    count, precision, size = len(sample.shapes), precision_of(model), spread(sample.shapes)
    gapped = [(~seen, rows) for seen, rows in patterns(sample.shapes.reshape(count, -1)) if not seen.all()]
    guesses = [np.matmul(*hidden_law(precision, hidden)) for hidden, _ in gapped]
    whole = sample.regressed()
    for _ in range(_ROUNDS):
        means: Array = np.nanmean(whole.adjusted, axis=0) + whole.shift
        shapes = np.where(np.isnan(sample.shapes), means, sample.shapes)
        y, gaps = shapes.reshape(count, -1), (shapes - means).reshape(count, -1)
        for (hidden, rows), guess in zip(gapped, guesses, strict=True):
            y[np.ix_(rows, hidden)] -= gaps[rows] @ guess
        previous, whole = whole, replace(sample, shapes=as_seen(model, shapes)).regressed()
        if np.abs(whole.shapes - previous.shapes).max() < _SETTLED * size:
            break
    return whole
