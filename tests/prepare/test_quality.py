"""Faults of a sample that no reader can see, and `data.reflect`."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from support import VOLES, read, write_config, write_shapes

from lddmm_cli import api
from lddmm_cli.stats.screening import find_coincident_landmarks, find_mirror_images


def sample(d=3, count=20):
    """In any pose, and of sizes that differ threefold."""
    rng = np.random.default_rng(1)
    shapes = rng.normal(size=(9, d)) * [3, 2, 0.7][-d:] + 0.05 * rng.normal(size=(count, 9, d))
    turns = Rotation.from_rotvec(rng.normal(size=(count, 3)) * [d == 3, d == 3, 1]).as_matrix()[:, :d, :d]
    return rng.uniform(1, 3, (count, 1, 1)) * shapes @ turns + rng.normal(size=(count, 1, d))


def flipped(shapes, rows):
    shapes = shapes.copy()
    shapes[rows, :, 0] *= -1
    return shapes


def warnings(run, shapes, *overrides):
    write_shapes("a.csv", shapes)
    return " ".join(json.loads(run("info", "a.csv", "--json", *overrides).stdout)["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("rows", [[], [0], [3, 7, 8], list(range(1, 20, 2))], ids=len)
def test_mirror_images_are_named_and_undone(d, rows, run):
    shapes = sample(d)
    shapes[2, 4] = shapes[3, 1] = np.nan
    assert np.flatnonzero(find_mirror_images(flipped(shapes, rows))).tolist() == rows
    said = warnings(run, flipped(shapes, rows), "--set", "data.align=rigid")
    assert "data.reflect: auto" in said if rows else not said
    for choice in "auto", json.dumps([f"s{row + 1}" for row in rows]) if rows else "off":
        assert "warning" not in run("export", "a.csv", "-o", "b.csv", "--set", f"data.reflect={choice}").stderr
        np.testing.assert_array_equal(api.read_landmarks("b.csv").shapes, shapes)


def test_shapes_with_no_hand_are_never_called_mirrored():
    rng = np.random.default_rng(2)
    line = np.column_stack([np.arange(8.0), np.zeros(8)]) + 0.1 * rng.normal(size=(200, 8, 2))
    assert not find_mirror_images(line).any()
    assert not find_mirror_images(rng.normal(size=(200, 12, 3))).any()


@pytest.mark.slow
def test_new_shapes_take_the_hand_of_the_model():
    shapes = sample(2)
    config = {"data": {"align": "similarity"}, "bridge": {"bridges": 16}}
    fit = api.fit_moments(shapes, config)
    new = flipped(shapes[:2], [0, 1])
    assert "mirrored, against the template" in " ".join(api.bridge(fit, new, config).warnings)
    undone = api.bridge(fit, new, config | {"data": {"reflect": "auto"}})
    unflipped = api.bridge(fit, shapes[:2], config)
    np.testing.assert_allclose(undone["log_likelihood"], unflipped["log_likelihood"], rtol=1e-12)


@pytest.mark.parametrize("axis", range(3))
def test_planar_shapes_are_noticed_and_the_advice_works(axis, run):
    planar = np.insert(VOLES[..., :2], axis, np.arange(6.0)[:, None], axis=2)
    assert f"{'xyz'[axis]} is constant within each. If they are 2-D, set data.dim: 2" in warnings(run, planar)
    run("export", "a.csv", "-o", "b.csv", "--set", "data.dim=2")
    np.testing.assert_array_equal(api.read_landmarks("b.csv").shapes, VOLES[..., :2])
    assert "lies in a plane" in warnings(run, (planar @ Rotation.from_rotvec([1, 2, 3]).as_matrix()).round(3))


def test_coincident_landmarks(run):
    shapes = VOLES.copy()
    shapes[2, 3] = shapes[2, 0]
    assert "coincide (1 and 4), in s3." in warnings(run, shapes)
    grid = np.random.default_rng(0).integers(4, size=(30, 6, 2)).astype(float)
    brute = [6 - len(np.unique(shape, axis=0)) for shape in grid]
    assert np.bincount(find_coincident_landmarks(grid)[0], minlength=30).tolist() == brute


@pytest.mark.slow
@pytest.mark.parametrize(
    "links", [[[1, 2, 4], ["4..5"]], "V1,V2\n1,2\n2,4\n4,5\n", '"","V1","V2"\n"1",1,2\n"2",2,4\n"3",4,5\n', "1 2 4 5"]
)
def test_links_follow_the_chosen_landmarks_into_results(links, run):
    write_shapes("a.csv", VOLES)
    if isinstance(links, str):
        Path("links.csv").write_text(links)
    data = {"path": "a.csv", "landmarks": [5, 4, 2, 3], "links": "links.csv" if isinstance(links, str) else links}
    run("simulate", write_config(data=data, simulate={"samples": 5}), "-o", "a.h5")
    run("simulate", write_config("d.yaml", model={"from": "a.h5"}, simulate={"samples": 5}), "-o", "b.h5")
    assert read("a.h5", "links").tolist() == read("b.h5", "links").tolist() == [[2, 1], [1, 0]]
    template = read("b.h5", "model/template")[:, :2]
    drawn = api.open_result("b.h5").plot("model").axes[0].collections[0].get_segments()
    np.testing.assert_array_equal(drawn, template[[[2, 1], [1, 0]]])
    assert "data.links" in run("info", "c.yaml", "--set", "data.links=[[1, 9]]", status=2).stderr
