import numpy as np
import pytest
from scipy import stats

from lddmm_cli.shapes.design import Design
from lddmm_cli.shapes.permutation import Hypothesis, PermutationTest, landmark_p_values

SHUFFLES = PermutationTest(20_000)


def last_term(terms, subjects, **columns):
    table = {title: list(map(str, cells)) for title, cells in columns.items()}
    design, term = Design(terms, table), len(terms) - 1
    return Hypothesis.of(design, term, list(range(term)), design.matrix(table), subjects)


def assert_near(found, exact):
    assert 0.01 < exact < 0.5 and abs(found - exact) < 4 * np.sqrt(exact * (1 - exact) / SHUFFLES.count)


def apart(a, b, axis):
    return np.abs(a.mean(axis) - b.mean(axis))


@pytest.mark.parametrize("copies", [1, 3])
def test_groups_of_subjects_against_every_order(copies):
    rng, group, subjects = np.random.default_rng(1), np.arange(10) < 5, np.tile(range(10), copies)
    y = (rng.normal(size=10) + group)[subjects] + 0.2 * rng.normal(size=len(subjects))
    means = y.reshape(copies, 10).mean(0)
    exact = stats.permutation_test([means[:5], means[5:]], apart, alternative="greater").pvalue
    assert_near(SHUFFLES.p(last_term(("g",), subjects, g=group[subjects]), y[:, None]), exact)


def test_pairs_against_every_swap():
    rng, subjects = np.random.default_rng(2), np.tile(range(9), 2)
    y = 10 * rng.normal(size=9) + (rng.normal(size=(2, 9)) + np.array([[0], [1]])) * 2.0 ** np.arange(9)
    exact = stats.permutation_test(y, apart, permutation_type="samples", alternative="greater").pvalue
    assert_near(SHUFFLES.p(last_term(("g",), subjects, g=np.repeat(["a", "b"], 9)), y.reshape(-1, 1)), exact)


def assert_level(p):
    """Four binomial standard errors, at a level high enough to tell much from 300 trials."""
    assert abs(np.mean(np.array(p) <= 0.2) - 0.2) < 4 * np.sqrt(0.2 * 0.8 / len(p))


@pytest.mark.slow
def test_subjects_with_their_own_slopes_give_no_false_interaction():
    rng, subjects, age = np.random.default_rng(0), np.repeat(range(16), 5), np.tile(range(5), 16)
    test = last_term(("g", "age", "g:age"), subjects, g=subjects % 2 == 0, age=age)
    draws = (rng.normal(size=(16, 3))[subjects] * age[:, None] + 0.3 * rng.normal(size=(80, 3)) for _ in range(300))
    assert_level([PermutationTest(99, seed).p(test, y) for seed, y in enumerate(draws)])


@pytest.mark.slow
def test_a_group_that_was_digitised_less_often_is_not_found_for_that():
    rng, subjects = np.random.default_rng(0), np.repeat(range(40), [1] * 10 + [6] * 30)
    test = last_term(("g",), subjects, g=subjects < 10)
    draws = (0.5 * rng.normal(size=(40, 6))[subjects] + rng.normal(size=(190, 6)) for _ in range(300))
    assert_level([PermutationTest(99, seed).p(test, y) for seed, y in enumerate(draws)])
    assert PermutationTest(99).p(test, rng.normal(size=(190, 6)) + 2 * (subjects < 10)[:, None]) == 0.01


@pytest.mark.slow
def test_any_false_landmark_is_as_rare_as_stated_beside_a_true_one_and_a_strong_covariate():
    rng, group = np.random.default_rng(0), np.arange(30) % 2
    size = group + rng.normal(size=30)
    table = {"g": list(map(str, group)), "size": list(map(str, size))}
    design, found = Design(("g", "size"), table), []
    for seed in range(300):
        shapes = rng.normal(size=(30, 8, 2)) * np.logspace(0, 2, 8)[:, None] + 50 * size[:, None, None]
        shapes[:, 0] += 4 * group[:, None]
        found.append(
            landmark_p_values(design, design.matrix(table), np.arange(30), shapes, PermutationTest(99, seed))[0]
        )
    assert np.max(found, axis=0)[0] <= 0.05
    assert_level(np.min(np.array(found)[:, 1:], axis=1))
