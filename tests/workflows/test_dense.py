"""Layers on a few of the landmarks, and dense shapes through the commands."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from support import RECIPE, assert_same_numbers, attribute, read, ring, small_study, write_config, write_shapes

from lddmm_cli.core.model import Layer, Model
from lddmm_cli.core.simulation import simulate

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]


def outlines(N, count):
    broad = Layer(np.full((6, 2), 0.01), 1.0, hosts=np.arange(6) * (N // 6))
    return simulate(Model(ring(N), np.zeros((N, 2)), (broad,), 0.004), count, 10)


def test_the_recipe_fits_a_dense_outline_and_fills_its_gaps(run, monkeypatch):
    monkeypatch.setattr("lddmm_cli.inference.endpoints.SIMULATED_SHAPE_COUNT", 1000)  # No percentile is read here.
    shapes = outlines(204, 14)
    write_shapes("fit.csv", shapes[:12])
    write_config(**{**RECIPE, "data": {"path": "fit.csv", "align": "rigid"}, "fit_em": {"score_bridges": 32}})
    assert "fields" in run("fit-em", "c.yaml", "--verbose", "-o", "fit.h5").stdout
    assert attribute("fit.h5", "converged")
    with h5py.File("fit.h5") as file:
        assert len(file["model/noise/0/hosts"]) < 50
        assert file["calibration/precision/0/basis"].shape[1] < 408
    run("plot", "fit.h5")
    run("plot", "fit.h5", "--kind", "errors")
    assert Path("fit.png").stat().st_size

    new = shapes[12:].copy()
    new[:, 50:55] = np.nan
    write_shapes("new.csv", new)
    write_config(data={"path": "new.csv"}, model={"from": "fit.h5"}, bridge={"bridges": 32, "steps": 10})
    for jobs in 1, 2:
        run("bridge", "c.yaml", "--jobs", jobs, "-o", f"{jobs}.h5")
    assert_same_numbers("1.h5", "2.h5")
    filled = read("1.h5", "conditional_mean")
    motions = [
        np.linalg.lstsq(np.c_[x, np.ones(204)][60:], y[60:])[0] for x, y in zip(shapes[12:], filled, strict=True)
    ]
    truth = np.concatenate([shapes[12:], np.ones((2, 204, 1))], axis=-1) @ motions
    # Only the observation noise cannot be known. Its root mean square over 20 numbers is good to a sixth.
    assert np.sqrt(np.mean((truth - filled)[:, 50:55] ** 2)) < 0.004 * (1 + 4 / 6)


def test_nothing_that_is_learned_depends_on_whether_matrices_are_kept_whole(low_rank, run):
    shapes = outlines(24, 12)
    hosts = {"scale": 1.0, "amplitudes": 0.01, "hosts": [1, 5, 9, 13, 17, 21]}
    model = {**RECIPE["model"], "noise": [hosts, {"scale": 0, "amplitudes": 0.002}], "observation_sd": 0.003}
    shapes[0, 3] = np.nan
    config = {
        "data": {"path": "shapes.csv", "align": "rigid"},
        "model": model,
        "bridge": {"bridges": 16, "min_ess": 0, "steps": 5},
    }
    write_shapes("shapes.csv", shapes)
    run("bridge", write_config(**config), "-o", "whole.h5")
    low_rank()
    run("bridge", "c.yaml", "-o", "thin.h5")
    assert read("thin.h5", "calibration/precision/0/blocks").shape == (24, 2, 2)
    for path in "model/tails", "model/noise/0/modes", "atypicality/percentile", "atypicality/local_departure":
        np.testing.assert_allclose(read("thin.h5", path), read("whole.h5", path), rtol=1e-4, atol=1e-6, err_msg=path)


def test_named_hosts_are_kept(run):
    small_study(model={"noise": {"hosts": [2, "4..5"]}, "observation_sd": 0.05})
    assert "3 fields" in run("fit-moments", "c.yaml", "--verbose", "-o", "fit.h5").stdout
    run("simulate", write_config(model={"from": "fit.h5"}), "-o", "new.h5")
    assert read("new.h5", "model/noise/0/hosts").tolist() == [1, 3, 4]


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ({"hosts": [9]}, "position from 1 to 5"),
        ({"hosts": "auto", "type": "eulerian"}, "is for Lagrangian noise"),
        ({"hosts": [1], "scale": 0}, "scale is above 0"),
        ({"hosts": "auto", "amplitudes": 0.1}, "only with auto amplitudes"),
    ],
)
def test_bad_hosts_are_refused(noise, message, run):
    assert message in run("fit-em", small_study(model={"noise": noise}), status=2).stderr
