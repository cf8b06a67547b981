"""These run where SLDDMM_DATA names the folder of real landmark data that `docs/methods/validation.md` describes."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import attribute, read, write_config, write_shapes

from lddmm_cli.api import bridge, load_model, open_result, read_landmarks, simulate
from lddmm_cli.inference.covariance.linalg import landmark_block_view, mahalanobis
from lddmm_cli.inference.linear.baselines import Baselines
from lddmm_cli.stats.descriptive import relative_block_errors, sample_covariance, spread

pytestmark = pytest.mark.validation
SETS = "apes", "brains", "callosum", "cephalograms", "hands", "lizards"
SETS += "mouse_vertebrae", "nose", "plethodon", "pupfish", "rats", "schizophrenia"


@pytest.fixture
def callosum(run, real_data):
    """Fit the 65 outlines, and score the 200 others."""

    def callosum(command="fit-em", bridges=256, **model):
        run(
            command,
            write_config(data={"path": str(real_data / "callosum_fit.csv"), "align": "rigid"}, model=model),
            "-o",
            "fit.h5",
        )
        data = {"path": str(real_data / "callosum_validation.csv"), "align": "rigid"}
        bridge = {"bridges": bridges, "max_bridges": bridges, "paths": 0}
        run("bridge", write_config("b.yaml", data=data, model={"from": "fit.h5"}, bridge=bridge), "-o", "scores.h5")
        assert attribute("fit.h5", "converged")
        score = read("scores.h5", "log_likelihood").mean()
        ess = np.median(read("scores.h5", "ess"))
        print(f"\n{command} {model}: {score:.2f} nats, ESS {ess:.0f}, block error {validation_block_error():.3f}")
        return score

    return callosum


def validation_block_error():
    shapes = simulate(load_model("fit.h5"), 8000, 20), read("scores.h5", "data/shapes")
    return np.median(relative_block_errors(*(landmark_block_view(sample_covariance(x), 2) for x in shapes)))


def test_one_layer_and_two(callosum, run):
    one = callosum(observation_sd=0.3)
    assert one >= -91
    assert np.median(read("scores.h5", "ess")) >= 20

    baseline, _ = Baselines(read("fit.h5", "data/shapes")).score_ppca(read("scores.h5", "data/shapes"))
    assert baseline.mean() < one

    whole = read("scores.h5", "data/shapes")
    rng = np.random.default_rng(0)
    hidden = rng.permuted(np.tile(np.arange(50) < 5, (200, 1)), axis=1)
    write_shapes("gaps.csv", np.where(hidden[..., None], np.nan, whole))
    run("bridge", "b.yaml", "--set", "data.path=gaps.csv", "-o", "gaps.h5")
    # Alignment saw only the landmarks that were left, so the hidden ones follow by the same motion.
    truth = np.array([_moved_like(*x) for x in zip(whole, read("gaps.h5", "data/shapes"), hidden, strict=True)])
    gaps = (truth - read("gaps.h5", "conditional_mean"))[hidden]
    error, plain = (np.sqrt(np.mean(x**2)) for x in (gaps, (truth - read("fit.h5", "model/template"))[hidden]))
    distances = np.einsum("ia,iab,ib->i", gaps, np.linalg.inv(read("gaps.h5", "conditional_covariance")[hidden]), gaps)
    print(f"error {error:.3f} against {plain:.3f}; covered {np.mean(distances < stats.chi2.ppf(0.95, 2)):.1%}")
    assert error <= plain / 3

    assert callosum(bridges=64, observation_sd=0.3, noise=[{}, {}]) >= one + 3


def _moved_like(shape, moved, hidden):
    rows = np.column_stack([shape, np.ones(len(shape))])
    return rows @ np.linalg.lstsq(rows[~hidden], moved[~hidden])[0]


def test_two_oriented_layers(callosum):
    assert callosum(bridges=64, observation_sd=0.3, noise=[{"oriented": True}, {"oriented": True}]) >= -83
    assert validation_block_error() <= 0.45


def test_moments_with_eulerian_fields(callosum):
    callosum("fit-moments", bridges=2, noise={"type": "eulerian", "centres": {"every": 4}})
    observed = landmark_block_view(sample_covariance(read("scores.h5", "data/shapes")), 2)
    assert np.median(relative_block_errors(read("fit.h5", "predicted/landmark_covariance"), observed)) <= 0.18


@pytest.mark.parametrize(
    ("command", "data"),
    [
        ("fit-em", {"path": "callosum_fit.csv", "align": "rigid"}),
        ("fit-em", {"path": "afids_hcp", "align": "rigid"}),
        ("fit-moments", {"path": "afids_hcp", "align": "rigid"}),
        ("fit-moments", {"path": "trilobite_cephala.tps", "align": "similarity", "curves": False}),
    ],
)
def test_default_settings_converge(command, data, run, real_data):
    run(command, write_config(data={**data, "path": str(real_data / data["path"])}), "-o", "fit.h5")
    run("plot", "fit.h5")
    assert attribute("fit.h5", "converged")
    assert Path("fit.png").stat().st_size > 10_000
    assert 0.5 < np.median(read("fit.h5", "check/variance_ratio")) < 2


@pytest.mark.parametrize("data", [*(f"sets/{name}.csv" for name in SETS), "trilobite_cephala.tps"])
def test_the_recipe_converges(data, run, real_data):
    # With their curves, the trilobites do not: `docs/methods/validation.md` has that case.
    landmarks_only = ["--set", "data.curves=false"] if data.endswith(".tps") else []
    run("init", real_data / data, "--set", "data.align=similarity", *landmarks_only, "-o", "c.yaml")
    run("fit-em", "c.yaml", "-o", "fit.h5")
    # Leaving shapes out may weigh the error anew, so the floor is looked for in the layers' fit.
    errors = read("fit.h5", "trace/observation_sd")
    held = attribute("fit.h5", "at_floor")
    share = errors[-1] / spread(read("fit.h5", "data/shapes"))
    bias = read("fit.h5", "e_step/bias")
    print(f"\n{data}: {len(errors)} iterations, bias {bias:.2f}, observation_sd {share:.2f} spreads, at floor {held}")
    assert attribute("fit.h5", "converged")
    assert share < 0.2 + 1e-9


@pytest.mark.parametrize("data", ["callosum_fit.csv", "sets/callosum.csv"])
@pytest.mark.parametrize("command", ["fit-linear", "fit-em"])
def test_simulated_callosa_vary_as_much_as_real_ones(command, data, run, real_data):
    run(command, real_data / data, "-o", "fit.h5")
    run("simulate", "fit.h5", "--samples", 10_000, "--set", "simulate.steps=20", "-o", "new.h5")
    ratio = read("new.h5", "shapes").var(0).sum() / read("fit.h5", "data/shapes").var(0, ddof=1).sum()
    print(f"\n{command} on {data}: {ratio:.2f} times the data's variance")
    assert 0.85 < ratio < 1.25


def test_the_recipe_is_calibrated_on_smooth_callosa(run, real_data):
    run("init", real_data / "callosum_fit.csv", "-o", "c.yaml")
    assert "vary in only" in run("fit-em", "c.yaml").stderr
    fit = open_result("c.fit-em.h5")
    shapes = read_landmarks(real_data / "callosum_validation.csv").shapes
    few = {"bridge": {"bridges": 64, "max_bridges": 256, "paths": 0}}
    percentile = bridge(fit, shapes, few)["atypicality/percentile"]
    low = np.mean(percentile < 5)
    high = np.mean(percentile > 95)
    print(f"\n{low:.1%} of new callosa below percentile 5, {high:.1%} above 95")
    assert max(low, high) <= 0.12

    hidden = np.random.default_rng(0).permuted(np.tile(np.arange(50) < 5, (200, 1)), axis=1)
    gaps = bridge(fit, np.where(hidden[..., None], np.nan, shapes), few)
    truth = np.array([_moved_like(*x) for x in zip(shapes, gaps["data/shapes"], hidden, strict=True)])
    misses = (truth - gaps["conditional_mean"])[hidden]
    covered = np.mean(mahalanobis(misses, gaps["conditional_covariance"][hidden]) ** 2 < stats.chi2.ppf(0.95, 2))
    print(f"hidden landmarks off by {np.sqrt(np.mean(misses**2)):.3f}; covered {covered:.1%}")
    assert 0.9 <= covered <= 0.98


@pytest.mark.parametrize("align", ["rigid", "similarity"])
def test_the_published_table_for_the_pupfish(align, run, real_data):
    """From the vignette "ANOVA vs MANOVA" of R's RRPP 2.1.2."""
    run("init", real_data / "sets/pupfish.csv", "--covariates", real_data / "sets/pupfish.meta.csv", "-o", "c.yaml")
    keys = "--set", f"data.align={align}", "--set", "model.effects=sex*population"
    found = json.loads(run("test", "c.yaml", "--json", *keys).stdout)
    published = [
        [0.015780, 0.28012, 28.209, 0.001],
        [0.009129, 0.16206, 16.320, 0.001],
        [0.003453, 0.0613, 6.173, 0.001],
    ]
    np.testing.assert_allclose([[row[x] for x in ("ss", "r2", "f", "p")] for row in found["terms"]], published, 2e-4)
    assert found["residual"]["df"] == 50
    assert found["residual"]["ss"] == pytest.approx(0.027970, 2e-4)


@pytest.fixture
def table(run, real_data):
    """Run `test` on a real set. The figures that it is held to are those of R's geomorph 4.1.0, after `gpagen`."""

    def table(name, effects, *options, align="similarity"):
        files = real_data / f"{name}.csv", "--covariates", real_data / f"{name}.meta.csv"
        found = json.loads(run("test", *files, "--align", align, "--effects", effects, "--json", *options).stdout)
        return found | {key: [row[key] for row in found["terms"]] for key in found["terms"][0]}

    return table


THREE_FIGURES = 2e-3
Z_ERROR = 3 * np.sqrt(2) * 0.27  # Between seeds, Z scatters by 0.27.


def test_the_pupfish_have_geomorphs_three_types(table):
    found = [table("sets/pupfish", "log(size) + sex*population", "--type", x) for x in ("I", "II", "III")]
    print("\nZ", found[0]["z"], "F", [x["f"] for x in found])
    f = [[28.525, 15.498, 15.590, 6.012], [7.908, 10.234, 15.590, 6.012], [7.908, 10.470, 14.735, 6.012]]
    np.testing.assert_allclose([x["f"] for x in found], f, THREE_FIGURES)
    np.testing.assert_allclose(found[0]["ss"], [0.014001, 0.007607, 0.007652, 0.002951], THREE_FIGURES)
    np.testing.assert_allclose(found[0]["z"], [5.0, 4.7, 4.3, 3.4], atol=Z_ERROR)


def test_the_apes_have_geomorphs_shares_pairs_and_components(table, run, real_data):
    found = table("sets/apes", "log(size) + species*sex")
    np.testing.assert_allclose(found["r2"], [0.2466, 0.3125, 0.0030, 0.0230], atol=1e-4)
    rigid = table("sets/apes", "log(size) + species*sex", align="rigid")
    assert rigid["r2"][:2] == pytest.approx([0.814, 0.073], abs=1e-3)
    assert "size is still" in rigid["warnings"][-1]
    found = table("sets/apes", "species")
    pairs = found["pairwise"]["species"]
    spread = found["disparity"]["species"]
    print("\n", pairs, spread)
    np.testing.assert_allclose([x["distance"] for x in pairs], [0.08241, 0.09828, 0.09631], THREE_FIGURES)
    np.testing.assert_allclose(list(spread["variances"].values()), [0.002665, 0.003055, 0.004181], THREE_FIGURES)
    assert max(x["p"] for x in pairs) < 0.005
    assert [x["p"] < 0.05 for x in spread["pairs"]] == [False, True, True]
    run("export", real_data / "sets/apes.csv", "--what", "eigenvalues", "-o", "e.csv")
    shares = np.loadtxt("e.csv", delimiter=",", skiprows=1, usecols=2)[:4]
    np.testing.assert_allclose(shares, [0.3762, 0.2810, 0.0858, 0.0747], THREE_FIGURES)


def test_the_larval_tails_have_geomorphs_nested_table(table):
    found = table("more/larval_tails", "treatment/family")
    print("\n", found["terms"])
    assert (found["df"], found["error"], found["residual"]["df"]) == ([5, 18], ["treatment:family", "residual"], 90)
    np.testing.assert_allclose([*found["ss"], found["residual"]["ss"]], [0.158055, 0.135225, 0.476303], THREE_FIGURES)
    np.testing.assert_allclose(found["f"], [4.208, 1.420], THREE_FIGURES)
    assert (np.array(found["p"]) < np.array([0.001, 0.005]) + 4 * np.sqrt(2 * np.array([0.001, 0.005]) / 999)).all()


@pytest.mark.parametrize("align", ["rigid", "similarity"])
def test_the_cephalograms_errors_are_those_of_the_raters_differences(align, run, real_data):
    files = real_data / "sets/cephalograms.csv", "--covariates", real_data / "sets/cephalograms.meta.csv"
    run("init", *files, "--set", f"data.align={align}", "-o", "c.yaml")
    run("fit-em", "c.yaml", "-o", "fit.h5")
    shapes = read_landmarks(files[0]).shapes
    plain = np.sqrt((shapes[::2] - shapes[1::2]).var(0, ddof=1).sum(1) / 2)
    ratios = np.sqrt(np.trace(read("fit.h5", "replicates/error"), axis1=1, axis2=2)) / plain
    print(f"\n{align}: {ratios.min():.3f} to {ratios.max():.3f} of the plain differences")
    assert np.abs(ratios - 1).max() < 0.15
    assert attribute("fit.h5", "converged")
