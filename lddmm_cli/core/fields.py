"""Define the noise of landmarks at rest, with its fields held in one place."""

from copy import copy

import numpy as np

from .arrays import Array
from .compiled import resting
from .compiled.lanes import WIDTH
from .integrator import Adjoint, Integrator, contiguous, padded
from .model import Rows


class Fields:
    """Represent the noise matrix S of landmarks at rest at q `(groups, n)`, by the kernels between them and the fields.

    That takes d^2 times less room than S, and none for a layer of scale 0. One group may stand for many.
    """

    def __init__(self, integrator: Integrator, q: Array) -> None:
        assert not integrator.moving
        self.integrator = integrator
        self.q = q
        layers = integrator.model.layers
        self._ends = np.cumsum([0, *(0 if x.pointwise else len(x.amplitudes) for x in layers)])
        self.kernels, self.stretches = np.empty((2, len(q), integrator.N, self._ends[-1]))
        self.correction = np.zeros(q.shape)  # c
        integrator.run_loop(resting.tabulate, contiguous(q), self.kernels, self.stretches, self.correction)
        self.modes = np.zeros((*q.shape, 0))  # Their columns of S
        if count := len(integrator.modes):
            each = np.eye(integrator.m, padded(count), -integrator.field_noise)
            self.modes = self.push(np.tile(each, (len(q), 1, 1)))[..., :count]
            self.correction += integrator.mode_correction(q, self.modes)

    def take(self, groups: Rows) -> "Fields":
        part = copy(self)
        for name in "q", "kernels", "stretches", "correction", "modes":
            setattr(part, name, getattr(self, name)[groups])
        return part

    def of_layer(self, index: int) -> tuple[Array, Array]:
        """Return `(groups, N, J)`: a smooth layer's kernels, and their derivatives in its log scale."""
        columns = slice(*self._ends[index : index + 2])
        return self.kernels[..., columns], self.stretches[..., columns]

    def push(self, dW: Array) -> Array:
        """Return S dW, for dW `(groups, m, paths)`."""
        dq = np.empty((len(dW), self.integrator.n, dW.shape[2]))
        self.integrator.run_loop(resting.push, self.kernels, self.integrator.shared_out(dW), dq)
        return dq

    def pull(self, dq: Array) -> Array:
        """S^T dq, for dq `(groups, n, paths)`."""
        dW = np.empty((len(dq), self.integrator.driven, dq.shape[2]))
        unwanted = np.empty((0, WIDTH))
        arrays = self.kernels, self.stretches, contiguous(dq), dW, unwanted[:, None, None], unwanted
        self.integrator.run_loop(resting.pull, *arrays)
        return self.integrator.gathered(dW)

    def differentiate(self, adjoint: Adjoint, dW: Array, dq_bar: Array) -> None:
        """Add the gradient that flows through S in `push(dW)`. dW is overwritten."""
        arrays = self.kernels, self.stretches, contiguous(dq_bar), self.integrator.shared_out(dW)
        self.integrator.run_loop(resting.pull, *arrays, adjoint.loadings, adjoint.log_scales)
