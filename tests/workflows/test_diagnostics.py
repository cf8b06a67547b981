import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import DATA, pentagon, read, ring, small_study

from lddmm_cli import api
from lddmm_cli.core.simulation import simulate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]


@pytest.mark.parametrize(
    ("command", "override", "warning"),
    [
        ("bridge", "bridge={scheme: gradient-flow, gain: 1e-3, max_bridges: 256}", "collapsed"),
        ("fit-em", "fit_em.max_iterations=2", "did not converge"),
        ("fit-em", "fit_em={estimate: [template, momentum], max_iterations: 2}", "cannot both be told"),
        ("fit-em", "fit_em.estimate=[template] model.noise.amplitudes=0.5 model.noise.scale=3", "far from the data"),
        (
            "fit-moments",
            "fit_moments.estimate=[template] model.noise.amplitudes=1.5 model.noise.scale=0.8",
            "part ways",
        ),
        ("simulate", "simulate.steps=1 model.momentum=[[-2,0],[0,0],[2,0],[0,0],[0,0]]", "too coarse"),
    ],
)
def test_a_run_that_cannot_be_trusted_says_so(command, override, warning, run):
    settings = [x for part in override.replace(" model", "\nmodel").split("\n") for x in ("--set", part)]
    assert warning in run(command, small_study(12), "--quiet", *settings).stderr
    assert any(warning in text for text in read(f"c.{command}.h5", "warnings"))


@pytest.mark.parametrize("command", ["fit-em", "fit-moments"])
@pytest.mark.parametrize(("count", "warning"), [(3, "were not learned"), (12, "percentiles beyond 92")])
def test_a_fit_on_too_few_shapes_says_what_cannot_be_trusted(command, count, warning, run):
    small_study(count)
    run("init", "shapes.csv")
    said = run(command, "shapes.yaml").stderr
    assert f"{count} shapes are too few" in said
    assert warning in said


def test_shapes_in_a_subspace_are_noticed_and_others_are_not():
    rng = np.random.default_rng(0)
    once = {"fit_em": {"max_iterations": 1}, "data": {"align": "translation"}}
    shapes = ring(8) + 0.02 * np.tensordot(rng.normal(size=(30, 4)), rng.normal(size=(4, 8, 2)), 1)
    assert "only 4 of their 14 directions" in api.fit_em(shapes, once).warnings[0]
    assert "directions" not in str(api.fit_em(shapes + 0.005 * rng.normal(size=shapes.shape), once).warnings)


def test_shapes_in_other_units_are_told_so():
    shapes = simulate(pentagon(), 30, 20)
    fit = api.fit_em(shapes, {"data": {"align": "rigid"}})
    few = {"bridge": {"max_bridges": 256}}
    shapes[0, 1] = np.nan
    assert "units" not in str(api.bridge(fit, 1.1 * shapes, few).warnings)
    for factor, hint in (10, "larger than the model's. Are they in other units, such as cm and mm"), (1e-3, "microns"):
        said = " ".join(api.bridge(fit, factor * shapes, few).warnings)
        assert hint in said
        assert "observation_sd" not in said


def checks_of(result):
    keys = zip(result["checks/name"], result["checks/inherited"], strict=True)
    return dict(zip(keys, result["checks/status"], strict=True))


def test_a_failed_fit_is_inherited_by_all_that_comes_from_it(run):
    run("fit-em", small_study(), "--set", "fit_em.max_iterations=2", "-o", "fit.h5")
    for command, source, output in ("bridge", "fit.h5", "scores.h5"), ("simulate", "scores.h5", "new.h5"):
        said = run(command, source, "-o", output)
        assert "failed its check of convergence" in said.stderr
        assert "NOT YET" in said.stdout
        assert checks_of(api.open_result(output))["convergence", True] == "failed"
    assert "convergence" in run("warp", "fit.h5", "shapes.csv", "--mode", 1, "--sd", 1).stderr
    assert "scores.h5 did not converge" in run("compare", "fit.h5", "scores.h5").stderr
    said = run("fit-em", "c.yaml", "--set", "model={from: fit.h5}")
    assert "failed its check of convergence" in said.stderr
    assert "with care" in said.stdout


def test_the_report_lists_the_checks_as_the_summary_does(run):
    run("fit-em", small_study(12), "--set", "fit_em.max_iterations=2")
    run("report", "c.fit-em.h5")
    rows = dict(api.open_result("c.fit-em.h5").summary.rows)
    page = Path("c.fit-em.html").read_text()
    assert "convergence" in rows["failed"]
    assert all(f"Checks {status}: {rows[status]}." in page for status in ("failed", "passed", "not run"))


def test_every_check_has_passed_only_if_every_check_ran():
    shapes = simulate(pentagon(), 60, 20)
    config = {"data": {"align": "rigid"}, "model": {"observation_sd": 0.02, "pose": "integrated"}}
    plain = api.fit_em(shapes, config)
    held = api.fit_em(shapes, config | {"fit_em": {"holdout": 0.3}})
    assert checks_of(plain)["held-out comparison", False] == "not run"
    assert set(checks_of(held).values()) == {"passed"}
    trusts = [
        dict(x.summary.rows)["trust"]
        for x in (plain, api.bridge(plain, shapes[:3]), held, api.bridge(held, shapes[:3]))
    ]
    assert trusts == ["yes, as far as it was checked"] * 2 + ["yes, every check passed"] * 2


def test_the_misfit_of_a_series_is_checked(run):
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    config = yaml.safe_load(api.open_result("series-fit-em.h5").attrs["config"])
    assert checks_of(api.fit_em(None, config))["variances", False] == "passed"
    config["model"] = {"noise": {"scale": 1, "amplitudes": 1}, "observation_sd": 1, "kernel": {"scale": 0}}
    config["fit_em"] = {"estimate": ["template"], "max_iterations": 2}
    assert checks_of(api.fit_em(None, config))["variances", False] == "failed"
