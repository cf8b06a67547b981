from itertools import product

import numpy as np
import pytest
from scipy import stats
from support import hypotheses

from lddmm_cli.stats.permutation import FRatio, PermutationTest, combined_p_value, landmark_p_values, p_values

SHUFFLES = PermutationTest(20_000)


def last_term(terms, subjects, **columns):
    return hypotheses(terms, subjects, "I", **columns).for_term(len(terms) - 1)


def robust_p(test, y, seed):
    return p_values(PermutationTest(99, seed).robust_ratios(test, test.residuals(y))[:, 0])[0]


def assert_near(found, exact):
    assert 0.01 < exact < 0.5
    assert abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / SHUFFLES.trial_count)


def apart(a, b, axis):
    return np.abs(a.mean(axis) - b.mean(axis))


@pytest.mark.parametrize("copies", [1, 3])
def test_groups_of_subjects_against_every_order(copies):
    rng = np.random.default_rng(1)
    group = np.arange(10) < 5
    subjects = np.tile(range(10), copies)
    y = (rng.normal(size=10) + group)[subjects] + 0.2 * rng.normal(size=len(subjects))
    means = y.reshape(copies, 10).mean(0)
    exact = stats.permutation_test([means[:5], means[5:]], apart, alternative="greater").pvalue
    assert_near(SHUFFLES.p_value(last_term(("g",), subjects, g=group[subjects]), y[:, None]), exact)


def test_pairs_against_every_swap():
    rng = np.random.default_rng(2)
    subjects = np.tile(range(9), 2)
    y = 10 * rng.normal(size=9) + (rng.normal(size=(2, 9)) + np.array([[0], [1]])) * 2.0 ** np.arange(9)
    exact = stats.permutation_test(y, apart, permutation_type="samples", alternative="greater").pvalue
    assert_near(SHUFFLES.p_value(last_term(("g",), subjects, g=np.repeat(["a", "b"], 9)), y.reshape(-1, 1)), exact)


def test_the_robust_ratio_is_welchs_t_squared_and_its_trials_are_every_change_of_sign():
    rng = np.random.default_rng(3)
    first = np.arange(13) < 6
    y = rng.normal(size=13) * (1 + first) + 1.5 * first
    test = last_term(("g",), np.arange(13), g=first)
    signed = np.array(list(product([1, -1], repeat=13))) * (y - y.mean())
    welch = stats.ttest_ind(signed[:, first], signed[:, ~first], axis=1, equal_var=False).statistic ** 2
    ratios = SHUFFLES.robust_ratios(test, test.residuals(y[:, None]))[:, 0]
    assert ratios[0] == pytest.approx(welch[0])
    assert_near(p_values(ratios)[0], np.mean(welch >= welch[0] - 1e-9))
    classical = FRatio(test, test.residuals(y[:, None, None]), robust=False).observed_ratios()
    assert classical[0, 0] == pytest.approx(stats.f_oneway(y[first], y[~first]).statistic)


def assert_level(p):
    """Four binomial standard errors, at a level high enough to tell much from 300 trials."""
    assert abs(np.mean(np.array(p) <= 0.2) - 0.2) < 4 * np.sqrt(0.2 * 0.8 / len(p))


@pytest.mark.slow
@pytest.mark.parametrize("terms", [("age",), ("g", "age", "g:age")])
@pytest.mark.parametrize("course", ["slope", "wander"])
def test_subjects_with_their_own_courses_give_no_false_trend(terms, course):
    rng = np.random.default_rng(0)
    subjects = np.repeat(range(16), 5)
    age = np.tile(range(5), 16) + rng.uniform(0, 3, 16)[subjects]
    test = last_term(terms, subjects, g=subjects % 2 == 0, age=age)

    def draw():
        wander = rng.normal(size=(16, 5, 3)).cumsum(1).reshape(80, 3)
        own = wander if course == "wander" else rng.normal(size=(16, 3))[subjects] * age[:, None]
        return own + 0.3 * rng.normal(size=(80, 3))

    assert_level([PermutationTest(99, seed).p_value(test, draw()) for seed in range(300)])


@pytest.mark.slow
@pytest.mark.parametrize("small", [4, 10])
@pytest.mark.parametrize("spread", [0.5, 2])
def test_a_small_group_that_varies_otherwise_is_not_found_for_that(small, spread):
    rng = np.random.default_rng(0)
    group = np.arange(60) < small
    test = last_term(("g",), np.arange(60), g=group)
    sizes = np.where(group, spread, 1)[:, None]
    assert_level([robust_p(test, sizes * rng.normal(size=(60, 12)), seed) for seed in range(300)])
    assert robust_p(test, sizes * rng.normal(size=(60, 12)) + 3 * group[:, None], 0) <= 0.02
    ratio, chance = PermutationTest(99).compare_variances(test, sizes * rng.normal(size=(60, 12)))
    assert (ratio > 2 and chance == pytest.approx(0.01)) == (spread > 1)


@pytest.mark.slow
def test_a_group_that_was_digitised_less_often_is_not_found_for_that():
    rng = np.random.default_rng(0)
    subjects = np.repeat(range(40), [1] * 10 + [6] * 30)
    test = last_term(("g",), subjects, g=subjects < 10)
    draws = (0.5 * rng.normal(size=(40, 6))[subjects] + rng.normal(size=(190, 6)) for _ in range(300))
    assert_level([PermutationTest(99, seed).p_value(test, y) for seed, y in enumerate(draws)])
    assert PermutationTest(999).p_value(test, rng.normal(size=(190, 6)) + 2 * (subjects < 10)[:, None]) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["I", "III"])
def test_families_that_differ_give_no_false_effect_of_their_treatment(kind):
    rng = np.random.default_rng(0)
    family = np.repeat(range(12), [3, 6, 4] * 4)
    columns = {"t": np.array(list("ab"))[family % 2], "f": [f"f{i // 2}" for i in family]}
    test = hypotheses(("t", "t:f"), np.arange(len(family)), kind, **columns).for_term(0)
    draws = (rng.normal(size=(12, 4))[family] + rng.normal(size=(len(family), 4)) for _ in range(300))
    assert_level([PermutationTest(99, seed).p_value(test, y) for seed, y in enumerate(draws)])


@pytest.mark.slow
def test_the_combined_p_holds_its_level_and_finds_what_either_metric_does():
    rng = np.random.default_rng(0)
    group = np.arange(30) % 2
    test = last_term(("g",), np.arange(30), g=group)

    def p(seed, *effects):
        metrics = (test.residuals(rng.normal(size=(30, 3)) + x * group[:, None]) for x in effects)
        return combined_p_value(PermutationTest(199, seed).robust_ratios(test, *metrics))

    assert_level([p(seed, 0, 0) for seed in range(400)])
    assert max(p(0, 3, 0), p(0, 0, 3)) < 0.011


@pytest.mark.slow
def test_any_false_landmark_is_as_rare_as_stated_beside_a_true_one_and_a_strong_covariate():
    rng = np.random.default_rng(0)
    group = np.arange(30) % 2
    size = group + rng.normal(size=30)
    tests = hypotheses(("g", "size"), np.arange(30), g=group, size=size)
    found = []
    for seed in range(300):
        shapes = rng.normal(size=(30, 8, 2)) * np.logspace(0, 2, 8)[:, None] + 50 * size[:, None, None]
        shapes[:, 0] += 4 * group[:, None]
        found.append(landmark_p_values(tests, shapes, PermutationTest(99, seed))[0])
    assert np.max(found, axis=0)[0] <= 0.05
    assert_level(np.min(np.array(found)[:, 1:], axis=1))
