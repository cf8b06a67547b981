"""Write surfaces as meshes, with values on their vertices."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from ..io.landmarks import Landmarks, listing, repeated
from ..io.objects.files import ending_of
from ..io.objects.meshes import MESHES, PlainMesh
from ..io.objects.meshes.mesh import Polygons
from ..outputs.destination import Destination
from ..shapes.surfaces.regions import spanned
from ..shapes.surfaces.surface import Surface

MESH_ENDINGS = ".ply", ".vtk", ".vtp"
NO_FACES = (
    "these landmarks span no surface. Faces come from `slddmm register`, from meshes that share them, or from "
    "data.faces; in 2-D, set data.closed: true. To borrow a specimen's mesh, give --surface MESH --from SPECIMEN"
)


class ValuedSurface(NamedTuple):
    name: str
    surface: Surface
    values: Mapping[str, Array]  # Each `(P,)` or `(P, d)`

    def columns(self) -> dict[str, Array]:
        """Give the values with a column for each axis of a vector."""
        found: dict[str, Array] = {}
        for name, x in self.values.items():
            found |= {name: x} if x.ndim == 1 else {f"{name}_{axis}": y for axis, y in zip("xyz", x.T, strict=False)}
        return found


def is_mesh(output: Path) -> bool:
    return ending_of(output) in MESH_ENDINGS


def surfaces_of(data: Landmarks) -> list[ValuedSurface]:
    if gapped := [name for name, x in zip(data.names, data.shapes, strict=True) if np.isnan(x).any()]:
        raise InputError(f"{listing(gapped)} lack landmarks. For whole meshes, export --what completed after `bridge`")
    if not (first := spanned(data.shapes[0], data.topology)):
        raise InputError(NO_FACES)
    return [ValuedSurface(name, first.at(x), {}) for name, x in zip(data.names, data.shapes, strict=True)]


def write_meshes(destination: Destination, surfaces: Sequence[ValuedSurface], system: str | None) -> list[Path]:
    """Write each of several surfaces to a file of its own, with its name before the ending."""
    output = destination.path
    if surfaces[0].surface.dimension == 2:
        raise InputError(f"an outline in 2-D is no mesh, so the output {output} must end in .csv")
    names = [re.sub(r"[^\w.+-]+", "_", x.name)[:100] for x in surfaces]
    names = [f"{i + 1}-{x}" for i, x in enumerate(names)] if repeated(x.lower() for x in names) else names
    files = [output.with_stem(f"{output.stem}-{x}") for x in names] if names[1:] else [output]
    kind = MESHES[ending_of(output)]
    with destination.writing(files):
        for file, each in zip(files, surfaces, strict=True):
            values = each.columns() if ending_of(output) == ".ply" else each.values
            kind.create(file, PlainMesh(each.surface.points, Polygons.of(each.surface.cells), system, None, values))
    return files
