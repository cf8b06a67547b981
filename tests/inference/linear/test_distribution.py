"""The linearised law, against Student's distribution in plain coordinates."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import increment, mixed, pentagon, sparse_fields, unposed, with_parts

from lddmm_cli import api
from lddmm_cli.inference.diagnostics.atypicality import exact_atypicality
from lddmm_cli.inference.linear.distribution import ShapeDistribution

MODEL = replace(with_parts(pentagon(), "pointwise modes tails rigid"), linearised=True, time=0.8)


def scale_matrix(model):
    """From the equations as they read, for a model at rest."""
    x = np.concatenate([model.template, model.momentum], axis=None)
    n = model.template.size
    S = np.transpose([increment(model, x, dW, 0)[:n] for dW in np.eye(model.noise_size)])
    return model.time * S @ S.T + model.observation_sd**2 * np.eye(n)


@pytest.mark.parametrize("dense", [False, True])
def test_densities_and_imputations_are_students(dense, low_rank):
    model = replace(sparse_fields(parts="pointwise modes tails rigid"), linearised=True) if dense else MODEL
    if dense:
        low_rank()
    C = scale_matrix(model)
    template = model.template
    shapes = template + 0.05 * np.random.default_rng(0).normal(size=(2, *template.shape))
    shapes[1, 0] = np.nan
    found = api.score(model, shapes)
    for row, first in (0, 0), (1, 1):
        Q = unposed(template, "rigid", slice(first, None))
        gap = (shapes[row] - template).ravel()[2 * first :]
        law = stats.multivariate_t(shape=Q.T @ C[2 * first :, 2 * first :] @ Q, df=5)
        assert found.log_likelihood[row] == pytest.approx(law.logpdf(gap @ Q), abs=1e-3)
    assert not found.bridges.any()
    assert not found.log_likelihood_se.any()
    # A pose of huge variance stands in for a free one.
    Q = unposed(template, "rigid")
    C = C + 1e3 * (np.eye(len(C)) - Q @ Q.T)
    gain = np.linalg.solve(C[2:, 2:], C[2:, :2]).T
    factor = (5 + gap @ np.linalg.solve(C[2:, 2:], gap)) / (5 + len(gap) - 3 - 2)
    np.testing.assert_allclose(found.conditional_mean[1, 0], template[0] + gain @ gap, atol=1e-4)
    np.testing.assert_allclose(found.conditional_covariance[1, 0], factor * (C[:2, :2] - gain @ C[2:, :2]), rtol=1e-2)


def test_samples_have_the_law_and_uniform_percentiles():
    shapes = api.simulate(MODEL, 4000)
    Q = unposed(MODEL.template, "rigid")
    white = np.linalg.solve(
        np.linalg.cholesky(Q.T @ scale_matrix(MODEL) @ Q), Q.T @ (shapes - MODEL.template).reshape(4000, -1).T
    )
    assert min(stats.kstest(row, stats.t(5).cdf).pvalue for row in white) > 1e-3 / len(white)
    expected = stats.f(7, 5).cdf(np.sum(white**2, axis=0) / 7)
    assert stats.kstest(expected, "uniform").pvalue > 1e-3
    np.testing.assert_allclose(exact_atypicality(shapes, MODEL).percentile, 100 * expected, atol=1e-2)
    np.testing.assert_array_equal(api.simulate(MODEL, 10), shapes[:10])


def test_paths_are_brownian_bridges():
    model = replace(MODEL, pose=None, tails=np.inf)
    C = scale_matrix(model)
    shape = model.template + 0.1
    noise = C - model.observation_sd**2 * np.eye(10)
    paths = api.score(model, shape[None], api.BridgeOptions(steps=2, paths=4000)).paths[0].reshape(4000, 3, -1)
    np.testing.assert_allclose(paths[:, 0], np.tile(model.template.ravel(), (4000, 1)))
    for node, share in (1, 3 / 4), (2, 1):
        gain = share * noise @ np.linalg.inv(C)
        mean = model.template.ravel() + gain @ np.full(10, 0.1)
        covariance = share * (noise - gain @ noise)
        white = np.linalg.solve(np.linalg.cholesky(covariance), (paths[:, node] - mean).T)
        np.testing.assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(4000))
        np.testing.assert_allclose(np.cov(white), np.eye(10), atol=4.5 * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_with_momentum_and_weak_noise_it_is_the_flows_law():
    flow = mixed()
    flow = replace(
        flow, layers=tuple(replace(x, amplitudes=0.02 * x.amplitudes) for x in flow.layers), observation_sd=0.001
    )
    linear = ShapeDistribution(replace(flow, linearised=True))
    root = np.linalg.cholesky(linear.covariance.to_array())
    for model in flow, linear.model:
        white = np.linalg.solve(root, (api.simulate(model, 4000, 12) - linear.mean).reshape(4000, -1).T)
        np.testing.assert_allclose(white.mean(1), 0, atol=4 / np.sqrt(4000))
        np.testing.assert_allclose(np.cov(white), np.eye(6), atol=4 * np.sqrt(2 / 4000))
