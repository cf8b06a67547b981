"""Compute the log-likelihood, the score and the information of a dense shape at rest.

No matrix over all its coordinates, or over all its amplitudes, is ever formed. The shape's covariance is

    C = B + sum over the smooth layers of U A U^T.

B has a block `(d, d)` for each landmark: its own variation, from the layers of scale 0 and the observation error. A
smooth layer's unit noise U is its kernels `(N, J)`, alike along every axis, and A has a block for the covariance of
each of its fields' vectors. P is the precision of a complete shape. The package's docstring has the general formulas,
and "Dense shapes" in docs/methods/inference.md says how good the approximations are.
"""

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from ....core.arrays import Array, Indices
from ...covariance import fields
from ...covariance.density import ConditionalGaussian, Distances
from ...covariance.linalg import group_by_gaps, invert_positive_definite, landmark_block_view
from ...covariance.matrices import BlockPlusLowRank
from ...covariance.subspace import ObservedSubspace
from ...parameters.kind import Parameter
from ...parameters.lengths import OBSERVATION_SD
from ...parameters.start import TEMPLATE
from ...parameters.vector import Parameters
from ..frozen import field_covariances
from ..linearised import LinearisedModel
from .information import DiagonalBlocks, assemble_blocks, information_between_fields

# A direction of the pose that has a smaller share in the observed coordinates lies wholly in the hidden ones. A bound
# on rounding error, not tuned.
_NEGLIGIBLE_SHARE = 1e-12


class _BlockDerivatives(NamedTuple):
    """Hold the derivatives of each landmark's block of B, in the k entries of theta that bear on that block."""

    positions: Indices  # (N, k): where those entries lie in theta
    changes: Array  # (N, k, d, d)


class _AmplitudeDerivatives(NamedTuple):
    """Hold the derivatives of a smooth layer's A, in the k entries of theta that each of its fields has."""

    positions: Indices  # (J, k): where those entries lie in theta
    changes: Array  # (J, k, d, d)
    kernel_columns: slice  # The layer's kernels, in the table of all the kernels


class _ScaleDerivative(NamedTuple):
    """Hold the derivative V A U^T + U A V^T of C in a layer's log scale, where V is the derivative of U."""

    position: int  # Where the log scale lies in theta
    covariances: Array  # (J, d, d): the blocks of A
    kernel_columns: slice  # The kernels of U, in the table of all the kernels
    derivative_columns: slice  # The kernels of V, in the same table


class _Residuals(NamedTuple):
    """Hold what the likelihood and the score need of some shapes, each of which has its own gaps."""

    distances: Distances
    forces: Array  # (shapes, n): each shape's residual from the mean, times the precision of what is observed of it
    lost_precision_root: Array  # (n, rank): R such that R R^T is what all the shapes' gaps take from their precisions


class LowRankSensitivity:
    """Give the likelihood and its derivatives at theta, for a model whose covariance C is blocks plus low rank.

    `linear` is the model linearised at theta. The log-likelihood and the score are exact. The information about the
    blocks B is approximated by tr(B'[a] C^-1 B'[b] B^-1) / 2, which is a little too large and couples no two landmarks.
    The information that B shares with the smooth layers is left out.
    """

    def __init__(self, parameters: Parameters, theta: Array, linear: LinearisedModel) -> None:
        self.parameters = parameters
        self.linear = linear
        self._model = linear.integrator.model
        self._subspace = ObservedSubspace.of_complete_shape(self._model)
        N, d = self._model.template.shape

        # The kernels of the estimated smooth layers, and their derivatives, stand side by side in one table.
        self._kernel_table = np.zeros((N, 0))
        self._kernel_columns_by_layer: dict[int, slice] = {}

        self._amplitudes: list[_AmplitudeDerivatives] = []
        self._scales: list[_ScaleDerivative] = []
        self._blocks = _BlockDerivatives(np.zeros((N, 0), int), np.zeros((N, 0, d, d)))
        for parameter, entries in parameters:
            layer_index = parameter.key.layer
            if parameter.key == OBSERVATION_SD:
                self._add_observation_sd(entries.start)
            elif layer_index is None:
                continue  # The template changes only the mean.
            elif parameter.key.name == "scale":
                self._add_scale(layer_index, entries.start)
            else:
                self._add_amplitudes(layer_index, parameter, theta, entries)

    def _add_observation_sd(self, position: int) -> None:
        """Record the derivative 2 sd^2 I of every block of B. It comes last in theta, and so last for each landmark."""
        N, d = self._model.template.shape
        change = 2 * self._model.observation_sd**2 * np.eye(d)
        self._add_block_derivatives(np.full((N, 1), position), np.tile(change, (N, 1, 1, 1)))

    def _add_scale(self, layer_index: int, position: int) -> None:
        """Record the derivative of C in a smooth layer's log scale."""
        kernel_columns = self._kernel_columns(layer_index)
        _, kernel_derivatives = self.linear.kernels(layer_index)
        derivative_columns = self._append_kernels(kernel_derivatives)
        covariances = self._model.time * field_covariances(self._model.layers[layer_index])
        self._scales.append(_ScaleDerivative(position, covariances, kernel_columns, derivative_columns))

    def _add_amplitudes(self, layer_index: int, parameter: Parameter, theta: Array, entries: slice) -> None:
        """Record the derivatives of C in a layer's amplitudes, which have these entries of theta."""
        layer = self._model.layers[layer_index]
        changes_per_unit_time = parameter.linearised_derivative(theta[entries], self.linear).fields
        assert changes_per_unit_time is not None
        changes = self._model.time * changes_per_unit_time
        positions = np.arange(entries.start, entries.stop).reshape(changes.shape[:2])

        if layer.is_pointwise:
            self._add_block_derivatives(positions, layer.kernel_peak**2 * changes)
        else:
            self._amplitudes.append(_AmplitudeDerivatives(positions, changes, self._kernel_columns(layer_index)))

    def _add_block_derivatives(self, positions: Indices, changes: Array) -> None:
        """Give every landmark's block of B further entries of theta, at `positions` `(N, k)`."""
        self._blocks = _BlockDerivatives(
            positions=np.hstack([self._blocks.positions, positions]),
            changes=np.hstack([self._blocks.changes, changes]),
        )

    def _kernel_columns(self, layer_index: int) -> slice:
        """Return the columns of a smooth layer's kernels in the table, to which they are added on first use."""
        if layer_index not in self._kernel_columns_by_layer:
            kernels, _ = self.linear.kernels(layer_index)
            self._kernel_columns_by_layer[layer_index] = self._append_kernels(kernels)
        return self._kernel_columns_by_layer[layer_index]

    def _append_kernels(self, kernels: Array) -> slice:
        """Add kernels `(N, J)` to the table, and return their columns in it."""
        first_column = self._kernel_table.shape[1]
        self._kernel_table = np.hstack([self._kernel_table, kernels])
        return slice(first_column, self._kernel_table.shape[1])

    @property
    def _covariance(self) -> BlockPlusLowRank:
        return cast(BlockPlusLowRank, self.linear.covariance)

    @cached_property
    def _complete_inverse(self) -> tuple[BlockPlusLowRank, float]:
        """Return the precision P of a complete shape, and the log determinant of its covariance."""
        return self._covariance.observed_precision(self._subspace)

    def _weigh_residuals(self, y: Array) -> _Residuals:
        """Measure the shapes y `(shapes, n)` against the model, each by the precision of what is observed of it.

        Hiding the coordinates h changes the complete precision by a term of small rank, to

            P - P[:, h] P[h, h]^-1 P[h, :].
        """
        precision, log_det = self._complete_inverse
        residuals = np.nan_to_num(y - self.linear.endpoint)
        forces = residuals @ precision
        log_dets = np.full(len(y), log_det)
        dimensions = np.full(len(y), self._subspace.dimensions)
        lost_roots = [np.zeros((y.shape[1], 0))]

        for present, rows in group_by_gaps(y):
            if present.all():
                continue
            hidden = ~present
            conditional = ConditionalGaussian(precision, hidden, self._model.pose)
            forces[rows] -= forces[rows][:, hidden] @ conditional.covariance @ conditional.hidden_columns.T

            eigenvalues, eigenvectors = np.linalg.eigh(conditional.covariance)
            lost_axes = (np.sqrt(len(rows)) * conditional.hidden_columns) @ eigenvectors
            lost_roots.append(lost_axes * np.sqrt(np.abs(eigenvalues)))

            # Part of the pose is hidden too. Allowing for that makes the density one of orthonormal coordinates.
            hidden_pose = self._subspace.nuisance[hidden]
            observed_shares = 1 - np.linalg.svd(hidden_pose, compute_uv=False) ** 2
            pose_log_det = np.log(observed_shares[observed_shares > _NEGLIGIBLE_SHARE]).sum()
            log_dets[rows] -= conditional.log_det + pose_log_det
            dimensions[rows] -= conditional.dimensions

        distances = Distances(np.vecdot(forces, residuals), log_dets, dimensions)
        return _Residuals(distances, forces, np.hstack(lost_roots))

    def log_likelihood(self, y: Array) -> float:
        """Return the total Gaussian log-likelihood of shapes y `(shapes, n)`, whose missing coordinates are NaN."""
        return self._weigh_residuals(y).distances.log_density().sum()

    def score(self, y: Array) -> Array:
        """Return the gradient in theta of the total log-likelihood of shapes y `(shapes, n)`.

        With f a shape's force, and R R^T what the gaps take from the precisions, the gradient in C is

            C_bar = (sum of f f^T + R R^T - shapes * P) / 2,

        which is itself blocks plus low rank.
        """
        _, forces, lost_precision_root = self._weigh_residuals(y)
        gradient = np.zeros(self.parameters.size)
        if TEMPLATE in self.parameters:
            gradient[self.parameters.slices[TEMPLATE]] = self.parameters.spread * forces.sum(0)

        P, _ = self._complete_inverse
        roots = np.hstack([forces.T, lost_precision_root])
        C_bar = (-len(y) / 2 * P).plus_outer(roots, np.full(roots.shape[1], 1 / 2))

        for amplitudes in self._amplitudes:
            kernels = self._kernel_table[:, amplitudes.kernel_columns]
            A_bar = fields.gram_blocks(kernels, C_bar)
            gradient[amplitudes.positions] = np.einsum("jkab,jab->jk", amplitudes.changes, A_bar)

        for scale in self._scales:
            kernels = self._kernel_table[:, scale.kernel_columns]
            kernel_derivatives = self._kernel_table[:, scale.derivative_columns]
            cross_blocks = fields.gram_blocks(kernels, C_bar, kernel_derivatives)
            gradient[scale.position] = 2 * np.vdot(scale.covariances, cross_blocks)

        # The landmarks share the entry of observation_sd, so their terms are summed by position.
        positions, changes = self._blocks
        B_bar = C_bar.landmark_blocks(changes.shape[-1])
        block_terms = np.einsum("ikab,iab->ik", changes, B_bar)
        return gradient + np.bincount(positions.ravel(), weights=block_terms.ravel(), minlength=len(gradient))

    def information(self) -> BlockPlusLowRank:
        """Return the approximate Fisher information about theta in one complete shape."""
        size = self.parameters.size
        estimates_sd = OBSERVATION_SD in self.parameters
        by_landmark = self._block_information()

        # Each landmark has entries of its own, which are followed by observation_sd if that is estimated.
        own_count = self._blocks.positions.shape[1] - estimates_sd
        own_positions = self._blocks.positions[:, :own_count]
        groups = [self._smooth_information(), DiagonalBlocks(own_positions, by_landmark[:, :own_count, :own_count])]
        low_rank_terms = []

        if estimates_sd:
            sd_position = self._blocks.positions[:1, own_count:]
            sd_information = by_landmark[:, own_count:, own_count:].sum(0, keepdims=True)
            groups.append(DiagonalBlocks(sd_position, sd_information))

            # The rest of its row and column is e v^T + v e^T. The unit vector e picks observation_sd, and v is the
            # information that it shares with each landmark's own entries.
            border = np.zeros((size, 2))
            border[-1, 0] = 1
            border[own_positions, 1] = by_landmark[:, :own_count, own_count]
            low_rank_terms.append((border, 1 - np.eye(2)))

        if TEMPLATE in self.parameters:
            entries = self.parameters.slices[TEMPLATE]
            P, _ = self._complete_inverse
            template_information = self.parameters.spread**2 * P
            groups.append(
                DiagonalBlocks(entries.start + template_information.block_rows[0], template_information.block_stacks[0])
            )

            basis = np.zeros((size, P.basis.shape[1]))
            basis[entries] = template_information.basis
            low_rank_terms.append((basis, template_information.weights))

        information = assemble_blocks(groups, size)
        for directions, core in low_rank_terms:
            information = information.plus_outer(directions, core)
        return information

    def _block_information(self) -> Array:
        """Return `(N, k, k)`: tr(B'[a] P B'[b] B^-1) / 2 within each landmark's block, made symmetric in a and b."""
        P, _ = self._complete_inverse
        P_blocks = P.submatrices(self._covariance.block_rows[0])
        B_inverse, _ = invert_positive_definite(self._covariance.block_stacks[0])

        changes = self._blocks.changes
        traces = np.einsum("ikab,ilba->ikl", changes @ P_blocks[:, None], changes @ B_inverse[:, None])
        return (traces + traces.mT) / 4

    def _smooth_information(self) -> DiagonalBlocks:
        """Return the exact information about the smooth layers as one block, with the amplitudes before the scales."""
        P, _ = self._complete_inverse
        gram = _KernelGram(fields.gram(self._kernel_table, P), d=self._model.template.shape[1])

        rows = []
        for amplitudes in self._amplitudes:
            with_amplitudes = [gram.between_amplitudes(amplitudes, column) for column in self._amplitudes]
            with_scales = [gram.between_amplitudes_and_scale(amplitudes, column) for column in self._scales]
            rows.append(with_amplitudes + with_scales)
        for scale in self._scales:
            with_amplitudes = [gram.between_amplitudes_and_scale(column, scale).T for column in self._amplitudes]
            with_scales = [gram.between_scales(scale, column) for column in self._scales]
            rows.append(with_amplitudes + with_scales)
        information = np.block(rows) if rows else np.zeros((0, 0))

        amplitude_positions = [amplitudes.positions for amplitudes in self._amplitudes]
        scale_positions = [scale.position for scale in self._scales]
        positions = np.concatenate([*amplitude_positions, scale_positions], axis=None).astype(int)
        return DiagonalBlocks(positions[None], information[None])

    def total_information(self, y: Array) -> BlockPlusLowRank:
        """Return the approximate Fisher information about theta in all the shapes y `(shapes, n)`.

        Gaps are taken to be spread evenly, so that each shape counts as its observed share of a complete one.
        """
        complete_shapes = np.sum(~np.isnan(y)) / y.shape[1]
        return complete_shapes * self.information()


class _KernelGram:
    """Give the information tr(C'[a] P C'[b] P) / 2 between the parameters of smooth layers.

    All that this needs is the `gram` matrix W^T P W, where W is the unit noise of the whole table of kernels. Below,
    (X, Y) stands for its block X^T P Y.
    """

    def __init__(self, gram: Array, d: int) -> None:
        self._gram = gram
        self._d = d

    def _block(self, left_kernels: slice, right_kernels: slice) -> Array:
        """Return (X, Y), for the unit noise X and Y of two ranges of columns in the table of kernels."""
        d = self._d
        rows = slice(d * left_kernels.start, d * left_kernels.stop)
        columns = slice(d * right_kernels.start, d * right_kernels.stop)
        return self._gram[rows, columns]

    def _weighted_block(self, scale: _ScaleDerivative, right_kernels: slice) -> Array:
        """Return A (U, Y), for the A and U of a scale's layer, and the unit noise Y of a range of kernels."""
        block = self._block(scale.kernel_columns, right_kernels)
        by_field = block.reshape(len(scale.covariances), self._d, -1)
        return (scale.covariances @ by_field).reshape(block.shape)

    def between_amplitudes(self, a: _AmplitudeDerivatives, b: _AmplitudeDerivatives) -> Array:
        """Return the information between two layers' amplitudes, with a row for each entry of the first layer."""
        return information_between_fields(a.changes, self._block(a.kernel_columns, b.kernel_columns), b.changes)

    def between_amplitudes_and_scale(self, a: _AmplitudeDerivatives, b: _ScaleDerivative) -> Array:
        """Return a column with tr(A'_a (U_a, V_b) A_b (U_b, U_a)) for each entry of the amplitudes a."""
        product = self._block(a.kernel_columns, b.derivative_columns) @ self._weighted_block(b, a.kernel_columns)
        return np.einsum("jkab,jab->jk", a.changes, landmark_block_view(product, self._d)).reshape(-1, 1)

    def between_scales(self, a: _ScaleDerivative, b: _ScaleDerivative) -> Array:
        """Return `(1, 1)`: tr(A_a (U_a, U_b) A_b (V_b, V_a)) + tr(A_a (U_a, V_b) A_b (U_b, V_a))."""
        weighted_left = self._weighted_block(a, b.kernel_columns)
        weighted_both = weighted_left.reshape(-1, len(b.covariances), 1, self._d) @ b.covariances
        first_trace = np.vdot(weighted_both, self._block(a.derivative_columns, b.derivative_columns))

        a_with_b_derivative = self._weighted_block(a, b.derivative_columns)
        b_with_a_derivative = self._weighted_block(b, a.derivative_columns)
        second_trace = np.vdot(a_with_b_derivative, b_with_a_derivative.T)
        return np.full((1, 1), first_trace + second_trace)
