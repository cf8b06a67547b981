from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import RECIPE, ring

from lddmm_cli import api
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.cross_validation.bending import Bending, choose_bending, with_straight_modes
from lddmm_cli.inference.cross_validation.folds import FoldModel
from lddmm_cli.inference.linear.distribution import ShapeDistribution
from lddmm_cli.stats.regression import MeanEstimate
from lddmm_cli.stats.sample import Sample

pytestmark = pytest.mark.usefixtures("only_tuning_in_full")


def with_strong_modes(amplitude):
    """Return a ring whose three modes move it by about a fifth of its radius, beside a layer of this amplitude."""
    layers_only = Model(ring(8), np.zeros((8, 2)), (Layer(np.full((8, 2), amplitude), 0.6),), 0.02)
    return layers_only.with_modes(0.08 / amplitude * np.random.default_rng(0).normal(size=(3, 16)))


def test_straight_modes_beside_weak_layers_give_the_gaussian_of_the_smooth_modes():
    bent = with_strong_modes(1e-5)
    kernel = np.exp(-np.sum((ring(8)[:, None] - ring(8)) ** 2, axis=2) / (2 * 0.6**2))
    moves = (kernel @ (1e-5 * bent.layers[0].modes)).reshape(3, 16)
    law = multivariate_normal(ring(8).ravel(), moves.T @ moves + 0.02**2 * np.eye(16))
    rows = law.rvs(10, random_state=0)
    options = BridgeOptions(bridges=16, paths=0)
    straight, by_the_flow = (score(x, rows.reshape(-1, 8, 2), options) for x in (with_straight_modes(bent), bent))
    np.testing.assert_allclose(straight.log_likelihood, law.logpdf(rows), atol=1e-3)
    assert np.abs(by_the_flow.log_likelihood - law.logpdf(rows)).max() > 1


@pytest.mark.slow
@pytest.mark.parametrize("truth", Bending)
def test_left_out_shapes_tell_how_much_the_flow_bends(truth, pool):
    model = with_strong_modes(0.08)
    if truth is Bending.NOTHING:
        shapes = next(ShapeDistribution(replace(model, linearised=True)).sample_chunks(64)).shapes
    else:
        shapes = simulate(model if truth is Bending.ALL else with_straight_modes(model), 64, 20)
    sample = Sample.from_shapes(shapes)
    folds = [FoldModel(model, np.arange(64) % 4 == fold, sample.effects) for fold in range(4)]
    assert choose_bending(folds, folds, sample, False, 0, pool) is truth


@pytest.fixture(scope="module")
def straight_study(tmp_path_factory):
    """Return shapes that vary along straight lines, and the file of the recipe's fit to the first 60."""
    shapes = simulate(with_straight_modes(with_strong_modes(0.005)), 160, 20)
    path = tmp_path_factory.mktemp("straight") / "fit.h5"
    api.fit_em(shapes[:60], RECIPE | {"fit_em": {"score_bridges": 16}}).save(path)
    return shapes, path


@pytest.fixture(scope="module")
def linear_fit(straight_study):
    shapes, _ = straight_study
    return api.fit_linear(shapes[:60], RECIPE | {"fit_linear": {"pilot": False}})


@pytest.mark.slow
def test_fit_em_does_not_lose_to_fit_linear_where_the_flow_would(straight_study, linear_fit):
    shapes, path = straight_study
    fit = api.open_result(path)
    linear = api.score(linear_fit, shapes[60:]).log_likelihood
    gain = MeanEstimate.of(api.score(fit, shapes[60:]).log_likelihood - linear)
    aligned = api.bridge(fit, shapes[60:], {"bridge": {"bridges": 16, "min_ess": 0, "paths": 0}})["data/shapes"]
    bent = score(fit.model.with_smooth_modes(), aligned, BridgeOptions(paths=0)).log_likelihood
    assert fit.model.straight_modes is not None
    assert gain.mean > -0.1
    assert MeanEstimate.of(bent - linear).significant_sign < 0


@pytest.mark.slow
def test_straight_modes_are_inherited_and_warp_all_space(straight_study, linear_fit, run):
    _, path = straight_study
    fit = api.open_result(path)
    run("simulate", path, "--samples", "4", "-o", "drawn.h5")
    np.testing.assert_array_equal(api.open_result("drawn.h5").model.straight_modes, fit.model.straight_modes)
    points = fit.model.template + 0.01
    moved, as_linear = (x.warp(points, shape=1, keep_pose=True) for x in (fit, linear_fit))
    assert np.linalg.norm(moved - as_linear) < np.linalg.norm(as_linear - points) / 10
