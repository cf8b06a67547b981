from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize
from support import ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.layer_order import sort_layers_by_scale
from lddmm_cli.inference.linear.fit import LinearOptions, find_maxima, fit_linear, weaken_duplicate_layers
from lddmm_cli.inference.linear.posterior import LinearPosterior
from lddmm_cli.inference.linear.scoring import fisher_scoring
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys
from lddmm_cli.stats.descriptive import spread

TRUTH = Model(ring(6), np.zeros((6, 2)), (Layer(np.full((6, 2), 0.02), 0.9),), 1e-4)


@pytest.fixture(scope="module")
def shapes():
    return simulate(TRUTH, 200, 10)


def problem(shapes, *scales):
    layers = tuple(Layer(np.full((6, 2), 0.01), scale) for scale in scales)
    start = replace(TRUTH, layers=layers, observation_sd=0.01)
    parameters = Parameters(
        start, parameter_keys(start, ["amplitudes", "scale", "observation_sd"]), spread(shapes), 0.5
    )
    return LinearPosterior(parameters, shapes.reshape(len(shapes), -1)), parameters.vector(start)


def climb(posterior, theta):
    return fisher_scoring(posterior, theta, 100, LinearOptions().least_gain)


@pytest.mark.slow
def test_scoring_reaches_the_maximum_that_a_general_optimiser_finds(shapes):
    posterior, theta = problem(shapes, 0.5)
    bounds = Bounds(posterior.parameters.lower, posterior.parameters.upper)
    best = minimize(lambda x: -posterior.evaluate(x).objective, theta, bounds=bounds)
    assert posterior.evaluate(climb(posterior, theta).theta).objective > -best.fun - LinearOptions().least_gain


def test_a_few_rows_stand_for_many_shapes(shapes):
    parameters = Parameters(TRUTH, parameter_keys(TRUTH, ["template", "amplitudes", "scale"]), spread(shapes), 0.5)
    whole = LinearPosterior(parameters, shapes.reshape(len(shapes), -1))
    template, reduced = whole.concentrate()
    noise = parameters.vector(TRUTH)[len(template) :] + 0.1
    expected = whole.evaluate(np.concatenate([template, noise]))
    assert len(reduced.y) == 12
    assert reduced.evaluate(noise).objective == pytest.approx(expected.objective)
    np.testing.assert_allclose(np.append(0 * template, reduced.evaluate(noise).gradient), expected.gradient, atol=1e-6)


def test_of_two_layers_that_come_to_one_scale_the_second_gives_way(shapes):
    posterior, theta = problem(shapes, 0.9, 0.9)
    together = climb(posterior, theta)
    apart = weaken_duplicate_layers(posterior.parameters, theta, together, partial(climb, posterior))
    twins, parted = (posterior.parameters.model(ascent.theta).layers for ascent in (together, apart))
    np.testing.assert_allclose(twins[0].amplitudes, twins[1].amplitudes, rtol=0.05)  # Any split is as likely.
    assert parted[1].amplitudes.max() < parted[0].amplitudes.min() / 3
    # Each variance is known to sqrt(2 / 200), and the level averages twelve that overlap.
    assert np.sqrt(np.mean(parted[0].amplitudes ** 2)) == pytest.approx(0.02, rel=0.1)


def test_other_starts_rescue_a_scale_that_is_stuck_on_a_plateau(shapes):
    posterior, theta = problem(shapes, 0.01)
    ascents = find_maxima(posterior, theta, LinearOptions())
    alone, best = (posterior.parameters.model(x.theta).layers[0] for x in (climb(posterior, theta), ascents[0]))
    assert alone.scale < 0.05
    assert best.scale == pytest.approx(0.9, rel=0.1)


def test_estimated_layers_come_out_finest_first_with_their_errors():
    fine, broad = (Layer(np.full((12, 2), 0.02), scale) for scale in (0.3, 1.2))
    truth = Model(ring(12), np.zeros((12, 2)), (broad, fine), 0.003)
    fit = fit_linear(truth, simulate(truth, 300, 10), parameter_keys(truth, ["amplitudes", "scale"]), LinearOptions())
    broad_first = replace(fit, model=truth, standard_errors={key: key.layer for key in fit.standard_errors})
    ordered = sort_layers_by_scale(broad_first, auto_hosts=())
    assert ordered.model.layers == (fine, broad)
    assert ordered.standard_errors[Key("scale", 0)] == 1
    assert all(x.layers[0].scale <= x.layers[1].scale for x in ordered.maxima[1:])
    with_given_scales = replace(broad_first, standard_errors=dict.fromkeys(parameter_keys(truth, ["amplitudes"])))
    assert sort_layers_by_scale(with_given_scales, auto_hosts=()).model.layers == (broad, fine)


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.usefixtures("one_start")
def test_very_many_shapes_that_no_model_describes_converge(gaps):
    rng = np.random.default_rng(0)
    shapes = ring(6) + np.tensordot(rng.standard_t(4, (20_000, 3)), 0.03 * rng.normal(size=(3, 6, 2)), 1)
    shapes += 0.004 * rng.normal(size=shapes.shape)
    if gaps:
        shapes[::3, 1] = np.nan
    layers = Layer(np.full((6, 2), 0.01), 0.5), Layer(np.full((6, 2), 0.01), 1.5)
    start = replace(TRUTH, layers=layers, observation_sd=0.01)
    estimated = parameter_keys(start, ["template", "amplitudes", "scale", "observation_sd"])
    assert fit_linear(start, shapes, estimated, LinearOptions()).converged
