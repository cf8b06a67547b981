"""Semilandmarks and symmetry from end to end, on the example's leaves."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space
from support import joined, read, unposed, write_config

from lddmm_cli import api
from lddmm_cli.datasets.landmarks import make_leaves
from lddmm_cli.io.writers import landmarks_csv

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

LEAVES = replace(make_leaves(), covariates={})
SHAPES = LEAVES.shapes
TABLE = make_leaves().covariates
SLIDERS = {"sliders": [["1..13"], ["13..24", 1]]}
PAIRS = {"pairs": [[25 - i, i + 1] for i in range(1, 12)]}
PARTNERS = -np.arange(24) % 24
WHITE = {"noise": {"scale": 0, "amplitudes": 0.3}, "observation_sd": 0.4, "pose": "integrated"}


def config(model=WHITE, **data):
    return {
        "data": {"align": "rigid", **data},
        "model": model,
        "fit_linear": {"estimate": ["template"], "pilot": False},
    }


@pytest.fixture(scope="module")
def slid():
    """Uncalibrated, so that its regions are those of the given white noise."""
    return api.fit_linear(SHAPES[::4], config(WHITE | {"calibrate": False}, **SLIDERS))


def test_the_likelihood_is_a_density_across_the_curves(slid):
    reference = slid["frame/reference"]
    directions = slid.model.pose.nuisance_directions[:, 3:]
    tangents = directions.sum(1).reshape(24, 2)
    sliding = np.arange(24) % 12 > 0
    chords = np.roll(reference, -1, 0) - np.roll(reference, 1, 0)
    assert np.abs(np.vecdot(tangents, chords) / np.linalg.norm(chords, axis=1))[sliding].min() > 0.99
    left = unposed(reference, "rigid")
    left = left @ null_space(directions.T @ left)
    gaps = (slid["data/shapes"] - slid.model.template).reshape(16, -1) @ left
    assert left.shape[1] == 48 - 3 - 22
    np.testing.assert_allclose(slid["log_likelihood"], stats.norm.logpdf(gaps, 0, 0.5).sum(1), rtol=1e-6)


@pytest.mark.parametrize("criterion", ["procrustes", "bending", "model"])
def test_new_shapes_slide_as_the_fits_own_did_however_they_are_spaced(criterion):
    fit = api.fit_linear(SHAPES[::4], config(**SLIDERS, slide=criterion))
    index = np.arange(13)
    moved = index + 0.4 * np.sin(np.pi * index / 12)
    other = SHAPES[::4].copy()
    other[:, :13] = CubicSpline(index, other[:, :13], axis=1)(moved)
    same, respaced = (api.bridge(fit, x[..., ::-1] * [1, -1] + 7)["data/shapes"] for x in (SHAPES[::4], other))
    np.testing.assert_allclose(same, fit["data/shapes"], atol=1e-7)
    assert np.sum((respaced - same) ** 2) < 0.01 * np.sum((other - SHAPES[::4]) ** 2)


def test_a_missing_slider_is_uncertain_only_across_its_curve(slid):
    gapped = SHAPES[2:3].copy()
    gapped[0, 5] = np.nan
    variances, axes = np.linalg.eigh(api.bridge(slid, gapped)["conditional_covariance"][0, 5])
    chord = np.subtract(*slid["frame/reference"][[6, 4]])
    assert abs(variances[0]) < 1e-9
    assert 0.25 < variances[1] < 0.3
    assert abs(axes[:, 0] @ chord) > 0.99 * np.hypot(*chord)


def test_likelihoods_in_other_spaces_are_not_compared(slid):
    for keys, reason in ({}, "position along curves"), (SLIDERS | {"slide": "bending"}, "the same data.slide"):
        with pytest.raises(api.InputError, match=reason):
            api.compare(slid, api.fit_linear(SHAPES[::4], config(**keys)))
    with pytest.raises(api.InputError, match=r"not as model\.from was fitted"):
        api.bridge(slid, SHAPES[:2], {"data": {"slide": "bending"}})


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"sliders": [[1, 2]]}, "three or more"),
        ({"sliders": [[1, 2, 3], [5, 2, 7]]}, "sliding on two curves"),
        ({"surface": ["1..9"]}, "for shapes in 3-D"),
        ({"slide": "bending"}, "needs data.sliders"),
        ({"pairs": [[2, 24], [2, 23]]}, "more than once"),
        ({"pairs": "auto"}, "eye_L and eye_R"),
        ({"part": "symmetric"}, "needs data.pairs"),
    ],
)
def test_bad_keys_are_named(keys, reason):
    with pytest.raises(api.InputError, match=reason):
        api.fit_linear(SHAPES, config(**keys))


def test_pairs_come_from_a_list_a_table_or_labels_and_sliders_from_geomorphs_table(run):
    Path("leaves.csv").write_text(landmarks_csv(LEAVES.take_shapes(range(0, 64, 4))))
    Path("pairs.csv").write_text(joined([["left", "right"], *PAIRS["pairs"]]))
    triples = [[i, i + 1, (i + 1) % 24 + 1] for i in range(1, 24) if i != 12]
    Path("sliders.csv").write_text(joined([["before", "slide", "after"], *triples]))
    ways = PAIRS | SLIDERS, {"pairs": "pairs.csv", "sliders": "sliders.csv"}, {"pairs": "auto"} | SLIDERS
    first, *others = (run("test", write_config(**config(path="leaves.csv", **x)), "--json").stdout for x in ways)
    assert others == [first] * 2
    assert {"term", "df", "ss", "f", "p"} <= json.loads(first)["symmetry"][0].keys()
    run("test", "c.yaml", "-o", "a.h5")
    for what in "symmetry", "asymmetry", "asymmetry-sizes":
        run("export", "a.h5", "--what", what, "-o", f"{what}.csv")
    np.testing.assert_allclose(api.read_landmarks("asymmetry.csv").shapes, read("a.h5", "asymmetry/differences"))


def test_the_parts_add_up_and_the_table_has_their_sums_of_squares():
    whole, even, odd = (api.fit_linear(SHAPES, config(**PAIRS, part=x)) for x in ("whole", "symmetric", "asymmetric"))
    differences = odd["data/shapes"] - odd["frame/reference"]
    np.testing.assert_allclose(even["data/shapes"] + differences, whole["data/shapes"], atol=1e-9)
    widths = [np.linalg.norm(x - x[:, :1], axis=2) for x in (even["data/shapes"], even["data/shapes"][:, PARTNERS])]
    np.testing.assert_allclose(*widths, atol=1e-9)
    rows = api.anova(SHAPES, config(**PAIRS)).symmetry
    sums = [2 * 64 * x.sum() for x in (even["data/shapes"].var(0), differences.mean(0) ** 2, differences.var(0))]
    np.testing.assert_allclose([x["ss"] for x in rows], sums)


def test_reflecting_swaps_the_pairs_and_a_swapped_pair_is_warned_of():
    shapes = SHAPES[::4].copy()
    shapes[1] = shapes[1, PARTNERS] * [-1, 1]
    fits = api.fit_linear(shapes, config(**PAIRS, reflect=[2])), api.fit_linear(SHAPES[::4], config(**PAIRS))
    np.testing.assert_allclose(*(x["log_likelihood"] for x in fits), rtol=1e-6)
    shapes[3, [4, 20]] = shapes[3, [20, 4]]
    assert "look swapped, left for right: 21 and 5 in" in " ".join(api.fit_linear(shapes, config(**PAIRS)).warnings)


def test_a_missing_landmark_follows_its_mirror_image():
    """The landmarks vary independently but for their symmetry, so nothing else could tell."""
    rng = np.random.default_rng(0)
    errors = []
    moves = rng.normal(size=(24, 24, 2))
    shapes = SHAPES[0] + moves + moves[:, PARTNERS] * [-1, 1] + rng.normal(0, 0.2, moves.shape)
    gapped = shapes[10:].copy()
    model = {"noise": {"scale": 0}, "pose": "integrated", "modes": "auto"}
    gapped[:, 3:7] = np.nan
    for keys in {}, PAIRS:
        fit = api.fit_linear(shapes[:10], config(model, **keys) | {"fit_linear": {"pilot": False}})
        filled = api.bridge(fit, gapped)["conditional_mean"]
        errors.append(np.std(fit.model.pose.transform(filled) - fit.model.pose.transform(shapes[10:])))
    assert errors[1] < errors[0] / 2


def test_paired_organs_are_reflected_alike_and_split_into_parts():
    shapes = SHAPES[:24].copy()
    right = np.arange(24) % 2 == 1
    shapes[right] = (shapes[right] + np.outer(np.arange(24) == 4, [2, 0])) * [-1, 1]
    table = {"who": np.arange(24) // 2, "side": np.where(right, "R", "L")}
    keys = {"subject": "who", "side": "side"}
    whole = api.anova_result(shapes, config(**keys, replicates=False), covariates=table)
    sides = whole["data/shapes"].reshape(12, 2, 24, 2)
    individual, side, interaction = whole.anova.symmetry
    assert side["p"] < 0.01
    assert side["ss"] == pytest.approx(24 * sides.mean(0).var(0).sum())
    assert individual["f"] == pytest.approx(24 * sides.mean(1).var(0).sum() / interaction["ss"])
    even = api.fit_linear(shapes, config(**keys, part="symmetric"), covariates=table)
    np.testing.assert_allclose(even["data/shapes"], sides.mean(1), atol=1e-3)


def test_init_lets_a_files_curves_slide_and_mentions_an_outline_and_sides(run):
    Path("a.tps").write_text(
        "".join(f"LM=2\n{joined(x[[0, 12]], ' ')}CURVES=1\nPOINTS=11\n{joined(x[1:12], ' ')}" for x in SHAPES)
    )
    Path("b.csv").write_text(landmarks_csv(LEAVES))
    run("init", "a.tps"), run("init", "b.csv")
    assert "\n  sliders: [[3..13]]\n" in Path("a.yaml").read_text()
    assert all(x in Path("b.yaml").read_text() for x in ("# sliders: [[1..24, 1]]", "# pairs: auto"))
