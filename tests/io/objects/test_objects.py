from contextlib import suppress
from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pytest
import trimesh
from PIL import Image
from support import damaged

from lddmm_cli.errors import InputError
from lddmm_cli.io.objects import read_object

BALL = trimesh.creation.icosphere(1)
TEXTURED = """# SPACE=RAS
mtllib skin.mtl
v 0 0 0 1 0 0
v 1 0 0 0 1 0
v 1 1 0 0 0 1
v 0 1 0 1 1 1
vt 0 0
vt 1 1
vn 0 0 1
usemtl skin
f 1/1/1 2/2/1 3/1/1 4/2/1
f 1//1 2//1 -1//1
"""


def ball(ending, folder):
    path = folder / f"ball{ending}"
    if ending not in (".vtk", ".vtp"):
        BALL.export(path)
        return path
    head = "# vtk DataFile Version 3.0\n3D Slicer output. SPACE=LPS\nASCII\nDATASET POLYDATA\nPOINTS 42 float\n"
    rows = [*BALL.vertices.tolist(), ["POLYGONS", 80, 320], *([3, *x] for x in BALL.faces)]
    rows += [["POINT_DATA", 42], ["SCALARS thickness float\nLOOKUP_TABLE default"], range(42)]
    (legacy := folder / "legacy.vtk").write_text(head + "".join(" ".join(map(str, row)) + "\n" for row in rows))
    (mesh := read_object(legacy)).write(path, mesh.points, False, {})
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "mirrored"), [*product([".ply", ".stl", ".obj"], [False, True]), (".vtk", True), (".vtp", False)]
)
def test_a_mesh_is_written_whole_in_its_new_place_and_faces_outwards(ending, mirrored, tmp_path):
    mesh, stretch = read_object(ball(ending, tmp_path)), [-2 if mirrored else 2, 1, 3]
    assert len(mesh.points) == 42 and mesh.system == ("LPS" if "vt" in ending else None)
    mesh.system = "RAS"
    for other in mesh.endings:
        mesh.write(path := tmp_path / f"out{other}", mesh.points * stretch, mirrored, {"volume_change": np.ones(42)})
        again = read_object(path)
        assert again.system == "RAS"
        if other == ending != ".stl":  # STL gives its vertices no order.
            np.testing.assert_allclose(again.points, mesh.points * stretch, atol=1e-6)
        if "vt" in other:
            assert set(again.mesh.GetPointData().keys()) == {"thickness", "volume_change"}
        else:
            assert trimesh.load_mesh(path).volume == pytest.approx(6 * BALL.volume, 1e-5)


def test_a_ply_keeps_its_colours_and_values_and_may_be_a_cloud(tmp_path):
    colours = np.arange(42 * 4, dtype=np.uint8).reshape(42, 4)
    extra = {"quality": np.arange(42, dtype=np.float32)}
    coloured = trimesh.Trimesh(BALL.vertices, BALL.faces, vertex_colors=colours, vertex_attributes=extra, process=False)
    for original in trimesh.PointCloud(BALL.vertices, colours), coloured:
        original.export(tmp_path / "a.ply")
        (mesh := read_object(tmp_path / "a.ply")).write(tmp_path / "b.ply", 2 * mesh.points, False, {})
        again = trimesh.load(tmp_path / "b.ply", process=False)
        np.testing.assert_array_equal(again.visual.vertex_colors, colours)
    np.testing.assert_array_equal(again.metadata["_ply_raw"]["vertex"]["data"]["quality"], extra["quality"])


def test_an_obj_keeps_all_but_its_normals(tmp_path):
    (tmp_path / "a.obj").write_text(TEXTURED)
    (mesh := read_object(tmp_path / "a.obj")).write(tmp_path / "b.obj", mesh.points, False, {})
    expected = TEXTURED.replace("vn 0 0 1\n", "").split("f ")[0] + "f 1/1 2/2 3/1 4/2\nf 1 2 -1\n"
    assert (tmp_path / "b.obj").read_text() == expected


@pytest.mark.parametrize("mode", ["1", "L", "P", "LA", "RGB", "RGBA", "I;16"])
def test_a_picture_keeps_its_mode(mode, tmp_path):
    colours = Image.fromarray(np.random.default_rng(0).integers(256, size=(5, 9, 3), dtype=np.uint8))
    (colours.convert("L") if mode == "I;16" else colours).convert(mode).save(tmp_path / "a.png")
    (image := read_object(tmp_path / "a.png")).write(tmp_path / "b.png", image.values, image.grid)
    assert Image.open(tmp_path / "a.png") == Image.open(tmp_path / "b.png") and image.labelled == (mode in "1P")


def test_a_scaled_nifti_keeps_its_values(tmp_path):
    image = nibabel.Nifti1Image(np.arange(60, dtype=np.int16).reshape(3, 4, 5), np.diag([1, 2, 3, 1]))
    image.header.set_slope_inter(0.5, 7)
    image.to_filename(tmp_path / "a.nii")
    (read := read_object(tmp_path / "a.nii")).write(tmp_path / "b.nii", read.values, read.grid)
    np.testing.assert_array_equal(nibabel.load(tmp_path / "b.nii").get_fdata().ravel(), 7 + np.arange(60) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [".ply", ".stl", ".obj", ".vtk", ".png", ".nii", ".npy"])
def test_a_damaged_file_is_read_or_refused(ending, tmp_path, capfd):
    writers = {
        ".png": Image.new("RGB", (9, 9)).save,
        ".nii": nibabel.Nifti1Image(np.ones((3, 3, 3)), np.eye(4)).to_filename,
        ".npy": lambda path: np.save(path, BALL.vertices),
    }
    path = Path(tmp_path, f"ball{ending}")
    writers.get(ending, lambda _: ball(ending, tmp_path))(path)
    content, rng = path.read_bytes(), np.random.default_rng(0)
    for _ in range(4 if ending == ".vtk" else 40):
        path.write_bytes(damaged(content, rng))
        with suppress(InputError):
            read_object(path)
    path.write_bytes(content[:9])
    with pytest.raises(InputError, match=path.name):
        read_object(path)
    assert not capfd.readouterr().err
