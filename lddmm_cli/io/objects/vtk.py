"""VTK's surfaces and volume meshes, through VTK."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...core.model import Array
from ...errors import InputError
from ...extras import extra
from ..atomic import replacing
from .meshes import export, require_corners, stated_system, trimesh
from .points import Fields, Points, as_points, ending_of

VTK = {".vtk": ("IOLegacy", "DataSet"), ".vtp": ("IOXML", "XMLPolyData"), ".vtu": ("IOXML", "XMLUnstructuredGrid")}
# Some damage kills the process that reads it, so another one tries first.
_TRIAL = "import sys, vtkmodules.vtk{} as io; x = io.vtk{}Reader(); x.SetFileName(sys.argv[1]); x.Update()"


def _vtk(module: str, name: str) -> Any:
    return getattr(extra(f"vtkmodules.vtk{module}", "vtk", "a VTK file"), f"vtk{name}")


def _arrays() -> Any:
    return extra("vtkmodules.util.numpy_support", "vtk", "a VTK file")


@contextmanager
def _complaints() -> Iterator[Any]:
    """VTK prints its errors and goes on, so they are caught as text."""
    windows, logger = _vtk("CommonCore", "OutputWindow"), _vtk("CommonCore", "Logger")
    before, caught = windows.GetInstance(), _vtk("CommonCore", "StringOutputWindow")()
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


def _filtered(mesh: Any, module: str, name: str) -> Any:
    step = _vtk(module, name)()
    step.SetInputData(mesh)
    step.Update()
    return step.GetOutput()


class Dataset(Points):
    def __init__(self, path: Path) -> None:
        module, name = VTK[ending_of(path)]
        with path.open("rb") as file, _complaints() as caught:
            header, reader = file.read(2000), _vtk(module, f"{name}Reader")()
            trial = [sys.executable, "-P", "-c", _TRIAL.format(module, name), str(path)]
            if subprocess.run(trial, capture_output=True).returncode:
                raise InputError("it is damaged: VTK's reader fails on it")
            reader.SetFileName(str(path))
            for kind in ("Scalars", "Vectors", "Tensors", "TCoords", "Fields") if module == "IOLegacy" else ():
                getattr(reader, f"ReadAll{kind}On")()
            reader.Update()
            if cause := _first(caught):
                raise InputError(f"it is damaged, or is not a VTK mesh ({cause})")
        self.mesh = mesh = reader.GetOutput()
        if (
            not mesh
            or mesh.GetClassName() not in ("vtkPolyData", "vtkUnstructuredGrid")
            or not mesh.GetNumberOfPoints()
        ):
            raise InputError("it must hold POLYDATA or an UNSTRUCTURED_GRID, with points. Save an image as NIfTI")
        self.points = as_points(_arrays().vtk_to_numpy(mesh.GetPoints().GetData()))
        lists = ("Verts", "Lines", "Polys", "Strips") if mesh.IsA("vtkPolyData") else ("Cells",)
        for cells in filter(None, (getattr(mesh, f"Get{name}")() for name in lists)):
            require_corners(_arrays().vtk_to_numpy(cells.GetConnectivityArray()), len(self.points) * cells.IsValid())
        stated = mesh.GetFieldData().GetAbstractArray("SPACE")  # Where Slicer puts it in the XML formats
        self.system = stated_system(f"SPACE={stated.GetValue(0)}".encode() if stated else header)
        self.endings = (".vtk", ".vtp" if mesh.IsA("vtkPolyData") else ".vtu", ".ply", ".stl", ".obj")

    def write(self, path: Path, points: Array, mirrored: bool, fields: Fields) -> None:
        mesh, arrays = self.mesh.NewInstance(), _arrays()
        mesh.DeepCopy(self.mesh)
        mesh.GetPoints().SetData(arrays.numpy_to_vtk(points, deep=True))
        for data in mesh.GetPointData(), mesh.GetCellData():
            data.SetNormals(None)
        if mirrored and mesh.IsA("vtkPolyData"):
            mesh = _filtered(mesh, "FiltersCore", "ReverseSense")
        for name, values in fields.items():
            array = arrays.numpy_to_vtk(values, deep=True)
            array.SetName(name)
            mesh.GetPointData().AddArray(array)
        if ending_of(path) in VTK:
            return self._save(mesh, path)
        mesh = _filtered(_filtered(mesh, "FiltersGeometry", "GeometryFilter"), "FiltersCore", "TriangleFilter")
        vertices, corners = mesh.GetPoints().GetData(), mesh.GetPolys().GetConnectivityArray()
        faces = np.reshape(arrays.vtk_to_numpy(corners), (-1, 3))
        export(trimesh().Trimesh(arrays.vtk_to_numpy(vertices), faces, process=False), path, self.system)

    def _save(self, mesh: Any, path: Path) -> None:
        module, name = VTK[ending_of(path)]
        writer = _vtk(module, f"{name}Writer")()
        if module == "IOLegacy":
            writer.SetFileTypeToBinary()
            writer.SetFileVersion(42)  # Many programs cannot read version 5.1.
            writer.SetHeader(f"SPACE={self.system}" if self.system else "vtk output")
        if self.system:
            stated = _vtk("CommonCore", "StringArray")()
            stated.SetName("SPACE")
            stated.InsertNextValue(self.system)
            mesh.GetFieldData().AddArray(stated)
        writer.SetInputData(mesh)
        with replacing(path) as file, _complaints() as caught:
            writer.SetFileName(file.name)
            if not writer.Write() or writer.GetErrorCode():
                raise OSError(_first(caught))
