from dataclasses import replace

import numpy as np
import pytest
from support import NOISE, pentagon

from lddmm_cli.core.model import Layer
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank
from lddmm_cli.inference.em import fit
from lddmm_cli.inference.em.fit import EMOptions, fit_em
from lddmm_cli.inference.em.state import HISTORY_COLUMNS, EMState
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.vector import Parameters, parameter_keys
from lddmm_cli.io.checkpoint import Checkpoint

MODEL = replace(pentagon(0.03), layers=(Layer(1.3 * pentagon().layers[0].amplitudes, 0.9),))
ESTIMATED = parameter_keys(MODEL, ["template", *NOISE])


def climbing(slope, iterations, traced_rise, damping=0.5):
    """Return a run that moves by half a standard error an iteration, up a ridge in one of 500 parameters."""
    template = np.random.default_rng(0).normal(size=(250, 2))
    model = replace(MODEL, template=template, momentum=0 * template, layers=(Layer(0 * template + 1, 1.0),))
    along = np.eye(500)[0]
    theta = np.outer(np.arange(iterations + 1) / 2, along)
    gradient = np.tile(slope * along, (iterations, 1))
    state = EMState(10, 0.0, damping, theta, gradient, np.zeros((iterations, len(HISTORY_COLUMNS))), (None,), theta[:0])
    information = BlockPlusLowRank.from_blocks(np.ones((500, 1, 1)))
    state.history[:, -3:] = state.measure_accuracy(Parameters(model, [Key("template")], 1.0, None), information)
    state.trace["log_likelihood_se"][:] = 1.0
    state.trace["objective"][:] = traced_rise * np.arange(iterations)
    return state


def test_a_ridge_is_not_averaged_away_among_many_parameters():
    state = climbing(slope=1.0, iterations=12, traced_rise=0.5)
    assert state.estimate_error < 0.05
    assert state.trace["rise"][-1] == pytest.approx(0.5)
    assert state.is_rising


def test_a_slow_pace_is_level_unless_the_run_was_braked():
    assert not climbing(slope=0.1, iterations=12, traced_rise=0.05).is_rising
    assert climbing(slope=0.1, iterations=12, traced_rise=0.05, damping=0.05).is_rising


def test_only_a_long_run_may_go_by_its_estimates_of_the_objective():
    assert climbing(slope=1.0, iterations=12, traced_rise=0.0).is_rising
    assert not climbing(slope=1.0, iterations=20, traced_rise=0.0).is_rising
    assert climbing(slope=1.0, iterations=20, traced_rise=0.5).is_rising


@pytest.mark.slow
def test_a_converged_run_gains_nothing_by_going_on(pool, monkeypatch):
    shapes = simulate(MODEL, 800, 40)
    states = []
    found = fit_em(MODEL, shapes, ESTIMATED, pool=pool, checkpoint=lambda state, model: states.append(state))
    monkeypatch.setattr(fit, "_has_settled", lambda state, options: False)
    longer = EMOptions(max_iterations=found.trace.iterations + 25)
    later = fit_em(MODEL, shapes, ESTIMATED, longer, pool=pool, state=states[-1])
    options = BridgeOptions(bridges=128, steps=10, paths=0)
    models = found.iterates[0], found.model, later.model
    start, stop, end = (score(model, shapes, options, pool=pool).log_likelihood.sum() for model in models)
    assert found.converged
    assert end - stop < 2 < stop - start


@pytest.mark.slow
def test_observation_sd_is_held_only_if_a_layer_of_scale_0_can_stand_in_for_it():
    model = replace(MODEL, layers=(*MODEL.layers, Layer(np.full((5, 2), 0.02), 0.0)), observation_sd=0.15)
    shapes = simulate(model, 30, 10)
    everything = parameter_keys(model, ["template", *NOISE, "observation_sd"])
    for estimated in everything, [key for key in everything if key != Key("amplitudes", 1)]:
        found = fit_em(model, shapes, estimated, EMOptions(max_iterations=4))
        held = len({iterate.observation_sd for iterate in found.iterates}) == 1
        assert held == (estimated is everything)
        assert not held or np.isinf(found.standard_errors[Key("observation_sd")])


@pytest.mark.slow
def test_a_run_resumes_exactly(pool, tmp_path):
    checkpoint = Checkpoint(tmp_path / "state", {})
    arguments = MODEL, simulate(MODEL, 60, 10), ESTIMATED, EMOptions()
    whole = fit_em(*arguments, checkpoint=lambda state, model: len(state.history) == 2 and checkpoint.save(state))
    again = fit_em(*arguments, pool=pool, state=checkpoint.load(EMState))
    np.testing.assert_array_equal(again.model.layers[0].amplitudes, whole.model.layers[0].amplitudes)
    np.testing.assert_array_equal(again.maxima[0].layers[0].scale, whole.maxima[0].layers[0].scale)
