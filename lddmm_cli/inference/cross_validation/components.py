"""Variance components: covariances that add up, and whose weights cross-validation chooses."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, eigh

from ...core.integrator import Integrator
from ...core.model import Array, Layer, Mask, Model
from ...shapes.alignment.procrustes import Alignment
from ..covariance.density import precision_residuals
from ..covariance.linalg import diagonal
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import field_covariances
from ..linear.linearised import linearised
from ..parameters.kind import Key
from .kinds import VarianceComponent, even_noise, layer_noise, sample_modes, white_error

_NEGLIGIBLE = 1e-6  # Of the variance of the strongest mode


COMPONENTS = [layer_noise, even_noise, sample_modes, white_error]


class VarianceComponents:
    """The components of a `model` of layers and of its `residuals` `(shapes, n)`, in at `most` so many modes."""

    def __init__(self, model: Model, residuals: Array, most: int) -> None:
        self.model, self.linear, m = model, linearised(Integrator(model)), model.noise_size
        z = self._likely_noise(residuals) if most else np.zeros((0, m))
        self.components = [x for build in COMPONENTS for x in build(model, z)]
        noises = [x.noise for x in self.components if x.noise is not None]
        self.basis = eigh(sum(noises), subset_by_index=(m - min(most, m), m - 1))[1] if noises else np.zeros((m, 0))
        self.components = [
            x if x.noise is None else x._replace(noise=self.basis.T @ x.noise @ self.basis) for x in self.components
        ]

    def _likely_noise(self, residuals: Array) -> Array:
        """Return z `(shapes, m)`, in standard deviations."""
        pose, C, zero = self.model.pose, self.linear.covariance, np.zeros(residuals.shape[1])
        weighed = precision_residuals(residuals, zero, C, pose)
        if pose:
            # A mode that also turned or stretched the whole shape would bend it, once it is aligned again.
            completed = ObservedSubspace.complete(self.model).project(C @ weighed.T).T
            weighed = precision_residuals(completed, zero, C, Alignment("translation", pose.reference))
        return np.tensordot(self.linear.dt, self.linear.pull(weighed), 1) / np.sqrt(self.model.time)

    @property
    def fitted(self) -> Array:
        return np.array([x.fitted for x in self.components])

    def free(self, estimated: Collection[Key], reweighs: bool, adds: bool) -> Mask:
        """Say which weights may change: the fitted ones if it `reweighs`, and the others if it `adds` any."""
        return np.array(
            [(reweighs if x.fitted else adds) and set(x.changes) <= set(estimated) for x in self.components]
        )

    def _modes(self, component: VarianceComponent) -> Array:
        return np.zeros((self.basis.shape[1],) * 2) if component.noise is None else component.noise

    def covariances(self) -> list[Matrix]:
        """Return each component's covariance of the linearised shape. Low-rank ones share a basis."""
        layers, (N, d), low_rank = self.model.layers, self.model.template.shape, self.linear.low_rank
        G = self.linear.push(self.basis) * np.sqrt(self.linear.dt)[:, None, None]
        units = {i: self.linear.unit_noise(x) for i, x in enumerate(layers) if not (low_rank and x.pointwise)}
        basis = np.concatenate([*units.values(), G], axis=-1)[0]

        def in_full(x: VarianceComponent) -> Matrix:
            total = (G @ self._modes(x) @ G.mT).sum(0) + x.error * np.eye(N * d)
            for index, fields in x.fields.items():
                U = units[index].reshape(-1, len(fields), d).swapaxes(0, 1)
                total += ((U @ fields).swapaxes(0, 1).reshape(units[index].shape) @ units[index].mT).sum(0)
            return FullMatrix(total)

        def in_basis(x: VarianceComponent) -> Matrix:
            own = sum(
                layers[i].height ** 2 * self.model.time * fields for i, fields in x.fields.items() if i not in units
            )
            smooth = (block for i in units for block in x.fields.get(i, 0 * field_covariances(layers[i])))
            return BlockPlusLowRank.of(
                own + np.tile(x.error * np.eye(d), (N, 1, 1)), basis, block_diag(*smooth, self._modes(x))
            )

        return list(map(in_basis if low_rank else in_full, self.components))

    def mixed(self, weights: Array) -> Model:
        """Build the model whose linearised covariance is the weighted sum of `covariances`."""
        terms = list(zip(weights, self.components, strict=True))
        variances, directions = np.linalg.eigh(sum(weight * self._modes(x) for weight, x in terms))
        kept = np.flatnonzero(variances > _NEGLIGIBLE * variances.max(initial=0))[::-1]
        modes = (self.basis @ directions[:, kept] * np.sqrt(variances[kept])).T
        modes *= np.sign(modes.sum(1, keepdims=True))  # An eigenvector's sign is arbitrary.
        layers = []
        for index, old in enumerate(self.model.with_modes(modes).layers):
            new = _with_covariances(old, np.sum([w * x.fields[index] for w, x in terms if index in x.fields], axis=0))
            if old.modes is not None:  # The modes' fields stay what they were, in terms of the new amplitudes.
                new = replace(
                    new, modes=np.einsum("kjr,jrs->kjs", old.modes, old.loadings @ np.linalg.pinv(new.loadings))
                )
            layers.append(new)
        sd = np.sqrt(sum(weight * x.error for weight, x in terms))
        return replace(self.model, layers=tuple(layers), observation_sd=float(sd))


def _with_covariances(layer: Layer, fields: Array) -> Layer:
    """Give the layer the amplitudes whose `field_covariances` these are. An Eulerian one keeps its directions."""
    if np.array_equal(fields, own := field_covariances(layer)):
        return layer
    if layer.centres is not None:
        growth = diagonal(fields).sum(1) / np.maximum(diagonal(own).sum(1), 1e-300)
        return replace(layer, amplitudes=np.sqrt(growth)[:, None] * layer.amplitudes)
    if not layer.oriented:
        return replace(layer, amplitudes=np.sqrt(diagonal(fields)))
    values, vectors = np.linalg.eigh(fields)
    return replace(layer, amplitudes=(vectors * np.sqrt(np.abs(values))[:, None]) @ vectors.mT)
