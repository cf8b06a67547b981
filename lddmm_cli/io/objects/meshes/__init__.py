"""Read and write meshes.

In its own format one keeps all that it has, and in another what a `PlainMesh` and that format can hold.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note, warn
from ...faults import blaming_file
from ...landmarks import listing
from ..files import Reading, ending_of, warn_of_losses
from ..points import PointValues
from .freesurfer import FreeSurfer
from .gifti import Gifti
from .mesh import COLOURS, DOUBLES, POLYGONS, UNUSED, VALUES, Mesh, PlainMesh
from .obj import Obj
from .ply import Ply
from .stl import Stl
from .vtk import Vtk

__all__ = [
    "MESHES",
    "FreeSurfer",
    "Mesh",
    "PlainMesh",
    "mesh_endings",
    "read_mesh",
    "require_mesh_output",
    "write_mesh",
]

_KINDS: tuple[type[Mesh], ...] = Ply, Obj, Stl, Gifti, Vtk
MESHES = {ending: kind for kind in _KINDS for ending in kind.endings}


def read_mesh(path: Path) -> Mesh:
    """Read a mesh in the format that its ending names. FreeSurfer's surfaces have no ending."""
    kind = MESHES.get(ending_of(path), FreeSurfer)
    with blaming_file(path):
        return kind(path, Reading())


def mesh_endings(mesh: Mesh) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*mesh.endings, *(x for x in MESHES if x != ".vtu")]))


def _converter(mesh: Mesh, path: Path) -> type[Mesh] | None:
    return None if ending_of(path) in mesh.endings else MESHES[ending_of(path)]


def require_mesh_output(mesh: Mesh, path: Path) -> None:
    """Refuse, before any work, an output that could not be written."""
    if kind := _converter(mesh, path):
        kind.library()
        if kind is Stl and not len(mesh.faces):
            raise InputError(f"{path}: STL holds only triangles, and this mesh has none. Write it as .ply")


def write_mesh(mesh: Mesh, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
    """Write a mesh with other `points` and with `fields` on them, and name whatever it loses."""
    kind = _converter(mesh, path)
    losses = list(mesh.stale)
    if fields and VALUES not in (kind or mesh).holds:
        note(f"{ending_of(path) or 'this format'} has no place for {' or '.join(fields)}: see the CSV beside it")
    if kind:
        surface, others = mesh.surface()
        losses += [*_unheld(surface, kind), *others]
        polygons = surface.polygons.reversed() if mirrored else surface.polygons
        if kind is Gifti and mesh.system == "LPS":
            points = points * [-1, -1, 1]
        points = points.astype(surface.points.dtype)
        values = {**surface.values, **{name: x.astype(points.dtype) for name, x in fields.items()}}
        kind.create(path, replace(surface, points=points, polygons=polygons, values=values))
    else:
        mesh.write(path, points, mirrored, fields)
        beside = [x for x in mesh.companions if (mesh.path.parent / x).exists()]
        if absent := [x for x in beside if not (path.parent / x).exists()]:
            warn(f"for its texture, {path.name} needs a copy of {listing(absent)} beside it")
    warn_of_losses(mesh.path, ending_of(path), losses)


def _unheld(surface: PlainMesh, kind: type[Mesh]) -> list[str]:
    present = {
        COLOURS: surface.colours is not None,
        POLYGONS: (surface.polygons.sizes > 3).any(),
        DOUBLES: surface.points.dtype == float,
        UNUSED: len(np.unique(surface.polygons.corners)) < len(surface.points),
    }
    values = [] if VALUES in kind.holds else list(surface.values)
    return [*(what for what, there in present.items() if there and what not in kind.holds), *values]
