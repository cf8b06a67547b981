"""Covariates are matched to the shapes, and terms checked against them, before any work starts."""

from pathlib import Path

import numpy as np
import pytest
import yaml
from support import pentagon, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.config.loader import load_config
from lddmm_cli.io.writers import scores_csv
from lddmm_cli.prepare.pipeline import prepare_data, set_up_data_and_model
from lddmm_cli.workflows.tasks import plan_for

NAMES = [f"s{i + 1}" for i in range(24)]
COLUMNS = {
    "sex": list("fm" * 12),
    "age": [str(20 + i * 7 % 24) for i in range(24)],
    "site": list("aabb" * 6),
    "subject": [f"p{i % 12}" for i in range(24)],
}


@pytest.fixture
def study(run):
    def study(effects=(), names=NAMES, data=None, **columns):
        write_shapes("shapes.csv", api.simulate(pentagon(), 24, 5))
        table = {title: cells[: len(names)] for title, cells in (COLUMNS | columns).items()}
        Path("t.csv").write_text(scores_csv(names, table))
        data = {"path": "shapes.csv", "covariates": "t.csv", **(data or {})}
        return Path(write_config(data=data, model={"effects": list(effects)}))

    return study


def prepared(config, *overrides):
    return prepare_data(plan_for("fit-em", load_config(config, overrides)))


def changed(title, **cells):
    return {title: [cells.get(name, cell) for name, cell in zip(NAMES, COLUMNS[title], strict=True)]}


def test_rows_are_matched_by_name_in_any_order_and_sizes_come_from_before_alignment(study):
    config = study(names=[f"{name.upper()}.jpg" for name in NAMES[::-1]], data={"align": "similarity"})
    shapes = api.read_landmarks("shapes.csv").shapes
    sizes = np.linalg.norm(shapes - shapes.mean(1, keepdims=True), axis=(1, 2))
    shapes[3, 0] = np.nan
    write_shapes("shapes.csv", shapes)
    found = prepared(config, "data.exclude=[s1]").raw.covariates
    assert found["age"] == COLUMNS["age"][::-1][1:]
    np.testing.assert_allclose(np.delete(np.array(found["size"], float), 2), np.delete(sizes, [0, 3]), rtol=1e-9)
    assert abs(float(found["log_size"][2]) - np.log(sizes[3])) < 2 * np.log(sizes).std()
    assert prepared(study(size=COLUMNS["age"])).raw.covariates["size"] == COLUMNS["age"]


def test_a_table_may_have_a_row_for_each_subject(run):
    rows = [f"p{i},{rater},{j},{i * j % 5},{i + j * j}" for i in range(3) for rater in "ab" for j in range(4)]
    Path("shapes.csv").write_text("\n".join(["subject,rater,landmark,x,y", *rows]))
    Path("t.csv").write_text("subject,sex\np2,m\np0,f\np1,x\n")
    data = {
        "path": "shapes.csv",
        "columns": {"shape": ["subject", "rater"]},
        "covariates": "t.csv",
        "subject": "subject",
    }
    assert prepared(Path(write_config(data=data))).raw.covariates["sex"] == list("ffxxmm")


def test_terms_are_spelt_out_with_products_last(study):
    found = prepared(study(["Sex*log(age) + site", "log(age):sex"])).design
    assert found.terms == ("sex", "log(age)", "site", "sex:log(age)")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"names": [*NAMES[:23], "s42"]}, ["no row for s24", "s42 match no shape"]),
        ({"effects": ["sx"]}, ["'sx'", "Did you mean sex?"]),
        ({"effects": ["sex"], **changed("sex", s3="", s9="NA")}, ["'sex'", "empty for s3, s9"]),
        ({"effects": ["sex"], **changed("sex", s5="x")}, ["only one shape", "'x' (s5)"]),
        ({"effects": ["age"], **changed("age", s5="3O")}, ["'3O' for s5"]),
        ({"effects": ["log(age)"], **changed("age", s5="0")}, ["not above 0 for s5"]),
        ({"effects": ["log(sex)"]}, ["takes 'sex' as numbers"]),
        (
            {"effects": ["site", "age", "sex", "tall"], "tall": list("01" * 12)},
            ["'tall', which is collinear with 'sex':"],
        ),
        ({"effects": ["sex*site"], "site": list("aaba" * 6)}, ["'sex:site', which is collinear", "each combination"]),
        ({"effects": ["sex:age", "age"]}, ["without 'sex'"]),
        ({"effects": ["lab"], "lab": ["x"] * 24}, ["'x' for every shape"]),
        ({"effects": ["subject"], "data": {"subject": "subject"}}, ["only one subject"]),
        ({"data": {"subject": "who"}}, ["data.subject", "'who'"]),
        ({"data": {"subject": "lab"}, "lab": ["x"] * 24}, ["one subject"]),
        ({"data": {"replicates": True}}, ["data.subject shows 0"]),
        ({"data": {"covariates": "none.csv"}}, ["none.csv cannot be read"]),
    ],
)
def test_what_is_wrong_is_named(arguments, words, study, run):
    message = run("fit-em", study(**arguments), status=2).stderr
    assert all(word in message for word in words), message


def test_spare_and_repeated_rows(study, run):
    config = study(["sex"], **changed("sex", s1="F", s3="F"))
    with open("t.csv", "a") as file:
        file.write("s99,f,3,a,p9\n")
    notes = run("info", config).stderr
    assert "match no shape are s99" in notes
    assert "both 'F' and 'f'" in notes.replace("'f' and 'F'", "'F' and 'f'")
    with open("t.csv", "a") as file:
        file.write("s2,f,3,a,p9\n")
    assert "more than one row for s2" in run("info", config, status=2).stderr


def test_shapes_that_only_share_a_subject_are_no_replicates_but_are_held_out_together(study, caplog):
    found = prepared(study(data={"subject": "subject"}), "fit_em.holdout=0.25")
    assert found.held_out.sum() == 6
    assert (found.held_out[:12] == found.held_out[12:]).all()
    assert not found.replicates
    assert "not taken as repeated digitisings" in caplog.text
    config = load_config(study(data={"subject": "subject", "replicates": True}))
    assert set_up_data_and_model(plan_for("fit-em", config))[1].model.layers[-1].measured


def test_init_writes_the_subject_and_the_effects_that_can_be_fitted(study, run):
    study(tall=list("01" * 12), rater=list("a" * 12 + "b" * 12), notes=[""] * 23 + ["chipped"])
    run("init", "shapes.csv", "--covariates", "t.csv", "-o", "sub/c.yaml")
    keys = yaml.safe_load(text := Path("sub/c.yaml").read_text())
    assert keys["data"].items() >= {"covariates": "../t.csv", "subject": "subject"}.items()
    assert keys["model"]["effects"] == ["sex", "age", "site"]
    assert "'tall', 'notes'" in text
    assert "test" in run("info", "sub/c.yaml").stdout
