"""The linear mixed model of a series. Between visits at times s and t, the covariance is

    A(s) baseline A(t)^T + min(s, t) wander + (s - pivot) (t - pivot) slope + error, if they are one visit.

A is how the trend carries a baseline shape. The noise in time is not carried, and its fields are held where they
are in the middle of the span. Arrays are (subject, visit, coordinate).
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...core.integrator import Integrator
from ...core.model import Array, Model
from ..covariance.density import Distances
from ..covariance.linalg import diagonal, invert
from ..covariance.subspace import ObservedSubspace
from ..cross_validation.weights import Derivatives, average_information
from ..linear.linearised import linearised
from .cohort import Batch
from .trend import Trend


class Component(IntEnum):
    """Variance components: random intercept, Brownian motion, random slope and residual."""

    BASELINE = 0
    WANDER = 1
    SLOPE = 2
    ERROR = 3


class ComponentCovariances(NamedTuple):
    covariances: Array  # (components, n, n)
    pivot: float = 0.0


def at_rest(model: Model, trend: Trend, component: int) -> Model:
    """A plain model, with all the layers, at the place where the noise of this component is held."""
    place = model.template if component == Component.BASELINE else trend.mean(0.5).reshape(model.template.shape)
    return replace(model, template=place, momentum=0 * place, observation_sd=0.0, course=None, bends=None)


def component_covariances(model: Model, trend: Trend) -> ComponentCovariances:
    assert model.course
    n, course = model.template.size, model.course
    parts = zip((model.baseline(), model.wandering()), Component, strict=False)
    noise = [linearised(Integrator(at_rest(part, trend, component))).covariance.to_array() for part, component in parts]
    slopes, error = (np.zeros((n, n)) if x is None else x for x in (course.slopes, course.error))
    return ComponentCovariances(np.array([*noise, slopes, error + model.observation_sd**2 * np.eye(n)]), course.pivot)


class MarginalGaussian:
    """The distribution of a batch of series, with the random effects integrated out."""

    def __init__(self, batch: Batch, trend: Trend, structure: ComponentCovariances) -> None:
        self.batch, self.structure, self.subspace = batch, structure, batch.subspace
        (S, V), times = batch.times.shape, batch.times[..., None]
        self.carry, levers = trend.carry(batch.times).reshape(S, V * trend.n, -1), times - structure.pivot
        wander = np.minimum(times, times.mT) - np.minimum(times[:, :1], 0)
        # (4, S, V, V): in time, for each component but the baseline; and then the slope's derivative in the pivot.
        self.kernels = np.array(np.broadcast_arrays(wander, levers * levers.mT, np.eye(V), -levers - levers.mT))
        self.covariance = self.carry @ structure.covariances[0] @ self.carry.mT  # (S, V n, V n)
        by_visit = self.covariance.reshape(S, V, trend.n, V, trend.n)
        by_visit += np.tensordot(self.kernels[:-1], structure.covariances[1:], (0, 0)).swapaxes(2, 3)
        self.precision, self.log_det = _seen_precision(self.covariance, self.subspace)

    def distances(self, residuals: Array) -> Distances:
        gap = self.batch.stacked(residuals)
        return Distances(np.vecdot((gap[:, None] @ self.precision)[:, 0], gap), self.log_det, self.subspace.dimensions)

    def derivatives(
        self, residuals: Array, changes: Sequence[Array], tails: float = np.inf, curved: bool = True
    ) -> Derivatives:
        """`changes` `(numbers, n, n)` are the derivatives of each component's covariance. The pivot comes last."""
        (S, V), distances = self.batch.times.shape, self.distances(residuals)
        trust = distances.precision_factor(tails)
        changes = [*changes, self.structure.covariances[Component.SLOPE][None]]
        weighted = np.sqrt(trust)[:, None, None] * (self.precision @ self.batch.stacked(residuals)[..., None])
        excess = weighted * weighted.mT - self.precision  # Twice the gradient in the covariance
        bars = [(self.carry.mT @ excess @ self.carry).sum(0)]
        bars += [*np.tensordot(self.kernels, excess.reshape(S, V, -1, V, len(bars[0])), ((1, 2, 3), (0, 1, 3)))]
        gradient = np.concatenate([np.tensordot(*pair, 2) for pair in zip(changes, bars, strict=True)]) / 2
        if not curved:
            return Derivatives(distances, gradient, np.zeros((0, 0)))

        # Each derivative of the joint covariance, times the precision residuals
        columns = [self.carry @ _applied(changes[0], (weighted.mT @ self.carry)[:, 0])]
        for kernel, change in zip(self.kernels, changes[1:], strict=True):
            columns.append(
                _applied(change, kernel @ weighted.reshape(S, V, -1)).reshape(*weighted.shape[:2], len(change))
            )
        pushed = np.concatenate(columns, axis=-1)
        information = average_information(
            weighted[..., 0], pushed, self.precision @ pushed, tails + distances.dimensions
        )
        return Derivatives(distances, gradient, information)


def _seen_precision(covariance: Array, subspace: ObservedSubspace) -> tuple[Array, Array]:
    """Do what `ObservedSubspace.invert` does, but take the pose out last, which spares projecting so large a matrix."""
    unit, both = diagonal(covariance).mean(), subspace.present[..., None] & subspace.present[:, None]
    if not (complete := both.all()):
        covariance = covariance * both
        diagonal(covariance)[:] += unit * ~subspace.present
    precision, log_det = invert(covariance)
    if not complete:
        precision *= both
    if (pose := subspace.nuisance).size:
        held = pose.mT @ (weighed := precision @ pose)
        diagonal(held)[:] += ~pose.any(1) / unit
        precision -= weighed @ np.linalg.inv(held) @ weighed.mT
        log_det += np.linalg.slogdet(held)[1] + np.sum(~pose.any(1), axis=1) * np.log(unit)
    return precision, log_det - np.sum(~subspace.present, axis=1) * np.log(unit)


def _applied(matrices: Array, vectors: Array) -> Array:
    """`(..., n, k)`: each of the symmetric matrices `(k, n, n)` times each vector `(..., n)`."""
    return np.tensordot(vectors, matrices, (-1, -1)).mT
