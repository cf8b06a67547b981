"""Whiten shapes, so that Euclidean distance is the model's Mahalanobis distance."""

import numpy as np

from ...core.model import Array, Model
from .gaps import precision_of


def whitened(residuals: Array, model: Model) -> Array:
    """Return rows whose inner products are those of the `residuals` `(shapes, n)` under the model's precision."""
    basis, coordinates = np.linalg.qr(residuals.T)
    values, vectors = np.linalg.eigh(basis.T @ (precision_of(model) @ basis))
    return coordinates.T @ vectors * np.sqrt(np.maximum(values, 0))
