"""Implement maximum likelihood for the linearised, Gaussian model, from several starts.

It is `fit-linear`, and it starts EM.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from ... import values as v
from ...core.arrays import Array
from ...core.model import Layer, Model
from ...core.parallel import SERIAL, Pool
from ...stats.descriptive import spread
from ...values import setting
from ..covariance.matrices import BlockPlusLowRank
from ..fit_result import Fit, FitTrace
from ..parameters.kind import Key
from ..parameters.uncertainty import regularised_inverse, standard_errors
from ..parameters.vector import Parameters, keys
from .linearised import LINEAR_STEPS, linearised
from .posterior import LinearPosterior
from .scoring import ROUGH_GAIN, Ascent, fisher_scoring
from .sensitivity import sensitivity
from .starts import starting_points

# A difference in log scale, and a factor on the amplitudes
_SAME_SCALE = 0.1
_WEAKER = 1e-3
_SAME_IN_SERIES = 0.35


@dataclass(frozen=True)
class LinearOptions(v.Options):
    max_iterations: int = setting(v.integer(1), 100)
    tolerance: float = setting(v.positive, 0.065)  # In standard errors
    amplitude_prior: float | None = setting(v.prior, 0.5)

    @property
    def least_gain(self) -> float:
        """Return the nats that a step of `tolerance` standard errors gains, if it is so long in ten directions."""
        return 10 * self.tolerance**2 / 2


def fit_linear(
    model: Model, shapes: Array, estimated: Iterable[Key], options: LinearOptions, pool: Pool = SERIAL
) -> Fit:
    """Fit the `estimated` parameters to shapes `(n, N, d)`, starting from `model` among others."""
    y = shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    theta = np.maximum(parameters.vector(model), parameters.lower)
    linearised(parameters.integrator(theta)).require_reach(y)
    ascents = find_maxima(LinearPosterior(parameters, y), theta, options, pool)
    best = ascents[0]
    fit = concluded(parameters, best, sensitivity(parameters, best.theta).total_information(y), len(y))
    return replace(fit, maxima=[parameters.model(ascent.theta) for ascent in ascents])


def find_maxima(posterior: LinearPosterior, theta: Array, options: LinearOptions, pool: Pool = SERIAL) -> list[Ascent]:
    """Climb from theta and from other starts. The highest ascent comes first, and it alone is taken to the very top."""
    climb = partial(fisher_scoring, posterior, iterations=options.max_iterations, least_gain=ROUGH_GAIN)
    starts = starting_points(posterior.parameters, theta)
    ascents = list(pool.nearby().map(climb, starts, "trying starts"))
    ascents.sort(key=lambda ascent: posterior.parameters.penalty(ascent.theta) - ascent.log_likelihood[-1])
    rough = ascents[0]
    iterations_left = options.max_iterations - (len(rough.log_likelihood) - 1)
    finish = partial(fisher_scoring, posterior, iterations=iterations_left, least_gain=options.least_gain)
    fine = without_duplicate_layers(posterior.parameters, theta, finish(rough.theta), finish)
    return [fine._replace(log_likelihood=rough.log_likelihood + fine.log_likelihood[1:]), *ascents[1:]]


def concluded(parameters: Parameters, found: Ascent, information: BlockPlusLowRank, units: int) -> Fit:
    """Make the fit of a linear model, given the `information` in its independent shapes or subjects."""
    errors = standard_errors(parameters, found.theta, regularised_inverse(information + parameters.prior), information)
    model = parameters.model(found.theta)
    trace = FitTrace(log_likelihood=np.array(found.log_likelihood) / units)
    return Fit(model, found.converged, LINEAR_STEPS if model.moving else 1, parameters.observation.floor, errors, trace)


def without_duplicate_layers(
    parameters: Parameters, theta: Array, ascent: Ascent, fit: Callable[[Array], Ascent]
) -> Ascent:
    """Return the `ascent`, unless a layer came to an earlier one's scale. That is `fit` again from theta, much weaker.

    Duplicates can do no more than one of them, and would trade their variance along a ridge that EM cannot settle on.
    """
    start = parameters.model(theta)
    free = [
        x.layer or 0 for x in keys(start, ["scale"]) if x in parameters and Key("amplitudes", x.layer) in parameters
    ]
    for first, second in combinations(free, 2):
        found = parameters.model(ascent.theta)
        spare = start.layers[second]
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
