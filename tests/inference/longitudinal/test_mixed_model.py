from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import jacobian, unposed
from visits import TIMES, followed, growing, kalman

from lddmm_cli.inference.longitudinal.cohort import batch_by_visit_count
from lddmm_cli.inference.longitudinal.components import SubjectFold
from lddmm_cli.inference.longitudinal.linear_fit import LinearFit
from lddmm_cli.inference.longitudinal.marginal import MarginalGaussian
from lddmm_cli.inference.longitudinal.mixed_model import ComponentCovariances, component_covariances
from lddmm_cli.inference.longitudinal.prediction import one_step_prediction
from lddmm_cli.inference.longitudinal.trend import Trend
from lddmm_cli.inference.parameters.vector import parameter_keys


def gapped(model):
    sample = followed(model, TIMES)
    sample.shapes[1, 2] = sample.shapes[4] = np.nan
    return sample


@pytest.mark.parametrize(("parts", "d"), [("", 2), ("modes slopes rigid", 2), ("slopes similarity", 3)])
def test_the_law_and_its_forecasts_are_a_kalman_filters(parts, d):
    model = growing(1e-5, parts, d=d)
    sample = gapped(model)
    trend = Trend(model, sample.times)
    found = one_step_prediction(model, sample)
    for batch in batch_by_visit_count(sample, model.pose):
        (rows,) = batch.rows
        marginal = MarginalGaussian(batch, trend, component_covariances(model, trend))
        expected, forecasts = kalman(model, sample.times[rows], sample.shapes[rows])
        assert marginal.measure_residuals(trend.residuals(sample))[0].log_density() == pytest.approx(expected, abs=1e-3)
        (mean, C) = forecasts[-1]
        Q = unposed(model.template, model.pose.method) if model.pose else np.eye(4 * d)
        gap = Q.T @ (sample.shapes[rows[-1]].ravel() - mean)
        C = Q.T @ C @ Q
        np.testing.assert_allclose(found.miss[rows[-1]].ravel(), Q @ gap, atol=1e-9)
        np.testing.assert_allclose(found.covariance[rows[-1], 0], (Q @ C @ Q.T)[:d, :d], rtol=1e-3, atol=1e-16)
        beyond = stats.chi2(len(gap)).sf(gap @ np.linalg.solve(C, gap))
        assert found.score[rows[-1]] == pytest.approx(stats.norm.isf(beyond), abs=1e-3)
    assert np.isnan(found.score).tolist() == [row == 4 for row in range(len(found.score))]


@pytest.mark.slow
def test_scores_are_standard_normal_under_heavy_tails():
    model = growing(0.01, "modes slopes tails rigid")
    scores = one_step_prediction(model, followed(model, [[0.1, 0.5, 0.9]] * 2000, steps=4)).score.reshape(-1, 3)
    assert np.abs(scores.mean(0)).max() < 4 / np.sqrt(2000)
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=4 * np.sqrt(2 / 2000))


def test_the_trend_responds_as_its_differences_do():
    model = growing()
    times = np.array([-0.2, 0.3, 1.1])
    for name, response in zip(
        ["template", "momentum", "bends"], Trend(model, times).parameter_jacobians(times), strict=True
    ):
        value = getattr(model, name)

        def mean(x, name=name, shape=value.shape):
            return Trend(replace(model, **{name: x.reshape(shape)}), times).mean(times).ravel()

        np.testing.assert_allclose(np.vstack(response), jacobian(mean, value.ravel()), atol=2e-3)


@pytest.mark.parametrize("tails", [np.inf, 6.0])
def test_the_slopes_in_weights_and_pivot(tails):
    model = growing(0.5, "modes slopes rigid")
    sample = gapped(model)
    trend = Trend(model, sample.times)
    parts = component_covariances(model, trend).covariances
    residuals = trend.residuals(sample)

    components = SimpleNamespace(
        covariances=parts[:, None], structure=lambda x: ComponentCovariances(x[:4, None, None] * parts, x[4])
    )
    derivatives = partial(
        SubjectFold(components, trend, residuals, batch_by_visit_count(sample, model.pose)).derivatives, tails=tails
    )

    x = np.array([0.7, 1.2, 2.0, 0.9, 0.3])
    expected = jacobian(lambda x: derivatives(x).distances.log_density(tails).sum(), x)
    np.testing.assert_allclose(derivatives(x).gradient, expected, atol=1e-6)


@pytest.mark.parametrize("kernel_scale", [0.0, 0.8])
def test_the_normal_equations_are_those_of_the_whole_covariance(kernel_scale):
    """Without a kernel they come by way of a grid of times."""
    model = growing(0.5, "modes slopes rigid", kernel_scale=kernel_scale)
    sample = gapped(model)
    x = np.random.default_rng(0).normal(size=(len(sample.shapes), 1))
    sample = replace(sample, x=x, effects=np.full((1, *model.template.shape), 0.01))
    fit = LinearFit(
        sample,
        batch_by_visit_count(sample, model.pose),
        parameter_keys(model, ["template", "momentum", "bends"]),
        0.3,
        None,
        0,
    )
    trend = fit.trend(model)
    information = 0
    gradient = 0
    for batch in fit.batches:
        (rows,) = batch.rows
        (covariance,) = MarginalGaussian(batch, trend, component_covariances(model, trend)).covariance
        (seen,) = batch.subspace.projector()
        precision = np.linalg.pinv(seen @ covariance @ seen, rtol=1e-10, hermitian=True)
        design = np.hstack(
            [*(0.3 * np.vstack(r) for r in trend.parameter_jacobians(sample.times[rows])), np.kron(x[rows], np.eye(8))]
        )
        information += design.T @ precision @ design
        gradient += design.T @ precision @ batch.stack_visits(trend.residuals(sample))[0]
    found = fit.normal_equations(model)
    np.testing.assert_allclose(found.information, information, atol=1e-7 * information.max())
    np.testing.assert_allclose(found.gradient, gradient, atol=1e-7 * gradient.max())


@pytest.mark.slow
def test_the_information_is_the_scatter_of_the_score():
    model = growing(0.01, "rigid", kernel_scale=0.0)
    sample = followed(model, [[0.1, 0.5, 0.9]] * 6000, steps=4)
    estimated = [*parameter_keys(model, ["scale", "observation_sd"])]

    def derivatives(rows):
        fit = LinearFit(sample, batch_by_visit_count(sample, model.pose, rows), estimated, 0.002, None, 1e-5)
        return fit.noise_derivatives(parameters := fit.parameters(model), parameters.vector(model), fit.trend(model))

    found = [derivatives(sample.subjects // 40 == group) for group in range(150)]
    information = np.mean([x.information for x in found], axis=0)
    gradients = np.array([x.gradient for x in found])
    white = gradients @ np.linalg.inv(np.linalg.cholesky(information)).T
    assert np.abs(white.mean(0)).max() < 4 / np.sqrt(150)
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=4 * np.sqrt(2 / 150))
