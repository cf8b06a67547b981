"""Define what a kind of parameter must say about itself for every fit to handle it.

Within a `Parameter`, theta means that parameter's own k entries of the whole vector of estimates. A shape has n
coordinates in d dimensions, and a noise layer has J fields.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..linear.linearised import LinearisedModel

Scalar = TypeVar("Scalar", bound=np.generic)


class Key(NamedTuple):
    """Name one parameter of a model, such as the template or the scale of noise layer 1."""

    name: str  # An attribute of `Model`, or of `Layer`
    layer: int | None = None  # The noise layer's index, or None for a parameter that belongs to no layer

    def __str__(self) -> str:
        if self.layer is None:
            return self.name
        return f"noise {self.layer} {self.name}"

    def value(self, model: Model) -> Any:
        """Return the number or the array that `model` holds for this parameter."""
        if self.layer is None:
            return getattr(model, self.name)
        return getattr(model.layers[self.layer], self.name)


@dataclass(frozen=True)
class LinearisedDerivative:
    """Hold the derivatives of the linearised model in a parameter's k entries of theta. None means no change."""

    # (n, k): the derivative of the mean shape
    mean: Array | None = None
    # (J, k / J, d, d): the derivative of the covariance of each field's vector, in that field's own entries
    fields: Array | None = None
    # (n, n): the derivative of the shape's covariance, for a parameter with a single entry
    covariance: Array | None = None


class Prior(NamedTuple):
    """Hold a Gaussian prior about zero on a parameter's k entries of theta.

    Its negative log density, up to a constant, is

        diagonal |theta|^2 / 2 + along |directions^T theta|^2 / 2.
    """

    diagonal: float = 0.0  # The precision of every entry
    along: float = 0.0  # The further precision along each of the directions. A negative one loosens the prior there.
    directions: Array | None = None  # (k, r): orthonormal or zero columns


class Parameter(ABC):
    """Represent one parameter of a model as k numbers theta, which are free of units and origin.

    Parameters
    ----------
    key
        Which parameter this is.
    base
        The model that the fit starts from. It fixes the parameter's shape and, for some kinds, the origin of theta.
    spread
        The root mean square standard deviation of a coordinate in the data, which is the unit of length.
    prior_sd
        The width of the prior on the amplitudes, or None for no prior.
    """

    # The parameter's name in the config, and as an attribute of `Model` or `Layer`.
    name: ClassVar[str]
    # How cautious a Newton step is. The step may be 1 / sqrt(stiffness) times its usual reach.
    stiffness: ClassVar[float] = 1.0
    # How widely a search spreads its starts, in theta.
    scatter: ClassVar[float] = 0.1
    # Whether -theta fits as well as theta, which makes many minima.
    signed: ClassVar[bool] = False

    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        self.key = key
        self.base = base
        self.spread = spread
        self.prior_sd = prior_sd

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        """List the keys of the model's parameters of this kind."""
        return [Key(cls.name)]

    @classmethod
    def concrete_class(cls, key: Key, base: Model) -> type["Parameter"]:
        """Return the concrete class that represents the parameter `key` of the model `base`."""
        return cls

    @abstractmethod
    def encode(self, model: Model) -> Array:
        """Return the theta that stands for the parameter's value in `model`, as k numbers in an array of any shape."""

    @abstractmethod
    def decode(self, theta: Array) -> float | Array:
        """Return the value that theta `(k,)` stands for, in the units and the shape in which a model holds it."""

    @abstractmethod
    def gradient(self, theta: Array, gradient: Gradient) -> Array | float:
        """Return a scalar's gradient `(k,)` in theta, by the chain rule from its `gradient` in the model's terms."""

    @abstractmethod
    def linearised_derivative(self, theta: Array, linear: LinearisedModel) -> LinearisedDerivative:
        """Return the derivatives in theta of the mean and the covariance of `linear`, the model linearised at theta."""

    @abstractmethod
    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        """Return the standard error of the parameter's value, in that value's units and shape, by the delta method.

        Parameters
        ----------
        theta
            `(k,)`: the estimate.
        covariance
            `(groups, size, size)`: the block of theta's covariance for each group that `split_into_groups` makes.
        vague
            `(k,)`: the entries that the data do not determine. Whatever depends on one gets an infinite error.
        """

    def split_into_groups(self, entries: NDArray[Scalar]) -> NDArray[Scalar]:
        """Reshape an item for each entry of theta from `(k,)` to `(groups, size)`.

        A group holds the entries whose joint covariance `standard_error` needs. By default each entry is its own group.
        """
        return entries[:, None]

    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value that each entry of theta may take."""
        return -np.inf, np.inf

    def prior(self) -> Prior:
        """Return the prior on theta, which by default is flat."""
        return Prior()

    def error_limit_from_prior(self) -> float | None:
        """Return the standard error of theta beyond which the data count as adding too little to the prior.

        Only a parameter that needs its prior to be identified has such a limit, which may be infinite. The others
        return None, and are judged by the data alone.
        """
        return None


class LayerParameter(Parameter):
    """Represent a parameter that belongs to one noise layer."""

    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        super().__init__(key, base, spread, prior_sd)
        assert key.layer is not None
        self.index = key.layer
        self.layer = base.layers[key.layer]  # As it is in the base model

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        """List a key for each layer, except a layer of measured digitising error, which is never estimated."""
        return [Key(cls.name, index) for index, layer in enumerate(model.layers) if not layer.measured]


def theta_errors(covariance: Array, vague: Mask) -> Array:
    """Return the standard errors `(k,)` of theta from its variances `(k, 1, 1)`, with infinity where it is `vague`."""
    errors = np.sqrt(np.abs(covariance.ravel()))
    return np.where(vague, np.inf, errors)
