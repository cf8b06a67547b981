from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from support import kernel, large_deformation, mixed, pentagon, ring, sparse_fields, with_parts

from lddmm_cli.api import Layer, Model, simulate
from lddmm_cli.inference.bridges.grid import StepTrials
from lddmm_cli.inference.warps import paths
from lddmm_cli.inference.warps.deformation import Deformation, LandmarkWarp, grid_volumes

MODEL = Model(ring(7), np.zeros((7, 2)), (Layer(np.full((7, 2), 0.1), 0.7),))
MOVE = 0.3 * np.random.default_rng(0).normal(size=(7, 2))
GRID = np.stack(np.meshgrid(*[np.linspace(-2, 2, 80)] * 2, indexing="ij"), axis=-1)


def areas(deformation):
    return grid_volumes(deformation(GRID.reshape(-1, 2)).reshape(GRID.shape)) / grid_volumes(GRID)


@pytest.mark.slow
def test_a_flow_reaches_its_shape_and_comes_back_without_folding_where_a_thin_plate_spline_folds():
    goal = ring(7)
    goal[0] = [0.1, 0.5]
    assert areas(RBFInterpolator(ring(7), goal)).min() < 0
    for flow in paths.effect_path(MODEL, ring(7), goal - ring(7)), paths.spline_path(ring(7), goal):
        motion = np.sqrt(np.sum((goal - ring(7)) ** 2) / 7)
        points = GRID.reshape(-1, 2)
        np.testing.assert_allclose(flow(ring(7)), goal, atol=0.01 * motion)
        np.testing.assert_allclose(flow.inverse()(flow(points)), points, atol=0.01 * motion)
        assert areas(flow).min() > 0


def test_a_layer_of_scale_zero_takes_its_share_and_moves_no_other_point():
    far = 50 * ring(7)
    model = replace(MODEL, template=far, layers=(*MODEL.layers, Layer(np.full((7, 2), 0.2), 0.0)))
    small = 1e-3 * MOVE
    moved = paths.effect_path(model, far, small)(far) - far
    np.testing.assert_allclose(moved, small * 0.1**2 / (0.1**2 + 0.2**2), rtol=1e-3)


def weak(point):
    """A model that is all but linear, a shape, and the mean and variance of a coordinate's move at the point."""
    model = replace(MODEL, layers=(Layer(np.full((7, 2), 1e-3), 0.7),), observation_sd=1e-3)
    shape = ring(7) + 3e-3 * MOVE
    S = 1e-3 * kernel("gaussian", np.vstack([ring(7), point])[:, None] - ring(7), 0.7)
    gain = np.linalg.solve(S[:7] @ S[:7].T + 1e-6 * np.eye(7), S[:7] @ S[7])
    return model, shape, gain @ (shape - ring(7)), S[7] @ S[7] - gain @ S[:7] @ S[7]


@pytest.mark.slow
def test_for_weak_noise_the_likeliest_path_is_kriging_and_the_bridges_scatter_by_its_variance():
    point = np.array([[0.9, 0.3]])
    count = 150
    model, shape, mean, variance = weak(point)
    np.testing.assert_allclose(paths.likeliest_path(model, shape)(point)[0] - point[0], mean, rtol=0.02)
    flows, effective = paths.sample_bridges(model, shape, count, np.random.default_rng(0))
    moves = np.array([flow(point)[0] for flow in flows]) - point
    assert effective > 15 * count
    assert np.abs(moves.mean(0) - mean).max() < 4 * np.sqrt(variance / count)
    assert abs(moves.var(0, ddof=1).mean() / variance - 1) < 4 / np.sqrt(count)


@pytest.mark.parametrize("parts", ["", "translation", "rigid", "similarity modes"])
@pytest.mark.parametrize("base", [pentagon(), mixed(), mixed(d=3, moving=False)])
def test_passive_landmarks_reach_a_shape_in_its_own_pose(base, parts):
    model = with_parts(replace(base, observation_sd=1e-4), parts)
    warp = LandmarkWarp.from_flow(
        paths.likeliest_path(model, shape := simulate(model, 1, 40)[0] + 5 * bool(parts)), shape
    )
    assert warp.landmark_misses.max() < 0.01 * warp.rms_motion("translation")


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0.01, 0.0])
def test_a_large_deformation_is_matched_as_closely_as_can_be_followed(sd):
    model = with_parts(replace(large_deformation(), observation_sd=sd), "similarity modes")
    flow = paths.likeliest_path(model, shape := simulate(model, 1, 40)[0])
    assert flow.step_error <= paths.MAX_FLOW_ERROR
    assert LandmarkWarp.from_flow(flow, shape).landmark_misses.max() < 4 * 0.01


def test_a_dense_shape_with_a_gap_is_warped_as_a_plain_one_is_and_exact_takes_it_all_the_way(low_rank):
    model = sparse_fields()
    shape = simulate(model, 1, 20)[0]
    shape[3] = np.nan
    plain = LandmarkWarp.from_flow(paths.likeliest_path(model, shape), shape)
    low_rank()
    dense = LandmarkWarp.from_flow(paths.likeliest_path(model, shape), shape)
    np.testing.assert_allclose(dense.deformation(GRID[40]), plain.deformation(GRID[40]), atol=1e-8)
    assert np.nanmax(dense.with_exact_landmarks().landmark_misses) < 0.03 * np.nanmax(dense.landmark_misses)


@pytest.mark.slow
def test_random_paths_have_the_models_variance():
    model = with_parts(pentagon(0), "tails")
    rng = np.random.default_rng(0)
    count = 200
    trials = StepTrials(model)
    drawn = np.array([paths.random_path(trials, rng).end_landmarks for _ in range(count)])
    sizes = [np.log(np.sum((x - model.template) ** 2, axis=(1, 2))) for x in (drawn, simulate(model, 4000, 20))]
    assert abs(sizes[0].mean() - sizes[1].mean()) < 3.5 * sizes[1].std() / np.sqrt(count)


def test_the_changes_of_volume_add_up_to_that_of_a_carried_outline():
    deformation = Deformation((paths.effect_path(MODEL, ring(7), MOVE),))
    turn = np.linspace(0, 2 * np.pi, 2001)
    x, y = deformation(np.column_stack([np.cos(turn), np.sin(turn)])).T
    radii = np.sqrt((np.arange(100) + 0.5) / 100)
    angles = turn[:-1:20]
    disc = np.multiply.outer(radii, np.column_stack([np.cos(angles), np.sin(angles)])).reshape(-1, 2)
    change = deformation.volume_change(disc, 1.0)
    assert np.ptp(change) > 0.5
    assert np.pi * change.mean() == pytest.approx((x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, 1e-3)
