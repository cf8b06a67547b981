"""Define the linear mixed model that approximates a model of series (docs/methods/inference.md, "Series").

A subject's shape, of n coordinates, has the trend for its mean. Between its visits at times s and t, the covariance is

    A(s) baseline A(t)^T + min(s, t) wander + (s - pivot) (t - pivot) slope + [error, if they are one visit].

The four (n, n) matrices are the components, and together with the pivot they are the covariance structure. A(t) is how
the trend carries a baseline shape to time t. The noise in time is not carried, and its fields are held where they are
in the middle of the span. A subject that is first seen before time 0 wanders from that visit on.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ..covariance.linalg import inverse_cholesky
from ..linear.linearised import linearise_model
from .trend import Trend

# An eigenvalue below this share of the largest counts as zero. It is a little above the precision of float64.
_RANK_TOLERANCE = 1e-14


class Component(IntEnum):
    """The sources of variation in a series. Arrays and lists that have an entry for each are in this order."""

    BASELINE = 0  # The subject's own shape at the start: a random intercept
    WANDER = 1  # The noise in time: a Brownian motion
    SLOPE = 2  # The subject's own steady change: a random slope
    ERROR = 3  # The error of one visit: the residual


# The components that a model's layers of noise make. A layer belongs to the second if it acts `in_time`.
LAYER_COMPONENTS = (Component.BASELINE, Component.WANDER)


def layers_of_component(model: Model, component: Component) -> list[int]:
    """Return the indices of the model's layers that make a `component`, which is the baseline or the wandering."""
    in_time = component == Component.WANDER
    return [index for index, layer in enumerate(model.layers) if layer.in_time == in_time]


class DiagonalForm(NamedTuple):
    """A covariance structure in the coordinates axes^T y, in which the error is white and the wandering diagonal."""

    axes: Array  # (n, n): axes^T error axes is the identity
    inverse_axes: Array  # (n, n): the inverse of the axes
    wander_variances: Array  # (n,): the variance of the wandering along each axis, in a unit of time
    error_log_det: float  # Of the error's covariance
    baseline_root: Array  # (n, rank): a root of the baseline's covariance, in the plain coordinates
    slope_root: Array  # (n, rank): a root of the slope's covariance, in the plain coordinates


@dataclass(frozen=True)
class ComponentCovariances:
    """The covariance structure of the linear mixed model."""

    covariances: Array  # (4, n, n): one for each `Component`
    pivot: float = 0.0  # The time at which a subject's slope adds nothing to its shape

    @cached_property
    def diagonal_form(self) -> DiagonalForm:
        """Return axes along which a visit's error is white and a subject's random walk in time is uncorrelated.

        With E the error's covariance and W the walk's, each axis a solves W a = v E a, where v is the walk's variance
        along it. The result also has roots of the baseline's and the slope's covariances, in the plain coordinates.
        """
        baseline, wander, slope, error = self.covariances
        whitener, error_log_det = inverse_cholesky(error)
        variances, rotation = np.linalg.eigh(whitener @ wander @ whitener.T)
        axes = whitener.T @ rotation
        return DiagonalForm(
            axes=axes,
            inverse_axes=axes.T @ error,
            wander_variances=np.maximum(variances, 0),
            error_log_det=float(error_log_det),
            baseline_root=_low_rank_root(baseline),
            slope_root=_low_rank_root(slope),
        )


def _low_rank_root(covariance: Array) -> Array:
    """Return R `(n, rank)` such that R R^T is the covariance. A covariance of zero has a root with no columns."""
    if not covariance.any():
        return covariance[:, :0]

    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    root = eigenvectors * np.sqrt(np.abs(eigenvalues))
    return root[:, eigenvalues > _RANK_TOLERANCE * eigenvalues[-1]]


def resting_model(model: Model, trend: Trend, component: Component) -> Model:
    """Return a model of single shapes with this model's noise, whose template is where that noise is linearised.

    That is the old template for the baseline, and the trend at time 0.5 for any other `component`. The result has no
    momentum, course or observation error.
    """
    place = model.template
    if component != Component.BASELINE:
        place = trend.mean(0.5).reshape(model.template.shape)
    return replace(model, template=place, momentum=0 * place, observation_sd=0.0, course=None, bends=None)


def component_covariances(model: Model, trend: Trend) -> ComponentCovariances:
    """Return the covariance structure of the linear mixed model that approximates a model of series with this `trend`.

    It has four covariances `(n, n)`: of a subject's baseline, of its random walk in time (wandering), of its random
    slope, and of a visit's error. The first two come from linearising their layers of noise. The last two are stored in
    `model.course`, and the error includes the white noise of `observation_sd`.
    """
    course = model.course
    assert course
    n = model.template.size

    baseline = _linearised_covariance(resting_model(model.baseline_part(), trend, Component.BASELINE))
    wander = _linearised_covariance(resting_model(model.in_time_part(), trend, Component.WANDER))
    slope = np.zeros((n, n)) if course.slopes is None else course.slopes
    patterned_error = np.zeros((n, n)) if course.error is None else course.error
    error = patterned_error + model.observation_sd**2 * np.eye(n)
    return ComponentCovariances(np.array([baseline, wander, slope, error]), course.pivot)


def _linearised_covariance(model: Model) -> Array:
    """Return the covariance of a shape's coordinates under the linearised model, as a dense matrix."""
    return linearise_model(Integrator(model)).covariance.to_array()
