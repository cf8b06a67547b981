"""Write surfaces as meshes, with values on their vertices."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.landmarks import Landmarks, find_repeats, format_list
from ..io.objects.files import file_ending
from ..io.objects.meshes import MESH_CLASSES, PlainMesh
from ..io.objects.meshes.mesh import Polygons
from ..outputs.destination import Destination
from ..shapes.surfaces.regions import landmark_surface
from ..shapes.surfaces.surface import Surface

MESH_ENDINGS = ".ply", ".vtk", ".vtp"  # Of the formats that are written, all of which hold values on vertices
NO_FACES_MESSAGE = (
    "these landmarks span no surface. Faces come from `slddmm register`, from meshes that share them, or from "
    "data.faces; in 2-D, set data.closed: true. To borrow a specimen's mesh, give --surface MESH --from SPECIMEN"
)
_MAX_NAME_CHARACTERS = 100  # Of a surface's name in a file's. A round number, well within what file systems allow


class ValuedSurface(NamedTuple):
    """Hold a named surface of P points, with values on them."""

    name: str  # Of the specimen, or of the part
    surface: Surface
    values: Mapping[str, Array]  # By title, each a number `(P,)` or a vector `(P, d)` for every point

    def columns(self) -> dict[str, Array]:
        """Return the values as columns `(P,)`. A vector has one for each axis, whose title ends in _x, _y or _z."""
        columns = {}
        for title, values in self.values.items():
            if values.ndim == 1:
                columns[title] = values
                continue
            for axis, component in zip("xyz", values.T, strict=False):
                columns[f"{title}_{axis}"] = component
        return columns


def has_mesh_ending(output: Path) -> bool:
    """Tell whether an output's ending is that of a mesh format which can be written."""
    return file_ending(output) in MESH_ENDINGS


def shapes_as_surfaces(data: Landmarks) -> list[ValuedSurface]:
    """Return each shape as a surface without values. Refuse shapes that lack landmarks, or that span no surface."""
    named_shapes = list(zip(data.names, data.shapes, strict=True))
    incomplete_names = [name for name, shape in named_shapes if np.isnan(shape).any()]
    if incomplete_names:
        raise InputError(
            f"{format_list(incomplete_names)} lack landmarks. For whole meshes, export --what completed after `bridge`"
        )

    first_surface = landmark_surface(data.shapes[0], data.topology)
    if not first_surface:
        raise InputError(NO_FACES_MESSAGE)
    return [ValuedSurface(name, first_surface.with_points(shape), values={}) for name, shape in named_shapes]


def write_meshes(destination: Destination, surfaces: Sequence[ValuedSurface], system: str | None) -> list[Path]:
    """Write 3-D surfaces in the mesh format of the destination's ending, and return the files that were written.

    Each of several surfaces gets a file of its own, with its name before the ending. `system` is the coordinate
    system, such as RAS, if it is known.
    """
    output = destination.path
    if surfaces[0].surface.dimension == 2:
        raise InputError(f"an outline in 2-D is no mesh, so the output {output} must end in .csv")

    files = _mesh_files(output, [surface.name for surface in surfaces])
    ending = file_ending(output)
    mesh_class = MESH_CLASSES[ending]
    with destination.writing(files):
        for file, valued_surface in zip(files, surfaces, strict=True):
            # A property of a PLY vertex is a single number.
            values = valued_surface.columns() if ending == ".ply" else valued_surface.values
            surface = valued_surface.surface
            mesh = PlainMesh(surface.points, Polygons.of(surface.cells), system=system, values=values)
            mesh_class.create(file, mesh)
    return files


def _mesh_files(output: Path, names: list[str]) -> list[Path]:
    """Return a file for each named surface. Names are made safe, and numbered if two then differ at most in case."""
    if len(names) == 1:
        return [output]
    safe_names = [re.sub(r"[^\w.+-]+", "_", name)[:_MAX_NAME_CHARACTERS] for name in names]
    if find_repeats(name.lower() for name in safe_names):
        safe_names = [f"{number}-{name}" for number, name in enumerate(safe_names, start=1)]
    return [output.with_stem(f"{output.stem}-{name}") for name in safe_names]
