import numpy as np

from lddmm_cli.stats.regression import MeanEstimate, jackknife_errors, regress, with_intercept


def test_coefficients_and_their_errors_match_refitting_without_each_subject():
    rng = np.random.default_rng(0)
    x = with_intercept(rng.normal(size=(30, 2)) * [1e4, 1e-3])
    shapes = rng.normal(size=(30, 3, 2))
    shapes[::4, 1] = np.nan
    weights = rng.uniform(0.5, 1, 30)
    subjects = rng.permutation(30) % 11
    found = regress(x, shapes, weights)
    errors = jackknife_errors(x, shapes, weights, subjects)
    for landmark in range(3):
        seen = ~np.isnan(shapes[:, landmark, 0])

        def fit(rows, y=shapes[:, landmark]):
            root = np.sqrt(weights[rows, None])
            return np.linalg.lstsq(root * x[rows], root * y[rows])[0]

        refits = np.array([fit(seen & (subjects != subject)) for subject in set(subjects[seen])])
        np.testing.assert_allclose(found[:, landmark], fit(seen), rtol=1e-6)
        np.testing.assert_allclose(errors[:, landmark], np.sqrt((len(refits) - 1) * refits.var(0)), rtol=1e-6)


def test_an_effect_that_one_subject_decides_has_no_error():
    x = with_intercept(np.arange(8.0)[:, None] < 2)
    shapes = np.random.default_rng(0).normal(size=(8, 2, 2))
    shapes[0, 1] = np.nan
    errors = jackknife_errors(x, shapes, np.ones(8), np.arange(8))
    assert np.isfinite(errors[:, 0]).all()
    assert np.isinf(errors[:, 1]).all()


def test_copies_do_not_sharpen_a_mean():
    values = np.random.default_rng(0).normal(size=9)
    assert np.isclose(
        MeanEstimate.of(np.repeat(values, 3), np.repeat(range(9), 3)).standard_error, values.std(ddof=1) / 3
    )
