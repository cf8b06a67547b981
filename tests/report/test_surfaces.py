"""Results as surfaces: in words, in meshes and in figures."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import trimesh
from balls import BALL, CONFIG, DENT, DEPTH, NORTH, RADIUS, balls
from matplotlib.collections import TriMesh
from support import ring
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

from lddmm_cli import api
from lddmm_cli.io.landmarks import Landmarks
from lddmm_cli.io.writers import landmarks_csv
from lddmm_cli.shapes.surfaces.regions import connected_regions, landmark_surface
from lddmm_cli.shapes.topology import Topology

ERROR = 0.1 * np.sqrt(2 / 10)  # Of a difference between the groups' mean heights


@pytest.fixture(scope="module")
def tested():
    return api.anova_result(balls(), CONFIG)


@pytest.fixture(scope="module")
def sparse():
    """The twelve corners of the icosahedron, in specimens that lie anywhere."""
    data = balls().take_landmarks(range(12))
    data.shapes[1::2, :, 0] *= 1.2
    data = replace(data, shapes=data.shapes + 100 * np.arange(20)[:, None, None], topology=Topology())
    return api.fit_linear(data, CONFIG | {"data": {"align": "rigid"}})


def read_ply(path):
    mesh = trimesh.load(path, process=False)
    return mesh, mesh.metadata["_ply_raw"]["vertex"]["data"]


def test_regions_have_the_areas_of_caps_and_are_split_by_sign():
    ball = trimesh.creation.icosphere(4)
    surface = landmark_surface(np.array(ball.vertices), Topology(faces=tuple(map(tuple, ball.faces[:, ::-1].tolist()))))
    z = surface.points[:, 2]
    assert (np.vecdot(surface.normals, surface.points) > 0.99).all()
    found = connected_regions(surface, (z > 0.5) | (z < -0.8), z)
    np.testing.assert_allclose([x.area for x in found], [2 * np.pi * 0.5, 2 * np.pi * 0.2], rtol=0.04)
    assert [round(x.value) for x in found] == [1, -1]
    assert found[0].peak == z.argmax()
    assert len(connected_regions(surface, np.abs(z) < 0.3, z + 1e-3)) == 2
    assert len(connected_regions(surface, np.abs(z) < 0.3, z + 1)) == 1


def test_summaries_speak_of_the_dent_as_one_region(tested):
    region, *others = tested.anova.regions["group"]
    assert region["direction"] == "inward"
    assert region["peak"] == str(NORTH + 1)
    assert sum(x["share"] for x in others) < 0.02
    assert region["displacement"] == pytest.approx(-DEPTH, abs=4 * ERROR)
    assert np.mean(DENT > 8 * ERROR) <= region["share"] <= np.mean(DENT > ERROR / 8)
    text = " ".join(str(tested.summary).split())
    assert f"inward: area {region['area']:.3g} mm²; by up to" in text
    assert "at superior, (" in text
    assert "more" not in text.split("effect of group")[1].split("test of")[0]


def test_meshes_carry_the_values_for_other_programs(tested, run):
    tested.save("t.h5")
    run("export", "t.h5", "--what", "template", "-o", "mean.ply")
    mesh, values = read_ply("mean.ply")
    np.testing.assert_allclose(mesh.vertices, tested["model/template"])
    assert mesh.is_watertight
    assert mesh.volume > 0
    assert b"SPACE=RAS" in Path("mean.ply").read_bytes()
    assert np.median(values["normal_sd"]) == pytest.approx(0.104, rel=4 / np.sqrt(2 * 18 * 3))

    run("export", "t.h5", "--what", "effects", "-o", "effect.vtp")
    (reader := vtkXMLPolyDataReader()).SetFileName("effect.vtp")
    reader.Update()
    data = reader.GetOutput().GetPointData()
    arrays = {data.GetArrayName(i): vtk_to_numpy(data.GetArray(i)) for i in range(data.GetNumberOfArrays())}
    np.testing.assert_allclose(arrays["group_patient_outward"], -DENT, atol=5 * ERROR)
    np.testing.assert_allclose(arrays["group_patient"], tested["model/effects"][0], atol=1e-12)
    np.testing.assert_array_equal(arrays["group_patient_significant"], tested["effects/landmark_p"][0] <= 0.05)

    run("export", "t.h5", "--what", "modes", "-o", "modes.ply")
    values = read_ply("modes.ply")[1]
    np.testing.assert_allclose(
        np.column_stack([values[f"mode1_{x}"] for x in "xyz"]), tested["check/model/modes"][0], atol=0.02
    )
    assert (
        run("export", "t.h5", "--what", "group-means", "--by", "group", "-o", "g.ply").stdout
        == "wrote g-control.ply, g-patient.ply\n"
    )
    run("export", "t.h5", "--what", "departures", "--shape", "b1", "-o", "b1.ply")
    assert np.abs(read_ply("b1.ply")[1]["outward"]).max() < DEPTH / 2  # A patient is expected to have the dent.


def test_the_figure_shows_the_dent_in_blue_on_the_side_that_has_it(tested):
    figure = tested.plot("effects")
    plain, masked = ([x for x in ax.collections if isinstance(x, TriMesh)] for ax in figure.axes[::2])
    fronts = []
    for view in plain:
        red, _, blue, _ = view.get_facecolor()[NORTH]
        assert blue > 2 * red
        fronts.append(np.isin(view._triangulation.triangles, NORTH).any(1).nonzero()[0].mean() / len(BALL.faces))
    sides = [x.get_text() for x in figure.axes[0].texts]
    # In drawing order
    assert fronts[sides.index("superior view")] > 0.7
    assert fronts[sides.index("inferior view")] < 0.3
    assert np.ptp(masked[0].get_facecolor()[DENT.argmin(), :3]) < 0.05
    assert len(tested.plot().axes) == 8
    assert len(tested.plot("departure", shape="b3").axes) == 4


def test_faces_come_from_a_table_or_a_mesh_and_wrong_ones_are_named(run):
    Path("b.csv").write_text(landmarks_csv(balls(4)))
    np.savetxt("from0.txt", BALL.faces)
    np.savetxt("from1.csv", BALL.faces + 1, "%d", ",", header="a,b,c", comments="")
    BALL.export("ball.obj")
    for faces in "from0.txt", "from1.csv", "ball.obj":
        run("export", "b.csv", "--set", f"data.faces={faces}", "-o", "out.ply")
        np.testing.assert_array_equal(read_ply("out-b2.ply")[0].faces, BALL.faces)
    trimesh.creation.icosphere(1).export("small.ply")
    wrong = {"[[1, 2, 163]]": "no position from 1 to 162", "[[1, 2]]": "three landmarks", "small.ply": "42 vertices"}
    Path("excel.csv").write_text("1,2,3\n#N/A,3,4\n")
    for faces, cause in (wrong | {"excel.csv": "has '#N/A'"}).items():
        assert cause in run("export", "b.csv", "--set", f"data.faces={faces}", "-o", "x.ply", status=2).stderr
    assert "span no surface" in run("export", "b.csv", "-o", "x.ply", status=2).stderr
    assert not list(Path().glob("x*"))


def test_a_lent_mesh_goes_from_its_specimen_to_the_mean_and_shows_the_effect(sparse, run):
    sparse.save("fit.h5")
    own = sparse["data/unaligned"][3]
    linear = np.linalg.lstsq(np.column_stack([BALL.vertices[:12], np.ones(12)]), own, rcond=None)[0]
    trimesh.Trimesh(np.vstack([own, BALL.vertices[12:] @ linear[:3] + linear[3]]), BALL.faces).export("b3.ply")
    lend = "--surface", "b3.ply", "--from", "b3"
    run("export", "fit.h5", "--what", "effects", *lend, "-o", "effect.ply")
    mesh, values = read_ply("effect.ply")
    assert np.linalg.norm(mesh.vertices[:12] - sparse["model/template"], axis=1).max() < 0.02
    across = np.abs(BALL.vertices[:, 0])
    np.testing.assert_allclose(values["group_patient_outward"], 0.2 * RADIUS * across**2, atol=0.5)
    run("plot", "fit.h5", *lend)
    run("report", "fit.h5", *lend)
    assert (
        "lie far from b3.ply" in run("plot", "fit.h5", "--kind", "mean", "--surface", "b3.ply", "--from", "b4").stderr
    )
    assert "needs --surface" in run("report", "fit.h5", "--from", "b3", status=2).stderr
    assert "span no surface" in run("plot", "fit.h5", "--kind", "modes", status=2).stderr


def test_a_closed_outline_is_filled_whichever_way_it_runs():
    rng = np.random.default_rng(1)
    groups = ["a", "b"] * 8
    radii = 1 + 0.01 * rng.normal(size=(16, 24, 1))
    radii[1::2, 3:7] += 0.2
    for order in 1, -1:
        data = Landmarks((radii * ring(24))[:, ::order], list("abcdefghijklmnop"), covariates={"group": groups})
        model = {"noise": {"scale": 0.5}, "calibrate": False, "effects": ["group"]}
        result = api.anova_result(data, CONFIG | {"data": {"closed": True}, "model": model})
        region = result.anova.regions["group"][0]
        assert region["direction"] == "outward"
        assert region["share"] == pytest.approx(4 / 24, abs=0.03)
    assert len(result.plot("effects").axes[0].patches) == 1
