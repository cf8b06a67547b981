"""The ways in which shapes may vary, as covariances that add up. Any weights on them make a model.

layer     each layer's noise, as it was fitted
even      the same kernels with one amplitude everywhere, which hedges against amplitudes fitted to few shapes
modes     the mean of z z^T, with z a shape's most likely driving noise
regional  the same, faded with the distance between fields, so that far parts may vary apart
error     the observation noise
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, eigh
from scipy.spatial.distance import cdist

from ...core.integrator import Integrator
from ...core.model import Array, Layer, Model, radius
from ...shapes.alignment.procrustes import Alignment
from ..covariance.density import precision_residuals
from ..covariance.matrices import BlockPlusLowRank
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import field_covariances
from ..linear.linearised import linearised

_NEGLIGIBLE = 1e-6  # Of the variance of the strongest mode


class Weights(NamedTuple):
    """On the ingredients' variances. As a vector, they are in this order."""

    layers: Array
    even: float
    modes: float
    regional: float
    error: float

    @classmethod
    def of(cls, vector: Array) -> "Weights":
        return cls(vector[:-4], *vector[-4:])

    def vector(self) -> Array:
        return np.hstack(self)


class VarianceComponents:
    """Those of a `model` of layers alone, and of shapes' `residuals` `(shapes, n)`, in at `most` so many modes."""

    def __init__(self, model: Model, residuals: Array, most: int) -> None:
        self.model, self.linear = model, linearised(Integrator(model))
        self.basis, self.whole, self.faded = np.zeros((model.noise_size, 0)), np.zeros((0, 0)), np.zeros((0, 0))
        if most:
            self._learn_modes(residuals, min(most, model.noise_size))

    def _likely_noise(self, residuals: Array) -> Array:
        """z `(shapes, m)`, in standard deviations."""
        pose, C, zero = self.model.pose, self.linear.covariance, np.zeros(residuals.shape[1])
        force = precision_residuals(residuals, zero, C, pose)
        if pose:
            # A mode that also turned or stretched the whole shape would bend it, once it is aligned again.
            completed = ObservedSubspace.complete(self.model).project(C @ force.T).T
            force = precision_residuals(completed, zero, C, Alignment("translation", pose.reference))
        return np.tensordot(self.linear.dt, self.linear.pull(force), 1) / np.sqrt(self.model.time)

    def _learn_modes(self, residuals: Array, most: int) -> None:
        """Find the leading directions of the driving noise, and the two covariances within them."""
        model, z = self.model, self._likely_noise(residuals)
        whole = z.T @ z / max(len(z) - 1, 1)
        centres = np.vstack([np.repeat(x.places(model.template), x.loadings.shape[1], axis=0) for x in model.layers])
        faded = whole * np.exp(-cdist(centres, centres, "sqeuclidean") / (2 * (radius(model.template) or 1.0) ** 2))
        self.basis = eigh(whole + faded, subset_by_index=(len(whole) - most, len(whole) - 1))[1]
        self.whole, self.faded = (self.basis.T @ x @ self.basis for x in (whole, faded))

    def covariances(self) -> Any:
        """Those of the linearised shape: `(weights, n, n)`, or a list of `BlockPlusLowRank` ones."""
        G = self.linear.push(self.basis) * np.sqrt(self.linear.dt)[:, None, None]
        even = [_reweighted(layer, 0, 1) for layer in self.model.layers]
        if isinstance(self.linear.covariance, BlockPlusLowRank):
            return self._low_rank_covariances(G[0], even)

        def of(layers: Sequence[Layer]) -> Array:
            G = self.linear.noise(layers)
            return (G @ G.mT).sum(0)

        return np.array(
            [
                *(of([layer]) for layer in self.model.layers),
                of(even),
                (G @ self.whole @ G.mT).sum(0),
                (G @ self.faded @ G.mT).sum(0),
                self.model.observation_sd**2 * np.eye(self.model.template.size),
            ]
        )

    def _low_rank_covariances(self, G: Array, even: Sequence[Layer]) -> list[BlockPlusLowRank]:
        """All in one basis, so that their sum has no greater rank than each."""
        layers, (N, d) = self.model.layers, self.model.template.shape
        basis = np.hstack([*(self.linear.unit_noise(x)[0] for x in layers if not x.pointwise), G])

        def of(chosen: dict[int, Layer], modes: Array = 0 * self.whole, error: float = 0.0) -> BlockPlusLowRank:
            own, fields = np.tile(error * np.eye(d), (N, 1, 1)), []
            for index, layer in enumerate(layers):
                covariances = (index in chosen) * field_covariances(chosen.get(index, layer))
                if layer.pointwise:
                    own += layer.height**2 * self.model.time * covariances
                else:
                    fields += list(covariances)
            return BlockPlusLowRank.of(own, basis, block_diag(*fields, modes))

        alone = [of({index: layer}) for index, layer in enumerate(layers)]
        error = of({}, error=self.model.observation_sd**2)
        return [*alone, of(dict(enumerate(even))), of({}, self.whole), of({}, self.faded), error]

    def mixed(self, weights: Weights) -> Model:
        """The model whose linearised covariance is the weighted sum of `covariances`."""
        variances, directions = np.linalg.eigh(weights.modes * self.whole + weights.regional * self.faded)
        kept = np.flatnonzero(variances > _NEGLIGIBLE * variances.max(initial=0))[::-1]
        modes = (self.basis @ directions[:, kept] * np.sqrt(variances[kept])).T
        modes *= np.sign(modes.sum(1, keepdims=True))  # An eigenvector's sign is the solver's whim.
        layers = []
        for old, weight in zip(self.model.with_modes(modes).layers, weights.layers, strict=True):
            new = old if (weight, weights.even) == (1, 0) else _reweighted(old, weight, weights.even)
            if old.modes is not None:  # The modes' fields stay what they were, in terms of the new amplitudes.
                change = old.loadings @ np.linalg.pinv(new.loadings)
                new = replace(new, modes=np.einsum("kjr,jrs->kjs", old.modes, change))
            layers.append(new)
        sd = self.model.observation_sd * np.sqrt(weights.error)
        return replace(self.model, layers=tuple(layers), observation_sd=float(sd))


def _reweighted(layer: Layer, weight: float, even: float) -> Layer:
    """With `weight` times each field's variance, and `even` times their mean. Some kinds have no even part."""
    if layer.centres is not None or layer.measured:
        return replace(layer, amplitudes=np.sqrt(weight) * layer.amplitudes)
    level = even * np.sum(layer.amplitudes**2) / layer.noise_size
    if not layer.oriented:
        return replace(layer, amplitudes=np.sqrt(weight * layer.amplitudes**2 + level))
    values, vectors = np.linalg.eigh(layer.amplitudes)
    return replace(layer, amplitudes=(vectors * np.sqrt(weight * values**2 + level)[:, None]) @ vectors.mT)
