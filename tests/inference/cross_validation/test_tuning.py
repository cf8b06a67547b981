"""Whole fits with the recipe that `init` writes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import RECIPE, anatomy, pentagon, with_parts

from lddmm_cli import api
from lddmm_cli.core.model import Layer
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.cross_validation.tuning import TuningOptions, tune_covariance
from lddmm_cli.inference.endpoints import align_like_data
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.descriptive import sample_covariance
from lddmm_cli.stats.sample import Sample

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("only_tuning_in_full")]

FEW = {"bridge": {"bridges": 32, "max_bridges": 32, "paths": 0, "steps": 10}}
# No test here reads the scores that a fit gives its own shapes.
CONFIG = RECIPE | {"fit_em": {"score_bridges": 16}}


@pytest.fixture(scope="module")
def shapes():
    return simulate(anatomy(), 660, 20)


@pytest.fixture(scope="module")
def fit(shapes):
    return api.fit_em(shapes[:60], CONFIG)


def test_modes_and_tails_bring_the_fit_near_the_truth(shapes, fit):
    plain = api.fit_em(shapes[:60], {**CONFIG, "model": RECIPE["model"] | {"modes": "off", "tails": "off"}})
    truth = with_parts(anatomy(), "rigid")
    options = api.BridgeOptions(bridges=64, paths=0)
    ours, without = (api.score(x, shapes[60:260], options).log_likelihood for x in (fit, plain))
    best = api.score(truth, align_like_data(truth, shapes[60:260]), options).log_likelihood
    assert (ours - without).mean() > 4 * (ours - without).std() / np.sqrt(200)
    assert (best - ours).mean() < (best - without).mean() / 2
    assert 4 <= fit.model.tails < 20


def test_the_number_of_modes_is_capped_and_what_is_given_is_held(shapes):
    model = {"modes": 3, "tails": 7, "observation_sd": 0.01, "noise": {"amplitudes": 0.01, "scale": 0.5}}
    options = {"estimate": "template", "max_iterations": 2, "score_bridges": 16}
    found = api.fit_em(shapes, {"model": model | {"calibrate": False}, "fit_em": options}).model
    assert (found.mode_count, found.tails, found.observation_sd) == (3, 7, 0.01)
    assert (found.layers[0].amplitudes == 0.01).all()
    variances = [np.linalg.eigvalsh(sample_covariance(x))[-2:] for x in (simulate(found, 20_000, 10), shapes)]
    # The variance of 660 Student variates of 8 degrees is known to sqrt(3.5 / 660).
    np.testing.assert_allclose(*variances, rtol=3 * np.sqrt(3.5 / 660))


def test_simulated_shapes_are_aligned(fit):
    for some in api.simulate(fit, 50, 20), fit["simulated"]:
        np.testing.assert_allclose(Alignment("rigid", fit["frame/reference"]).transform(some), some, atol=1e-10)


def test_the_mean_stays_on_the_data_although_the_modes_drift(pool):
    start = replace(pentagon(), layers=(Layer(pentagon().layers[0].amplitudes / 2, 0.9),))
    shapes = simulate(start.with_modes(2 * np.random.default_rng(0).normal(size=(2, 10))), 100, 20)
    model, *_ = tune_covariance(
        start,
        Sample.from_shapes(shapes),
        parameter_keys(start, ["template", "amplitudes"]),
        TuningOptions(modes=4),
        pool=pool,
    )
    drawn = simulate(model, 100_000, 20, pool=pool)
    drift = np.linalg.norm(shapes.mean(0) - model.template)
    # The drift is measured on 128 pairs of paths, in which it is a square: it is known to sqrt(2 / 128) of itself.
    error = np.hypot(drift * np.sqrt(2 / 128), np.linalg.norm(drawn.std(0)) / np.sqrt(100_000))
    assert np.linalg.norm(drawn.mean(0) - shapes.mean(0)) < 3 * error < drift


def test_units_and_origin_change_nothing(shapes, fit):
    other = api.fit_em(250 * shapes[:60] + [1e4, -3e3], CONFIG)
    new = shapes[60:80].copy()
    new[::2, 3] = np.nan
    a = api.bridge(fit, new, FEW)
    b = api.bridge(other, 250 * new + [1e4, -3e3], FEW)
    dimensions = np.where(np.isnan(new[:, 3, 0]), 15, 17)
    np.testing.assert_allclose(b["log_likelihood"], a["log_likelihood"] - dimensions * np.log(250), atol=1e-2)
    np.testing.assert_allclose(b["atypicality/percentile"], a["atypicality/percentile"], atol=1e-2)
    np.testing.assert_allclose((b["conditional_mean"] - [1e4, -3e3]) / 250, a["conditional_mean"], atol=1e-4)


@pytest.mark.parametrize("d", [pytest.param(2, marks=pytest.mark.validation), 3])
def test_rotation_changes_nothing_but_the_monte_carlo_error(d, shapes):
    shapes = shapes if d == 2 else np.concatenate([shapes, shapes[::-1, ::-1, :1] / 2], axis=2)
    R = Rotation.from_rotvec([0.5 * (d - 2), 0, 0.7]).as_matrix()[:d, :d]
    training = shapes[:40].copy()
    new = shapes[60:100]
    training[::4, 2] = np.nan
    fits = [api.fit_em(x, {**CONFIG, "data": {"align": "similarity"}}) for x in (training, training @ R)]
    a, b = (api.bridge(x, new, {"bridge": {"paths": 0}}) for x in fits)
    # Each fit is within 0.2 standard errors in P parameters, which moves a shape's score by 0.2 sqrt(P / 40).
    P = 10 * d + 30 * d * (d + 1) / 2
    error = np.sqrt(2 * 0.2**2 * P / 40 + a["log_likelihood_se"] ** 2 + b["log_likelihood_se"] ** 2)
    assert (np.abs(a["log_likelihood"] - b["log_likelihood"]) < error).all()
    assert np.abs(a["atypicality/percentile"] - b["atypicality/percentile"]).max() < 2
