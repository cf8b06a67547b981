"""The score and the Fisher information of the linearised model."""

from ....core.model import Array
from ...parameters.vector import Parameters
from ..linearised import linearised
from .full import Sensitivity
from .low_rank import LowRankSensitivity

__all__ = ["LowRankSensitivity", "Sensitivity", "sensitivity"]


def sensitivity(parameters: Parameters, theta: Array, with_path: bool = False) -> Sensitivity:
    linear = linearised(parameters.integrator(theta))
    if linear.low_rank:
        return LowRankSensitivity(parameters, theta, linear)
    return Sensitivity(parameters, theta, linear, with_path)
