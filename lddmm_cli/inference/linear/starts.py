"""Choose the models from which a fit of the layers starts.

On real shapes the posterior has several maxima in the scales, from a few nats to hundreds apart. A layer often goes
to a scale at which it does nothing, and leaves the other to serve for two.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ...core.arrays import Array
from ...core.model import Layer, radius
from ..parameters.kind import Key
from ..parameters.vector import Parameters
from .linearised import Linearised, linearised

# Starts for the finest estimated scale, as shares of the template's radius, and for the ratio of each scale to the
# one before. On nine of ten real sets, they came within a nat of the best of a grid with twice as many.
_FINEST = 0.1, 0.2, 0.4
_RATIOS = 2.0, 4.0
_SINGLE = 0.1, 0.2, 0.4, 0.8  # For a layer that is alone in having its scale estimated


def starting_points(parameters: Parameters, theta: Array) -> list[Array]:
    """Return theta, and other starts that differ from it in the estimated scales and have even amplitudes."""
    given = parameters.model(theta)
    linear = linearised(parameters.integrator(theta))
    indices = [index for index in range(len(given.layers)) if Key("scale", index) in parameters]
    size = radius(given.template) or parameters.spread
    starts = [theta]
    for shares in _scale_grid(len(indices)):
        layers = list(given.layers)
        for index, share in zip(indices, shares, strict=True):
            scale = layers[index].scale
            layers[index] = replace(layers[index], scale=scale * share * size / np.mean(scale))
        for index, layer in enumerate(layers):
            if Key("amplitudes", index) in parameters:
                layers[index] = with_even_amplitudes(layer, linear, parameters.spread)
        starts.append(parameters.vector(replace(given, layers=tuple(layers))))
    return [np.clip(start, parameters.lower, parameters.upper) for start in starts]


def _scale_grid(count: int) -> Iterator[Array]:
    """Yield scales for so many layers, as shares of the template's radius."""
    if count == 1:
        yield from np.reshape(_SINGLE, (-1, 1))
    elif count:
        for finest, ratio in product(_FINEST, _RATIOS):
            yield finest * ratio ** np.arange(count)


def with_even_amplitudes(layer: Layer, linear: Linearised, sd: float) -> Layer:
    """Give all the layer's fields one amplitude, with which it has an equal share of a coordinate's variance sd^2."""
    model = linear.integrator.model
    layer = replace(layer, amplitudes=_unit_amplitudes(layer))
    variance = np.sum(linear.noise([layer]) ** 2) / model.template.size
    # Fields that reach no landmark are not scaled up until they do.
    factor = sd / np.sqrt(len(model.layers) * max(variance, 0.01 * model.time))
    return replace(layer, amplitudes=factor * layer.amplitudes)


def _unit_amplitudes(layer: Layer) -> Array:
    """Return unit amplitudes. Eulerian fields point many ways, so that together they can move a landmark in any."""
    J, d = layer.amplitudes.shape[:2]
    if layer.centres is None:
        return np.tile(np.eye(d), (J, 1, 1)) if layer.oriented else np.ones((J, d))
    turn = (np.arange(J) + 0.25) * np.pi * (3 - np.sqrt(5))
    height = (np.arange(J) * np.sqrt(2) + 0.5) % 1 * (d - 2)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])[:, :d]
