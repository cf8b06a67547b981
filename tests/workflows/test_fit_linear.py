"""fit-linear, what its result feeds, and what it shares with fit-em."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import (
    RECIPE,
    anatomy,
    assert_same_numbers,
    attribute,
    large_deformation,
    read,
    ring,
    write_config,
    write_shapes,
)
from visits import followed, growing

from lddmm_cli import api
from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate
from lddmm_cli.inference import cross_sectional
from lddmm_cli.inference.bridges import bounded, filtered
from lddmm_cli.inference.cross_validation import ranks, tuning
from lddmm_cli.jobs import blind_model
from lddmm_cli.workflows import fit_em

pytestmark = pytest.mark.slow

NO_PILOT = {**RECIPE, "fit_linear": {"pilot": False}}


def smooth_outlines(count, seed=0, N=24):
    """They vary in ten directions, of which the first holds most, and have no error at all."""
    rng = np.random.default_rng(seed)
    turn = 2 * np.pi * np.arange(N) / N
    waves = np.array([f(k * turn) / k**3 for k in range(2, 7) for f in (np.cos, np.sin)]) * [[1], *[[0.4]] * 9]
    sizes = rng.standard_normal((count, 10)) * np.where(np.arange(10), np.sqrt(6 / rng.chisquare(6, (count, 1))), 1)
    return ring(N) * (1 + 0.5 * sizes @ waves)[..., None]


@pytest.mark.usefixtures("hasty")
def test_its_result_feeds_every_command_with_no_bridges(run, monkeypatch):
    shapes = simulate(anatomy(), 40, 10)
    shapes[3, 2] = np.nan
    write_shapes("a.csv", shapes)
    Path("t.csv").write_text("shape,sex\n" + "".join(f"s{i + 1},{'fm'[i % 2]}\n" for i in range(40)))
    for jobs in 1, 2:
        printed = run(
            "fit-linear",
            "a.csv",
            "--covariates",
            "t.csv",
            "--holdout",
            0.2,
            "--jobs",
            jobs,
            "--verbose",
            "-o",
            f"{jobs}.h5",
        ).stdout
    assert_same_numbers("1.h5", "2.h5")
    assert all(x in printed for x in ("effect of sex", "the blend", "generalisation", "unlikely to gain"))
    with monkeypatch.context() as patch:
        patch.delattr(filtered.FilteredGuide, "sweep")
        assert "exactly" in run("bridge", "1.h5", "--verbose", "-o", "b.h5").stdout
        assert "exactly" in run("simulate", "1.h5", "--verbose").stdout
        run("report", "1.h5")
    assert "no bridges" in Path("1.html").read_text()
    np.testing.assert_allclose(read("b.h5", "log_likelihood"), read("1.h5", "log_likelihood"), atol=1e-6)
    for file, kinds in {"1.h5": "fit measures errors scores trace check", "b.h5": "overview"}.items():
        for kind in kinds.split():
            run("plot", file, "--kind", kind, "-o", "x.png")
    run("export", "b.h5", "-o", "scores.csv")
    assert api.open_result("1.h5").warp(shapes[0], source="s1", template=True).shape == (10, 2)

    keys = {"path": "a.csv", "align": "rigid", "covariates": "t.csv"}
    run("fit-em", write_config(data=keys, model={"from": "1.h5"}, fit_em={"holdout": 0.2}), "-o", "em.h5")
    assert read("em.h5", "bridges").all()
    assert attribute("em.h5", "converged")
    assert json.loads(run("compare", "1.h5", "em.h5", "--json").stdout)["shapes"] == 8


@pytest.mark.usefixtures("one_start")
def test_known_parameters_come_back_within_their_standard_errors(monkeypatch):
    # The model is right, so the refits settle early. On three seeds, further steps moved no error by over 3%.
    monkeypatch.setattr("lddmm_cli.inference.robust_errors._REFIT_STEPS", 4)
    truth = Model(ring(6), np.zeros((6, 2)), (Layer(np.full((6, 2), 0.2), 0.9),), 0.03, linearised=True)
    scores = []
    for seed in range(40):
        shapes = api.simulate(truth, 150, seed=seed)
        shapes[:30, seed % 6] = np.nan
        fit = api.fit_linear(
            shapes,
            {
                "model": {"observation_sd": 0.03, "calibrate": False},
                "fit_linear": {"pilot": False, "amplitude_prior": "off"},
            },
        )
        found = {"template": truth.template, "noise/0/amplitudes": 0.2, "noise/0/scale": 0.9}
        scores.append(
            [np.mean(((fit[f"model/{x}"] - true) / fit[f"standard_error/{x}"]) ** 2) for x, true in found.items()]
        )
    assert (np.abs(np.mean(scores, axis=0) - 1) < 4 * np.std(scores, axis=0) / np.sqrt(40)).all()


@pytest.mark.usefixtures("hasty")
def test_a_series_is_fitted_forecast_and_simulated():
    sample = followed(growing(0.1, "rigid"), np.sort(np.random.default_rng(0).random((30, 3))), steps=4)
    table = {"who": sample.subjects, "age": sample.times}
    config = {"data": {"align": "rigid", "subject": "who", "time": "age"}}
    fit = api.fit_linear(sample.shapes, RECIPE | config, covariates=table)
    assert fit.attrs["converged"]
    assert np.isfinite(fit["standard_error/template"]).all()
    assert np.isfinite(fit["pilot/gain"]).all()
    later = api.bridge(fit, sample.shapes, {"bridge": {"forecast": [1.1]}}, covariates=table)
    np.testing.assert_allclose(later["log_likelihood"], fit["log_likelihood"], atol=1e-2)
    assert np.isfinite(later["conditional_mean"]).all()
    assert not later["bridges"].any()
    assert api.simulate(fit, 5, times=[0.2, 0.8]).shape == (5, 2, 4, 2)


@pytest.mark.usefixtures("hasty")
def test_dense_shapes_with_coincident_points_and_wild_units_are_fitted():
    turn = 2 * np.pi * np.arange(150) / 150
    rng = np.random.default_rng(0)
    curve = np.column_stack([np.cos(turn), np.sin(turn), np.cos(2 * turn) / 2])
    shapes = curve @ (np.eye(3) + 0.1 * rng.normal(size=(20, 3, 3))) + 0.003 * rng.normal(size=(20, 150, 3))
    shapes[:, 1::15] = shapes[:, ::15]
    small, large = (api.fit_linear(unit * shapes, NO_PILOT) for unit in (1e-6, 1e6))
    assert small.attrs["converged"]
    assert "calibration/precision/0/basis" in small
    np.testing.assert_allclose(large["log_likelihood"], small["log_likelihood"] - 444 * np.log(1e12), atol=0.5)
    shapes[:2] *= 1000
    wild = api.fit_linear(shapes, RECIPE)
    assert np.isfinite(wild["log_likelihood"]).all()
    assert "grossly far" in str(wild.warnings)


@pytest.mark.usefixtures("one_start", "rough_errors")
def test_weights_by_rank_give_smooth_outlines_their_own_variance(monkeypatch):
    def ratios():
        for seed in range(4):
            fit = api.fit_linear(smooth_outlines(60, seed), NO_PILOT)
            yield fit["check/model/variances"].sum() / fit["check/data/variances"].sum()

    # A left-out shape varies by 1 + 1 / 54 about its fold's mean, and the floor adds a hundredth.
    sampling_error = np.sqrt(2 / 60)
    np.testing.assert_allclose(list(ratios()), 1.03, atol=sampling_error)
    monkeypatch.setattr(ranks, "BANDS", 1)
    monkeypatch.setattr(tuning, "BANDS", 1)
    monkeypatch.setattr(tuning, "match_left_out_variance", lambda modes, factors, *rest: factors)
    assert any(abs(ratio - 1.03) > sampling_error for ratio in ratios())


@pytest.mark.usefixtures("one_start", "rough_errors")
def test_only_smooth_shapes_are_held_out_at_the_floors_resolution():
    shapes = smooth_outlines(80)
    config = NO_PILOT | {"fit_em": {"holdout": 0.25}}
    fit = api.fit_linear(shapes, config)
    held = fit["data/held_out"]
    floor = fit["noise_floor"]
    assert 0.8 * floor < fit["blur"] <= floor
    # White noise of the model's own error costs half a nat in each of the 35 directions that had none.
    assert 0.8 * 35 / 2 < (fit["unblurred/log_likelihood"] - fit["log_likelihood"])[held].mean() < 2 * 35 / 2
    np.testing.assert_allclose(fit["unblurred/log_likelihood"], api.score(fit, shapes).log_likelihood, atol=1e-6)
    assert api.compare(fit, api.bridge(fit, shapes)).difference == pytest.approx(0, abs=1e-6)
    rough = shapes + 1.2 * floor * np.random.default_rng(0).normal(size=shapes.shape)
    assert "blur" not in api.fit_linear(rough, config)


@pytest.mark.usefixtures("one_start", "rough_errors")
def test_a_held_out_shape_is_scored_in_full_both_with_and_without_its_blur(monkeypatch):
    monkeypatch.setattr(bounded, "_FULL_SCORING_WORK", 0)
    monkeypatch.setattr(bounded, "MIN_FULLY_SCORED", 4)
    fit = api.fit_em(smooth_outlines(60), RECIPE | {"fit_em": {"holdout": 0.3, "max_iterations": 1}})
    full = fit["shortfall/full"]
    assert full[fit["data/held_out"]].sum() == 12
    # A quick score is told by its error, which is the scatter that they all share.
    for errors in fit["log_likelihood_se"], fit["unblurred/log_likelihood_se"]:
        np.testing.assert_array_equal(errors != fit["shortfall/scatter"], full)


@pytest.mark.usefixtures("hasty")
def test_the_pilot_and_init_tell_large_deformations_from_small(run):
    for name, model in {"fit-em": large_deformation(), "fit-linear": anatomy()}.items():
        write_shapes("a.csv", simulate(model, 100, 20))
        assert f"next: slddmm {name} " in run("init", "a.csv", "--force").stdout
        assert ("is likely to gain" in run("fit-linear", "a.yaml").stdout) == (name == "fit-em")


@pytest.mark.usefixtures("hasty")
def test_quick_scores_are_as_good_as_they_say_and_a_long_fit_names_fit_linear(run, monkeypatch):
    monkeypatch.setattr(bounded, "_FULL_SCORING_WORK", 0)
    monkeypatch.setattr(fit_em, "_SHORT_WAIT_SECONDS", 0)
    monkeypatch.setattr(fit_em, "_LONG_WAIT_SECONDS", 0)
    write_shapes("a.csv", simulate(replace(anatomy(), layers=(Layer(np.full((10, 2), 0.08), 0.5),)), 80, 10))
    printed = run("fit-em", "a.csv", "--verbose", "-o", "a.h5")
    assert "quick scores" in printed.stdout
    assert "expect about" in printed.stderr
    assert "fit-linear" in printed.stderr
    fit = api.open_result("a.h5")
    quick = ~fit["shortfall/full"]
    costly = api.score(fit, "a.csv", api.BridgeOptions(bridges=1024, steps=10, paths=0))
    gaps = (fit["log_likelihood"] - costly.log_likelihood)[quick]
    assert quick.sum() == 64
    assert (fit["bridges"][quick] == 16).all()
    assert (fit["bridges"][~quick] >= 64).all()
    # The scatter is known from 16 shapes, and so to a factor of about 2.
    assert abs(gaps.mean()) < 4 * fit["shortfall/error"]
    assert 1 / 2 < gaps.std() / fit["log_likelihood_se"][quick].mean() < 2
    linear = api.fit_linear("a.csv", api.recipe("a.csv"))
    compared = api.compare(fit, linear)
    shared = 0.8 * fit["shortfall/error"]
    assert compared.monte_carlo_error == pytest.approx(np.hypot(np.linalg.norm(fit["log_likelihood_se"]) / 80, shared))
    assert compared.standard_error > shared
    run("fit-em", "a.csv", "--set", "fit_em={score_bridges: 32, max_iterations: 1}", "-o", "a.h5")
    assert read("a.h5", "bridges").min() == 32


@pytest.mark.parametrize("error", [np.linalg.LinAlgError("not positive definite"), MemoryError()])
@pytest.mark.usefixtures("hasty")
def test_the_classical_table_outlives_the_model(error, run, monkeypatch):
    shapes = simulate(anatomy(), 20, 10)
    write_shapes("a.csv", shapes)
    Path("t.csv").write_text("shape,sex\n" + "".join(f"s{i + 1},{'fm'[i % 2]}\n" for i in range(20)))
    command = "test", "a.csv", "--covariates", "t.csv"
    (expected,) = json.loads(run(*command, "--json").stdout)["terms"]

    def fail(*arguments, **others):
        raise error

    monkeypatch.setattr(blind_model, "tune_covariance", fail)
    found = json.loads(run(*command, "--json").stdout)
    assert found["terms"] == [expected | {"p_model": None, "p_combined": found["terms"][0]["p_combined"]}]
    assert "there is no p_model" in found["warnings"][0]
    monkeypatch.setattr(cross_sectional, "tune_covariance", fail)
    assert "p_combined" in run(*command, "-o", "t.h5", status=1).stdout
    assert not Path("t.h5").exists()
    shapes[0, 0] = np.nan
    write_shapes("a.csv", shapes)
    assert "filled in from the mean shape" in run(*command).stderr
