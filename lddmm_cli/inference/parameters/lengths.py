"""Define a layer's scale and the observation noise: single lengths, whose theta is a logarithm."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model, radius
from ..linear.linearised import Linearised
from .kind import Effect, Key, LayerParameter, Parameter, theta_errors

OBSERVATION_SD = Key("observation_sd")
FLOOR = 0.1  # The least estimated observation_sd, as a share of the spread. Below it bridges collapse.
# The range of a log scale about the shape's size. Beyond it the kernel is a spike or a constant, and tells nothing.
_NARROWEST = -6
_BROADEST = 4
_NUDGE = 1e-4  # Of a log scale, for a central difference


class Scale(LayerParameter):
    """A layer with a scale for each field moves them all by one factor."""

    name = "scale"
    scatter = 0.5

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        return [Key(cls.name, index) for index, layer in enumerate(model.layers) if not layer.pointwise]

    def encode(self, model: Model) -> Array:
        return np.log([np.mean(self.key.value(model)) / np.mean(self.layer.scale)])

    def decode(self, theta: Array) -> float | Array:
        return self.layer.scale * np.exp(theta[0])

    def gradient(self, theta: Array, gradient: Gradient) -> float:
        return gradient.log_scales[self.index]

    def effect(self, theta: Array, linear: Linearised) -> Effect:
        layer = linear.integrator.model.layers[self.index]
        up, down = (linear.noise([replace(layer, scale=layer.scale * np.exp(h))]) for h in (_NUDGE, -_NUDGE))
        change = (up - down) / (2 * _NUDGE)
        G = (up + down) / 2
        half = (change @ G.mT).sum(0)
        return Effect(covariance=half + half.T)

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        return np.asarray(self.decode(theta) * theta_errors(covariance, vague)[0])

    def bounds(self) -> tuple[float, float]:
        relative = np.log(max(radius(self.base.template), self.spread) / np.mean(self.layer.scale))
        return min(relative + _NARROWEST, 0), max(relative + _BROADEST, 0)


class ObservationSD(Parameter):
    name = "observation_sd"

    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        super().__init__(key, base, spread, prior_sd)
        self.floor = min(FLOOR * spread, base.observation_sd or np.inf)  # A fit may raise it.

    def encode(self, model: Model) -> Array:
        return np.log([max(model.observation_sd, self.floor) / self.spread])

    def decode(self, theta: Array) -> float:
        return self.spread * np.exp(theta[0])

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        return 2 * (self.spread * np.exp(theta)) ** 2 * gradient.observation_variance

    def effect(self, theta: Array, linear: Linearised) -> Effect:
        return Effect(covariance=2 * self.decode(theta) ** 2 * np.eye(len(linear.mean)))

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        return np.asarray(self.decode(theta) * theta_errors(covariance, vague)[0])

    def bounds(self) -> tuple[float, float]:
        return np.log(self.floor / self.spread), np.inf
