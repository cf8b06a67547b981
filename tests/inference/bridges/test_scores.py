from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import kernel, mean_weights, pentagon, reference, ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.route import bridge_steps
from lddmm_cli.core.simulation import simulate
from lddmm_cli.errors import InputError
from lddmm_cli.inference.bridges.filtered import FilteredGuide
from lddmm_cli.inference.bridges.gradient_flow import GradientFlowGuide
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.bridges.scores import SCHEMES, BridgeOptions, score, score_chunks
from lddmm_cli.inference.bridges.weighted_moments import Scores


def score_by_position(model, shapes, options):
    """Copies of one shape then get different random numbers, and a shape in other units gets the same."""
    return Scores.join(score_chunks(model, shapes, options, keys=np.arange(len(shapes))))


def linear_limit(sd):
    """Noise so weak that the shape is Gaussian, with a covariance known in closed form."""
    layer = replace(pentagon().layers[0], amplitudes=1e-5 * pentagon().layers[0].amplitudes)
    S = np.kron(kernel("gaussian", ring(5)[:, None] - ring(5), layer.scale), np.eye(2)) * layer.amplitudes.ravel()
    return replace(pentagon(sd), layers=(layer,)), S @ S.T + sd**2 * np.eye(10)


@pytest.mark.parametrize("sd", [3e-7, 0.0])
def test_closed_form_in_the_linear_limit(sd):
    model, covariance = linear_limit(sd)
    shapes = simulate(model, 6, 5)
    scores = score(model, shapes, BridgeOptions(bridges=40))
    expected = stats.multivariate_normal(np.zeros(10), covariance).logpdf((shapes - ring(5)).reshape(6, 10))
    np.testing.assert_allclose(scores.log_likelihood, expected, atol=1e-3)
    np.testing.assert_allclose(scores.ess, 40, rtol=1e-4)
    if not sd:
        np.testing.assert_array_equal(scores.paths[:, 0, -1], shapes)


def test_missing_landmarks_are_integrated_out_and_predicted():
    model, C = linear_limit(3e-7)
    shape = simulate(model, 1, 5)
    shape[0, 0] = np.nan
    gap = (shape - ring(5)).ravel()[2:]
    gain = C[:2, 2:] @ np.linalg.inv(C[2:, 2:])
    mean = ring(5)[0] + gain @ gap
    covariance = C[:2, :2] - gain @ C[2:, :2]
    scores = score(model, shape, BridgeOptions(bridges=20_000))
    assert scores.log_likelihood[0] == pytest.approx(stats.multivariate_normal(cov=C[2:, 2:]).logpdf(gap), abs=1e-3)
    error = 4 / np.sqrt(20_000)
    assert (np.abs(scores.conditional_mean[0, 0] - mean) < error * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(scores.conditional_covariance[0, 0], covariance, atol=error * 2**0.5 * covariance.max())
    np.testing.assert_array_equal(scores.conditional_mean[0, 1:], shape[0, 1:])


def brute_force(model, count, paths, seed, pool):
    """Some shapes, and their log-likelihoods with standard errors, from the observation density at unguided ends."""
    shapes = simulate(model, count, 40, seed)
    ends = simulate(replace(model, observation_sd=0), paths, 40, seed + 1, pool)
    return shapes, *mean_weights([stats.norm.logpdf(ends, y, model.observation_sd).sum((1, 2)) for y in shapes])


@pytest.fixture(scope="module")
def nonlinear(pool, stored):
    """Two landmarks whose noise is as large as its scale, and the answers of brute force."""
    layer = Layer(np.array([[0.4, 0.25], [0.2, 0.45]]), 0.4)
    model = Model(np.array([[0.0, 0.0], [0.4, 0.1]]), np.zeros((2, 2)), (layer,), 0.12)
    return model, *stored("two landmarks", lambda: brute_force(model, 4, 1_000_000, 1, pool))


@pytest.mark.slow
def test_brute_force_on_a_strongly_nonlinear_model(nonlinear, pool):
    model, shapes, expected, error = nonlinear
    scores = score(model, shapes, BridgeOptions(bridges=20_000, steps=40), pool=pool)
    assert (3 * np.hypot(error, scores.log_likelihood_se) < 0.1).all()
    np.testing.assert_allclose(scores.log_likelihood, expected, atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("rung", ProposalLevel)
def test_every_rung_estimates_the_same_likelihood(rung, nonlinear, pool, monkeypatch):
    monkeypatch.setattr(ProposalFamily, "lowest_rungs", lambda self, y: np.full(len(y), rung))
    monkeypatch.setattr(ProposalFamily, "scatter_limit", lambda *_: np.inf)
    model, shapes, expected, doubt = nonlinear
    scores = score(model, shapes, BridgeOptions(bridges=8192, steps=40, paths=0), pool=pool)
    error = np.hypot(doubt, scores.log_likelihood_se)
    assert (scores.rung == rung).all()
    assert error.max() < 0.1
    # The brute force has another grid of steps, which is worth up to 0.03.
    assert (np.abs(scores.log_likelihood - expected) < 4 * error + 0.03).all()


@pytest.mark.slow
def test_kept_paths_are_drawn_by_weight(pool):
    """Even a guide that hardly pulls must give the conditional law, here Gaussian, half way along."""
    layer = Layer(np.array([[1.0, 0.0]]), 1e6, centres=np.zeros((1, 2)))
    model = Model(np.zeros((1, 2)), np.zeros((1, 2)), (layer,), 0.5)
    options = BridgeOptions("gradient-flow", 20_000, steps=4, paths=400, gain=1e-6)
    paths = score(model, np.array([[[1.5, 0.0]]]), options, pool=pool).paths[0]
    t = bridge_steps(1, 4)[0]
    law = stats.norm(1.5 * t / 1.25, np.sqrt(t - t**2 / 1.25))
    assert stats.kstest(paths[:, 1, 0, 0], law.cdf).pvalue > 1e-3


def reference_errors(name, scheme, bridges, pool):
    model, answers = reference(name)
    scores = score(model, answers["shapes"], BridgeOptions(scheme, bridges, steps=40, paths=0), pool=pool)
    return np.abs(scores.log_likelihood - answers["log_likelihood"]), scores


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", ["eulerian_2d", "lagrangian_2d"])
def test_reference_likelihoods_with_momentum(name, scheme, pool):
    bridges = 6000 if scheme == "filtered" else 30_000  # The poorer guide needs more for the same error.
    errors, scores = reference_errors(name, scheme, bridges, pool)
    assert errors.max() < 0.1
    assert scores.log_likelihood_se.max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "guide"), list(zip(SCHEMES, [FilteredGuide, GradientFlowGuide], strict=True)))
def test_dropping_the_weights_fails_the_reference(scheme, guide, pool, monkeypatch):
    sweep = guide.sweep

    def unweighted(self, innovations):
        result = sweep(self, innovations)
        y = self.y.reshape(len(self.y), 4, 1)
        return replace(result, log_weight=stats.norm.logpdf(result.x[-1][:, :4], y, self.sd).sum(1))

    monkeypatch.setattr(guide, "sweep", unweighted)
    errors, scores = reference_errors("lagrangian_2d", scheme, 2000, pool)
    assert (errors > 0.1 + 4 * scores.log_likelihood_se).all()


@pytest.mark.slow
def test_the_standard_error_is_the_scatter_between_runs():
    shapes = np.repeat(simulate(pentagon(0.05), 1, 20), 200, axis=0)
    scores = score_by_position(pentagon(0.05), shapes, BridgeOptions(bridges=128, paths=0))
    # The sd of 200 values is itself uncertain by 5%.
    assert scores.log_likelihood.std() == pytest.approx(np.sqrt(np.mean(scores.log_likelihood_se**2)), rel=0.2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_nothing_depends_on_the_units(scheme):
    model, answers = reference("eulerian_2d")
    (layer,) = model.layers
    c = 1000.0
    scaled = Layer(c * layer.amplitudes, c * layer.scale, centres=c * layer.centres)
    large = Model(c * model.template, c * model.momentum, (scaled,), c * model.observation_sd, kernel_scale=c * 0.4)
    options = BridgeOptions(scheme, 64, min_ess=0)
    a = score_by_position(model, answers["shapes"], options)
    b = score_by_position(large, c * answers["shapes"], options)
    np.testing.assert_allclose(b.log_likelihood, a.log_likelihood - 4 * np.log(c), atol=1e-6)
    np.testing.assert_allclose(b.miss, c * a.miss)


@pytest.mark.slow
def test_the_gain_shrinks_the_miss():
    model, answers = reference("lagrangian_2d")
    misses = [score(model, answers["shapes"], BridgeOptions("gradient-flow", gain=g)).miss.mean() for g in (0.1, 1, 10)]
    assert misses[0] > misses[1] > misses[2]


@pytest.mark.slow
def test_fewer_fields_than_coordinates(pool, stored):
    layer = Layer(np.array([[0.3, 0.1], [-0.1, 0.25]]), 0.8, centres=ring(3)[:2])
    model = Model(ring(3), np.zeros((3, 2)), (layer,), 0.1)
    shapes, expected, _ = stored("few fields", lambda: brute_force(model, 2, 200_000, 0, pool))
    np.testing.assert_allclose(score(model, shapes, BridgeOptions(bridges=4096)).log_likelihood, expected, atol=0.05)
    for scheme in SCHEMES:
        with pytest.raises(InputError, match="rank 2 on 6 coordinates"):
            score(replace(model, observation_sd=0), shapes, BridgeOptions(scheme))


@pytest.mark.slow
def test_exact_observation_is_the_limit_of_small_noise():
    shapes = simulate(pentagon(0), 3, 20)
    options = BridgeOptions(bridges=4096, steps=40)
    exact, near = (score(pentagon(sd), shapes, options) for sd in (0, 0.002))
    error = np.hypot(exact.log_likelihood_se, near.log_likelihood_se)
    assert (np.abs(exact.log_likelihood - near.log_likelihood) < 4 * error + 0.02).all()


def test_a_small_effective_sample_gets_more_bridges_up_to_the_cap():
    shapes = simulate(pentagon(), 8, 20)
    shapes[2, 0] += 1.2
    scores = score(pentagon(), shapes, BridgeOptions(bridges=64, min_ess=52, max_bridges=200))
    assert scores.bridges.min() == 64
    assert scores.bridges[2] > 64
    assert ((scores.ess >= 52) | (scores.bridges == 200)).all()
    assert scores.bridges.max() <= 200
