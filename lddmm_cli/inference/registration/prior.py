"""Define the prior on a template's deformations: a model of three layers, its flow, and its linearisation."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.spatial.distance import cdist

from ...core.arrays import Array
from ...core.flow import Flow
from ...core.integrator import Integrator
from ...core.model import Layer, Model
from ...core.simulation import uniform_steps
from ...shapes.surfaces.surface import OrientedPoints, unit
from ..hosts import farthest_first, well_spread

# Lengths are in units of the template's radius.
_HOSTS = 250  # Of the finest layer, whose scale follows from their spacing
_FINEST = 0.08
_REACH = 0.7  # Of a layer's scale: the farthest that a point may be from a host
_POWER = 0.85  # Of a layer's scale, with which its amplitude grows
_STEPS = 4
_COARSE_POINTS = 250
_COARSE_RANK = 50


def prior_for(points: Array, amplitude: float) -> Model:
    """Make a model for a template of radius 1. Its widest layer moves a coordinate by about `amplitude`."""
    *_, (_, gap) = islice(farthest_first(points), min(_HOSTS, len(points) // 2))
    layers = []
    for scale in np.geomspace(1, np.clip(1.2 * gap, _FINEST, 0.5), 3):
        hosts = well_spread(points, _REACH * scale, _HOSTS)
        overlap = np.exp(-((cdist(points, points[hosts]) / scale) ** 2)).sum(1).mean()
        amplitudes = np.full((len(hosts), points.shape[1]), amplitude * scale**_POWER / np.sqrt(overlap))
        layers.append(Layer(amplitudes, scale, hosts=hosts))
    return Model(points, 0 * points, tuple(layers))


def flow_of(model: Model, noise: Array) -> Flow:
    """Return the flow in which the fields' Brownian motions go at a steady rate to `noise` `(fields, d)`."""
    # Only the hosts move the fields, so the other points can be passive.
    used = np.unique(np.concatenate([x.riders() for x in model.layers]))
    layers = tuple(replace(x, hosts=np.searchsorted(used, x.riders())) for x in model.layers)
    integrator = Integrator(Model(model.template[used], model.momentum[used], layers))
    dt = uniform_steps(1.0, _STEPS)
    return Flow(integrator, integrator.start, np.outer(dt, noise), dt)


def fields_at(model: Model, points: Array) -> tuple[Array, Array]:
    """Evaluate each field of the model at rest, `(P, fields)`, and its gradient, `(P, d, fields)`."""
    values = []
    slopes = []
    for layer in model.layers:
        gaps = (points[:, :, None] - layer.places(model.template).T) / layer.scale
        # The floor keeps single precision clear of slow subnormal numbers.
        values.append(layer.amplitudes[:, 0] * np.exp(-np.sum(gaps**2, axis=1).clip(max=60) / 2))
        slopes.append(-gaps / layer.scale * values[-1][:, None])
    return np.hstack(values), np.concatenate(slopes, axis=2)


@dataclass(frozen=True, eq=False)
class Basis:
    """Hold the linearised prior at some `sites`, as orthogonal fields with standard normal coefficients `(rank, d)`."""

    model: Model
    sites: OrientedPoints
    values: np.ndarray  # (P, rank), the largest first
    slopes: np.ndarray  # (P, d, rank)
    rotation: Array  # (fields, rank): from coefficients to the model's noise

    @classmethod
    def of(cls, model: Model, sites: OrientedPoints) -> "Basis":
        values, slopes = fields_at(model, sites.points)
        rotation = np.linalg.eigh(values.T @ values)[1][:, ::-1].copy()
        slopes = (slopes.reshape(-1, len(rotation)) @ rotation).reshape(slopes.shape)
        return cls(model, sites, (values @ rotation).astype(np.float32), slopes.astype(np.float32), rotation)

    @cached_property
    def coarse(self) -> "Basis":
        """Return the leading fields, at fewer sites."""
        rows = self.sites.thinning(_COARSE_POINTS)
        rank = slice(_COARSE_RANK)
        values = self.values[rows, rank].copy()
        slopes = self.slopes[rows, :, rank].copy()
        return Basis(self.model, self.sites.thinned(_COARSE_POINTS), values, slopes, self.rotation[:, rank])

    @cached_property
    def squared_norms(self) -> Array:
        return np.sum(np.square(self.values, dtype=float), axis=0)

    def coefficients(self, displacements: Array) -> Array:
        """Regress displacements `(..., P, d)` on the fields, with a ridge that ignores the faintest."""
        return self.values.T @ displacements / (self.squared_norms[:, None] + 1e-4)

    def deformed(self, coefficients: Array) -> OrientedPoints:
        """Move the sites linearly. Their normals turn by the cofactors of the Jacobian."""
        count, d, rank = self.slopes.shape
        single = coefficients.astype(np.float32)
        normals = self.sites.normals
        axes = np.eye(d) + (self.slopes.reshape(-1, rank) @ single).reshape(count, d, d)
        if d == 2:
            normals = (normals[:, :1] * axes[:, 1, ::-1] - normals[:, 1:] * axes[:, 0, ::-1]) * [1, -1]
        else:
            normals = np.einsum("pi,pij->pj", normals, np.cross(axes[:, [1, 2, 0]], axes[:, [2, 0, 1]]))
        return OrientedPoints(self.sites.points + self.values @ single, unit(normals), self.sites.parts)
