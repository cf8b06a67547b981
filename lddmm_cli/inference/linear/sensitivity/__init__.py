"""The score and the Fisher information of the linearised model."""

from ....core.model import Array
from ...parameters.vector import Parameters
from ...structured import Structured
from ..linearised import linearised
from .lean import LeanSensitivity
from .whole import Sensitivity

__all__ = ["LeanSensitivity", "Sensitivity", "sensitivity"]


def sensitivity(parameters: Parameters, theta: Array, whole: bool = False) -> Sensitivity:
    linear = linearised(parameters.integrator(theta))
    if isinstance(linear.covariance, Structured):
        return LeanSensitivity(parameters, theta, linear)
    return Sensitivity(parameters, theta, linear, whole)
