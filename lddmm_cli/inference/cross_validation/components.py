"""Define variance components: covariances that add up, and whose weights cross-validation chooses."""

from collections.abc import Collection
from copy import copy
from dataclasses import replace
from itertools import compress

import numpy as np

from ...core.arrays import Array, Mask
from ...core.integrator import Integrator
from ...core.model import Layer, Model
from ...shapes.alignment.mirror import WHOLE, Mirror
from ...shapes.alignment.procrustes import Alignment
from ..covariance.density import precision_residuals
from ..covariance.eigen import leading_eigenpairs
from ..covariance.linalg import diagonal
from ..covariance.subspace import ObservedSubspace
from ..linear.frozen import field_covariances
from ..linear.linearised import linearised
from ..parameters.kind import Key
from .covariances import Covariances, FullCovariances, LowRankCovariances
from .kinds import VarianceComponent, even_noise, layer_noise, sample_modes, white_error

_NEGLIGIBLE = 1e-6  # Of the variance of the strongest mode
_ROUNDING = 1e-10  # Likewise


COMPONENTS = [layer_noise, even_noise, sample_modes, white_error]


class VarianceComponents:
    """Hold the components of a `model` of layers and of its `residuals` `(shapes, n)`, in at `most` so many modes."""

    def __init__(self, model: Model, residuals: Array, most: int) -> None:
        self.model = model
        self.linear = linearised(Integrator(model))
        m = model.noise_size
        z = self._likely_noise(residuals) if most else np.zeros((0, m))
        found = [x for build in COMPONENTS for x in build(model, z)]
        if most and isinstance(pose := model.pose, Alignment) and pose.mirror and pose.part == WHOLE:
            found.append(VarianceComponent("symmetric", noise=self._likely_noise(self._symmetric(pose.mirror, most)).T))
        roots = [np.zeros((m, 0)) if x.noise is None else x.noise for x in found]
        self.basis = _leading_span(np.hstack(roots), most)  # (m, k): of the modes, in the driving noise
        self.modes = np.array([(along := self.basis.T @ root) @ along.T for root in roots])  # (components, k, k)
        self.components = [x._replace(noise=None) for x in found]

    def _likely_noise(self, residuals: Array) -> Array:
        """Return z `(shapes, m)`, in standard deviations."""
        pose = self.model.pose
        C = self.linear.covariance
        zero = np.zeros(residuals.shape[1])
        weighed = precision_residuals(residuals, zero, C, pose)
        if pose and pose.removes:
            # A mode that also turned or stretched the whole shape would bend it, once it is aligned again.
            completed = ObservedSubspace.complete(self.model).project(C @ weighed.T).T
            weighed = precision_residuals(completed, zero, C, Alignment("translation", pose.reference))
        return np.tensordot(self.linear.dt, self.linear.pull(weighed), 1) / np.sqrt(self.model.time)

    def _symmetric(self, mirror: Mirror, most: int) -> Array:
        """Return `(modes, n)`: the leading modes of the layers' symmetric part, which tie partners together."""
        subspace = ObservedSubspace.complete(self.model)
        (N, d) = self.model.template.shape

        def symmetrised(columns: Array) -> Array:
            images = mirror.of_moves(columns.T.reshape(-1, N, d)).reshape(-1, N * d).T
            return subspace.project(columns + images) / 2

        values, vectors = leading_eigenpairs(
            lambda x: symmetrised(self.linear.covariance @ symmetrised(x)), N * d, most
        )
        return (vectors * np.sqrt(values)).T

    @property
    def fitted(self) -> Array:
        return np.array([x.fitted for x in self.components])

    @property
    def has_modes(self) -> Mask:
        return np.array([x.any() for x in self.modes])

    def take(self, kept: Mask) -> "VarianceComponents":
        part = copy(self)
        part.components, part.modes = list(compress(self.components, kept)), self.modes[kept]
        return part

    def with_modes(self, modes: Array) -> "VarianceComponents":
        """Drop the components that are made of modes, and put last one for each of these `(rows, k, k)`."""
        other = self.take(~self.has_modes)
        other.components += [VarianceComponent(f"modes {index}") for index in range(len(modes))]
        other.modes = np.concatenate([other.modes, modes])
        return other

    def free(self, estimated: Collection[Key], reweighs: bool, adds: bool) -> Mask:
        """Say which weights may change: the fitted ones if it `reweighs`, and the others if it `adds` any."""
        return np.array(
            [(reweighs if x.fitted else adds) and set(x.changes) <= set(estimated) for x in self.components]
        )

    def covariances(self) -> Covariances:
        """Return each component's covariance of the linearised shape."""
        layers = self.model.layers
        (N, d) = self.model.template.shape
        time = self.model.time
        G = self.linear.push(self.basis) * np.sqrt(self.linear.dt)[:, None, None]
        errors = np.array([x.error for x in self.components])
        # For each layer, `(components, J, d, d)`
        stacks = [
            np.array([x.fields.get(i, 0 * field_covariances(layer)) for x in self.components])
            for i, layer in enumerate(layers)
        ]
        if self.linear.low_rank:
            own = np.multiply.outer(errors, np.tile(np.eye(d), (N, 1, 1)))
            own += sum(x.height**2 * time * stack for x, stack in zip(layers, stacks, strict=True) if x.pointwise)
            smooth = [i for i, x in enumerate(layers) if not x.pointwise]
            kernels = np.hstack([np.zeros((N, 0)), *(self.linear.kernels(i)[0] for i in smooth)])
            fields = np.hstack([np.zeros((len(errors), 0, d, d)), *(time * stacks[i] for i in smooth)])
            return LowRankCovariances(own, kernels, fields, G[0], self.modes)
        total = sum(part @ self.modes @ part.T for part in G) + np.multiply.outer(errors, np.eye(N * d))
        for layer, stack in zip(layers, stacks, strict=True):
            unit = self.linear.unit_noise(layer)
            U = unit.reshape(-1, stack.shape[1], d).swapaxes(0, 1)
            for index in np.flatnonzero(stack.any((1, 2, 3))):
                total[index] += ((U @ stack[index]).swapaxes(0, 1).reshape(unit.shape) @ unit.mT).sum(0)
        return FullCovariances(total)

    def mixed(self, weights: Array) -> Model:
        """Build the model whose linearised covariance is the weighted sum of `covariances`."""
        terms = list(zip(weights, self.components, strict=True))
        variances, directions = np.linalg.eigh(np.tensordot(weights, self.modes, 1))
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


def _leading_span(root: Array, most: int) -> Array:
    """Find the leading eigenvectors of `root @ root.T`, by way of the smaller of its two Gram matrices."""
    wide = root.shape[1] > len(root)
    values, vectors = np.linalg.eigh(root @ root.T if wide else root.T @ root)
    kept = np.flatnonzero(values > _ROUNDING * values.max(initial=0))[::-1][:most]
    return vectors[:, kept] if wide else root @ vectors[:, kept] / np.sqrt(values[kept])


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
