import json
import logging
import pickle
import threading
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import COMPUTING, DATA, assert_same_numbers, pentagon, read, ring, small_study, write_config
from threadpoolctl import threadpool_info, threadpool_limits

from lddmm_cli import api
from lddmm_cli.core import simulation
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.runtime import workers

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("hasty_module")]

KEYS = {"seed": 4, "data": {"align": "rigid", "exclude": [3]}, "fit_em": {"holdout": 0.2}}
TURN = np.array([[0.0, 1], [-1, 0]])


@pytest.fixture(scope="module")
def shapes():
    return api.simulate(pentagon(), 40, 20, seed=3)


@pytest.fixture(scope="module")
def fit(shapes):
    names = [f"s{i}" for i in range(len(shapes))]
    return api.fit_em(Landmarks(shapes, names, list("abcde")), {"data": {"align": "similarity"}})


@pytest.mark.parametrize(("command", "function"), [("fit-em", api.fit_em), ("fit-moments", api.fit_moments)])
def test_a_fit_equals_the_commands_and_feeds_plot_and_bridge(command, function, run):
    small_study(**KEYS | {"data": KEYS["data"] | {"path": "shapes.csv"}, "model": {}})
    printed = run(command, "c.yaml", "--verbose", "-o", "command.h5").stdout
    landmarks = api.read_landmarks("shapes.csv")
    for arguments in (None, "c.yaml"), (Path("shapes.csv"), KEYS), (landmarks.shapes, KEYS), (landmarks, "c.yaml"):
        result = function(*arguments)
        result.save("python.h5")
        assert_same_numbers("command.h5", "python.h5")
    assert printed.startswith(str(result.summary))
    assert result.warnings == read("command.h5", "warnings")
    assert repr(api.open_result("command.h5")) == repr(result)

    run("plot", "python.h5")
    run("bridge", "c.yaml", "--set", "model={from: python.h5}")
    api.bridge(result, landmarks, "c.yaml").save("bridge.h5")
    assert_same_numbers("c.bridge.h5", "bridge.h5")


def test_a_mapping_takes_python_values(shapes, tmp_path):
    np.save(tmp_path / "a.npy", shapes)
    model = {"template": ring(5), "observation_sd": np.float32(0.5), "noise": ({"scale": np.int64(2)},)}
    found = api.fit_moments(None, {"data": {"path": tmp_path / "a.npy"}, "model": model}).model
    np.testing.assert_array_equal(found.template, ring(5))
    assert (found.observation_sd, found.layers[0].scale) == (0.5, 2)


def test_masked_landmarks_are_missing_and_the_array_is_left_alone(shapes, fit):
    masked = np.ma.array(shapes[:3].copy())
    masked[1, 2] = np.ma.masked
    assert np.argwhere(np.isnan(api.bridge(fit, masked)["data/shapes"][..., 0])).tolist() == [[1, 2]]
    np.testing.assert_array_equal(masked.data, shapes[:3])


def test_scoring_against_a_result_aligns_and_matches_labels(shapes, fit):
    expected = api.score(fit.model, fit["data/shapes"][:6]).log_likelihood
    moved = 3 * shapes[:6] @ TURN + 50
    for given in moved, Landmarks(moved[:, ::-1], list("uvwxyz"), list("edcba")):
        np.testing.assert_allclose(api.score(fit, given).log_likelihood, expected, atol=1e-6)
        np.testing.assert_allclose(api.bridge(fit, given)["log_likelihood"], expected, atol=1e-6)


def test_a_result_is_a_value(fit, tmp_path):
    fit.save(tmp_path / "a.h5")
    opened = api.open_result(tmp_path / "a.h5")
    (tmp_path / "a.h5").write_bytes(b"gone")
    for copy in opened, pickle.loads(pickle.dumps(fit)):
        assert type(copy) is api.Result
        assert list(copy) == fit.keys()
        assert copy.attrs == fit.attrs
        np.testing.assert_array_equal(copy["/model/template"], fit.model.template)
    with pytest.raises(KeyError, match="Did you mean log_likelihood"):
        fit["loglikelihood"]


@pytest.mark.parametrize("command", COMPUTING)
def test_results_of_format_1_open_and_draw(command):
    result = api.open_result(DATA / f"format1/{command}.h5")
    figure = result.plot()
    assert repr(result).startswith(f"{command}: ")
    assert "noise 0" in dict(result.summary.rows)
    assert isinstance(figure, Figure)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_compare_export_and_animate_are_the_commands(run, few_frames):
    path = DATA / "format1/bridge.h5"
    result = api.open_result(path)
    assert asdict(api.compare(result, result)) == json.loads(run("compare", path, path, "--json").stdout)
    result.export("a.csv", rank=True)
    run("export", path, "--rank", "-o", "b.csv")
    assert Path("a.csv").read_text() == Path("b.csv").read_text()
    result.animate("a.gif", shape=2)
    assert Path("a.gif").read_bytes().startswith(b"GIF")


def test_warnings_are_kept_however_logging_is_set(shapes, caplog):
    with caplog.at_level(logging.CRITICAL, "lddmm_cli"):
        result = api.fit_em(shapes, {"fit_em": {"max_iterations": 2}})
    assert "did not converge" in result.warnings[-1]
    assert result.warnings[-1] in repr(result)
    assert not caplog.text


def test_work_is_spread_over_the_cores_with_one_blas_thread_each(monkeypatch):
    def blas_threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    draw = simulation._draw
    seen = set()
    together = threading.Barrier(3, timeout=60)

    def spy(*arguments):
        together.wait()
        seen.update(blas_threads())
        return draw(*arguments)

    monkeypatch.setattr(simulation, "_draw", spy)
    monkeypatch.setattr(workers, "allowed_cores", lambda: 3)
    with threadpool_limits(2, "blas"):
        api.simulate(pentagon(), 3 * simulation.chunk_size(pentagon(), 10), 10)
        assert seen == {1}
        assert blas_threads() == {2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, fit: api.fit_em(x, {"modle": {}}), "config: modle is not a key. Did you mean model"),
        (lambda x, fit: api.fit_em(x, ["seed"]), "path of a YAML file or a mapping"),
        (lambda x, fit: api.fit_em(x.reshape(40, 10)), "shapes: the axes"),
        (lambda x, fit: api.fit_em([x[0], x[1, :3]]), "not an array of numbers"),
        (lambda x, fit: api.fit_em([]), r"not numbers of shape \(shapes, N, d\)"),
        (lambda x, fit: api.fit_em(x * np.inf), "infinite"),
        (lambda x, fit: api.fit_em("absent.csv"), "does not exist"),
        (lambda x, fit: api.fit_em(None), "data.path is needed"),
        (lambda x, fit: api.fit_em(x, jobs=0), "jobs must be"),
        (lambda x, fit: api.score(fit, x[:, :4]), "has 4 landmarks in 2-D"),
        (lambda x, fit: api.score(fit.model, x[0]), r"needs shapes \(n, 5, 2\)"),
        (lambda x, fit: api.bridge("fit.h5", x), "open_result"),
        (lambda x, fit: fit.plot("paths"), "Its kinds are fit"),
        (lambda x, fit: fit.save("absent/a.h5"), "no folder"),
        (lambda x, fit: fit.export("a.csv", "moods"), "what must be"),
    ],
)
def test_bad_arguments_are_named(call, message, shapes, fit):
    with pytest.raises(api.InputError, match=message):
        call(shapes, fit)


def test_the_calls_of_the_first_release(run):
    run("simulate", write_config(model={"template": ring(5).tolist()}, seed=2, simulate={"samples": 9, "steps": 7}))
    model = api.load_model("c.simulate.h5")
    shapes = api.simulate(model=model, samples=9, steps=7, seed=2)
    np.testing.assert_array_equal(shapes, read("c.simulate.h5", "shapes"))
    options = api.BridgeOptions("filtered", 32, 5, 1, 0.0, 32, 1.0)
    first = api.score(model, shapes, options, 1)
    second = api.score(model, shapes=shapes, options=options, seed=1)
    np.testing.assert_array_equal(first.log_likelihood, second.log_likelihood)
    assert first.paths.shape == (9, 1, 6, 5, 2)
