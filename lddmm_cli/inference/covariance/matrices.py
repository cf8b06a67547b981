"""Define symmetric matrices, held in full or as blocks plus a part of low rank. Both kinds have the same methods.

The covariance of a dense shape is of the second kind, and so are its precision and the information in it.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from ...core.arrays import Array, Mask
from ...core.model import Rows
from ...stats.regression import column_lengths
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
        return FullMatrix(self.array + (basis * core if core.ndim == 1 else basis @ core) @ basis.T)

    def diagonal(self) -> Array:
        return linalg.diagonal(self.array)

    def landmark_blocks(self, d: int) -> Array:
        return linalg.blocks(self.array, d)

    def to_array(self) -> Array:
        return self.array

    def invert(self) -> tuple["FullMatrix", float]:
        inverse, log_det = linalg.invert(self.array)
        return FullMatrix(inverse), float(log_det)

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["FullMatrix", float]:
        """Invert a covariance within a subspace. Return the precision, which is zero outside, and the log det."""
        precision, log_det = subspace.invert(subspace.covariance(self.array))
        return FullMatrix(precision), float(log_det)


@dataclass(frozen=True, eq=False)
class BlockPlusLowRank:
    """Represent the `parts` `(J, k, k)` in rows and columns `places` `(J, k)`, plus `basis @ diag(weights) @ basis.T`.

    Every row is in just one block.
    """

    places: tuple[np.ndarray, ...]
    parts: tuple[Array, ...]
    basis: Array  # (n, r)
    weights: Array  # (r,), of either sign

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    @classmethod
    def of(cls, blocks: Array, basis: Array | None = None, core: np.ndarray | None = None) -> "BlockPlusLowRank":
        """Place `blocks` `(J, k, k)` along the diagonal in order. The `core` of `plus_outer` is 1 unless given."""
        J, k, _ = blocks.shape
        basis = np.zeros((J * k, 0)) if basis is None else basis
        low_rank = (basis, np.ones(basis.shape[1])) if core is None else _diagonalised(basis, core)
        return cls((np.arange(J * k).reshape(J, k),), (blocks,), *low_rank)

    def __len__(self) -> int:
        return len(self.basis)

    def _blockwise(self, operation: Any, x: Array) -> Array:
        if len(self.places) == 1 and (np.diff(self.places[0].ravel()) == 1).all():  # This spares two copies.
            return operation(self.parts[0], x.reshape(*x.shape[:-2], *self.places[0].shape, x.shape[-1])).reshape(
                x.shape
            )
        result = np.empty(x.shape)
        for places, part in zip(self.places, self.parts, strict=True):
            result[..., places, :] = operation(part, x[..., places, :])
        return result

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 1:
            return (self @ x[:, None])[:, 0]
        return self._blockwise(np.matmul, x) + self.basis @ (self.weights[:, None] * (self.basis.T @ x))

    def between(self, x: Array) -> Array:
        """Return x^T self x, in half the time of two products."""
        along = self.basis.T @ x
        return x.T @ self._blockwise(np.matmul, x) + along.T @ (self.weights[:, None] * along)

    def __rmatmul__(self, x: Array) -> Array:
        return (self @ x.T).T

    def __rmul__(self, factor: float) -> "BlockPlusLowRank":
        return replace(self, parts=tuple(factor * part for part in self.parts), weights=factor * self.weights)

    def __add__(self, other: "BlockPlusLowRank") -> "BlockPlusLowRank":
        """The other's blocks must be in the same places, or be single numbers."""
        if all(places.shape[1] == 1 for places in other.places):
            total = self.plus_diagonal(other.diagonal(with_low_rank=False))
        else:
            total = replace(self, parts=tuple(a + b for a, b in zip(self.parts, other.parts, strict=True)))
        return total.plus_outer(other.basis, other.weights)

    def plus_diagonal(self, values: np.ndarray | float) -> "BlockPlusLowRank":
        parts = tuple(part.copy() for part in self.parts)
        for places, part in zip(self.places, parts, strict=True):
            linalg.diagonal(part)[:] += np.broadcast_to(values, len(self))[places]
        return replace(self, parts=parts)

    def plus_outer(self, basis: Array, core: np.ndarray) -> "BlockPlusLowRank":
        """Add `basis @ core @ basis.T`. A diagonal core may be given as a vector."""
        basis, weights = _diagonalised(basis, core)
        return replace(self, basis=np.hstack([self.basis, basis]), weights=np.concatenate([self.weights, weights]))

    def restricted(self, kept: Mask, others: float = 1.0) -> "BlockPlusLowRank":
        """Replace the rows and columns that are not `kept` by those of `others` times the identity."""
        if kept.all():
            return self
        masks = (kept[places][:, None] & kept[places][..., None] for places in self.places)
        parts = tuple(part * mask for part, mask in zip(self.parts, masks, strict=True))
        return replace(self, parts=parts, basis=self.basis * kept[:, None]).plus_diagonal(others * ~kept)

    def blocks(self, wanted: np.ndarray) -> Array:
        """Return `(J, k, k)`: the entries in rows and columns `wanted` `(J, k)`, which lie in blocks of one part."""
        rows = self.basis[wanted]
        result = (rows * self.weights) @ rows.mT
        for places, part in zip(self.places, self.parts, strict=True):
            position = np.full(len(self), -1)
            position[places.ravel()] = np.arange(places.size)
            if (position[wanted] >= 0).all():
                block, row = np.divmod(position[wanted], places.shape[1])
                return result + part[block[..., None], row[..., None], row[:, None]]
        raise AssertionError

    def diagonal(self, with_low_rank: bool = True) -> Array:
        result = np.einsum("ir,ir,r->i", self.basis, self.basis, self.weights) if with_low_rank else np.zeros(len(self))
        for places, part in zip(self.places, self.parts, strict=True):
            result[places] += linalg.diagonal(part)
        return result

    def landmark_blocks(self, d: int) -> Array:
        return self.blocks(np.arange(len(self)).reshape(-1, d))

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["BlockPlusLowRank", float]:
        """Invert a covariance, whose weights are not negative, by Woodbury's identity.

        The pose counts as further columns, of infinite variance. It is first projected out of the others, since a very
        broad layer is nearly all translation, which would swamp the rest.
        """
        seen = self.restricted(subspace.present)
        pose = subspace.nuisance[:, subspace.nuisance.any(0)]
        roots, log_dets = zip(*map(linalg.whitening, seen.parts), strict=True)
        whitener = replace(self, parts=roots)
        columns = subspace.project(self.basis * np.sqrt(self.weights))
        white = whitener._blockwise(np.matmul, np.hstack([pose, columns]))
        capacitance = white.T @ white
        linalg.diagonal(capacitance)[pose.shape[1] :] += 1
        root, log_det = linalg.whitening(capacitance)
        basis = whitener._blockwise(lambda part, x: part.mT @ x, linalg.times_transposed(white, root))
        precision = BlockPlusLowRank(self.places, tuple(x.mT @ x for x in roots), basis, -np.ones(len(root)))
        return precision.restricted(subspace.present, 0.0), float(log_det + sum(x.sum() for x in log_dets))

    def to_array(self) -> Array:
        result = (self.basis * self.weights) @ self.basis.T
        for places, part in zip(self.places, self.parts, strict=True):
            result[places[..., None], places[:, None]] += part
        return result

    def _capacitance(self, solved: Array) -> Array:
        """Return the small matrix of Woodbury's identity, given the basis solved against the blocks."""
        return np.eye(len(self.weights)) + self.weights[:, None] * (self.basis.T @ solved)

    def solve(self, x: Array) -> Array:
        solved = self._blockwise(_solve, np.column_stack([self.basis, x]))
        basis, first = np.hsplit(solved, [len(self.weights)])
        along = np.linalg.solve(self._capacitance(basis), self.weights[:, None] * (self.basis.T @ first))
        return (first - basis @ along).reshape(x.shape)

    def invert(self) -> tuple["BlockPlusLowRank", float]:
        """Return the inverse and the log determinant. The whole must be positive definite, and so must each block."""
        parts, log_dets = zip(*map(linalg.invert, self.parts), strict=True)
        basis = replace(self, parts=parts)._blockwise(np.matmul, self.basis)
        capacitance = self._capacitance(basis)
        core = np.linalg.solve(capacitance, np.diag(self.weights))
        log_det = sum(x.sum() for x in log_dets) + np.linalg.slogdet(capacitance)[1]
        return BlockPlusLowRank(self.places, parts, *_diagonalised(basis, -(core + core.T) / 2)), float(log_det)


def _diagonalised(basis: Array, core: np.ndarray) -> tuple[Array, Array]:
    """Find the columns and weights that make `basis @ core @ basis.T`."""
    if core.ndim == 1 or np.count_nonzero(core) == np.count_nonzero(core.diagonal()):
        return basis, core if core.ndim == 1 else core.diagonal()
    lengths = column_lengths(basis)
    weights, turn = np.linalg.eigh(core * np.outer(lengths, lengths))
    return basis @ (turn / lengths[:, None]), weights


def _solve(blocks: Array, x: Array) -> np.ndarray:
    """Cholesky's factor halves the work on one large block."""
    if len(blocks) > 1:
        return np.linalg.solve(blocks, x)
    return cho_solve((np.linalg.cholesky(blocks[0].T, upper=True).T, True), x[0], check_finite=False)


Matrix = FullMatrix | BlockPlusLowRank


def projected(covariance: Matrix, subspace: ObservedSubspace) -> Matrix:
    """Project the pose out of a covariance. The rows and columns of missing coordinates mean nothing."""
    pose = subspace.nuisance
    along = covariance @ pose
    minus = -np.eye(pose.shape[1])
    return covariance.plus_outer(np.hstack([pose, along]), np.block([[pose.T @ along, minus], [minus, 0 * minus]]))
