"""Compute standard errors in the model's own units.

An infinite one marks a parameter that the data do not determine.
"""

import numpy as np

from ...core.arrays import Array, Mask
from ..covariance.matrices import BlockPlusLowRank
from .kind import Key
from .vector import AT_BOUND, RIDGE, Parameters

# In theta's units: a factor of e, or the data's spread. A prior this wide says nothing.
_VAGUE = 10.0
_DETERMINED = 1.0


def regularised_inverse(information: BlockPlusLowRank) -> BlockPlusLowRank:
    return information.plus_diagonal(_VAGUE**-2).invert()[0]


def _undetermined(
    parameters: Parameters, theta: Array, covariance: BlockPlusLowRank, information: BlockPlusLowRank
) -> Mask:
    """Find the parameters at a bound, those still vague after the data, and those known little beyond their prior."""
    limit = parameters.each(lambda member: min(_DETERMINED, member.prior_limit() or np.inf))
    helped = information + parameters.prior_of(lambda member: bool(member.prior_limit()))
    variance = np.maximum(regularised_inverse(helped).diagonal(), covariance.diagonal())
    return (variance > limit**2) | (theta < parameters.lower + AT_BOUND) | (theta > parameters.upper - AT_BOUND)


def free_covariance(information: BlockPlusLowRank, free: Mask) -> BlockPlusLowRank:
    """Return the covariance of the `free` parameters, which is zero for those that a bound holds."""
    return information.plus_diagonal(RIDGE).restricted(free).invert()[0].restricted(free, 0.0)


def standard_errors(
    parameters: Parameters, theta: Array, covariance: BlockPlusLowRank, information: BlockPlusLowRank
) -> dict[Key, Array]:
    """Apply the delta method to the `covariance` of theta. `information` is that in the data alone."""
    vague = _undetermined(parameters, theta, covariance, information)
    places = np.arange(len(theta))
    return {
        member.key: member.standard_error(theta[part], covariance.blocks(member.grouped(places[part])), vague[part])
        for member, part in parameters
    }
