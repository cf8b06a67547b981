from dataclasses import replace

import numpy as np
import pytest
from support import jacobian, large_deformation, mixed, pentagon, sparse_fields, with_parts

from lddmm_cli.core.integrator import Integrator
from lddmm_cli.core.route import Route, bridge_steps
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.innovations import draw_innovations
from lddmm_cli.inference.bridges.proposals import ProposalFamily, ProposalLevel, log_weight_scatter
from lddmm_cli.inference.bridges.scores import BridgeOptions, score


def ladder_and_noise(model, shapes, steps, bridges):
    proposals = ProposalFamily(Route(Integrator(model), bridge_steps(model.time, steps)))
    return proposals, draw_innovations([np.random.default_rng(0)] * shapes, proposals.route, bridges)


def test_each_guide_is_better_than_the_last_where_deformation_is_large():
    y = simulate(large_deformation(), 8).reshape(8, -1)
    (proposals, z) = ladder_and_noise(large_deformation(), 8, 10, 64)
    scatters = [
        np.median(log_weight_scatter(proposals.build_guide(rung, y).sweep(z).log_weight))
        for rung in proposals.rungs[:-1]
    ]
    assert len(scatters) == 4
    assert (np.diff(scatters) < 0).all()


@pytest.mark.slow
def test_effort_goes_by_need(pool):
    large = large_deformation()
    few = BridgeOptions(bridges=64, steps=10, paths=0, max_bridges=512)
    small = replace(large, layers=(replace(large.layers[0], amplitudes=0.005 * np.ones((20, 2))),))
    shapes = simulate(small, 4)
    shapes[3, 0] = np.nan
    assert score(small, shapes, few).rung.tolist() == [ProposalLevel.SHARED] * 3 + [ProposalLevel.FROZEN]
    assert np.median(score(large, simulate(large, 5), few, pool=pool).rung) == ProposalLevel.TEMPERED
    assert score(large, simulate(large, 5), replace(few, min_ess=0)).rung.max() == ProposalLevel.IMPROVED


@pytest.mark.slow
def test_a_large_deformation_has_a_likelihood_that_repeats(pool):
    """By default. Plain bridges under the shape's own guide scatter by 1 to 3 nats."""
    model = large_deformation()
    shapes = simulate(model, 2)
    options = BridgeOptions(paths=0, steps=10)
    # Copies of a shape would get the same random numbers, so each repeat has a seed of its own.
    found = [score(model, shapes, options, seed, pool=pool).log_likelihood for seed in range(5)]
    assert 0 < np.sqrt(np.var(found, axis=0, ddof=1).mean()) < 0.6


@pytest.mark.parametrize(("moving", "rung"), [(True, ProposalLevel.OWN), (False, ProposalLevel.FROZEN)])
def test_the_slope_in_the_innovations_matches_finite_differences(moving, rung):
    model = with_parts(mixed(moving=moving), "pointwise modes tails rigid")
    proposals, z = ladder_and_noise(model, 1, 2, 16)
    guide = proposals.build_guide(rung, simulate(model, 1, 10).reshape(1, -1))
    expected = jacobian(lambda step: guide.sweep(z + step[:, None]).log_weight[0], np.zeros(z.shape[1])).T
    slope = guide.innovation_gradient(guide.sweep(z))[0]
    np.testing.assert_allclose(slope[:-1], expected[:-1], atol=1e-6)
    assert np.corrcoef(slope[-1], expected[-1])[0, 1] > 0.9


@pytest.mark.parametrize("parts", ["", "pointwise tails similarity"])
def test_a_guide_adopts_the_bridges_of_another(parts):
    model = with_parts(mixed(moving=False), parts)
    y = simulate(model, 1, 10).reshape(1, -1)
    (proposals, z) = ladder_and_noise(model, 1, 4, 16)
    y[0, :2] = np.nan
    theirs = proposals.build_guide(ProposalLevel.FROZEN, y).sweep(z)
    guide = proposals.build_guide(ProposalLevel.OWN, y)
    np.testing.assert_allclose(guide.sweep(guide.recover_innovations(theirs, z[..., ::-1])).x, theirs.x, atol=1e-9)
    # Its own bridges come back with the innovations that they had, and with others only if `fresh_log_weight` differs.
    np.testing.assert_allclose(guide.recover_innovations(guide.sweep(z), z), z, atol=1e-7)


@pytest.mark.parametrize("parts", ["", "pointwise modes tails similarity"])
def test_a_dense_shape_gets_the_same_bridges_without_whole_matrices(parts, low_rank):
    model = sparse_fields(parts=parts)
    y = simulate(model, 1, 10).reshape(1, -1)
    (proposals, z) = ladder_and_noise(model, 1, 5, 16)
    y[0, 2:4] = np.nan
    whole = proposals.build_guide(ProposalLevel.FROZEN, y).sweep(z).log_weight
    low_rank()
    proposals, _ = ladder_and_noise(model, 1, 5, 16)
    assert proposals.rungs == [ProposalLevel.SHARED, ProposalLevel.FROZEN, ProposalLevel.TEMPERED]
    np.testing.assert_allclose(proposals.build_guide(ProposalLevel.FROZEN, y).sweep(z).log_weight, whole, atol=1e-8)


def test_an_exact_observation_needs_a_path():
    assert ladder_and_noise(pentagon(0), 1, 5, 16)[0].rungs[0] == ProposalLevel.OWN
