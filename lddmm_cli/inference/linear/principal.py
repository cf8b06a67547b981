"""The principal directions in which a model's shapes vary."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ..covariance.subspace import ObservedSubspace
from .linearised import linearised


class Principal(NamedTuple):
    mean: Array  # (N, d)
    modes: Array  # (modes, N, d), each one standard deviation long
    shares: Array  # Of the variance


def principal_modes(model: Model, most: int, like: Array | None = None) -> Principal:
    """Find the linearised model's principal components, signed to agree with the first few that they are `like`."""
    linear, n = linearised(Integrator(model)), model.template.size
    covariance = model.mean_factor * ObservedSubspace.complete(model).covariance(linear.covariance.to_array())
    variances, vectors = eigh(covariance, subset_by_index=(max(n - most, 0), n - 1))
    kept = np.flatnonzero(variances > 1e-12 * variances[-1])[::-1]
    modes = (vectors[:, kept] * np.sqrt(variances[kept])).T
    for index, mode in enumerate(modes):  # An eigenvector's sign is arbitrary.
        lead = mode @ like[index].ravel() if like is not None and index < len(like) else max(mode, key=abs)
        mode *= np.copysign(1, lead)
    shape = model.template.shape
    return Principal(linear.mean.reshape(shape), modes.reshape(-1, *shape), variances[kept] / np.trace(covariance))
