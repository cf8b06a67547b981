"""Fit the linearised, Gaussian model by maximising its likelihood times the prior, from several starts.

This is the command fit-linear, and it also gives EM its start. See "fit-linear" in docs/methods/inference.md.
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
from ..parameters.vector import Parameters
from .linearised import LINEAR_STEPS, linearise_model
from .posterior import LinearPosterior
from .scoring import ROUGH_LEAST_GAIN, Ascent, fisher_scoring
from .sensitivity import sensitivity
from .starts import starting_points

# The standard deviation of a layer's log amplitudes about their mean, unless the config gives another. A round number.
DEFAULT_AMPLITUDE_PRIOR = 0.5

# Two layers whose log scales differ by less than this are duplicates. A round number, not tuned.
_DUPLICATE_LOG_SCALE = 0.1

# The same for a model of series. A judgement: a series tells less of each scale, since its layers share the data
# between two roles.
_DUPLICATE_LOG_SCALE_IN_SERIES = 0.35

# The factor on the amplitudes with which a duplicate layer starts again. A round number, not tuned.
_DUPLICATE_WEAKENING = 1e-3


@dataclass(frozen=True)
class LinearOptions(v.Options):
    """Hold the settings of a fit of the linearised model."""

    # The most iterations on the way from any one start to its maximum.
    max_iterations: int = setting(v.integer(1), 100)
    # The length of a step, in standard errors, at which the fit stops. The default makes the least gain 0.02 nats.
    tolerance: float = setting(v.positive, 0.065)
    # The width of the prior on the amplitudes, or None for no prior.
    amplitude_prior: float | None = setting(v.prior, DEFAULT_AMPLITUDE_PRIOR)

    @property
    def least_gain(self) -> float:
        """Return the gain of an iteration, in nats, below which the fit stops.

        That is what a step gains if it is `tolerance` standard errors long in each of ten directions.
        """
        return 10 * self.tolerance**2 / 2


def fit_linear(
    model: Model, shapes: Array, estimated: Iterable[Key], options: LinearOptions, pool: Pool = SERIAL
) -> Fit:
    """Fit the `estimated` parameters of the linearised model to independent shapes `(count, N, d)`.

    `model` is one of the starts, and supplies every value that is not estimated. The fit is at the highest maximum
    that any start reached, with standard errors from the Fisher information. It lists the other maxima too.
    """
    y = shapes.reshape(len(shapes), -1)
    parameters = Parameters(model, estimated, spread(shapes), options.amplitude_prior)
    theta = np.maximum(parameters.vector(model), parameters.lower)
    linearise_model(parameters.integrator(theta)).require_reachable(y)

    ascents = find_maxima(LinearPosterior(parameters, y), theta, options, pool)
    best = ascents[0]

    information = sensitivity(parameters, best.theta).total_information(y)
    fit = fit_from_ascent(parameters, best, information, unit_count=len(y))
    maxima = [parameters.model(ascent.theta) for ascent in ascents]
    return replace(fit, maxima=maxima)


def find_maxima(posterior: LinearPosterior, theta: Array, options: LinearOptions, pool: Pool = SERIAL) -> list[Ascent]:
    """Climb the posterior from theta and from starts with other scales. Return the ascents, the highest first.

    Every start is climbed roughly. Only the highest is then taken to the very top, and rid of duplicate layers.
    """
    parameters = posterior.parameters

    def negative_objective(ascent: Ascent) -> float:
        return parameters.penalty(ascent.theta) - ascent.log_likelihood[-1]

    climb_roughly = partial(fisher_scoring, posterior, iterations=options.max_iterations, least_gain=ROUGH_LEAST_GAIN)
    starts = starting_points(parameters, theta)
    ascents = pool.on_this_machine().map(climb_roughly, starts, "trying starts")
    highest, *lower_ascents = sorted(ascents, key=negative_objective)

    iterations_used = len(highest.log_likelihood) - 1
    iterations_left = options.max_iterations - iterations_used
    climb_to_top = partial(fisher_scoring, posterior, iterations=iterations_left, least_gain=options.least_gain)
    finish = climb_to_top(highest.theta)
    finish = weaken_duplicate_layers(parameters, theta, finish, climb_to_top)

    whole_trace = highest.log_likelihood + finish.log_likelihood[1:]
    return [finish._replace(log_likelihood=whole_trace), *lower_ascents]


def fit_from_ascent(parameters: Parameters, ascent: Ascent, information: BlockPlusLowRank, unit_count: int) -> Fit:
    """Return the `Fit` at the end of an ascent of a linear model, with its standard errors and its trace.

    `information` `(P, P)` is the Fisher information in all the data, without the prior. `unit_count` is the number of
    independent shapes or subjects, by which the trace's log-likelihoods are divided.
    """
    covariance = regularised_inverse(information + parameters.prior)
    errors = standard_errors(parameters, ascent.theta, covariance, information)
    model = parameters.model(ascent.theta)
    return Fit(
        model=model,
        converged=ascent.converged,
        steps=LINEAR_STEPS if model.has_momentum else 1,
        floor=parameters.observation.floor,
        standard_errors=errors,
        trace=FitTrace(log_likelihood=np.array(ascent.log_likelihood) / unit_count),
    )


def weaken_duplicate_layers(
    parameters: Parameters, start_theta: Array, ascent: Ascent, climb: Callable[[Array], Ascent]
) -> Ascent:
    """Return the `ascent`, or a new one if it ended with a layer at the scale of an earlier layer.

    Such a duplicate is put back as it was in `start_theta`, but much weaker, and `climb` fits all the parameters again
    from there. Duplicates can do no more than one of them, and would trade their variance along a ridge on which EM
    cannot settle.
    """
    start_layers = parameters.model(start_theta).layers
    free_layers = []
    for index in range(len(start_layers)):
        if Key("scale", index) in parameters and Key("amplitudes", index) in parameters:
            free_layers.append(index)

    for earlier, later in combinations(free_layers, 2):
        model = parameters.model(ascent.theta)
        if not _is_duplicate(model.layers[earlier], model.layers[later], in_series=bool(model.course)):
            continue

        start_layer = start_layers[later]
        layers = list(model.layers)
        layers[later] = replace(start_layer, amplitudes=_DUPLICATE_WEAKENING * start_layer.amplitudes)
        restart = replace(model, layers=tuple(layers))
        ascent = climb(parameters.vector(restart))
    return ascent


def _is_duplicate(earlier: Layer, later: Layer, *, in_series: bool) -> bool:
    """Tell whether the later of two Lagrangian layers can do nothing that the earlier one cannot."""
    if earlier.centres is not None or later.centres is not None:
        return False
    if earlier.kernel != later.kernel or earlier.in_time != later.in_time:
        return False
    if later.is_oriented and not earlier.is_oriented:
        return False
    if not set(later.host_landmarks()) <= set(earlier.host_landmarks()):
        return False

    log_scale_gap = abs(np.log(np.mean(earlier.scale) / np.mean(later.scale)))
    limit = _DUPLICATE_LOG_SCALE_IN_SERIES if in_series else _DUPLICATE_LOG_SCALE
    return bool(log_scale_gap < limit)
