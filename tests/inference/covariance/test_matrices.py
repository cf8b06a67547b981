import numpy as np
import pytest

from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank, FullMatrix
from lddmm_cli.inference.covariance.subspace import ObservedSubspace
from lddmm_cli.shapes.alignment.procrustes import Alignment


def matrix(seed, rank=3):
    """Blocks of two sizes in scattered places, and a core of either sign."""
    rng, order = np.random.default_rng(seed), np.random.default_rng(0).permutation(14)
    roots = rng.normal(size=(3, 2, 2)), rng.normal(size=(2, 4, 4))
    parts = tuple(x @ x.mT + 3 * np.eye(x.shape[1]) for x in roots)
    core = np.diag([2.0, -0.02, 1.0][:rank]) + 0.01
    return BlockPlusLowRank(
        (order[:6].reshape(3, 2), order[6:].reshape(2, 4)), parts, rng.normal(size=(14, rank)), core
    )


@pytest.mark.parametrize("rank", [0, 3])
def test_it_behaves_as_the_whole_matrix_does(rank):
    a, b, x = matrix(1, rank), matrix(2), np.random.default_rng(3).normal(size=(14, 5))
    A, B, kept, wanted = a @ np.eye(14), b @ np.eye(14), np.arange(14) % 3 > 0, a.places[1][:, 1:3]
    diagonal = BlockPlusLowRank.of(x[:, :1, None], x[:, 1:])
    for found, expected in [
        (a.to_array(), A.T),
        (x.T @ a, x.T @ A),
        ((a + 2 * b).to_array(), A + 2 * B),
        ((a + 2 * a).to_array(), 3 * A),
        ((a + diagonal).to_array(), A + np.diag(x[:, 0]) + x[:, 1:] @ x[:, 1:].T),
        (a.squared().to_array(), A @ A),
        (a.diagonal(), np.diag(A)),
        (a.blocks(wanted), [A[np.ix_(row, row)] for row in wanted]),
        (a.restricted(kept).to_array(), A * np.outer(kept, kept) + np.diag(~kept)),
        (a.solve(x), np.linalg.solve(A, x)),
        (a.solve(x[:, 0]), np.linalg.solve(A, x[:, 0])),
        (a.invert()[0].to_array(), np.linalg.inv(A)),
        (a.invert()[1], np.linalg.slogdet(A)[1]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_inner_products():
    rng = np.random.default_rng(0)
    a, b = (BlockPlusLowRank.of(x @ x.mT, rng.normal(size=(8, 3))) for x in rng.normal(size=(2, 4, 2, 2)))
    np.testing.assert_allclose(b.inner([a, 2 * a]), np.vdot(a.to_array(), b.to_array()) * np.array([1, 2]))


def test_both_kinds_agree_within_a_subspace():
    roots = np.random.default_rng(0).normal(size=(7, 2, 2))
    low_rank = BlockPlusLowRank.of(roots @ roots.mT + np.eye(2), roots.reshape(14, 2))
    subspace = ObservedSubspace.of(np.arange(14) > 1, Alignment("rigid", roots[:, 0]))
    (a, one), (b, other) = (x.observed_precision(subspace) for x in (low_rank, FullMatrix(low_rank.to_array())))
    np.testing.assert_allclose(a.landmark_blocks(2), b.landmark_blocks(2), atol=1e-12)
    assert one == pytest.approx(other)
