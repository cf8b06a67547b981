"""Whole fits with the recipe that `init` writes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import RECIPE, anatomy, with_parts

from lddmm_cli import api
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.endpoints import as_seen
from lddmm_cli.shapes.alignment import Frame
from lddmm_cli.shapes.statistics import sample_covariance

FEW = {"bridge": {"bridges": 32, "max_bridges": 32, "paths": 0, "steps": 10}}


@pytest.fixture(scope="module")
def shapes():
    return simulate(anatomy(), 660, 20)


@pytest.fixture(scope="module")
def fit(shapes):
    return api.fit_em(shapes[:60], RECIPE)


def test_modes_and_tails_bring_the_fit_near_the_truth(shapes, fit):
    plain = api.fit_em(shapes[:60], {**RECIPE, "model": RECIPE["model"] | {"modes": "off", "tails": "off"}})
    truth = with_parts(anatomy(), "rigid")
    ours, without = (api.score(x, shapes[60:260]).log_likelihood for x in (fit, plain))
    best = api.score(truth, as_seen(truth, shapes[60:260])).log_likelihood
    assert (ours - without).mean() > 4 * (ours - without).std() / np.sqrt(200)
    assert (best - ours).mean() < (best - without).mean() / 2 and 4 <= fit.model.tails < 20


def test_the_number_of_modes_is_capped_and_what_is_given_is_held(shapes):
    model = {"modes": 3, "tails": 7, "observation_sd": 0.01, "noise": {"amplitudes": 0.01, "scale": 0.5}}
    found = api.fit_em(shapes, {"model": model, "fit_em": {"estimate": "template", "score_bridges": 16}}).model
    assert (found.mode_count, found.tails, found.observation_sd) == (3, 7, 0.01)
    assert (found.layers[0].amplitudes == 0.01).all()
    variances = [np.linalg.eigvalsh(sample_covariance(x))[-2:] for x in (simulate(found, 20_000, 10), shapes)]
    # The variance of 660 Student variates of 8 degrees is known to sqrt(3.5 / 660).
    np.testing.assert_allclose(*variances, rtol=3 * np.sqrt(3.5 / 660))


def test_simulated_shapes_are_aligned_and_centred_on_the_data(fit):
    drawn, data = api.simulate(fit, 20_000, 20), fit["data/shapes"]
    for some in drawn[:50], fit["simulated"]:
        np.testing.assert_allclose(Frame("rigid", fit["frame/reference"]).align(some), some, atol=1e-10)
    assert (np.abs(drawn.mean(0) - data.mean(0)) < 4.5 * drawn.std(0) / np.sqrt(20_000)).all()


def test_units_and_origin_change_nothing(shapes, fit):
    other = api.fit_em(250 * shapes[:60] + [1e4, -3e3], RECIPE)
    new = shapes[60:80].copy()
    new[::2, 3] = np.nan
    a, b = api.bridge(fit, new, FEW), api.bridge(other, 250 * new, FEW)
    dimensions = np.where(np.isnan(new[:, 3, 0]), 15, 17)
    np.testing.assert_allclose(b["log_likelihood"], a["log_likelihood"] - dimensions * np.log(250), atol=1e-2)
    np.testing.assert_allclose(b["atypicality/percentile"], a["atypicality/percentile"], atol=1e-2)
    np.testing.assert_allclose((b["conditional_mean"] - [1e4, -3e3]) / 250, a["conditional_mean"], atol=1e-4)


@pytest.mark.parametrize("d", [2, 3])
def test_rotation_changes_nothing_but_the_monte_carlo_error(d, shapes):
    shapes = shapes if d == 2 else np.concatenate([shapes, shapes[::-1, ::-1, :1] / 2], axis=2)
    R = Rotation.from_rotvec([0.5 * (d - 2), 0, 0.7]).as_matrix()[:d, :d]
    training, new = shapes[:40].copy(), shapes[60:100]
    training[::4, 2] = np.nan
    fits = [api.fit_em(x, {**RECIPE, "data": {"align": "similarity"}}) for x in (training, training @ R)]
    a, b = (api.bridge(x, new, {"bridge": {"paths": 0}}) for x in fits)
    # Each fit is within 0.2 standard errors in P parameters, which moves a shape's score by 0.2 sqrt(P / 40).
    P = 10 * d + 30 * d * (d + 1) / 2
    error = np.sqrt(2 * 0.2**2 * P / 40 + a["log_likelihood_se"] ** 2 + b["log_likelihood_se"] ** 2)
    assert (np.abs(a["log_likelihood"] - b["log_likelihood"]) < error).all()
    assert np.abs(a["atypicality/percentile"] - b["atypicality/percentile"]).max() < 2
