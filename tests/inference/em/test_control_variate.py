from dataclasses import replace

import numpy as np
import pytest
from support import NOISE, pentagon

from lddmm_cli.core.model import Layer
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.em import control_variate, fit, initialisation
from lddmm_cli.inference.em.fit import EMOptions, fit_em
from lddmm_cli.inference.em.state import EMState
from lddmm_cli.inference.parameters.kind import Key
from lddmm_cli.inference.parameters.vector import keys
from lddmm_cli.io.checkpoint import Checkpoint

pytestmark = pytest.mark.slow

MODEL = replace(
    pentagon(0.03), layers=(replace(pentagon().layers[0], amplitudes=1.3 * pentagon().layers[0].amplitudes),)
)
ESTIMATED = keys(MODEL, ["template", *NOISE])


def test_it_reaches_the_maximum_of_plain_em_with_fewer_bridges(pool, monkeypatch):
    shapes, states = simulate(MODEL, 1200, 40), []
    found = fit_em(MODEL, shapes, ESTIMATED, pool=pool, checkpoint=lambda state, model: states.append(state))
    monkeypatch.setattr(initialisation, "MANY", np.inf)
    plain = fit_em(MODEL, shapes, ESTIMATED, EMOptions(bridges=64, tolerance=0.1), pool=pool)

    def distance(model):
        gaps = [(key.value(model) - key.value(plain.model)) / plain.standard_errors[key] for key in ESTIMATED]
        return np.sqrt(np.mean(np.concatenate(gaps, axis=None) ** 2))

    # Each has a distance and a Monte Carlo error within its tolerance. The linearised start is far beyond that.
    assert (
        found.converged and distance(found.model) < np.hypot(0.2, 0.1) * np.sqrt(2) < distance(found.iterates[0]) / 1.5
    )
    assert states[-1].correcting and np.mean([x.iterations for x in states[-1].samplers]) <= 3 < len(plain.iterates)


def test_weak_noise_needs_bridges_to_only_a_few_shapes():
    weak = replace(
        MODEL, layers=(replace(MODEL.layers[0], amplitudes=MODEL.layers[0].amplitudes / 60),), observation_sd=1e-3
    )
    states = []
    found = fit_em(weak, simulate(weak, 200, 10), ESTIMATED, checkpoint=lambda state, model: states.append(state))
    assert found.converged and np.mean([x.iterations > 0 for x in states[-1].samplers]) < 0.6


@pytest.mark.parametrize("count", [30, 60])
def test_observation_sd_is_held_only_if_a_layer_of_scale_0_can_stand_in_for_it(count):
    model = replace(MODEL, layers=(*MODEL.layers, Layer(np.full((5, 2), 0.02), 0.0)), observation_sd=0.15)
    shapes, everything = simulate(model, count, 10), keys(model, ["template", *NOISE, "observation_sd"])
    for estimated in everything, [key for key in everything if key != Key("amplitudes", 1)]:
        found = fit_em(model, shapes, estimated, EMOptions(max_iterations=4))
        held = len({x.observation_sd for x in found.iterates}) == 1
        assert held == (estimated is everything and count >= initialisation.MANY)
        assert not held or np.isinf(found.standard_errors[Key("observation_sd")])


@pytest.mark.parametrize("visits", [6, 24, 30, 60])
def test_each_visited_group_has_an_equal_share(visits):
    weights, error = control_variate._weights(visits, 1.5, 0.2)
    np.testing.assert_allclose(np.bincount(np.arange(visits) % 24, weights), 1 / min(visits, 24))
    assert error == pytest.approx(np.sqrt(1.5 * weights @ weights)) and (error <= 0.2) == (visits == 60)


def test_it_resumes_exactly_and_gives_way_to_plain_em(pool, tmp_path, monkeypatch):
    monkeypatch.setattr(fit, "MOST_ITERATIONS", 3)
    checkpoint, arguments = (
        Checkpoint(tmp_path / "state", {}),
        (MODEL, simulate(MODEL, 60, 10), ESTIMATED, EMOptions()),
    )
    whole = fit_em(*arguments, checkpoint=lambda state, model: len(state.history) == 2 and checkpoint.save(state))
    again = fit_em(*arguments, pool=pool, state=checkpoint.load(EMState))
    assert whole.converged and np.isinf(whole.trace.distance[3]) and np.isfinite(whole.trace.distance[2])
    np.testing.assert_array_equal(again.model.layers[0].amplitudes, whole.model.layers[0].amplitudes)
