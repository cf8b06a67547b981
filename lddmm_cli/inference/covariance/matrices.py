"""Define symmetric matrices, held in full or as blocks plus a part of low rank.

The covariance of a dense shape is of the second kind, and so are its precision and the information in it. See "Dense
shapes" in `docs/methods/inference.md`. The two kinds share the methods that a density needs, so most code takes
either as a `Matrix`. Both can be multiplied with arrays by `@`, from either side. No method changes a matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy.linalg import cho_solve

from ...core.arrays import Array, Indices, Mask
from ...core.model import Rows
from ...stats.regression import column_lengths
from . import linalg
from .subspace import ObservedSubspace


@dataclass(frozen=True, eq=False)
class FullMatrix:
    """Represent a symmetric matrix, or a stack of them, by all its entries."""

    array: Array  # (..., n, n)

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    def __getitem__(self, rows: Rows | int) -> "FullMatrix":
        """Return some of the matrices of a stack."""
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
        """Return this matrix plus `value` times the identity."""
        n = self.array.shape[-1]
        return FullMatrix(self.array + value * np.eye(n))

    def plus_outer(self, basis: Array, core: Array) -> "FullMatrix":
        """Return this matrix plus `basis @ core @ basis.T`, for a basis `(n, r)` and a symmetric core `(r, r)`.

        A diagonal core may be given as a vector `(r,)`.
        """
        weighted_basis = basis * core if core.ndim == 1 else basis @ core
        return FullMatrix(self.array + weighted_basis @ basis.T)

    def diagonal(self) -> Array:
        """Return a view of the diagonal, as `(..., n)`."""
        return linalg.diagonal_view(self.array)

    def landmark_blocks(self, d: int) -> Array:
        """Return a view of each landmark's own block, as `(..., N, d, d)`."""
        return linalg.landmark_block_view(self.array, d)

    def to_array(self) -> Array:
        """Return the entries, as `(..., n, n)`. They are not copied."""
        return self.array

    def invert(self) -> tuple["FullMatrix", float]:
        """Return the inverse of a single positive definite matrix, and the log determinant of the matrix itself."""
        inverse, log_det = linalg.invert_positive_definite(self.array)
        return FullMatrix(inverse), float(log_det)

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["FullMatrix", float]:
        """Invert this covariance within the `subspace` that is seen of one shape.

        Return the `(n, n)` precision, which is zero in every direction that is not seen, and the log determinant of
        the covariance on the subspace.
        """
        projected_covariance = subspace.project_covariance(self.array)
        precision, log_det = subspace.invert(projected_covariance)
        return FullMatrix(precision), float(log_det)


@dataclass(frozen=True, eq=False)
class BlockPlusLowRank:
    """Represent a symmetric `(n, n)` matrix B + U diag(w) U^T, where B is made of small blocks and U has few columns.

    Every row is in just one block of B, but a block's rows need not be consecutive. The blocks come in stacks, so that
    they may differ in size: a stack has J blocks of k rows each.
    """

    block_rows: tuple[Indices, ...]  # (J, k) for each stack: the rows, and so the columns, in which each block lies
    block_stacks: tuple[Array, ...]  # (J, k, k) for each stack: the blocks
    basis: Array  # (n, r): U
    weights: Array  # (r,): w, of either sign

    __array_ufunc__ = None  # So that NumPy leaves `array @ self` to this class.

    @classmethod
    def from_blocks(cls, blocks: Array, basis: Array | None = None, core: Array | None = None) -> "BlockPlusLowRank":
        """Return the matrix with the blocks `(J, k, k)` along its diagonal in order, plus `basis @ core @ basis.T`.

        Without a basis `(J k, r)` there are only the blocks. The core is symmetric `(r, r)`, or a diagonal `(r,)`, and
        is the identity unless it is given.
        """
        J, k, _ = blocks.shape
        if basis is None:
            basis = np.zeros((J * k, 0))
        if core is None:
            weights = np.ones(basis.shape[1])
        else:
            basis, weights = _diagonalise_core(basis, core)

        block_rows = np.arange(J * k).reshape(J, k)
        return cls((block_rows,), (blocks,), basis, weights)

    def __len__(self) -> int:
        """Return n, the number of rows."""
        return len(self.basis)

    def _apply_blockwise(self, operation: Callable[[Array, Array], Array], x: Array) -> Array:
        """Return x `(..., n, columns)` with each block's rows replaced by `operation(block, those rows)`.

        The operation is given a whole stack at once: blocks `(J, k, k)` and rows `(..., J, k, columns)`. With
        `np.matmul`, the result is B x.
        """
        if self._has_one_stack_in_order:  # This spares two copies.
            J, k = self.block_rows[0].shape
            x_by_block = x.reshape(*x.shape[:-2], J, k, x.shape[-1])
            return operation(self.block_stacks[0], x_by_block).reshape(x.shape)

        result = np.empty(x.shape)
        for rows, stack in zip(self.block_rows, self.block_stacks, strict=True):
            result[..., rows, :] = operation(stack, x[..., rows, :])
        return result

    @cached_property
    def _has_one_stack_in_order(self) -> bool:
        """Tell whether all the blocks are in one stack and take consecutive rows, so that B is block diagonal."""
        if len(self.block_rows) != 1:
            return False
        rows = self.block_rows[0].ravel()
        return bool((rows[1:] == rows[:-1] + 1).all())

    def __matmul__(self, x: Array) -> Array:
        if x.ndim == 1:
            column = x[:, None]
            return (self @ column)[:, 0]

        low_rank_coefficients = self.weights[:, None] * (self.basis.T @ x)
        return self._apply_blockwise(np.matmul, x) + self.basis @ low_rank_coefficients

    def quadratic_form(self, x: Array) -> Array:
        """Return x^T M x for this matrix M and columns x `(n, k)`, as `(k, k)`, in half the time of two products."""
        projections = self.basis.T @ x
        weighted_projections = self.weights[:, None] * projections
        return x.T @ self._apply_blockwise(np.matmul, x) + projections.T @ weighted_projections

    def __rmatmul__(self, x: Array) -> Array:
        return (self @ x.T).T

    def __rmul__(self, factor: float) -> "BlockPlusLowRank":
        stacks = tuple(factor * stack for stack in self.block_stacks)
        return replace(self, block_stacks=stacks, weights=factor * self.weights)

    def __add__(self, other: "BlockPlusLowRank") -> "BlockPlusLowRank":
        """Return the sum of two matrices. The second's blocks must lie where the first's do, or be single numbers."""
        has_diagonal_blocks = all(rows.shape[1] == 1 for rows in other.block_rows)
        if has_diagonal_blocks:
            total = self.plus_diagonal(other.diagonal(with_low_rank=False))
        else:
            stacks = tuple(left + right for left, right in zip(self.block_stacks, other.block_stacks, strict=True))
            total = replace(self, block_stacks=stacks)
        return total.plus_outer(other.basis, other.weights)

    def plus_diagonal(self, values: Array | float) -> "BlockPlusLowRank":
        """Return this matrix with `values` added to its diagonal: one number for all the rows, or `(n,)`."""
        value_by_row = np.broadcast_to(values, len(self))
        stacks = tuple(stack.copy() for stack in self.block_stacks)
        for rows, stack in zip(self.block_rows, stacks, strict=True):
            linalg.diagonal_view(stack)[:] += value_by_row[rows]
        return replace(self, block_stacks=stacks)

    def plus_outer(self, basis: Array, core: Array) -> "BlockPlusLowRank":
        """Return this matrix plus `basis @ core @ basis.T`, for a basis `(n, r)` and a symmetric core `(r, r)`.

        A diagonal core may be given as a vector `(r,)`. The part of low rank grows by r columns.
        """
        added_basis, added_weights = _diagonalise_core(basis, core)
        return replace(
            self,
            basis=np.hstack([self.basis, added_basis]),
            weights=np.concatenate([self.weights, added_weights]),
        )

    def restrict_to(self, selected: Mask, fill_diagonal: float = 1.0) -> "BlockPlusLowRank":
        """Return a matrix of the same size that keeps only the `selected` rows and columns `(n,)` of this one.

        The others become zero, but for `fill_diagonal` on the diagonal. With the default of 1, inverting the result
        inverts the selected part.
        """
        if selected.all():
            return self

        stacks = []
        for rows, stack in zip(self.block_rows, self.block_stacks, strict=True):
            is_row_selected = selected[rows]
            is_entry_selected = is_row_selected[:, None] & is_row_selected[..., None]
            stacks.append(stack * is_entry_selected)

        masked = replace(self, block_stacks=tuple(stacks), basis=self.basis * selected[:, None])
        return masked.plus_diagonal(fill_diagonal * (~selected).astype(float))

    def submatrices(self, indices: Indices) -> Array:
        """Return the submatrix in the rows and columns `indices[j]`, for each row j of `indices` `(J, k)`.

        The result is `(J, k, k)`, and includes the part of low rank. Each submatrix must lie within one block, and all
        those blocks in one stack.
        """
        basis_rows = self.basis[indices]
        from_low_rank = (basis_rows * self.weights) @ basis_rows.mT

        for rows, stack in zip(self.block_rows, self.block_stacks, strict=True):
            # Each row's position in this stack, or -1 if it belongs to another
            position_by_row = np.full(len(self), -1)
            position_by_row[rows.ravel()] = np.arange(rows.size)
            positions = position_by_row[indices]
            if (positions >= 0).all():
                block, row_in_block = np.divmod(positions, rows.shape[1])
                return from_low_rank + stack[block[..., None], row_in_block[..., None], row_in_block[:, None]]
        raise AssertionError

    def diagonal(self, with_low_rank: bool = True) -> Array:
        """Return the diagonal, as `(n,)`. If `with_low_rank` is false, it is that of the blocks alone."""
        result = np.zeros(len(self))
        if with_low_rank:
            result = np.einsum("ir,ir,r->i", self.basis, self.basis, self.weights)

        for rows, stack in zip(self.block_rows, self.block_stacks, strict=True):
            result[rows] += linalg.diagonal_view(stack)
        return result

    def landmark_blocks(self, d: int) -> Array:
        """Return each landmark's own block of the whole matrix, as `(N, d, d)`."""
        rows_by_landmark = np.arange(len(self)).reshape(-1, d)
        return self.submatrices(rows_by_landmark)

    def observed_precision(self, subspace: ObservedSubspace) -> tuple["BlockPlusLowRank", float]:
        """Invert this covariance within the `subspace` that is seen of one shape. No weight may be negative.

        Return the `(n, n)` precision, which is zero in every direction that is not seen, and the log determinant of
        the covariance on the subspace.

        This is Woodbury's identity, in which the pose counts as further columns, of infinite variance. With
        W^T W = B^-1 on the coordinates that are present,

            Z = W [pose, U sqrt(w)],                     K = Z^T Z + diag(0 for the pose, 1 for the rest),
            precision = W^T (I - Z K^-1 Z^T) W,          log det = log det B + log det K.

        The pose is first projected out of U, since a very broad layer is nearly all translation, which would swamp
        the rest.
        """
        block_roots = []
        block_log_det = 0
        for stack in self.restrict_to(subspace.present).block_stacks:
            roots, log_dets = linalg.inverse_cholesky(stack)
            block_roots.append(roots)
            block_log_det += log_dets.sum()
        W = replace(self, block_stacks=tuple(block_roots))  # Only its blocks are used.

        pose = subspace.nuisance[:, subspace.nuisance.any(0)]
        columns = subspace.project(self.basis * np.sqrt(self.weights))
        Z = W._apply_blockwise(np.matmul, np.hstack([pose, columns]))

        capacitance = Z.T @ Z
        linalg.diagonal_view(capacitance)[pose.shape[1] :] += 1
        capacitance_root, capacitance_log_det = linalg.inverse_cholesky(capacitance)

        basis = W._apply_blockwise(_transposed_times, linalg.times_lower_transposed(Z, capacitance_root))
        inverse_stacks = tuple(roots.mT @ roots for roots in block_roots)
        precision = BlockPlusLowRank(self.block_rows, inverse_stacks, basis, -np.ones(len(capacitance_root)))
        return precision.restrict_to(subspace.present, fill_diagonal=0.0), float(capacitance_log_det + block_log_det)

    def to_array(self) -> Array:
        """Return all the entries, as a new array `(n, n)`."""
        result = (self.basis * self.weights) @ self.basis.T
        for rows, stack in zip(self.block_rows, self.block_stacks, strict=True):
            result[rows[..., None], rows[:, None]] += stack
        return result

    def _capacitance(self, solved_basis: Array) -> Array:
        """Return the small matrix of Woodbury's identity, K = I + diag(w) U^T B^-1 U, given `solved_basis` = B^-1 U."""
        return np.eye(len(self.weights)) + self.weights[:, None] * (self.basis.T @ solved_basis)

    def solve(self, x: Array) -> Array:
        """Return M^-1 x for this matrix M, in the shape of x, which is `(n,)` or `(n, columns)`.

        The blocks must be positive definite. By Woodbury's identity, with K = I + diag(w) U^T B^-1 U,

            M^-1 x = B^-1 x - B^-1 U K^-1 diag(w) U^T B^-1 x.
        """
        solved = self._apply_blockwise(_solve_blocks, np.column_stack([self.basis, x]))
        solved_basis, solved_x = np.hsplit(solved, [len(self.weights)])

        weighted_projections = self.weights[:, None] * (self.basis.T @ solved_x)
        coefficients = np.linalg.solve(self._capacitance(solved_basis), weighted_projections)
        return (solved_x - solved_basis @ coefficients).reshape(x.shape)

    def invert(self) -> tuple["BlockPlusLowRank", float]:
        """Return the inverse of this matrix M, and the log determinant of M itself.

        The whole must be positive definite, and so must each block. By Woodbury's identity, with
        K = I + diag(w) U^T B^-1 U,

            M^-1 = B^-1 - B^-1 U K^-1 diag(w) U^T B^-1,        log det M = log det B + log det K.
        """
        inverse_stacks = []
        block_log_det = 0
        for stack in self.block_stacks:
            inverses, log_dets = linalg.invert_positive_definite(stack)
            inverse_stacks.append(inverses)
            block_log_det += log_dets.sum()
        block_inverse = replace(self, block_stacks=tuple(inverse_stacks))  # Only its blocks are used.

        solved_basis = block_inverse._apply_blockwise(np.matmul, self.basis)
        capacitance = self._capacitance(solved_basis)
        log_det = block_log_det + np.linalg.slogdet(capacitance).logabsdet

        # The core is symmetric but for rounding.
        core = np.linalg.solve(capacitance, np.diag(self.weights))
        basis, weights = _diagonalise_core(solved_basis, -(core + core.T) / 2)
        return BlockPlusLowRank(self.block_rows, block_inverse.block_stacks, basis, weights), float(log_det)


def _diagonalise_core(basis: Array, core: Array) -> tuple[Array, Array]:
    """Return columns U `(n, r)` and weights w `(r,)` for which U diag(w) U^T = `basis @ core @ basis.T`.

    The core is symmetric `(r, r)`, or a diagonal `(r,)`.
    """
    if core.ndim == 1:
        return basis, core

    is_diagonal = np.count_nonzero(core) == np.count_nonzero(core.diagonal())
    if is_diagonal:
        return basis, core.diagonal()

    # The core is decomposed as it would be for columns of length 1, so that their units do not matter.
    lengths = column_lengths(basis)
    weights, rotation = np.linalg.eigh(core * np.outer(lengths, lengths))
    return basis @ (rotation / lengths[:, None]), weights


def _transposed_times(blocks: Array, x: Array) -> Array:
    """Multiply x by the transpose of each of the stacked `blocks`."""
    return blocks.mT @ x


def _solve_blocks(blocks: Array, x: Array) -> Array:
    """Solve positive definite blocks `(J, k, k)` against x `(J, k, columns)`. If J is 1, that axis is dropped."""
    if len(blocks) > 1:
        return cast(Array, np.linalg.solve(blocks, x))

    # Cholesky's factor halves the work on one large block.
    lower_factor = np.linalg.cholesky(blocks[0].T, upper=True).T
    is_lower = True
    return cho_solve((lower_factor, is_lower), x[0], check_finite=False)


Matrix = FullMatrix | BlockPlusLowRank


def project_out_nuisance(covariance: Matrix, subspace: ObservedSubspace) -> Matrix:
    """Return a covariance C with the subspace's nuisance directions Q projected out, as the same kind of matrix.

        (I - Q Q^T) C (I - Q Q^T) = C + [Q, C Q] [[Q^T C Q, -I], [-I, 0]] [Q, C Q]^T

    The rows and columns of missing coordinates are not zeroed, and mean nothing.
    """
    Q = subspace.nuisance
    CQ = covariance @ Q
    minus_identity = -np.eye(Q.shape[1])
    core = np.block([[Q.T @ CQ, minus_identity], [minus_identity, 0 * minus_identity]])
    return covariance.plus_outer(np.hstack([Q, CQ]), core)
