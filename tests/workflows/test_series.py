"""Series from end to end."""

import csv
import io
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.special import chdtri
from support import ROOT, assert_same_numbers, read, write_config
from visits import followed, growing, noise_covariance

from lddmm_cli import api
from lddmm_cli.api.arguments import configure
from lddmm_cli.inference.covariance.linalg import mahalanobis
from lddmm_cli.inference.em import fit as em
from lddmm_cli.inference.longitudinal.bridging import score_series
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import landmarks_csv, scores_csv
from lddmm_cli.jobs.job import Run
from lddmm_cli.prepare.pipeline import prepare_data
from lddmm_cli.workflows.tasks import plan_for, run_task

pytestmark = pytest.mark.slow

TRUTH = replace(growing(0.3), momentum=growing().momentum, bends=growing().bends)
SERIES = {"subject": "who", "time": "age"}
SPEEDING = 0.01 * np.eye(8)[0].reshape(4, 2)  # How much more one group changes in a year


def population(count, seed, visits=4):
    """Their ages run from 20 to 30."""
    times = np.sort(np.random.default_rng(seed).uniform(0, 1, (count, visits)).round(2), axis=1)
    times[0, [0, -1]] = 0, 1
    sample = followed(TRUTH, times, seed, steps=10)
    group = sample.subjects % 2
    table = {
        "who": [f"p{i}" for i in sample.subjects],
        "age": (20 + 10 * sample.times).round(1),
        "group": np.array(["a", "b"])[group],
    }
    return sample, sample.shapes + np.multiply.outer(10 * group * sample.times, SPEEDING), table


def on_disk(shapes, table, **keys):
    names = [f"v{i}" for i in range(len(shapes))]
    Path("shapes.csv").write_text(landmarks_csv(Landmarks(shapes, names)))
    Path("visits.csv").write_text(scores_csv(names, {title: list(map(str, cells)) for title, cells in table.items()}))
    return write_config(
        **keys | {"data": {"path": "shapes.csv", "covariates": "visits.csv", **SERIES, **keys.get("data", {})}}
    )


@pytest.fixture(scope="module")
def fit():
    _, shapes, table = population(66, 0)
    noise = [{"oriented": True}, {"scale": 0}]
    model = {"noise": noise, "modes": 4, "tails": "auto", "calibrate": True, "effects": ["group*age"]}
    return api.fit_em(shapes, {"data": SERIES, "model": model, "fit_em": {"holdout": 0.09}}, covariates=table)


def test_the_truth_comes_back(fit):
    assert fit.attrs["converged"]
    assert all("data.align" in x for x in fit.warnings)
    assert fit["effects/terms"] == ["group", "group:time(age)"]
    assert "subjects wander" in str(fit.summary)
    assert np.abs((fit["model/effects"][1] - SPEEDING) / fit["standard_error/effects"][1]).max() < 4
    # A subject's change over a time T has the variance T wander + 2 sd^2, and T is 0.6 of the 10 years on average.
    doubt = (
        np.sqrt(4 / 60 * (0.6 * noise_covariance(TRUTH.in_time_part()).diagonal() + 2 * TRUTH.observation_sd**2)) / 6
    )
    np.testing.assert_allclose(fit["standard_error/effects"][1].ravel(), doubt, rtol=4 / np.sqrt(2 * 60))
    assert fit["log_likelihood"].shape == (66,)
    assert fit["courses/wander"].shape == (60,)
    text = (ROOT / "docs/reference/results.md").read_text()
    assert not [x for x in fit if "covariates/" not in x and x.rpartition("/")[2] + "`" not in text]


def test_forecasts_for_new_subjects_are_nearly_the_true_models(fit):
    sample, shapes, table = population(120, 1)
    last = np.arange(480) % 4 == 3
    order = np.random.default_rng(0).permutation(480)
    hidden = np.where(last[:, None, None], np.nan, shapes)
    shuffled = {title: np.array(cells)[order] for title, cells in table.items()}
    found = api.bridge(fit, hidden[order], {"bridge": {"steps": 10, "paths": 0}}, covariates=shuffled)
    mean, covariance, percentile = (
        found[x][order.argsort()] for x in ("conditional_mean", "conditional_covariance", "atypicality/percentile")
    )
    np.testing.assert_array_equal(mean[~last], shapes[~last])
    known = replace(sample, shapes=sample.shapes + 0 * hidden)
    best = score_series(TRUTH, known, api.BridgeOptions(steps=10, paths=0)).conditional_mean
    assert np.linalg.norm(mean - shapes) < 1.1 * np.linalg.norm(best - sample.shapes)
    assert 0.9 < np.mean(mahalanobis((mean - shapes)[last], covariance[last]) ** 2 < chdtri(2, 0.05)) < 0.98
    assert np.isnan(percentile[last]).all()
    assert not found["data/fitted"].any()
    assert np.mean(percentile[~last] > 90) == pytest.approx(0.1, abs=4 * np.sqrt(0.09 * (1 / 360 + 1 / 240)))
    assert found["subjects"] == list(dict.fromkeys(shuffled["who"]))


def test_a_subject_is_flagged_when_it_leaves_its_course(fit):
    _, shapes, table = population(3, 2)
    shapes[4:8, 0] += 0.5  # This one is odd throughout,
    shapes[10:, 0] += 0.3  # and this one from its third visit on.
    found = api.bridge(fit, shapes, {"bridge": {"forecast": [31, 24.55]}}, covariates=table)
    percentile = found["atypicality/percentile"]
    assert min(percentile[[4, 10]]) > 99.9 > max(percentile[[0, 1, 2, 3, 7, 8, 9]])
    assert found["data/names"][12:] == [f"p{i}@{age}" for i in range(3) for age in ("31", "24.55")]
    doubts = np.trace(found["conditional_covariance"], axis1=2, axis2=3).mean(1)
    assert doubts[12] > doubts[13] > 0 == doubts[:12].max()
    np.testing.assert_allclose(
        found["paths"][0, :, [0, -1]].mean(1), [shapes[0], found["conditional_mean"][12]], atol=0.12
    )


def test_fitted_visits_keep_their_left_out_percentiles(fit):
    _, shapes, table = population(66, 0)
    few = {title: cells[:40] for title, cells in table.items()}
    found = api.bridge(fit, shapes[:40], covariates=few)
    np.testing.assert_allclose(found["atypicality/percentile"], fit["atypicality/percentile"][:40])
    np.testing.assert_array_equal(found["data/fitted"], ~fit["data/held_out"][:40])
    error = np.hypot(found["log_likelihood_se"], fit["log_likelihood_se"][:10])
    assert (np.abs(found["log_likelihood"] - fit["log_likelihood"][:10]) < 4 * error + 0.05).all()
    np.testing.assert_array_equal(api.score(fit, shapes[:40], covariates=few).log_likelihood, found["log_likelihood"])


@pytest.mark.usefixtures("hasty")
def test_every_later_command_takes_it(fit, run):
    fit.save("fit.h5")
    section = {"samples": 400, "steps": 6, "times": [20, 30], "covariates": {"group": ["a", "b"]}}
    run("simulate", write_config(model={"from": "fit.h5"}, simulate=section), "-o", "new.h5")
    shapes = read("new.h5", "shapes").reshape(200, 2, 2, 4, 2)
    changes = np.diff(shapes, axis=2)[:, 1, 0] - np.diff(shapes, axis=2)[:, 0, 0]
    assert (np.abs(changes.mean(0) - 10 * fit["model/effects"][1]) < 4 * changes.std(0) / np.sqrt(200)).all()
    again = api.simulate(fit, 400, 6, times=[20, 30], covariates={"group": ["a", "b"]})
    np.testing.assert_array_equal(again.ravel(), shapes.ravel())
    run(
        "bridge",
        write_config(model={"from": "fit.h5"}, data={"path": "new.h5"}, bridge={"target": [1, 3]}),
        "-o",
        "b.h5",
    )
    assert read("b.h5", "subjects") == ["subject1", "subject2"]
    assert "6 subjects, in nats a subject" in run("compare", "fit.h5", "fit.h5").stdout
    run("export", "b.h5")
    assert "subject_log_likelihood" in next(csv.reader(next(Path().glob("b.*.csv")).open()))
    for result, kind in [
        ("new", "series"),
        ("b", "scores"),
        *(("fit", x) for x in ("model", "effects", "errors", "trace")),
    ]:
        run("plot", f"{result}.h5", "--kind", kind)
        assert np.asarray(Image.open(f"{result}.{kind}.png")).std() > 5
    trend = fit.warp(fit["model/template"], at={"age": 30}, exact=True)
    np.testing.assert_allclose(trend, fit["trend/shapes"][-1], atol=0.02)


@pytest.mark.usefixtures("hasty")
def test_dates_count_from_the_first_visit_only_if_the_shapes_say_so():
    sample, _, table = population(14, 3)
    config = {"data": SERIES, "model": {"knots": 0, "kernel": {"scale": 0}}, "fit_em": {"max_iterations": 1}}

    def fitted(shapes, cells):
        return api.fit_em(shapes, config, covariates=table | {"age": cells})

    days = (1000 * sample.times).round()
    numbers, dates = (fitted(sample.shapes, x) for x in (days, [date(2020, 1, 1) + timedelta(x) for x in days]))
    np.testing.assert_allclose(dates["log_likelihood"], numbers["log_likelihood"], rtol=1e-6)
    assert "age from 2020-01-01 to 2022-09-27" in str(dates.summary)

    sample = followed(TRUTH, [[0, 0.5, 0.5, 1]] * 14)
    starts = [
        date(2020, 1, 1) + timedelta(90 * int(i) + 100 * t) for i, t in zip(sample.subjects, sample.times, strict=True)
    ]
    staggered = fitted(sample.shapes, starts)
    assert "days since the first visit from 0 to 100" in str(staggered.summary)
    few = {"who": table["who"][4:8], "age": starts[4:8]}
    for wanted in 110, date(2020, 7, 19):
        found = api.bridge(staggered, sample.shapes[4:8], {"bridge": {"forecast": [wanted]}}, covariates=few)
        assert found["data/names"][-1] == "p1@2020-07-19"
        assert found["data/time"][-1] == pytest.approx(1.1)


@pytest.mark.usefixtures("hasty")
def test_ragged_data_on_any_number_of_cores_and_after_a_stop(run, monkeypatch):
    _, shapes, table = population(14, 4, visits=5)
    shapes[3] = shapes[10:15] = shapes[7, 1] = np.nan
    kept = np.delete(np.arange(70), [20, 21, 22, 23, 31])
    config = on_disk(
        shapes[kept],
        {x: np.array(y)[kept] for x, y in table.items()},
        data={"align": "rigid", "time": {"column": "age", "log": True}},
    )
    assert "65 visits of 14 subjects" in run("fit-em", config, "-o", "a.h5", "--jobs", 1).stdout
    m_step = em.m_step

    def stopping(parameters, state, *rest):
        if len(state.history) == 2:
            raise KeyboardInterrupt
        return m_step(parameters, state, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(em, "m_step", stopping)
        with pytest.raises(KeyboardInterrupt):
            run_task("fit-em", configure(None, config)[0], Run(Path("b.h5"), 2))
    run("fit-em", config, "-o", "b.h5", "--jobs", 2, "--resume")
    assert_same_numbers("a.h5", "b.h5")
    run("bridge", config, "--set", "model.from=a.h5", "-o", "c.h5")
    np.testing.assert_array_equal(read("c.h5", "data/fitted"), ~np.isnan(shapes[kept]).all((1, 2)))
    np.testing.assert_array_equal(*(read(x, "atypicality/percentile") for x in ("a.h5", "c.h5")))
    assert np.isfinite(read("c.h5", "conditional_mean")).all()
    assert read("c.h5", "log_likelihood")[2] == pytest.approx(0)


def test_a_visit_with_a_gap_lies_where_the_whole_one_would():
    """The shape doubles in length, so that three of its landmarks would be aligned quite otherwise than four."""
    ages = np.tile(np.arange(5.0), 3)
    whole = TRUTH.template * (1 + np.outer(ages, [0.25, 0]))[:, None] + np.random.default_rng(0).normal(
        0, 1e-3, (15, 4, 2)
    )
    gapped = whole.copy()
    table = {"who": np.arange(15) // 5, "age": ages}
    gapped[[4, 5], 1] = np.nan
    config, given = configure(gapped, {"data": SERIES | {"align": "similarity"}}, covariates=table)
    data = prepare_data(plan_for("fit-em", config, given=given))
    aligned = data.alignment.transform(whole)
    assert (
        np.nanmax(np.abs(data.aligned_landmarks.shapes - aligned))
        < 0.01
        < 0.03
        < np.nanmax(np.abs(data.alignment.transform(gapped) - aligned))
    )


@pytest.mark.usefixtures("hasty")
def test_init_offers_the_time_and_other_commands_take_its_config(run):
    _, shapes, table = population(8, 6)
    on_disk(shapes, {"subject": table["who"], "age": table["age"], "dose": np.arange(32) % 3 / 2})
    run("init", "shapes.csv", "--covariates", "visits.csv", "-o", "a.yaml")
    Path("a.yaml").write_text(Path("a.yaml").read_text().replace("# time: age", "time: age"))
    assert "does not fit series" in run("info", "a.yaml").stdout
    assert "time(age)" in run("test", "a.yaml").stdout
    plain = ["--set", "model={effects: [dose]}"]
    run("plot", "a.yaml", *plain)
    assert "dose changes between" in run("bridge", "a.yaml", *plain, "--set", "bridge.forecast=30").stderr


def test_a_model_that_is_written_out(run):
    noise = [{"during": "baseline", "amplitudes": 0.01, "scale": 0}, {"during": "time", "amplitudes": 0.02, "scale": 0}]
    model = {"template": TRUTH.template.tolist(), "momentum": [[1, 0]] * 4, "kernel": {"scale": 0}, "noise": noise}
    model |= {"span": [10, 14], "knots": [11], "bends": [[[0, 2]] * 4]}
    run("simulate", write_config(model=model, simulate={"samples": 2000, "steps": 4, "times": [10, 12]}), "-o", "a.h5")
    moves = read("a.h5", "shapes").reshape(-1, 2, 4, 2) - TRUTH.template
    np.testing.assert_allclose(moves.mean((0, 2)), [[0, 0], [0.5, 0.5]], atol=4 * 0.02 / np.sqrt(8000))
    np.testing.assert_allclose(moves.var(0).mean((1, 2)), [1e-4, 3e-4], rtol=4 * np.sqrt(2 / 16000))


@pytest.mark.parametrize(
    ("command", "keys", "words"),
    [
        ("fit-em", ["data.subject=null"], "data.subject is needed for series"),
        ("fit-em", ["data.time=group"], "has 'a' for v0"),
        ("fit-em", ["data.time=slashed"], "dates such as 2024-01-31"),
        ("fit-em", ["data.time={column: slashed, format: '%d/%m/%Y'}"], "the same for every visit"),
        ("fit-em", ["data.time={column: slashed, format: '%d %b %Y'}"], "'01/03/2024' for v0 does not fit"),
        ("fit-em", ["data.time=same"], "the same for every visit"),
        ("fit-em", ["data.time={column: age, log: true, since: first}"], "needs times above 0"),
        ("fit-em", ["model.knots=[25, 22]"], "in order, between 20 and 30"),
        ("fit-em", ["model.effects=[months]"], "collinear with 'time(age)'"),
        ("fit-em", ["model.observation_sd=0"], "need some error"),
        ("fit-em", ["model.noise.during=time"], "needs a layer during the baseline"),
        ("fit-em", ["data.time=null", "model.knots=2"], "is for series"),
        ("fit-moments", [], "fit-moments does not"),
        ("bridge", ["bridge.scheme=gradient-flow"], "must be filtered"),
        ("bridge", ["bridge.forecast=[31, 31]"], "a second time"),
        ("bridge", ["bridge.forecast=1e9", "model.span=[20, 30]"], "Check the units"),
        ("bridge", ["bridge.forecast=2024-01-01"], "must be numbers"),
        ("bridge", [f"model.from={ROOT / 'tests/data/format1/fit-em.h5'}"], "a model of single shapes"),
    ],
)
def test_bad_input_is_named(command, keys, words, run):
    _, shapes, table = population(8, 5)
    config = on_disk(shapes, table | {"slashed": ["01/03/2024"] * 32, "same": [1] * 32, "months": 12 * table["age"]})
    assert words in run(command, config, *(x for key in keys for x in ("--set", key)), status=2).stderr


@pytest.mark.usefixtures("hasty")
def test_compare_uses_every_subject_when_visits_with_gaps_lie_in_different_poses():
    sample, _, table = population(8, 3)
    shapes = sample.shapes.copy()
    shapes[-1, 0] = np.nan
    config = {"data": SERIES | {"align": "rigid"}, "model": {"knots": 0}, "fit_linear": {"pilot": False}}
    fit = api.fit_linear(shapes, config, covariates=table)
    fit_bytes = io.BytesIO(fit._content)
    with h5py.File(fit_bytes, "r+") as file:  # As another trend would have placed that visit
        file["data/shapes"][-1] += 0.01
    assert api.compare(fit, api.Result(fit_bytes.getvalue())).shapes == 8
