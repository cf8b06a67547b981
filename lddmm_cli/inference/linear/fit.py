"""Maximum likelihood for the linearised, Gaussian model. It starts EM, and its information preconditions it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Layer
from ...core.parallel import Purpose, stream
from ...core.route import Route
from ...core.simulation import uniform_steps
from ..covariance.density import distances
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..parameters.kind import Key
from ..parameters.newton import backtrack, corrected
from ..parameters.start import TEMPLATE
from ..parameters.vector import Parameters, keys
from .linearised import LINEAR_STEPS, linearised
from .sensitivity import sensitivity

_NO_GAIN = 5e-4  # Nats for each parameter: a step of 0.03 standard errors.
_FAR = 0.1  # Likewise. So long a step says little of the curvature at its end.
_SAME_SCALE, _WEAKER = 0.1, 1e-3  # A difference in log scale, and a factor on the amplitudes
_SAME_IN_SERIES = 0.35
_PAIRS = 128  # Of antithetic paths, which cancel all but the drift


def log_posterior(parameters: Parameters, theta: Array, y: Array) -> float:
    linear = linearised(parameters.integrator(theta))
    found = distances(y, linear.endpoint, linear.covariance, parameters.base.pose)
    return found.log_density().sum() - parameters.penalty(theta)


def fit_gaussian(
    parameters: Parameters, theta: Array, y: Array, iterations: int = 60, information: BlockPlusLowRank | None = None
) -> Array:
    """Fisher scoring from theta, on shapes y `(shapes, n)`. One shape's `information`, if given, serves every step."""
    if not parameters.size:
        return theta
    value, thetas, gradients = log_posterior(parameters, theta, y), [], []
    for _ in range(iterations):
        sensitivities = sensitivity(parameters, theta)
        gradient = sensitivities.score(y) - parameters.prior @ theta
        thetas.append(theta)
        gradients.append(gradient)
        curvature = len(y) * (information or sensitivities.information()) + parameters.prior
        step = parameters.newton(theta, gradient, corrected(curvature, thetas, gradients))
        if not (better := backtrack(lambda x: (log_posterior(parameters, x, y), None), theta, step, value)):
            break
        theta, gain, _ = better
        value += gain
        if max(gain, float(gradient @ step) / 2) < _NO_GAIN * parameters.size:
            break
        if gain > _FAR * parameters.size:
            thetas, gradients = [], []
    return theta


def fit_distinct_layers(parameters: Parameters, theta: Array, y: Array) -> Array:
    return without_duplicate_layers(parameters, theta, lambda start: fit_gaussian(parameters, start, y))


def without_duplicate_layers(parameters: Parameters, theta: Array, fit: Callable[[Array], Array]) -> Array:
    """Where `fit` leads from theta. A layer that comes to an earlier one's scale starts again, much weaker.

    Duplicates can do no more than one of them, and would trade their variance along a ridge that EM cannot settle on.
    """
    start, theta = parameters.model(theta), fit(theta)
    free = [
        x.layer or 0 for x in keys(start, ["scale"]) if x in parameters and Key("amplitudes", x.layer) in parameters
    ]
    for first, second in combinations(free, 2):
        found, spare = parameters.model(theta), start.layers[second]
        if _are_duplicates(found.layers[first], found.layers[second], bool(found.course)):
            layers = list(found.layers)
            layers[second] = replace(spare, amplitudes=_WEAKER * spare.amplitudes)
            theta = fit(parameters.vector(replace(found, layers=tuple(layers))))
    return theta


def _are_duplicates(a: Layer, b: Layer, series: bool) -> bool:
    alike = a.centres is None and b.centres is None and a.kernel == b.kernel and {*b.riders()} <= {*a.riders()}
    # A series tells less of each scale, since its layers share the data between two roles.
    near = abs(np.log(np.mean(a.scale) / np.mean(b.scale))) < (_SAME_IN_SERIES if series else _SAME_SCALE)
    return alike and near and a.oriented >= b.oriented and a.in_time == b.in_time


def drift_allowance(integrator: Integrator) -> Array:
    """`(n,)`: the move of the template that has the same effect on the mean shape as the noise has."""
    model = integrator.model
    dt = uniform_steps(model.time, LINEAR_STEPS)
    # Simulated, since the correction at the template overshoots wildly where the noise is strong.
    dW = stream(0, Purpose.STEPS).standard_normal((LINEAR_STEPS, _PAIRS, integrator.m))
    dW *= np.sqrt(dt[0] * model.mean_factor)
    ends = Route(integrator, dt).follow(np.concatenate([0 * dW[:, :1], dW, -dW], axis=1))[-1, :, : integrator.n]
    shift = ends[1:].mean(0) - ends[0]
    if integrator.moving:
        shift = np.linalg.solve(linearised(integrator).Phi_start[:, : integrator.n], shift)
    return ObservedSubspace.complete(model).project(shift[:, None])[:, 0]


def allow_for_drift(parameters: Parameters, theta: Array) -> Array:
    """Noise moves the mean shape, which the linearised fit ignores. Start an estimated template short of that."""
    if not (part := parameters.slices.get(TEMPLATE)):
        return theta
    theta = theta.copy()
    theta[part] -= drift_allowance(parameters.integrator(theta)) / parameters.spread
    return theta
