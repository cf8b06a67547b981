from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import DATA, ROOT, pentagon, read, write_config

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
def test_every_kind(source, kind, run):
    others = {"config": ROOT / "configs/minimal.yaml", "landmarks": DATA / "inputs/clean.csv"}
    file = others.get(source, RESULTS / f"{source}.h5")
    run("plot", file, "--kind", kind)
    (picture,) = Path().iterdir()
    assert_a_picture(picture)
    assert Image.open(picture).n_frames == (40 if kind == "animation" else 1)


def test_three_dimensions_have_three_views_with_equal_axes(run):
    run("simulate", ROOT / "configs/simulate_3d.yaml", "-o", "a.h5")
    with open_result("a.h5") as result:
        figure = compose(Scene.of(result, None, None, False), [Spatial(spatial.samples)])
    assert [(ax.get_xlabel(), ax.get_ylabel(), ax.get_aspect()) for ax in figure.axes] == [
        ("x", "y", 1),
        ("x", "z", 1),
        ("y", "z", 1),
    ]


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
