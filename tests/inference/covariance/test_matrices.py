import numpy as np
import pytest

from lddmm_cli.inference.covariance import fields
from lddmm_cli.inference.covariance.eigen import leading_eigenpairs
from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank, FullMatrix
from lddmm_cli.inference.covariance.subspace import ObservedSubspace
from lddmm_cli.shapes.alignment.procrustes import Alignment


def matrix(seed, rank=3):
    """Blocks of two sizes in scattered places, and a core of either sign."""
    rng = np.random.default_rng(seed)
    order = np.random.default_rng(0).permutation(14)
    roots = rng.normal(size=(3, 2, 2)), rng.normal(size=(2, 4, 4))
    parts = tuple(x @ x.mT + 3 * np.eye(x.shape[1]) for x in roots)
    blocks = BlockPlusLowRank((order[:6].reshape(3, 2), order[6:].reshape(2, 4)), parts, np.zeros((14, 0)), np.zeros(0))
    return blocks.plus_outer(rng.normal(size=(14, rank)), np.diag([2.0, -0.02, 1.0][:rank]) + 0.01)


@pytest.mark.parametrize("rank", [0, 3])
def test_it_behaves_as_the_whole_matrix_does(rank):
    a = matrix(1, rank)
    b = matrix(2)
    x = np.random.default_rng(3).normal(size=(14, 5))
    A = a @ np.eye(14)
    B = b @ np.eye(14)
    kept = np.arange(14) % 3 > 0
    wanted = a.block_rows[1][:, 1:3]
    diagonal = BlockPlusLowRank.from_blocks(x[:, :1, None], x[:, 1:])
    for found, expected in [
        (a.to_array(), A.T),
        (x.T @ a, x.T @ A),
        ((a + 2 * b).to_array(), A + 2 * B),
        ((a + 2 * a).to_array(), 3 * A),
        ((a + diagonal).to_array(), A + np.diag(x[:, 0]) + x[:, 1:] @ x[:, 1:].T),
        (a.quadratic_form(x), x.T @ A @ x),
        (a.plus_outer(x, x[:5] + x[:5].T).to_array(), A + x @ (x[:5] + x[:5].T) @ x.T),
        (a.diagonal(), np.diag(A)),
        (a.submatrices(wanted), [A[np.ix_(row, row)] for row in wanted]),
        (a.restrict_to(kept).to_array(), A * np.outer(kept, kept) + np.diag(~kept)),
        (a.solve(x), np.linalg.solve(A, x)),
        (a.solve(x[:, 0]), np.linalg.solve(A, x[:, 0])),
        (a.invert()[0].to_array(), np.linalg.inv(A)),
        (a.invert()[1], np.linalg.slogdet(A)[1]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_products_with_unit_noise_are_those_with_the_kronecker_product():
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(5, 3, 3))
    kernels = rng.normal(size=(5, 2))
    blocks = rng.normal(size=(2, 3, 4))
    matrix = BlockPlusLowRank.from_blocks(roots @ roots.mT, rng.normal(size=(15, 2)), np.array([2, -1.0]))
    U = np.kron(kernels, np.eye(3))
    gram = U.T @ matrix.to_array() @ U
    np.testing.assert_allclose(fields.gram(kernels, matrix), gram)
    np.testing.assert_allclose(fields.gram_blocks(kernels, matrix), [gram[:3, :3], gram[3:, 3:]])
    np.testing.assert_allclose(
        fields.times_blocks(kernels, blocks), np.hstack([U[:, :3] @ blocks[0], U[:, 3:] @ blocks[1]])
    )


def test_subspace_iteration_finds_the_leading_eigenpairs():
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(450, 450)))[0]
    values = np.arange(1.0, 451) ** -2
    found = leading_eigenpairs((axes * values @ axes.T).__matmul__, 450, 5)
    np.testing.assert_allclose(found.values, values[:5])
    np.testing.assert_allclose(np.abs(np.sum(found.vectors * axes[:, :5], axis=0)), 1)


def test_a_huge_variance_in_the_pose_costs_no_digits():
    """A very broad layer is nearly all translation."""
    rng = np.random.default_rng(0)
    pose = Alignment("rigid", rng.normal(size=(70, 2)))
    root = rng.normal(size=(140, 130))
    subspace = ObservedSubspace.of(np.ones(140, bool), pose)
    own = np.tile(np.eye(2), (70, 1, 1))
    swamped = root + 1e7 * pose.nuisance_directions @ rng.normal(size=(3, 130))
    found, log_det = BlockPlusLowRank.from_blocks(own, swamped).observed_precision(subspace)
    expected = FullMatrix(np.eye(140) + root @ root.T).observed_precision(subspace)
    np.testing.assert_allclose(found.to_array(), expected[0].to_array(), atol=1e-6)
    assert log_det == pytest.approx(expected[1], abs=1e-5)


def test_both_kinds_agree_within_a_subspace():
    roots = np.random.default_rng(0).normal(size=(7, 2, 2))
    low_rank = BlockPlusLowRank.from_blocks(roots @ roots.mT + np.eye(2), roots.reshape(14, 2))
    subspace = ObservedSubspace.of(np.arange(14) > 1, Alignment("rigid", roots[:, 0]))
    (a, one), (b, other) = (x.observed_precision(subspace) for x in (low_rank, FullMatrix(low_rank.to_array())))
    np.testing.assert_allclose(a.landmark_blocks(2), b.landmark_blocks(2), atol=1e-12)
    assert one == pytest.approx(other)
