"""Linearise a model of landmarks at rest, by holding its noise fields in one place.

The noise matrix S `(n, m)` then never changes. In the symbols of `response`, Phi is the identity and G is S at every
step, so that H[k] = sd^2 I + t[k] S S^T, where t[k] is the time that remains from step k on.

A pointwise layer is one of scale 0, which moves each landmark alone. The other layers are smooth.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.fields import FrozenFields
from ...core.integrator import Adjoint
from ...core.model import Layer, Model, Rows
from ..covariance.linalg import landmark_block_view
from ..covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ..covariance.subspace import ObservedSubspace
from .response import Conditioning, ReversePassRecord

# A shape is dense if it has more coordinates than this. A round number: with fewer, plain matrices are as fast.
_DENSE_COORDINATE_COUNT = 400


def is_low_rank(model: Model, moving: bool) -> bool:
    """Tell whether the covariance of the model's shapes is to be kept as `BlockPlusLowRank`, and not in full.

    That takes a shape of many coordinates, with observation noise, and with no more smooth fields than landmarks. It
    must be at rest: `moving` says whether the state carries a momentum. See "Dense shapes" in
    docs/methods/inference.md.
    """
    is_dense = model.template.size > _DENSE_COORDINATE_COUNT
    smooth_field_count = sum(len(layer.amplitudes) for layer in model.layers if not layer.is_pointwise)
    has_few_fields = smooth_field_count <= len(model.template)
    return not moving and model.observation_sd > 0 and is_dense and has_few_fields


def field_covariances(layer: Layer) -> Array:
    """Return `(J, d, d)`: the covariance of the vector of each of a layer's fields, for a unit of time."""
    return layer.loadings.mT @ layer.loadings


@dataclass(frozen=True)
class _SpectralMatrix:
    """Represent `axes @ diag(values) @ axes.T` for each shape, without forming it."""

    axes: Array  # (shapes, n, n)
    values: Array  # (shapes, n)

    def __getitem__(self, shapes: Rows) -> "_SpectralMatrix":
        return _SpectralMatrix(self.axes[shapes], self.values[shapes])

    def __matmul__(self, x: Array) -> Array:
        return self.axes @ (self.values[..., None] * (self.axes.mT @ x))


class FrozenResponse:
    """Represent the `Response` of noise fields that are held still, over steps of the lengths `dt` `(K,)`.

    The `fields` may be held in a different place for each shape, except in a low-rank model, where they must be one
    shape's.
    """

    def __init__(self, fields: FrozenFields, dt: Array) -> None:
        self.integrator = fields.integrator
        self.dt = dt
        self.fields = fields
        self.remaining_time = np.cumsum(dt[::-1])[::-1]  # (K,): the time from the start of each step to the end

    def layer_columns(self, index: int) -> Array:
        """Return `(shapes, n, J rank)`: the columns of the noise matrix S that belong to the layer with this index."""
        layer = self.integrator.model.layers[index]
        kernels = np.repeat(self._kernels_of_layer(index), layer.rank, axis=-1)
        loadings = layer.loadings.reshape(layer.noise_size, -1).T
        return (kernels[:, :, None] * loadings).reshape(len(kernels), self.integrator.n, -1)

    def unit_columns(self, index: int) -> Array:
        """Return `(shapes, n, J d)`: the columns that a layer would have with a unit vector on each field and axis."""
        kernels = self._kernels_of_layer(index)
        identity = np.eye(self.integrator.d)
        by_landmark_and_field = kernels[:, :, None, :, None] * identity[:, None]  # (shapes, N, d, J, d)
        return by_landmark_and_field.reshape(len(kernels), self.integrator.n, -1)

    def _kernels_of_layer(self, index: int) -> Array:
        """Return `(shapes, N, J)`: the kernel between each landmark and each field of the layer with this index."""
        layer = self.integrator.model.layers[index]
        if layer.is_pointwise:
            return layer.kernel_peak * np.eye(self.integrator.N)[None]
        kernels, _ = self.fields.layer_kernels(index)
        return kernels

    def covariance(self) -> Matrix:
        """Return S S^T, the covariance `(n, n)` of the noise for a unit of time, without the observation error.

        If the fields are those of several shapes, it has a first axis for the shapes.
        """
        model = self.integrator.model
        N, d = model.template.shape

        pointwise_blocks = np.zeros((N, d, d))
        smooth_columns = []
        for index, layer in enumerate(model.layers):
            if layer.is_pointwise:
                pointwise_blocks += layer.kernel_peak**2 * field_covariances(layer)
            else:
                smooth_columns.append(self.layer_columns(index))
        root = np.concatenate([*smooth_columns, self.fields.modes], axis=-1)

        if is_low_rank(model, moving=False):
            return BlockPlusLowRank.from_blocks(pointwise_blocks, root.squeeze(0))

        covariance = root @ root.mT
        landmark_block_view(covariance, d)[:] += pointwise_blocks
        if len(root) > 1:
            return FullMatrix(covariance)
        return FullMatrix(covariance[0])

    def take(self, shapes: Rows) -> "FrozenResponse":
        """Return the response of only the shapes in these rows."""
        return FrozenResponse(self.fields.take(shapes), self.dt)

    def predict(self, k: int, x: Array) -> Array:
        """Return the mean endpoint from the states x at node k: x, plus the noise's drift over the remaining time."""
        return x + self.remaining_time[k] * self.fields.correction[..., None]

    def carry_back(self, k: int, force: Array) -> Array:
        """Return Phi[k]^T force, which is the force itself, since Phi is the identity."""
        return force

    def push(self, k: int, dW: Array) -> Array:
        """Return S dW as `(shapes, n, bridges)`, for noise `(shapes, m, bridges)`. It is the same at every step k."""
        return self.fields.push(dW)

    def pull(self, k: int, force: Array) -> Array:
        """Return S^T force as `(shapes, m, bridges)`, for a force `(shapes, n, bridges)`, whatever the step k."""
        return self.fields.pull(force)

    def condition(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        """Invert H[k] = sd^2 I + (the time that remains) S S^T within the observed subspace, for every step k."""
        if is_low_rank(self.integrator.model, moving=False):
            return self._condition_in_low_rank(subspace, sd)
        return self._condition_by_eigenvectors(subspace, sd)

    def _condition_in_low_rank(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        """Invert each H[k] as blocks plus a part of low rank, within the subspace of the first shape."""
        covariance = self.covariance()
        first_subspace = ObservedSubspace(subspace.present[0], subspace.nuisance[0])

        precisions = []
        log_dets = []
        for time in self.remaining_time:
            H = (time * covariance).plus_diagonal(sd**2)
            precision, log_det = H.observed_precision(first_subspace)
            precisions.append(precision)
            log_dets.append(log_det)
        return Conditioning(precisions, np.array(log_dets[:1]))

    def _condition_by_eigenvectors(self, subspace: ObservedSubspace, sd: float) -> Conditioning:
        """Invert every H[k] from one decomposition of S S^T, since they all have its eigenvectors."""
        seen_covariance = subspace.project_covariance(self.covariance().to_array())
        eigenvalues, axes = np.linalg.eigh(seen_covariance)
        variances_by_step = np.multiply.outer(self.remaining_time, np.maximum(eigenvalues, 0)) + sd**2

        # The directions that are not seen get none of the inverse, and their share of the determinant is taken out.
        axes = subspace.project(axes)
        unseen_dimensions = self.integrator.n - subspace.dimensions
        log_det = np.log(variances_by_step[0]).sum(-1) - unseen_dimensions * np.log(sd**2)

        # Only the first precision is needed as a whole matrix.
        first, *later = [_SpectralMatrix(axes, 1 / variances) for variances in variances_by_step]
        first_in_full = FullMatrix((axes * first.values[:, None]) @ axes.mT)
        return Conditioning([first_in_full, *later], log_det)

    def differentiate(self, adjoints: Sequence[Adjoint], trace: ReversePassRecord) -> None:
        """Add the gradient that flows through the noise matrix S to the adjoint that all the steps share.

        With t[k] the time that remains, and W[k] the sum of the unguided increments Z from step k on,

            S_bar = sum over k of pull[k] (dt dW_bar[k] - t[k] S^T pull_bar[k])^T
                  + sum over k of pull_bar[k] (t[k] (Z[k] - dW[k]) / dt - W[k])^T
                  + start_bar (t[0] S^T start - W[0])^T
                  - t[0] weight H[0]^-1 S.

        Each term but the last is the outer product of a force and some noise, and none of those products is formed.
        """
        adjoint = adjoints[0]
        fields = self.fields

        W = np.zeros(trace.Z[0].shape)
        for k in reversed(range(len(self.dt))):
            dt = self.dt[k]
            time = self.remaining_time[k]
            Z = trace.Z[k]
            pull = trace.pull[k]
            pull_bar = trace.pull_bar[k]
            W += Z
            fields.add_gradient(adjoint, dt * trace.dW_bar[k] - time * fields.pull(pull_bar), pull)
            fields.add_gradient(adjoint, time / dt * (Z - trace.dW[k]) - W, pull_bar)

        total_time = self.remaining_time[0]
        fields.add_gradient(adjoint, total_time * fields.pull(trace.start) - W, trace.start_bar)

        weight = trace.weight
        if len(fields.kernels) <= 1:  # One set of fields serves all the shapes.
            weight = weight.sum(keepdims=True)
        self._differentiate_log_det(adjoint, trace.precision, -total_time * weight)

    def _differentiate_log_det(self, adjoint: Adjoint, precision: Matrix, weight: Array) -> None:
        """Add the part of S_bar that is `weight * precision @ S`, summed over the shapes, one layer at a time."""
        assert not len(self.integrator.modes)
        N = self.integrator.N
        d = self.integrator.d

        for index, layer in enumerate(self.integrator.model.layers):
            if layer.is_pointwise:
                landmark_blocks = precision.landmark_blocks(d).reshape(-1, N, d, d)
                summed_blocks = np.tensordot(weight, landmark_blocks, 1)
                adjoint.add_layer_gradient(index, layer.kernel_peak**2 * layer.loadings @ summed_blocks)
                continue

            S_bar = (precision @ self.layer_columns(index)).reshape(len(weight), N, d, layer.noise_size)
            kernels, kernel_derivatives = self.fields.layer_kernels(index)
            loadings_bar = _sum_over_landmarks(S_bar, kernels, weight, layer)
            log_scale_terms = _sum_over_landmarks(S_bar, kernel_derivatives, weight, layer)
            log_scale_bar = float(np.vdot(log_scale_terms, layer.loadings))
            adjoint.add_layer_gradient(index, loadings_bar.reshape(layer.loadings.shape), log_scale_bar)


def _sum_over_landmarks(S_bar: Array, kernels: Array, weight: Array, layer: Layer) -> Array:
    """Return `(J rank, d)`: for each of a layer's columns, the sum of weight * kernel * S_bar over all the landmarks.

    S_bar is `(shapes, N, d, J rank)`, the kernels are `(shapes, N, J)`, and the weight is `(shapes,)`. The sum runs
    over the shapes too.
    """
    weighted_kernels = weight[:, None, None] * np.repeat(kernels, layer.rank, axis=-1)
    return np.einsum("sic,siac->ac", weighted_kernels, S_bar).T
