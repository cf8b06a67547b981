"""Multiply by the noise matrix S of landmarks at rest, with the fields held in one place.

S is `(n, m)`, and S dW is how far the noise dW moves the n coordinates. Its entry for landmark i and Brownian motion r
of field j is the vector k(q_i - c_j) loadings[j, r]. So a table of kernel values is all that must be stored.
"""

from copy import copy

import numpy as np

from .arrays import Array
from .compiled import resting
from .compiled.lanes import WIDTH
from .integrator import Adjoint, Integrator, as_contiguous, round_up_to_lanes
from .model import Rows


class FrozenFields:
    """Represent the noise matrix S of landmarks at rest, by the kernels between the landmarks and the fields.

    That takes d^2 times less room than S, and none for a layer of scale 0.

    Parameters
    ----------
    integrator
        The integrator of the model. It must not carry a momentum.
    q
        Where the landmarks are held, as `(groups, n)`. Each group has its own S. If there is only one, it serves any
        number of groups of paths.

    Attributes
    ----------
    kernels
        The kernel between each landmark and each smooth field, as `(groups, N, smooth fields)`.
    kernel_derivatives
        The derivatives of those kernels in the logarithm of their scale, in the same shape.
    correction
        The Stratonovich correction c at q, as `(groups, n)`.
    modes
        The modes' columns of S, as `(groups, n, modes)`.
    """

    def __init__(self, integrator: Integrator, q: Array) -> None:
        assert not integrator.carries_momentum
        self.integrator = integrator
        self.q = q

        # Layer i has the columns of the table from `_column_bounds[i]` up to `_column_bounds[i + 1]`.
        layers = integrator.model.layers
        column_counts = [0 if layer.is_pointwise else len(layer.amplitudes) for layer in layers]
        self._column_bounds = np.cumsum([0, *column_counts])

        tables = np.empty((2, len(q), integrator.N, self._column_bounds[-1]))
        self.kernels = tables[0]
        self.kernel_derivatives = tables[1]
        self.correction = np.zeros(q.shape)
        integrator.run_loop(resting.tabulate, as_contiguous(q), self.kernels, self.kernel_derivatives, self.correction)

        self.modes = np.zeros((*q.shape, 0))
        if len(integrator.modes):
            self.modes = self._compute_mode_columns()
            self.correction += integrator.mode_correction(q, self.modes)

    def _compute_mode_columns(self) -> Array:
        """Return the modes' columns of S, as `(groups, n, modes)`, by pushing a unit of each mode's noise."""
        integrator = self.integrator
        mode_count = len(integrator.modes)
        unit_noise = np.eye(integrator.m, round_up_to_lanes(mode_count), k=-integrator.field_noise_size)
        columns = self.push(np.tile(unit_noise, (len(self.q), 1, 1)))
        return columns[..., :mode_count]

    def take(self, groups: Rows) -> "FrozenFields":
        """Return the noise matrices of just these groups, without computing the kernels again."""
        selection = copy(self)
        selection.q = self.q[groups]
        selection.kernels = self.kernels[groups]
        selection.kernel_derivatives = self.kernel_derivatives[groups]
        selection.correction = self.correction[groups]
        selection.modes = self.modes[groups]
        return selection

    def layer_kernels(self, index: int) -> tuple[Array, Array]:
        """Return the kernels of the smooth layer `index`, and their derivatives in the logarithm of its scale.

        Each is `(groups, N, J)`, with a row for each landmark and a column for each of the layer's fields.
        """
        columns = slice(self._column_bounds[index], self._column_bounds[index + 1])
        return self.kernels[..., columns], self.kernel_derivatives[..., columns]

    def push(self, dW: Array) -> Array:
        """Return S dW, the landmarks' moves `(groups, n, paths)` under the noise dW `(groups, m, paths)`."""
        groups, _, paths = dW.shape
        dq = np.empty((groups, self.integrator.n, paths))
        self.integrator.run_loop(resting.push, self.kernels, self.integrator.distribute_modes(dW), dq)
        return dq

    def pull(self, dq: Array) -> Array:
        """Return S^T dq, as `(groups, m, paths)`, for vectors dq `(groups, n, paths)` at the landmarks."""
        groups, _, paths = dq.shape
        dW = np.empty((groups, self.integrator.loop_noise_size, paths))

        # Empty arrays tell the loop that no gradient is wanted.
        no_log_scales = np.empty((0, WIDTH))
        no_loadings = no_log_scales[:, None, None]
        self.integrator.run_loop(
            resting.pull, self.kernels, self.kernel_derivatives, as_contiguous(dq), dW, no_loadings, no_log_scales
        )
        return self.integrator.distribute_modes_adjoint(dW)

    def add_gradient(self, adjoint: Adjoint, dW: Array, dq_bar: Array) -> None:
        """Add to `adjoint` the gradient of dq_bar . (S dW) in the layers' loadings and log scales.

        dW is `(groups, m, paths)`, and may be overwritten. dq_bar is `(groups, n, paths)`. The gradient is summed
        over all groups and paths.
        """
        self.integrator.run_loop(
            resting.pull,
            self.kernels,
            self.kernel_derivatives,
            as_contiguous(dq_bar),
            self.integrator.distribute_modes(dW),
            adjoint.loadings,
            adjoint.log_scales,
        )
