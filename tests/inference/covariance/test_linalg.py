import numpy as np

from lddmm_cli.inference.covariance.linalg import invert_positive_definite


def test_invert_against_lapack():
    roots = np.random.default_rng(0).normal(size=(3, 71, 90))
    inverse, log_det = invert_positive_definite(roots @ roots.mT)
    np.testing.assert_allclose(inverse, np.linalg.inv(roots @ roots.mT), atol=1e-12)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(roots @ roots.mT)[1])
