"""Compute the sensitivity of a model whose matrices can be kept whole."""

from typing import NamedTuple

import numpy as np

from ....core.arrays import Array, Mask
from ...covariance.density import Distances
from ...covariance.linalg import patterns
from ...covariance.matrices import BlockPlusLowRank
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


class FullSensitivity:
    """Find how the linearised mean and covariance C change with theta, the noise-free path held still.

    C changes with the path too. With `with_path`, that is found by finite differences, at a cost of n^4.
    """

    def __init__(self, parameters: Parameters, theta: Array, linear: Linearised, with_path: bool = False) -> None:
        assert not len(linear.integrator.modes)
        self.parameters = parameters
        self.theta = theta
        self.linear = linear
        self.with_path = with_path
        self.means: dict[int, Array] = {}  # The derivatives of the mean
        self.fields: list[_Fields] = []
        self.others: dict[int, Array] = {}  # The derivatives of C that are not those of a field
        self._complete: tuple[Array, float, int] | None = None
        for member, part in parameters:
            self._take(member, part)

    def _take(self, member: Parameter, part: slice) -> None:
        effect = member.effect(self.theta[part], self.linear)
        columns = range(part.start, part.stop)
        if effect.mean is not None:
            self.means |= dict(zip(columns, effect.mean.T, strict=True))
            self.others |= {column: self._difference(column) for column in columns if self.with_path}
        if effect.fields is not None:
            U = self.linear.unit_noise(self.linear.integrator.model.layers[member.key.layer or 0])
            self.fields.append(_Fields(np.reshape(columns, effect.fields.shape[:2]), effect.fields, U))
        if effect.covariance is not None:
            self.others[part.start] = effect.covariance

    def _difference(self, column: int) -> Array:
        nudged = self.parameters.integrator(self.theta + _NUDGE * (np.arange(len(self.theta)) == column))
        return (linearised(nudged).covariance.to_array() - self.linear.covariance.to_array()) / _NUDGE

    def _precision(self, present: Mask) -> Array:
        return self._inverse(present)[0]

    def _inverse(self, present: Mask) -> tuple[Array, float, int]:
        """Return the precision, the covariance's log determinant and the dimension. A whole shape's are kept."""
        if self._complete and present.all():
            return self._complete
        subspace = ObservedSubspace.of(present, self.parameters.base.pose)
        precision, log_det = self.linear.covariance.observed_precision(subspace)
        found = precision.to_array(), log_det, int(subspace.dimensions)
        if present.all():
            self._complete = found
        return found

    def _pull(self, C_bar: Array) -> Array:
        """Return the gradient in theta of sum(C_bar * C), for a symmetric C_bar."""
        result = np.zeros(self.parameters.size)
        for places, changes, U in self.fields:
            left, right = (x.reshape(-1, len(places), changes.shape[-1]) for x in (U, C_bar @ U))
            result[places] = np.einsum("jkab,jab->jk", changes, left.transpose(1, 2, 0) @ right.swapaxes(0, 1))
        for index, derivative in self.others.items():
            result[index] = np.vdot(C_bar, derivative)
        return result

    def log_likelihood(self, y: Array) -> float:
        total = 0.0
        for present, rows in patterns(y):
            (precision, log_det, dimensions) = self._inverse(present)
            gap = np.nan_to_num(y[rows] - self.linear.endpoint)
            total += (
                Distances(np.vecdot(gap @ precision, gap), np.array(log_det), np.array(dimensions)).log_density().sum()
            )
        return total

    def _mean_score(self, force: Array) -> Array:
        result = np.zeros(self.parameters.size)
        result[list(self.means)] = np.reshape(list(self.means.values()), (-1, len(force))) @ force
        return result

    def score(self, y: Array) -> Array:
        """Return the gradient of the log-likelihood of shapes y `(shapes, n)`."""
        total = np.zeros(y.shape[1])
        twice = np.zeros((y.shape[1],) * 2)
        for present, rows in patterns(y):
            precision = self._precision(present)
            force = np.nan_to_num(y[rows] - self.linear.endpoint) @ precision
            total += force.sum(0)
            twice += force.T @ force - len(rows) * precision
        return self._mean_score(total) + self._pull(twice / 2)

    def _covariance_information(self, P: Array) -> tuple[np.ndarray, Array]:
        """Return the places in theta of the fields and the others, and the information that C holds about them."""
        places = np.concatenate([*(x.places for x in self.fields), list(self.others)], axis=None).astype(int)
        ends = np.cumsum([0, *(x.places.size for x in self.fields)])
        information = np.empty((len(places), len(places)))
        for a, left in enumerate(self.fields):
            weighed = P @ left.U
            rows = slice(*ends[a : a + 2])
            for b, right in enumerate(self.fields[: a + 1]):
                part = sum(between(left.changes, x.T @ y, right.changes) for x in weighed for y in right.U)
                information[rows, slice(*ends[b : b + 2])] = part
                information[slice(*ends[b : b + 2]), rows] = np.transpose(part)
        for row, derivative in enumerate(self.others.values(), ends[-1]):
            information[row] = information[:, row] = self._pull(P @ derivative @ P)[places] / 2
        return places, information

    def information(self, present: Mask | None = None) -> BlockPlusLowRank:
        """Return the Fisher information in one shape, of which the coordinates `present` are observed."""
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


def between(left: Array, Q: Array, right: Array) -> Array:
    """tr(left[i, k] Q_ij right[j, l] Q_ij^T) / 2, in row (i, k) and column (j, l), for Q in blocks `(d, d)`."""
    I, k, d, _ = left.shape  # noqa: E741
    J = len(right)
    Q = Q.reshape(I, d, J, d).transpose(1, 3, 0, 2).copy()
    products = np.empty((d, d, d, d, I, J))
    np.multiply(Q[:, None, :, None], Q[None, :, None, :], out=products)
    half = left.reshape(I, k, d * d) @ products.reshape(d * d, d * d, I, J).transpose(2, 0, 3, 1).reshape(I, d * d, -1)
    products = half.reshape(I * k, J, d * d).swapaxes(0, 1) @ (right.reshape(J, -1, d * d).mT / 2)
    return products.swapaxes(0, 1).reshape(I * k, -1)


def assembled(groups: list[tuple[np.ndarray, Array]], size: int) -> BlockPlusLowRank:
    groups = [(places, parts) for places, parts in groups if places.size]
    return BlockPlusLowRank(tuple(x for x, _ in groups), tuple(x for _, x in groups), np.zeros((size, 0)), np.zeros(0))
