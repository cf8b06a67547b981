from dataclasses import replace

import numpy as np
import pytest
from support import NOISE, pentagon, ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.em.fit import EMOptions, fit_em
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.start import MOMENTUM
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.starting import match_momentum, rough_model

pytestmark = pytest.mark.slow


def fit(truth, shapes, names, pool, **options):
    """Start from nothing but the data, wherever a parameter is estimated."""
    start = replace(truth, template=np.nanmean(shapes, axis=0)) if "template" in names else truth
    if "momentum" in names:
        start, _ = match_momentum(start, shapes.mean(0))
    start = rough_model(start, parameter_keys(truth, set(names) - {"template", "momentum"}), shapes)
    return fit_em(start, shapes, parameter_keys(truth, names), EMOptions(**options), pool=pool)


def test_amplitudes_and_scale_come_back(pool):
    truth = pentagon()
    result = fit(truth, simulate(truth, 1000, 100), ["template", *NOISE], pool)
    assert result.converged
    np.testing.assert_allclose(result.model.layers[0].amplitudes, truth.layers[0].amplitudes, rtol=0.12)
    assert result.model.layers[0].scale == pytest.approx(0.9, rel=0.12)
    assert (np.abs(result.model.template - truth.template) < 4 * result.standard_errors[Key("template")]).all()


def test_em_improves_on_its_linearised_start(pool):
    truth = replace(pentagon(0.05), layers=(Layer(2.2 * pentagon().layers[0].amplitudes, 0.9),))
    shapes = simulate(truth, 600, 100)
    result = fit(truth, shapes, ["template", *NOISE], pool)
    before, after = (
        score(x, shapes, BridgeOptions(bridges=512, paths=0), pool=pool) for x in (result.iterates[0], result.model)
    )
    gain = after.log_likelihood.sum() - before.log_likelihood.sum()
    assert gain > 3 * np.linalg.norm(np.hypot(before.log_likelihood_se, after.log_likelihood_se))


def test_momentum_and_eulerian_amplitudes_come_back(pool):
    """Two fields at each of three landmarks, with scales of their own so that neither can stand in for the other."""
    amplitudes = np.array([[0.12, 0.03], [-0.04, 0.11], [0.09, -0.08], [0.05, 0.1]])
    layer = Layer(amplitudes, 0.9, centres=np.array([[1.4, 0.3], [-0.7, 0.9], [-0.6, -1.0], [0.0, 0.0]]))
    momentum = np.array([[0.3, 0.1], [-0.1, 0.25], [0.15, -0.2], [0.1, 0.1], [-0.2, 0.05]])
    truth = Model(ring(5), momentum, (layer,), 0.03, kernel_scale=0.7)
    result = fit(truth, simulate(truth, 800, 100), ["momentum", "amplitudes"], pool)
    found = result.model.layers[0].amplitudes
    found = found * np.sign(np.vecdot(found, amplitudes))[:, None]
    assert result.converged
    for estimate, true, key in (found, amplitudes, Key("amplitudes", 0)), (result.model.momentum, momentum, MOMENTUM):
        errors = result.standard_errors[key]
        assert errors.max() < 0.01
        assert (np.abs(estimate - true) < 4 * errors).all()


def test_missing_landmarks_do_not_bias_the_fit(pool):
    truth = pentagon()
    shapes = simulate(truth, 400, 100)
    shapes[np.arange(300), np.arange(300) % 5] = np.nan
    result = fit(truth, shapes, ["template", *NOISE], pool)
    gap = result.model.layers[0].amplitudes - truth.layers[0].amplitudes
    assert (np.abs(gap) < 4 * result.standard_errors[Key("amplitudes", 0)]).all()
    assert np.abs(gap).max() < 0.04


def test_oriented_noise_turns_with_the_data(pool):
    roots = 0.2 * np.random.default_rng(1).normal(size=(5, 2, 2))
    truth = replace(pentagon(0.04), layers=(Layer(roots @ roots.mT + 0.07 * np.eye(2), 0.9),))
    R = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]])
    shapes = simulate(truth, 150, 50)
    a, b = (fit(truth, x, ["template", *NOISE], pool) for x in (shapes, shapes @ R.T))
    # Each fit has a Monte Carlo error of at most 0.2 standard errors.
    allowed = 4 * 0.2 * np.sqrt(2)
    turned = R.T @ b.model.layers[0].amplitudes @ R
    assert (np.abs(turned - a.model.layers[0].amplitudes) < allowed * a.standard_errors[Key("amplitudes", 0)]).all()
    assert (np.abs(b.model.template @ R - a.model.template) < allowed * a.standard_errors[Key("template")]).all()
    first = score(a.model, shapes, pool=pool)
    second = score(b.model, shapes @ R.T, pool=pool)
    error = np.linalg.norm(np.hypot(first.log_likelihood_se, second.log_likelihood_se))
    assert abs(first.log_likelihood.sum() - second.log_likelihood.sum()) < 4 * error


def test_a_run_cut_short_is_not_called_converged(pool):
    assert not fit(pentagon(), simulate(pentagon(), 50, 20), NOISE, pool, max_iterations=2).converged


def test_the_prior_holds_the_amplitudes_together_and_can_be_turned_off(pool):
    shapes = simulate(pentagon(), 30, 20)
    tight, free = (fit(pentagon(), shapes, ["amplitudes"], pool, amplitude_prior=sd).model for sd in (0.02, None))
    assert np.log(tight.layers[0].amplitudes).std() < 0.05 < 0.2 < np.log(free.layers[0].amplitudes).std()
