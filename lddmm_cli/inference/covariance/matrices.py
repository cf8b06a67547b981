"""Symmetric matrices, held in full or as blocks plus a part of low rank. Both kinds have the same methods.

The covariance of a dense shape is of the second kind, and so are its precision and the information in it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy.linalg import block_diag, cho_solve

from ...core.model import Array, Mask, Rows
from . import linalg
from .subspace import ObservedSubspace


@dataclass(frozen=True, eq=False)
class FullMatrix:
    array: Array  # (..., n, n)

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    def __getitem__(self, rows: Rows | int) -> "FullMatrix":
        return FullMatrix(self.array[rows])

    def __matmul__(self, x: Array) -> Array:
        return self.array @ x

    def __rmatmul__(self, x: Array) -> Array:
        return x @ self.array

    def __rmul__(self, factor: float) -> "FullMatrix":
        return FullMatrix(factor * self.array)

    def __add__(self, other: "Matrix") -> "FullMatrix":
        return FullMatrix(self.array + other.to_array())

    def plus_diagonal(self, value: float) -> "FullMatrix":
        return FullMatrix(self.array + value * np.eye(self.array.shape[-1]))

    def plus_outer(self, basis: Array, core: np.ndarray) -> "FullMatrix":
        return FullMatrix(self.array + basis @ core @ basis.T)

    def diagonal(self) -> Array:
        return linalg.diagonal(self.array)

    def landmark_blocks(self, d: int) -> Array:
        return linalg.blocks(self.array, d)

    def to_array(self) -> Array:
        return self.array

    def squared(self) -> "FullMatrix":
        return FullMatrix(self.array @ self.array)

    def inner(self, others: Sequence["Matrix"]) -> Array:
        """Return the Frobenius product with each of the others."""
        return np.concatenate([np.tensordot(x.to_array()[None], self.array, 2) for x in others])

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["FullMatrix", float]:
        """Invert a covariance within a subspace. Returns the precision, which is zero outside, and the log det."""
        precision, log_det = subspace.invert(subspace.covariance(self.array))
        return FullMatrix(precision), float(log_det)


@dataclass(frozen=True, eq=False)
class BlockPlusLowRank:
    """The `parts` `(J, k, k)` in the rows and columns `places` `(J, k)`, plus `basis @ core @ basis.T`.

    Every row is in just one block.
    """

    places: tuple[np.ndarray, ...]
    parts: tuple[Array, ...]
    basis: Array  # (n, r)
    core: Array  # (r, r)

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    @classmethod
    def of(cls, blocks: Array, basis: Array | None = None, core: np.ndarray | None = None) -> "BlockPlusLowRank":
        """Place `blocks` `(J, k, k)` along the diagonal in order. The core is the identity unless given."""
        J, k, _ = blocks.shape
        basis = np.zeros((J * k, 0)) if basis is None else basis
        core = np.eye(basis.shape[1]) if core is None else core
        return cls((np.arange(J * k).reshape(J, k),), (blocks,), basis, core)

    def __len__(self) -> int:
        return len(self.basis)

    def _blockwise(self, operation: Any, x: Array) -> Array:
        result = np.empty(x.shape)
        for places, part in zip(self.places, self.parts, strict=True):
            result[..., places, :] = operation(part, x[..., places, :])
        return result

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 1:
            return (self @ x[:, None])[:, 0]
        return self._blockwise(np.matmul, x) + self.basis @ (self.core @ (self.basis.T @ x))

    def __rmatmul__(self, x: Array) -> Array:
        return (self @ x.T).T

    def __rmul__(self, factor: float) -> "BlockPlusLowRank":
        return replace(self, parts=tuple(factor * part for part in self.parts), core=factor * self.core)

    def __add__(self, other: "BlockPlusLowRank") -> "BlockPlusLowRank":
        """The other's blocks must be in the same places, or be single numbers."""
        if all(places.shape[1] == 1 for places in other.places):
            total = self.plus_diagonal(other.diagonal(with_low_rank=False))
        else:
            total = replace(self, parts=tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))
        if other.basis is self.basis:
            return replace(total, core=self.core + other.core)
        return total.plus_outer(other.basis, other.core)

    def plus_diagonal(self, values: np.ndarray | float) -> "BlockPlusLowRank":
        parts = tuple(part.copy() for part in self.parts)
        for places, part in zip(self.places, parts, strict=True):
            linalg.diagonal(part)[:] += np.broadcast_to(values, len(self))[places]
        return replace(self, parts=parts)

    def plus_outer(self, basis: Array, core: np.ndarray) -> "BlockPlusLowRank":
        return replace(self, basis=np.hstack([self.basis, basis]), core=block_diag(self.core, core))

    def restricted(self, kept: Mask, others: float = 1.0) -> "BlockPlusLowRank":
        """Replace the rows and columns that are not `kept` by those of `others` times the identity."""
        if kept.all():
            return self
        masks = (kept[places][:, None] & kept[places][..., None] for places in self.places)
        parts = tuple(part * mask for part, mask in zip(self.parts, masks, strict=True))
        return replace(self, parts=parts, basis=self.basis * kept[:, None]).plus_diagonal(others * ~kept)

    def blocks(self, wanted: np.ndarray) -> Array:
        """`(J, k, k)`: the entries in the rows and columns `wanted` `(J, k)`, which lie within blocks of one part."""
        rows = self.basis[wanted]
        result = (rows.reshape(wanted.size, -1) @ self.core).reshape(rows.shape) @ rows.mT
        for places, part in zip(self.places, self.parts, strict=True):
            position = np.full(len(self), -1)
            position[places.ravel()] = np.arange(places.size)
            if (position[wanted] >= 0).all():
                block, row = np.divmod(position[wanted], places.shape[1])
                return result + part[block[..., None], row[..., None], row[:, None]]
        raise AssertionError

    def diagonal(self, with_low_rank: bool = True) -> Array:
        result = np.vecdot(self.basis @ self.core, self.basis) if with_low_rank else np.zeros(len(self))
        for places, part in zip(self.places, self.parts, strict=True):
            result[places] += linalg.diagonal(part)
        return result

    def landmark_blocks(self, d: int) -> Array:
        return self.blocks(np.arange(len(self)).reshape(-1, d))

    def inner(self, others: Sequence[Any]) -> Array:
        """Return the Frobenius product with each of the others, which share their places and their basis."""
        (places,), basis = others[0].places, others[0].basis
        blocks, across = self.blocks(places), self.basis.T @ basis
        core = basis.T @ self._blockwise(np.matmul, basis) + across.T @ self.core @ across
        return np.array([np.vdot(x.parts[0], blocks) + np.vdot(x.core, core) for x in others])

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["BlockPlusLowRank", float]:
        precision, log_det = self.restricted(subspace.present).invert()
        pose = subspace.nuisance[:, subspace.nuisance.any(0)]
        held = pose.T @ (weighed := precision @ pose)
        precision = precision.restricted(subspace.present, 0.0).plus_outer(weighed, -np.linalg.inv(held))
        return precision, log_det + np.linalg.slogdet(held)[1]

    def to_array(self) -> Array:
        result = self.basis @ self.core @ self.basis.T
        for places, part in zip(self.places, self.parts, strict=True):
            result[places[..., None], places[:, None]] += part
        return result

    def squared(self) -> "BlockPlusLowRank":
        basis = np.hstack([self.basis, self._blockwise(np.matmul, self.basis)])
        core = np.block([[self.core @ (self.basis.T @ self.basis) @ self.core, self.core], [self.core, 0 * self.core]])
        return BlockPlusLowRank(self.places, tuple(part @ part for part in self.parts), basis, core)

    def _capacitance(self, solved: Array) -> Array:
        """The small matrix of Woodbury's identity, given the basis solved against the blocks."""
        return np.eye(len(self.core)) + self.core @ (self.basis.T @ solved)

    def solve(self, x: Array) -> Array:
        solved = self._blockwise(_solve, np.column_stack([self.basis, x]))
        basis, first = np.hsplit(solved, [len(self.core)])
        return first.reshape(x.shape) - basis @ np.linalg.solve(self._capacitance(basis), self.core @ (basis.T @ x))

    def invert(self) -> tuple["BlockPlusLowRank", float]:
        """The inverse and the log determinant. The whole must be positive definite, and so must each block."""
        parts, log_dets = zip(*map(linalg.invert, self.parts), strict=True)
        basis = replace(self, parts=parts)._blockwise(np.matmul, self.basis)
        capacitance = self._capacitance(basis)
        core = np.linalg.solve(capacitance, self.core)
        log_det = sum(x.sum() for x in log_dets) + np.linalg.slogdet(capacitance)[1]
        return BlockPlusLowRank(self.places, parts, basis, -(core + core.T) / 2), float(log_det)


def _solve(blocks: Array, x: Array) -> np.ndarray:
    """Cholesky's factor halves the work on one large block."""
    if len(blocks) > 1:
        return np.linalg.solve(blocks, x)
    return cho_solve((np.linalg.cholesky(blocks[0]).T, False), x[0], check_finite=False)


Matrix = FullMatrix | BlockPlusLowRank


def projected(covariance: Matrix, subspace: ObservedSubspace) -> Matrix:
    """Project the pose out of a covariance. The rows and columns of missing coordinates mean nothing."""
    pose = subspace.nuisance
    along, minus = covariance @ pose, -np.eye(pose.shape[1])
    return covariance.plus_outer(np.hstack([pose, along]), np.block([[pose.T @ along, minus], [minus, 0 * minus]]))


def weighted_sum(weights: Iterable[float], matrices: Sequence[Any]) -> Matrix:
    return reduce(add, (weight * matrix for weight, matrix in zip(weights, matrices, strict=True)))
