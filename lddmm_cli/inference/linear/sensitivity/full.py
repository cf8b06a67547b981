"""Compute the log-likelihood, the score and the information of a linearised model whose matrices can be kept whole.

The package's docstring has the formulas. C is a shape's covariance, and P the precision of what is observed of it.
"""

from functools import cached_property, reduce
from itertools import pairwise, product
from operator import add
from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, Indices, Mask
from ...covariance.density import Distances
from ...covariance.linalg import group_by_gaps
from ...covariance.matrices import BlockPlusLowRank
from ...covariance.subspace import ObservedSubspace
from ...parameters.kind import Parameter
from ...parameters.vector import Parameters
from ..linearised import LinearisedModel, linearise_model
from .information import DiagonalBlocks, assemble_blocks, information_between_fields

# The step in theta for a forward difference. A round number, not tuned.
_DIFFERENCE_STEP = 1e-5


class _AmplitudeDerivatives(NamedTuple):
    """Hold the derivatives of C in the amplitudes of one layer, without forming them.

    For entry i of field j, that derivative is the sum over the steps of U_j changes[j, i] U_j^T, where U_j `(n, d)` is
    the field's part of U.
    """

    positions: Indices  # (J, k): where each field's entries lie in theta
    changes: Array  # (J, k, d, d): the derivatives of the covariance of each field's vector
    U: Array  # (K, n, J d): the layer's unit noise at each step


class _Derivatives(NamedTuple):
    """Hold the derivatives of the mean and of C in theta. The two dictionaries go by an entry's position in theta."""

    mean: dict[int, Array]  # (n,) each
    amplitudes: list[_AmplitudeDerivatives]  # Of C, for each layer whose amplitudes are estimated
    covariance: dict[int, Array]  # (n, n) each, for the entries that are not amplitudes


class _Inverse(NamedTuple):
    """Hold the inverse of C for one pattern of observed coordinates."""

    precision: Array  # (n, n): zero in every direction that is not observed
    log_det: float  # Of the observed part of C
    dimensions: int  # How many directions are observed


class FullSensitivity:
    """Give the likelihood and its derivatives at theta, from how the mean and the covariance C change with theta.

    `linear` is the model linearised at theta, which must have no modes. Its noise-free path is held still, although
    the template and the momentum move that path, and so change C too. With `with_path`, that change is found by finite
    differences, at a cost of n^4.
    """

    def __init__(
        self, parameters: Parameters, theta: Array, linear: LinearisedModel, *, with_path: bool = False
    ) -> None:
        assert not len(linear.integrator.modes)
        self.parameters = parameters
        self.theta = theta
        self.linear = linear
        self.with_path = with_path
        self._complete_inverse: _Inverse | None = None

    @cached_property
    def _derivatives(self) -> _Derivatives:
        """Return how the mean and C change with theta. A line search, which wants only likelihoods, never asks."""
        derivatives = _Derivatives(mean={}, amplitudes=[], covariance={})
        for parameter, entries in self.parameters:
            self._add_derivatives(derivatives, parameter, entries)
        return derivatives

    def _add_derivatives(self, derivatives: _Derivatives, parameter: Parameter, entries: slice) -> None:
        """Add to `derivatives` how the mean and C change with a parameter, which has these entries of theta."""
        derivative = parameter.linearised_derivative(self.theta[entries], self.linear)
        positions = np.arange(entries.start, entries.stop)

        if derivative.mean is not None:
            for position, mean_derivative in enumerate(derivative.mean.T, start=entries.start):
                derivatives.mean[position] = mean_derivative
                if self.with_path:
                    derivatives.covariance[position] = self._difference_covariance(position)

        if derivative.fields is not None:
            positions_by_field = positions.reshape(derivative.fields.shape[:2])
            U = self.linear.unit_noise(parameter.key.layer or 0)
            derivatives.amplitudes.append(_AmplitudeDerivatives(positions_by_field, derivative.fields, U))

        if derivative.covariance is not None:
            derivatives.covariance[entries.start] = derivative.covariance

    def _difference_covariance(self, position: int) -> Array:
        """Return `(n, n)`: the derivative of C in one entry of theta, by a forward difference that moves the path."""
        step = _DIFFERENCE_STEP * (np.arange(len(self.theta)) == position)
        moved = linearise_model(self.parameters.integrator(self.theta + step))
        return (moved.covariance.to_array() - self.linear.covariance.to_array()) / _DIFFERENCE_STEP

    def _invert_covariance(self, present: Mask) -> _Inverse:
        """Invert C for a shape that has the coordinates `present`. The inverse for a complete shape is cached."""
        is_complete = present.all()
        if is_complete and self._complete_inverse is not None:
            return self._complete_inverse

        subspace = ObservedSubspace.of(present, self.parameters.base.pose)
        precision, log_det = self.linear.covariance.observed_precision(subspace)
        inverse = _Inverse(precision.to_array(), log_det, int(subspace.dimensions))
        if is_complete:
            self._complete_inverse = inverse
        return inverse

    def log_likelihood(self, y: Array) -> float:
        """Return the total Gaussian log-likelihood of shapes y `(shapes, n)`, whose missing coordinates are NaN."""
        total = 0.0
        for present, rows in group_by_gaps(y):
            precision, log_det, dimensions = self._invert_covariance(present)
            residuals = np.nan_to_num(y[rows] - self.linear.endpoint)
            squared_distances = np.vecdot(residuals @ precision, residuals)
            distances = Distances(squared_distances, np.array(log_det), np.array(dimensions))
            total += distances.log_density().sum()
        return total

    def score(self, y: Array) -> Array:
        """Return the gradient in theta of the total log-likelihood of shapes y `(shapes, n)`.

        With f = P (y - mean) for each shape, the gradient in the mean is the sum of f, and that in C is the sum of
        (f f^T - P) / 2. The chain rule carries both to theta.
        """
        n = y.shape[1]
        mean_bar = np.zeros(n)
        twice_C_bar = np.zeros((n, n))
        for present, rows in group_by_gaps(y):
            precision = self._invert_covariance(present).precision
            forces = np.nan_to_num(y[rows] - self.linear.endpoint) @ precision
            mean_bar += forces.sum(0)
            twice_C_bar += forces.T @ forces - len(rows) * precision
        return self._gradient_through_mean(mean_bar) + self._gradient_through_covariance(twice_C_bar / 2)

    def _mean_jacobian(self) -> tuple[Indices, Array]:
        """Return the positions in theta of the entries that move the mean, and its derivatives `(entries, n)`."""
        positions = np.array(list(self._derivatives.mean), int)
        derivatives = list(self._derivatives.mean.values())
        return positions, np.reshape(derivatives, (-1, len(self.linear.mean)))

    def _gradient_through_mean(self, mean_bar: Array) -> Array:
        """Return the gradient in theta of mean_bar . mean."""
        positions, jacobian = self._mean_jacobian()
        gradient = np.zeros(self.parameters.size)
        gradient[positions] = jacobian @ mean_bar
        return gradient

    def _gradient_through_covariance(self, C_bar: Array) -> Array:
        """Return the gradient in theta of sum(C_bar * C), for a symmetric C_bar `(n, n)`."""
        gradient = np.zeros(self.parameters.size)
        for positions, changes, U in self._derivatives.amplitudes:
            by_field = (-1, len(positions), changes.shape[-1])  # (K n, J, d)
            left = U.reshape(by_field)
            right = (C_bar @ U).reshape(by_field)
            # U_j^T C_bar U_j for each field j, summed over the steps.
            field_covariance_bar = left.transpose(1, 2, 0) @ right.swapaxes(0, 1)
            gradient[positions] = np.einsum("jkab,jab->jk", changes, field_covariance_bar)

        for position, derivative in self._derivatives.covariance.items():
            gradient[position] = np.vdot(C_bar, derivative)
        return gradient

    def information(self, present: Mask | None = None) -> BlockPlusLowRank:
        """Return the Fisher information about theta in one shape, which has the coordinates `present` `(n,)`.

        By default the shape is complete.
        """
        if present is None:
            present = np.ones(len(self.linear.mean), bool)
        P = self._invert_covariance(present).precision

        covariance_positions, from_covariance = self._covariance_information(P)
        mean_positions, jacobian = self._mean_jacobian()
        from_mean = jacobian @ P @ jacobian.T

        groups = []
        if self.with_path and self._derivatives.mean:
            # The entries that move the mean change C too, so everything lies in one block.
            shared = np.flatnonzero(np.isin(covariance_positions, mean_positions))
            from_covariance[np.ix_(shared, shared)] += from_mean
        else:
            groups.append(DiagonalBlocks(mean_positions[None], from_mean[None]))
        groups.append(DiagonalBlocks(covariance_positions[None], from_covariance[None]))
        return assemble_blocks(groups, self.parameters.size)

    def _covariance_information(self, P: Array) -> tuple[Indices, Array]:
        """Return the positions in theta of the entries that change C, and tr(C'[a] P C'[b] P) / 2 for each two.

        The amplitudes come first, layer by layer, and then the other entries.
        """
        layers = self._derivatives.amplitudes
        amplitude_positions = [layer.positions for layer in layers]
        other_positions = list(self._derivatives.covariance)
        positions = np.concatenate([*amplitude_positions, other_positions], axis=None).astype(int)

        layer_ends = np.cumsum([0, *(layer.positions.size for layer in layers)])
        layer_rows = [slice(start, stop) for start, stop in pairwise(layer_ends)]

        information = np.empty((len(positions), len(positions)))
        for a, left in enumerate(layers):
            PU = P @ left.U
            for b, right in enumerate(layers[: a + 1]):
                block = np.zeros((left.positions.size, right.positions.size))
                for left_step, right_step in product(PU, right.U):
                    block += information_between_fields(left.changes, left_step.T @ right_step, right.changes)
                information[layer_rows[a], layer_rows[b]] = block
                information[layer_rows[b], layer_rows[a]] = block.T

        for row, derivative in enumerate(self._derivatives.covariance.values(), start=layer_ends[-1]):
            values = self._gradient_through_covariance(P @ derivative @ P)[positions] / 2
            information[row] = values
            information[:, row] = values
        return positions, information

    def total_information(self, y: Array) -> BlockPlusLowRank:
        """Return the Fisher information about theta in all the shapes y `(shapes, n)`, each with its own gaps."""
        by_pattern = (len(rows) * self.information(present) for present, rows in group_by_gaps(y))
        return reduce(add, by_pattern)
