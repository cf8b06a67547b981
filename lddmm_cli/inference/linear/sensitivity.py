"""The score and the Fisher information of the linearised model."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...core.model import Array
from ..linalg import patterns
from ..parameters.kind import Key
from ..parameters.vector import Parameters
from ..sight import Sight
from .density import seen_precision
from .linearised import linearised

_NUDGE = 1e-5  # Of theta, for a forward difference


class Sensitivity:
    """How the linearised mean and covariance C change with theta, the noise-free path held still.

    Entry (j, r, a) of a layer's loadings adds u g^T + g u^T to C at each step: g is column (j, r) of G, and u
    what that column would be for a unit loading along axis a. So no derivative of C is ever formed whole.

    C changes with the path too. With `whole`, that is found by finite differences, at a cost of n^4.
    """

    def __init__(self, parameters: Parameters, theta: Array, whole: bool = False) -> None:
        self.parameters, self.integrator = parameters, parameters.integrator(theta)
        assert not len(self.integrator.modes)
        self.linear = linearised(self.integrator)
        self.G = self.linear.noise(self.integrator.model.layers)
        self.U = np.concatenate([self._unit_noise(axis) for axis in np.eye(self.integrator.d)], axis=-1)

        self.mean = np.zeros((self.integrator.n, parameters.size))
        self.dense: dict[int, Array] = {}  # The derivatives of C that have no such structure.
        entries = [np.zeros((4, 0))]
        for member, part in parameters:
            effect = member.effect(theta[part], self.linear)
            if effect.mean is not None:
                self.mean[:, part] = effect.mean
                if whole:
                    self.dense |= {column: self._difference(theta, column) for column in range(part.start, part.stop)}
            if effect.loadings is not None:
                entries.append(self._entries(member.key, effect.loadings, part))
            if effect.covariance is not None:
                self.dense[part.start] = effect.covariance
        u, g, columns, value = np.hstack(entries)
        (self.u, self.g), row = np.unique(np.array([u, g], int), axis=1, return_inverse=True)
        self.chain = sparse.csr_array((value, (row.ravel(), columns.astype(int))), (len(self.u), parameters.size))

    def _unit_noise(self, axis: Array) -> Array:
        layers = self.integrator.model.layers
        return self.linear.noise([replace(x, amplitudes=np.tile(axis, (len(x.amplitudes), 1))) for x in layers])

    def _entries(self, key: Key, jacobian: Array, part: slice) -> Array:
        """For each nonzero of a layer's Jacobian: its columns of U and G, its parameter and its value."""
        first = sum(x.noise_size for x in self.integrator.model.layers[: key.layer])
        _, count, rank, _ = jacobian.shape
        j, k, r, a = np.nonzero(jacobian)
        u = a * self.integrator.m + first + j * rank + a % rank
        return np.array([u, first + j * rank + r, part.start + j * count + k, jacobian[j, k, r, a]])

    def _difference(self, theta: Array, column: int) -> Array:
        nudged = self.parameters.integrator(theta + _NUDGE * (np.arange(len(theta)) == column))
        return (linearised(nudged).covariance - self.linear.covariance) / _NUDGE

    def _pull(self, C_bar: Array) -> Array:
        """The gradient in theta of sum(C_bar * C), for a symmetric C_bar."""
        result = 2 * np.einsum("kne,kne->e", self.U[..., self.u], (C_bar @ self.G)[..., self.g]) @ self.chain
        for index, derivative in self.dense.items():
            result[index] = np.vdot(C_bar, derivative)
        return result

    def _precision(self, present: np.ndarray) -> Array:
        return seen_precision(self.linear.covariance, Sight.of(present, self.integrator.model.pose))[0]

    def score(self, y: Array) -> Array:
        """The gradient of the log-likelihood of shapes y `(shapes, n)`."""
        mean_bar, C_bar = np.zeros(y.shape[1]), np.zeros((y.shape[1], y.shape[1]))
        for present, rows in patterns(y):
            precision = self._precision(present)
            force = np.nan_to_num(y[rows] - self.linear.endpoint) @ precision
            mean_bar += force.sum(0)
            C_bar += (force.T @ force - len(rows) * precision) / 2
        return mean_bar @ self.mean + self._pull(C_bar)

    def information(self, present: np.ndarray | None = None) -> Array:
        """The Fisher information in one shape, of which the coordinates `present` are observed."""
        P = self._precision(np.ones(len(self.mean), bool) if present is None else present)
        U, G = self.U[..., self.u], self.G[..., self.g]
        PU, PG = P @ U, P @ G
        entries = np.zeros((len(self.u), len(self.u)))
        for k in range(len(U)):
            entries += ((U[k].T @ PU) * (G[k].T @ PG) + (U[k].T @ PG) * (G[k].T @ PU)).sum(0)
        information = self.chain.T @ entries @ self.chain
        for index, derivative in self.dense.items():
            information[index] = information[:, index] = self._pull(P @ derivative @ P / 2)
        return information + self.mean.T @ P @ self.mean

    def total_information(self, y: Array) -> Array:
        total = np.zeros((self.parameters.size, self.parameters.size))
        for present, rows in patterns(y):
            total += len(rows) * self.information(present)
        return total
