from dataclasses import replace

import numpy as np
import pytest
from support import increment, mixed, with_parts

from lddmm_cli.core.flow import Flow
from lddmm_cli.core.integrator import Integrator


def some_flow(model, steps=10):
    integrator = Integrator(model)
    dt = np.full(steps, model.time / steps)
    return Flow(
        integrator, integrator.start, integrator.draw_increments(np.random.default_rng(1), dt, 1, 1)[:, 0, :, 0], dt
    )


@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize(("kernel", "d"), [("gaussian", 2), ("gaussian", 3), ("bspline", 2)])
def test_passive_points_on_the_landmarks_land_where_those_do(kernel, d, moving):
    model = with_parts(mixed(kernel, d, moving), "hosts modes")
    flow = some_flow(model)
    lanes = np.repeat(flow.dW[:, None, :, None], 16, axis=-1)
    own = flow.integrator.advance(flow.integrator.initial_states(1, 16), lanes, flow.dt)[0, : 3 * d, 0].reshape(3, d)
    assert np.abs(own - model.template).max() > 0.1
    np.testing.assert_allclose(flow(np.tile(model.template, (13, 1))), np.tile(own, (13, 1)), atol=1e-12)
    np.testing.assert_allclose(flow.end_landmarks, own, atol=1e-12)


@pytest.mark.parametrize("moving", [False, True])
def test_a_passive_point_is_a_landmark_without_fields_or_momentum(moving):
    model = with_parts(mixed(moving=moving), "pointwise")
    point = [[0.2, -0.1]]
    flow = some_flow(model)
    *smooth, own = model.layers
    layers = [replace(x, hosts=np.arange(3)) if x.centres is None else x for x in smooth]
    layers.append(replace(own, amplitudes=np.pad(own.amplitudes, [(0, 1), (0, 0)])))
    start = np.array([np.vstack([model.template, point]), np.pad(model.momentum, [(0, 1), (0, 0)])])
    larger = replace(model, template=start[0], momentum=start[1], layers=tuple(layers))
    x = start.ravel()
    for dW, dt in zip(np.pad(flow.dW, [(0, 0), (0, 2)]), flow.dt, strict=True):
        first = increment(larger, x, dW, dt)
        x = x + (first + increment(larger, x + first, dW, dt)) / 2
    np.testing.assert_allclose(flow(np.array(point))[0], x[6:8], atol=1e-11)


def test_the_way_back_errs_less_with_every_halving_and_the_flow_knows_by_how_much():
    flow = some_flow(with_parts(mixed(), "pointwise modes"), 4)
    misses = []
    points = np.random.default_rng(0).normal(0, 0.5, (200, 2))
    for _ in range(3):
        there = flow(points)
        misses.append(np.abs(flow.inverse()(there) - points).max() / np.sqrt((there - points).var(0).sum()))
        assert misses[-1] < 1.5 * flow.step_error
        flow = flow.with_halved_steps()
    assert misses[0] > 6 * misses[1] > 36 * misses[2] > 0  # Heun's error there and back is of third order.
