"""Define the model of landmarks at rest, with its fields held in one place: Phi is the identity, and G is always S."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.fields import Fields
from ...core.integrator import Adjoint
from ...core.model import Layer, Model, Rows
from ..covariance.linalg import blocks
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ..covariance.subspace import ObservedSubspace
from .response import Conditioning, Trace

_MANY = 400  # Coordinates: with fewer, plain matrices are as fast.


def is_low_rank(model: Model, moving: bool) -> bool:
    """Tell whether the shape is dense and its smooth fields few, so that its covariance is kept `BlockPlusLowRank`."""
    fields = sum(len(x.amplitudes) for x in model.layers if not x.pointwise)
    return not moving and model.observation_sd > 0 and model.template.size > _MANY and fields <= len(model.template)


def field_covariances(layer: Layer) -> Array:
    """Return `(J, d, d)`: the covariance of each field's vector, for unit time."""
    return layer.loadings.mT @ layer.loadings


@dataclass(frozen=True)
class _Spectral:
    """Represent `axes @ diag(values) @ axes.T`, for each shape."""

    axes: Array
    values: Array

    def __getitem__(self, shapes: Rows) -> "_Spectral":
        return _Spectral(self.axes[shapes], self.values[shapes])

    def __matmul__(self, x: Array) -> Array:
        return self.axes @ (self.values[..., None] * (self.axes.mT @ x))


class Frozen:
    """Represent the `Response` of fields that are held still. In a low-rank model, the `fields` must be one shape's."""

    def __init__(self, fields: Fields, dt: Array) -> None:
        self.integrator = fields.integrator
        self.dt = dt
        self.fields = fields
        self.remaining = np.cumsum(dt[::-1])[::-1]

    def columns(self, index: int) -> Array:
        """Return `(shapes, n, J rank)`: a layer's columns of S."""
        layer = self.integrator.model.layers[index]
        N = self.integrator.N
        kernels = layer.height * np.eye(N)[None] if layer.pointwise else self.fields.of_layer(index)[0]
        kernels = np.repeat(kernels, layer.loadings.shape[1], axis=-1)
        loadings = np.concatenate(layer.loadings).T
        return (kernels[:, :, None] * loadings).reshape(len(kernels), self.integrator.n, -1)

    def covariance(self) -> Matrix:
        """Return S S^T, with a first axis for the shapes if there are several."""
        layers = self.integrator.model.layers
        (N, d) = self.integrator.model.template.shape
        own = sum((x.height**2 * field_covariances(x) for x in layers if x.pointwise), np.zeros((N, d, d)))
        smooth = [self.columns(index) for index, layer in enumerate(layers) if not layer.pointwise]
        root = np.concatenate([*smooth, self.fields.modes], axis=-1)
        if is_low_rank(self.integrator.model, moving=False):
            return BlockPlusLowRank.of(own, root.squeeze(0))
        covariance = root @ root.mT
        blocks(covariance, d)[:] += own
        return FullMatrix(covariance if len(root) > 1 else covariance[0])

    def take(self, shapes: Rows) -> "Frozen":
        return Frozen(self.fields.take(shapes), self.dt)

    def predict(self, k: int, x: Array) -> Array:
        return x + self.remaining[k] * self.fields.correction[..., None]

    def carry_back(self, k: int, force: Array) -> Array:
        return force

    def push(self, k: int, dW: Array) -> Array:
        return self.fields.push(dW)

    def pull(self, k: int, force: Array) -> Array:
        return self.fields.pull(force)

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        covariance = self.covariance()
        if is_low_rank(self.integrator.model, moving=False):
            one = ObservedSubspace(subspace.present[0], subspace.nuisance[0])
            found = [(time * covariance).plus_diagonal(sd**2).observed_precision(one) for time in self.remaining]
            return Conditioning([precision for precision, _ in found], np.array([found[0][1]]))
        # Every H has the same eigenvectors. The directions that are not seen get none of their inverse.
        variances, axes = np.linalg.eigh(subspace.covariance(covariance.to_array()))
        variances = np.multiply.outer(self.remaining, np.maximum(variances, 0)) + sd**2
        axes = subspace.project(axes)
        unseen = self.integrator.n - subspace.dimensions
        first, *rest = (_Spectral(axes, 1 / x) for x in variances)
        log_det = np.log(variances[0]).sum(-1) - unseen * np.log(sd**2)
        return Conditioning([FullMatrix((axes * first.values[:, None]) @ axes.mT), *rest], log_det)

    def differentiate(self, adjoints: Sequence[Adjoint], trace: Trace) -> None:
        """Each term of S_bar but the last is the outer product of a force and some noise, and none is formed."""
        adjoint = adjoints[0]
        fields = self.fields
        later = np.zeros(trace.Z[0].shape)
        for k in reversed(range(len(self.dt))):
            dt = self.dt[k]
            time = self.remaining[k]
            Z = trace.Z[k]
            pull = trace.pull[k]
            pull_bar = trace.pull_bar[k]
            later += Z
            fields.differentiate(adjoint, dt * trace.dW_bar[k] - time * fields.pull(pull_bar), pull)
            fields.differentiate(adjoint, time / dt * (Z - trace.dW[k]) - later, pull_bar)
        fields.differentiate(adjoint, self.remaining[0] * fields.pull(trace.start) - later, trace.start_bar)
        weight = trace.weight if len(fields.kernels) > 1 else trace.weight.sum(keepdims=True)
        self._differentiate_log_det(adjoint, trace.precision, -self.remaining[0] * weight)

    def _differentiate_log_det(self, adjoint: Adjoint, precision: Matrix, weight: Array) -> None:
        """Add the part of S_bar that is `weight * precision @ S`."""
        assert not len(self.integrator.modes)
        N = self.integrator.N
        d = self.integrator.d
        for index, layer in enumerate(self.integrator.model.layers):
            if layer.pointwise:
                own = np.tensordot(weight, precision.landmark_blocks(d).reshape(-1, N, d, d), 1)
                adjoint.add(index, layer.height**2 * layer.loadings @ own)
                continue
            S_bar = (precision @ self.columns(index)).reshape(len(weight), N, d, layer.noise_size)
            kernels = (np.repeat(x, layer.loadings.shape[1], axis=-1) for x in self.fields.of_layer(index))
            plain, stretched = (np.einsum("sic,siac->ac", weight[:, None, None] * x, S_bar).T for x in kernels)
            adjoint.add(index, plain.reshape(layer.loadings.shape), np.vdot(stretched, layer.loadings))
