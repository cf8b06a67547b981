"""Test that a mesh lies where its file says, and that lines are read as outlines."""

import json
import struct
from pathlib import Path

import nibabel
import numpy as np
import pytest
import trimesh
from meshes import BALL, write_text_mesh
from nibabel.gifti import GiftiCoordSystem, GiftiDataArray
from scipy.spatial.transform import Rotation
from vtkmodules.vtkCommonDataModel import vtkPlane
from vtkmodules.vtkFiltersCore import vtkCutter
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOLegacy import vtkPolyDataWriter
from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

from lddmm_cli.errors import InputError
from lddmm_cli.io.any_object import read_object
from lddmm_cli.io.landmarks import ReadOptions
from lddmm_cli.io.objects.files import ObjectReadOptions
from lddmm_cli.io.objects.meshes import read_mesh, write_mesh
from lddmm_cli.io.objects.meshes.lines import chain_lines
from lddmm_cli.io.readers import read_landmarks

VERTICES = (BALL.vertices * [3, 5, 7] + [10, 20, -5]).astype(np.float32)
VOLUME = 105 * BALL.volume
OBLIQUE = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def signed_volume(mesh):
    return trimesh.Trimesh(mesh.points, mesh.faces, process=False).volume


def scan_header(directions):
    affine = nibabel.affines.from_matvec(directions * [0.8, 1.1, 2], [-30, 12, 7])
    return nibabel.MGHImage(np.zeros((6, 8, 10), np.uint8), affine).header


def to_scanner(header):
    return header.get_vox2ras() @ np.linalg.inv(header.get_vox2ras_tkr())


def write_freesurfer(header, valid="1"):
    geometry = dict(zip(["xras", "yras", "zras", "cras"], [*header["Mdc"], header["Pxyz_c"]], strict=True))
    geometry |= {"head": [2, 0, 20], "valid": valid, "filename": "a.mgz", "volume": [6, 8, 10], "voxelsize": [1] * 3}
    nibabel.freesurfer.write_geometry("lh.white", VERTICES, BALL.faces, "made", geometry)
    return Path("lh.white")


def write_gifti(header, spaces, matrix, *, noted_rows="XYZC"):
    notes = {"VolGeomWidth": "6"}
    for name, row in zip("XYZC", [*header["Mdc"], header["Pxyz_c"]], strict=True):
        if name in noted_rows:
            notes |= {f"VolGeom{name}_{axis}": str(value) for axis, value in zip("RAS", row, strict=True)}
    vertices = GiftiDataArray(VERTICES, "pointset", coordsys=GiftiCoordSystem(*spaces, matrix), meta=notes)
    nibabel.GiftiImage(darrays=[vertices, GiftiDataArray(BALL.faces.astype("i4"), "triangle")]).to_filename("a.gii")
    return Path("a.gii")


@pytest.mark.parametrize("directions", [np.eye(3), OBLIQUE, -OBLIQUE])
@pytest.mark.parametrize("kind", ["freesurfer", "matrix", "notes"])
def test_a_surface_is_taken_into_its_scan_and_written_back(directions, kind):
    header = scan_header(directions)
    if kind == "freesurfer":
        path = write_freesurfer(header)
    elif kind == "matrix":
        path = write_gifti(header, (0, 1), to_scanner(header))
    else:
        path = write_gifti(header, (0, 3), np.diag([2.0, 2, 2, 1]))

    mesh = read_object(path)
    np.testing.assert_allclose(mesh.points, nibabel.affines.apply_affine(to_scanner(header), VERTICES), atol=1e-4)
    assert signed_volume(mesh) == pytest.approx(VOLUME, rel=1e-4)

    output = path.with_stem("b")
    write_mesh(mesh, output, mesh.points, False, {})
    for file in (path, output):
        stored = read_object(file, ObjectReadOptions(as_stored=True))
        np.testing.assert_array_equal(stored.points, VERTICES)
        np.testing.assert_array_equal(stored.faces, BALL.faces)

    for mirror_image in (output, Path("c.gii"), Path("c.ply")):
        write_mesh(mesh, mirror_image, -mesh.points, True, {})
        np.testing.assert_allclose(read_object(mirror_image).points, -mesh.points, atol=1e-4)
        assert signed_volume(read_object(mirror_image)) == pytest.approx(VOLUME, rel=1e-4)


def test_no_transform_is_applied_twice_or_when_it_is_invalid():
    header = scan_header(OBLIQUE)
    matrix = to_scanner(header)

    def assert_unmoved(path):
        np.testing.assert_array_equal(read_object(path).points, VERTICES)

    assert_unmoved(write_gifti(header, (1, 0), np.linalg.inv(matrix)))  # mris_convert --to-scanner
    assert_unmoved(write_gifti(header, (0, 1), matrix, noted_rows=""))  # sMRIPrep
    assert_unmoved(write_gifti(header, (3, 3), np.eye(4)))
    assert_unmoved(write_freesurfer(header, valid="0"))
    header["Mdc"] = 0
    assert_unmoved(write_freesurfer(header))


def test_an_off_may_have_remarks_colours_and_polygons(caplog):
    text = "# M\xfcller\nCOFF 5 2 0\n" + "".join(f"{x} {x * x} 1e-9 9 9 9 255\n" for x in range(5))
    Path("a.off").write_bytes(f"{text}\n4 0 1 2 3 # A quadrilateral\n3 0 3 4\n".encode("latin-1"))
    mesh = read_mesh(Path("a.off"))
    np.testing.assert_array_equal(mesh.points, [[x, x * x, 1e-9] for x in range(5)])
    assert {frozenset(face) for face in mesh.faces.tolist()} == set(map(frozenset, [(0, 1, 2), (0, 2, 3), (0, 3, 4)]))
    write_mesh(mesh, Path("b.off"), mesh.points, False, {})
    assert "loses: colours, polygons" in caplog.text

    for faces in ("4 0 1 2 3\n", "4 0 1 2 3\n3 0 3"):
        Path("a.off").write_text(text + faces)
        with pytest.raises(InputError, match="cut short"):
            read_mesh(Path("a.off"))


@pytest.mark.parametrize("ending", [".off", ".glb"])
def test_a_cloud_of_points_can_be_written(ending):
    trimesh.PointCloud(VERTICES).export("a.ply")
    write_mesh(read_mesh(Path("a.ply")), Path(f"b{ending}"), VERTICES, False, {})
    cloud = read_mesh(Path(f"b{ending}"))
    np.testing.assert_allclose(cloud.points, VERTICES, atol=1e-12)
    assert len(cloud.faces) == 0


def write_glb(**changes):
    """Write a ball that one node places, and its child again, mirrored and doubled."""
    arrays = VERTICES.tobytes() + BALL.faces.astype("<u4").tobytes()
    description = {
        "asset": {"version": "2.0"},
        "scenes": [{"nodes": [0]}],
        "nodes": [{"mesh": 0, "translation": [100, 0, 0], "children": [1]}, {"mesh": 0, "scale": [-2, 2, 2]}],
        "meshes": [{"primitives": [{"attributes": {"POSITION": 0}, "indices": 1}]}],
        "accessors": [
            {"bufferView": 0, "componentType": 5126, "count": 42, "type": "VEC3"},
            {"bufferView": 0, "byteOffset": VERTICES.nbytes, "componentType": 5125, "count": 240, "type": "SCALAR"},
        ],
        "bufferViews": [{"buffer": 0, "byteLength": len(arrays)}],
        "buffers": [{"byteLength": len(arrays)}],
    }
    text = json.dumps(description | changes).encode().ljust(1000)
    chunks = struct.pack("<I", len(text)) + b"JSON" + text + struct.pack("<I", len(arrays)) + b"BIN\0" + arrays
    Path("a.glb").write_bytes(b"glTF" + struct.pack("<2I", 2, 12 + len(chunks)) + chunks)
    Path("arrays.bin").write_bytes(arrays)
    return Path("a.glb")


def test_a_glb_has_every_node_where_it_is_placed_and_in_its_own_units():
    mesh = read_mesh(write_glb())
    np.testing.assert_allclose(mesh.points - [100, 0, 0], np.vstack([VERTICES, VERTICES * [-2, 2, 2]]), atol=1e-5)
    assert signed_volume(mesh) == pytest.approx(9 * VOLUME, rel=1e-4)


def test_a_glb_that_needs_another_file_or_a_decoder_is_refused():
    with pytest.raises(InputError, match="another file"):
        read_mesh(write_glb(buffers=[{"uri": "arrays.bin", "byteLength": 1464}]))
    with pytest.raises(InputError, match=r"draco.*without compression"):
        read_mesh(write_glb(extensionsRequired=["KHR_draco_mesh_compression"]))


def test_pieces_are_chained_whatever_their_order_and_direction():
    points = np.column_stack([np.arange(12.0), np.arange(12.0) ** 2, np.zeros(12)])
    points[11] = points[0]
    pieces = [[1, 2], [3, 2], [6, 7], [0, 1], [3, 11], [2, 1], [5, 5], [4, 5, 6], [7, 8], [7, 9]]
    lines = chain_lines([np.array(piece) for piece in pieces], points)
    assert [line.tolist() for line in lines] == [[1, 2, 3, 11, 1], [4, 5, 6, 7], [7, 8], [7, 9]]


@pytest.mark.parametrize(("name", "writer_class"), [("a.vtk", vtkPolyDataWriter), ("a.vtp", vtkXMLPolyDataWriter)])
def test_the_segments_of_vtks_cutter_are_one_outline(name, writer_class):
    sphere = vtkSphereSource()
    sphere.SetThetaResolution(20)
    plane = vtkPlane()
    plane.SetOrigin(0, 0, 0.2)
    cutter = vtkCutter()
    cutter.SetCutFunction(plane)
    cutter.SetInputConnection(sphere.GetOutputPort())
    writer = writer_class()
    writer.SetInputConnection(cutter.GetOutputPort())
    writer.SetFileName(name)
    writer.Write()

    mesh = read_mesh(Path(name))
    (line,) = mesh.lines
    assert line[0] == line[-1]
    assert sorted(line[1:]) == list(range(len(mesh.points)))
    turns = np.diff(np.unwrap(np.arctan2(mesh.points[line, 1], mesh.points[line, 0])))
    assert np.abs(turns).sum() == pytest.approx(2 * np.pi)

    assert read_landmarks(name).topology.curves == (tuple(line),)


def test_outlines_can_be_resampled_and_a_wireframe_is_no_curve():
    corners = [[0, 0, 0], [2, 2, 0], [2, 0, 0], [0, 2, 0]]
    write_text_mesh(Path("a.vtk"), "POLYDATA", corners, [["LINES", 1, 6], [5, 0, 2, 1, 3, 0]])
    resampled = read_landmarks("a.vtk", ReadOptions(curves=(8,)))
    np.testing.assert_allclose(resampled.shapes[0, :4, :2], [[0, 0], [1, 0], [2, 0], [2, 1]])

    write_text_mesh(Path("a.vtk"), "POLYDATA", corners, [["LINES", 3, 9], [2, 0, 1], [2, 0, 2], [2, 0, 3]])
    wireframe = read_landmarks("a.vtk")
    assert (wireframe.links, wireframe.topology.curves) == (((0, 1), (0, 2), (0, 3)), ())
