"""Find starting values for what a config leaves open: a momentum that is `match`, and parameters that are `auto`.

A momentum is matched by geodesic shooting. The `auto` parameters first get values of about the right size, and may
then be fitted in the linearised model.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Layer, Model, radius
from ..core.route import Route
from ..core.simulation import uniform_steps
from ..stats.descriptive import spread
from .covariance.density import measure_distances
from .hosts import choose_hosts
from .linear.fit import DEFAULT_AMPLITUDE_PRIOR, LinearOptions, find_maxima
from .linear.linearised import LinearisedModel, linearise_model
from .linear.posterior import LinearPosterior
from .linear.starts import with_even_amplitudes
from .parameters.kind import Key
from .parameters.lengths import NOISE_FLOOR_SHARE, OBSERVATION_SD
from .parameters.vector import Parameters

# The ratio between the starting scales of successive `auto` layers. A round number, not tuned.
LAYER_RATIO = 3.0

# Two scales are too near if their logarithms differ by less than this. It is just under the log of the ratio above, so
# that rounding cannot make a whole step look too short.
_LEAST_LOG_SCALE_GAP = 0.99 * np.log(LAYER_RATIO)

# The scales that are tried on the data, as multiples of the template's radius: from 1/32 to 2, in half octaves.
# A range that was chosen to be wide, and not tuned.
_SCALE_GRID = 2 ** np.arange(-5, 1.1, 0.5)

# Without data: the scale, and the standard deviation of a coordinate, as shares of the template's radius. Both are
# round numbers, which make the noise plainly visible and nearly linear.
_SCALE_WITHOUT_DATA = 0.4
_SD_WITHOUT_DATA = 0.05

# The time steps of a noise-free path. A round number, not tuned.
_SHOOTING_STEPS = 40

# The weight of the momentum beside the miss, when it is matched. Without one, close landmarks would take huge, opposed
# momenta. A round number, not tuned.
_MOMENTUM_RIDGE = 1e-3

# The most paths that are shot to match a momentum. A bound on the cost, not tuned.
_MOST_SHOTS = 60


def shoot(model: Model) -> Array:
    """Return `(N, d)`: where the model's momentum carries its template by the model's time, without any noise."""
    flow = Integrator(model).without_noise()
    route = Route(flow, uniform_steps(model.time, _SHOOTING_STEPS))
    path = route.integrate(np.zeros((_SHOOTING_STEPS, 1, 1)))
    return path[-1, 0, : flow.n].reshape(model.template.shape)


def match_momentum(model: Model, target: Array) -> tuple[Model, float]:
    """Find the momentum that shoots the model's template onto a `target` `(N, d)`, which may have missing landmarks.

    With the momentum written as z * size / T, for a typical length size and the model's time T, it minimises

        |(end of the noise-free path - target) / size|^2 + ridge^2 |z|^2.

    Returns
    -------
    model
        The model with that momentum.
    miss
        The root mean square distance by which the landmarks miss the target.
    """
    largest_move = np.nanmax(np.abs(target - model.template))
    size = max(radius(model.template), largest_move) or 1.0  # Both are 0 for one landmark that is on its target.
    n = target.size
    d = target.shape[1]
    present = ~np.isnan(target).ravel()

    def with_momentum(z: Array) -> Model:
        return replace(model, momentum=z.reshape(target.shape) * size / model.time)

    def residuals(z: Array) -> Array:
        misses = (shoot(with_momentum(z)) - target).ravel()[present]
        return np.concatenate([misses / size, _MOMENTUM_RIDGE * z])

    def jacobian(z: Array) -> Array:
        flow = Integrator(with_momentum(z), moving=True).without_noise()
        response_to_momentum = linearise_model(flow).Phi_start[present, n:]
        return np.vstack([response_to_momentum / model.time, _MOMENTUM_RIDGE * np.eye(n)])

    solution = least_squares(residuals, np.zeros(n), jacobian, ftol=1e-6, gtol=1e-12, max_nfev=_MOST_SHOTS)
    relative_misses = solution.fun[:-n]
    miss = size * np.sqrt(np.mean(relative_misses**2) * d)
    return with_momentum(solution.x), float(miss)


def rough_model(
    model: Model, auto: Collection[Key], shapes: Array | None = None, auto_hosts: Collection[int] = ()
) -> Model:
    """Return the model with its `auto` parameters set to values of about the right size, and its open hosts chosen.

    Parameters
    ----------
    model
        The model whose other values stay as they are.
    auto
        The keys of the scales, the amplitudes and any observation_sd to set.
    shapes
        `(count, N, d)`: the data, if there are any. The scale is then the most likely one on a grid, the amplitudes
        account for the data's variance, and observation_sd is twice its floor. Without data, the scale and the
        amplitudes follow the size of the template.
    auto_hosts
        The indices of the layers whose hosts are to be chosen, to suit their scales.
    """
    template_size = radius(model.template) or 1.0  # A single landmark has no radius.
    if shapes is not None and OBSERVATION_SD in auto:
        model = replace(model, observation_sd=2 * NOISE_FLOOR_SHARE * spread(shapes))
    fill_in_layers = partial(_fill_in_layers, linearise_model(Integrator(model)), auto, auto_hosts)

    if shapes is None:
        return fill_in_layers(scale=_SCALE_WITHOUT_DATA * template_size, sd=_SD_WITHOUT_DATA * template_size)

    sd = spread(shapes)
    has_auto_scale = any(name == "scale" for name, _ in auto)
    if not has_auto_scale:
        return fill_in_layers(scale=template_size, sd=sd)

    scales = max(template_size, sd) * _SCALE_GRID
    candidates = (fill_in_layers(scale=scale, sd=sd) for scale in scales)
    return max(candidates, key=partial(_rough_log_likelihood, shapes=shapes, sd=sd))


def _rough_log_likelihood(model: Model, shapes: Array, sd: float) -> float:
    """Return the log-likelihood of shapes, whose spread is `sd`, about their own mean under the linearised covariance.

    A little extra variance keeps a model of low rank from being judged by what it cannot reach.
    """
    covariance = linearise_model(Integrator(model)).covariance.plus_diagonal((NOISE_FLOOR_SHARE * sd) ** 2)
    mean = np.nanmean(shapes, axis=0).ravel()
    y = shapes.reshape(len(shapes), -1)
    return measure_distances(y, mean, covariance, model.pose).log_density().sum()


def _fill_in_layers(
    linear: LinearisedModel, auto: Collection[Key], auto_hosts: Collection[int], *, scale: float, sd: float
) -> Model:
    """Return the model of `linear` with its layers' open scales, hosts and amplitudes filled in.

    An open scale becomes `scale`, or a multiple of it if another layer already has about that one. Open amplitudes give
    their layer an equal share of a coordinate's variance sd^2.
    """
    model = linear.integrator.model
    layers = list(model.layers)
    for index, layer in enumerate(model.layers):
        if Key("scale", index) in auto:
            scales_in_use = _scales_in_use(layers, auto, before=index)
            layer = replace(layer, scale=_first_distinct_scale(scale, scales_in_use))

        if index in auto_hosts:
            hosts = choose_hosts(model.template, float(layer.scale))
            field_count = len(model.template) if hosts is None else len(hosts)
            layer = replace(layer, hosts=hosts, amplitudes=layer.amplitudes[:field_count])

        if Key("amplitudes", index) in auto:
            layer = with_even_amplitudes(layer, linear, sd)
        layers[index] = layer
    return replace(model, layers=tuple(layers))


def _scales_in_use(layers: Sequence[Layer], auto: Collection[Key], *, before: int) -> list[float]:
    """List the mean scales of the smooth layers whose scale was given, or was filled in before the index `before`."""
    scales = []
    for index, layer in enumerate(layers):
        is_known = index < before or Key("scale", index) not in auto
        if is_known and not layer.is_pointwise:
            scales.append(float(np.mean(layer.scale)))
    return scales


def _first_distinct_scale(scale: float, scales_in_use: Sequence[float]) -> float:
    """Multiply a scale by the layers' ratio until it is that ratio away from every scale that is in use."""
    while any(abs(np.log(scale / used_scale)) < _LEAST_LOG_SCALE_GAP for used_scale in scales_in_use):
        scale *= LAYER_RATIO
    return scale


def fit_auto_parameters(
    model: Model, auto: Collection[Key], shapes: Array, prior_sd: float | None = DEFAULT_AMPLITUDE_PRIOR
) -> Model:
    """Return the model with its `auto` parameters fitted to shapes `(count, N, d)`, in the linearised model.

    They maximise the likelihood times a prior on the amplitudes, whose width is `prior_sd`; None turns that prior off.
    The model's own values are one of the starts.
    """
    if not auto:
        return model

    parameters = Parameters(model, auto, spread(shapes), prior_sd)
    posterior = LinearPosterior(parameters, shapes.reshape(len(shapes), -1))
    ascents = find_maxima(posterior, parameters.vector(model), LinearOptions())
    return parameters.model(ascents[0].theta)
