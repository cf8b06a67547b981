"""The shares of the variance agree with simulations of each part of a model alone."""

from dataclasses import replace

import numpy as np
import pytest
from support import mixed, ring, sparse_fields, unposed, with_parts

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.covariance.matrices import BlockPlusLowRank
from lddmm_cli.report.variance import idle_layer_rows
from lddmm_cli.views.variance import VarianceParts, format_share, strongest_modes

SAMPLES = 6000


def weakened(model):
    """Make the noise so weak that the flow is all but linear."""
    layers = tuple(replace(layer, amplitudes=0.01 * layer.amplitudes) for layer in model.layers)
    return replace(model, layers=layers, observation_sd=0.01 * model.observation_sd)


def simulated_covariance(model):
    """Return the covariance of simulated shapes, less any rigid motion."""
    shapes = simulate(replace(model, pose=None), SAMPLES, 20, seed=1).reshape(SAMPLES, -1)
    if model.pose:
        basis = unposed(model.template, "rigid")
        shapes = shapes @ basis @ basis.T
    return np.cov(shapes.T)


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("d", [2, 3])
def test_each_part_holds_the_variance_that_it_gives_a_simulation(d, moving):
    model = weakened(with_parts(mixed(d=d, moving=moving), "pointwise modes rigid"))
    parts = VarianceParts.of(model)
    whole = np.trace(simulated_covariance(model))
    assert parts.total_variance == pytest.approx(whole, rel=0.05)
    for index, layer in enumerate(model.with_modes(None).layers):
        alone = simulated_covariance(replace(model, layers=(layer,), observation_sd=0))
        assert parts.share(parts.layers[index]) == pytest.approx(np.trace(alone) / whole, rel=0.08)
    without_modes = np.trace(simulated_covariance(model.with_modes(None)))
    assert parts.share(parts.modes) == pytest.approx(1 - without_modes / whole, abs=0.03)
    dimensions = unposed(model.template, "rigid").shape[1]
    assert parts.share(parts.error) == pytest.approx(dimensions * model.observation_sd**2 / whole, rel=0.05)


def test_the_strongest_modes_make_up_what_the_modes_add():
    model = with_parts(mixed(moving=False), "modes tails rigid")
    modes = strongest_modes(model, 5)
    assert len(modes) == 2
    np.testing.assert_allclose(np.einsum("kia,kib->iab", modes, modes), VarianceParts.of(model).modes, atol=1e-10)


def test_a_dense_shape_is_split_without_its_whole_covariance(low_rank, monkeypatch):
    model = sparse_fields(parts="pointwise modes rigid")
    expected = VarianceParts.of(model)
    low_rank()
    monkeypatch.setattr(BlockPlusLowRank, "to_array", lambda _: pytest.fail("formed whole"))
    monkeypatch.setattr("lddmm_cli.inference.linear.frozen.FullMatrix", lambda _: pytest.fail("formed whole"))
    found = VarianceParts.of(model)
    np.testing.assert_allclose(found.modes, expected.modes, atol=1e-12)
    np.testing.assert_allclose(list(found.layers.values()), list(expected.layers.values()), atol=1e-12)


def test_a_measured_layer_counts_as_digitising_error():
    layers = Layer(np.full((4, 2), 2.0), 0.0), Layer(np.ones((4, 2)), 0.0, measured=True)
    parts = VarianceParts.of(Model(ring(4), np.zeros((4, 2)), layers, observation_sd=1.0))
    assert list(parts.layers) == [0]
    assert parts.share(parts.error) == pytest.approx(2 / 6)


@pytest.mark.parametrize(("weight", "idle"), [(0.5, False), (30, True)])
def test_layers_that_hold_almost_nothing_are_said_to(weight, idle):
    model = Model(ring(6), np.zeros((6, 2)), (Layer(np.full((6, 2), 0.01), 0.5),), 0.001)
    model = model.with_modes(np.full((1, 12), weight))
    assert bool(idle_layer_rows(model, VarianceParts.of(model))) == idle


def test_a_share_is_not_rounded_to_nothing_or_to_everything():
    assert [format_share(x) for x in (0, 0.001, 0.42, 0.999, 1)] == ["0%", "<1%", "42%", ">99%", "100%"]
