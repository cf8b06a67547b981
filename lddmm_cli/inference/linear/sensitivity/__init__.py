"""Compute the log-likelihood of the linearised model, its score, and the Fisher information, at one theta.

A flattened shape y `(n,)` is Gaussian, with the mean m and the covariance C. Let P be the precision of what is observed
of the shape, f = P (y - m), and let a prime mark a derivative in an entry of theta. For the entries a and b,

    score[a]          = m'[a] . f + tr(C'[a] (f f^T - P)) / 2,
    information[a, b] = m'[a] . P m'[b] + tr(C'[a] P C'[b] P) / 2.

Read `full` first, which computes these with whole matrices. `low_rank` does the same for a dense shape, without any
matrix over all its coordinates. `information` has the two steps that they share.
"""

from ....core.arrays import Array
from ...parameters.vector import Parameters
from ..linearised import linearise_model
from .full import FullSensitivity
from .low_rank import LowRankSensitivity

Sensitivity = FullSensitivity | LowRankSensitivity


def sensitivity(parameters: Parameters, theta: Array, with_path: bool = False) -> Sensitivity:
    """Linearise the model at theta, and return the object that gives its log-likelihood, score and information.

    With `with_path`, the derivatives also allow for how the template and the momentum change the covariance, which is
    costly. A dense shape, whose covariance is kept in low rank, ignores that option.
    """
    linear = linearise_model(parameters.integrator(theta))
    if linear.is_low_rank:
        return LowRankSensitivity(parameters, theta, linear)
    return FullSensitivity(parameters, theta, linear, with_path=with_path)
