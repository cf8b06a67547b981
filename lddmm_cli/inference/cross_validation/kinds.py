"""Define the kinds of variance component, whose weighted sum is the covariance of a shape.

Each kind is a function that yields its `VarianceComponent`s, and is listed in `COMPONENTS` in components.py. All take
the same two arguments, whether or not they need them:

- `model` is a model of layers, without modes. It has m scalar Brownian motions, which are its *driving noise*.
- z `(shapes, m)` is each shape's most likely driving noise, in standard deviations. It has no rows unless modes are
  wanted.

See docs/methods/inference.md, "Modes and tails", step 3.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.model import Model, radius
from ..hosts import choose_spread_landmarks
from ..linear.frozen import field_covariances
from ..parameters.kind import Key
from ..parameters.lengths import OBSERVATION_SD
from ..parameters.vector import parameter_keys

# With the next two values, the taper's root is good to about 1e-4.
# The farthest that a field may be from a host of Nystrom's approximation, as a share of the taper's width.
_TAPER_HOST_REACH = 0.3
# A column of the taper's root is dropped if it is no longer than this share of the longest.
_FAINTEST_TAPER_COLUMN = 0.003
# Eigenvalues of the hosts' kernel below this share of the largest are taken for rounding error. A round number.
_KERNEL_RANK_TOLERANCE = 1e-10
# The most columns in the root of the tapered covariance: four times as many as there may be modes.
_MOST_TAPERED_COLUMNS = 400


class VarianceComponent(NamedTuple):
    """One term of a shape's covariance, at a weight of 1, in a model's own terms: fields, modes and error."""

    name: str
    # The parameters that its weight changes. The weight is held unless all of them are estimated.
    parameters: Sequence[Key] = ()
    # Its weight in the model of layers alone: 1 for a part of that model, and 0 for an addition to it.
    fitted_weight: float = 0.0
    # By the index of each layer that it adds to, the covariance `(J, d, d)` of each of the J fields' vectors.
    fields: Mapping[int, Array] = {}
    # A root R `(m, columns)` of a covariance R R^T of the driving noise, from which modes are made.
    noise_root: Array | None = None
    # The variance of the observation error in each coordinate.
    error_variance: float = 0.0


def layer_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """Yield a component for each of the model's layers, with the amplitudes that it has. z is not used."""
    for index, layer in enumerate(model.layers):
        yield VarianceComponent(
            f"layer {index}",
            parameters=[Key("amplitudes", index)],
            fitted_weight=1.0,
            fields={index: field_covariances(layer)},
        )


def even_noise(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """Yield one component in which every field of a layer has that layer's mean variance, in all directions alike.

    It hedges against amplitudes that were fitted to few shapes. Eulerian and measured layers have no part in it, and z
    is not used.
    """
    identity = np.eye(model.template.shape[1])
    fields = {}
    for index, layer in enumerate(model.layers):
        is_lagrangian = layer.centres is None
        if is_lagrangian and not layer.measured:
            mean_variance = np.sum(layer.amplitudes**2) / layer.noise_size
            fields[index] = np.tile(mean_variance * identity, (len(layer.amplitudes), 1, 1))
    yield VarianceComponent("even", parameters=parameter_keys(model, ["amplitudes"]), fields=fields)


def sample_modes(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """Yield two components for modes: the sample covariance of the driving noise z `(shapes, m)`, whole and tapered.

        "modes":     S = z^T z / (shapes - 1)
        "regional":  S_ab exp(-|c_a - c_b|^2 / (2 r^2))

    Here c_a is the centre of the field that Brownian motion a drives, and r is the template's radius. The taper lets
    far parts of a shape vary apart; only the largest columns of its root are kept. If z is empty, nothing is yielded.
    """
    if not len(z):
        return

    root, variances = _principal_root(z)
    yield VarianceComponent("modes", noise_root=root)

    centres = _brownian_motion_centres(model)
    width = radius(model.template) or 1.0  # A single point has no radius.
    taper_root = _gaussian_kernel_root(centres, width)

    # The elementwise product of two matrices has the products of their roots' columns for a root.
    product_sizes = np.outer(variances, np.mean(taper_root**2, axis=0))
    largest = np.argsort(-product_sizes, axis=None)[:_MOST_TAPERED_COLUMNS]
    root_columns, taper_columns = np.unravel_index(largest, product_sizes.shape)
    yield VarianceComponent("regional", noise_root=root[:, root_columns] * taper_root[:, taper_columns])


def white_error(model: Model, z: Array) -> Iterator[VarianceComponent]:
    """Yield one component for the model's observation error, observation_sd^2 I. z is not used."""
    yield VarianceComponent(
        "error", parameters=[OBSERVATION_SD], fitted_weight=1.0, error_variance=model.observation_sd**2
    )


def _principal_root(z: Array) -> tuple[Array, Array]:
    """Return a root R of z^T z / (shapes - 1) whose columns are orthogonal, and those columns' squared lengths.

    It comes from the smaller of the two Gram matrices of z `(shapes, m)`, so R has min(shapes, m) columns.
    """
    count, m = z.shape
    root = z.T / np.sqrt(max(count - 1, 1))
    if count < m:
        variances, rotation = np.linalg.eigh(root.T @ root)
        return root @ rotation, np.maximum(variances, 0)

    variances, axes = np.linalg.eigh(root @ root.T)
    variances = np.maximum(variances, 0)
    return axes * np.sqrt(variances), variances


def _brownian_motion_centres(model: Model) -> Array:
    """Return `(m, d)`: the centre of the field that each Brownian motion drives, with the landmarks at the template."""
    centres = []
    for layer in model.layers:
        motions_per_field = layer.rank
        centres.append(np.repeat(layer.centres_at(model.template), motions_per_field, axis=0))
    return np.vstack(centres)


def _gaussian_kernel_root(points: Array, width: float) -> Array:
    """Return orthogonal columns T such that T T^T is about the kernel K = exp(-|p - q|^2 / (2 width^2)) of the points.

    This is Nystrom's approximation K_ph K_hh^-1 K_hp, through a few well-spread hosts h among the points p.
    """
    hosts = choose_spread_landmarks(points, _TAPER_HOST_REACH * width)
    squared_distances = cdist(points, points[hosts], "sqeuclidean")
    kernel = np.exp(-squared_distances / (2 * width**2))

    eigenvalues, eigenvectors = np.linalg.eigh(kernel[hosts])
    is_significant = eigenvalues > _KERNEL_RANK_TOLERANCE * eigenvalues[-1]
    root = kernel @ eigenvectors[:, is_significant] / np.sqrt(eigenvalues[is_significant])

    directions, lengths, _ = np.linalg.svd(root, full_matrices=False)
    is_long_enough = lengths > _FAINTEST_TAPER_COLUMN * lengths[0]
    return (directions * lengths)[:, is_long_enough]
