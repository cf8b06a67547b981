import numpy as np
import pytest

from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank, inner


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
        (a.dense(), A.T),
        (x.T @ a, x.T @ A),
        ((a + 2 * b).dense(), A + 2 * B),
        ((a + 2 * a).dense(), 3 * A),
        ((a + diagonal).dense(), A + np.diag(x[:, 0]) + x[:, 1:] @ x[:, 1:].T),
        (a.squared().dense(), A @ A),
        (a.diagonal(), np.diag(A)),
        (a.blocks(wanted), [A[np.ix_(row, row)] for row in wanted]),
        (a.restricted(kept).dense(), A * np.outer(kept, kept) + np.diag(~kept)),
        (a.solve(x), np.linalg.solve(A, x)),
        (a.solve(x[:, 0]), np.linalg.solve(A, x[:, 0])),
        (a.invert()[0].dense(), np.linalg.inv(A)),
        (a.invert()[1], np.linalg.slogdet(A)[1]),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_inner_products():
    rng = np.random.default_rng(0)
    a, b = (BlockPlusLowRank.of(x @ x.mT, rng.normal(size=(8, 3))) for x in rng.normal(size=(2, 4, 2, 2)))
    np.testing.assert_allclose(inner([a, 2 * a], b), np.vdot(a.dense(), b.dense()) * np.array([1, 2]))
