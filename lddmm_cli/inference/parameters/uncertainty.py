"""Turn the information about theta into standard errors, in the model's own units.

An infinite error marks a parameter that the data do not determine; see "Standard errors" in docs/methods/inference.md.
Theta has P entries, and every matrix here is `(P, P)`.
"""

import numpy as np

from ...core.arrays import Array, Mask
from ..covariance.matrices import BlockPlusLowRank
from .kind import Key, Parameter
from .vector import BOUND_TOLERANCE, RIDGE, Parameters

# The width, in theta, of a prior that makes an information invertible. A round number: a prior this wide says nothing.
_VAGUE_PRIOR_SD = 10.0

# The largest standard error of theta at which a parameter counts as determined. A convention: one unit of theta is a
# factor of e, or the data's spread.
_LARGEST_DETERMINED_ERROR = 1.0


def regularised_inverse(information: BlockPlusLowRank) -> BlockPlusLowRank:
    """Return the covariance of theta for an information that may be singular, by inverting it with a vague prior."""
    covariance, _ = information.plus_diagonal(_VAGUE_PRIOR_SD**-2).invert()
    return covariance


def covariance_of_free_entries(information: BlockPlusLowRank, free: Mask) -> BlockPlusLowRank:
    """Return the covariance of the entries of theta that the mask `(P,)` marks as free, with the others held still.

    It is the inverse of the information, plus a ridge, among the free entries. The rows and columns of the others,
    such as those that a bound holds, are zero.
    """
    free_information = information.plus_diagonal(RIDGE).restrict_to(free)
    covariance, _ = free_information.invert()
    return covariance.restrict_to(free, fill_diagonal=0.0)


def standard_errors(
    parameters: Parameters, theta: Array, covariance: BlockPlusLowRank, information: BlockPlusLowRank
) -> dict[Key, Array]:
    """Return each estimated parameter's standard error, in the parameter's own units and shape, by the delta method.

    `covariance` is that of the estimate theta. `information` is the Fisher information in the data alone, without the
    prior. It serves to find the entries that the data do not determine, whose errors are infinite.
    """
    is_vague = _find_undetermined(parameters, theta, covariance, information)
    positions = np.arange(len(theta))

    errors = {}
    for parameter, entries in parameters:
        groups = parameter.split_into_groups(positions[entries])
        covariance_blocks = covariance.submatrices(groups)
        errors[parameter.key] = parameter.standard_error(theta[entries], covariance_blocks, is_vague[entries])
    return errors


def _find_undetermined(
    parameters: Parameters, theta: Array, covariance: BlockPlusLowRank, information: BlockPlusLowRank
) -> Mask:
    """Mark the entries that are at a bound, are still vague after the data, or are known little beyond their prior."""
    largest_error = parameters.trait_by_entry(_largest_determined_error)
    identifying_prior = parameters.prior_precision(_needs_its_prior)
    variance_from_data = regularised_inverse(information + identifying_prior).diagonal()
    variance = np.maximum(variance_from_data, covariance.diagonal())

    is_vague = variance > largest_error**2
    at_lower_bound = theta < parameters.lower + BOUND_TOLERANCE
    at_upper_bound = theta > parameters.upper - BOUND_TOLERANCE
    return is_vague | at_lower_bound | at_upper_bound


def _largest_determined_error(parameter: Parameter) -> float:
    """Return the largest standard error of theta at which this parameter counts as determined."""
    limit = parameter.error_limit_from_prior()
    if not limit:
        return _LARGEST_DETERMINED_ERROR
    return min(_LARGEST_DETERMINED_ERROR, limit)


def _needs_its_prior(parameter: Parameter) -> bool:
    """Tell whether the data identify this parameter only together with its prior."""
    return bool(parameter.error_limit_from_prior())
