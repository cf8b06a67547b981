"""The sensitivity of a model whose matrices can be kept whole."""

from typing import Any, NamedTuple

import numpy as np

from ....core.model import Array, Layer, Mask
from ...covariance.linalg import patterns
from ...covariance.matrices import BlockPlusLowRank, FullMatrix, Matrix
from ...covariance.subspace import ObservedSubspace
from ...parameters.kind import Parameter
from ...parameters.vector import Parameters
from ..linearised import Linearised, linearised

_NUDGE = 1e-5  # Of theta, for a forward difference


class _Fields(NamedTuple):
    """Number k of field j, at `places[j, k]` in theta, adds U_j changes[j, k] U_j^T to the covariance at each step."""

    places: np.ndarray  # (J, k)
    changes: Array  # (J, k, d, d)
    U: Array  # (K, n, J d)


class Sensitivity:
    """How the linearised mean and covariance C change with theta, the noise-free path held still.

    C changes with the path too. With `with_path`, that is found by finite differences, at a cost of n^4.
    """

    def __init__(self, parameters: Parameters, theta: Array, linear: Linearised, with_path: bool = False) -> None:
        assert not len(linear.integrator.modes)
        self.parameters, self.theta, self.linear, self.with_path = parameters, theta, linear, with_path
        self.means: dict[int, Array] = {}  # The derivatives of the mean
        self.fields: list[_Fields] = []
        self.others: dict[int, Matrix] = {}  # The derivatives of C that are not those of a field
        for member, part in parameters:
            self._take(member, part)

    def _take(self, member: Parameter, part: slice) -> None:
        effect, columns = member.effect(self.theta[part], self.linear), range(part.start, part.stop)
        if effect.mean is not None:
            self.means |= dict(zip(columns, effect.mean.T, strict=True))
            self.others |= {column: self._difference(column) for column in columns if self.with_path}
        if effect.fields is not None:
            places = np.reshape(columns, effect.fields.shape[:2])
            self._take_fields(places, effect.fields, self.linear.integrator.model.layers[member.key.layer or 0])
        if effect.covariance is not None:
            self.others[part.start] = effect.covariance

    def _take_fields(self, places: np.ndarray, changes: Array, layer: Layer) -> None:
        self.fields.append(_Fields(places, changes, self.linear.unit_noise(layer)))

    def _difference(self, column: int) -> Matrix:
        nudged = self.parameters.integrator(self.theta + _NUDGE * (np.arange(len(self.theta)) == column))
        return FullMatrix((linearised(nudged).covariance.to_array() - self.linear.covariance.to_array()) / _NUDGE)

    def _precision(self, present: Mask) -> Any:
        return self.linear.covariance.observed_precision(ObservedSubspace.of(present, self.parameters.base.pose))[0]

    def _pull(self, C_bar: Matrix) -> Array:
        """The gradient in theta of sum(C_bar * C), for a symmetric C_bar."""
        result = np.zeros(self.parameters.size)
        for places, changes, U in self.fields:
            left, right = (x.reshape(-1, len(places), changes.shape[-1]) for x in (U, C_bar @ U))
            result[places] = np.einsum("jkab,jab->jk", changes, left.transpose(1, 2, 0) @ right.swapaxes(0, 1))
        for index, derivative in self.others.items():
            result[index] = C_bar.inner([derivative])[0]
        return result

    def _mean_score(self, force: Array) -> Array:
        result = np.zeros(self.parameters.size)
        result[list(self.means)] = np.reshape(list(self.means.values()), (-1, len(force))) @ force
        return result

    def score(self, y: Array) -> Array:
        """The gradient of the log-likelihood of shapes y `(shapes, n)`."""
        total, parts = np.zeros(y.shape[1]), []
        for present, rows in patterns(y):
            precision = self._precision(present)
            force = np.nan_to_num(y[rows] - self.linear.endpoint) @ precision
            total += force.sum(0)
            parts.append(self._covariance_score(precision, force))
        return self._mean_score(total) + np.sum(parts, axis=0)

    def _covariance_score(self, precision: Any, force: Array) -> Array:
        return self._pull(FullMatrix(force.T @ force - len(force) * precision.to_array())) / 2

    def _covariance_information(self, P: Any) -> tuple[np.ndarray, Array]:
        """The places in theta of the fields and the others, and the information that C holds about them."""
        places = np.concatenate([*(x.places for x in self.fields), list(self.others)], axis=None).astype(int)
        ends = np.cumsum([0, *(x.places.size for x in self.fields)])
        information = np.empty((len(places), len(places)))
        for a, left in enumerate(self.fields):
            weighed, rows = P @ left.U, slice(*ends[a : a + 2])
            for b, right in enumerate(self.fields[: a + 1]):
                part = sum(_between(left.changes, x.T @ y, right.changes) for x in weighed for y in right.U)
                information[rows, slice(*ends[b : b + 2])] = part
                information[slice(*ends[b : b + 2]), rows] = np.transpose(part)
        for row, derivative in enumerate(self.others.values(), ends[-1]):
            information[row] = information[:, row] = self._pull(self._sandwich(P, derivative))[places] / 2
        return places, information

    def _sandwich(self, P: Any, derivative: Any) -> Matrix:
        return FullMatrix(P @ derivative.to_array() @ P)

    def information(self, present: Mask | None = None) -> BlockPlusLowRank:
        """The Fisher information in one shape, of which the coordinates `present` are observed."""
        P = self._precision(np.ones(len(self.linear.mean), bool) if present is None else present)
        places, noise = self._covariance_information(P)
        jacobian = np.reshape(list(self.means.values()), (-1, len(self.linear.mean)))
        groups = [(np.array(list(self.means), int), jacobian @ P @ jacobian.T), (places, noise)]
        if self.with_path and self.means:
            shared = np.flatnonzero(np.isin(places, groups[0][0]))
            noise[np.ix_(shared, shared)] += groups.pop(0)[1]
        return assembled([(where[None], block[None]) for where, block in groups], self.parameters.size)

    def total_information(self, y: Array) -> BlockPlusLowRank:
        first, *rest = (len(rows) * self.information(present) for present, rows in patterns(y))
        return sum(rest, first)


def _between(left: Array, Q: Array, right: Array) -> Array:
    """tr(left[i, k] Q_ij right[j, l] Q_ij^T) / 2, in row (i, k) and column (j, l), for Q in blocks `(d, d)`."""
    (I, k, d, _), J = left.shape, len(right)  # noqa: E741
    Q = Q.reshape(I, d, J, d).transpose(1, 3, 0, 2).copy()
    products = np.empty((d, d, d, d, I, J))
    np.multiply(Q[:, None, :, None], Q[None, :, None, :], out=products)
    half = left.reshape(I, k, d * d) @ products.reshape(d * d, d * d, I, J).transpose(2, 0, 3, 1).reshape(I, d * d, -1)
    products = half.reshape(I * k, J, d * d).swapaxes(0, 1) @ (right.reshape(J, -1, d * d).mT / 2)
    return products.swapaxes(0, 1).reshape(I * k, -1)


def assembled(groups: list[tuple[np.ndarray, Array]], size: int) -> BlockPlusLowRank:
    groups = [(places, parts) for places, parts in groups if places.size]
    return BlockPlusLowRank(tuple(x for x, _ in groups), tuple(x for _, x in groups), np.zeros((size, 0)), np.eye(0))
