from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, minimize
from support import ring

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.linear.fit import fisher_scoring, fit_distinct_layers, fit_gaussian, log_posterior
from lddmm_cli.inference.parameters.vector import Parameters, keys
from lddmm_cli.shapes.statistics import spread

TRUTH = Model(ring(6), np.zeros((6, 2)), (Layer(np.full((6, 2), 0.02), 0.9),), 1e-4)


@pytest.fixture(scope="module")
def shapes():
    return simulate(TRUTH, 200, 10)


def problem(shapes, *scales):
    layers = tuple(Layer(np.full((6, 2), 0.01), scale) for scale in scales)
    start = replace(TRUTH, layers=layers, observation_sd=0.01)
    parameters = Parameters(start, keys(start, ["amplitudes", "scale", "observation_sd"]), spread(shapes), 0.5)
    return parameters, parameters.vector(start), shapes.reshape(len(shapes), -1)


@pytest.mark.slow
def test_scoring_reaches_the_maximum_that_a_general_optimiser_finds(shapes):
    parameters, theta, y = problem(shapes, 0.5)
    best = minimize(
        lambda x: -log_posterior(parameters, x, y)[0], theta, bounds=Bounds(parameters.lower, parameters.upper)
    )
    # A tenth of a standard error in each parameter costs 0.005 nats.
    assert log_posterior(parameters, fit_gaussian(parameters, theta, y), y)[0] > -best.fun - 0.005 * parameters.size


def test_of_two_layers_that_come_to_one_scale_the_second_gives_way(shapes):
    parameters, theta, y = problem(shapes, 0.9, 0.9)
    twins, parted = (
        parameters.model(fit(parameters, theta, y).theta).layers for fit in (fisher_scoring, fit_distinct_layers)
    )
    np.testing.assert_allclose(twins[0].amplitudes, twins[1].amplitudes, rtol=0.05)  # Any split is as likely.
    assert parted[1].amplitudes.max() < parted[0].amplitudes.min() / 10
    # Each variance is known to sqrt(2 / 200), and the level averages twelve that overlap.
    assert np.sqrt(np.mean(parted[0].amplitudes ** 2)) == pytest.approx(0.02, rel=0.1)
