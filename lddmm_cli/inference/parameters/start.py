"""Define how the template, its momentum and a trend's bends are estimated, in units of the data's spread."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import LinearisedModel
from .kind import Key, LinearisedDerivative, Parameter, Prior, theta_errors

TEMPLATE = Key("template")
MOMENTUM = Key("momentum")
BENDS = Key("bends")

# The width of the prior that pins an integrated pose, as a share of the spread. A round number, which lies below any
# standard error that a study reaches.
_POSE_PRIOR_SD = 0.01


class StartParameter(Parameter):
    """Represent a part of the starting state (q, p). A unit of theta changes that part by spread / duration."""

    # The mean shape is nearly linear in these parameters, so a Newton step may go ten times as far as usual.
    stiffness = 0.01

    @property
    @abstractmethod
    def rows(self) -> slice:
        """Return the parameter's rows in the state, which holds the flattened landmarks and then their momenta."""

    @property
    @abstractmethod
    def duration(self) -> float:
        """Return the factor that turns the parameter into a length: 1 for a position, and the time for a momentum."""

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        return self.spread / self.duration * gradient.start[self.rows]

    def linearised_derivative(self, theta: Array, linear: LinearisedModel) -> LinearisedDerivative:
        """Return the derivative of the mean shape in theta. How the covariance changes with the path is left out."""
        return LinearisedDerivative(mean=linear.Phi_start[:, self.rows] * self.spread / self.duration)

    def prior(self) -> Prior:
        """Return a prior that pins theta to zero along the directions of an integrated pose, and is flat otherwise.

        The data say nothing of a pose that is integrated out. So the template keeps its own, and momentum has none.
        """
        pose_directions = ObservedSubspace.of_complete_shape(self.base).nuisance
        return Prior(along=_POSE_PRIOR_SD**-2, directions=pose_directions)

    def error_limit_from_prior(self) -> float | None:
        """Return infinity if the pose is integrated out, and otherwise None.

        The parameter is then judged with the prior that pins its pose, but that prior sets no limit of its own.
        """
        return np.inf if self.base.pose else None

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        shape = self.key.value(self.base).shape
        errors = theta_errors(covariance, vague).reshape(shape)
        return self.spread / self.duration * errors


class Template(StartParameter):
    """Represent the shape at which every path starts: template = (the base model's template) + spread * theta."""

    name = "template"
    duration = 1.0

    @property
    def rows(self) -> slice:
        return slice(self.base.template.size)

    def encode(self, model: Model) -> Array:
        return (model.template - self.base.template) / self.spread

    def decode(self, theta: Array) -> Array:
        return self.base.template + self.spread * theta.reshape(self.base.template.shape)


class Momentum(StartParameter):
    """Represent the landmarks' starting momentum: momentum = theta * spread / T, where T is the model's time."""

    name = "momentum"

    @property
    def rows(self) -> slice:
        return slice(self.base.template.size, None)

    @property
    def duration(self) -> float:
        return self.base.time

    def encode(self, model: Model) -> Array:
        return self.key.value(model) * model.time / self.spread

    def decode(self, theta: Array) -> Array:
        shape = self.key.value(self.base).shape
        return self.spread / self.base.time * theta.reshape(shape)

    def prior(self) -> Prior:
        """Return the prior that pins an integrated pose and, in a model of series, draws the momentum towards zero.

        In a series, close landmarks would otherwise follow the noise in their mean by huge, opposed momenta.
        """
        course = self.base.course
        width = course.momentum_prior if course else np.inf
        return super().prior()._replace(diagonal=(self.spread / width) ** 2)


class Bends(Momentum):
    """Represent the momenta `(knots, N, d)` that the trend of a series gains at its knots."""

    name = "bends"

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        """List the key of the bends if the model's trend has knots, and otherwise none."""
        if model.course and len(model.course.knots):
            return [BENDS]
        return []

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        assert gradient.bends is not None
        return self.spread * gradient.bends.ravel()

    def prior(self) -> Prior:
        """Return the momentum's prior, repeated for the bend at each knot."""
        one_bend = super().prior()
        knot_count = len(self.key.value(self.base))
        directions_by_knot = [one_bend.directions] * knot_count
        return one_bend._replace(directions=block_diag(*directions_by_knot))
