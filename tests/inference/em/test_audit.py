from dataclasses import replace

import numpy as np
import pytest
from support import NOISE, large_deformation, pentagon

from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel
from lddmm_cli.inference.em import fit
from lddmm_cli.inference.em.audit import replay_e_step_weights
from lddmm_cli.inference.em.fit import EMOptions, fit_em
from lddmm_cli.inference.parameters.vector import parameter_keys

pytestmark = pytest.mark.slow


def test_a_replay_gives_the_mean_weights_of_a_small_e_step():
    """Two pairs, of which the E-step draws two: the weights follow by counting the four cases."""
    weights = np.array([0.6, 0.05, 0.3, 0.05])
    rng = np.random.default_rng(0)
    share = (1 + 2 * (2 * 0.9 - 1 / 2)) / 4  # Jackknifed: twice the plain share, less the mean of 0 and 1
    # A share has a standard deviation of 0.5 in each of 500 replays.
    expected = [share * 2 / 3, (1 - share) / 2, share / 3, (1 - share) / 2]
    np.testing.assert_allclose(replay_e_step_weights(weights, 4, 0, rng), expected, atol=4 * 0.5 / np.sqrt(500))
    np.testing.assert_allclose(replay_e_step_weights(weights, 4, 20, rng), weights, atol=4 * 0.4 / np.sqrt(500))


def test_a_large_deformation_comes_back(pool):
    truth = large_deformation()
    found = fit_em(truth, simulate(truth, 40), parameter_keys(truth, NOISE), pool=pool)
    (layer,) = found.model.layers
    assert found.converged
    assert np.median(found.rungs) == ProposalLevel.TEMPERED
    assert layer.scale == pytest.approx(0.45, rel=0.1)
    assert np.exp(np.log(layer.amplitudes).mean()) == pytest.approx(0.18, rel=0.1)


def test_a_biased_e_step_is_not_called_converged(pool, monkeypatch):
    """Such shapes are held on a guide that is too poor for them, and the tolerance lets any run stop.

    The bias is just over one standard error of 40 shapes, and so about two of these 160.
    """
    monkeypatch.setattr(
        ProposalFamily, "scatter_limit", lambda proposals, rung, limits: np.inf if rung == ProposalLevel.OWN else 0
    )
    monkeypatch.setattr(fit, "_MAX_DOUBLINGS", 0)
    truth = large_deformation()
    found = fit_em(truth, simulate(truth, 160), parameter_keys(truth, NOISE), EMOptions(tolerance=100), pool=pool)
    assert found.trace.distance[-1] < 100
    assert found.bias > 1
    assert not found.converged


def test_bias_doubles_the_effort_and_the_average_starts_again(monkeypatch):
    verdicts = iter([3.0, 0.2])
    efforts = []
    monkeypatch.setattr(fit, "audit", lambda *x: efforts.append(x[4].bridges) or next(verdicts))
    weak = replace(pentagon(0.05), layers=(replace(pentagon().layers[0], amplitudes=np.full((5, 2), 0.03)),))
    found = fit_em(weak, simulate(weak, 30, 10), parameter_keys(weak, NOISE))
    assert efforts == [16, 32]
    assert found.converged
    assert found.bias == 0.2
    assert np.isinf(found.trace.distance).sum() == 2 * 7  # An average needs the later four of eight iterations.
