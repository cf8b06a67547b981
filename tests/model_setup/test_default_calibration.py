"""Whatever estimates a model calibrates it too, unless its user turned that off."""

import h5py
import numpy as np
import pytest
from support import pentagon, ring, small_study, write_config

from lddmm_cli import api
from lddmm_cli.io.results.file import open_result

GIVEN = {"template": ring(5).tolist(), "noise": {"scale": 0.9, "amplitudes": 0.15}, "observation_sd": 0.02}
KNOWN_SCALE = {"noise": {"scale": 0.9}, "observation_sd": 0.02}
NO_PILOT = "--set", "fit_linear.pilot=false"
FEW_BRIDGES = "--set", "bridge.bridges=16", "--set", "bridge.max_bridges=16"
QUICK = {
    "fit-linear": NO_PILOT,
    "fit-em": ("--set", "fit_em.max_iterations=1"),
    "fit-moments": ("--set", "fit_moments.max_iterations=2"),
    "bridge": FEW_BRIDGES,
}


def calibrated(path):
    with open_result(path) as result:
        return result.calibrated_shape_count


def words(result):
    return " ".join(result.stdout.split())


@pytest.mark.parametrize("command", QUICK)
def test_a_plain_config_is_calibrated_unless_that_is_turned_off(command, run):
    config = small_study(12, model=KNOWN_SCALE)
    assert "not calibrated" not in run(command, config, *QUICK[command], "-o", "on.h5").stdout
    assert calibrated("on.h5") == 12
    turned_off = run(command, config, *QUICK[command], "--set", "model.calibrate=false", "-o", "off.h5")
    assert "not calibrated" in turned_off.stdout
    assert "fit with model.calibrate: true" in words(turned_off)
    assert not calibrated("off.h5")


@pytest.mark.usefixtures("thorough", "rough_errors")
def test_unseen_shapes_with_heavy_tails_get_even_percentiles():
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(3, 12, 2))
    moves = rng.normal(0, 0.01, (440, 12, 2)) + np.tensordot(rng.normal(0, 0.02, (440, 3)), patterns, 1)
    shapes = ring(12) + moves * np.exp(rng.normal(0, 0.35, (440, 1, 1)))

    def tails(**model):
        config = {"data": {"align": "rigid"}, "model": model, "fit_linear": {"pilot": False}}
        percentiles = api.bridge(api.fit_linear(shapes[:100], config), shapes[100:])["atypicality/percentile"]
        return np.array([np.mean(percentiles < 5), np.mean(percentiles > 95)])

    assert np.abs(tails() - 0.06).max() < 0.04
    assert tails(calibrate=False).max() > 0.2


@pytest.mark.parametrize("asked", [{}, {"calibrate": True}])
def test_a_simulation_neither_makes_a_calibration_nor_needs_data_for_one(asked, run, monkeypatch):
    monkeypatch.setattr("lddmm_cli.inference.cross_sectional.tune_covariance", lambda *_, **__: pytest.fail("tuned"))
    run("simulate", small_study(12, model=asked), "--samples", 5, "-o", "estimated.h5")
    given = run("simulate", write_config(model=GIVEN | asked), "--samples", 5, "-o", "given.h5")
    assert "calibrated" not in given.stdout
    for path in "estimated.h5", "given.h5":
        with h5py.File(path) as file:
            assert "calibration" not in file


def test_a_given_model_is_calibrated_only_on_request(run):
    config = small_study(12, model=GIVEN)
    assert "not calibrated" in run("bridge", config, *FEW_BRIDGES, "-o", "plain.h5").stdout
    run("bridge", config, *FEW_BRIDGES, "--set", "model.calibrate=true", "-o", "asked.h5")
    assert calibrated("asked.h5") == 12


def test_a_new_fit_is_calibrated_unless_the_user_of_its_source_turned_that_off(run):
    def refit(source, output, **model):
        config = write_config("again.yaml", data={"path": "shapes.csv"}, model={"from": source, **model})
        run("fit-linear", config, *NO_PILOT, "-o", output)
        return calibrated(output)

    run("simulate", write_config(model=GIVEN), "--samples", 5, "-o", "drawn.h5")
    run("fit-linear", small_study(12, model=KNOWN_SCALE), *NO_PILOT, "--set", "model.calibrate=false", "-o", "off.h5")
    assert refit("drawn.h5", "a.h5") == 12
    assert not refit("off.h5", "b.h5")
    assert not refit("b.h5", "c.h5")
    assert refit("c.h5", "d.h5", calibrate=True) == 12
    assert refit("d.h5", "e.h5") == 12


def test_too_few_shapes_are_fitted_and_said_to_be_uncalibrated(run):
    assert "Calibration takes 6 specimens or more" in words(
        run("fit-linear", small_study(5, model=KNOWN_SCALE), *NO_PILOT)
    )


def test_moments_are_still_fitted_with_a_singular_covariance(run):
    model = {"noise": {"type": "eulerian", "centres": [[0, 0], [1, 0]], "scale": 1}, "observation_sd": 0}
    fitted = run("fit-moments", small_study(12, model=model), *QUICK["fit-moments"])
    assert "fit with a model.observation_sd above 0" in words(fitted)


def test_a_likelihood_with_no_error_is_calibrated():
    shapes = api.simulate(pentagon(0), 20, 20)
    fit = api.fit_linear(shapes, {"model": {"observation_sd": 0}, "fit_linear": {"pilot": False}})
    assert "calibrated" in dict(fit.summary.rows)


def test_bridges_from_another_shape_make_no_calibration_and_say_so(run, monkeypatch):
    monkeypatch.setattr("lddmm_cli.inference.cross_sectional.tune_covariance", lambda *_, **__: pytest.fail("tuned"))
    bridged = run("bridge", small_study(12, model=KNOWN_SCALE, bridge={"source": 1, "target": 2}), *FEW_BRIDGES)
    assert "No calibration holds for bridges from bridge.source" in words(bridged)


def test_a_bridge_to_one_target_keeps_no_other_shape_of_its_calibration(run):
    run("bridge", small_study(12, model=KNOWN_SCALE, bridge={"target": 2}), *FEW_BRIDGES, "-o", "one.h5")
    assert calibrated("one.h5") == 12
    with h5py.File("one.h5") as file:
        assert "calibration" not in file
