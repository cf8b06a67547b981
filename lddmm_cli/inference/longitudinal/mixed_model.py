"""Define the linear mixed model of a series. Between visits at times s and t, the covariance is

    A(s) baseline A(t)^T + min(s, t) wander + (s - pivot) (t - pivot) slope + error, if they are one visit.

A is how the trend carries a baseline shape. The noise in time is not carried, and its fields are held where they
are in the middle of the span.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ..covariance.linalg import whitening
from ..linear.linearised import linearised
from .trend import Trend


class Component(IntEnum):
    """List variance components: random intercept, Brownian motion, random slope and residual."""

    BASELINE = 0
    WANDER = 1
    SLOPE = 2
    ERROR = 3


class Diagonalised(NamedTuple):
    """Hold coordinates `axes^T y`, in which the error is white and the wandering has the variances `wander`."""

    axes: Array  # (n, n)
    inverse: Array  # Of the axes
    wander: Array  # (n,)
    log_det: float  # Of the error's covariance
    baseline: Array  # (n, rank): a root of its covariance, in the plain coordinates
    slope: Array  # Likewise


@dataclass(frozen=True)
class ComponentCovariances:
    covariances: Array  # (components, n, n)
    pivot: float = 0.0

    @cached_property
    def diagonalised(self) -> Diagonalised:
        baseline, wander, slope, error = self.covariances
        whitener, log_det = whitening(error)
        values, turn = np.linalg.eigh(whitener @ wander @ whitener.T)
        axes = whitener.T @ turn
        return Diagonalised(axes, axes.T @ error, np.maximum(values, 0), float(log_det), _root(baseline), _root(slope))


def _root(covariance: Array) -> Array:
    if not covariance.any():
        return covariance[:, :0]
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.abs(values)))[:, values > 1e-14 * values[-1]]


def at_rest(model: Model, trend: Trend, component: int) -> Model:
    """Return a plain model, with all the layers, at the place where the noise of this component is held."""
    place = model.template if component == Component.BASELINE else trend.mean(0.5).reshape(model.template.shape)
    return replace(model, template=place, momentum=0 * place, observation_sd=0.0, course=None, bends=None)


def component_covariances(model: Model, trend: Trend) -> ComponentCovariances:
    assert model.course
    n = model.template.size
    course = model.course
    parts = zip((model.baseline(), model.wandering()), Component, strict=False)
    noise = [linearised(Integrator(at_rest(part, trend, component))).covariance.to_array() for part, component in parts]
    slopes, error = (np.zeros((n, n)) if x is None else x for x in (course.slopes, course.error))
    return ComponentCovariances(np.array([*noise, slopes, error + model.observation_sd**2 * np.eye(n)]), course.pivot)
