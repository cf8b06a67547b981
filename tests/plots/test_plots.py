import re
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from PIL import Image
from scipy.spatial.distance import cdist
from support import DATA, ROOT, assert_drawn, pentagon, points_of, read, write_config

from lddmm_cli import api
from lddmm_cli.api import simulate
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.results.file import open_result
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.plots import spatial
from lddmm_cli.plots.layout import SpatialPanel, compose_figure
from lddmm_cli.plots.output import draw_figure
from lddmm_cli.plots.scene import Scene
from lddmm_cli.workflows.plot import FigureRequest, _open_scene

pytestmark = pytest.mark.slow

RESULTS = DATA / "format1"
KNOWN_NOISE = {"noise": {"scale": 0.9, "amplitudes": 0.15}, "observation_sd": 0.02, "calibrate": False}


def by_iteration(values):
    return np.column_stack([np.arange(len(values)) + 1, values])


def sds(result, whose):
    return np.sqrt(np.diagonal(result[f"check/{whose}/landmark_covariance"], axis1=1, axis2=2))


def worst(result):
    return np.lexsort((result["atypicality/distance"], result["atypicality/percentile"]))[-1]


def component_scores(shapes):
    rows = np.nan_to_num(shapes - np.nanmean(shapes, axis=0)).reshape(len(shapes), -1)
    return rows @ np.linalg.eigh(rows.T @ rows)[1][:, :-3:-1]


# For each kind, points that its figure must have. `workflows/test_study.py` has the kinds for covariates.
SHOWN = {
    "simulate samples": lambda x: [x["shapes"], x["model/template"]],
    "simulate model": lambda x: [x["model/template"], x["model/noise/1/centres"]],
    "simulate density": lambda x: [x["model/template"]],
    "simulate paths": lambda x: [x["paths"]],
    "fit-em fit": lambda x: [x["data/shapes"], x["model/template"], by_iteration(x["trace/log_likelihood"])],
    "fit-em data": lambda x: [x["data/shapes"], x["model/template"]],
    "fit-em trace": lambda x: [by_iteration(x["trace/noise/1/amplitudes"][:, 0, 1])],
    "fit-em check": lambda x: [np.stack([sds(x, "data"), sds(x, "model")], axis=-1), x["check/data/mean"]],
    "fit-em errors": lambda x: [x["model/template"]],
    "fit-em scores": lambda x: [by_iteration(np.sort(x["log_likelihood"]))],
    "fit-moments trace": lambda x: [by_iteration(x["trace/cost"])],
    "fit-moments moments": lambda x: [x["predicted/mean_path"]],
    "bridge overview": lambda x: [x["paths"][worst(x)], by_iteration(np.sort(x["log_likelihood"]))],
    "bridge bridges": lambda x: [x["paths"][worst(x)], x["data/shapes"][worst(x)]],
    "bridge guide": lambda x: [x["paths"][worst(x), 0]],
    "bridge scores": lambda x: [x["data/shapes"][worst(x)], x["simulated"].mean(0)],
}


@pytest.mark.parametrize("case", SHOWN)
def test_each_kind_draws_the_stored_numbers(case):
    command, kind = case.split()
    result = api.open_result(RESULTS / f"{command}.h5")
    figure = result.plot(kind)
    for points in SHOWN[case](result):
        assert_drawn(figure, points)


def test_components_are_the_scores_on_the_leading_eigenvectors():
    result = api.open_result(RESULTS / "fit-em.h5")
    (dots,) = result.plot("components").axes[0].lines
    np.testing.assert_allclose(np.abs(dots.get_xydata()), np.abs(component_scores(result["data/shapes"])), atol=1e-10)


def test_the_density_has_its_mass_where_the_landmarks_are():
    result = api.open_result(RESULTS / "simulate.h5")
    (image,) = result.plot("density").axes[0].images
    mass = image.get_array() ** (1 / 0.7)
    (left, right, low, high) = image.get_extent()
    rows, columns = (np.average((np.arange(len(x)) + 0.5) / len(x), weights=x) for x in (mass.sum(1), mass.sum(0)))
    centre = left + columns * (right - left), low + rows * (high - low)
    np.testing.assert_allclose(centre, result["shapes"].mean((0, 1)), atol=(right - left) / 100)


@pytest.mark.parametrize("command", ["simulate", "bridge"])
def test_an_animation_ends_on_its_paths(command, run, few_frames, monkeypatch):
    result = api.open_result(RESULTS / f"{command}.h5")
    last = []
    render = FigureCanvasAgg.print_to_buffer
    monkeypatch.setattr(FigureCanvasAgg, "print_to_buffer", lambda x: (last.append(points_of(x.figure)), render(x))[1])
    run("plot", RESULTS / f"{command}.h5", "-o", "a.gif")
    ends = (result["paths"][:4] if command == "simulate" else result["paths"][worst(result)])[:, -1].reshape(-1, 2)
    assert Image.open("a.gif").n_frames == few_frames
    assert cdist(ends, last[-1]).min(1).max() < 1e-9 < cdist(ends, last[0]).min(1).max()


@pytest.mark.parametrize(("file", "kind"), [("configs/minimal.yaml", None), ("tests/data/inputs/clean.csv", "data")])
def test_a_config_and_a_landmark_file_are_drawn_with_their_shapes(file, kind, run):
    run("export", ROOT / file, "-o", "shapes.csv")
    with _open_scene(ROOT / file, FigureRequest(kind)) as (scene, _):
        assert_drawn(draw_figure(scene, kind), api.read_landmarks("shapes.csv").shapes)


@pytest.mark.parametrize("stretch", [[1, 4, 0.1], [5, 1, 1], [1, 1, 3]])
def test_three_views_have_one_scale_and_units(stretch):
    shapes = stretch * np.random.default_rng(0).normal(size=(6, 9, 3))
    data = Landmarks(shapes, list("abcdef"), coordinate_system="RAS")
    scene = Scene("landmarks", shapes.mean(0), (), None, data, None, None, None, False)
    figure = compose_figure(scene, [SpatialPanel(spatial.draw_data)])
    figure.draw_without_rendering()
    scales = [np.diff(ax.transData.transform([[0, 0], [1, 1]]), axis=0) for ax in figure.axes]
    np.testing.assert_allclose(scales, scales[0][0, 0], rtol=0.005)  # Two pixels of a view
    assert [ax.get_xlabel() for ax in figure.axes] == ["x (mm, to right)"] * 2 + ["y (mm, to anterior)"]
    assert (
        compose_figure(replace(scene, units="um"), [SpatialPanel(spatial.draw_data)]).axes[2].get_ylabel()
        == "z (um, to superior)"
    )
    assert replace(scene, data=replace(scene.data, unit="cm")).coordinates.units == "cm"


@pytest.mark.parametrize("count", [15, 150])
def test_labels_never_overprint_and_those_without_room_are_counted(count):
    shapes = np.random.default_rng(0).normal(size=(1, count, 2)) ** 3
    data = Landmarks(shapes, ["a"], [f"point {i}" for i in range(count)])
    scene = Scene("landmarks", shapes[0], (), None, data, None, None, None, False, labels=True)
    figure = compose_figure(scene, [SpatialPanel(spatial.draw_data)])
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
        assert said.startswith("error: --links")
        assert words in said
        assert "data.links" not in said


def test_errors_draws_an_open_mark_and_no_interval_for_what_is_poorly_determined(run):
    Path("a.h5").write_bytes((RESULTS / "fit-em.h5").read_bytes())
    with h5py.File("a.h5", "r+") as file:
        file["standard_error/noise/0/amplitudes"][...] = np.reshape([0.01, np.inf, 0.01], (3, 1, 1))
        file["standard_error/noise/1/amplitudes"][...] = np.inf
    *_, partly, wholly = api.open_result("a.h5").plot("errors").axes

    def open_marks(ax):
        return {round(x) for line in ax.lines if line.get_markerfacecolor() == "none" for x in line.get_xdata()}

    def intervals(ax):
        return {round(ends[0, 0]) for bars in ax.collections for ends in bars.get_segments()}

    assert open_marks(partly) == {2}
    assert intervals(partly) == {1, 3}
    assert len(open_marks(wholly)) == len(read("a.h5", "model/noise/1/amplitudes"))
    assert not intervals(wholly)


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
    config = {"model": {"calibrate": False}, "fit_moments": {"estimate": "amplitudes", "max_iterations": 2}}
    fit = api.fit_moments(tall + 0.05 * rng.normal(size=(20, 4, d)), config)
    width, height = fit.plot("check").get_size_inches()
    assert height / width < 9 / 6.5  # The text on a page of US letter


@pytest.mark.filterwarnings("error")
def test_names_take_another_font_or_else_their_codes_with_one_warning(run, monkeypatch):
    own = [x for x in font_manager.fontManager.ttflist if "mpl-data" in x.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    names = ["\N{HIRAGANA LETTER NO}", "\u6807\u672c"]  # STIX, which matplotlib brings, has the first.
    Path("shapes.csv").write_text(landmarks_csv(Landmarks(simulate(pentagon(), 2), names)))
    run("bridge", write_config(data={"path": "shapes.csv"}, model=KNOWN_NOISE))
    said = run("plot", "c.bridge.h5", "--shape", names[1], "-o", "a.svg").stderr
    assert said.count("\n") == 1
    assert "no font" in said
    assert names[1][0] in said
    assert names[0] not in said
    assert {names[0], r"\u6807\u672c"} <= set(re.findall("<!-- (.*) -->", Path("a.svg").read_text()))


def test_an_ellipse_is_the_contour_of_its_covariance():
    with open_result(RESULTS / "fit-moments.h5") as result:
        figure = compose_figure(
            Scene.from_result(result, result.read_landmarks()), [SpatialPanel(spatial.draw_covariances)]
        )
    ring = figure.axes[0].collections[-1].get_segments()[1] - read(RESULTS / "fit-moments.h5", "predicted/mean")[1]
    precision = np.linalg.inv(read(RESULTS / "fit-moments.h5", "predicted/landmark_covariance")[1])
    np.testing.assert_allclose(np.vecdot(ring @ precision, ring), 2**2)


def test_names_stay_text(run):
    names = [rf"$\bad{{{i}$" for i in range(8)]
    labels = [rf"$\worse_{i}^$" for i in range(5)]
    Path("shapes.csv").write_text(landmarks_csv(Landmarks(simulate(pentagon(), 8), names, labels)))
    run("bridge", write_config(data={"path": "shapes.csv"}, model=KNOWN_NOISE))
    run("plot", "c.bridge.h5", "--shape", names[2], "-o", "a.svg")
    assert f"Bridges to {names[2]}" in Path("a.svg").read_text()
    run("plot", "c.bridge.h5", "--flip-y", "-o", "a.pdf")
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")
