"""Find the principal directions in which a model's shapes vary."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ..covariance.eigen import leading_eigenpairs
from .distribution import ShapeDistribution


class Principal(NamedTuple):
    mean: Array  # (N, d)
    modes: Array  # (modes, N, d), each one standard deviation long
    shares: Array  # Of the variance


def principal_modes(model: Model, most: int, like: Array | None = None) -> Principal:
    """Find the linearised model's principal components, signed to agree with the first few that they are `like`."""
    distribution = ShapeDistribution(model)
    variances, vectors = leading_eigenpairs(distribution.covariance.__matmul__, model.template.size, most, passes=12)
    kept = np.flatnonzero(variances > 1e-12 * variances[0])
    modes = (vectors[:, kept] * np.sqrt(variances[kept])).T
    for index, mode in enumerate(modes):  # An eigenvector's sign is arbitrary.
        lead = mode @ like[index].ravel() if like is not None and index < len(like) else max(mode, key=abs)
        mode *= np.copysign(1, lead)
    shares = variances[kept] / distribution.covariance.diagonal().sum()
    return Principal(distribution.mean, modes.reshape(-1, *model.template.shape), shares)
