"""Compute the log-likelihood, the score and the Fisher information of the linearised model."""

from ....core.arrays import Array
from ...parameters.vector import Parameters
from ..linearised import linearised
from .full import FullSensitivity
from .low_rank import LowRankSensitivity

Sensitivity = FullSensitivity | LowRankSensitivity


def sensitivity(parameters: Parameters, theta: Array, with_path: bool = False) -> Sensitivity:
    linear = linearised(parameters.integrator(theta))
    if linear.low_rank:
        return LowRankSensitivity(parameters, theta, linear)
    return FullSensitivity(parameters, theta, linear, with_path)
