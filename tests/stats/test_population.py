"""A design's summaries give what its rows would, and the subjects drawn from them are like the real ones."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from lddmm_cli.stats.design import Design, Effects
from lddmm_cli.stats.design_summary import anonymise_effects
from lddmm_cli.stats.population import Population

COUNT = 90
DRAWS = 40_000
TERMS = "sex", "site", "age", "log(mass)", "dose", "sex:age", "sex:site", "site:age", "sex:site:age"


@pytest.fixture
def design():
    rng = np.random.default_rng(0)
    male = rng.random(COUNT) < 0.3
    age = rng.uniform(20, 70, COUNT) + 8 * male
    columns = {
        "sex": np.where(male, "m", "f"),
        "site": rng.choice(["a", "b", "c"], COUNT),
        "age": age,
        "mass": np.exp(0.02 * age + rng.normal(0, 0.3, COUNT)),
        "dose": rng.choice([0, 5, 10], COUNT),
    }
    return Design(TERMS, {title: list(map(str, values)) for title, values in columns.items()})


def summarised(design):
    return anonymise_effects(Effects(design, np.zeros((len(design.columns), 1, 2)))).design


def test_summaries_give_the_rows_and_the_contrasts_of_the_whole_design(design):
    summary = summarised(design)
    np.testing.assert_allclose(summary.matrix(design.covariates), design.matrix(design.covariates), atol=1e-12)
    assert summary.columns == design.columns


@pytest.mark.parametrize("fixed", [{"age": ["61"]}, {"sex": ["m"]}, {"site": ["c"], "mass": ["2"]}])
def test_the_mean_row_is_that_of_the_sample_with_those_values(fixed, design):
    table = {**design.covariates, **{title: cells * COUNT for title, cells in fixed.items()}}
    for each in design, summarised(design):
        np.testing.assert_allclose(each.mean_row(fixed), design.matrix(table).mean(0), atol=1e-12)


def test_summaries_hold_no_subjects_number(design):
    summary = summarised(design)
    stored = json.dumps([asdict(summary.summary), asdict(summary.population)])
    own = [*design.covariates["age"], *(str(np.log(float(x))) for x in design.covariates["mass"])]
    assert not [value for value in own if value[:8] in stored]


def test_drawn_subjects_have_the_samples_moments_and_none_of_its_numbers(design):
    drawn = Population.of(design).draw(DRAWS, np.random.default_rng(1))
    assert set(drawn["dose"]) == {"0", "5", "10"}
    assert not {float(x) for x in drawn["age"]} & {float(x) for x in design.covariates["age"]}

    main_effects = design.with_terms(TERMS[:5])
    real = main_effects.matrix(design.covariates)
    new = main_effects.matrix(drawn)
    new /= real.std(0)
    real /= real.std(0)
    # A standardised mean has the error 1 / sqrt(draws), and a covariance at most sqrt(2 / draws).
    np.testing.assert_allclose(new.mean(0), 0, atol=4 / np.sqrt(DRAWS))
    np.testing.assert_allclose(new.var(0), 1, atol=4 * np.sqrt(2 / DRAWS))
    # A Gaussian copula weakens a correlation by at most 1 - 3 / pi of it, which is for uniform margins.
    np.testing.assert_allclose(np.cov(new.T), np.cov(real.T, ddof=0), 1 - 3 / np.pi, 4 * np.sqrt(2 / DRAWS))


def test_a_number_that_its_groups_decide_is_drawn_at_their_values():
    table = {"site": list("abcdef") * 3, "altitude": [str(100 * i + 50) for i in range(6)] * 3}
    drawn = Population.of(Design(("site", "altitude"), table)).draw(50, np.random.default_rng(0))
    expected = [100 * "abcdef".index(site) + 50 for site in drawn["site"]]
    np.testing.assert_allclose(np.array(drawn["altitude"], float), expected, atol=0.1)
