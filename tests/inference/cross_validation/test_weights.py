import numpy as np
import pytest
from scipy import stats
from support import jacobian, pentagon, with_parts

from lddmm_cli.inference.cross_validation.folds import Fold
from lddmm_cli.inference.cross_validation.weights import best_weights, log_likelihood

MODEL = with_parts(pentagon(), "rigid")


def fold_of(rows):
    roots = np.random.default_rng(0).normal(size=(4, 10, 3))
    return Fold(np.zeros(10), np.array([*(roots @ roots.mT), np.eye(10)]), rows, np.zeros((0, 5, 2)))


@pytest.mark.parametrize("blur", [0.0, 0.3])
def test_the_slopes_match_finite_differences(blur):
    rows = np.random.default_rng(1).normal(size=(6, 10))
    rows[:2, 2:4] = np.nan
    logs = np.log([0.3, 1.2, 0.05, 0.7, 0.5, 6])
    expected = jacobian(lambda x: log_likelihood(fold_of(rows), MODEL, np.exp(x), blur)[0], logs)
    np.testing.assert_allclose(log_likelihood(fold_of(rows), MODEL, np.exp(logs), blur)[1], expected, atol=1e-6)


def test_known_weights_and_tails_come_back():
    truth = np.array([0.3, 1.2, 0.5, 0.7, 2.0])
    law = stats.multivariate_t(shape=np.tensordot(truth, fold_of(None).covariances, 1), df=6)
    rng, found = np.random.default_rng(2), []
    for _ in range(8):
        weights, tails = best_weights([fold_of(law.rvs(2000, rng))], MODEL, np.full(5, np.nan), 0.01, None)
        found.append(np.log([*weights.vector(), tails]))
    error = np.std(found, axis=0, ddof=1) / np.sqrt(8)
    assert (np.abs(np.mean(found, axis=0) - np.log([*truth, 6])) < 4.5 * error).all() and error.max() < 0.1


def test_heavy_tails_do_not_undo_the_floor():
    """The shapes have no error at all, and three directions of their own."""
    C = fold_of(None).covariances[0]
    rows = np.random.default_rng(3).multivariate_normal(np.zeros(10), C, 3000)
    weights, tails = best_weights([fold_of(rows)], MODEL, np.array([np.nan, 0, 0, 0, 0.01]), 1, None)
    assert weights.layers[0] * tails / (tails - 2) == pytest.approx(1, abs=4 * np.sqrt(2 / 9000))
