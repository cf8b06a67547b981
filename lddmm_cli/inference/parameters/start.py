"""Define the template, its momentum and a trend's bends, in units of the data's spread."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..covariance.subspace import ObservedSubspace
from ..linear.linearised import Linearised
from .kind import Effect, Key, Parameter, Prior, theta_errors

TEMPLATE = Key("template")
MOMENTUM = Key("momentum")
BENDS = Key("bends")
_PINNED = 0.01  # Of the spread: below any standard error that a study reaches.


class StartParameter(Parameter):
    """Represent a part of the starting state, whose theta is linear in it."""

    stiffness = 0.01  # The mean shape is nearly linear in it too.

    @property
    @abstractmethod
    def rows(self) -> slice:
        """Give the parameter's rows in the state."""

    @property
    @abstractmethod
    def duration(self) -> float:
        """Return the factor that turns the parameter into a length."""

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        return self.spread / self.duration * gradient.start[self.rows]

    def effect(self, theta: Array, linear: Linearised) -> Effect:
        return Effect(mean=linear.Phi_start[:, self.rows] * self.spread / self.duration)

    def prior(self) -> Prior:
        """The data say nothing of a pose that is integrated out. The template keeps its own, and momentum has none."""
        return Prior(along=_PINNED**-2, directions=ObservedSubspace.complete(self.base).nuisance)

    def prior_limit(self) -> float | None:
        return np.inf if self.base.pose else None

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        return self.spread / self.duration * theta_errors(covariance, vague).reshape(self.key.value(self.base).shape)


class Template(StartParameter):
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
        return self.spread / self.base.time * theta.reshape(self.key.value(self.base).shape)

    def prior(self) -> Prior:
        """In a series, close landmarks would otherwise follow the noise in their mean by huge, opposed momenta."""
        width = self.base.course.momentum_prior if self.base.course else np.inf
        return super().prior()._replace(diagonal=(self.spread / width) ** 2)


class Bends(Momentum):
    name = "bends"

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        return [BENDS] if model.course and len(model.course.knots) else []

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        assert gradient.bends is not None
        return self.spread * gradient.bends.ravel()

    def prior(self) -> Prior:
        each = super().prior()
        return each._replace(directions=block_diag(*[each.directions] * len(self.key.value(self.base))))
