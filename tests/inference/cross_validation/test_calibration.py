from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import anatomy, pentagon, ring

from lddmm_cli import api
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges.scores import BridgeOptions, score
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.inference.cross_validation.assessment import assess_shapes
from lddmm_cli.inference.cross_validation.tuning import TuningOptions, tune_covariance
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.starting import fit_auto_parameters, rough_model
from lddmm_cli.shapes.alignment.procrustes import Alignment
from lddmm_cli.stats.sample import Sample

pytestmark = pytest.mark.slow

NAMES = ["template", "amplitudes", "scale", "observation_sd"]


def calibrated(shapes, pool):
    """A linearised fit with every part, which is all that the calibration depends on."""
    alignment = Alignment.fit(shapes, "rigid")
    shapes, N = alignment.transform(shapes), shapes.shape[1]
    layers = tuple(Layer(np.tile(np.eye(2), (N, 1, 1)), scale) for scale in (1.0, 0.0))
    model = Model(np.nanmean(shapes, axis=0), np.zeros((N, 2)), layers, pose=Alignment("rigid", alignment.reference))
    estimated = parameter_keys(model, NAMES)
    model = fit_auto_parameters(rough_model(model, estimated, shapes), estimated, shapes)
    model, calibration, _ = tune_covariance(
        model, Sample.from_shapes(shapes), estimated, TuningOptions(100, None, True), pool=pool
    )
    return lambda new: assess_shapes(
        calibration, model, alignment, Sample.from_shapes(alignment.transform(new))
    ), alignment


def excess(values, expected):
    """Of the mean over independent data sets, in standard errors."""
    return (np.mean(values) - expected) / (np.std(values, ddof=1) / np.sqrt(len(values)))


@pytest.mark.parametrize(
    ("count", "data_sets"), [(20, 10), *(pytest.param(n, 60, marks=pytest.mark.validation) for n in (20, 100))]
)
def test_tails_and_regions_hold_their_share(count, data_sets, pool, request):
    if not request.node.get_closest_marker("validation"):
        request.getfixturevalue("one_start")

    high = []
    low = []
    covered = []
    for seed in range(data_sets):
        shapes = simulate(anatomy(), count + 300, 10, seed)
        shapes[:count:4, 7] = np.nan
        verdict_on, alignment = calibrated(shapes[:count], pool)
        new = shapes[count:].copy()
        new[::2, 2:4] = np.nan
        verdict = verdict_on(new)
        assert not verdict.is_fitted.any()
        high.append(np.mean(verdict.percentile > 95))
        low.append(np.mean(verdict.percentile < 5))
        rows = np.concatenate([shapes[count::2], np.ones((150, 10, 1))], axis=2)
        seen = ~np.isnan(new[0, :, 0])
        truth = rows @ np.linalg.pinv(rows[:, seen]) @ alignment.transform(new[::2])[:, seen]
        misses = mahalanobis((truth - verdict.conditional_mean[::2])[:, 2:4], verdict.conditional_covariance[::2, 2:4])
        covered.append(np.mean(misses**2 < stats.chi2.ppf(0.95, 2)))
    print(f"\nfitted on {count}: {np.mean(high):.1%} above 95, {np.mean(low):.1%} below 5, {np.mean(covered):.1%} held")
    print(f"a tail has over 12% in {np.sum(np.maximum(high, low) > 0.12)} of {data_sets} data sets")
    assert np.mean(high) + np.mean(low) < 0.12
    assert np.mean(covered) < 0.98
    # A left-out shape widens the laws that judge the others, so with few shapes all three err on the safe side.
    for tail in high, low, 1 - np.array(covered):
        assert excess(tail, 0.05) < 3.5
        assert count == 20 or excess(tail, 0.05) > -3.5


def test_a_fitted_shape_is_judged_as_if_it_had_been_left_out(pool):
    shapes = simulate(anatomy(), 240, 10)
    shapes[5, 3] += 0.15
    verdict_on, _ = calibrated(shapes[:40], pool)
    again = shapes.round(6) @ np.array([[0, 1], [-1, 0]]) + 3
    again[10:20, 6] = np.nan
    verdict = verdict_on(again)
    assert verdict.is_fitted.tolist() == [True] * 40 + [False] * 200
    assert stats.ks_2samp(verdict.distance[:40], verdict.distance[40:]).pvalue > 1e-3
    assert verdict.percentile[5] > 97.5
    assert verdict.local_departure[5].argmax() == 3


@pytest.mark.parametrize(("strength", "least", "most"), [(0.05, 0.0, 0.25), (2.2, 0.5, 1.0)])
def test_missing_landmarks_follow_the_bridges_as_far_as_the_shapes_are_nonlinear(strength, least, most, pool):
    layer = replace(pentagon().layers[0], amplitudes=strength * pentagon().layers[0].amplitudes)
    model = replace(pentagon(0.02 * strength), layers=(layer,))
    alignment = Alignment("none", ring(5))
    _, calibration, _ = tune_covariance(
        model, Sample.from_shapes(simulate(model, 200, 40)), [], TuningOptions(calibrate=True)
    )
    whole = simulate(model, 200, 40, seed=1)
    shapes = np.where(np.arange(5)[:, None] == 2, np.nan, whole)
    bridged = score(model, shapes, BridgeOptions(bridges=1024, paths=0), pool=pool)
    verdict = assess_shapes(calibration, model, alignment, Sample.from_shapes(shapes))
    linear = verdict.conditional_mean
    found = verdict.blend_imputations(bridged).conditional_mean
    way = bridged.conditional_mean - linear
    assert least <= np.vdot(found - linear, way) / np.vdot(way, way) <= most
    np.testing.assert_array_equal(found[:, :2], whole[:, :2])


def test_regions_hold_when_the_pose_is_kept_and_a_far_landmark_is_hidden():
    """A shape with gaps is aligned without them, so they lie further from the mean than in a whole shape."""
    template = ring(5) * [[3], [1], [1], [1], [1]]
    shapes = template + 0.02 * np.random.default_rng(0).normal(size=(500, 5, 2))
    fit = api.fit_linear(shapes[:200], {"data": {"align": "rigid"}, "fit_linear": {"pilot": False}})
    hidden = shapes[200:].copy()
    hidden[:, 0] = np.nan
    result = api.bridge(fit, hidden, {"bridge": {"paths": 0}})
    motions = map(Alignment("rigid", fit["frame/reference"]).find_motion, hidden)
    truth = np.array([motion(shape)[0] for motion, shape in zip(motions, shapes[200:], strict=True)])
    misses = mahalanobis(truth - result["conditional_mean"][:, 0], result["conditional_covariance"][:, 0])
    error = np.sqrt(0.95 * 0.05 * (1 / 200 + 1 / 300))  # Of the fitted shapes' quantile and the new ones' share
    assert np.mean(misses**2 < stats.chi2.ppf(0.95, 2)) == pytest.approx(0.95, abs=3 * error)
