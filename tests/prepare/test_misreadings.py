"""Ways of giving covariates that must not be misunderstood in silence."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ring, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.prepare.covariates.join import join_columns_in_memory
from lddmm_cli.prepare.covariates.titles import guess_subject_column

COUNT = 40
QUICK = "--set", "test.permutations=19", "--set", "model.noise={scale: 1}", "--set", "fit_linear.pilot=false"


def write_study(**columns):
    write_shapes("shapes.csv", ring(5) + np.random.default_rng(0).normal(0, 0.05, (COUNT, 5, 2)))
    names = api.read_landmarks("shapes.csv").names
    pd.DataFrame({"shape": names, **columns}).to_csv("table.csv", index=False)
    return "shapes.csv", "--covariates", "table.csv"


@pytest.mark.parametrize(
    ("title", "values", "is_subject"),
    [
        ("case", [0, 1], False),
        ("Case", [0, 1, 2], False),
        ("patient", ["yes", "no"], False),
        ("mouse", ["WT", "het", "KO"], False),
        ("subject", ["control", "MCI", "AD"], False),
        ("case", range(20), True),
        ("patient", ["p1", "p2", "p3"], True),
        ("subject", [1, 2, 3], True),
        ("rat", range(1, 7), True),
    ],
)
def test_a_subject_column_is_judged_by_its_values_too(title, values, is_subject):
    cells = [str(x) for x in np.resize(list(values), 60)]
    assert guess_subject_column({title: cells}) == (title if is_subject else None)


def test_a_column_of_cases_is_tested_and_the_choice_of_subjects_is_said(run):
    study = write_study(case=[0, 1] * 20)
    tested = run("test", *study, *QUICK, "--json")
    assert [row["term"] for row in json.loads(tested.stdout)["terms"]] == ["case"]
    assert "'case' is taken as groups" in tested.stderr

    study = write_study(case=np.arange(COUNT) // 2 % 2, patient=np.arange(COUNT) // 2)
    for command, *options in ("test", *QUICK), ("fit-linear", *QUICK), ("init",):
        assert "'patient' is taken to tell 20 subjects apart" in run(command, *study, *options).stderr
    for command in "test", "fit-linear":
        assert "20, as the column patient" in run(command, *study, *QUICK, "--quiet").stdout
    independent = run("test", *study, *QUICK, "--set", "data.subject=null", "--json")
    assert json.loads(independent.stdout)["subjects"] == COUNT
    assert "is taken to tell" not in independent.stderr


def test_every_selection_holds(run):
    study = write_study(age=20 + np.arange(COUNT), sex=["f", "m"] * 20)

    def count(*words):
        return json.loads(run("test", *words, *QUICK, "--json").stdout)["shapes"]

    twice = "--select", "age=30..", "--select", "age=..50"
    assert count(*study, *twice) == 21
    run("init", *study, "--set", "data.select=[{age: 30..}, {age: ..50}]")
    assert count("shapes.yaml") == 21
    data = {"path": "shapes.csv", "covariates": "table.csv", "select": {"sex": "f", "age": "..25"}}
    assert count(write_config(data=data, model={"effects": "age"}), *twice) == 11
    assert "write a,b" in run("test", *study, "--select", "sex=f", "--select", "sex=m", status=2).stderr


def test_no_value_of_a_repeated_option_is_dropped(run):
    study = write_study(age=20 + np.arange(COUNT), sex=["f", "m"] * 20)
    tested = json.loads(run("test", *study, *QUICK, "--effects", "sex", "--effects", "age", "--json").stdout)
    assert [row["term"] for row in tested["terms"]] == ["sex", "age"]
    Path("other.csv").write_text("")
    assert "takes one value" in run("test", *study, "--covariates", "other.csv", status=2).stderr


def named(names):
    return Landmarks(np.zeros((len(names), 3, 2)), list(names))


@pytest.mark.parametrize("names", [["1004", "1001", "1007", "1002"], ["1", "2", "3", "4"], ["a", "b", "c", "d"]])
@pytest.mark.parametrize("form", ["column", "floats", "index", "spare rows", "mapping", "series"])
def test_a_data_frame_with_the_shapes_names_is_joined_by_them(names, form):
    frame = pd.DataFrame({"weight": [10, 20, 30, 40], "id": names}).iloc[[2, 0, 3, 1]]
    if form == "floats" and names[0].isdecimal():
        frame = frame.astype({"id": float})
    if form == "spare rows":
        frame.loc[9] = 50, "99"
    indexed = frame.set_index("id")
    given = {"index": indexed, "mapping": frame.to_dict("list"), "series": dict(indexed)}.get(form, frame)
    assert join_columns_in_memory(named(names), given).covariates["weight"] == ["10", "20", "30", "40"]


def test_a_data_frame_that_names_no_shape_goes_by_row_order():
    frame = pd.DataFrame({"weight": [10, 20, 30, 40]}, index=[4, 3, 2, 1])
    assert join_columns_in_memory(named("1234"), frame).covariates["weight"] == ["10", "20", "30", "40"]


def test_a_doubtful_data_frame_is_refused():
    with pytest.raises(api.InputError, match="no row for d"):
        join_columns_in_memory(named("abcd"), {"id": list("cbax"), "weight": range(10, 14)})
    with pytest.raises(api.InputError, match="may be chance"):
        join_columns_in_memory(named("1234"), {"weight": range(10, 14), "rank": [2, 1, 4, 3]})
