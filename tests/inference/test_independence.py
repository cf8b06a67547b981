"""What is said of a shape or a subject depends neither on its place among the others, nor on who they are."""

from dataclasses import fields, replace

import numpy as np
import pytest
from support import pentagon, with_parts
from visits import followed, growing

from lddmm_cli import api
from lddmm_cli.api.arguments import configure
from lddmm_cli.core.parallel import SERIAL, stream_key
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference.bridges import scores
from lddmm_cli.inference.bridges.proposals import ProposalLevel
from lddmm_cli.inference.bridges.scores import BridgeOptions
from lddmm_cli.inference.bridges.weighted_moments import Scores
from lddmm_cli.inference.families import family_of
from lddmm_cli.inference.longitudinal.prediction import one_step_prediction
from lddmm_cli.inference.longitudinal.ranking import rank_visits
from lddmm_cli.inference.longitudinal.trend import Trend
from lddmm_cli.prepare.pipeline import set_up_data_and_model
from lddmm_cli.stats.sample import Sample
from lddmm_cli.workflows.tasks import plan_for

QUICK = BridgeOptions(bridges=16, max_bridges=512, steps=6, paths=2, min_ess=2)
CHOSEN = [17, 3, 8]
PER_VISIT = "conditional_mean", "conditional_covariance"


def scored(model, sample, options=QUICK):
    return Scores.join(family_of(model).score(model, sample, options, 1, SERIAL))


def assert_same_scores(few, every, units, rows):
    for field in fields(Scores):
        expected = getattr(every, field.name)[rows if field.name in PER_VISIT else units]
        np.testing.assert_allclose(getattr(few, field.name), expected, rtol=1e-7, atol=1e-9, err_msg=field.name)


def gapped_sample(model):
    shapes = simulate(replace(model, linearised=False), 24, 10, seed=2)
    shapes[[2, 3], 1] = np.nan
    return Sample.from_shapes(shapes)


@pytest.mark.parametrize("rung", ProposalLevel, ids=lambda rung: rung.name)
def test_on_every_level_of_proposal(rung, monkeypatch):
    monkeypatch.setattr(scores, "_SCATTER_LIMITS", {level: np.inf if level >= rung else 0 for level in ProposalLevel})
    model = with_parts(pentagon(), "tails rigid")
    sample = gapped_sample(model)
    every = scored(model, sample)
    assert rung in every.rung[CHOSEN]
    assert_same_scores(scored(model, sample.take(CHOSEN)), every, CHOSEN, CHOSEN)


@pytest.mark.parametrize(("linearised", "scheme"), [(True, "filtered"), (False, "gradient-flow")])
def test_without_filtered_bridges(linearised, scheme):
    model = replace(pentagon(), linearised=linearised)
    options = replace(QUICK, scheme=scheme)
    sample = gapped_sample(model)
    assert_same_scores(scored(model, sample.take(CHOSEN), options), scored(model, sample, options), CHOSEN, CHOSEN)


@pytest.mark.parametrize("linearised", [False, True])
def test_of_series_whose_companions_reach_beyond_the_span(linearised):
    model = replace(growing(0.5, "rigid slopes"), linearised=linearised)
    sample = followed(model, [[-0.3, 0.5, 1.4], [0.1, 0.6], [-0.1, 0.45, 1.1]])
    sample.shapes[6, 2] = np.nan
    rows = [5, 6, 7, 3, 4]
    few = sample.take(rows)
    assert_same_scores(scored(model, few), scored(model, sample), [2, 1], rows)

    def percentiles(sample):
        return rank_visits(model, sample, one_step_prediction(model, sample), None, 1, SERIAL)[0].percentile

    np.testing.assert_allclose(percentiles(few), percentiles(sample)[rows], rtol=1e-7)


def test_a_trend_before_time_zero_is_the_trend_of_the_opposite_momentum():
    model = replace(growing(), bends=0 * growing().bends)
    opposite = replace(model, momentum=-model.momentum)
    times = np.array([0.03, 0.2, 0.37])
    before = Trend(model, -times)
    after = Trend(opposite, times)
    np.testing.assert_allclose(before.mean(-times), after.mean(times), atol=1e-3)
    np.testing.assert_allclose(before.baseline_jacobian(-times), after.baseline_jacobian(times), atol=1e-3)


def test_different_shapes_have_independent_errors():
    shapes = pentagon().template + 1e-9 * np.arange(200)[:, None, None]
    found = api.score(pentagon(), shapes, replace(QUICK, min_ess=0, paths=0))
    assert 0.5 < found.log_likelihood.std() / found.log_likelihood_se.mean() < 2


def test_a_key_depends_on_the_numbers_and_not_on_their_bits():
    assert stream_key(np.array([0.0, np.nan])) == stream_key(np.array([-0.0, -np.nan]))
    assert stream_key(np.array([0.0, np.nan])) != stream_key(np.array([np.nan, 0.0]))


def test_a_key_is_taken_before_the_shapes_are_aligned():
    """A reference that differs in its last digits, as on another processor, must give the same bridges."""
    shapes = simulate(pentagon(), 4, 10, seed=2)

    def paths(shift):
        model = {"template": pentagon().template + shift, "noise": {"scale": 0.9, "amplitudes": 0.1}}
        config = {"data": {"align": "rigid"}, "model": model | {"observation_sd": 0.02}}
        loaded, given = configure(shapes, config)
        data, setup = set_up_data_and_model(plan_for("bridge", loaded, given=given))
        return scored(setup.model, data.sample).paths

    np.testing.assert_allclose(paths(1e-13), paths(0), atol=1e-8)
