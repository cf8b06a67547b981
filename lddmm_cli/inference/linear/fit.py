"""Implement maximum likelihood for the linearised, Gaussian model, by Fisher scoring.

It is `fit-linear`, and it starts EM.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ... import values as v
from ...core.integrator import Integrator
from ...core.model import Array, Layer, Model
from ...core.parallel import Purpose, stream
from ...core.route import Route
from ...core.simulation import uniform_steps
from ...shapes.statistics import spread
from ...values import setting
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..fit_result import Fit, FitTrace
from ..parameters.kind import Key
from ..parameters.newton import backtrack, corrected
from ..parameters.start import MOMENTUM, TEMPLATE
from ..parameters.uncertainty import regularised_inverse, standard_errors
from ..parameters.vector import Parameters, keys
from .linearised import LINEAR_STEPS, linearised
from .sensitivity import Sensitivity, sensitivity

# A search stops at a step of so many standard errors, as a root mean square. With the rough one, twelve real sets
# ended within a third of a standard error of the top, and took up to half the time.
_FINE, ROUGH = 0.03, 0.065
NEAR = 0.02  # Nats for each parameter, or 0.2 standard errors: a search that is stuck so near the top has converged.
_FAR = 0.1  # Likewise. So long a step says little of the curvature at its end.
_SAME_SCALE, _WEAKER = 0.1, 1e-3  # A difference in log scale, and a factor on the amplitudes
_SAME_IN_SERIES = 0.35
_PAIRS = 128  # Of antithetic paths, which cancel all but the drift


@dataclass(frozen=True)
class LinearOptions(v.Options):
    max_iterations: int = setting(v.integer(1), 100)
    tolerance: float = setting(v.positive, ROUGH)
    amplitude_prior: float | None = setting(v.prior, 0.5)


class Ascent(NamedTuple):
    theta: Array
    log_likelihood: list[float]  # Of all the data: at the start, and after each step
    converged: bool


def log_posterior(parameters: Parameters, theta: Array, y: Array) -> tuple[float, Sensitivity]:
    found = sensitivity(parameters, theta)
    return found.log_likelihood(y) - parameters.penalty(theta), found


def fisher_scoring(
    parameters: Parameters, theta: Array, y: Array, iterations: int = 60, tolerance: float = _FINE,
    informations: Mapping[int, BlockPlusLowRank] | None = None,
) -> Ascent:  # fmt: skip
    """Climb from theta, on shapes y `(shapes, n)`.

    If one shape's `informations` are given, by their number of parameters, they serve every step.
    """
    if TEMPLATE in parameters and not (parameters.base.moving or MOMENTUM in parameters or np.isnan(y).any()):
        # The best template is then the mean shape, whatever the covariance.
        base = parameters.base
        move = ObservedSubspace.complete(base).project((y.mean(0) - base.template.ravel())[:, None])[:, 0]
        noise = parameters.with_template(base.template + move.reshape(base.template.shape))
        found = fisher_scoring(noise, theta[len(move) :], y, iterations, tolerance, informations)
        return found._replace(theta=np.concatenate([move / parameters.spread, found.theta]))
    (value, current), thetas, gradients = log_posterior(parameters, theta, y), [], []
    trace, converged = [value + parameters.penalty(theta)], not parameters.size
    while not converged and len(trace) <= iterations:
        thetas.append(theta)
        gradients.append(gradient := current.score(y) - parameters.prior @ theta)
        curvature = (
            len(y) * (informations[parameters.size] if informations else current.information()) + parameters.prior
        )
        step = parameters.newton(theta, gradient, corrected(curvature, thetas, gradients))
        promised = float(gradient @ step) / 2
        if not (better := backtrack(lambda x: log_posterior(parameters, x, y), theta, step, value)):
            return Ascent(theta, trace, promised < NEAR * parameters.size)
        theta, gain, current = better
        value += gain
        trace.append(value + parameters.penalty(theta))
        converged = max(gain, promised) < tolerance**2 / 2 * parameters.size
        if gain > _FAR * parameters.size:
            thetas, gradients = [], []
    return Ascent(theta, trace, converged)


def fit_gaussian(parameters: Parameters, theta: Array, y: Array) -> Array:
    return fisher_scoring(parameters, theta, y).theta


def fit_distinct_layers(
    parameters: Parameters, theta: Array, y: Array, iterations: int = 60, tolerance: float = _FINE
) -> Ascent:
    return without_duplicate_layers(
        parameters, theta, lambda x: fisher_scoring(parameters, x, y, iterations, tolerance)
    )


def fit_linear(model: Model, shapes: Array, estimated: Iterable[Key], options: LinearOptions) -> Fit:
    """Fit the `estimated` parameters to shapes `(n, N, d)`, starting from `model`."""
    y = shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    theta = np.maximum(parameters.vector(model), parameters.lower)
    linearised(parameters.integrator(theta)).require_reach(y)
    found = fit_distinct_layers(parameters, theta, y, options.max_iterations, options.tolerance)
    return concluded(parameters, found, sensitivity(parameters, found.theta).total_information(y), len(y))


def concluded(parameters: Parameters, found: Ascent, information: BlockPlusLowRank, units: int) -> Fit:
    """Make the fit of a linear model, given the `information` in its independent shapes or subjects."""
    errors = standard_errors(parameters, found.theta, regularised_inverse(information + parameters.prior), information)
    model, trace = parameters.model(found.theta), FitTrace(log_likelihood=np.array(found.log_likelihood) / units)
    return Fit(model, found.converged, LINEAR_STEPS if model.moving else 1, parameters.observation.floor, errors, trace)


def without_duplicate_layers(parameters: Parameters, theta: Array, fit: Callable[[Array], Ascent]) -> Ascent:
    """Return where `fit` leads from theta. A layer that comes to an earlier one's scale starts again, much weaker.

    Duplicates can do no more than one of them, and would trade their variance along a ridge that EM cannot settle on.
    """
    start, ascent = parameters.model(theta), fit(theta)
    free = [
        x.layer or 0 for x in keys(start, ["scale"]) if x in parameters and Key("amplitudes", x.layer) in parameters
    ]
    for first, second in combinations(free, 2):
        found, spare = parameters.model(ascent.theta), start.layers[second]
        if _are_duplicates(found.layers[first], found.layers[second], bool(found.course)):
            layers = list(found.layers)
            layers[second] = replace(spare, amplitudes=_WEAKER * spare.amplitudes)
            ascent = fit(parameters.vector(replace(found, layers=tuple(layers))))
    return ascent


def _are_duplicates(a: Layer, b: Layer, series: bool) -> bool:
    alike = a.centres is None and b.centres is None and a.kernel == b.kernel and {*b.riders()} <= {*a.riders()}
    # A series tells less of each scale, since its layers share the data between two roles.
    near = abs(np.log(np.mean(a.scale) / np.mean(b.scale))) < (_SAME_IN_SERIES if series else _SAME_SCALE)
    return alike and near and a.oriented >= b.oriented and a.in_time == b.in_time


def drift_allowance(integrator: Integrator) -> Array:
    """Return `(n,)`: the move of the template that has the same effect on the mean shape as the noise has."""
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
