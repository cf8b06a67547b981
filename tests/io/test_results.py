"""Each of `data/format*` holds a result of each kind. They stand for users' files: never rewrite them."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import DATA, ROOT, attribute, read, write_config

from lddmm_cli import api
from lddmm_cli.io.results.file import FORMAT_VERSION
from lddmm_cli.shapes.surfaces.comparison import find_nearest_points
from lddmm_cli.shapes.surfaces.masks import make_outline
from lddmm_cli.stats.descriptive import spread

pytestmark = pytest.mark.slow

RESULTS = DATA / "format1"
STORED = sorted(DATA.glob("format*/*.h5"))


def named(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.parametrize("path", STORED, ids=named)
@pytest.mark.usefixtures("hasty")
def test_a_stored_result_opens_whole_and_feeds_a_command(path, run):
    facts = json.loads(run("info", path, "--json").stdout)
    assert path.stem.endswith(facts["command"])
    assert path.parent.name == f"format{facts['format_version']}"
    result = api.open_result(path)
    for name in facts["datasets"]:
        np.testing.assert_array_equal(result[name], read(path, name))
    assert result.summary.title.startswith(facts["command"])
    assert "checks/name" in result or "every check passed" not in str(result.summary)
    run("export", path)
    if facts["command"] == "register":  # It has shapes, but is no fit.
        np.testing.assert_array_equal(api.read_landmarks(path).shapes, result["data/shapes"])
        return
    run("bridge", path, "--set", "bridge={bridges: 16, max_bridges: 16, min_ess: 0, steps: 5}", "-o", "short.h5")
    run("simulate", write_config(model={"from": str(path)}, simulate={"samples": 2, "steps": 10}))
    for name in (x for x in facts["datasets"] if x.startswith("model/")):
        np.testing.assert_array_equal(read("c.simulate.h5", name), read(path, name))


@pytest.mark.parametrize("path", STORED, ids=named)
@pytest.mark.usefixtures("one_start", "rough_errors")
def test_its_config_still_gives_its_paths_and_its_numbers(path, run, low_rank):
    if path.stem.startswith("dense"):
        low_rank()
    shutil.copytree(path.parent, ".", dirs_exist_ok=True)
    Path("again.yaml").write_text(attribute(path, "config"))
    run(attribute(path, "command"), "again.yaml", "-o", "new.h5")
    old = api.open_result(path)
    new = api.open_result("new.h5")
    private = ("data/covariates/",) if "converged" in old.attrs else ("calibration/", "effects/covariates/")
    assert all(name.startswith(private) for name in set(old) - set(new) - {"matching/misfits"})
    assert set(old.attrs) <= set(new.attrs)
    assert new.attrs["format_version"] == FORMAT_VERSION
    text = (ROOT / "docs/reference/results.md").read_text()
    names = [x for x in new if not re.search("covariates/|curves/", x)]
    assert not [name for name in names if name.rpartition("/")[2] + "`" not in text]
    assert_within_monte_carlo_error(old, new)


def assert_within_monte_carlo_error(old, new):
    """Another processor may draw other bridges. `benchmarks/same_numbers.py` compares two checkouts bit for bit."""
    if "registration/to_specimen" in old:  # Its rounding may also pair other points, so it is held to its own error.
        change = np.linalg.norm(new["data/unaligned"] - old["data/unaligned"], axis=2)
        if old.attrs["command"] == "register":
            # Those releases linearised a match only once, and left its points at slightly other places on the outline.
            curve = old["topology/curves/0"]
            outlines = [make_outline(points[curve[:-1]], closed=True) for points in old["data/unaligned"]]
            assert (change.max(1) < [x.areas.mean() / 2 for x in outlines]).all()
            pairs = zip(new["data/unaligned"], outlines, strict=True)
            change = np.array([find_nearest_points(points, outline).distances for points, outline in pairs])
        assert (change.mean(1) < old["registration/to_specimen"]).all()
        return
    # Those releases' `effects/landmark_p` did not hold its level, so it is not to be reproduced.
    exact = ("data/", "frame/", "replicates/", "check/data/", "calibration/fold")
    if "trace/log_likelihood" not in old and "trace/cost" not in old:
        # Those releases gave simulated shapes the covariates of real subjects.
        exact += ("model/",) if "model/effects" in old else ("model/", "shapes")
    shared = [name for name in old if name in new and name.startswith(exact)]
    expected = {name: old[name] for name in shared if not isinstance(old[name], list)}
    if {"trace/ess", "data/time", "data/shift"} <= set(old):
        # A series' effects are held to their standard errors below. Its shift is the old design times the new effects.
        shift, effects = (old[name].reshape(len(old[name]), -1) for name in ("data/shift", "model/effects"))
        expected["data/shift"] = np.tensordot(shift @ np.linalg.pinv(effects), new["model/effects"], 1)
    # Sliding by the model, and effects on shapes with gaps, rest on a linear fit. Those releases stopped it a third of
    # a standard error from its top, and in a variance of 16 shapes that is a tenth.
    effects_with_gaps = "standard_error/effects" in old and np.isnan(old["data/shapes"]).any()
    rests_on_a_fit = "frame/precision" in old or effects_with_gaps
    for name, value in expected.items():
        if rests_on_a_fit and name in ("data/shapes", "data/shift"):
            assert np.nanstd(new[name] - value) < 0.1 * spread(old["data/shapes"]), name
        elif rests_on_a_fit and name.startswith(("frame/precision", "replicates/", "check/data/")):
            assert np.linalg.norm(np.ravel(new[name] - value)) <= 0.1 * np.linalg.norm(np.ravel(value)), name
        else:
            np.testing.assert_allclose(new[name], value, rtol=1e-6, atol=1e-7, err_msg=name)
    # Each fit ends within 0.2 standard errors of the maximum, as a root mean square: 4 sqrt(2) 0.2 is about 1.
    for name in (x for x in old if x.startswith("standard_error/")):
        if name.endswith("amplitudes") and old.model.mode_count:  # Errors beside modes did not hold, and are gone.
            assert np.isinf(new[name]).all()
            continue
        change = np.abs(new[name.replace("standard_error", "model")]) - np.abs(
            old[name.replace("standard_error", "model")]
        )
        assert np.sqrt(np.mean(np.square(change / old[name]))) < 1, name
    if "miss" in old:
        error = np.hypot(old["log_likelihood_se"], new["log_likelihood_se"])
        assert (np.abs(new["log_likelihood"] - old["log_likelihood"]) < 4 * error + 1e-9).all()


def test_a_stored_calibration_gives_the_stored_forecasts(run):
    shutil.copytree(DATA / "format2", ".", dirs_exist_ok=True)
    for name in "bridge.h5", "series-bridge.h5":
        Path("again.yaml").write_text(attribute(name, "config"))
        run("bridge", "again.yaml", "-o", "new.h5")
        np.testing.assert_allclose(*(read(x, "atypicality/percentile") for x in ("new.h5", name)), atol=1e-4)
        # Another processor may draw other bridges.
        doubt = np.sqrt(2 * np.einsum("siaa->sia", read(name, "conditional_covariance")) / read(name, "ess").min())
        assert (np.abs(read("new.h5", "conditional_mean") - read(name, "conditional_mean")) <= 4 * doubt + 1e-9).all()


@pytest.mark.usefixtures("hasty")
def test_a_flag_is_a_plain_integer_for_r_and_a_boolean_here(run):
    run("fit-linear", RESULTS / "shapes.csv", "--set", "model.noise={scale: 1}", "-o", "a.h5")
    with h5py.File("a.h5") as file:
        file.visit((names := ["/"]).append)
        kinds = {file[name].attrs.get_id(key).get_type().get_class() for name in names for key in file[name].attrs}
        assert h5py.h5t.ENUM not in kinds
        assert file.attrs["converged"] == 1
    assert api.open_result("a.h5").attrs["converged"] is True


def test_a_later_or_damaged_result_is_refused(run):
    shutil.copy(RESULTS / "fit-em.h5", "a.h5")
    with h5py.File("a.h5", "r+") as file:
        del file["model/template"]
    assert "damaged" in run("plot", "a.h5", status=2).stderr
    with h5py.File("a.h5", "r+") as file:
        file.attrs["format_version"] = 99
    assert "Upgrade" in run("info", "a.h5", status=2).stderr
