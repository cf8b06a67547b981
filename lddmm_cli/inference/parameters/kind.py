"""Define what a kind of parameter must say about itself for every fit to handle it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient
from ...core.model import Model
from ..linear.linearised import Linearised


class Key(NamedTuple):
    """Name one parameter of a model."""

    name: str
    layer: int | None = None  # None for those that belong to no noise layer

    def __str__(self) -> str:
        return self.name if self.layer is None else f"noise {self.layer} {self.name}"

    def value(self, model: Model) -> Any:
        return getattr(model if self.layer is None else model.layers[self.layer], self.name)


@dataclass(frozen=True)
class Effect:
    """Say how the linearised model changes with a parameter's k numbers. None is no change."""

    mean: Array | None = None  # (n, k)
    fields: Array | None = None  # (J, k / J, d, d): of the covariance of each field's vector, in its own numbers
    covariance: Array | None = None  # (n, n), where k is 1


class Prior(NamedTuple):
    """The penalty is `diagonal` |theta|^2 / 2, and `along` |directions^T theta|^2 / 2 more."""

    diagonal: float = 0.0
    along: float = 0.0
    directions: Array | None = None  # (k, r)


class Parameter(ABC):
    """Represent one parameter of the model `base`, as k numbers theta that are free of units and origin.

    `spread` is the data's, and `prior_sd` the width of the prior on the amplitudes, or None for no prior.
    """

    name: ClassVar[str]  # As in the config, and as an attribute of `Model` or `Layer`
    stiffness: ClassVar[float] = 1.0  # A Newton step may be 1 / sqrt(stiffness) times its usual reach.
    scatter: ClassVar[float] = 0.1  # How widely a search spreads its starts, in theta
    signed: ClassVar[bool] = False  # Whether -theta fits as well as theta, which makes many minima

    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        self.key = key
        self.base = base
        self.spread = spread
        self.prior_sd = prior_sd

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        """List the model's parameters of this kind."""
        return [Key(cls.name)]

    @classmethod
    def variant(cls, key: Key, base: Model) -> type["Parameter"]:
        """Return the class that serves this model."""
        return cls

    @abstractmethod
    def encode(self, model: Model) -> Array:
        """theta, in any shape."""

    @abstractmethod
    def decode(self, theta: Array) -> Any:
        """Return the value, as the model holds it."""

    @abstractmethod
    def gradient(self, theta: Array, gradient: Gradient) -> Array | float:
        """Apply the chain rule, from the model's own parameters to theta."""

    @abstractmethod
    def effect(self, theta: Array, linear: Linearised) -> Effect: ...

    @abstractmethod
    def standard_error(self, theta: Array, covariance: Array, vague: Mask) -> Array:
        """Apply the delta method to the blocks of theta's covariance. The error is infinite where theta is `vague`."""

    def grouped(self, theta: np.ndarray) -> np.ndarray:
        """Return `(groups, numbers)`: the rows whose blocks `standard_error` needs."""
        return theta[:, None]

    def bounds(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def prior(self) -> Prior:
        return Prior()

    def prior_limit(self) -> float | None:
        """If only its prior identifies the parameter, give the standard error at which the data add too little."""
        return None


class LayerParameter(Parameter):
    def __init__(self, key: Key, base: Model, spread: float, prior_sd: float | None) -> None:
        super().__init__(key, base, spread, prior_sd)
        assert key.layer is not None
        self.index = key.layer
        self.layer = base.layers[key.layer]

    @classmethod
    def keys(cls, model: Model) -> list[Key]:
        return [Key(cls.name, index) for index, layer in enumerate(model.layers) if not layer.measured]


def theta_errors(covariance: Array, vague: Mask) -> Array:
    return np.where(vague, np.inf, np.sqrt(np.abs(covariance.ravel())))
