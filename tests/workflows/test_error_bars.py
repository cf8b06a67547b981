from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import pentagon, ring

from lddmm_cli import api
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate

pytestmark = pytest.mark.slow

WEAK = replace(pentagon(0.002), layers=(Layer(pentagon().layers[0].amplitudes / 10, 0.9),))
QUICK = {"fit_linear": {"pilot": False}}
GIVEN = {"observation_sd": 0.002, "calibrate": False}


def half_width(means):
    """Return Student's 95% interval for the mean of independent rows, as a standard error."""
    return stats.sem(means) * stats.t.ppf(0.975, len(means) - 1) / stats.norm.ppf(0.975)


@pytest.mark.parametrize("fit", [api.fit_linear, api.fit_moments])
def test_copies_of_a_subject_do_not_shrink_the_errors(fit):
    shapes = simulate(WEAK, 100, 10)
    config = QUICK | {"model": GIVEN | {"noise": {"scale": 0.9}}}
    once = fit(shapes, config)
    by_subject = config | {"data": {"subject": "who", "replicates": False}}
    who = [f"s{row % 100}" for row in range(900)]
    nine_times = fit(np.tile(shapes, (9, 1, 1)), by_subject, covariates={"who": who})
    errors = [x["standard_error/noise/0/amplitudes"] for x in (nine_times, once)]
    ratios = errors[0] / errors[1]
    # Independent copies would give a third. Eight halves know an error to a quarter, and the median of ten better.
    assert 0.7 < np.median(ratios[np.isfinite(ratios)]) < 1.5


def test_the_template_and_the_effects_go_by_nested_groups():
    rng = np.random.default_rng(0)
    family = np.arange(96) % 12
    shapes = simulate(WEAK, 96, 10) + 0.03 * rng.normal(size=(12, 5, 2))[family]
    table = {"diet": ["ab"[x % 2] for x in family], "family": [f"f{x}" for x in family]}
    fit = api.fit_linear(shapes, QUICK | {"model": GIVEN | {"effects": ["diet/family"]}}, covariates=table)
    means = shapes.reshape(8, 12, 5, 2).mean(0)
    of_difference = np.hypot(stats.sem(means[::2]), stats.sem(means[1::2])) * stats.t.ppf(0.975, 11) / 1.96
    # The jackknife of two groups of six is larger by the root of 11 / 12 times 6 / 5.
    np.testing.assert_allclose(fit["standard_error/effects"][0], of_difference * np.sqrt(1.1), rtol=1e-3)
    np.testing.assert_allclose(fit["standard_error/template"], of_difference * np.sqrt(1.1) / 2, rtol=1e-3)
    assert not [text for text in fit.warnings if "standard errors" in text]


def test_the_template_has_students_interval():
    shapes = simulate(WEAK, 20, 10)
    fit = api.fit_linear(shapes, QUICK | {"model": GIVEN})
    np.testing.assert_allclose(fit["standard_error/template"], half_width(shapes))


def test_effects_that_use_up_half_the_shapes_do_not_halve_the_variance():
    rng = np.random.default_rng(0)
    shapes = ring(40) + 0.01 * rng.normal(size=(41, 40, 2))
    table = {f"x{column}": rng.normal(size=41) for column in range(20)}
    model = {"noise": {"scale": 0}, "observation_sd": 1e-4, "calibrate": False, "effects": list(table)}
    fit = api.fit_linear(shapes, QUICK | {"model": model}, covariates=table)
    # Eighty variances of 20 degrees of freedom each. The mean takes one of the 41 shapes, as it does without effects.
    variance = np.mean(fit.model.layers[0].amplitudes ** 2)
    assert variance == pytest.approx(0.01**2 * 40 / 41, rel=3 * np.sqrt(2 / 1600))


def test_a_scale_has_an_error_only_if_samples_agree_on_it():
    """One layer is fitted to shapes from one, and to a mixture of shapes from a fine layer and from a broad one."""

    def drawn(scale, count, seed):
        layer = Layer(np.full((16, 2), 0.01 / np.sqrt(scale)), scale)
        return simulate(Model(ring(16), np.zeros((16, 2)), (layer,), 0.002), count, 10, seed)

    config = QUICK | {"model": GIVEN}
    sound = api.fit_linear(drawn(0.5, 60, 0), config)
    assert abs(sound.model.layers[0].scale - 0.5) < 3 * sound["standard_error/noise/0/scale"] < 0.05
    mixed = api.fit_linear(np.concatenate([drawn(0.15, 2, 1), drawn(1.0, 58, 2)]), config)
    assert np.isinf(mixed["standard_error/noise/0/scale"])
    assert "poorly determined" in dict(mixed.summary.rows)["noise 0"]


def test_moments_give_amplitudes_no_error_unless_there_are_many_shapes():
    config = {"model": GIVEN | {"noise": {"scale": 0.9}}}
    assert np.isinf(api.fit_moments(simulate(WEAK, 99, 10), config)["standard_error/noise/0/amplitudes"]).all()


def test_amplitudes_that_were_weighed_again_have_no_error():
    fit = api.fit_linear(simulate(WEAK, 40, 10), QUICK | {"model": GIVEN | {"modes": 2}})
    assert np.isinf(fit["standard_error/noise/0/amplitudes"]).all()
    assert np.isfinite(fit["standard_error/template"]).all()
