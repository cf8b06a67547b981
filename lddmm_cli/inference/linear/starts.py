"""Choose the models from which a fit of the layers starts.

On real shapes the posterior has several maxima in the scales, from a few nats to hundreds apart. A layer often goes
to a scale at which it does nothing, and leaves another layer to serve for two. So a fit climbs from several starts.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from ...core.arrays import Array
from ...core.model import Layer, radius
from ..parameters.kind import Key
from ..parameters.vector import Parameters
from .linearised import LinearisedModel, linearise_model

# The starts for the finest estimated scale, as shares of the template's radius, and for the ratio of each scale to the
# one before. On nine of ten real sets, they came within a nat of the best of a grid with twice as many.
_FINEST_SCALES = (0.1, 0.2, 0.4)
_SCALE_RATIOS = (2.0, 4.0)

# The starts for a layer that is alone in having its scale estimated: the finest scales above, and one more octave.
_SINGLE_SCALES = (0.1, 0.2, 0.4, 0.8)

# The least variance that a layer of unit amplitudes is taken to give a coordinate in a unit of time. A round number,
# not tuned. It keeps fields that reach no landmark from being scaled up until they do.
_LEAST_UNIT_VARIANCE = 0.01


def starting_points(parameters: Parameters, theta: Array) -> list[Array]:
    """Return the vectors from which a fit climbs: first theta itself, and then one for each point of a grid of scales.

    In those further starts, the estimated scales are the grid's, and each layer whose amplitudes are estimated has the
    same amplitude in every field. There are none if no scale is estimated. Every start is clipped to the bounds.
    """
    model = parameters.model(theta)
    linear = linearise_model(parameters.integrator(theta))
    scaled_layers = [index for index in range(len(model.layers)) if Key("scale", index) in parameters]
    template_size = radius(model.template) or parameters.spread  # A single landmark has no radius.

    starts = [theta]
    for shares in _scale_grid(len(scaled_layers)):
        layers = list(model.layers)
        for index, share in zip(scaled_layers, shares, strict=True):
            scale = layers[index].scale
            layers[index] = replace(layers[index], scale=scale * share * template_size / np.mean(scale))

        for index, layer in enumerate(layers):
            if Key("amplitudes", index) in parameters:
                layers[index] = with_even_amplitudes(layer, linear, parameters.spread)

        start_model = replace(model, layers=tuple(layers))
        starts.append(parameters.vector(start_model))

    return [np.clip(start, parameters.lower, parameters.upper) for start in starts]


def _scale_grid(layer_count: int) -> Iterator[Array]:
    """Yield `(layer_count,)` for each start: the layers' scales, as shares of the template's radius."""
    if layer_count == 1:
        for share in _SINGLE_SCALES:
            yield np.array([share])
    elif layer_count > 1:
        for finest, ratio in product(_FINEST_SCALES, _SCALE_RATIOS):
            yield finest * ratio ** np.arange(layer_count)


def with_even_amplitudes(layer: Layer, linear: LinearisedModel, sd: float) -> Layer:
    """Return the layer with one amplitude in all its fields, at which it has an equal share of the variance sd^2.

    In the linearised model `linear`, the layer then gives the average coordinate a variance of sd^2 divided by the
    number of that model's layers.
    """
    model = linear.integrator.model
    unit_layer = replace(layer, amplitudes=_unit_amplitudes(layer))
    unit_variance = np.sum(linear.noise_of_layers([unit_layer]) ** 2) / model.template.size
    least_variance = _LEAST_UNIT_VARIANCE * model.time

    amplitude = sd / np.sqrt(len(model.layers) * max(unit_variance, least_variance))
    return replace(unit_layer, amplitudes=amplitude * unit_layer.amplitudes)


def _unit_amplitudes(layer: Layer) -> Array:
    """Return amplitudes of size 1, in the form that the layer takes."""
    J, d = layer.amplitudes.shape[:2]
    if layer.centres is not None:
        return _varied_directions(J, d)
    if layer.is_oriented:
        return np.tile(np.eye(d), (J, 1, 1))
    return np.ones((J, d))


def _varied_directions(count: int, d: int) -> Array:
    """Return `(count, d)`: unit vectors for Eulerian fields, which point many ways.

    Together the fields can then move a landmark in any direction. Each vector turns from the last by the golden angle,
    pi (3 - sqrt(5)). In 3-D their heights step through [0, 1) by an irrational amount too, and so cover a hemisphere.
    """
    angles = (np.arange(count) + 0.25) * np.pi * (3 - np.sqrt(5))
    heights = (np.arange(count) * np.sqrt(2) + 0.5) % 1 if d == 3 else np.zeros(count)
    ring_radii = np.sqrt(1 - heights**2)
    directions = np.column_stack([ring_radii * np.cos(angles), ring_radii * np.sin(angles), heights])
    return directions[:, :d]
