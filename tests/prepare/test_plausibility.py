"""Studies that would give a wrong answer if nothing were said."""

from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import ring, write_shapes

from lddmm_cli import api
from lddmm_cli.api.arguments import configure
from lddmm_cli.io.writers import scores_csv
from lddmm_cli.notices import collect_warnings
from lddmm_cli.prepare.pipeline import prepare_data
from lddmm_cli.workflows.tasks import plan_for

RNG = np.random.default_rng(0)
SHAPES = ring(6) + 0.05 * RNG.normal(size=(36, 6, 2))
AGES = RNG.uniform(20, 70, 36).round()


def prepared(shapes=SHAPES, data=None, effects=None, **columns):
    keys = {"data": {"align": "rigid", **(data or {})}, "model": {"effects": effects or list(columns)[:1]}}
    config, given = configure(shapes, keys, covariates=columns)
    with collect_warnings() as warnings:
        return prepare_data(plan_for("test", config, given=given)), " ".join(warnings)


def test_an_ordinary_study_gets_no_warning():
    assert not prepared(age=AGES)[1]
    assert not prepared(dose=[0, 1, 10, 100] * 9)[1]
    assert not prepared(lipid=RNG.normal(size=36))[1]
    assert not prepared(day=np.arange(36))[1]


@pytest.mark.parametrize("copies", [[2] * 18, [3] * 12, [6] * 6, [2] * 9 + [1] * 18])
def test_repeats_are_noticed_unless_they_are_declared(copies):
    who = np.repeat(range(len(copies)), copies)
    shapes = SHAPES[who] + 0.008 * RNG.normal(size=SHAPES.shape)
    assert "data.subject" in prepared(shapes, age=AGES[who])[1]
    assert not prepared(shapes, {"subject": "who"}, age=AGES[who], who=who)[1]


@pytest.mark.parametrize("title", ["subject", "RID", "mouse", "Animal ID"])
def test_a_column_of_individuals_is_noticed_and_is_no_effect(title, run):
    who = np.arange(36) // 2 * 7 % 19 + 300
    assert f"data.subject: {title}" in prepared(age=AGES, **{title: who})[1]
    assert "looks like an identifier" in prepared(**{title: who})[1]
    write_shapes("s.csv", SHAPES)
    columns = {title: who.tolist(), "scanID": AGES[::-1].tolist(), "serial": list(range(5, 41)), "age": AGES.tolist()}
    Path("t.csv").write_text(scores_csv([f"s{i + 1}" for i in range(36)], columns))
    config = api.recipe("s.csv", covariates="t.csv")
    assert config["model"]["effects"] == ["age"]
    assert config["data"]["subject"] == title


def test_one_shape_entered_twice_is_named_in_any_pose():
    shapes = SHAPES.copy()
    shapes[20] = shapes[3] @ Rotation.from_rotvec([0, 0, 1]).as_matrix()[:2, :2] + 5
    assert "identical copies (4 and 21)" in prepared(shapes, age=AGES)[1]


@pytest.mark.parametrize(("code", "count"), [(-999, 1), (999, 12), (-99, 2), (5400, 1)])
def test_a_code_for_missing_is_named(code, count):
    assert f"age is {code} for 1" in prepared(age=np.where(np.arange(36) < count, code, AGES))[1]


@pytest.mark.parametrize("codes", [[13, 14, 15], [1, 2, 3], [10, 20, 40]])
def test_groups_that_are_coded_as_numbers_are_remarked_on(codes):
    assert "factor(site)" in prepared(site=codes * 12)[1]
    assert not prepared(effects=["factor(site)"], site=codes * 12)[1]


def test_a_masked_covariate_is_missing():
    with pytest.raises(api.InputError, match="empty for 2"):
        prepared(sex=np.ma.array(list("fm") * 18, mask=np.arange(36) == 1))


def test_a_landmark_that_a_group_lacks_is_refused_and_one_that_a_fold_lacks_is_harmless():
    shapes = SHAPES + 500
    columns = {"sex": list("fm") * 18, "site": list("aabb") * 9}
    shapes[1::4, 2] = np.nan
    with pytest.raises(api.InputError, match="too few combinations of the covariates have landmark 3"):
        prepared(shapes, effects=["sex*site"], **columns)
    sample = prepared(shapes, **columns)[0].sample
    assert np.abs(sample.take(np.arange(36) % 4 != 3).with_fitted_effects().effects).max() < 0.2
    shapes[1::2, 2] = np.nan
    with pytest.raises(api.InputError, match="no shape of sex 'm' has landmark 3"):
        prepared(shapes, **columns)


def test_shapes_are_chosen_by_their_covariates():
    def chosen(**select):
        return prepared(data={"select": select}, age=AGES, site=list("abc") * 12)[0].raw.names

    rows = np.arange(36)
    assert chosen(site=["a", "c"], age="30..60") == [str(i + 1) for i in rows[(rows % 3 != 1) & (abs(AGES - 45) <= 15)]]
    assert len(chosen(age="..40")) == np.sum(AGES <= 40)
    with pytest.raises(api.InputError, match=r"wants site d, which no shape has\. It is one of a, b, c"):
        chosen(site="d")


def test_nesting_is_parsed_and_a_slash_in_a_title_is_not():
    columns = {"t": list("ab") * 18, "f": list("uuvvww") * 6, "mg/kg": AGES, "code": [1, 1, 2, 2] * 9}
    data = prepared(effects=["t/f + mg/kg"], **columns)[0]
    assert data.tested_design.terms == ("t", "mg/kg", "t:f")
    assert data.design.terms == ("t", "mg/kg")
    for effects, problem in ("t/code", r"write factor\(code\)"), ("f + t/f", "both alone and nested"):
        with pytest.raises(api.InputError, match=problem):
            prepared(effects=[effects], **columns)


def test_a_factor_of_a_thousand_levels_is_refused_at_once():
    with pytest.raises(api.InputError, match="has 999 coefficients, and may have 500"):
        prepared(ring(4) + 0.05 * RNG.normal(size=(2000, 4, 2)), g=[f"g{i // 2}" for i in range(2000)])
