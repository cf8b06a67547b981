"""Split the variance of a model's shapes among its layers, its modes and its digitising error.

The variance is that of the linearised model, in the observed subspace. There the parts are independent, so they add up.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Model
from ..inference.covariance.eigen import leading_eigenpairs
from ..inference.covariance.matrices import BlockPlusLowRank, Matrix
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.linear.linearised import linearised


@dataclass(frozen=True)
class VarianceParts:
    """Hold the covariance `(N, d, d)` that each part of a model gives each landmark."""

    layers: dict[int, Array]  # By the layer's place in the model. A measured layer counts as error.
    modes: Array
    error: Array

    @classmethod
    def of(cls, model: Model) -> "VarianceParts":
        """Split a model of single shapes."""
        landmarks, dimension = model.template.shape
        white = BlockPlusLowRank.of(np.tile(model.observation_sd**2 * np.eye(dimension), (landmarks, 1, 1)))
        white_error = _observed_blocks(white, model)
        error = white_error
        layers = {}
        without_modes = model.with_modes(None)
        for index, layer in enumerate(without_modes.layers):
            # The error stays in, since it lets a dense shape's covariance be held in low rank.
            alone = _covariance(replace(without_modes, layers=(layer,)))
            own = _observed_blocks(alone, model) - white_error
            if layer.measured:
                error = error + own
            else:
                layers[index] = own
        modes = np.zeros_like(error)
        if model.mode_count:
            modes = _observed_blocks(_covariance(model), model) - error - sum(layers.values())
        return cls(layers, modes, error)

    @classmethod
    def of_role(cls, model: Model, in_time: bool) -> "VarianceParts":
        """Split the baseline of a model of series, or its noise in time. A visit's error belongs to neither."""
        found = cls.of(model.wandering() if in_time else model.baseline())
        places = [index for index, layer in enumerate(model.layers) if layer.in_time == in_time]
        layers = {places[index]: own for index, own in found.layers.items()}
        return cls(layers, found.modes, np.zeros_like(found.error))

    @property
    def whole(self) -> Array:
        return sum(self.layers.values(), self.modes + self.error)

    @property
    def total(self) -> float:
        return _trace(self.whole)

    def share(self, *parts: Array) -> float:
        """Return the share of the variance that some parts hold together."""
        held = sum(map(_trace, parts))
        return max(held, 0.0) / self.total if self.total > 0 else 0.0


def strongest_modes(model: Model, most: int) -> Array:
    """Return `(modes, N, d)`: the principal components of what the modes add, each one standard deviation long."""
    subspace = ObservedSubspace.complete(model)
    with_modes = _covariance(model)
    without_modes = _covariance(model.with_modes(None))

    def added_by_modes(columns: Array) -> Array:
        seen = subspace.project(columns)
        return subspace.project(with_modes @ seen - without_modes @ seen)

    variances, directions = leading_eigenpairs(added_by_modes, model.template.size, min(most, model.mode_count))
    modes = (directions * np.sqrt(model.mean_factor * np.maximum(variances, 0))).T
    for mode in modes:  # An eigenvector's sign is arbitrary.
        mode *= np.copysign(1, max(mode, key=abs))
    return modes.reshape(-1, *model.template.shape)


def share_words(share: float) -> str:
    """Write a share as a percentage, without rounding it to nothing or to everything."""
    if 0 < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{share:.0%}"


def _covariance(model: Model) -> Matrix:
    return linearised(Integrator(model)).covariance


def _observed_blocks(covariance: Matrix, model: Model) -> Array:
    """Return the landmarks' blocks `(N, d, d)` of P C P, times the tails' mean factor.

    C is the covariance, and P = I - U U^T removes the model's nuisance directions U.
    """
    landmarks, dimension = model.template.shape
    nuisance = ObservedSubspace.complete(model).nuisance
    pushed = covariance @ nuisance
    halved = pushed - nuisance @ (nuisance.T @ pushed) / 2
    by_landmark = (landmarks, dimension, nuisance.shape[1])
    removed = nuisance.reshape(by_landmark) @ halved.reshape(by_landmark).mT
    return model.mean_factor * (covariance.landmark_blocks(dimension) - removed - removed.mT)


def _trace(blocks: Array) -> float:
    return float(np.einsum("iaa->", blocks))
