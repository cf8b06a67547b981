import numpy as np
import pytest
from scipy import stats
from support import jacobian, pentagon, with_parts

from lddmm_cli.inference.cross_validation.covariances import FullCovariances
from lddmm_cli.inference.cross_validation.folds import ShapeFold
from lddmm_cli.inference.cross_validation.tuning import best_shape_weights
from lddmm_cli.inference.cross_validation.weights import best_weights

MODEL = with_parts(pentagon(), "rigid")
ROOTS = np.random.default_rng(0).normal(size=(4, 10, 3))
COVARIANCES = np.array([*(ROOTS @ ROOTS.mT), np.eye(10)])


def fold_of(rows):
    return ShapeFold(np.zeros(10), FullCovariances(COVARIANCES), rows, np.zeros((0, 5, 2)), MODEL.pose)


def test_the_derivatives_match_finite_differences():
    rows = np.random.default_rng(1).normal(size=(6, 10))
    rows[:2, 2:4] = np.nan
    fold = fold_of(rows)
    weights = np.array([0.3, 1.2, 0.05, 0.7, 0.5])
    expected = jacobian(lambda x: fold.derivatives(x, 6).distances.log_density(6).sum(), weights)
    np.testing.assert_allclose(fold.derivatives(weights, 6).gradient, expected, atol=1e-6)


@pytest.mark.slow
def test_known_weights_and_tails_come_back():
    truth = np.array([0.3, 1.2, 0.5, 0.7, 2.0])
    law = stats.multivariate_t(shape=np.tensordot(truth, COVARIANCES, 1), df=6)
    rng = np.random.default_rng(2)
    found = []
    for _ in range(8):
        weights, tails = best_shape_weights(
            [fold_of(law.rvs(2000, rng))], np.ones(5), np.outer([1e-3, 10], np.ones(5)), None
        )
        found.append(np.log([*weights, tails]))
    error = np.std(found, axis=0, ddof=1) / np.sqrt(8)
    assert (np.abs(np.mean(found, axis=0) - np.log([*truth, 6])) < 4.5 * error).all()
    assert error.max() < 0.1


def test_heavy_tails_do_not_undo_the_floor():
    """The shapes have no error at all, and three directions of their own."""
    C = COVARIANCES[0]
    rows = np.random.default_rng(3).multivariate_normal(np.zeros(10), C, 3000)
    folds = [fold_of(rows)]
    bounds = np.array([[1e-3, 0, 0, 0, 0.01], [10, 0, 0, 0, 0.01]])
    weights, tails = best_shape_weights(folds, best_weights(folds, np.full(5, 0.3), bounds, np.inf)[0], bounds, None)
    assert weights[0] * tails / (tails - 2) == pytest.approx(1, abs=4 * np.sqrt(2 / 9000))
