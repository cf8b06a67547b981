from dataclasses import replace

import numpy as np
import pytest
from support import pentagon, reference, ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.covariance.linalg import landmark_block_view
from lddmm_cli.inference.moments.fit import fit_moments
from lddmm_cli.inference.moments.search import OPTIMISERS, MomentOptions
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.starting import match_momentum, rough_model
from lddmm_cli.stats.descriptive import relative_block_errors, sample_covariance


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [OPTIMISERS[0], pytest.param(OPTIMISERS[1], marks=pytest.mark.validation)])
def test_the_ellipse_experiment(optimiser, pool):
    truth, _ = reference("ellipse")
    shapes = simulate(truth, 5000, pool=pool)
    start = rough_model(match_momentum(truth, shapes.mean(0))[0], [Key("amplitudes", 0)], shapes)
    options = MomentOptions(optimiser, starts=4, generations=24)
    fit = fit_moments(start, shapes, parameter_keys(truth, ["amplitudes", "momentum"]), options, pool=pool)
    again = simulate(fit.model, 50_000, seed=1, pool=pool)
    assert fit.converged
    assert (np.diff(fit.trace.cost) <= 0).all()
    assert (
        np.median(relative_block_errors(*(landmark_block_view(sample_covariance(x), 2) for x in (again, shapes))))
        < 0.08
    )
    assert (np.abs(again.mean(0) - shapes.mean(0)) < 0.1 * shapes.std(0)).all()

    (layer,) = truth.layers
    path = np.linspace(truth.template, shapes.mean(0)).reshape(-1, 2)
    distance = np.linalg.norm(layer.centres[:, None] - path, axis=2).min(1) / layer.scale
    undetermined = np.isinf(fit.standard_errors[Key("amplitudes", 0)]).any(1)
    assert (distance > 2.5).sum() >= 3
    assert undetermined[distance > 2.5].all()
    assert not undetermined[distance.argmin()]
    assert np.abs(fit.model.layers[0].amplitudes).max() < 0.08


def test_lagrangian_parameters_come_back_despite_gaps(pool):
    truth = replace(pentagon(), layers=(Layer(pentagon().layers[0].amplitudes / 3, 0.9),))
    shapes = simulate(truth, 3000, 30)
    shapes[np.arange(1500), np.arange(1500) % 5] = np.nan
    noise = parameter_keys(truth, ["amplitudes", "scale"])
    start = rough_model(replace(truth, template=np.nanmean(shapes, axis=0)), noise, shapes)
    fit = fit_moments(start, shapes, [*noise, Key("template")], pool=pool)
    for name in "amplitudes", "scale":
        true = getattr(truth.layers[0], name)
        errors = fit.standard_errors[name, 0]
        assert np.all(np.abs(getattr(fit.model.layers[0], name) - true) < 4 * errors)
        assert np.all(errors < 0.15 * true)


@pytest.mark.slow
def test_fitting_every_other_landmark_ignores_the_rest_and_predicts_all():
    layer = Layer(0.1 * np.array([[1, 0.2], [-0.3, 1], [0.8, 0.8], [1, -0.5]]), 1.0, centres=ring(4))
    truth = Model(ring(12), np.zeros((12, 2)), (layer,), 0.02)
    shapes = simulate(truth, 4000, 20)
    spoilt = shapes.copy()
    spoilt[:, 1::2] = ring(12)[1::2] + (shapes - ring(12))[:, 1::2, ::-1]
    start = rough_model(truth, [Key("amplitudes", 0)], spoilt)
    fit = fit_moments(start, spoilt, [Key("amplitudes", 0)], MomentOptions(every=2))
    assert relative_block_errors(fit.predicted.blocks, landmark_block_view(sample_covariance(shapes), 2)).max() < 0.1
