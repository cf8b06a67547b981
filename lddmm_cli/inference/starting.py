"""Find starting values: what `auto` and `match` come to."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Model, radius
from ..core.route import Route
from ..core.simulation import uniform_steps
from ..stats.descriptive import spread
from .covariance.density import distances
from .hosts import hosts_for
from .linear.fit import LinearOptions, find_maxima
from .linear.linearised import Linearised, linearised
from .linear.posterior import LinearPosterior
from .linear.starts import with_even_amplitudes
from .parameters.kind import Key
from .parameters.lengths import FLOOR, OBSERVATION_SD
from .parameters.vector import Parameters

LAYER_RATIO = 3.0  # Between the scales of successive `auto` layers.
_SHOOTING_STEPS = 40
# Without data, of the template's radius: plainly visible, and nearly linear.
_USUAL_SCALE = 0.4
_USUAL_SD = 0.05


def shoot(model: Model) -> Array:
    """Return where the template ends up without noise."""
    flow = Integrator(model).without_noise()
    path = Route(flow, uniform_steps(model.time, _SHOOTING_STEPS)).follow(np.zeros((_SHOOTING_STEPS, 1, 1)))
    return path[-1, 0, : flow.n].reshape(model.template.shape)


def match_momentum(model: Model, target: Array) -> tuple[Model, float]:
    """Shoot the template onto `target` `(N, d)`, which may have gaps. Also returns the root mean square miss."""
    size = max(radius(model.template), np.nanmax(np.abs(target - model.template))) or 1.0
    n = target.size
    seen = ~np.isnan(target).ravel()
    ridge = 1e-3  # Close landmarks would otherwise take huge, opposed momenta.

    def shot(z: Array) -> Model:
        return replace(model, momentum=z.reshape(target.shape) * size / model.time)

    def residuals(z: Array) -> Array:
        return np.concatenate([(shoot(shot(z)) - target).ravel()[seen] / size, ridge * z])

    def jacobian(z: Array) -> Array:
        flow = Integrator(shot(z), moving=True).without_noise()
        return np.vstack([linearised(flow).Phi_start[seen, n:] / model.time, ridge * np.eye(n)])

    fit = least_squares(residuals, np.zeros(n), jacobian, ftol=1e-6, gtol=1e-12, max_nfev=60)
    return shot(fit.x), float(size * np.sqrt(np.mean(fit.fun[:-n] ** 2) * target.shape[1]))


def rough_model(
    model: Model, auto: Collection[Key], shapes: Array | None = None, auto_hosts: Collection[int] = ()
) -> Model:
    """Fill in the `auto` parameters at about the right size, and the hosts of the layers to `auto_hosts`.

    With data, the scale is the most likely on a grid, and the noise accounts for the data's variance.
    Without, both follow the size of the template.
    """
    size = radius(model.template) or 1.0
    if shapes is not None and OBSERVATION_SD in auto:
        model = replace(model, observation_sd=2 * FLOOR * spread(shapes))
    path = linearised(Integrator(model))
    if shapes is None:
        return _sized(path, auto, auto_hosts, _USUAL_SCALE * size, _USUAL_SD * size)
    sd = spread(shapes)
    if not any(name == "scale" for name, _ in auto):
        return _sized(path, auto, auto_hosts, size, sd)

    def likelihood(candidate: Model) -> float:
        linear = linearised(Integrator(candidate))
        # The extra variance keeps a model of low rank from being judged by what it cannot reach.
        covariance = linear.covariance.plus_diagonal((FLOOR * sd) ** 2)
        mean = np.nanmean(shapes, axis=0).ravel()
        return distances(shapes.reshape(len(shapes), -1), mean, covariance, model.pose).log_density().sum()

    grid = max(size, sd) * 2 ** np.arange(-5, 1.1, 0.5)
    return max((_sized(path, auto, auto_hosts, scale, sd) for scale in grid), key=likelihood)


def _sized(linear: Linearised, auto: Collection[Key], auto_hosts: Collection[int], scale: float, sd: float) -> Model:
    model = linear.integrator.model
    layers = list(model.layers)
    for index, layer in enumerate(layers):
        if ("scale", index) in auto:
            taken = [np.mean(x.scale) for i, x in enumerate(layers) if i < index or ("scale", i) not in auto]
            taken = [other for other in taken if other]
            free = scale
            while any(abs(np.log(free / other)) < 0.99 * np.log(LAYER_RATIO) for other in taken):
                free *= LAYER_RATIO
            layer = replace(layer, scale=free)
        if index in auto_hosts:
            hosts = hosts_for(model.template, float(layer.scale))
            count = len(model.template if hosts is None else hosts)
            layer = replace(layer, hosts=hosts, amplitudes=layer.amplitudes[:count])
        if ("amplitudes", index) in auto:
            layer = with_even_amplitudes(layer, linear, sd)
        layers[index] = layer
    return replace(model, layers=tuple(layers))


def settle(model: Model, auto: Collection[Key], shapes: Array, prior_sd: float | None = 0.5) -> Model:
    """Set the `auto` parameters to their most likely values under the linearised model."""
    if not auto:
        return model
    parameters = Parameters(model, auto, spread(shapes), prior_sd)
    posterior = LinearPosterior(parameters, shapes.reshape(len(shapes), -1))
    return parameters.model(find_maxima(posterior, parameters.vector(model), LinearOptions())[0].theta)
