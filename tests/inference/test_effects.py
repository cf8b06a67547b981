from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist
from support import ring

from lddmm_cli.api import Layer, Model
from lddmm_cli.inference.effects import impute_and_fit_effects, whiten_residuals
from lddmm_cli.stats.sample import Sample

MODEL = Model(ring(5), np.zeros((5, 2)), (Layer(np.full((5, 2), 0.1), 1.2),), 0.02)
KERNEL = np.exp(-cdist(ring(5), ring(5), "sqeuclidean") / (2 * 1.2**2))
COVARIANCE = np.kron(0.1**2 * KERNEL @ KERNEL + 0.02**2 * np.eye(5), np.eye(2))


def test_effects_with_gaps_are_those_of_generalised_least_squares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(25, 2))
    y = rng.multivariate_normal(ring(5).ravel(), COVARIANCE, 25)
    y[np.repeat(rng.random((25, 5)) < 0.2, 2, axis=1)] = np.nan
    left = np.zeros((30, 30))
    right = np.zeros(30)
    for row, shape in zip(x, y, strict=True):
        seen = ~np.isnan(shape)
        design = np.kron([1, *row], np.eye(10))[seen]
        precision = np.linalg.inv(COVARIANCE[np.ix_(seen, seen)])
        left = left + design.T @ precision @ design
        right = right + design.T @ precision @ shape[seen]
    sample = replace(Sample.from_shapes(y.reshape(25, 5, 2)), x=x)
    exact = np.linalg.solve(left, right)[10:].reshape(2, 5, 2)
    # The search ends once its steps are a thousandth of the spread of 0.15.
    assert (
        np.abs(impute_and_fit_effects(sample, MODEL).effects - exact).max()
        < 1.5e-4
        < np.abs(sample.with_fitted_effects().effects - exact).max() / 50
    )


def test_whitened_rows_have_the_models_inner_products():
    for count in 4, 30:
        rows = np.random.default_rng(0).normal(size=(count, 10))
        white = whiten_residuals(rows, MODEL)
        np.testing.assert_allclose(white @ white.T, rows @ np.linalg.solve(COVARIANCE, rows.T), atol=1e-7)
