"""A study from end to end: effects, replicates, and what later commands make of them."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FEW_STARTS, ROOT, patched, read, ring, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.io.writers import scores_csv
from lddmm_cli.shapes.alignment.procrustes import Alignment

pytestmark = pytest.mark.slow

TRUTH = api.Model(ring(6), np.zeros((6, 2)), (api.Layer(np.full((6, 2), 0.04), 0.9),))
EFFECTS = np.zeros((2, 6, 2))
# Of sex and of age
EFFECTS[0, 0, 0] = 0.5
EFFECTS[1, 3, 1] = 0.01
ERROR = 0.012 * np.array([1, 1, 3, 1, 1, 2])[:, None]
LEARNING = {"modes": 3, "calibrate": True}


def population(count, seed, copies=1, truth=TRUTH):
    rng = np.random.default_rng(seed)
    subjects = np.repeat(range(count), copies)
    x = np.column_stack([np.arange(count) % 2, rng.integers(20, 70, count)])
    shapes = (api.simulate(truth, count, 20, seed) + np.tensordot(x, EFFECTS, 1))[subjects]
    table = {"sex": np.array(["f", "m"])[x[subjects, 0]], "age": x[subjects, 1], "subject": subjects}
    return shapes + ERROR * rng.normal(size=shapes.shape), table


@pytest.fixture(scope="module")
def fit():
    shapes, table = population(150, 0, copies=2)
    config = {"data": {"subject": "subject"}, "model": {"effects": ["sex", "age"], **LEARNING}}
    with patched(FEW_STARTS):
        return api.fit_em(shapes, config | {"fit_em": {"holdout": 0.1}}, covariates=table)


def test_known_effects_and_errors_come_back(fit):
    scores = (fit["model/effects"] - EFFECTS) / fit["standard_error/effects"]
    assert np.abs(scores).max() < 4
    assert fit.attrs["converged"]
    np.testing.assert_array_equal(fit["effects/landmark_p"] < 0.01, EFFECTS.any(-1))
    # Were a subject's two shapes taken as independent, the errors would be 0.7 of these.
    variances = np.diagonal(fit["check/data/landmark_covariance"], axis1=1, axis2=2) - ERROR**2 / 2
    np.testing.assert_allclose(fit["standard_error/effects"][0], np.sqrt(4 * variances / 135), rtol=0.08)

    # Relative, of a standard deviation
    model = fit.model
    scatter = 1 / np.sqrt(2 * 135)
    assert model.layers[-1].measured
    assert "standard_error/noise/1/amplitudes" not in fit
    used = np.diagonal(model.layers[-1].amplitudes @ model.layers[-1].amplitudes, axis1=1, axis2=2)
    np.testing.assert_allclose(np.sqrt(used + model.observation_sd**2), ERROR * np.ones(2), rtol=4 * scatter)
    np.testing.assert_allclose(np.sqrt(fit["check/variance_ratio"]), 1, rtol=4 * scatter)
    held = fit["data/held_out"]
    fold = fit["calibration/fold"]
    assert (held[::2] == held[1::2]).all()
    assert (fold[::2] == fold[1::2]).all()
    text = (ROOT / "docs/reference/results.md").read_text()
    assert not [x for x in fit if "covariates/" not in x and x.rpartition("/")[2] + "`" not in text]


def test_shapes_are_drawn_at_given_covariates(fit, run):
    fit.save("fit.h5")
    section = {"samples": 2000, "steps": 10, "covariates": {"sex": ["f", "m"], "age": 130}}
    warnings = run("simulate", write_config(model={"from": "fit.h5"}, simulate=section), "-o", "a.h5").stderr
    assert "age is 130 for sample 1" in warnings
    assert "far outside the 20 to 69" in warnings
    found = api.read_landmarks("a.h5")
    ages = np.array(fit["effects/covariates/age"], float)
    assert found.covariates["sex"][:3] == ["f", "m", "f"]
    for male in 0, 1:
        expected = fit["check/model/mean"] + np.tensordot([male - 0.5, 130 - ages.mean()], fit["model/effects"], 1)
        shapes = found.shapes[male::2]
        assert (np.abs(shapes.mean(0) - expected) < 4 * shapes.std(0) * np.sqrt(1 / 1000 + 1 / 4000)).all()
    np.testing.assert_allclose(read("a.h5", "paths")[:, -1], found.shapes[:8], atol=6 * fit.model.observation_sd)
    np.testing.assert_array_equal(api.simulate(fit, 2000, 10, covariates=section["covariates"]), found.shapes)
    assert "knew only f, m" in run("simulate", "c.yaml", "--set", "simulate.covariates.sex=x", status=2).stderr


@pytest.mark.parametrize("calibrated", [True, False])
def test_unusual_means_unusual_for_ones_own_covariates(calibrated, fit, run):
    fit.save("fit.h5")
    shapes, table = population(80, 1)
    table["sex"][0] = "m"
    whole = shapes.copy()
    shapes[1:21, 0] = np.nan
    write_shapes("new.csv", shapes)
    Path("t.csv").write_text(scores_csv([f"s{i + 1}" for i in range(80)], {k: v.tolist() for k, v in table.items()}))
    model = {"from": "fit.h5", "calibrate": calibrated}
    few = {"bridges": 32, "steps": 10}
    run("bridge", write_config(data={"path": "new.csv", "covariates": "t.csv"}, model=model, bridge=few), "-o", "b.h5")
    found = api.open_result("b.h5")
    assert found["atypicality/distance"].argmax() == found["log_likelihood"].argmin() == 0
    assert stats.kstest(found["atypicality/percentile"][1:] / 100, "uniform").pvalue > 0.001
    misses = (found["conditional_mean"] - whole)[1:21, 0]
    assert np.abs(misses / np.sqrt(np.diagonal(found["conditional_covariance"][1:21, 0], 0, 1, 2))).max() < 4
    np.testing.assert_allclose(found["paths"][21:, 0, -1], shapes[21:], atol=6 * fit.model.observation_sd)
    assert "must give sex, age" in run("bridge", "c.yaml", "--set", "data.covariates=", status=2).stderr


def test_a_fitted_shape_is_known_again_and_scores_as_it_did(fit):
    shapes, table = population(150, 0, copies=2)
    some = {title: cells[:40] for title, cells in table.items()}
    found = api.bridge(fit, shapes[:40], {"bridge": {"bridges": 64, "steps": 10}}, covariates=some)
    np.testing.assert_array_equal(found["data/fitted"], ~fit["data/held_out"][:40])
    scores = api.score(fit, shapes[:40], api.BridgeOptions(bridges=64, steps=10), covariates=some)
    np.testing.assert_array_equal(scores.log_likelihood, found["log_likelihood"])
    errors = np.hypot(scores.log_likelihood_se, fit["log_likelihood_se"][:40])
    assert (np.abs(scores.log_likelihood - fit["log_likelihood"][:40]) < 5 * errors).all()


def test_the_table_for_r_and_the_figures(fit, run):
    fit.export("t.csv", "table")
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert list(rows[0])[:7] == ["shape", "sex", "age", "subject", "size", "log_size", "PC1"]
    assert "ess" in rows[0]
    scores = np.array([[row[f"PC{i}"] for i in (1, 2, 3)] for row in rows], float)
    variances = np.linalg.eigvalsh(np.cov(fit["data/shapes"].reshape(300, -1).T))[:-4:-1]
    np.testing.assert_allclose(np.cov(scores.T), np.diag(variances), atol=1e-12)

    (ax,) = fit.plot("effects", by="age").axes
    assert [text.get_text() for text in ax.texts] == ["", "4"]
    assert len(fit.plot("replicates").axes) == 3
    assert [len(line.get_xdata()) for line in fit.plot("components").axes[0].lines] == [150, 150]
    assert len(fit.plot("trace").axes) == 2
    with pytest.raises(api.InputError, match="Did you mean sex"):
        fit.plot("components", by="sx")
    with pytest.raises(api.InputError, match="is for --kind components"):
        fit.plot(by="sex")


def test_moments_take_the_effects_and_the_errors_too():
    shapes, table = population(150, 0, copies=2)
    config = {"data": {"subject": "subject"}, "model": {"effects": ["sex", "age"], "noise": {"scale": 0.9}}}
    found = api.fit_moments(shapes, config, covariates=table)
    assert np.abs((found["model/effects"] - EFFECTS) / found["standard_error/effects"]).max() < 4
    level = np.exp(np.log(found.model.layers[0].amplitudes).mean())
    assert found.model.layers[1].measured
    assert level == pytest.approx(0.04, rel=4 / np.sqrt(2 * 150))


@pytest.mark.usefixtures("hasty")
def test_the_table_is_that_of_nested_least_squares_whatever_the_jobs(run):
    shapes, table = population(30, 2)
    write_shapes("s.csv", 7 * shapes)
    Path("t.csv").write_text(scores_csv([f"s{i + 1}" for i in range(30)], {k: v.tolist() for k, v in table.items()}))
    data = {"path": "s.csv", "covariates": "t.csv", "align": "similarity"}
    config = write_config(data=data, model={"effects": ["sex*age"], "pose": "integrated"})
    found, again = (json.loads(run("test", config, "--json", "--jobs", jobs).stdout) for jobs in (1, 2))
    assert found == again
    assert list(found["terms"][0])[:5] == ["term", "df", "ss", "ms", "r2"]

    y = Alignment.fit(shapes, "similarity").transform(shapes)
    y = (y - y.mean(1, keepdims=True)).reshape(30, -1)
    y, mean = y / np.linalg.norm(y[0]), y.mean(0) / np.linalg.norm(y.mean(0))
    y = y - np.outer(y @ mean, mean)
    male = table["sex"] == "m"
    x = np.column_stack([np.ones(30), male, table["age"], male * table["age"]])
    left = np.array([np.linalg.lstsq(x[:, :k], y)[1].sum() for k in (1, 2, 3, 4)])
    for key, values in {"ss": 1, "r2": 1 / left[0], "f": 26 / left[-1]}.items():
        np.testing.assert_allclose([row[key] for row in found["terms"]], -np.diff(left) * values, rtol=1e-7)
    assert [row["p_model"] <= 0.001 for row in found["terms"]] == [True, True, False]
    assert found["total"]["ss"] == pytest.approx(left[0])
    assert found["alignment"] == "similarity"
    assert "model.effects is needed" in run("test", config, "--set", "model.effects=off", status=2).stderr


def test_the_models_metric_finds_what_broad_variation_hides():
    broad = replace(TRUTH, layers=(api.Layer(np.full((6, 2), 0.1), 3.0),))
    shapes, table = population(40, 3, truth=broad)
    shapes[table["sex"] == "m", 0, 0] -= 0.45
    shapes[5, 2] = np.nan
    found = api.anova(shapes, {"model": {"effects": ["age", "sex"]}}, covariates=table)
    assert found.terms[1]["p_model"] < 0.01 < 0.1 < found.terms[1]["p"]
    assert "1 missing" in found.warnings[-1]
    assert found.terms[1]["p_combined"] < 0.02


@pytest.mark.usefixtures("hasty")
def test_size_is_warned_of_only_while_it_is_in_the_shapes():
    shapes, table = population(30, 4)
    shapes *= np.where(table["sex"] == "m", 2, 1)[:, None, None]
    for align in "rigid", "similarity":
        found = api.anova(shapes, {"data": {"align": align}, "model": {"effects": ["sex"]}}, covariates=table)
        assert ("size is still in the shapes" in " ".join(found.warnings)) == (align == "rigid")


@pytest.mark.usefixtures("hasty")
def test_the_result_of_a_test_reaches_the_exports_the_figures_and_the_report(run):
    shapes, table = population(36, 5)
    shapes *= (sizes := np.exp(table["age"] / 50))[:, None, None]
    columns = {"sex": table["sex"].tolist(), "litter": [f"l{i % 6}" for i in range(36)], "age": table["age"].tolist()}
    write_shapes("s.csv", shapes)
    Path("t.csv").write_text(scores_csv([f"s{i + 1}" for i in range(36)], columns))
    study = "s.csv", "--covariates", "t.csv", "--effects", "age + sex/litter", "--align", "similarity", "--type", "II"
    printed = json.loads(run("test", *study, "-o", "t.h5", "--json").stdout)
    result = api.open_result("t.h5")
    assert result.anova.terms == printed["terms"]
    assert printed["terms"][1]["error"] == "sex:litter"

    assert json.loads(run("test", "t.h5", "--type", "2", "--json").stdout)["terms"][1]["error"] == "sex:litter"

    def table_of(what, *options):
        run("export", "t.h5", "--what", what, "-o", "x.csv", *options)
        return list(csv.DictReader(Path("x.csv").read_text().splitlines()))

    def shapes_of(what, *options):
        table_of(what, *options)
        return api.read_landmarks("x.csv").shapes

    assert [row["term"] for row in table_of("anova")] == ["age", "sex", "sex:litter", "residual", "total"]
    assert float(table_of("pairwise")[0]["distance"]) == printed["pairwise"]["sex"][0]["distance"]
    assert [row["group"] for row in table_of("disparity")] == ["f", "m"]
    aligned = result["data/shapes"]
    scores = np.array([list(row.values())[1:] for row in table_of("components")], float)
    np.testing.assert_allclose(aligned.mean(0) + np.tensordot(scores, shapes_of("loadings"), 1), aligned, atol=1e-8)
    np.testing.assert_allclose([float(row["variance"]) for row in table_of("eigenvalues")], scores.var(0, ddof=1))
    np.testing.assert_allclose(shapes_of("group-means", "--by", "sex"), [aligned[::2].mean(0), aligned[1::2].mean(0)])
    np.testing.assert_allclose(shapes_of("effects", "--wide"), result["model/effects"])
    np.testing.assert_allclose(np.linalg.norm(shapes_of("unit-size", "--wide"), axis=(1, 2)), 1)
    logs = np.log(np.linalg.norm(shapes - shapes.mean(1, keepdims=True), axis=(1, 2)))
    corrected = shapes_of("size-corrected")
    np.testing.assert_allclose(np.tensordot(logs - logs.mean(), corrected, 1), 0, atol=1e-6 * sizes.max())
    np.testing.assert_allclose(corrected.mean(0), aligned.mean(0))

    ends, _, chart = result.plot("components", axes=[2, 3], by="sex").axes
    np.testing.assert_allclose(chart.lines[0].get_xydata(), scores[::2, 1:3])
    np.testing.assert_allclose(
        ends.lines[0].get_xydata(), aligned.mean(0) + scores[:, 1].min() * shapes_of("loadings")[1]
    )
    np.testing.assert_allclose(result.plot("allometry").axes[0].collections[0].get_offsets()[:, 0], logs)
    assert "canonical variate 2" in result.plot("canonical", by="litter").axes[0].get_ylabel()
    (ax,) = result.plot("effects", by="sex", magnify=3, principal_axes=True).axes
    (arrows,) = (x for x in ax.collections if hasattr(x, "U"))
    np.testing.assert_allclose(np.hypot(arrows.U, arrows.V), 3 * np.linalg.norm(result["model/effects"][1], axis=1))
    assert np.var(arrows.X) > np.var(arrows.Y)
    assert abs(np.corrcoef(arrows.X, arrows.Y)[0, 1]) < 0.01
    assert "no number 40" in run("plot", "t.h5", "--kind", "components", "--axes", "1,40", status=2).stderr
    result.report("t.html")
    page = Path("t.html").read_text()
    assert "<td>sex:litter</td>" in page
    assert "type II sums of squares and 999 random" in page


def test_a_data_frame_serves_wherever_covariates_do(fit):
    frame = pd.DataFrame({"sex": ["f", "m"], "age": [30, 60], "subject": [1, 1]})
    drawn = api.simulate(fit, 2, 10, covariates=frame)
    for row, values in enumerate(({"sex": "f", "age": 30}, {"sex": "m", "age": 60})):
        np.testing.assert_allclose(drawn[row], api.simulate(fit, 2, 10, covariates=values)[row])
    assert api.recipe(covariates=frame)["data"]["subject"] == "subject"


@pytest.mark.validation
@pytest.mark.parametrize(("copies", "hidden"), [(1, 0), (2, 0), (1, 0.1)])
def test_intervals_hold_a_known_effect(copies, hidden):
    strong = replace(TRUTH, layers=(api.Layer(np.full((6, 2), 0.12), 0.9),))
    held = []
    misses = []
    for seed in range(100):
        shapes, table = population(40, seed, copies, strong)
        shapes[np.random.default_rng(seed).random(shapes.shape[:2]) < hidden] = np.nan
        config = {"data": {"subject": "subject"}, "model": {"effects": ["sex", "age"]}, "test": {"permutations": 19}}
        found = api.fit_em(shapes, config, covariates=table)
        misses.append((found["model/effects"] - EFFECTS) / found["standard_error/effects"])
        held.append(np.abs(misses[-1]) < 1.96)
    print(f"\n{copies} digitisings, {hidden:.0%} missing: the intervals hold {np.mean(held):.1%}")
    assert 0.9 <= np.mean(held) <= 0.98
    assert np.abs(np.mean(misses, axis=0)).max() < 4 / np.sqrt(100)
