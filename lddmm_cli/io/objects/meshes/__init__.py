"""Read and write meshes.

A mesh that is written in its own format keeps all that it has, except its normals, which a warp makes wrong. In another
format it keeps what both a `PlainMesh` and that format can hold. A warning names the rest.

Read `mesh` first: it defines `Mesh`, `PlainMesh` and `Polygons`. Then `ply`, `obj`, `stl`, `off`, `glb`, `gifti`,
`vtk` and `freesurfer` each have one subclass of `Mesh`. `ply_file` and `vtk_library` deal with the libraries behind two
of them, `scanner` takes FreeSurfer's surfaces into their scans, and `lines` joins the segments of an outline.
This module has the table of formats, and converts between them.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note, warn
from ...faults import name_file_in_errors
from ...landmarks import format_list
from ..files import ObjectReadOptions, file_ending, warn_of_losses
from ..points import PointValues
from .freesurfer import FreeSurfer
from .gifti import Gifti
from .glb import Glb
from .mesh import COLOURS, DOUBLE_PRECISION, POLYGONS, UNUSED_VERTICES, VALUES, Mesh, PlainMesh
from .obj import Obj
from .off import Off
from .ply import Ply
from .stl import Stl
from .vtk import Vtk

__all__ = [
    "MESH_CLASSES",
    "FreeSurfer",
    "Mesh",
    "PlainMesh",
    "mesh_endings",
    "read_mesh",
    "require_mesh_output",
    "write_mesh",
]

_KINDS: tuple[type[Mesh], ...] = (Ply, Obj, Stl, Off, Glb, Gifti, Vtk)

# The class that reads and writes each file ending
MESH_CLASSES = {ending: mesh_class for mesh_class in _KINDS for ending in mesh_class.endings}


def read_mesh(path: Path) -> Mesh:
    """Read a mesh in the format that its ending names, or else as a FreeSurfer surface, which has no fixed ending."""
    mesh_class = MESH_CLASSES.get(file_ending(path), FreeSurfer)
    with name_file_in_errors(path):
        return mesh_class(path, ObjectReadOptions())


def mesh_endings(mesh: Mesh) -> tuple[str, ...]:
    """List the file endings that a mesh can be written with, those of its own format first."""
    endings = list(mesh.endings)
    for ending in MESH_CLASSES:
        # A conversion gives a surface, and .vtu is for volume meshes.
        if ending not in endings and ending != ".vtu":
            endings.append(ending)
    return tuple(endings)


def require_mesh_output(mesh: Mesh, path: Path) -> None:
    """Refuse, before any work, an output `path` whose format lacks its library or could not hold the `mesh`."""
    output_class = _class_to_convert_to(mesh, path)
    if output_class is None:
        return

    output_class.import_library()
    if output_class is Stl and len(mesh.faces) == 0:
        raise InputError(f"{path}: STL holds only triangles, and this mesh has none. Write it as .ply")


def write_mesh(mesh: Mesh, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
    """Write a mesh with its vertices moved, and warn of whatever it loses.

    Parameters
    ----------
    mesh
        The mesh that was read.
    path
        The output, whose ending names the format.
    points
        `(P, 3)`: the new position of each vertex, in the mesh's own coordinate system.
    mirrored
        Whether the move includes a reflection. The faces are then reversed, so that they still face outwards.
    fields
        Values to store with the vertices. A note says if the format has no place for them.
    """
    ending = file_ending(path)
    output_class = _class_to_convert_to(mesh, path)
    features = mesh.supported_features if output_class is None else output_class.supported_features
    if fields and VALUES not in features:
        note(f"{ending or 'this format'} has no place for {' or '.join(fields)}: see the CSV beside it")

    losses = list(mesh.stale_features)
    if output_class is None:
        mesh.write(path, points, mirrored, fields)
        _warn_of_absent_textures(mesh, path)
    else:
        surface, left_out = mesh.to_plain_mesh()
        losses += _unsupported_features(surface, output_class)
        losses += left_out

        if output_class is Gifti and mesh.system == "LPS":  # GIFTI is always in RAS.
            points = points * [-1, -1, 1]
        output_class.create(path, _move_surface(surface, points, mirrored=mirrored, fields=fields))

    warn_of_losses(mesh.path, ending, losses)


def _class_to_convert_to(mesh: Mesh, path: Path) -> type[Mesh] | None:
    """Return the class for the format of `path`, or None if the mesh can write that format itself."""
    ending = file_ending(path)
    if ending in mesh.endings:
        return None
    return MESH_CLASSES[ending]


def _move_surface(surface: PlainMesh, points: Array, *, mirrored: bool, fields: PointValues) -> PlainMesh:
    """Return a surface with other `points` and with the `fields` among its values, both in its own precision."""
    precision = surface.points.dtype
    polygons = surface.polygons
    if mirrored:
        polygons = polygons.reverse_winding()

    values = dict(surface.values)
    for name, field in fields.items():
        values[name] = field.astype(precision)
    return replace(surface, points=points.astype(precision), polygons=polygons, values=values)


def _unsupported_features(surface: PlainMesh, output_class: type[Mesh]) -> list[str]:
    """Name what a surface has and the format of `output_class` cannot hold."""
    has_feature = {
        COLOURS: surface.colours is not None,
        POLYGONS: (surface.polygons.sizes > 3).any(),
        DOUBLE_PRECISION: surface.points.dtype == float,
        UNUSED_VERTICES: len(np.unique(surface.polygons.corners)) < len(surface.points),
    }
    losses = []
    for feature, is_present in has_feature.items():
        if is_present and feature not in output_class.supported_features:
            losses.append(feature)

    if VALUES not in output_class.supported_features:
        losses += surface.values.keys()
    return losses


def _warn_of_absent_textures(mesh: Mesh, output: Path) -> None:
    """Warn of the files that a mesh names, and that lie beside its source but not beside its `output`."""
    absent_files = []
    for name in mesh.companion_files:
        if (mesh.path.parent / name).exists() and not (output.parent / name).exists():
            absent_files.append(name)
    if absent_files:
        warn(f"for its texture, {output.name} needs a copy of {format_list(absent_files)} beside it")
