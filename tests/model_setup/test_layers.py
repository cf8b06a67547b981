from pathlib import Path

import numpy as np
import pytest
from support import DATA, damaged, read, ring, small_study, write_config, write_shapes

from lddmm_cli.config.loader import load_config
from lddmm_cli.errors import InputError
from lddmm_cli.io.readers import read_landmarks
from lddmm_cli.io.results.file import load_model
from lddmm_cli.model_setup.plan import Plan, TaskNeeds
from lddmm_cli.prepare.pipeline import set_up_data_and_model


def test_a_grid_reads_row_by_row_from_the_bottom():
    path = DATA / "reference/ellipse.yaml"
    grid = "model.noise.centres={grid: [4, 4], bounds: [[-0.4, 0.4], [-0.4, 0.4]]}"
    listed, made = (
        set_up_data_and_model(Plan.of(load_config(path, x).settings))[1].model.layers[0].centres for x in ([], [grid])
    )
    np.testing.assert_allclose(made, listed, atol=1e-4)


def test_model_arrays_are_read_as_data_are_and_matched_by_label(run):
    Path("d.csv").write_text(
        "shape,landmark,x,y\n" + "".join(f"s{i},{x},{i},{j}\n" for i in (1, 2) for j, x in enumerate("abc"))
    )
    Path("t.csv").write_text("Landmark;X;Y\nc;0,5;2\na;0,5;0\nb;0,5;1\n")
    np.savetxt("p.txt", ring(3))
    write_config(
        data={"path": "d.csv"}, model={"template": "t.csv", "momentum": {"path": "p.txt", "delimiter": "space"}}
    )
    model = set_up_data_and_model(Plan.of(load_config(Path("c.yaml")).settings, TaskNeeds(data=True)))[1].model
    np.testing.assert_array_equal(model.template, [[0.5, 0], [0.5, 1], [0.5, 2]])
    np.testing.assert_array_equal(model.momentum, ring(3))


def test_data_that_cannot_be_fitted_are_refused(run):
    small_study()
    assert (
        "has 3 landmarks"
        in run("fit-em", "c.yaml", "--set", "model.template=[[0, 0], [1, 0], [0, 1]]", status=2).stderr
    )
    assert "2 or more" in run("fit-em", "c.yaml", "--set", "data.shapes=1", status=2).stderr
    write_shapes("shapes.csv", np.array([ring(5), ring(5) + 3]))
    assert "do not vary" in run("fit-em", "c.yaml", "--set", "data.align=rigid", status=2).stderr


@pytest.mark.slow
def test_a_damaged_config_is_loaded_or_refused(run):
    rng = np.random.default_rng(0)
    refused = 0
    for _ in range(400):
        Path("c.yaml").write_bytes(damaged((DATA / "reference/eulerian_2d.yaml").read_bytes(), rng))
        try:
            set_up_data_and_model(Plan.of(load_config(Path("c.yaml")).settings))
        except InputError:
            refused += 1
    assert 100 < refused < 400


@pytest.mark.slow
def test_what_is_given_is_held_and_what_is_auto_is_estimated(run):
    run("fit-em", small_study(), "--set", "model.noise.scale=0.8", "--set", "fit_em.max_iterations=2")
    assert (read("c.fit-em.h5", "model/noise/0/scale"), read("c.fit-em.h5", "model/observation_sd")) == (0.8, 0.02)
    run("fit-em", "c.yaml", "--set", "model.noise={scale: 0.5, amplitudes: 0.15}", "--set", "fit_em.estimate=[scale]")
    model = load_model("c.fit-em.h5")
    assert model.layers[0].scale > 0.6
    assert (model.layers[0].amplitudes == 0.15).all()
    np.testing.assert_allclose(model.template, read("c.fit-em.h5", "data/shapes").mean(0))


@pytest.mark.slow
def test_new_shapes_are_put_in_the_frame_of_the_fit(run):
    config = small_study(model={"noise": {"scale": 0.9}, "observation_sd": 0.02}, fit_em={"max_iterations": 1})
    run("fit-em", config, "--set", "data.align=rigid")
    write_shapes("turned.csv", read_landmarks("shapes.csv").shapes[:7] @ np.array([[0, 1], [-1, 0]]) + 50)
    write_config("b.yaml", data={"path": "turned.csv", "align": "rigid"}, model={"from": "c.fit-em.h5"})
    run("bridge", "b.yaml")
    np.testing.assert_allclose(read("b.bridge.h5", "data/shapes"), read("c.fit-em.h5", "data/shapes")[:7], atol=1e-10)
    assert "not aligned" in run("bridge", "b.yaml", "--set", "data.align=none", "--set", "bridge.min_ess=0").stderr


@pytest.mark.slow
def test_keys_override_the_model_they_inherit(run):
    run("simulate", DATA / "reference/eulerian_2d.yaml", "-o", "a.h5")
    run("simulate", write_config(model={"from": "a.h5", "noise": {"scale": 0.5}, "momentum": "zero"}))
    a = load_model("a.h5")
    b = load_model("c.simulate.h5")
    assert (b.layers[0].scale, b.has_momentum, b.observation_sd, b.kernel_scale) == (0.5, False, 0.05, 0.4)
    np.testing.assert_array_equal(a.layers[0].amplitudes, b.layers[0].amplitudes)


def test_faults_in_the_data_are_named(run):
    shapes = ring(12) * [2, 1] + 0.02 * np.random.default_rng(0).normal(size=(20, 12, 2))
    shapes[3, :, 0] *= -1
    shapes[8, 5] += 3
    write_shapes("shapes.csv", shapes + 30 * np.arange(20)[:, None, None])
    warnings = run("info", write_config(data={"path": "shapes.csv"})).stderr
    assert "position and rotation" in warnings
    assert "mirrored: s4." in warnings
    assert "from the rest: s9." in warnings
