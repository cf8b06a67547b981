import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.text import Text
from PIL import Image
from support import DATA, ROOT, pentagon, read, write_config

from lddmm_cli import api
from lddmm_cli.api import simulate
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.results import open_result
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.plots import spatial
from lddmm_cli.plots.kinds import KINDS
from lddmm_cli.plots.layout import Spatial, compose
from lddmm_cli.plots.scene import Scene

RESULTS = DATA / "format1"
OF_A_STUDY = "effects", "replicates"  # The first release had neither. `workflows/test_study.py` draws them.


def assert_a_picture(path):
    pixels = np.asarray(Image.open(path).convert("RGB"), int)
    assert (np.ptp(pixels, axis=2) > 60).sum() > 100  # Coloured marks, beyond the black axes.


@pytest.mark.parametrize(("source", "kind"), [(x, kind) for x in KINDS for kind in KINDS[x] if kind not in OF_A_STUDY])
def test_every_kind(source, kind, run, few_frames):
    others = {"config": ROOT / "configs/minimal.yaml", "landmarks": DATA / "inputs/clean.csv"}
    file = others.get(source, RESULTS / f"{source}.h5")
    run("plot", file, "--kind", kind)
    (picture,) = Path().iterdir()
    assert_a_picture(picture)
    assert Image.open(picture).n_frames == (few_frames if kind == "animation" else 1)


@pytest.mark.parametrize("stretch", [[1, 4, 0.1], [5, 1, 1], [1, 1, 3]])
def test_three_views_have_one_scale_and_units(stretch):
    shapes = stretch * np.random.default_rng(0).normal(size=(6, 9, 3))
    data = Landmarks(shapes, list("abcdef"), coordinate_system="RAS")
    scene = Scene("landmarks", shapes.mean(0), (), None, data, None, None, None, False)
    figure = compose(scene, [Spatial(spatial.data)])
    figure.draw_without_rendering()
    scales = [np.diff(ax.transData.transform([[0, 0], [1, 1]]), axis=0) for ax in figure.axes]
    np.testing.assert_allclose(scales, scales[0][0, 0], rtol=0.005)  # Two pixels of a view
    assert [ax.get_xlabel() for ax in figure.axes] == ["x (mm, to right)"] * 2 + ["y (mm, to anterior)"]
    assert compose(replace(scene, units="um"), [Spatial(spatial.data)]).axes[2].get_ylabel() == "z (um, to superior)"


@pytest.mark.parametrize("count", [15, 150])
def test_labels_never_overprint_and_those_without_room_are_counted(count):
    shapes = np.random.default_rng(0).normal(size=(1, count, 2)) ** 3
    data = Landmarks(shapes, ["a"], [f"point {i}" for i in range(count)])
    scene = Scene("landmarks", shapes[0], (), None, data, None, None, None, False, labels=True)
    figure = compose(scene, [Spatial(spatial.data)])
    figure.draw_without_rendering()
    note, *names = (text for text in figure.axes[0].texts if text.get_visible())
    assert not any(a.overlaps(b) for a, b in combinations(map(Text.get_window_extent, names), 2))
    assert note.get_text() == (f"no room for {count - len(names)} of the names" if count > 15 else "")


def test_a_wireframe_is_given_as_lists_or_as_a_file(run):
    result = api.open_result(RESULTS / "fit-em.h5")
    Path("links.txt").write_text("3 1\n")
    for links in [[3, 1]], "[[3, 1]]", "links.txt":
        (drawn,) = result.plot("data", links=links).axes[0].collections[-1].get_segments()
        np.testing.assert_array_equal(drawn, result.model.template[[2, 0]])
    for links, words in ("[[1, 9]]", "9"), ("[[1", "line"), ("absent.txt", "cannot be read"), ("[[1]]", "two or more"):
        said = run("plot", RESULTS / "fit-em.h5", "--links", links, status=2).stderr
        assert said.startswith("error: --links") and words in said and "data.links" not in said


def test_errors_draws_no_mark_for_what_is_undetermined(run):
    Path("a.h5").write_bytes((RESULTS / "fit-em.h5").read_bytes())
    with h5py.File("a.h5", "r+") as file:
        file["standard_error/noise/0/amplitudes"][...] = np.reshape([0.01, np.inf, 0.01], (3, 1, 1))
        file["standard_error/noise/1/amplitudes"][...] = np.inf
    _, lengths, amplitudes = api.open_result("a.h5").plot("errors").axes
    assert "not determined singly" in [text.get_text() for text in lengths.texts]
    assert {round(x) for line in amplitudes.lines for x in line.get_xdata()} == {1, 3}


def test_the_rankings_bars_are_the_percentiles_that_label_them():
    result = api.open_result(RESULTS / "bridge.h5")
    ax = result.plot("scores").axes[1]
    lengths = [bar.get_width() for bar in ax.patches]
    assert lengths == sorted(result["atypicality/percentile"], reverse=True)
    assert [text.get_text() for text in ax.texts] == [f"{x:.1f}" for x in lengths]


@pytest.mark.parametrize("d", [2, 3])
def test_check_fits_a_page(d):
    rng = np.random.default_rng(0)
    tall = rng.normal(size=(4, d)) * [1, 3, 1][:d]
    fit = api.fit_moments(tall + 0.05 * rng.normal(size=(20, 4, d)), {"fit_moments": {"estimate": "amplitudes"}})
    width, height = fit.plot("check").get_size_inches()
    assert height / width < 9 / 6.5  # The text on a page of US letter


@pytest.mark.filterwarnings("error")
def test_names_take_another_font_or_else_their_codes_with_one_warning(run, monkeypatch):
    own = [x for x in font_manager.fontManager.ttflist if "mpl-data" in x.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    names = ["\N{HIRAGANA LETTER NO}", "\u6807\u672c"]  # STIX, which matplotlib brings, has the first.
    Path("shapes.csv").write_text(landmarks_csv(Landmarks(simulate(pentagon(), 2), names)))
    run("bridge", write_config(data={"path": "shapes.csv"}))
    said = run("plot", "c.bridge.h5", "--shape", names[1], "-o", "a.svg").stderr
    assert said.count("\n") == 1 and "no font" in said and names[1][0] in said and names[0] not in said
    assert {names[0], r"\u6807\u672c"} <= set(re.findall("<!-- (.*) -->", Path("a.svg").read_text()))


def test_an_ellipse_is_the_contour_of_its_covariance():
    with open_result(RESULTS / "fit-moments.h5") as result:
        figure = compose(Scene.of(result, None, None, False), [Spatial(spatial.covariances)])
    ring = figure.axes[0].collections[-1].get_segments()[1] - read(RESULTS / "fit-moments.h5", "predicted/mean")[1]
    precision = np.linalg.inv(read(RESULTS / "fit-moments.h5", "predicted/landmark_covariance")[1])
    np.testing.assert_allclose(np.vecdot(ring @ precision, ring), 2**2)


def test_names_stay_text(run):
    names, labels = [rf"$\bad{{{i}$" for i in range(8)], [rf"$\worse_{i}^$" for i in range(5)]
    Path("shapes.csv").write_text(landmarks_csv(Landmarks(simulate(pentagon(), 8), names, labels)))
    run("bridge", write_config(data={"path": "shapes.csv"}))
    run("plot", "c.bridge.h5", "--shape", names[2], "-o", "a.svg")
    assert f"Bridges to {names[2]}" in Path("a.svg").read_text()
    run("plot", "c.bridge.h5", "--flip-y", "-o", "a.pdf")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
