"""Sums of squares, error strata and pairs of groups, against least squares on plain indicator columns."""

import numpy as np
import pytest
from scipy import stats
from support import hypotheses

from lddmm_cli.stats.anova import SumsOfSquares, effect_size
from lddmm_cli.stats.pairwise import PairwiseTests
from lddmm_cli.stats.permutation import PermutationTest

RNG = np.random.default_rng(0)


def indicators(cells):
    return np.equal.outer(cells, np.unique(cells)).astype(float)


def left(y, *columns):
    x = np.column_stack([np.ones(len(y)), *columns])
    return np.sum((y - x @ np.linalg.lstsq(x, y)[0]) ** 2)


@pytest.mark.parametrize("kind", ["I", "II", "III"])
def test_each_type_of_sums_of_squares_in_an_unbalanced_design(kind):
    a = np.repeat([0, 1, 2], [5, 9, 16])
    b = np.arange(30) % 3 == 0
    y = RNG.normal(size=(30, 4))
    # Sum contrasts
    A = indicators(a)[:, 1:] - indicators(a)[:, :1]
    B = 2.0 * b - 1
    AB = A * B[:, None]
    expected = {
        "I": [left(y) - left(y, A), left(y, A) - left(y, A, B)],
        "II": [left(y, B) - left(y, A, B), left(y, A) - left(y, A, B)],
        "III": [left(y, B, AB) - left(y, A, B, AB), left(y, A, AB) - left(y, A, B, AB)],
    }[kind]
    sums = SumsOfSquares(hypotheses(("a", "b", "a:b"), range(30), kind, a=np.array(list("xyz"))[a], b=b), y)
    np.testing.assert_allclose([x.ss for x in sums.terms], [*expected, left(y, A, B) - left(y, A, B, AB)])
    assert [x.df for x in (*sums.terms, sums.residual, sums.total)] == [2, 1, 2, 24, 29]
    assert sums.f_test(0)["f"] == pytest.approx(expected[0] / 2 / (left(y, A, B, AB) / 24))


@pytest.mark.parametrize("reused", [False, True])
def test_a_treatment_is_set_against_its_families_however_they_are_named(reused):
    family = np.repeat(range(9), [2, 3, 4, 1, 5, 2, 3, 3, 4])
    y = RNG.normal(size=(27, 3))
    names = [f"f{i % 3 if reused else i}" for i in family]
    sums = SumsOfSquares(hypotheses(("t", "t:f"), range(27), "I", t=[f"t{i // 3}" for i in family], f=names), y)
    total = left(y)
    within_t = left(y, indicators(family // 3))
    within_f = left(y, indicators(family))
    treatment = sums.f_test(0)
    nested = sums.f_test(1)
    assert (treatment["error"], treatment["error_df"], nested["error"], nested["df"]) == ("t:f", 6, "residual", 6)
    assert treatment["f"] == pytest.approx((total - within_t) / 2 / ((within_t - within_f) / 6))
    assert nested["f"] == pytest.approx((within_t - within_f) / 6 / (within_f / 18))


def test_a_split_plot_has_the_f_of_tests_on_the_subjects_own_means_and_slopes():
    subjects = np.repeat(range(12), 4)
    age = np.tile([0.0, 1, 2, 5], 12)
    y = RNG.normal(size=48) + RNG.normal(size=12)[subjects] * age
    male = np.arange(12) < 6
    sums = SumsOfSquares(hypotheses(("sex", "age", "sex:age"), subjects, "I", sex=male[subjects], age=age), y[:, None])
    means = y.reshape(12, 4).mean(1)
    slopes = np.polyfit(age[:4], y.reshape(12, 4).T, 1)[0]
    pooled = (slopes[male].var(ddof=1) + slopes[~male].var(ddof=1)) / 2
    expected = [stats.f_oneway(x[male], x[~male]).statistic for x in (means, slopes)]
    rows = [sums.f_test(term) for term in range(3)]
    np.testing.assert_allclose([x["f"] for x in rows], [expected[0], 12 * slopes.mean() ** 2 / pooled, expected[1]])
    assert [(x["error"], x["error_df"]) for x in rows] == [("subject", 10), ("subject:age", 10), ("subject:age", 10)]
    assert [x["term"] for x in sums.stratum_rows()] == ["subject", "subject:age"]


def test_a_number_that_varies_between_and_within_subjects_has_an_f_near_1_under_no_effect():
    subjects = np.repeat(range(40), 3)
    x = RNG.normal(size=40)[subjects] + RNG.normal(size=120)
    y = 3 * RNG.normal(size=(40, 2000))[subjects] + RNG.normal(size=(120, 2000))
    row = SumsOfSquares(hypotheses(("x",), subjects, x=x), y).f_test(0)
    # Its sum of squares has 2000 degrees of freedom. Against the residual, f would be near 2.
    assert row["error"] == "subject and subject:x"
    assert abs(row["f"] - 1) < 4 * np.sqrt(2 / 2000)


def test_z_is_the_deviate_of_a_lognormal_statistic():
    others = stats.norm.ppf((np.arange(999) + 0.5) / 999)
    assert effect_size(np.exp([2.5, *others])) == pytest.approx(2.5, abs=0.02)


def test_pairs_have_the_distances_of_adjusted_means_and_only_true_differences_are_found():
    rng = np.random.default_rng(1)
    group = np.repeat([0, 1, 2], 20)
    size = group + rng.normal(size=60)
    shapes = rng.normal(size=(60, 5, 2)) * np.where(group == 1, 2, 1)[:, None, None] + size[:, None, None]
    shapes[group == 2, 3] += 6
    tests = hypotheses(("g", "size"), range(60), g=np.array(list("abc"))[group], size=size)
    groups = PairwiseTests(tests, 0, PermutationTest(999))
    y = shapes.reshape(60, -1)
    x = np.column_stack([indicators(group), size])
    fitted = np.linalg.lstsq(x, y)[0]
    rows = groups.compare_means(y, shapes, list("ABCDE"))
    np.testing.assert_allclose(
        [x["distance"] for x in rows], np.linalg.norm(fitted[[0, 0, 1]] - fitted[[1, 2, 2]], axis=1)
    )
    assert [(x["first"], x["second"], x["p"] < 0.05, x["where"]) for x in rows] == [
        ("a", "b", False, []),
        ("a", "c", True, ["D"]),
        ("b", "c", True, ["D"]),
    ]
    found = groups.compare_disparity(y)
    squares = np.sum((y - x @ fitted) ** 2, axis=1)
    np.testing.assert_allclose(list(found["variances"].values()), squares.reshape(3, 20).mean(1))
    assert found["p"] < 0.002
    assert [x["p"] < 0.05 for x in found["pairs"]] == [True, False, True]


@pytest.mark.slow
def test_any_false_pair_is_as_rare_as_stated_in_groups_of_unequal_size():
    rng = np.random.default_rng(0)
    group = np.repeat(range(4), [4, 8, 12, 30])
    found = []
    tests = hypotheses(("g",), range(54), g=np.array(list("abcd"))[group])
    for seed in range(250):
        groups = PairwiseTests(tests, 0, PermutationTest(49, seed))
        y = rng.normal(size=(54, 20))
        spread = groups.compare_disparity(y)
        pairs = groups.compare_means(y, y[:, None], ["A"]), spread["pairs"]
        found.append([*(min(x["p"] for x in rows) for rows in pairs), spread["p"]])
    assert np.abs(np.mean(np.array(found) <= 0.2001, axis=0) - 0.2).max() < 4 * np.sqrt(0.2 * 0.8 / 250)
