from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, ndtri, softmax
from support import NOISE, PARTS, jacobian, mixed, pentagon, sparse_fields, with_parts

from lddmm_cli.core.fields import FrozenFields
from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.model import KERNELS, Layer, Model
from lddmm_cli.core.parallel import SERIAL
from lddmm_cli.core.route import Route, bridge_steps
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.filtered import FilteredGuide
from lddmm_cli.inference.bridges.innovations import draw_innovations
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.em import sampling
from lddmm_cli.inference.em.e_step import e_step
from lddmm_cli.inference.em.sampling import SamplerBudget, SamplerState
from lddmm_cli.inference.linear.frozen import FrozenResponse
from lddmm_cli.inference.parameters.vector import PARAMETER_NAMES, Parameters, parameter_keys

pytestmark = pytest.mark.slow

AT_REST = with_parts(mixed(d=3, moving=False), "hosts pointwise tails rigid")
OWN = [
    *(mixed(k) for k in KERNELS),
    *(mixed(d=3), mixed(moving=False), replace(mixed(), observation_sd=0)),
    *(with_parts(mixed(), parts) for parts in [*PARTS, "hosts"] if parts != "similarity"),
    *(with_parts(pentagon(0.07), "similarity"), with_parts(replace(mixed(d=3), observation_sd=0), PARTS[-1])),
]


def ladder_of(model, steps):
    return ProposalFamily(Route(Integrator(model), bridge_steps(1, steps)))


def check_gradient(model, rung, shapes=2):
    names = [
        x
        for x in PARAMETER_NAMES
        if (model.has_momentum or x != "momentum") and (model.observation_sd or x != "observation_sd")
    ]
    parameters = Parameters(model, parameter_keys(model, names), 0.2, None)
    dt = bridge_steps(model.time, 4)
    theta = parameters.vector(model)
    y = simulate(model, shapes, 10).reshape(shapes, -1)
    y[-1, : model.template.shape[1] * (rung > ProposalLevel.SHARED)] = np.nan
    integrator = parameters.integrator(theta)
    guide = ProposalFamily(Route(integrator, dt)).build_guide(rung, y)
    z = draw_innovations([np.random.default_rng(i) for i in range(shapes)], guide.route, 16)
    sweep = guide.sweep(z)

    def proposal(guide):
        """The law from which a guide draws its factors."""
        return stats.invgamma(
            (model.tails + guide.start_distances.dimensions) / 2,
            scale=(model.tails + guide.start_distances.squared) / 2,
        )

    def log_likelihood(theta):
        moved = parameters.integrator(theta)
        response = guide.response
        if isinstance(response, FrozenResponse):
            fields = FrozenFields(moved, response.fields.q)
            fields.correction = response.fields.correction
            other = FilteredGuide(Route(moved, dt), FrozenResponse(fields, dt), y)
        else:
            G = response.Phi_mid @ moved.linearise(response.midpoints)[2]
            other = FilteredGuide(Route(moved, dt), replace(response, G=G.repeat(shapes // G.shape[1], axis=1)), y)
        if np.isinf(model.tails):
            return logsumexp(other.sweep(z).log_weight, axis=1).sum()
        same = np.concatenate([z[:, :-1], ndtri(proposal(other).sf(sweep.factor))[:, None]], axis=1)
        change = proposal(other).logpdf(sweep.factor) - proposal(guide).logpdf(sweep.factor)
        return logsumexp(other.sweep(same).log_weight + change, axis=1).sum()

    gradient = parameters.gradient(theta, guide.gradient(sweep, softmax(sweep.log_weight, axis=1)))
    np.testing.assert_allclose(gradient, jacobian(log_likelihood, theta), atol=2e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "rung"),
    [(x, ProposalLevel.OWN) for x in OWN]
    + [(mixed(), ProposalLevel.SHARED), (AT_REST, ProposalLevel.SHARED), (AT_REST, ProposalLevel.FROZEN)],
)
def test_the_gradient_matches_finite_differences(model, rung):
    check_gradient(model, rung)


@pytest.mark.parametrize("rung", [ProposalLevel.SHARED, ProposalLevel.FROZEN])
def test_so_does_that_of_a_dense_shape(rung, low_rank):
    low_rank()
    check_gradient(sparse_fields(), rung, shapes=1)


def test_the_gradient_is_that_of_the_likelihood_itself(pool, stored):
    """The differences are of separate estimates, under noise so nonlinear that unweighted bridges would fail."""
    layer = Layer(np.array([[0.4, 0.25], [0.2, 0.45]]), 0.4)
    model = Model(np.array([[0.0, 0.0], [0.4, 0.1]]), np.zeros((2, 2)), (layer,), 0.12)
    parameters = Parameters(model, parameter_keys(model, NOISE), 0.2, None)
    shapes = simulate(model, 6, 10)
    theta = parameters.vector(model)
    proposals = ladder_of(model, 6)
    options = BridgeOptions(bridges=4096, steps=6, paths=0)

    def gradient(seed):
        samplers = [SamplerState(ProposalLevel.OWN)] * 6
        y = shapes.reshape(6, -1)
        return e_step(parameters, theta, y, proposals, SamplerBudget(4096, 1), samplers, (seed, 0), pool).gradient

    def differences(seed):
        return jacobian(lambda x: score(parameters.model(x), shapes, options, seed).log_likelihood.sum(), theta)

    expected = stored("likelihood differences", lambda: [differences(seed) for seed in range(12)])
    gaps = np.array([gradient(seed) for seed in range(12)]) - expected
    error = gaps.std(0, ddof=1) / np.sqrt(12)
    assert (np.abs(gaps.mean(0)) < 4.5 * error).all()
    assert error.max() < 0.1


@pytest.mark.parametrize("rung", [ProposalLevel.SHARED, ProposalLevel.TEMPERED])
def test_kept_bridges_remove_the_bias_of_few(rung, monkeypatch):
    """Copies of one hard shape, under the poorest guide or on chains, beside very many bridges under a good guide."""
    monkeypatch.setattr(sampling, "SCATTER_LIMITS", dict.fromkeys(ProposalLevel, np.inf))
    layer = Layer(np.array([[0.4, 0.25], [0.2, 0.45]]), 0.4)
    model = Model(np.array([[0.0, 0.0], [0.4, 0.1]]), np.zeros((2, 2)), (layer,), 0.06)
    parameters = Parameters(model, parameter_keys(model, ["scale"]), 0.2, None)
    y = np.array([[0.5, -0.3, 0.75, -0.3]])

    def slope(copies, bridges, samplers, iteration):
        arguments = parameters.vector(model), y.repeat(copies, 0), ladder_of(model, 6), SamplerBudget(bridges, 2)
        chunks = []
        with patch(
            "lddmm_cli.inference.em.e_step.draw_bridges",
            lambda *x: chunks.append(sampling.draw_bridges(*x)) or chunks[-1],
        ):
            found = e_step(parameters, *arguments, samplers, (0, iteration), SERIAL)
        mean = found.gradient[0] / copies
        scatter = [parameters.gradient(arguments[0], x.gradient)[0] - len(x.ess) * mean for x, _ in chunks]
        return mean, np.sqrt(len(scatter) * np.var(scatter, ddof=1)) / copies, found.samplers

    truth, doubt, _ = slope(24, 8192, [SamplerState(ProposalLevel.IMPROVED)] * 24, 99)
    copies = 3072 if rung == ProposalLevel.SHARED else 768
    jackknife = sampling.jackknife_factors
    monkeypatch.setattr(sampling, "jackknife_factors", np.ones_like)
    first, error, samplers = slope(copies, 16, [SamplerState(rung)] * copies, 0)
    if rung == ProposalLevel.SHARED:
        with patch.object(sampling, "jackknife_factors", jackknife):
            jackknifed, *_ = slope(copies, 16, [SamplerState(rung)] * copies, 0)
        assert abs(first - truth) > 8 * np.hypot(error, doubt)
        assert abs(first - truth) > 2 * abs(jackknifed - truth)
    for iteration in range(1, 24 if rung == ProposalLevel.SHARED else 4):
        last, error, samplers = slope(copies, 16, samplers, iteration)
    assert abs(last - truth) < 4 * np.hypot(error, doubt)


def test_an_outlier_goes_up_at_once_and_the_others_stay():
    model = replace(pentagon(0.01), layers=(Layer(np.full((5, 2), 0.01), 0.9),))
    parameters = Parameters(model, parameter_keys(model, NOISE), 0.02, None)
    y = simulate(model, 24, 10).reshape(24, -1)
    y[5, 0] += 1
    arguments = (
        parameters.vector(model),
        y,
        ladder_of(model, 6),
        SamplerBudget.of(16),
        [SamplerState(ProposalLevel.SHARED)] * 24,
    )
    samplers = e_step(parameters, *arguments, (0, 0), SERIAL).samplers
    assert [sampler.rung > ProposalLevel.SHARED for sampler in samplers] == [row == 5 for row in range(24)]
    assert all(sampler.iterations == 1 and sampler.innovations.size for sampler in samplers)


def test_a_kept_path_still_guides_after_a_long_step():
    """Under stronger fields, the same noise would overshoot a large deformation, and the chains would be lost."""
    turn = 2 * np.pi * np.arange(20) / 20
    ellipse = np.column_stack([np.cos(turn), 0.6 * np.sin(turn)])
    model = Model(ellipse, 0 * ellipse, (Layer(np.full((20, 2), 0.18), 0.45),), 0.01)
    parameters = Parameters(model, parameter_keys(model, NOISE), 0.2, None)
    y = simulate(model, 8, 10).reshape(8, -1)

    def step(amplitude, samplers, iteration):
        theta = parameters.vector(replace(model, layers=(Layer(np.full((20, 2), amplitude), 0.45),)))
        return e_step(
            parameters,
            theta,
            y,
            ladder_of(parameters.model(theta), 10),
            SamplerBudget.of(16),
            samplers,
            (0, iteration),
            SERIAL,
        )

    new = [SamplerState(ProposalLevel.TEMPERED)] * 8
    kept = step(0.18, step(0.11, new, 0).samplers, 1)
    fresh = step(0.18, new, 1)
    assert kept.log_likelihood > fresh.log_likelihood - 4 * np.hypot(kept.log_likelihood_se, fresh.log_likelihood_se)
