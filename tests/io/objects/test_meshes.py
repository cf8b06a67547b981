"""What a mesh keeps is checked with another library than the one that wrote it."""

from itertools import product
from pathlib import Path

import nibabel
import numpy as np
import pytest
import trimesh
from meshes import BALL, COLOURS, HEIGHTS, ball, vtk_read, write_text_mesh
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from lddmm_cli.errors import InputError
from lddmm_cli.io.any_object import output_endings, read_object
from lddmm_cli.io.objects.files import ObjectReadOptions
from lddmm_cli.io.objects.meshes import require_mesh_output, write_mesh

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
PYRAMID = np.array([[0, 0, 0], [0, 1, 0], [1, 1, 0], [1, 0, 0], [0.5, 0.5, 3]]) + 1e6 + 1e-6
SIDES = [[0, 1, 2, 3], [1, 0, 4], [2, 1, 4], [3, 2, 4], [0, 3, 4]]
RICH_PLY = """ply
format {} 1.0
comment TextureFile sk\xe4del.png
comment M\xfcller, 2 \xb5m
element vertex 5
property double x
property double y
property double z
property float nx
property uchar red
property uchar green
property uchar blue
property float s
property float t
element face 5
property list uchar int vertex_indices
property list uchar float texcoord
property short region
element edge 1
property int vertex1
property int vertex2
end_header
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def carried(source, target, stretch=1, **fields):
    mesh = read_object(Path(source))
    write_mesh(mesh, Path(target), mesh.points * stretch, np.prod(stretch) < 0, fields)
    return mesh


def seen(path):
    """Vertices, triangles, colours and values, as a viewer finds them."""
    if path.suffix == ".gii":
        image = nibabel.load(path)
        named = {x.meta["Name"]: x.data for x in image.darrays if "Name" in x.meta}
        colours = next((np.rint(255 * x.data[:, :3]) for x in image.darrays if x.intent in (2003, 2004)), None)
        return *image.agg_data(("pointset", "triangle")), colours, named
    if path.suffix == ".pial":
        return *nibabel.freesurfer.read_geometry(path), None, {}
    if path.suffix in (".ply", ".obj", ".off", ".glb"):
        mesh = trimesh.load_mesh(path, process=False)
        vertex = mesh.metadata.get("_ply_raw", {}).get("vertex", {"properties": ()})
        named = {x: vertex["data"][x].ravel() for x in vertex["properties"] if x in ("height", "volume_change")}
        return mesh.vertices, mesh.faces, mesh.visual.vertex_colors[:, :3] if mesh.visual.kind else None, named
    mesh = vtk_read(path)
    arrays = map(mesh.GetPointData().GetArray, range(mesh.GetPointData().GetNumberOfArrays()))
    named = {x.GetName(): vtk_to_numpy(x) for x in arrays}
    faces = vtk_to_numpy(mesh.GetPolys().GetConnectivityArray()).reshape(-1, 3)
    return (
        vtk_to_numpy(mesh.GetPoints().GetData()),
        faces,
        next((named.pop(x)[:, :3] for x in ("RGB", "RGBA") if x in named), None),
        named,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "mirrored"),
    [*product([".ply", ".stl", ".obj", ".gii", ".pial", ".vtk"], [0, 1]), *product([".vtp", ".off", ".glb"], [1])],
)
def test_in_every_format_a_mesh_faces_outwards_and_keeps_or_names_what_it_has(ending, mirrored, caplog):
    mesh = read_object(ball(ending))
    stretch = np.array([-2 if mirrored else 2, 1, 3])
    assert len(mesh.points) == 42
    assert mesh.faces.shape == (80, 3)
    had_colours = ending in ".ply .obj .glb .gii .vtk .vtp"
    had_values = ending in ".ply .gii .vtk .vtp"
    for other in output_endings(mesh):
        caplog.clear()
        write_mesh(mesh, path := Path(f"out{other}"), mesh.points * stretch, mirrored, {"volume_change": HEIGHTS + 9})
        vertices, faces, colours, values = seen(path)
        assert len(vertices) == 42
        assert trimesh.Trimesh(vertices, faces).volume == pytest.approx(6 * BALL.volume, 1e-5)
        if ".stl" not in (ending, other):  # STL gives its vertices no order.
            flip = [-1, -1, 1] if ending == ".vtk" and other.endswith(".gii") else 1  # GIFTI is RAS.
            np.testing.assert_allclose(vertices, BALL.vertices * stretch * flip, atol=1e-6)
        if had_colours and other not in (".stl", ".off"):
            np.testing.assert_array_equal(colours, COLOURS)
        holds_values = other not in (".stl", ".obj", ".pial", ".off", ".glb")
        assert set(values) == ({"volume_change", *["height"] * had_values} if holds_values else set())
        for name, found in values.items():
            np.testing.assert_allclose(found, HEIGHTS + 9 * (name != "height"), atol=1e-6)
        assert ("colours" in caplog.text) == (had_colours and other in (".stl", ".off"))
        assert ("height" in caplog.text) == (had_values and not holds_values)


@pytest.mark.slow
def test_the_coordinate_system_is_written_where_slicer_looks():
    mesh = read_object(ball(".vtk"))
    for ending in ".ply", ".stl", ".obj", ".vtk", ".vtp":
        write_mesh(mesh, path := Path(f"out{ending}"), mesh.points, False, {})
        assert read_object(path).system == "LPS"


def rich_ply(style):
    """Mixed polygons with texture coordinates for each corner, in doubles, under Latin-1 comments."""
    rows = [[(">f8", x), (">f4", [1]), ("u1", [i, 2, 3]), (">f4", [i / 8, 1])] for i, x in enumerate(PYRAMID)]
    for i, side in enumerate(SIDES):
        corners = np.ravel([[corner / 8, i / 8] for corner in side])
        rows.append([("u1", [len(side)]), (">i4", side), ("u1", [len(corners)]), (">f4", corners), (">i2", [-i])])
    rows.append([(">i4", [0, 4])])
    if style == "ascii":
        body = "".join(" ".join(f"{x:.17g}" for _, part in row for x in part) + "\r\n" for row in rows).encode()
    else:
        body = b"".join(np.array(part, kind).tobytes() for row in rows for kind, part in row)
    Path("a.ply").write_bytes(RICH_PLY.format(style).encode("latin-1") + body)


@pytest.mark.parametrize(("style", "sign"), [("ascii", 1), ("binary_big_endian", -1)])
def test_a_ply_keeps_all_but_its_normals(style, sign, caplog):
    rich_ply(style)
    mesh = carried("a.ply", "b.ply", [sign, 1, 1])
    assert mesh.faces.tolist() == [[0, 1, 2], [0, 2, 3], *SIDES[1:]]
    assert "a.ply loses: normals\n" in caplog.text
    header, body = Path("b.ply").read_bytes().split(b"end_header\n")
    assert header + b"end_header\n" == RICH_PLY.format("binary_little_endian").replace(
        "property float nx\n", ""
    ).encode("latin-1")
    vertices = np.frombuffer(body, [("x", "<f8", 3), ("colour", "u1", 3), ("st", "<f4", 2)], 5)
    np.testing.assert_array_equal(vertices["x"], PYRAMID * [sign, 1, 1])
    assert vertices["colour"][4].tolist() == [4, 2, 3]
    assert vertices["st"][4].tolist() == [0.5, 1]
    at = vertices.nbytes
    for i, side in enumerate(SIDES):
        kind = [("n", "u1"), ("v", "<i4", len(side)), ("m", "u1"), ("uv", "<f4", (len(side), 2)), ("region", "<i2")]
        (face,) = np.frombuffer(body, kind, 1, at)
        assert face["v"].tolist() == side[::sign]
        assert face["region"] == -i
        assert face["uv"].tolist() == [[corner / 8, i / 8] for corner in side[::sign]]
        at += face.nbytes
    assert np.frombuffer(body, "<i4", offset=at).tolist() == [0, 4]


def test_a_conversion_names_all_that_it_drops(caplog):
    rich_ply("ascii")
    carried("a.ply", "b.stl")
    lost = "normals", "colours", "polygons", "double", "s, t", "texture", "texcoord", "region", "element edge"
    assert all(word in caplog.text for word in lost)
    carried("a.ply", "b.obj")
    assert "f 1 2 3 4\n" in Path("b.obj").read_text()
    np.testing.assert_allclose(read_object(Path("b.obj")).points, PYRAMID, rtol=0, atol=1e-8)


def test_a_point_cloud_keeps_its_values_and_cannot_be_an_stl():
    header = "ply\nformat ascii 1.0\nelement vertex 2\n" + "".join(f"property float {x}\n" for x in [*"xyz", "depth"])
    Path("a.ply").write_text(header + "end_header\n1 2 3 7\n\n4 5 6 8\n")
    mesh = carried("a.ply", "b.ply", 2, volume_change=np.array([8.0, 8.0]))
    assert Path("b.ply").read_bytes().endswith(np.array([2, 4, 6, 7, 8, 8, 10, 12, 8, 8], "<f4").tobytes())
    with pytest.raises(InputError, match="only triangles"):
        require_mesh_output(mesh, Path("b.stl"))


def test_a_ply_may_bend_its_formats_types():
    numbers = {"vertex_attributes": {"part": np.arange(42) - 9}, "face_attributes": {"part": np.arange(80)}}
    trimesh.Trimesh(BALL.vertices, BALL.faces, **numbers).export("a.ply")
    assert b"int64" in Path("a.ply").read_bytes()
    carried("a.ply", "b.ply")
    found = trimesh.load("b.ply", process=False).metadata["_ply_raw"]
    assert found["vertex"]["data"]["part"][0] == -9
    assert found["face"]["data"]["part"][-1] == 79
    header = "ply\nformat ascii 1.0\nelement vertex 1\n" + "".join(f"property float {x}\n" for x in "xyz")
    Path("a.ply").write_text(header + "property uchar H\xf6he\nend_header\n1 2 3 2.55e+02\n", "latin-1")
    carried("a.ply", "b.vtp")
    assert vtk_read(Path("b.vtp")).GetPointData().GetArray("Höhe").GetValue(0) == 255


def test_strips_become_triangles_that_face_one_way():
    header = "ply\nformat ascii 1.0\nelement vertex 4\n" + "".join(f"property float {x}\n" for x in "xyz")
    strips = "element tristrips 1\nproperty list int int vertex_indices\nend_header\n"
    Path("a.ply").write_text(header + strips + "0 0 0\n1 0 0\n0 1 0\n1 1 0\n5 0 1 2 3 -1\n")
    mesh = read_object(Path("a.ply"))
    assert trimesh.Trimesh(mesh.points, mesh.faces).face_normals.tolist() == [[0, 0, 1]] * 2


def test_an_obj_keeps_all_but_its_normals_and_its_vertices_are_not_split_at_seams(caplog):
    Path("a.obj").write_text(TEXTURED)
    Path("skin.mtl").touch()
    Path("out").mkdir()
    assert carried("a.obj", "out/b.obj").faces.tolist() == [[0, 1, 2], [0, 2, 3], [0, 1, 3]]
    expected = TEXTURED.replace("vn 0 0 1\n", "").split("f ")[0] + "f 1/1 2/2 3/1 4/2\nf 1 2 -1\n"
    assert Path("out/b.obj").read_text() == expected
    assert "needs a copy of skin.mtl" in caplog.text
    carried("a.obj", "b.ply")
    assert b"element vertex 4\n" in Path("b.ply").read_bytes()
    assert "texture coordinates, materials" in caplog.text


@pytest.mark.parametrize("style", ["trailing bytes", "titled solid", "text"])
def test_a_sound_stl_is_not_called_damaged(style):
    content = bytearray(BALL.export(file_type="stl"))
    content[132:134] = b"\x1f\x80"  # The first face's colour
    if style == "text":
        text = BALL.export(file_type="stl_ascii").encode()
        content = b"solid Sch\xe4del vertex\r\n" + text.split(b"\n", 1)[1].replace(b"\n", b"\r\n") + b" Sch\xe4del\x1a"
    Path("a.stl").write_bytes(b"solid \xe4\n" + content[8:] if style == "titled solid" else content + b"\0\0\n")
    mesh = carried("a.stl", "b.stl")
    assert trimesh.Trimesh(mesh.points, mesh.faces).volume == pytest.approx(BALL.volume, 1e-6)
    assert (Path("b.stl").read_bytes()[132:134] == b"\x1f\x80") == (style != "text")


@pytest.mark.slow
def test_a_mirrored_volume_mesh_is_not_inside_out(caplog):
    cube = [[x, y, z] for z in (0, 1) for y in (0, 1) for x in (0, 1)]
    cells = {10: [0, 1, 2, 4], 11: range(8), 12: [0, 1, 3, 2, 4, 5, 7, 6], 13: [0, 2, 1, 4, 6, 5], 14: [0, 1, 3, 2, 4]}
    rows = [["CELLS", 5, 36], *([len(x), *x] for x in cells.values()), ["CELL_TYPES", 5], cells]
    write_text_mesh(
        "a.vtk", "UNSTRUCTURED_GRID", cube, [*rows, ["CELL_DATA 5\nSCALARS part int\nLOOKUP_TABLE default"], range(5)]
    )

    def volumes(path):
        (sizes := vtkCellSizeFilter()).SetInputData(vtk_read(Path(path)))
        sizes.Update()
        assert vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("part")).tolist() == list(range(5))
        return vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray("Volume")).copy()

    mesh = read_object(Path("a.vtk"))
    skew = np.array([[-2, 1, 0], [0, 1, 1], [0, 0, 1.0]])
    write_mesh(mesh, Path("b.vtu"), mesh.points @ skew, True, {})
    np.testing.assert_allclose(volumes("b.vtu"), 2 * volumes("a.vtk"))
    write_mesh(mesh, Path("b.vtu"), mesh.points @ skew[[1, 0, 2]], False, {})  # A sheared voxel is no voxel.
    np.testing.assert_allclose(volumes("b.vtu"), 2 * volumes("a.vtk"))
    write_mesh(mesh, Path("b.ply"), mesh.points, False, {})
    assert "the cells' part, its cells, but for their boundary" in caplog.text


def test_a_freesurfer_surface_lies_in_its_scan_and_keeps_its_footer():
    axes = dict(zip(["xras", "yras", "zras", "cras"], [[-1, 0, 0], [0, 0, -1], [0, 1, 0], [5, -17, 19]], strict=True))
    scan = {"head": [2, 0, 20], "valid": "1", "filename": "T1.mgz", "volume": [256] * 3, "voxelsize": [1] * 3, **axes}
    nibabel.freesurfer.write_geometry("lh.white", BALL.vertices, BALL.faces, "made", scan)
    content = Path("lh.white").read_bytes().replace(b"made", b"by M\xfcller") + b"\0\0\0\x03mris_make_surfaces"
    Path("lh.white").write_bytes(content)
    np.testing.assert_allclose(carried("lh.white", "b.white").points, BALL.vertices + axes["cras"], atol=1e-6)
    assert Path("b.white").read_bytes() == content
    np.testing.assert_allclose(
        read_object(Path("lh.white"), ObjectReadOptions(as_stored=True)).points, BALL.vertices, atol=1e-6
    )
    Path("lh.white").write_bytes(content.replace(b"\2\0\0\0\0\0\0\0\x14", b"\2\0\0\0\1\0\0\0\x14"))
    np.testing.assert_allclose(read_object(Path("lh.white")).points, BALL.vertices, atol=1e-6)


def test_a_gifti_keeps_its_notes_and_says_when_it_lies_apart_from_its_scan(caplog):
    image = nibabel.load(ball(".gii"))
    image.darrays[0].meta.update(AnatomicalStructurePrimary="CortexLeft", VolGeomC_R="5.4")
    image.to_filename("a.gii")
    carried("a.gii", "b.gii")
    assert nibabel.load("b.gii").darrays[0].meta == image.darrays[0].meta
    assert "--to-scanner" in caplog.text
    nibabel.GiftiImage(darrays=image.darrays[2:]).to_filename("a.gii")
    with pytest.raises(InputError, match="map of values"):
        read_object(Path("a.gii"))
