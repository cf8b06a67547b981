"""Times that count from the first visit, lie far from zero, or are written otherwise than the clock has them."""

from datetime import date, timedelta

import numpy as np
import pytest
from support import ring

from lddmm_cli import api

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

WHO = np.repeat([f"s{i}" for i in range(14)], 3)
SINCE = np.tile([0.0, 4, 10], 14)
STARTS = np.repeat(np.arange(14) * 5 % 14, 3)
TREND = np.random.default_rng(5).normal(size=(5, 2)) / 50


def shapes_at(times, seed=0):
    rng = np.random.default_rng(seed)
    own = 0.03 * rng.normal(size=(14, 5, 2)).repeat(3, 0)
    return ring(5) + own + np.multiply.outer(times, TREND) + 0.005 * rng.normal(size=own.shape)


def fit(ages, time="age", model=None, shapes=None):
    model = {"kernel": {"scale": 0}} | (model or {})  # The trend is straight.
    config = {"data": {"subject": "who", "time": time, "align": "rigid"}, "model": model}
    table = {"who": WHO, "age": ages, "sex": np.array(list("fm")).repeat(21)}
    shapes = shapes_at(SINCE) if shapes is None else shapes
    return api.fit_linear(shapes, config | {"fit_linear": {"pilot": False}}, covariates=table)


@pytest.fixture(scope="module")
def plain_fit():
    return fit(SINCE)


@pytest.mark.parametrize("dates", [False, True])
def test_time_since_the_first_visit_does_not_start_again(dates):
    ages = SINCE + STARTS
    ages = np.array([str(date(2010, 1, 1) + timedelta(x)) for x in ages]) if dates else ages
    found = fit(ages, {"column": "age", "since": "first"})
    for _ in range(2):  # The result of a bridge knows the first visits too.
        later = {"who": WHO[2::3], "age": ages[2::3]}
        source = found
        found = api.bridge(found, shapes_at(SINCE)[2::3], covariates=later)
        np.testing.assert_allclose(found["data/time"], 1)
    forecast = api.bridge(source, shapes_at(SINCE)[2::3], {"bridge": {"forecast": [11]}}, covariates=later)
    np.testing.assert_allclose(forecast["data/time"][14:], 1.1)
    whole, late = (api.simulate(source, 200, times=times).mean(0) for times in ([0, 4, 10], [4, 10]))
    assert np.abs(late - whole[1:]).max() < 4 * 0.03 * np.sqrt(2 / 200) < np.abs(late - whole[:2]).max() / 2


def test_default_times_keep_their_digits_far_from_zero():
    found = fit(2_460_000.5 + SINCE)
    np.testing.assert_allclose(api.simulate(found, 2), api.simulate(found, 2, times=2_460_000.5 + 2.5 * np.arange(5)))


def test_a_refit_far_from_the_old_span_says_so(plain_fit, run):
    plain_fit.save("young.h5")
    assert "fit without model.from" in " ".join(fit(SINCE + 20, model={"from": "young.h5"}).warnings)


def test_a_logarithm_of_time_in_a_term_is_not_lost():
    logged = fit(1 + SINCE, model={"effects": ["sex*log(age)"]})
    np.testing.assert_allclose(logged["data/time"], np.log(1 + SINCE) / np.log(11))
    for time, term in ({"column": "age", "log": False}, "log(age)"), ("age", "factor(age)"):
        with pytest.raises(api.InputError, match="acts as the clock measures it"):
            fit(1 + SINCE, time, {"effects": [f"sex*{term}"]})


def test_an_impossible_date_and_a_code_for_missing_are_named():
    with pytest.raises(api.InputError, match="'20240231' for 5"):
        fit(np.where(np.arange(42) == 4, 20240231, 20240101 + SINCE.astype(int)))
    assert "age is -999 for 5" in " ".join(fit(np.where(np.arange(42) == 4, -999, SINCE)).warnings)


def test_series_with_a_gap_compare(plain_fit):
    new = shapes_at(SINCE, 1)
    table = {"who": WHO, "age": SINCE}
    fits = plain_fit, fit(SINCE, model={"knots": 1})
    whole = api.compare(*(api.bridge(x, new, covariates=table) for x in fits))
    new[4, 1] = np.nan
    gapped = api.compare(*(api.bridge(x, new, covariates=table) for x in fits))
    assert gapped.first != whole.first
    assert abs(gapped.difference - whole.difference) < whole.standard_error


def test_a_forecast_holds_the_last_size():
    shapes = shapes_at(SINCE) * np.repeat(np.linspace(1, 1.2, 14), 3)[:, None, None]
    found = fit(SINCE, model={"effects": ["log_size"]}, shapes=shapes)
    later = api.bridge(found, shapes, {"bridge": {"forecast": [11]}}, covariates={"who": WHO, "age": SINCE})
    sizes = later["data/covariates/log_size"]
    assert sizes[42:] == sizes[2:42:3]
    assert np.isfinite(later["conditional_mean"]).all()
    assert "log_size changes between a subject's visits" in " ".join(later.warnings)
