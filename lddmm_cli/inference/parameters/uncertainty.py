"""Standard errors in the model's own units. An infinite one marks a parameter that the data do not determine."""

import numpy as np

from ...core.model import Array, Mask
from .kind import Key
from .vector import AT_BOUND, Parameters

# In theta's units: a factor of e, or the data's spread. A prior this wide says nothing.
_VAGUE = 10.0
_DETERMINED = 1.0


def regularised_inverse(information: Array) -> Array:
    return np.linalg.inv(information + np.eye(len(information)) / _VAGUE**2).astype(float, copy=False)


def _undetermined(parameters: Parameters, theta: Array, covariance: Array, information: Array) -> Mask:
    """Those at a bound, those still vague after the data, and those known little better than by the prior."""
    information, limit = information.copy(), np.full(len(theta), _DETERMINED)
    for member, part in parameters:
        if prior_limit := member.prior_limit():
            information[part, part] += parameters.prior[part, part]
            limit[part] = min(_DETERMINED, prior_limit)
    variance = np.maximum(np.diag(regularised_inverse(information)), np.diag(covariance))
    return (variance > limit**2) | (theta < parameters.lower + AT_BOUND) | (theta > parameters.upper - AT_BOUND)


def standard_errors(parameters: Parameters, theta: Array, covariance: Array, information: Array) -> dict[Key, Array]:
    """From the `covariance` of theta, by the delta method. `information` is that in the data alone."""
    vague = _undetermined(parameters, theta, covariance, information)
    return {
        member.key: member.standard_error(theta[part], covariance[part, part], vague[part])
        for member, part in parameters
    }
