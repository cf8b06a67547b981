"""The kinds of variance component.

Each function is given a model of layers, and the shapes' most likely driving noise z `(shapes, m)` if modes are wanted.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...core.model import Array, Model, radius
from ..linear.frozen import field_covariances
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.vector import keys


class VarianceComponent(NamedTuple):
    """A part of the covariance, in terms that a model can hold: its fields, its modes and its observation error."""

    name: str
    changes: Sequence[Key] = ()  # Its weight is held, unless all these are estimated.
    fitted: float = 0.0  # Its weight in the model of layers alone
    fields: Mapping[int, Array] = {}  # For some layers, the covariance `(J, d, d)` of each field's vector
    noise: Array | None = None  # (m, m): a covariance of the driving noise, from which modes are made
    error: float = 0.0


def layer_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    for index, layer in enumerate(model.layers):
        yield VarianceComponent(f"layer {index}", [Key("amplitudes", index)], 1.0, {index: field_covariances(layer)})


def even_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """The same kernels with one amplitude everywhere hedge against amplitudes that were fitted to few shapes."""
    eye, fields = np.eye(model.template.shape[1]), {}
    for index, layer in enumerate(model.layers):
        if layer.centres is None and not layer.measured:
            fields[index] = np.tile(np.sum(layer.amplitudes**2) / layer.noise_size * eye, (len(layer.amplitudes), 1, 1))
    yield VarianceComponent("even", keys(model, ["amplitudes"]), fields=fields)


def sample_modes(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """The sample covariance of the driving noise comes whole, and tapered so that far parts may vary apart."""
    if len(z):
        covariance = z.T @ z / max(len(z) - 1, 1)
        centres = np.vstack([np.repeat(x.places(model.template), x.loadings.shape[1], axis=0) for x in model.layers])
        taper = np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * (radius(model.template) or 1.0) ** 2))
        yield VarianceComponent("modes", noise=covariance)
        yield VarianceComponent("regional", noise=covariance * taper)


def white_error(model: Model, z: Array) -> Iterator[VarianceComponent]:
    yield VarianceComponent("error", [OBSERVATION_SD], 1.0, error=model.observation_sd**2)
