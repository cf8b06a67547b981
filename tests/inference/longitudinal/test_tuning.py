from dataclasses import replace

import numpy as np
import pytest
from visits import followed, growing

from lddmm_cli.inference.cross_validation.tuning import TuningOptions
from lddmm_cli.inference.linear.fit import LinearOptions
from lddmm_cli.inference.longitudinal.components import MixedModelComponents
from lddmm_cli.inference.longitudinal.mixed_model import Component, component_covariances
from lddmm_cli.inference.longitudinal.start import fit_mixed_model, guess_auto_layers
from lddmm_cli.inference.longitudinal.trend import Trend
from lddmm_cli.inference.longitudinal.tuning import tune_mixed_model
from lddmm_cli.inference.parameters.vector import parameter_keys
from lddmm_cli.inference.setup import ModelSetup
from lddmm_cli.stats.regression import MeanEstimate


def irregular(count, visits, seed=0):
    return np.sort(np.random.default_rng(seed).uniform(0, 1, (count, visits)), axis=1)


def test_a_mixture_gives_the_model_that_has_its_covariances():
    model = growing(0.3, "rigid")
    sample = followed(model, irregular(12, 3), steps=4)
    trend = Trend(model, sample.times)
    components = MixedModelComponents(model, trend, sample, trend.residuals_without_pose(sample), 5)
    np.testing.assert_allclose(
        components.structure(components.fitted_values()).covariances,
        component_covariances(model, trend).covariances,
        atol=1e-12,
    )
    values = np.random.default_rng(0).uniform(1e-4, 1e-3, len(components.fitted_values()))
    mixed = components.to_model(values)
    np.testing.assert_allclose(
        component_covariances(mixed, trend).covariances, components.structure(values).covariances, atol=1e-9
    )
    np.testing.assert_array_equal(
        component_covariances(guess_auto_layers(mixed, ModelSetup(mixed)), trend).covariances,
        component_covariances(mixed, trend).covariances,
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["wander", "slope", "none"])
def test_left_out_subjects_show_their_kind_of_course(kind):

    model = truth = replace(growing(0.2, "translation"), observation_sd=0.004)
    if kind != "wander":
        slopes = component_covariances(model, Trend(model, np.zeros(0))).covariances[Component.WANDER] * (
            kind == "slope"
        )
        silent = replace(model.layers[0], amplitudes=0 * model.layers[0].amplitudes)
        truth = replace(model, layers=(silent, *model.layers[1:]), course=replace(model.course, slopes=slopes))
    sample = followed(truth, irregular(50, 5), steps=4)
    start, fit, _ = fit_mixed_model(ModelSetup(model), sample, parameter_keys(model), LinearOptions())
    learned = tune_mixed_model(start, fit, TuningOptions(modes=8, tails=None, calibrate=True))

    def beats(first, second):
        return MeanEstimate.of(learned.courses[first] - learned.courses[second]).significant_sign > 0

    assert not [other for other in learned.courses if beats(other, kind)]
    assert kind == "none" or all(beats(kind, other) for other in {"wander", "slope", "none"} - {kind})
    # A landmark's distance has a tail that falls by e for each 2, so 5% of 800 fixes their quantile to 5%.
    assert learned.calibration.inflation == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("bend", "knots"), [(0, []), (1, [3 / 7])])
def test_the_trend_gets_the_knots_that_it_has(bend, knots):
    model = replace(growing(0.05, "rigid", kernel_scale=0.0), course=replace(growing().course, knots=np.array([3 / 7])))
    model = replace(model, bends=5 * bend * model.bends)
    sample = followed(model, [np.arange(8) / 7] * 12, steps=4)
    found, *_ = fit_mixed_model(ModelSetup(model, free_knots=True), sample, parameter_keys(model), LinearOptions())
    np.testing.assert_allclose(found.course.knots, knots)
