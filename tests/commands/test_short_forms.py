"""A landmark file or a result in the place of a config gives the numbers of the config that it stands for."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml
from support import DATA, assert_same_numbers, pentagon, read, write_shapes

from lddmm_cli import api
from lddmm_cli.io.results.file import open_result
from lddmm_cli.io.writers import landmarks_csv, scores_csv
from lddmm_cli.report.verdict import suggest_next_steps

pytestmark = pytest.mark.slow

FEW = "--set", "bridge={bridges: 32, paths: 1}"
SHORT_EM = "--set", "fit_em.max_iterations=1", "--set", "fit_em.score_bridges=16"
ONE_LAYER = "--set", "model.noise={scale: 1}"


@pytest.fixture
def study(run):
    shapes = api.simulate(pentagon(), 24, 5) + np.random.default_rng(0).normal(size=(24, 1, 2))
    shapes[2, :, 0] *= -1
    write_shapes("shapes.csv", shapes)
    names = [f"s{i + 1}" for i in range(24)]
    Path("t.csv").write_text(scores_csv(names, {"sex": list("fm" * 12), "age": [20 + i * 7 % 24 for i in range(24)]}))
    shapes[0, 1] = np.nan
    write_shapes("new.csv", shapes[:2])
    options = "--covariates", "t.csv", "--set", "data.reflect=[3]"
    run("init", "shapes.csv", *options, "-o", "c.yaml")
    return options


def same(run, short, long):
    run(*short, "-o", "short.h5")
    run(*long, "-o", "long.h5")
    assert_same_numbers("long.h5", "short.h5")


@pytest.mark.parametrize("command", ["fit-em", pytest.param("fit-moments", marks=pytest.mark.validation)])
def test_the_fits(command, study, run):
    flags = ["--effects", "sex*age", "--align", "similarity"]
    keys = ["model.effects=[sex*age]", "data.align=similarity"]
    if command == "fit-em":
        flags = [*flags, "--holdout", 0.2]
        keys = [*keys, "fit_em.holdout=0.2"]
    settings = [word for key in keys for word in ("--set", key)]
    same(run, [command, "shapes.csv", *study, *flags, *SHORT_EM], [command, "c.yaml", *settings, *SHORT_EM])


def test_what_follows_a_fit(study, run):
    quick = *ONE_LAYER, *SHORT_EM, "--set", "test.permutations=19"
    run("fit-em", "shapes.csv", *study, *quick)
    fit = "shapes.fit-em.h5"
    long = ["c.yaml", "--set", "model={from: shapes.fit-em.h5}"]
    same(run, ["simulate", fit, "--samples", 7], ["simulate", *long, "--set", "simulate.samples=7"])
    new = "--set", "data.path=new.csv", "--set", "data.reflect=null"
    same(run, ["bridge", fit, "new.csv", *FEW], ["bridge", *long, *new, *FEW])
    tables = [json.loads(run("test", *x, *quick, "--json").stdout) for x in (["c.yaml"], ["shapes.csv", *study], [fit])]
    assert tables[0] == tables[1] == tables[2]
    same(run, ["fit-em", fit, *quick], ["fit-em", "c.yaml", *quick])
    run("bridge", *long, *FEW, "-o", "long.h5")
    # The result has all that is needed, and so has the config that the new result stores.
    Path("shapes.csv").unlink(), Path("t.csv").unlink()
    run("bridge", fit, *FEW)
    Path("again.yaml").write_text(api.open_result("shapes.fit-em.bridge.h5").attrs["config"])
    run("bridge", "again.yaml")
    for other in "shapes.fit-em.bridge.h5", "again.bridge.h5":
        assert_same_numbers("long.h5", other)


def test_a_forecast(run):
    fit = DATA / "format2/series-fit-em.h5"
    shutil.copytree(fit.parent, ".", dirs_exist_ok=True)
    Path("c.yaml").write_text(api.open_result(fit).attrs["config"])
    long = "c.yaml", *FEW, "--set", f"model={{from: {fit.name}}}", "--set", "bridge.forecast=[9, 10.5]"
    same(run, ["bridge", fit.name, "--forecast", "9,10.5", *FEW], ["bridge", *long])
    assert read("short.h5", "data/names")[-1].endswith("@10.5")


def test_python_gets_the_recipe_by_one_call(study, run):
    shapes = api.read_landmarks("shapes.csv").shapes[3:]
    write_shapes("plain.csv", shapes)
    run("fit-em", "plain.csv", "--holdout", 0.2, *SHORT_EM)
    config = api.recipe(holdout=0.2)
    config["fit_em"] |= {"max_iterations": 1, "score_bridges": 16}
    api.fit_em(shapes, config).save("python.h5")
    assert_same_numbers("plain.fit-em.h5", "python.h5")
    assert api.recipe("shapes.csv", covariates="t.csv")["model"] == yaml.safe_load(Path("c.yaml").read_text())["model"]


def test_a_config_may_have_any_name(run):
    Path("settings.txt").write_text("model: {template: [[0, 0], [1, 1]]}\nsimulate: {samples: 3}")
    run("simulate", "settings.txt")
    assert read("settings.simulate.h5", "shapes").shape == (3, 2, 2)


@pytest.mark.parametrize("name", ["fit-em", "series-fit-em", "bridge", "simulate"])
def test_the_commands_that_a_report_suggests_run(name, run):
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    with open_result(f"{name}.h5") as result:
        commands = [x.command for x in suggest_next_steps(result, result.name) if x.command]
        data = result.read_landmarks()
    Path("new.csv").write_text(landmarks_csv(data))
    Path("table.csv").write_text(scores_csv(data.names, data.covariates))
    np.save("points.npy", data.shapes[0])
    blanks = {"NEW": "new.csv", "TABLE": "table.csv", "TIME": "9", "OBJECT": "points.npy", "SPECIMEN": "1"}
    assert commands
    assert not any("--set" in x for x in commands)
    for command in commands:
        run(*(blanks.get(word, word) for word in shlex.split(command)[1:]))


def test_the_commands_that_errors_and_init_suggest_run(run):
    write_shapes("shapes.csv", api.simulate(pentagon(), 8, 5))
    said = run("bridge", "shapes.csv", status=2).stderr + run("init", "shapes.csv").stdout
    commands = re.findall(r"slddmm ([^`\n]+)", said)
    assert len(commands) == 3
    for words in map(shlex.split, commands):
        quick = (*ONE_LAYER, *SHORT_EM) if words[0].startswith("fit-") else ()
        run(*words, *quick)
