"""Define the prior on a template's deformations: a model of three layers, its flow, and its linearisation.

The layers are Lagrangian, with Gaussian kernels and no momentum. Each field has d Brownian motions, and a deformation
is given by its *noise* `(fields, d)`: where those motions end, which is standard normal under the prior. To first
order, a point x moves by

    sum over the fields j of  amplitude_j exp(-|x - host_j|^2 / (2 scale_j^2)) noise_j.

That holds only while the moves are small. A large deformation is a *path* of several steps, each with its own
*increment* of the noise. The fields ride on the template, so the linearisation can be renewed after each step.

Lengths are in units of the template's radius. P is a number of points or sites.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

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
# A finest scale over this is reduced towards it, since it could not make a wall thinner. A judgement, from real hearts.
_FINE_ENOUGH_SCALE = 0.2
# But the scale stays over this factor times that gap, or else the fields would be separate bumps. A judgement.
_LEAST_SCALE_PER_GAP = 0.9
# The limits of the finest scale. A judgement.
_FINEST_SCALE_RANGE = 0.08, 0.5
# The farthest that a point may be from a host, as a share of the layer's scale. A judgement.
_HOST_REACH = 0.7
# A layer's amplitude grows with this power of its scale. A judgement.
_AMPLITUDE_EXPONENT = 0.85
# The time steps of a flow whose noise goes at a steady rate. Few suffice, since it only moves the template to a mean.
_STEADY_STEPS = 2
# The most sites of a coarse match. A round number that bounds the cost.
_COARSE_SITES = 250
# The number of leading fields that a coarse match uses. A round number that bounds the cost.
_COARSE_RANK = 50
# Squared distances from a host, in scales, are capped at this to keep single precision clear of slow subnormal numbers.
_MOST_SQUARED_DISTANCE = 60
# The ridge on a field's squared norm, with which a regression on the basis ignores the faintest fields. A round number.
_RIDGE = 1e-4


def build_prior_model(points: Array, amplitude: float, least_amplitude: float = 0.0) -> Model:
    """Return the prior's model of three layers, for a template of radius 1 with these `points` `(P, d)`.

    The widest layer has a scale of 1, and moves a coordinate by about `amplitude` in standard deviation. Finer layers
    move it less, but by at least `least_amplitude`. Each layer's fields ride on a well-spread subset of the points.
    """
    host_count = min(_MOST_HOSTS, len(points) // 2)
    gaps = [gap for _, gap in islice(sample_farthest_points(points), host_count)]
    finest_scale = np.clip(_FINE_ENOUGH_SCALE, _LEAST_SCALE_PER_GAP * gaps[-1], _FINEST_SCALE_PER_GAP * gaps[-1])
    finest_scale = np.clip(finest_scale, *_FINEST_SCALE_RANGE)

    layers = []
    for scale in np.geomspace(1, finest_scale, _LAYERS):
        hosts = choose_spread_landmarks(points, _HOST_REACH * scale, _MOST_HOSTS)

        # Overlapping fields add their variances. This is the mean that they would give a point, at an amplitude of 1.
        squared_kernels = np.exp(-((cdist(points, points[hosts]) / scale) ** 2))
        unit_variance = squared_kernels.sum(1).mean()

        layer_amplitude = max(amplitude * scale**_AMPLITUDE_EXPONENT, least_amplitude)
        field_amplitude = layer_amplitude / np.sqrt(unit_variance)
        amplitudes = np.full((len(hosts), points.shape[1]), field_amplitude)
        layers.append(Layer(amplitudes, scale, hosts=hosts))

    no_momentum = 0 * points
    return Model(points, no_momentum, tuple(layers))


def path_flow(model: Model, increments: Array) -> Flow:
    """Return the flow in which the fields' Brownian motions move by these `increments` `(steps, fields, d)`.

    The flow can be called on any points, and returns where it takes them.
    """
    # Only the hosts move the fields, so the other points can be passive.
    all_hosts = np.unique(np.concatenate([layer.host_landmarks() for layer in model.layers]))
    layers = [replace(layer, hosts=np.searchsorted(all_hosts, layer.host_landmarks())) for layer in model.layers]
    integrator = Integrator(Model(model.template[all_hosts], model.momentum[all_hosts], tuple(layers)))

    step_count = len(increments)
    dW = increments.reshape(step_count, -1)
    return Flow(integrator, integrator.start, dW, uniform_steps(1.0, step_count))


def steady_flow(model: Model, noise: Array) -> Flow:
    """Return the flow in which the fields' Brownian motions go at a steady rate to `noise` `(fields, d)`."""
    increments = np.tile(noise / _STEADY_STEPS, (_STEADY_STEPS, 1, 1))
    return path_flow(model, increments)


class _Fields(NamedTuple):
    """The prior's fields, as they lie on the model's template. Each is the same along every axis."""

    centres: Array  # (fields, d)
    scales: Array  # (fields,)
    amplitudes: Array  # (fields,)

    @classmethod
    def of(cls, model: Model) -> "_Fields":
        """Gather the fields of all the model's layers."""
        return cls(
            centres=np.vstack([layer.centres_at(model.template) for layer in model.layers]),
            scales=np.concatenate([np.full(len(layer.amplitudes), layer.scale) for layer in model.layers]),
            amplitudes=np.concatenate([layer.amplitudes[:, 0] for layer in model.layers]),
        )


def evaluate_fields(model: Model, points: Array) -> NDArray[np.float32]:
    """Return `(P, fields)`: the value of each field at the `points`, amplitude exp(-|x - host|^2 / (2 scale^2))."""
    fields = _Fields.of(model)
    squared_distances = cdist(points, fields.centres, "sqeuclidean") / fields.scales**2
    exponents = squared_distances.astype(np.float32).clip(max=_MOST_SQUARED_DISTANCE) / -2
    return np.exp(exponents) * fields.amplitudes.astype(np.float32)


@dataclass(frozen=True, eq=False)
class DeformationBasis:
    """The linearised prior at some sites, as combinations of its fields, the largest first.

    A deformation is given by its coefficients `(rank, d)`, which are standard normal under the prior. It moves the
    sites by `values @ coefficients`. The combinations are orthogonal over the sites of the undeformed template, and
    roughly so once the basis has followed a path.
    """

    model: Model  # The prior. Its template moves along with the sites.
    sites: OrientedPoints  # The P points of the template at which it is matched
    field_values: NDArray[np.float32]  # (P, fields): the value of each of the model's own fields at each site
    rotation: Array  # (fields, rank): orthogonal columns, which take coefficients to the model's noise

    @classmethod
    def of(cls, model: Model, sites: OrientedPoints) -> "DeformationBasis":
        """Make the basis of deformations at the `sites`, from the Gaussian noise fields of all the model's layers.

        Those fields are rotated to their principal components over the sites, the largest first. None is dropped, so
        the basis's `rank` is the number of the model's fields.
        """
        field_values = evaluate_fields(model, sites.points)
        precise_values = field_values.astype(float)
        _, eigenvectors = np.linalg.eigh(precise_values.T @ precise_values)
        return cls(model, sites, field_values, rotation=eigenvectors[:, ::-1].copy())

    @cached_property
    def values(self) -> NDArray[np.float32]:
        """Return `(P, rank)`: the value of each combination of fields at each site."""
        return self.field_values @ self.rotation.astype(np.float32)

    @cached_property
    def coarse(self) -> "DeformationBasis":
        """Return the basis for coarse matches, which has only the leading fields, at fewer sites."""
        rows = self.sites.subsample_slice(_COARSE_SITES)
        return DeformationBasis(
            self.model, self.sites.take(rows), self.field_values[rows].copy(), self.rotation[:, :_COARSE_RANK].copy()
        )

    @cached_property
    def squared_norms(self) -> Array:
        """Return `(rank,)`: the sum over the sites of each field's squared value."""
        return np.einsum("pr,pr->r", self.values, self.values).astype(float)

    def rms_displacements(self, noise: Array) -> Array:
        """Return `(...)`: the sites' root mean square displacement under each `noise` `(..., fields, d)`, linearised.

        The basis must not have followed a path, so that its fields are orthogonal and their squares add up.
        """
        coefficients = self.rotation.T @ noise
        sum_of_squares = np.sum(coefficients**2, axis=-1) @ self.squared_norms
        return np.sqrt(sum_of_squares / len(self.values))

    def fit_coefficients(self, displacements: Array) -> Array:
        """Return the coefficients `(..., rank, d)` that best give the sites these `displacements` `(..., P, d)`.

        This is least squares on orthogonal fields, with a ridge that ignores the faintest of them.
        """
        return self.values.T @ displacements / (self.squared_norms[:, None] + _RIDGE)

    def deform_sites(self, coefficients: Array) -> OrientedPoints:
        """Return the sites and their unit normals after the linearised deformation with these `coefficients`.

        The coefficients are `(rank, d)`. A normal turns by the cofactors of the deformation's Jacobian.
        """
        noise = self.rotation @ coefficients
        points = self.sites.points + self.field_values @ noise.astype(np.float32)
        return OrientedPoints(points, self._turn_normals(noise), self.sites.parts)

    def follow(self, increments: Array) -> "DeformationBasis":
        """Return the basis as it is after the flow with these `increments` `(steps, fields, d)` of the noise.

        The template and the sites go with the flow, and the fields are evaluated where they then lie. The normals turn
        by each step's linearisation.
        """
        basis = self
        for increment in increments:
            template = basis.model.template
            flow = path_flow(basis.model, increment[None])
            flowed = flow(np.vstack([template, basis.sites.points]))
            model = replace(basis.model, template=flowed[: len(template)])
            sites = OrientedPoints(flowed[len(template) :], basis._turn_normals(increment), basis.sites.parts)
            basis = DeformationBasis(model, sites, evaluate_fields(model, sites.points), basis.rotation)
        return basis

    def scale_amplitude(self, factor: float) -> "DeformationBasis":
        """Return the basis of a prior whose deformations are so many times as large, as noise of the same model."""
        return replace(self, rotation=factor * self.rotation)

    @cached_property
    def _fields(self) -> _Fields:
        """Return the model's fields."""
        return _Fields.of(self.model)

    def _turn_normals(self, noise: Array) -> Array:
        """Return `(P, d)`: the sites' unit normals after the linearised deformation with this `noise` `(fields, d)`.

        With the fields' values k, the displacement's gradient at x is  sum over j of k_j (host_j - x) noise_j /
        scale_j^2.
        """
        points = self.sites.points
        site_count, d = points.shape
        weighted_noise = noise / self._fields.scales[:, None] ** 2
        host_terms = self._fields.centres[:, :, None] * weighted_noise[:, None]

        terms = np.hstack([weighted_noise, host_terms.reshape(-1, d * d)], dtype=np.float32)
        sums = self.field_values @ terms
        gradients = sums[:, d:].reshape(site_count, d, d) - points[:, :, None] * sums[:, None, :d]
        return unit_vectors(_times_cofactors(self.sites.normals, np.eye(d) + gradients))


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
