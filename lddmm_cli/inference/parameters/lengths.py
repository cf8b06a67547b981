"""Define how a layer's scale and the observation noise are estimated. Each is a length, whose theta is a logarithm."""

from dataclasses import replace

import numpy as np

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model, radius
from ..linear.linearised import LinearisedModel
from .kind import Key, LayerParameter, LinearisedDerivative, Parameter, theta_errors

OBSERVATION_SD = Key("observation_sd")

# The least estimated observation_sd, as a share of the data's spread. Smooth outlines drive it towards zero, and below
# this floor bridges collapse. A round number; see "fit-em" in docs/methods/inference.md.
NOISE_FLOOR_SHARE = 0.1

# The bounds on log(scale / the shape's size). Beyond them the kernel is a spike or a constant, and tells nothing.
# Both are round numbers, not tuned.
_LEAST_LOG_SCALE = -6
_GREATEST_LOG_SCALE = 4

# The step in a log scale for a central difference. A round number, not tuned.
_DIFFERENCE_STEP = 1e-4


class Scale(LayerParameter):
    """Represent the width of a smooth layer's kernel: scale = (the base model's scale) * exp(theta).

    A layer with a scale for each field thus moves them all by one factor.
    """

    name = "scale"
    scatter = 0.5

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        """List a key for each layer whose scale is not 0."""
        return [Key(cls.name, index) for index, layer in enumerate(model.layers) if not layer.is_pointwise]

    def encode(self, model: Model) -> Array:
        """Return theta `(1,)` for a model: the log of its layer's mean scale over that of the base model."""
        ratio = np.mean(self.key.value(model)) / np.mean(self.layer.scale)
        return np.log([ratio])

    def decode(self, theta: Array) -> float | Array:
        """Return the layer's scale, or each field's: that of the base model times exp(theta)."""
        return self.layer.scale * np.exp(theta[0])

    def gradient(self, theta: Array, gradient: Gradient) -> float:
        """Return the gradient in theta, which is the entry of `gradient` for the log of this layer's scale."""
        return gradient.log_scales[self.index]

    def linearised_derivative(self, theta: Array, linear: LinearisedModel) -> LinearisedDerivative:
        """Return the derivative of the shape's covariance in the log scale.

        With G the layer's noise matrix at each step, that is the sum over the steps of dG G^T + G dG^T. A central
        difference gives dG.
        """
        layer = linear.integrator.model.layers[self.index]
        wider = replace(layer, scale=layer.scale * np.exp(_DIFFERENCE_STEP))
        narrower = replace(layer, scale=layer.scale * np.exp(-_DIFFERENCE_STEP))
        G_of_both = linear.noise_of_layers([wider, narrower])
        G_wider = G_of_both[..., : layer.noise_size]
        G_narrower = G_of_both[..., layer.noise_size :]

        dG = (G_wider - G_narrower) / (2 * _DIFFERENCE_STEP)
        G = (G_wider + G_narrower) / 2
        half_derivative = (dG @ G.mT).sum(0)
        return LinearisedDerivative(covariance=half_derivative + half_derivative.T)

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        """Return the scale's standard error: the scale times that of theta, or infinite if theta is `vague`."""
        relative_error = theta_errors(covariance, vague)[0]
        return np.asarray(self.decode(theta) * relative_error)

    def bounds(self) -> tuple[float, float]:
        """Return the bounds on theta that keep the scale within a wide range about the shape's size.

        They always include 0, which is the base model's own scale.
        """
        shape_size = max(radius(self.base.template), self.spread)
        theta_at_shape_size = np.log(shape_size / np.mean(self.layer.scale))
        lower = min(theta_at_shape_size + _LEAST_LOG_SCALE, 0)
        upper = max(theta_at_shape_size + _GREATEST_LOG_SCALE, 0)
        return lower, upper


class ObservationSD(Parameter):
    """Represent the standard deviation of each coordinate's observation error: sd = spread * exp(theta).

    It cannot fall below its `floor`, which is a tenth of the spread, or the base model's value if that is less and not
    zero. A fit may raise the floor.
    """

    name = "observation_sd"

    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        super().__init__(key, base, spread, prior_sd)
        self.floor = NOISE_FLOOR_SHARE * spread
        if base.observation_sd:
            self.floor = min(self.floor, base.observation_sd)

    def encode(self, model: Model) -> Array:
        """Return theta `(1,)` for a model: log(observation_sd / spread), with the sd first raised to the `floor`."""
        sd = max(model.observation_sd, self.floor)
        return np.log([sd / self.spread])

    def decode(self, theta: Array) -> float:
        """Return the observation error's standard deviation, which is spread * exp(theta)."""
        return self.spread * np.exp(theta[0])

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        """Convert the gradient in the observation variance to one in theta, by multiplying it by 2 sd^2."""
        sd = self.spread * np.exp(theta)
        return 2 * sd**2 * gradient.observation_variance

    def linearised_derivative(self, theta: Array, linear: LinearisedModel) -> LinearisedDerivative:
        """Return the derivative of the shape's covariance in log(sd), which is 2 sd^2 I."""
        sd = self.decode(theta)
        return LinearisedDerivative(covariance=2 * sd**2 * np.eye(len(linear.mean)))

    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        """Return the sd's standard error, which is the sd times that of theta, or infinite if theta is `vague`."""
        relative_error = theta_errors(covariance, vague)[0]
        return np.asarray(self.decode(theta) * relative_error)

    def bounds(self) -> tuple[float, float]:
        """Return the theta of the floor, and infinity, since there is no upper bound."""
        return np.log(self.floor / self.spread), np.inf
