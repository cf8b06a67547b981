"""The linear law of a series. Between visits at times s and t, the covariance is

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
from ..linear.density import Distances, invert_seen
from ..linear.linearised import linearised
from ..structured import dense
from .cohort import Batch
from .trend import Trend


class Way(IntEnum):
    """In which a subject's shapes differ from the trend."""

    BASELINE = 0
    WANDER = 1
    SLOPE = 2
    ERROR = 3


class Spreads(NamedTuple):
    covariances: Array  # (ways, n, n)
    pivot: float = 0.0


def at_rest(model: Model, trend: Trend, way: int) -> Model:
    """A plain model, with all the layers, at the place where the noise of this way is held."""
    place = model.template if way == Way.BASELINE else trend.mean(0.5).reshape(model.template.shape)
    return replace(model, template=place, momentum=0 * place, observation_sd=0.0, course=None, bends=None)


def spreads_of(model: Model, trend: Trend) -> Spreads:
    assert model.course
    n, course = model.template.size, model.course
    parts = zip((model.baseline(), model.wandering()), Way, strict=False)
    noise = [dense(linearised(Integrator(at_rest(part, trend, way))).covariance) for part, way in parts]
    slopes, error = (np.zeros((n, n)) if x is None else x for x in (course.slopes, course.error))
    return Spreads(np.array([*noise, slopes, error + model.observation_sd**2 * np.eye(n)]), course.pivot)


class Slopes(NamedTuple):
    """Of a log-likelihood, in some numbers that change the covariances. The last is the pivot."""

    distances: Distances
    gradient: Array
    information: Array


class Law:
    """Of the series in one batch."""

    def __init__(self, batch: Batch, trend: Trend, spreads: Spreads) -> None:
        self.batch, self.spreads, self.sight = batch, spreads, batch.sight
        (S, V), times = batch.times.shape, batch.times[..., None]
        self.carry, self.levers = trend.carry(batch.times).reshape(S, V * trend.n, -1), times - spreads.pivot
        wander = np.minimum(times, times.mT) - np.minimum(times[:, :1], 0)
        # (ways, S, V, V), for all but the baseline
        self.kernels = np.array(np.broadcast_arrays(wander, self.levers * self.levers.mT, np.eye(V)))
        whole = self.carry @ spreads.covariances[0] @ self.carry.mT
        whole += np.tensordot(self.kernels, spreads.covariances[1:], (0, 0)).swapaxes(2, 3).reshape(whole.shape)
        self.covariance = self.sight.covariance(whole)  # (S, V n, V n), of what is seen
        self.precision, self.log_det = invert_seen(self.covariance.copy(), self.sight)

    def distances(self, residuals: Array) -> Distances:
        gap = self.batch.stacked(residuals)
        return Distances(np.vecdot((gap[:, None] @ self.precision)[:, 0], gap), self.log_det, self.sight.dimensions)

    def slopes(self, residuals: Array, changes: Sequence[Array], tails: float = np.inf) -> Slopes:
        """`changes` `(numbers, n, n)`, for each way, are the derivatives of its covariance.

        The information is the mean of the observed and the expected one, which needs no trace (Gilmour et al., 1995).
        """
        (S, V), gap = self.batch.times.shape, self.batch.stacked(residuals)
        force, distances = (self.precision @ gap[..., None])[..., 0], self.distances(residuals)
        trust = distances.precision_factor(tails)
        pivoting = -(self.levers + self.levers.mT)
        kernels, changes = [*self.kernels, pivoting], [*changes, self.spreads.covariances[Way.SLOPE][None]]

        # The traces with the precision, and each derivative of the whole covariance times the force.
        blocks = self.precision.reshape(S, V, -1, V, len(gap.T) // V)
        carried = (self.carry.mT @ self.precision @ self.carry).sum(0)
        traces = [carried, *np.tensordot(np.array(kernels), blocks, ((1, 2, 3), (0, 1, 3)))]
        columns = [self.carry @ _applied(changes[0], (force[:, None] @ self.carry)[:, 0])]
        for kernel, change in zip(kernels, changes[1:], strict=True):
            columns.append(_applied(change, kernel @ force.reshape(S, V, -1)).reshape(*gap.shape, len(change)))
        pushed = np.concatenate(columns, axis=-1)
        along = trust[:, None] * (force[:, None] @ pushed)[:, 0]
        gradient = along.sum(0) - np.concatenate([np.tensordot(*pair, 2) for pair in zip(changes, traces, strict=True)])
        information = np.tensordot(pushed, trust[:, None, None] * (self.precision @ pushed), ((0, 1), (0, 1)))
        information -= (along.T / (tails + distances.dimensions)) @ along  # Heavy tails leave the overall size vague.
        return Slopes(distances, gradient / 2, information / 2)


def _applied(matrices: Array, vectors: Array) -> Array:
    """`(..., n, k)`: each of the symmetric matrices `(k, n, n)` times each vector `(..., n)`."""
    return np.tensordot(vectors, matrices, (-1, -1)).mT


def summed(parts: Sequence[Slopes]) -> Slopes:
    distances, gradients, informations = zip(*parts, strict=True)
    return Slopes(Distances.join(distances), np.sum(gradients, axis=0), np.sum(informations, axis=0))
