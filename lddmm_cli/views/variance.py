"""Split the variance of a model's shapes among its layers, its modes and its digitising error.

The variance is that of the linearised model, in the observed subspace. There the parts are independent, so they add up.
A shape has N landmarks in d dimensions, and a part is held as *blocks* `(N, d, d)`: each landmark's covariance.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.arrays import Array
from ..core.integrator import Integrator
from ..core.model import Model
from ..inference.covariance.eigen import leading_eigenpairs
from ..inference.covariance.matrices import BlockPlusLowRank, Matrix
from ..inference.covariance.subspace import ObservedSubspace
from ..inference.linear.linearised import linearise_model


@dataclass(frozen=True)
class VarianceParts:
    """Hold the covariance `(N, d, d)` that each part of a model gives each landmark."""

    layers: dict[int, Array]  # By the layer's index in the model. Measured layers are not here.
    modes: Array  # What the learned modes add to the layers
    error: Array  # The digitising error: `observation_sd`, and any measured layer

    @classmethod
    def of(cls, model: Model) -> "VarianceParts":
        """Split the variance of a model of single shapes.

        A layer's part is the covariance of the model with that layer alone, less the white error. The modes' part is
        the whole model's covariance, less all the other parts.
        """
        N, d = model.template.shape
        white_blocks = np.tile(model.observation_sd**2 * np.eye(d), (N, 1, 1))
        white_error = _observed_blocks(BlockPlusLowRank.from_blocks(white_blocks), model)

        error = white_error
        layers = {}
        without_modes = model.with_modes(None)
        for index, layer in enumerate(without_modes.layers):
            # The error stays in, since it lets a dense shape's covariance be held in low rank.
            layer_with_error = _covariance(replace(without_modes, layers=(layer,)))
            layer_blocks = _observed_blocks(layer_with_error, model) - white_error
            if layer.measured:
                error = error + layer_blocks
            else:
                layers[index] = layer_blocks

        if model.mode_count:
            all_parts = _observed_blocks(_covariance(model), model)
            modes = all_parts - error - sum(layers.values())
        else:
            modes = np.zeros_like(error)
        return cls(layers, modes, error)

    @classmethod
    def of_role(cls, model: Model, in_time: bool) -> "VarianceParts":
        """Split the variance of a model of series: that of its noise `in_time`, or else that of its baseline.

        The layers keep the indices that they have in the whole model. A visit's error belongs to neither role, so
        `error` is zero.
        """
        role_model = model.in_time_part() if in_time else model.baseline_part()
        parts = cls.of(role_model)

        model_indices = [index for index, layer in enumerate(model.layers) if layer.in_time == in_time]
        layers = {model_indices[index]: blocks for index, blocks in parts.layers.items()}
        return cls(layers, parts.modes, np.zeros_like(parts.error))

    @property
    def total_covariance(self) -> Array:
        """Return `(N, d, d)`: each landmark's covariance from all the parts together."""
        return sum(self.layers.values(), self.modes + self.error)

    @property
    def total_variance(self) -> float:
        """Return the variance of all the parts together, summed over the landmarks and the axes."""
        return _trace(self.total_covariance)

    def share(self, *parts: Array) -> float:
        """Return the share of the total variance that some `parts`, each `(N, d, d)`, hold together.

        It is never negative, and is 0 if the model has no variance.
        """
        variance = sum(_trace(part) for part in parts)
        total = self.total_variance
        if total > 0:
            return max(variance, 0.0) / total
        return 0.0


def strongest_modes(model: Model, max_count: int) -> Array:
    """Return `(modes, N, d)`: up to `max_count` principal components of the variance that a model's modes add.

    They are the leading eigenvectors of P (C - C0) P, where C and C0 are the linearised covariances with and without
    the modes, and P projects out the pose. Each is one standard deviation long, and its largest coordinate is positive.
    """
    subspace = ObservedSubspace.of_complete_shape(model)
    with_modes = _covariance(model)
    without_modes = _covariance(model.with_modes(None))

    def times_added_covariance(columns: Array) -> Array:
        observed = subspace.project(columns)
        return subspace.project(with_modes @ observed - without_modes @ observed)

    count = min(max_count, model.mode_count)
    variances, directions = leading_eigenpairs(times_added_covariance, model.template.size, count)
    sds = np.sqrt(model.mean_factor * np.maximum(variances, 0))
    modes = (directions * sds).T

    for mode in modes:  # An eigenvector's sign is arbitrary.
        largest_coordinate = max(mode, key=abs)
        mode *= np.copysign(1, largest_coordinate)
    return modes.reshape(-1, *model.template.shape)


def format_share(share: float) -> str:
    """Return a `share` as a whole percentage, or as "<1%" or ">99%" where rounding would give nothing or everything."""
    if 0 < share < 0.005:
        return "<1%"
    if 0.995 <= share < 1:
        return ">99%"
    return f"{share:.0%}"


def _covariance(model: Model) -> Matrix:
    """Return the covariance `(N d, N d)` of the linearised model's shapes."""
    return linearise_model(Integrator(model)).covariance


def _observed_blocks(covariance: Matrix, model: Model) -> Array:
    """Return the landmarks' blocks `(N, d, d)` of P C P, times the tails' mean factor.

    C is the `covariance`, and P = I - U U^T removes the model's nuisance directions U. P C P is never formed, since

        P C P = C - U H^T - H U^T,  where  H = C U - U (U^T C U) / 2.
    """
    N, d = model.template.shape
    U = ObservedSubspace.of_complete_shape(model).nuisance
    CU = covariance @ U
    H = CU - U @ (U.T @ CU) / 2

    by_landmark = (N, d, U.shape[1])
    removed = U.reshape(by_landmark) @ H.reshape(by_landmark).mT
    return model.mean_factor * (covariance.landmark_blocks(d) - removed - removed.mT)


def _trace(blocks: Array) -> float:
    """Return the sum of the traces of blocks `(N, d, d)`."""
    return float(np.einsum("iaa->", blocks))
