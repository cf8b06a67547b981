"""Find the principal directions in which the shapes of a linearised model vary."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Model
from ..covariance.eigen import leading_eigenpairs
from .distribution import ShapeDistribution

# The passes of subspace iteration for a large covariance. A round number, not tuned: twice the usual.
_PASSES = 12

# A variance below this share of the largest is taken for rounding error. A bound, not tuned.
_NEGLIGIBLE_VARIANCE = 1e-12


class PrincipalModes(NamedTuple):
    """Hold the mean shape of a model and its leading principal components, the largest first."""

    mean: Array  # (N, d)
    modes: Array  # (modes, N, d): each component, one standard deviation long
    shares: Array  # (modes,): each component's share of the total variance


def principal_modes(model: Model, most: int, like: Array | None = None) -> PrincipalModes:
    """Return up to `most` principal components of the linearised model's aligned shapes, with their mean.

    An eigenvector's sign is arbitrary. So the first few components are signed to agree with the modes `like`
    `(count, N, d)`, if those are given, and any other so that its largest coordinate is positive.
    """
    distribution = ShapeDistribution(model)
    covariance = distribution.covariance
    variances, vectors = leading_eigenpairs(covariance.__matmul__, model.template.size, most, passes=_PASSES)

    varying = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE * variances[0])
    modes = (vectors[:, varying] * np.sqrt(variances[varying])).T
    for index, mode in enumerate(modes):
        if like is not None and index < len(like):
            agreement = mode @ like[index].ravel()
            mode *= np.copysign(1, agreement)
        else:
            largest_coordinate = max(mode, key=abs)
            mode *= np.copysign(1, largest_coordinate)

    shares = variances[varying] / covariance.diagonal().sum()
    return PrincipalModes(distribution.mean, modes.reshape(-1, *model.template.shape), shares)
