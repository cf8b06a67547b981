"""Call the VTK library: load its classes, convert its arrays, run its filters, and read and write its files.

VTK is optional and large, so each of its modules is imported by name when it is first needed. Its objects are therefore
untyped here, and the aliases below say what they are.
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....core.arrays import Integers
from ....errors import InputError
from ....extras import import_extra
from ...atomic import open_atomically
from ...faults import MAX_CAUSE_LENGTH
from ...memory import require_memory
from ...text import decode_name
from ..files import StoredArray, file_ending
from .mesh import TOO_LARGE_REMEDY

VtkMesh: TypeAlias = Any  # A vtkPolyData, which is a surface, or a vtkUnstructuredGrid, which may fill a volume
VtkArray: TypeAlias = Any  # A vtkAbstractArray
VtkArrays: TypeAlias = Any  # A vtkFieldData: the arrays of a mesh's points, of its cells, or of the mesh as a whole
VtkCells: TypeAlias = Any  # A vtkCellArray: the points of each of some cells
_VtkMessages: TypeAlias = Any  # A vtkStringOutputWindow


class _Format(NamedTuple):
    """Name the classes that read and write a format: `vtk<prefix>Reader` and `vtk<prefix>Writer`, in one `module`."""

    module: str
    prefix: str

    @property
    def is_legacy(self) -> bool:
        """Tell whether this is VTK's older format, and not one of its XML formats."""
        return self.module == "IOLegacy"


FORMATS = {
    ".vtk": _Format("IOLegacy", "DataSet"),
    ".vtp": _Format("IOXML", "XMLPolyData"),
    ".vtu": _Format("IOXML", "XMLUnstructuredGrid"),
}

SYSTEM_ARRAY = "SPACE"  # The array of the whole mesh in which Slicer names RAS or LPS, in the XML formats

_DESCRIPTION = "a VTK file"  # How errors name the format

# A program that only reads the file that it is given
_TRIAL_PROGRAM = (
    "import os, sys, vtkmodules.vtk{module} as io; reader = io.vtk{prefix}Reader(); "
    "reader.SetFileName(os.fsencode(sys.argv[1])); reader.Update()"
)

# A number of points or cells that a header declares, in the legacy format or in XML
_DECLARED_COUNT = re.compile(rb"""(?:\nPOINTS +|\bNumberOf(?:Points|Cells|Polys)=["'] *)(\d+)""")
_BYTES_PER_ITEM = 24  # For each of those: three coordinates or corners, of eight bytes each

# The kinds of array of which the legacy reader takes only the first, unless it is told to take all
_LEGACY_ARRAY_KINDS = ("Scalars", "ColorScalars", "Vectors", "Tensors", "TCoords", "Fields")
_LEGACY_VERSION = 42  # That is 4.2. Many programs cannot read version 5.1.


def vtk_class(module: str, name: str) -> Any:
    """Return one of VTK's classes. Both names lack the prefix `vtk`, as in `vtk_class("CommonCore", "Points")`."""
    imported_module = import_extra(f"vtkmodules.vtk{module}", "vtk", _DESCRIPTION)
    return getattr(imported_module, f"vtk{name}")


def numpy_support() -> ModuleType:
    """Import and return VTK's module that converts arrays to and from NumPy."""
    return import_extra("vtkmodules.util.numpy_support", "vtk", _DESCRIPTION)


def to_numpy(array: VtkArray) -> StoredArray:
    """Return a NumPy view of a numeric VTK array. A change to the view changes the array."""
    return numpy_support().vtk_to_numpy(array)


def to_vtk_array(values: StoredArray, name: str) -> VtkArray:
    """Copy `values` `(items,)` or `(items, components)` into a VTK array of the same type, with this `name`."""
    native_values = values.astype(values.dtype.newbyteorder("="))
    array = numpy_support().numpy_to_vtk(native_values, deep=True)
    array.SetName(name)
    return array


def to_id_array(indices: Integers) -> VtkArray:
    """Copy `indices` into the kind of VTK array of which cells are made."""
    return numpy_support().numpy_to_vtkIdTypeArray(indices.astype(np.int64), deep=True)


def named_arrays(arrays: VtkArrays) -> list[tuple[str, VtkArray]]:
    """List the name and the array for each of the `arrays`, in order. One without a name is "an unnamed array"."""
    pairs = []
    for index in range(arrays.GetNumberOfArrays()):
        array = arrays.GetAbstractArray(index)
        name = array.GetName() or "an unnamed array"
        if isinstance(name, bytes):  # VTK gives bytes for a name that is not UTF-8.
            name = decode_name(name)
        pairs.append((name, array))
    return pairs


def apply_filter(mesh: VtkMesh, module: str, name: str, **settings: object) -> VtkMesh:
    """Return the mesh that a VTK filter makes of `mesh`.

    `module` and `name` are as in `vtk_class`. Each of the `settings`, such as `CopyInput=False`, is passed to the
    filter's method for it, such as `SetCopyInput`.
    """
    mesh_filter = vtk_class(module, name)()
    for setting, value in settings.items():
        setter = getattr(mesh_filter, f"Set{setting}")
        setter(value)
    mesh_filter.SetInputData(mesh)
    mesh_filter.Update()
    return mesh_filter.GetOutput()


def read_vtk_file(path: Path, header: bytes) -> VtkMesh:
    """Return the surface or volume mesh in a VTK file, with all its arrays.

    A file is refused if it is damaged, holds anything else, or is too large for memory by the counts in its `header`,
    which is its first bytes.
    """
    for count in _DECLARED_COUNT.findall(header):
        require_memory(_BYTES_PER_ITEM * float(count), "reading it", TOO_LARGE_REMEDY)

    file_format = FORMATS[file_ending(path)]
    with _capture_messages() as messages:
        reader = vtk_class(file_format.module, f"{file_format.prefix}Reader")()
        _try_in_another_process(path, file_format)

        reader.SetFileName(os.fsencode(path))
        if file_format.is_legacy:
            for kind in _LEGACY_ARRAY_KINDS:
                getattr(reader, f"ReadAll{kind}On")()
        reader.Update()

        cause = _first_cause(messages)
        if cause:
            raise InputError(f"it is damaged, or is not a VTK mesh ({cause})")

    mesh = reader.GetOutput()
    if not mesh or mesh.GetClassName() not in ("vtkPolyData", "vtkUnstructuredGrid") or not mesh.GetNumberOfPoints():
        raise InputError("it must hold POLYDATA or an UNSTRUCTURED_GRID, with points. Save an image as NIfTI")
    return mesh


def _try_in_another_process(path: Path, file_format: _Format) -> None:
    """Refuse a file on which VTK's reader crashes. Some damage kills the process that reads it, so another tries."""
    program = _TRIAL_PROGRAM.format(module=file_format.module, prefix=file_format.prefix)
    trial = subprocess.run([sys.executable, "-P", "-c", program, str(path)], capture_output=True)
    if trial.returncode != 0:
        raise InputError("it is damaged: VTK's reader fails on it")


def write_vtk_file(path: Path, mesh: VtkMesh, system: str | None) -> None:
    """Write a `mesh` in the VTK format that the ending of `path` names, whole or not at all.

    A coordinate `system`, RAS or LPS, is stated where 3D Slicer looks for it. The mesh itself gains an array for that.
    """
    file_format = FORMATS[file_ending(path)]
    writer = vtk_class(file_format.module, f"{file_format.prefix}Writer")()
    if file_format.is_legacy:
        writer.SetFileTypeToBinary()
        writer.SetFileVersion(_LEGACY_VERSION)
        writer.SetHeader(f"SPACE={system}" if system else "vtk output")
    else:  # XML must be UTF-8, so each array is given its name as it was decoded.
        for arrays in (mesh.GetPointData(), mesh.GetCellData()):
            for name, array in named_arrays(arrays):
                array.SetName(name)

    if system:
        system_array = vtk_class("CommonCore", "StringArray")()
        system_array.SetName(SYSTEM_ARRAY)
        system_array.InsertNextValue(system)
        mesh.GetFieldData().AddArray(system_array)

    writer.SetInputData(mesh)
    with open_atomically(path) as file, _capture_messages() as messages:
        writer.SetFileName(os.fsencode(file.name))
        is_written = writer.Write()
        if not is_written or writer.GetErrorCode():
            raise OSError(_first_cause(messages))


@contextmanager
def _capture_messages() -> Iterator[_VtkMessages]:
    """Yield an object that collects VTK's errors and warnings as text. VTK would otherwise print them and go on."""
    window_class = vtk_class("CommonCore", "OutputWindow")
    logger = vtk_class("CommonCore", "Logger")
    previous_window = window_class.GetInstance()
    messages = vtk_class("CommonCore", "StringOutputWindow")()

    logger.SetStderrVerbosity(logger.VERBOSITY_OFF)
    window_class.SetInstance(messages)
    try:
        yield messages
    finally:
        window_class.SetInstance(previous_window)


def _first_cause(messages: _VtkMessages) -> str:
    """Return what VTK's first message says, without its source file and its object. It is empty if there is none."""
    text = messages.GetOutput()
    if isinstance(text, bytes):
        text = text.decode(errors="replace")

    first_message = text.strip().split("\n\n")[0]
    last_line = first_message.split("\n")[-1]
    cause = last_line.split("): ")[-1]
    return cause[:MAX_CAUSE_LENGTH]
