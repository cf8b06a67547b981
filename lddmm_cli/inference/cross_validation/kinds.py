"""Define the kinds of variance component.

Each function is given a model of layers, and the shapes' most likely driving noise z `(shapes, m)` if modes are wanted.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.model import Model, radius
from ..hosts import well_spread
from ..linear.frozen import field_covariances
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.vector import keys

# Of the taper's width, and of its largest column: it is then good to about 1e-4.
_HOST_REACH = 0.3
_FAINT = 0.003
_MOST_PRODUCTS = 400  # Columns of the tapered root: the largest, and four times as many as there may be modes


class VarianceComponent(NamedTuple):
    """Give a part of the covariance in a model's own terms: its fields, its modes and its observation error."""

    name: str
    changes: Sequence[Key] = ()  # Its weight is held, unless all these are estimated.
    fitted: float = 0.0  # Its weight in the model of layers alone
    fields: Mapping[int, Array] = {}  # For some layers, the covariance `(J, d, d)` of each field's vector
    noise: Array | None = None  # (m, columns): the root of a covariance of the driving noise, from which modes are made
    error: float = 0.0


def layer_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    for index, layer in enumerate(model.layers):
        yield VarianceComponent(f"layer {index}", [Key("amplitudes", index)], 1.0, {index: field_covariances(layer)})


def even_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """The same kernels with one amplitude everywhere hedge against amplitudes that were fitted to few shapes."""
    eye = np.eye(model.template.shape[1])
    fields = {}
    for index, layer in enumerate(model.layers):
        if layer.centres is None and not layer.measured:
            fields[index] = np.tile(np.sum(layer.amplitudes**2) / layer.noise_size * eye, (len(layer.amplitudes), 1, 1))
    yield VarianceComponent("even", keys(model, ["amplitudes"]), fields=fields)


def sample_modes(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """The sample covariance of the driving noise comes whole, and tapered so that far parts may vary apart."""
    if not len(z):
        return
    root = z.T / np.sqrt(max(len(z) - 1, 1))
    variances, turn = np.linalg.eigh(root.T @ root if len(z) < len(root) else root @ root.T)
    variances = np.maximum(variances, 0)
    root = root @ turn if len(z) < len(root) else turn * np.sqrt(variances)
    centres = np.vstack([np.repeat(x.places(model.template), x.loadings.shape[1], axis=0) for x in model.layers])
    taper = _taper_root(centres, radius(model.template) or 1.0)
    # The elementwise product of two matrices has the products of their roots' columns for a root.
    sizes = np.outer(variances, np.mean(taper**2, axis=0))
    largest = np.argsort(-sizes, axis=None)[:_MOST_PRODUCTS]
    i, j = np.unravel_index(largest, sizes.shape)
    yield VarianceComponent("modes", noise=root)
    yield VarianceComponent("regional", noise=root[:, i] * taper[:, j])


def _taper_root(points: Array, width: float) -> Array:
    """Find orthogonal columns whose outer products add up to a Gaussian kernel, by Nystrom's approximation."""
    hosts = well_spread(points, _HOST_REACH * width)
    kernel = np.exp(-cdist(points, points[hosts], "sqeuclidean") / (2 * width**2))
    values, vectors = np.linalg.eigh(kernel[hosts])
    kept = values > 1e-10 * values[-1]
    columns, lengths, _ = np.linalg.svd(kernel @ vectors[:, kept] / np.sqrt(values[kept]), full_matrices=False)
    return (columns * lengths)[:, lengths > _FAINT * lengths[0]]


def white_error(model: Model, z: Array) -> Iterator[VarianceComponent]:
    yield VarianceComponent("error", [OBSERVATION_SD], 1.0, error=model.observation_sd**2)
