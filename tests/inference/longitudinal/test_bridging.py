from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax
from support import jacobian, kernel, unposed
from visits import TIMES, followed, growing, kalman

from lddmm_cli.core.model import Course, Layer, Model
from lddmm_cli.inference.bridges.filtered import FilteredGuide
from lddmm_cli.inference.bridges.innovations import draw_innovations
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.longitudinal.bridging import SeriesProposals, WhitenedSeries, score_series, series_of
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys


@pytest.mark.slow
@pytest.mark.parametrize(
    ("parts", "scale", "d"), [("", 0.8, 2), ("", 0.0, 2), ("modes slopes rigid", 0.8, 2), ("slopes similarity", 0.8, 3)]
)
def test_the_linear_limit_is_a_kalman_filter(parts, scale, d):
    model = growing(1e-4, parts, scale, d)
    sample = followed(model, TIMES)
    sample.shapes[1, 2] = sample.shapes[-1] = np.nan
    found = score_series(model, sample, BridgeOptions(bridges=4096, steps=6))
    for subject, times in enumerate(TIMES):
        expected, forecasts = kalman(model, times, sample.shapes[sample.subjects == subject])
        assert found.log_likelihood[subject] == pytest.approx(expected, abs=0.005)
    (mean, C) = forecasts[-1]
    Q = unposed(model.template, model.pose.method) if model.pose else np.eye(4 * d)
    C = Q @ Q.T @ C @ Q @ Q.T
    gap = Q @ Q.T @ (found.conditional_mean[-1].ravel() - mean)
    assert (np.abs(gap) < 4 * np.sqrt(C.diagonal() / 4096)).all()
    variances = np.einsum("iaa->ia", found.conditional_covariance[-1]).ravel()
    np.testing.assert_allclose(variances, C.diagonal(), rtol=4 * np.sqrt(2 / 4096))


def test_a_gap_is_filled_as_a_gaussian_law_has_it():
    model = growing(1e-4, "slopes rigid")
    model = replace(model, course=replace(model.course, error=30 * model.course.error))
    sample = followed(model, [[0.2, 0.7]])
    sample.shapes[1, 2] = np.nan
    mean, C = kalman(model, [0.2, 0.7], sample.shapes)[1][-1]
    Q = unposed(model.template, "rigid")
    hidden = np.arange(8) // 2 == 2
    precision = Q @ np.linalg.inv(Q.T @ C @ Q) @ Q.T
    own = np.linalg.inv(precision[hidden][:, hidden])
    expected = mean[hidden] - own @ precision[hidden] @ np.nan_to_num(sample.shapes[1].ravel() - mean)
    found = score_series(model, sample, BridgeOptions(bridges=4096, steps=6))
    assert (np.abs(found.conditional_mean[1, 2] - expected) < 4 * np.sqrt(own.diagonal() / 4096)).all()
    np.testing.assert_allclose(found.conditional_covariance[1, 2], own, atol=4 * np.sqrt(2 / 4096) * own.max())


def test_one_visit_at_the_start_is_a_single_shape():
    model = growing(parts="tails rigid")
    sample = followed(model, [[0.0]] * 3)
    series = score_series(model, sample, BridgeOptions(bridges=4096, steps=12))
    single = score(model.baseline_part(), sample.shapes, BridgeOptions(bridges=4096, steps=6))
    error = np.hypot(series.log_likelihood_se, single.log_likelihood_se)
    assert (np.abs(series.log_likelihood - single.log_likelihood) < 4 * error).all()
    assert error.max() < 0.02


def plain_heun(x, noise, dt, amplitudes, scale):
    """One step for many pairs of landmarks at once. x is (q, p), each `(paths, 2, 2)`; the drift's scale is 0.5."""

    def change(q, p):
        gap = q[:, :, None] - q[:, None]
        dq = 0
        dp = 0
        for vectors, r in (p * dt, 0.5), (noise * amplitudes, scale):
            k = kernel("gaussian", gap, r)
            dq = dq + k @ vectors
            dp = dp + np.einsum("sij,sija->sia", k * (p @ vectors.mT), gap) / r**2
        return np.array([dq, dp])

    return x + (change(*x) + change(*(x + change(*x)))) / 2


@pytest.mark.slow
def test_brute_force_on_two_visits_of_a_nonlinear_model(stored):
    template = np.array([[0.0, 0.0], [0.4, 0.1]])
    momentum = np.array([[0.7, 0.3], [-0.3, 0.4]])
    layers = Layer(np.array([[0.3, 0.2], [0.15, 0.3]]), 0.4), Layer(np.full((2, 2), 0.3), 0.3, in_time=True)
    bends = np.array([[[-0.8, 0.2], [0.1, -0.9]]])
    model = Model(template, momentum, layers, 0.25, kernel_scale=0.5, course=Course(np.array([0.5])), bends=bends)
    sample = followed(model, [[0.25, 1.0]] * 3, seed=1)
    rng = np.random.default_rng(0)
    count = 300_000

    def brute_force():
        x = np.array([np.tile(template, (count, 1, 1)), np.zeros((count, 2, 2))])
        seen = []
        for dt in np.array([7, 5, 3, 1]) / 16:
            x = plain_heun(x, np.sqrt(dt) * rng.normal(size=x[0].shape), dt, layers[0].amplitudes, 0.4)
        for kick in momentum, 0, model.bends[0], 0:
            x[1] += kick
            x = plain_heun(x, rng.normal(0, 0.5, x[0].shape), 0.25, layers[1].amplitudes, 0.3)
            seen.append(x[0].copy())
        ends = np.stack([seen[0], seen[3]], axis=1)
        logs = np.array([stats.norm(ends, 0.25).logpdf(y).sum((1, 2, 3)) for y in sample.shapes.reshape(3, 2, 2, 2)])
        return logsumexp(logs, axis=1) - np.log(count), np.linalg.norm(softmax(logs, axis=1), axis=1)

    truth, doubt = stored("two visits", brute_force)
    found = score_series(model, sample, BridgeOptions(bridges=32768, steps=8, paths=0))
    error = np.hypot(doubt, found.log_likelihood_se)
    assert (np.abs(found.log_likelihood - truth) < 4 * error).all()
    assert error.max() < 0.025
    # The linearised model would fail.
    factory = SeriesProposals(model, 8)
    guides = [
        proposals.build_guide(ProposalLevel.SHARED, y)
        for proposals, y in (factory.for_chunk([x]) for x in series_of(sample))
    ]
    assert np.abs([guide.start_distances.log_density()[0, 0] for guide in guides] - truth).max() > 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("parts", "scale", "d"), [("", 0.8, 2), ("rigid", 0.0, 2), ("similarity", 0.8, 3)])
@pytest.mark.parametrize("times", TIMES)
def test_the_gradient_matches_finite_differences(parts, scale, d, times):
    model = growing(0.7, parts, scale, d)
    sample = followed(model, [times])
    parameters = Parameters(model, parameter_keys(model), 0.2, None)
    sample.shapes[-1, 1] = np.nan
    (series,) = series_of(sample)
    theta = parameters.vector(model)
    view = WhitenedSeries(model, series, 4)
    guide = ProposalFamily(view.route).build_guide(ProposalLevel.OWN, view.y)
    z = draw_innovations([np.random.default_rng(0)], view.route, 16)
    sweep = guide.sweep(z)
    held = guide.response

    def log_likelihood(theta):
        route = WhitenedSeries(parameters.model(theta), series, 4).route
        offset = held.offset.copy()
        for k, kick in route.kicks.items():
            offset[: k + 1] += held.Phi[k] @ (kick - view.route.kicks[k])
        G = held.Phi_mid @ route.linearise(held.midpoints, np.zeros((len(route.dt), 1, route.m)))[2]
        return logsumexp(FilteredGuide(route, replace(held, G=G, offset=offset), view.y).sweep(z).log_weight)

    gradient = parameters.gradient(theta, guide.gradient(sweep, softmax(sweep.log_weight, axis=1)))
    np.testing.assert_allclose(gradient, jacobian(log_likelihood, theta), atol=2e-6, rtol=1e-5)


def test_the_slope_in_the_innovations_and_their_adoption():
    model = growing(parts="modes slopes rigid")
    proposals, y = SeriesProposals(model, 4).for_chunk(series_of(followed(model, TIMES[:1])))
    guide = proposals.build_guide(ProposalLevel.SHARED, y)
    other = proposals.build_guide(ProposalLevel.IMPROVED, y)
    z, direction = draw_innovations([np.random.default_rng(0)] * 2, proposals.route, 16)[:, None]
    sweep = guide.sweep(z)
    change = (guide.sweep(z + 1e-6 * direction).log_weight - guide.sweep(z - 1e-6 * direction).log_weight) / 2e-6
    np.testing.assert_allclose(np.sum(guide.innovation_gradient(sweep) * direction, axis=1), change, atol=1e-5)
    np.testing.assert_allclose(other.sweep(other.recover_innovations(sweep, direction)).x, sweep.x, atol=1e-9)
