"""Assigning shapes to groups, beside the rule that knows the truth."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from scipy.special import softmax
from support import ring, write_shapes

from lddmm_cli import api
from lddmm_cli.inference.discriminant import Discriminant, LabelledSample
from lddmm_cli.io.writers import scores_csv

pytestmark = pytest.mark.slow

SDS = 0.02 * np.linspace(0.5, 2, 12).reshape(6, 2)
MEANS = ring(6) + 0.45 * SDS * np.random.default_rng(0).normal(size=(3, 6, 2))
NAMES = np.array(list("abc"))


def drawn(count, seed):
    groups = np.arange(count) % 3
    return MEANS[groups] + SDS * np.random.default_rng(seed).normal(size=(count, 6, 2)), groups


def probabilities(rows):
    return np.array([[row[x] for x in NAMES] for row in rows])


@pytest.mark.parametrize("gaps", [False, True])
def test_probabilities_are_near_those_of_the_true_model(gaps):
    (shapes, groups) = drawn(600, 1)
    (new, truth) = drawn(900, 2)
    if gaps:
        shapes[::7, 1] = new[:, 0] = new[::2, 4] = np.nan
    found = api.classify(shapes, new=new, by="g", covariates={"g": NAMES[groups]})
    best = softmax(-np.nansum(((new[:, None] - MEANS) / SDS) ** 2, axis=(2, 3)) / 2, axis=1)
    # Estimating 36 means and a covariance from 600 shapes costs some 0.04 nat.
    assert abs(np.mean(np.log(best / probabilities(found.new))[np.arange(900), truth])) < 0.08
    assert abs(found.accuracy - np.mean(best.argmax(1) == truth)) < 4 * np.sqrt(0.2 / 600 + 0.2 / 900) + 0.05 * gaps
    assert np.mean([row["fits_no_group"] for row in found.new]) < 0.01 + 4 * np.sqrt(0.01 / 600 + 0.01 / 900)


def test_repeats_of_a_subject_do_not_give_its_random_label_away():
    rng = np.random.default_rng(3)
    who = np.repeat(range(40), 3)
    shapes = (ring(30) + 0.02 * rng.normal(size=(40, 30, 2)))[who] + 0.001 * rng.normal(size=(120, 30, 2))
    table = {"g": NAMES[who % 2], "who": who}
    honest, leaky = (api.classify(shapes, {"data": x}, by="g", covariates=table) for x in ({"subject": "who"}, {}))
    assert honest.accuracy < 0.5 + 3 * np.sqrt(0.25 / 40) < leaky.accuracy
    assert "data.subject" in leaky.warnings[0]
    assert np.mean([max(row["a"], row["b"]) >= 0.9 for row in honest.left_out]) < 0.1


@pytest.mark.parametrize(("by", "other"), [("family", "genus"), ("genus", "family")])
def test_a_covariate_that_is_confounded_with_the_groups_is_not_allowed_for(by, other):
    shapes, groups = drawn(90, 6)
    table = {"genus": NAMES[groups], "family": NAMES[groups // 2], "age": np.arange(90) % 7}
    given, plain = (
        api.classify(shapes, {"model": {"effects": x}}, by=by, covariates=table) for x in (f"{other}*age", "age")
    )
    assert given.given == ["age"]
    assert given.left_out == plain.left_out


def test_canonical_variates_solve_the_generalised_eigenproblem():
    shapes, groups = drawn(90, 4)
    y = shapes.reshape(90, -1)
    found = Discriminant.fit(LabelledSample(y, y[:, :0], groups, np.arange(90), np.full(3, 1 / 3)), 0)
    means = np.array([y[groups == g].mean(0) for g in range(3)])
    within = (y - means[groups]).T @ (y - means[groups]) / 87 + found.ridge * np.eye(12)
    values, vectors = (x[..., :-3:-1] for x in linalg.eigh(np.cov(means.T), within))
    scores, shares = found.canonical_variates(y, y[:, :0])
    np.testing.assert_allclose(np.abs(scores), np.abs((y - y.mean(0)) @ vectors), atol=1e-8)
    np.testing.assert_allclose(shares, values / values.sum())


def test_the_command_allows_for_a_covariate_and_names_a_stranger(run):
    rng = np.random.default_rng(5)
    groups = np.arange(66) % 3
    age = rng.uniform(0, 1, 66).round(2)
    shapes = ring(6) + 0.005 * rng.normal(size=(66, 6, 2))
    shapes[:, 0, 0] += 0.05 * groups + 0.3 * age
    shapes[65, 3] += 0.1
    names = [f"s{i + 1}" for i in range(66)]
    cells = NAMES[groups].tolist()
    write_shapes("all.csv", shapes @ [[0, 1], [-1, 0]] + 3)
    run("export", "all.csv", "--set", "data.shapes=[61..66]", "-o", "new.csv")
    write_shapes("known.csv", shapes[:60])
    Path("t.csv").write_text(scores_csv(names, {"g": ["", *cells[1:]], "age": age.tolist()}))
    command = "classify", "known.csv", "new.csv", "--covariates", "t.csv", "--by", "g"
    printed = run(*command, "-o", "out.csv")
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines()))
    assert list(rows[0]) == ["shape", "predicted", "a", "b", "c", "percentile", "fits_no_group"]
    assert [(x["shape"], x["predicted"]) for x in rows if x["fits_no_group"] == "False"] == [
        (names[i], cells[i]) for i in (60, 61, 62, 63, 64, 0)
    ]
    assert "given age" in printed.stdout
    assert "fit no group, so their probabilities mean little: s66" in printed.stderr
    assert json.loads(run(*command, "--effects", "none", "--json").stdout)["accuracy"] < 0.7
    assert "must end in .csv" in run(*command, "-o", "a.h5", status=2).stderr
    assert "one subject each" in run(*command[:-1], "age", status=2).stderr
    run(*command, "-o", "new.csv", status=2)
