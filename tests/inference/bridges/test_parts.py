"""Bridges under a model with a pose, modes, tails or a layer of scale zero."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import PARTS, increment, mean_weights, mixed, pentagon, ring, unposed, with_parts

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate, simulate_chunks
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.endpoints import align_like_data

TRIANGLE = np.array([[0.0, 0.0], [0.5, 0.1], [0.1, 0.5]])


def strongly_nonlinear(parts):
    """Noise half as large as its scale."""
    layer = Layer(np.array([[0.22, 0.14], [0.12, 0.24], [0.15, 0.15]]), 0.4)
    return with_parts(Model(TRIANGLE, np.zeros((3, 2)), (layer,), 0.12), parts)


def brute_force(model, shapes, count, pool):
    """The shapes, and their log-likelihoods with standard errors, from the observation density at unguided ends."""
    parts = list(simulate_chunks(replace(model, observation_sd=0), count, 20, seed=2, pool=pool))
    log_weights = []
    ends = np.concatenate([x.shapes for x in parts])
    sd = model.observation_sd * np.sqrt(np.concatenate([x.factors for x in parts]))[:, None]
    for shape in shapes:
        seen = ~np.isnan(shape[:, 0])
        gaps = (ends - shape)[:, seen].reshape(len(ends), -1)
        if model.pose:
            gaps = gaps @ unposed(model.template, model.pose.method, seen)
        log_weights.append(-np.sum((gaps / sd) ** 2 / 2 + np.log(sd * np.sqrt(2 * np.pi)), axis=1))
    return shapes, *mean_weights(log_weights)


@pytest.mark.slow
@pytest.mark.parametrize("parts", [*(pytest.param(x, marks=pytest.mark.validation) for x in PARTS[:-1]), PARTS[-1]])
def test_the_likelihood_is_that_of_brute_force(parts, pool, stored):
    model = strongly_nonlinear(parts)
    shapes = align_like_data(model, simulate(model, 3, 20, seed=4))
    if parts != "similarity":
        shapes[2, 0] = np.nan
    shapes, expected, error = stored(f"triangle {parts}", lambda: brute_force(model, shapes, 1_000_000, pool))
    for scheme, bridges in ("filtered", 20_000), ("gradient-flow", 60_000):
        found = score(model, shapes, BridgeOptions(scheme, bridges, paths=0), pool=pool)
        assert (3 * np.hypot(error, found.log_likelihood_se) < 0.1).all()
        print(f"\n{parts}, {scheme}: {np.abs(found.log_likelihood - expected).max():.3f} nat off")
        np.testing.assert_allclose(found.log_likelihood, expected, atol=0.1)


@pytest.mark.slow
def test_brute_force_in_three_dimensions_with_momentum(pool, stored):
    model = with_parts(replace(mixed(d=3), observation_sd=0.12), "pointwise modes tails rigid")
    shapes = align_like_data(model, simulate(model, 2, 20))
    shapes, expected, _ = stored("momentum in 3-D", lambda: brute_force(model, shapes, 300_000, pool))
    found = score(model, shapes, BridgeOptions(bridges=20_000, paths=0), pool=pool)
    np.testing.assert_allclose(found.log_likelihood, expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["translation", "rigid", "similarity"])
def test_it_is_the_density_of_shapes_that_were_really_aligned(method, pool, stored):
    """Pose is taken out to first order. Here shapes vary by a tenth of their size, as the widest real ones do."""
    layer = Layer(np.array([[0.03, 0.02], [0.018, 0.032], [0.02, 0.02]]), 0.4)
    model = with_parts(Model(TRIANGLE, np.zeros((3, 2)), (layer,), 0.008), method)

    def compute():
        basis = unposed(TRIANGLE, method)
        shapes = align_like_data(model, simulate(model, 3, 10, seed=4))
        aligned = align_like_data(model, simulate(replace(model, observation_sd=0), 400_000, 10, pool=pool))
        return shapes, *mean_weights(
            [stats.norm(0, 0.008).logpdf((aligned - y).reshape(-1, 6) @ basis).sum(1) for y in shapes]
        )

    shapes, expected, doubt = stored(f"aligned {method}", compute)
    assert (3 * doubt < 0.1).all()
    found = score(model, shapes, BridgeOptions(bridges=4096, paths=0)).log_likelihood
    error = np.abs(found - expected).max()
    print(f"\n{method}: {error:.3f} nat off")
    assert error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("sd", [3e-6, 0.0])
def test_the_linear_limit_is_students_law_and_fills_a_gap_in_the_shapes_own_pose(sd):
    layer = replace(pentagon().layers[0], amplitudes=1e-5 * pentagon().layers[0].amplitudes)
    model = with_parts(replace(pentagon(sd), layers=(layer,)), "pointwise modes tails rigid")
    start = np.concatenate([ring(5), 0 * ring(5)], axis=None)
    S = np.transpose([increment(model, start, e, 0)[:10] for e in np.eye(model.noise_size)])
    C = S @ S.T + sd**2 * np.eye(10)
    shape = simulate(model, 1, 5)
    shape[0, 0] = np.nan
    gap = (shape - ring(5)).ravel()[2:]
    basis = unposed(ring(5), "rigid", slice(1, None))
    law = stats.multivariate_t(shape=basis.T @ C[2:, 2:] @ basis, df=5)
    found = score(model, shape, BridgeOptions(bridges=40_000))
    assert found.log_likelihood[0] == pytest.approx(law.logpdf(gap @ basis), abs=1e-3)

    whole = unposed(ring(5), "rigid")
    wide = C + 1e5 * C.max() * (np.eye(10) - whole @ whole.T)
    gain = wide[:2, 2:] @ np.linalg.inv(wide[2:, 2:])
    factor = (5 + gap @ np.linalg.solve(wide[2:, 2:], gap)) / (5 + 5 - 2)
    covariance = factor * (wide[:2, :2] - gain @ wide[2:, :2])
    error = 4 / np.sqrt(40_000)
    assert (np.abs(found.conditional_mean[0, 0] - ring(5)[0] - gain @ gap) < error * np.diag(covariance) ** 0.5).all()
    # The squares of a Student variate of 10 degrees have a variance of 3.
    np.testing.assert_allclose(found.conditional_covariance[0, 0], covariance, atol=error * 3**0.5 * covariance.max())


def test_paths_run_from_the_template_to_the_shape_in_its_pose():
    model = with_parts(pentagon(), "rigid")
    shapes = align_like_data(model, simulate(model, 4, 20))
    paths = score(model, shapes).paths
    np.testing.assert_allclose(paths[:, :, 0], np.broadcast_to(ring(5), (4, 4, 5, 2)), atol=1e-12)
    assert np.abs(paths[:, :, -1] - shapes[:, None]).max() < 4.5 * model.observation_sd


def test_a_shape_that_shows_only_its_pose_has_likelihood_one():
    model = with_parts(pentagon(), "tails similarity")
    shape = np.where(np.arange(5)[:, None] < 2, ring(5), np.nan)
    assert score(model, shape[None]).log_likelihood[0] == pytest.approx(0, abs=1e-6)
