"""Read and write VTK's surfaces and volume meshes.

VTK calls a surface polydata. Its cells are single vertices, lines, polygons and strips of triangles. A volume mesh is
an unstructured grid, whose cells may be of any type. Both can have arrays of values on their points and their cells.
"""

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from types import ModuleType

import numpy as np

from ....core.arrays import Array, Indices
from ..files import ObjectReadOptions, StoredArray, find_stated_system
from ..points import PointValues, as_points
from .lines import chain_lines
from .mesh import (
    COLOURS,
    DOUBLE_PRECISION,
    NORMALS,
    POLYGONS,
    UNUSED_VERTICES,
    VALUES,
    Mesh,
    PlainMesh,
    Polygons,
    require_valid_corners,
)
from .vtk_library import (
    FORMATS,
    SYSTEM_ARRAY,
    VtkArrays,
    VtkCells,
    VtkMesh,
    apply_filter,
    named_arrays,
    numpy_support,
    read_vtk_file,
    to_id_array,
    to_numpy,
    to_vtk_array,
    vtk_class,
    write_vtk_file,
)

# How many of a file's first bytes are searched for its counts. A round number, not tuned.
_HEADER_BYTES = 4000

# VTK's types of cell
_LINE_TYPES = (3, 4)  # A segment, and a run of them
_PIXEL = 8
_QUADRILATERAL = 9
_VOXEL = 11
_HEXAHEDRON = 12

# For each type of cell whose edges must follow the axes: the general type, and the order in which it takes the corners
_GENERAL_CELLS = {
    _PIXEL: (_QUADRILATERAL, [0, 1, 3, 2]),
    _VOXEL: (_HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6]),
}


class Vtk(Mesh):
    """Represent a surface or a volume mesh in one of VTK's formats, with all its arrays but normals."""

    endings = tuple(FORMATS)
    supported_features = (COLOURS, VALUES, DOUBLE_PRECISION, POLYGONS, UNUSED_VERTICES)

    mesh: VtkMesh  # VTK's own object

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return VTK's module that converts arrays, which shows that VTK is installed."""
        return numpy_support()

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        with path.open("rb") as file:
            header = file.read(_HEADER_BYTES)
        mesh = read_vtk_file(path, header)

        self.path = path
        self.mesh = mesh
        self.points = as_points(to_numpy(mesh.GetPoints().GetData()))
        _require_valid_cells(mesh, len(self.points))

        self.system = _read_system(mesh, header)
        xml_ending = ".vtp" if _is_surface(mesh) else ".vtu"
        self.endings = (".vtk", xml_ending)

        for arrays in (mesh.GetPointData(), mesh.GetCellData()):
            had_normals = _remove_normals(arrays)
            if had_normals:
                self.stale_features = [NORMALS]
        self.polygons = _find_boundary(mesh)

    @cached_property
    def lines(self) -> list[Indices]:
        """Return the vertices along each line, with the file's pieces joined end to end."""
        return chain_lines(_find_line_cells(self.mesh), self.points)

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the surface, or the volume's boundary, as a `PlainMesh`, and the names of what that leaves out.

        The points' first array of three or four bytes each gives the colours, and those of one number give the values.
        """
        colours = None
        values = {}
        left_out = []
        for name, array in named_arrays(self.mesh.GetPointData()):
            if not array.IsNumeric() or array.IsA("vtkBitArray"):
                left_out.append(name)
                continue

            data = to_numpy(array)
            looks_like_colours = data.dtype == np.uint8 and data.shape[1:] in [(3,), (4,)]
            if looks_like_colours and colours is None:
                colours = data
            elif data.shape == (len(self.points),):
                values[name] = data
            else:
                left_out.append(name)
        left_out += _name_other_content(self.mesh)

        is_single = self.mesh.GetPoints().GetData().IsA("vtkFloatArray")
        points = self.points.astype(np.float32 if is_single else float)
        return PlainMesh(points, self.polygons, system=self.system, colours=colours, values=values), left_out

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write a copy of the mesh with other `points`, and with the `fields` among the arrays of its points."""
        mesh = self.mesh.NewInstance()
        mesh.DeepCopy(self.mesh)
        if not _is_surface(mesh):
            _generalise_axis_aligned_cells(mesh)
        if mirrored:
            mesh = _reverse_cells(mesh)

        mesh.GetPoints().SetData(to_vtk_array(points, "Points"))
        _add_point_values(mesh, fields)
        write_vtk_file(path, mesh, self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write a `surface` as polydata, with its colours and values."""
        mesh = vtk_class("CommonDataModel", "PolyData")()
        points = vtk_class("CommonCore", "Points")()
        points.SetData(to_vtk_array(surface.points, "Points"))
        mesh.SetPoints(points)

        if len(surface.polygons.sizes) > 0:
            mesh.SetPolys(_make_cell_array(surface.polygons))
        else:  # Without a cell for each point, viewers draw no cloud.
            single_points = Polygons.of(np.arange(len(surface.points))[:, None])
            mesh.SetVerts(_make_cell_array(single_points))

        if surface.colours is not None:
            channel_count = surface.colours.shape[1]
            mesh.GetPointData().SetScalars(to_vtk_array(surface.colours, "RGBA"[:channel_count]))
        _add_point_values(mesh, surface.values)
        write_vtk_file(path, mesh, surface.system)


def _is_surface(mesh: VtkMesh) -> bool:
    """Tell whether a VTK data set is a `vtkPolyData`, as opposed to a grid."""
    return bool(mesh.IsA("vtkPolyData"))


def _require_valid_cells(mesh: VtkMesh, point_count: int) -> None:
    """Refuse a mesh whose cells name points that it does not have, or whose lists of cells VTK finds invalid."""
    if _is_surface(mesh):
        cell_arrays = [mesh.GetVerts(), mesh.GetLines(), mesh.GetPolys(), mesh.GetStrips()]
    else:
        cell_arrays = [mesh.GetCells()]

    for cells in cell_arrays:
        if cells:
            corners = to_numpy(cells.GetConnectivityArray())
            allowed_count = point_count if cells.IsValid() else 0  # No corner of an invalid list passes.
            require_valid_corners(corners, allowed_count)


def _read_system(mesh: VtkMesh, header: bytes) -> str | None:
    """Return RAS or LPS if Slicer's array in the mesh says so, or, failing that array, the file's `header`."""
    system_array = mesh.GetFieldData().GetAbstractArray(SYSTEM_ARRAY)
    if system_array:
        return find_stated_system(f"SPACE={system_array.GetValue(0)}".encode())
    return find_stated_system(header)


def _remove_normals(arrays: VtkArrays) -> bool:
    """Remove the `arrays` that are marked or named as normals, and tell whether there were any."""
    had_normals = False
    named = named_arrays(arrays)
    for index in reversed(range(len(named))):  # A removal shifts the arrays after it.
        name, array = named[index]
        if array is arrays.GetNormals() or name.lower() == "normals":
            arrays.RemoveArray(index)
            had_normals = True
    return had_normals


def _name_other_content(mesh: VtkMesh) -> list[str]:
    """Name what a mesh has besides its polygons, its points and the arrays of its points."""
    names = []
    for name, _ in named_arrays(mesh.GetCellData()):
        names.append(f"the cells' {name}")
    for name, _ in named_arrays(mesh.GetFieldData()):
        if name != SYSTEM_ARRAY:
            names.append(name)

    if not _is_surface(mesh):
        names.append("its cells, but for their boundary")
    elif mesh.GetNumberOfLines():
        names.append("lines")
    return names


def _find_boundary(mesh: VtkMesh) -> Polygons:
    """Return a surface's polygons, or those that bound a volume mesh, with indices into the mesh's own points."""
    original_indices = np.arange(mesh.GetNumberOfPoints())
    surface = mesh
    if not _is_surface(mesh):
        surface = apply_filter(
            mesh, "FiltersGeometry", "DataSetSurfaceFilter", PassThroughPointIds=True, NonlinearSubdivisionLevel=0
        )
        if surface.GetNumberOfPolys():  # The filter numbers the boundary's points anew.
            original_indices = to_numpy(surface.GetPointData().GetArray("vtkOriginalPointIds"))

    polygons = _to_polygons(_without_strips(surface).GetPolys())
    return Polygons(original_indices[polygons.corners], polygons.sizes)


def _find_line_cells(mesh: VtkMesh) -> list[Indices]:
    """Return the points of each line of a mesh, and of each polygon of two points, which is Deformetrica's line."""
    if _is_surface(mesh):
        polygons = _to_polygons(mesh.GetPolys())
        return _to_polygons(mesh.GetLines()).split_corners() + polygons.select(polygons.sizes == 2).split_corners()
    if not mesh.GetNumberOfCells():
        return []
    is_line = np.isin(_cell_types(mesh), _LINE_TYPES)
    return _to_polygons(mesh.GetCells()).select(is_line).split_corners()


def _to_polygons(cells: VtkCells) -> Polygons:
    """Return a copy of the points of each cell in a list."""
    corners = to_numpy(cells.GetConnectivityArray())
    sizes = np.diff(to_numpy(cells.GetOffsetsArray()))
    return Polygons(corners.astype(np.intp), sizes)


def _cell_types(grid: VtkMesh) -> StoredArray:
    """Return a view of the type of each of a grid's cells."""
    try:
        return to_numpy(grid.GetCellTypes())
    except TypeError:  # Before VTK 9.6
        return to_numpy(grid.GetCellTypesArray())


def _without_strips(surface: VtkMesh) -> VtkMesh:
    """Return a surface cut wholly into triangles if it has any strips, and else the surface itself."""
    if surface.GetNumberOfStrips():
        return apply_filter(surface, "FiltersCore", "TriangleFilter")
    return surface


def _generalise_axis_aligned_cells(grid: VtkMesh) -> None:
    """Make a grid's pixels into quadrilaterals and its voxels into hexahedra, whose edges may lie in any direction."""
    if not grid.GetNumberOfCells():
        return

    # These are views, so the grid changes with them.
    cell_types = _cell_types(grid)
    cells = grid.GetCells()
    corners = to_numpy(cells.GetConnectivityArray())
    starts: Indices = to_numpy(cells.GetOffsetsArray())[:-1]

    for aligned_type, (general_type, corner_order) in _GENERAL_CELLS.items():
        has_type = cell_types == aligned_type
        first_positions = starts[has_type, None]
        positions = first_positions + np.arange(len(corner_order))
        reordered_positions = first_positions + np.array(corner_order)
        corners[positions] = corners[reordered_positions]
        cell_types[has_type] = general_type


def _reverse_cells(mesh: VtkMesh) -> VtkMesh:
    """Return a mesh with each cell's corners reordered, so that its mirror image faces outwards with positive volume.

    The caller must then set the points, since those of a volume mesh come back reflected.
    """
    if _is_surface(mesh):
        # A reversed strip may face as before, so strips become triangles first.
        return apply_filter(_without_strips(mesh), "FiltersCore", "ReverseSense")

    # The filter gets the mesh without its arrays, so that it changes none of their values.
    bare_mesh = mesh.NewInstance()
    bare_mesh.CopyStructure(mesh)
    reversed_mesh = apply_filter(bare_mesh, "FiltersGeneral", "ReflectionFilter", CopyInput=False)
    reversed_mesh.CopyAttributes(mesh)
    return reversed_mesh


def _make_cell_array(polygons: Polygons) -> VtkCells:
    """Return a vtkCellArray with a cell for each of the `polygons`."""
    offsets = np.append(polygons.starts, len(polygons.corners))
    cells = vtk_class("CommonDataModel", "CellArray")()
    cells.SetData(to_id_array(offsets), to_id_array(polygons.corners))
    return cells


def _add_point_values(mesh: VtkMesh, values: Mapping[str, StoredArray]) -> None:
    """Attach each named array to the VTK mesh as point data, in place."""
    for name, numbers in values.items():
        mesh.GetPointData().AddArray(to_vtk_array(numbers, name))
