"""Define the prior on a template's deformations: a model of three layers, its flow, and its linearisation.

The layers are Lagrangian, with Gaussian kernels and no momentum. Each field has d Brownian motions, and a deformation
is given by its *noise* `(fields, d)`: where those motions end, which is standard normal under the prior. To first
order, a point x moves by

    sum over the fields j of  amplitude_j exp(-|x - host_j|^2 / (2 scale_j^2)) noise_j.

Lengths are in units of the template's radius. P is a number of points or sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.flow import Flow
from ...core.integrator import Integrator
from ...core.model import Layer, Model
from ...core.simulation import uniform_steps
from ...shapes.surfaces.surface import OrientedPoints, unit_vectors
from ..hosts import choose_spread_landmarks, sample_farthest_points

# The number of layers. Their scales are evenly spaced in the logarithm, from the template's radius to the finest.
_LAYERS = 3
# The most hosts of a layer. The finest layer's scale follows from their spacing. A round number that bounds the cost.
_MOST_HOSTS = 250
# The finest scale is this factor times the farthest that a point lies from so many hosts. A judgement.
_FINEST_SCALE_PER_GAP = 1.2
# The limits of the finest scale. A judgement.
_FINEST_SCALE_RANGE = 0.08, 0.5
# The farthest that a point may be from a host, as a share of the layer's scale. A judgement.
_HOST_REACH = 0.7
# A layer's amplitude grows with this power of its scale. A judgement.
_AMPLITUDE_EXPONENT = 0.85
# The time steps of the flow. A judgement.
_FLOW_STEPS = 4
# The most sites of a coarse match. A round number that bounds the cost.
_COARSE_SITES = 250
# The number of leading fields that a coarse match uses. A round number that bounds the cost.
_COARSE_RANK = 50
# Squared distances from a host, in scales, are capped at this to keep single precision clear of slow subnormal numbers.
_MOST_SQUARED_DISTANCE = 60
# The ridge on a field's squared norm, with which a regression on the basis ignores the faintest fields. A round number.
_RIDGE = 1e-4


def build_prior_model(points: Array, amplitude: float) -> Model:
    """Return the prior's model of three layers, for a template of radius 1 with these `points` `(P, d)`.

    The widest layer has a scale of 1, and moves a coordinate by about `amplitude` in standard deviation. Finer layers
    move it less. Each layer's fields ride on a well-spread subset of the points.
    """
    host_count = min(_MOST_HOSTS, len(points) // 2)
    gaps = [gap for _, gap in islice(sample_farthest_points(points), host_count)]
    finest_scale = np.clip(_FINEST_SCALE_PER_GAP * gaps[-1], *_FINEST_SCALE_RANGE)

    layers = []
    for scale in np.geomspace(1, finest_scale, _LAYERS):
        hosts = choose_spread_landmarks(points, _HOST_REACH * scale, _MOST_HOSTS)

        # Overlapping fields add their variances. This is the mean that they would give a point, at an amplitude of 1.
        squared_kernels = np.exp(-((cdist(points, points[hosts]) / scale) ** 2))
        unit_variance = squared_kernels.sum(1).mean()

        field_amplitude = amplitude * scale**_AMPLITUDE_EXPONENT / np.sqrt(unit_variance)
        amplitudes = np.full((len(hosts), points.shape[1]), field_amplitude)
        layers.append(Layer(amplitudes, scale, hosts=hosts))

    no_momentum = 0 * points
    return Model(points, no_momentum, tuple(layers))


def steady_flow(model: Model, noise: Array) -> Flow:
    """Return the flow in which the fields' Brownian motions go at a steady rate to `noise` `(fields, d)`.

    The flow can be called on any points, and returns where it takes them.
    """
    # Only the hosts move the fields, so the other points can be passive.
    all_hosts = np.unique(np.concatenate([layer.host_landmarks() for layer in model.layers]))
    layers = [replace(layer, hosts=np.searchsorted(all_hosts, layer.host_landmarks())) for layer in model.layers]
    integrator = Integrator(Model(model.template[all_hosts], model.momentum[all_hosts], tuple(layers)))

    dt = uniform_steps(1.0, _FLOW_STEPS)
    dW = np.outer(dt, noise)
    return Flow(integrator, integrator.start, dW, dt)


def evaluate_fields(model: Model, points: Array) -> tuple[Array, Array]:
    """Return the values `(P, fields)` and the gradients `(P, d, fields)` of the prior's fields at the `points`.

    The fields lie where they do before any deformation. Each has the value amplitude exp(-|x - host|^2 / (2 scale^2)),
    which is the same along every axis.
    """
    values = []
    gradients = []
    for layer in model.layers:
        scaled_gaps = (points[:, :, None] - layer.centres_at(model.template).T) / layer.scale  # (P, d, fields)
        squared_distances = np.sum(scaled_gaps**2, axis=1).clip(max=_MOST_SQUARED_DISTANCE)
        layer_values = layer.amplitudes[:, 0] * np.exp(-squared_distances / 2)
        values.append(layer_values)
        gradients.append(-scaled_gaps / layer.scale * layer_values[:, None])
    return np.hstack(values), np.concatenate(gradients, axis=2)


@dataclass(frozen=True, eq=False)
class DeformationBasis:
    """The linearised prior at some sites, as fields that are orthogonal over those sites, the largest first.

    A deformation is given by its coefficients `(rank, d)`, which are standard normal under the prior. It moves the
    sites by `values @ coefficients`.
    """

    model: Model  # The prior
    sites: OrientedPoints  # The P points of the template at which it is matched
    values: NDArray[np.float32]  # (P, rank): each field's value at each site
    gradients: NDArray[np.float32]  # (P, d, rank): each field's gradient at each site
    rotation: Array  # (fields, rank): orthonormal columns, which take coefficients to the model's noise

    @classmethod
    def of(cls, model: Model, sites: OrientedPoints) -> "DeformationBasis":
        """Make the basis of full rank, by rotating the model's fields to their principal components over the sites."""
        values, gradients = evaluate_fields(model, sites.points)
        _, eigenvectors = np.linalg.eigh(values.T @ values)
        rotation = eigenvectors[:, ::-1].copy()

        values = values @ rotation
        gradients = (gradients.reshape(-1, len(rotation)) @ rotation).reshape(gradients.shape)
        return cls(model, sites, values.astype(np.float32), gradients.astype(np.float32), rotation)

    @cached_property
    def coarse(self) -> "DeformationBasis":
        """Return the basis for coarse matches, which has only the leading fields, at fewer sites."""
        rows = self.sites.subsample_slice(_COARSE_SITES)
        leading = slice(_COARSE_RANK)
        return DeformationBasis(
            self.model,
            self.sites.subsample(_COARSE_SITES),
            self.values[rows, leading].copy(),
            self.gradients[rows, :, leading].copy(),
            self.rotation[:, leading],
        )

    @cached_property
    def squared_norms(self) -> Array:
        """Return `(rank,)`: the sum over the sites of each field's squared value."""
        return np.sum(np.square(self.values, dtype=float), axis=0)

    def fit_coefficients(self, displacements: Array) -> Array:
        """Return the coefficients `(..., rank, d)` that best give the sites these `displacements` `(..., P, d)`.

        This is least squares on orthogonal fields, with a ridge that ignores the faintest of them.
        """
        return self.values.T @ displacements / (self.squared_norms[:, None] + _RIDGE)

    def deform_sites(self, coefficients: Array) -> OrientedPoints:
        """Return the sites and their unit normals after the linearised deformation with these `coefficients`.

        The coefficients are `(rank, d)`. A normal turns by the cofactors of the deformation's Jacobian.
        """
        site_count, d, rank = self.gradients.shape
        single_coefficients = coefficients.astype(np.float32)
        points = self.sites.points + self.values @ single_coefficients

        displacement_gradients = self.gradients.reshape(-1, rank) @ single_coefficients
        jacobians = np.eye(d) + displacement_gradients.reshape(site_count, d, d)
        normals = _times_cofactors(self.sites.normals, jacobians)
        return OrientedPoints(points, unit_vectors(normals), self.sites.parts)


def _times_cofactors(normals: Array, jacobians: Array) -> Array:
    """Return `(P, d)`: each normal times the cofactor matrix of its Jacobian, whose row i is the image of axis i."""
    if normals.shape[1] == 2:
        # The cofactors of [[a, b], [c, d]] are [[d, -c], [-b, a]].
        first_row_reversed = jacobians[:, 0, ::-1]
        second_row_reversed = jacobians[:, 1, ::-1]
        return (normals[:, :1] * second_row_reversed - normals[:, 1:] * first_row_reversed) * [1, -1]

    # Each row of cofactors is the cross product of the two rows that follow it.
    cofactors = np.cross(jacobians[:, [1, 2, 0]], jacobians[:, [2, 0, 1]])
    return np.einsum("pi,pij->pj", normals, cofactors)
