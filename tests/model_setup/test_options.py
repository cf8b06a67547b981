import json
import re

import numpy as np
import pytest
from support import COMPUTING, RECIPE, ROOT, anatomy, read, small_study, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.core.simulation import simulate

pytestmark = pytest.mark.slow

# Nothing here rests on how good a fit is. So the recipe's layers are given their scales, and the searches are short.
SCALES = "--set", "model.noise.0.scale=0.5", "--set", "model.noise.1.scale=1.5"
SHORT_EM = {"max_iterations": 1, "score_bridges": 16}
SHORT = "--set", f"fit_em={SHORT_EM}", "--set", "fit_moments.max_iterations=2", "--set", "bridge.bridges=32"
LAYERS = [{"oriented": True, "scale": scale} for scale in (0.5, 1.5, 0)]
QUICK_RECIPE = RECIPE | {"model": RECIPE["model"] | {"noise": LAYERS}, "fit_em": SHORT_EM}


@pytest.fixture(scope="module")
def fit():
    return api.fit_em(simulate(anatomy(6), 40, 10), QUICK_RECIPE | {"fit_em": SHORT_EM | {"holdout": 0.25}})


@pytest.fixture
def study(fit, run):
    fit.save("fit.h5")
    write_shapes("shapes.csv", simulate(anatomy(6), 40, 10) + 20)
    return write_config(data={"path": "shapes.csv"}, model={"from": "fit.h5"}, bridge={"bridges": 32, "min_ess": 0})


def test_every_part_is_inherited_and_the_shapes_are_aligned_unasked(fit, study, run):
    run("bridge", study)
    run("simulate", study)
    for result in map(api.open_result, ["c.bridge.h5", "c.simulate.h5"]):
        assert result.model.pose.method == "rigid"
        for path in (x for x in fit if x.startswith("model/")):
            np.testing.assert_array_equal(result[path], fit[path])
    np.testing.assert_allclose(read("c.bridge.h5", "data/shapes"), fit["data/shapes"], atol=1e-10)
    np.testing.assert_array_equal(read("c.bridge.h5", "data/fitted"), ~fit["data/held_out"])
    np.testing.assert_allclose(read("c.simulate.h5", "shapes").mean(1) - fit["frame/reference"].mean(0), 0, atol=1e-10)
    assert json.loads(run("compare", "c.bridge.h5", "c.bridge.h5", "--json").stdout)["shapes"] == 10
    text = (ROOT / "docs/reference/results.md").read_text()
    assert not [x for x in [*fit, *api.open_result("c.bridge.h5")] if x.rpartition("/")[2] + "`" not in text]


def test_each_part_can_be_turned_off_and_a_changed_model_loses_its_calibration(study, run):
    for key, path in (
        ("modes=off", "model/noise/0/modes"),
        ("tails=off", "model/tails"),
        ("pose=kept", "model/pose/reference"),
    ):
        assert "calibration is dropped" in run("bridge", study, "--set", f"model.{key}").stderr
        assert not {path, "calibration/fold"} & set(api.open_result("c.bridge.h5"))
    for wanted in True, False:
        assert "calibration" not in run("bridge", study, "--set", f"model.calibrate={wanted}").stderr
        assert ("data/fitted" in api.open_result("c.bridge.h5")) == wanted


def test_a_fit_learns_inherited_modes_again(fit, study, run):
    assert "learned again" in run("fit-em", study, *SHORT, "--set", "data.shapes=1..20").stderr
    again = api.open_result("c.fit-em.h5")
    assert len(again["calibration/fold"]) == 20
    assert again.model.tails == fit.model.tails
    assert again.model.mode_count


@pytest.mark.parametrize("command", COMPUTING)
def test_every_command_takes_the_config_that_init_writes(command, study, run):
    run("init", "shapes.csv")
    summary = run(command, "shapes.yaml", *SCALES, *SHORT, "--verbose").stdout
    assert all(f"\n  {part} " in summary for part in ("modes", "tails", "ignored"))
    assert "scale 0;" in summary
    run("plot", f"shapes.{command}.h5")


def test_a_config_of_the_first_release_has_none_of_the_parts(run):
    run("fit-em", small_study(), *SHORT, "--set", "data.align=rigid")
    model = api.load_model("c.fit-em.h5")
    assert (model.pose, model.mode_count, model.tails) == (None, 0, np.inf)


def test_densities_in_different_spaces_are_not_compared(study, run):
    run("bridge", study, "--set", "model.pose=kept", "--set", "data.align=rigid")
    assert "densities of what is left without pose (rigid)" in run("compare", "fit.h5", "c.bridge.h5", status=2).stderr


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("bridge", "data.align=similarity", "aligned by rigid"),
        (
            "bridge",
            "model.noise=[{type: eulerian}, {}, {}] model.noise.0.scale=1 model.noise.0.amplitudes=1",
            "modes: off",
        ),
        ("bridge", "model={noise: {type: eulerian, scale: 0}}", "only for Lagrangian"),
        ("bridge", "model.tails=2", "above 2"),
        ("bridge", "model={pose: integrated} data.align=similarity data.landmarks=1..2", "do not vary"),
        ("simulate", "data={} model.modes=auto", "needed to learn"),
    ],
)
def test_what_cannot_work_is_refused(command, override, message, study, run):
    settings = [x for part in re.split(r" (?=model|data)", override) for x in ("--set", part)]
    assert message in run(command, study, *settings, status=2).stderr


def test_a_shape_with_nothing_left_to_rank_gets_no_percentile():
    shapes = simulate(anatomy(4), 22, 10)
    fit = api.fit_em(shapes[:20], QUICK_RECIPE | {"data": {"align": "similarity"}, "fit_em": {}})
    shapes[20, :2] = np.nan
    ranked = api.bridge(fit, shapes[20:])
    assert np.isnan(ranked["atypicality/percentile"]).tolist() == [True, False]
    assert "too few" in ranked.warnings[0]
