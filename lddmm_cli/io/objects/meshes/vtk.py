"""Read and write VTK's surfaces and volume meshes, through VTK."""

import os
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ...atomic import replacing
from ...memory import require_memory
from ...readers.text import decode_name
from ..files import Reading, ending_of, stated_system
from ..points import PointValues, as_points
from .mesh import COLOURS, DOUBLES, NORMALS, POLYGONS, UNUSED, VALUES, Mesh, PlainMesh, Polygons, require_corners

_FORMATS = {".vtk": ("IOLegacy", "DataSet"), ".vtp": ("IOXML", "XMLPolyData"), ".vtu": ("IOXML", "XMLUnstructuredGrid")}
# Some damage kills the process that reads it, so another one tries first.
_TRIAL = (
    "import os, sys, vtkmodules.vtk{} as io; x = io.vtk{}Reader(); x.SetFileName(os.fsencode(sys.argv[1])); x.Update()"
)
_PROMISED = re.compile(rb"""(?:\nPOINTS +|\bNumberOf(?:Points|Cells|Polys)=["'] *)(\d+)""")
_AXIS_ALIGNED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # Pixels and voxels, as the next type's corners


def _vtk(module: str, name: str) -> Any:
    return getattr(extra(f"vtkmodules.vtk{module}", "vtk", "a VTK file"), f"vtk{name}")


def _arrays() -> Any:
    return extra("vtkmodules.util.numpy_support", "vtk", "a VTK file")


@contextmanager
def _complaints() -> Iterator[Any]:
    """VTK prints its errors and goes on, so they are caught as text."""
    windows = _vtk("CommonCore", "OutputWindow")
    logger = _vtk("CommonCore", "Logger")
    before = windows.GetInstance()
    caught = _vtk("CommonCore", "StringOutputWindow")()
    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    windows.SetInstance(caught)
    try:
        yield caught
    finally:
        windows.SetInstance(before)


def _first(complaints: Any) -> str:
    text = complaints.GetOutput()
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text.strip().split("\n\n")[0].split("\n")[-1].split("): ")[-1][:100]


def _filtered(mesh: Any, module: str, name: str, **settings: Any) -> Any:
    step = _vtk(module, name)()
    for setting, value in settings.items():
        getattr(step, f"Set{setting}")(value)
    step.SetInputData(mesh)
    step.Update()
    return step.GetOutput()


class Vtk(Mesh):
    endings = tuple(_FORMATS)
    holds = (COLOURS, VALUES, DOUBLES, POLYGONS, UNUSED)
    library = staticmethod(_arrays)

    def __init__(self, path: Path, reading: Reading) -> None:
        with path.open("rb") as file:
            header = file.read(4000)
        self.path = path
        self.mesh = (mesh := _read(path, header))
        self.points = as_points(_numbers(mesh.GetPoints().GetData()))
        lists = ("Verts", "Lines", "Polys", "Strips") if mesh.IsA("vtkPolyData") else ("Cells",)
        for cells in filter(None, (getattr(mesh, f"Get{name}")() for name in lists)):
            require_corners(_numbers(cells.GetConnectivityArray()), len(self.points) * cells.IsValid())
        stated = mesh.GetFieldData().GetAbstractArray("SPACE")  # Where Slicer puts it in the XML formats
        self.system = stated_system(f"SPACE={stated.GetValue(0)}".encode() if stated else header)
        self.endings = ".vtk", ".vtp" if mesh.IsA("vtkPolyData") else ".vtu"
        for data in mesh.GetPointData(), mesh.GetCellData():
            for index, (name, array) in reversed(list(enumerate(_named(data)))):
                if array is data.GetNormals() or name.lower() == "normals":
                    self.stale = [NORMALS]
                    data.RemoveArray(index)
        self.polygons = _boundary(mesh)

    def surface(self) -> tuple[PlainMesh, list[str]]:
        mesh = self.mesh
        colours = None
        values = {}
        others = []
        for name, array in _named(mesh.GetPointData()):
            data = _numbers(array) if array.IsNumeric() and not array.IsA("vtkBitArray") else np.empty((0, 0))
            if colours is None and data.dtype == np.uint8 and data.shape[1:] in [(3,), (4,)]:
                colours = data
            elif data.shape == (len(self.points),):
                values[name] = data
            else:
                others.append(name)
        others += [f"the cells' {name}" for name, _ in _named(mesh.GetCellData())]
        others += [name for name, _ in _named(mesh.GetFieldData()) if name != "SPACE"]
        if not mesh.IsA("vtkPolyData"):
            others.append("its cells, but for their boundary")
        elif mesh.GetNumberOfLines():
            others.append("lines")
        single = mesh.GetPoints().GetData().IsA("vtkFloatArray")
        points = self.points.astype(np.float32 if single else float)
        return PlainMesh(points, self.polygons, self.system, colours, values), others

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        mesh = self.mesh.NewInstance()
        mesh.DeepCopy(self.mesh)
        if not mesh.IsA("vtkPolyData"):
            _free_axes(mesh)
        mesh = _turned(mesh) if mirrored else mesh
        mesh.GetPoints().SetData(_array(points))
        _save(mesh, path, fields, self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        mesh = _vtk("CommonDataModel", "PolyData")()
        points = _vtk("CommonCore", "Points")()
        cells = _vtk("CommonDataModel", "CellArray")()
        points.SetData(_array(surface.points))
        mesh.SetPoints(points)
        # Without a cell for each point, viewers draw no cloud.
        faced = bool(len(surface.polygons.sizes))
        polygons = surface.polygons if faced else Polygons.of(np.arange(len(surface.points))[:, None])
        cells.SetData(_ids(np.append(polygons.starts, len(polygons.corners))), _ids(polygons.corners))
        (mesh.SetPolys if faced else mesh.SetVerts)(cells)
        if surface.colours is not None:
            mesh.GetPointData().SetScalars(_array(surface.colours, "RGBA"[: surface.colours.shape[1]]))
        _save(mesh, path, surface.values, surface.system)


def _numbers(array: Any) -> np.ndarray:
    return _arrays().vtk_to_numpy(array)


def _array(values: np.ndarray, name: str = "Points") -> Any:
    array = _arrays().numpy_to_vtk(values.astype(values.dtype.newbyteorder("=")), deep=True)
    array.SetName(name)
    return array


def _ids(values: np.ndarray) -> Any:
    return _arrays().numpy_to_vtkIdTypeArray(values.astype(np.int64), deep=True)


def _named(data: Any) -> list[tuple[str, Any]]:
    arrays = [data.GetAbstractArray(i) for i in range(data.GetNumberOfArrays())]
    names = [x.GetName() or "an unnamed array" for x in arrays]
    return [(decode_name(x) if isinstance(x, bytes) else x, array) for x, array in zip(names, arrays, strict=True)]


def _read(path: Path, header: bytes) -> Any:
    for count in _PROMISED.findall(header):
        require_memory(24 * float(count), "reading it", "Simplify the mesh")
    module, name = _FORMATS[ending_of(path)]
    with _complaints() as caught:
        reader = _vtk(module, f"{name}Reader")()
        trial = [sys.executable, "-P", "-c", _TRIAL.format(module, name), str(path)]
        if subprocess.run(trial, capture_output=True).returncode:
            raise InputError("it is damaged: VTK's reader fails on it")
        reader.SetFileName(os.fsencode(path))
        for kind in (
            ("Scalars", "ColorScalars", "Vectors", "Tensors", "TCoords", "Fields") if module == "IOLegacy" else ()
        ):
            getattr(reader, f"ReadAll{kind}On")()
        reader.Update()
        if cause := _first(caught):
            raise InputError(f"it is damaged, or is not a VTK mesh ({cause})")
    mesh = reader.GetOutput()
    if not mesh or mesh.GetClassName() not in ("vtkPolyData", "vtkUnstructuredGrid") or not mesh.GetNumberOfPoints():
        raise InputError("it must hold POLYDATA or an UNSTRUCTURED_GRID, with points. Save an image as NIfTI")
    return mesh


def _boundary(mesh: Any) -> Polygons:
    """Find a mesh's polygons, or those that bound its volume."""
    places = np.arange(mesh.GetNumberOfPoints())
    if not mesh.IsA("vtkPolyData"):
        settings = {"PassThroughPointIds": True, "NonlinearSubdivisionLevel": 0}
        mesh = _filtered(mesh, "FiltersGeometry", "DataSetSurfaceFilter", **settings)
        places = _numbers(mesh.GetPointData().GetArray("vtkOriginalPointIds")) if mesh.GetNumberOfPolys() else places
    cells = _without_strips(mesh).GetPolys()
    return Polygons(places[_numbers(cells.GetConnectivityArray())], np.diff(_numbers(cells.GetOffsetsArray())))


def _without_strips(mesh: Any) -> Any:
    return _filtered(mesh, "FiltersCore", "TriangleFilter") if mesh.GetNumberOfStrips() else mesh


def _free_axes(grid: Any) -> None:
    """Make pixels into quadrilaterals and voxels into hexahedra, whose edges may lie in any direction."""
    if not grid.GetNumberOfCells():
        return
    try:
        cells = grid.GetCells()
        types = _numbers(grid.GetCellTypes())
    except TypeError:  # Before VTK 9.6
        cells = grid.GetCells()
        types = _numbers(grid.GetCellTypesArray())
    corners = _numbers(cells.GetConnectivityArray())
    starts = _numbers(cells.GetOffsetsArray())[:-1]
    for kind, order in _AXIS_ALIGNED.items():
        firsts = starts[types == kind, None]
        corners[firsts + np.arange(len(order))] = corners[firsts + order]
        types[types == kind] += 1


def _turned(mesh: Any) -> Any:
    """Reorder the corners of each cell, so that its mirror image faces outwards and has a positive volume."""
    if mesh.IsA("vtkPolyData"):
        return _filtered(_without_strips(mesh), "FiltersCore", "ReverseSense")  # A reversed strip may face as before.
    bare = mesh.NewInstance()
    bare.CopyStructure(mesh)
    turned = _filtered(bare, "FiltersGeneral", "ReflectionFilter", CopyInput=False)
    turned.CopyAttributes(mesh)
    return turned


def _save(mesh: Any, path: Path, values: Mapping[str, np.ndarray], system: str | None) -> None:
    for title, numbers in values.items():
        mesh.GetPointData().AddArray(_array(numbers, title))
    module, name = _FORMATS[ending_of(path)]
    writer = _vtk(module, f"{name}Writer")()
    if module == "IOLegacy":
        writer.SetFileTypeToBinary()
        writer.SetFileVersion(42)  # Many programs cannot read version 5.1.
        writer.SetHeader(f"SPACE={system}" if system else "vtk output")
    else:  # XML must be UTF-8.
        for title, array in (*_named(mesh.GetPointData()), *_named(mesh.GetCellData())):
            array.SetName(title)
    if system:
        stated = _vtk("CommonCore", "StringArray")()
        stated.SetName("SPACE")
        stated.InsertNextValue(system)
        mesh.GetFieldData().AddArray(stated)
    writer.SetInputData(mesh)
    with replacing(path) as file, _complaints() as caught:
        writer.SetFileName(os.fsencode(file.name))
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(_first(caught))
