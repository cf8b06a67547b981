from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from visits import TIMES, followed, growing, kalman

from lddmm_cli.inference.bridges.scores import BridgeOptions
from lddmm_cli.inference.longitudinal.bridging import score_series
from lddmm_cli.inference.longitudinal.distribution import SeriesDistribution
from lddmm_cli.inference.longitudinal.prediction import one_step_prediction


def test_scores_and_forecasts_are_a_kalman_filters():
    model = replace(growing(1e-5, "modes slopes"), linearised=True)
    sample = followed(model, TIMES)
    sample.shapes[1, 2] = sample.shapes[5] = np.nan
    found = SeriesDistribution(model, sample.times).score(sample)
    expected = [
        kalman(model, sample.times[rows], sample.shapes[rows]) for rows in np.arange(3)[:, None] == sample.subjects
    ]
    np.testing.assert_allclose(found.log_likelihood, [x for x, _ in expected], atol=1e-3)
    mean, C = expected[0][1][5]
    np.testing.assert_allclose(found.conditional_mean[5].ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(found.conditional_covariance[5, 0], C[:2, :2], rtol=1e-3)


@pytest.mark.slow
def test_with_a_pose_and_tails_they_are_the_bridges_under_weak_noise():
    model = growing(1e-4, "modes slopes tails rigid")
    sample = followed(model, TIMES)
    sample.shapes[1, 2] = sample.shapes[5] = np.nan
    bridged = score_series(model, sample, BridgeOptions(bridges=4096, paths=0))
    found = SeriesDistribution(model, sample.times).score(sample)
    np.testing.assert_allclose(found.log_likelihood, bridged.log_likelihood, atol=0.01)
    variances = np.einsum("siaa->sia", bridged.conditional_covariance)
    assert (np.abs(found.conditional_mean - bridged.conditional_mean) <= 4 * np.sqrt(variances / 4096)).all()
    np.testing.assert_allclose(
        np.einsum("siaa->sia", found.conditional_covariance), variances, rtol=4 * np.sqrt(2.5 / 4096)
    )


@pytest.mark.slow
def test_samples_have_standard_normal_prediction_errors():
    model = replace(growing(0.5, "modes slopes tails rigid"), linearised=True)
    scores = one_step_prediction(model, followed(model, [[-0.2, 0.5, 0.9]] * 2000)).score.reshape(-1, 3)
    assert np.abs(scores.mean(0)).max() < 4 / np.sqrt(2000)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=4 * np.sqrt(2 / 2000))


def test_paths_between_visits_have_the_moments_of_an_empty_visit_there():
    model = replace(growing(0.5, "modes slopes"), linearised=True)
    sample = followed(model, [[0.1, 0.5, 0.9]])
    sample.shapes[1] = np.nan
    found = SeriesDistribution(model, sample.times).score(sample, steps=2, paths=4000)
    error = (model.course.error.diagonal() + model.observation_sd**2).reshape(4, 2)
    middle = found.paths[0, :, 1]
    variances = np.einsum("iaa->ia", found.conditional_covariance[1]) - error
    white = ((middle - found.conditional_mean[1]) / np.sqrt(variances)).reshape(4000, -1)
    assert min(stats.kstest(column, "norm").pvalue for column in white.T) > 1e-3 / 8
