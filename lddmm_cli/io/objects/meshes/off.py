"""Read and write OFF, the text format of Geomview and many collections of shapes, through trimesh.

A file has a keyword, the numbers of its vertices and faces, and then a line for each vertex and for each face.
"""

import io
import re
from pathlib import Path
from types import ModuleType

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ...atomic import write_text
from ...faults import damage_as_error
from ..files import ObjectReadOptions, StoredArray, find_stated_system
from ..points import PointValues, as_points
from .mesh import (
    COLOURS,
    DOUBLE_PRECISION,
    NORMALS,
    POLYGONS,
    UNUSED_VERTICES,
    Mesh,
    PlainMesh,
    Polygons,
    read_mesh_bytes,
    require_valid_corners,
)

# The letters before the keyword say what a vertex has after its coordinates.
_HEADER = re.compile(
    rb"(\xef\xbb\xbf)?\s*(?P<texture>ST)?(?P<colours>C)?(?P<normals>N)?OFF"
    rb"\s*(?P<vertices>\d+)[ \t]+(?P<faces>\d+)[^\r\n]*"
)
_FEATURES = {"texture": "its texture", "colours": COLOURS, "normals": NORMALS}  # By their groups in the header

_DECIMALS = 17  # Enough for double precision


class Off(Mesh):
    """Represent the vertices of an OFF file, and its faces as triangles."""

    endings = (".off",)
    supported_features = (DOUBLE_PRECISION, UNUSED_VERTICES)

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return trimesh."""
        return import_extra("trimesh", "mesh", "an OFF file")

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        trimesh = self.import_library()
        content = read_mesh_bytes(path)
        self.path = path
        self.system = find_stated_system(content)

        content = re.sub(rb"#[^\r\n]*", b"", content)
        header = _HEADER.match(content)
        if header is None:
            raise InputError("it must be text that starts with OFF and its numbers of vertices and faces")

        with damage_as_error("a mesh in OFF"):
            vertex_count = int(header["vertices"])
            face_count = int(header["faces"])
            rows = [row for row in content[header.end() :].splitlines() if row.strip()]
            if len(rows) < vertex_count + face_count:
                raise InputError("its header promises more than the file holds: is it cut short?")

            # trimesh passes over a face that lacks corners.
            face_rows = rows[vertex_count : vertex_count + face_count]
            sizes = np.array([int(row.split()[0]) for row in face_rows], int)
            extra_counts = np.array([len(row.split()) - 1 for row in face_rows], int) - sizes
            if (extra_counts < 0).any():
                raise InputError("one of its faces lacks corners: is it cut short?")

            plain_text = b"\n".join([b"OFF", b"%d %d 0" % (vertex_count, face_count), *rows])
            mesh = trimesh.exchange.off.load_off(io.BytesIO(plain_text))
            self.points = as_points(mesh["vertices"])
            self.polygons = Polygons.of(np.reshape(mesh["faces"], (-1, 3)))
        require_valid_corners(self.polygons.corners, len(self.points))

        losses = [feature for group, feature in _FEATURES.items() if header[group]]
        if (sizes > 3).any():
            losses.append(POLYGONS)
        if extra_counts.any():
            losses.append("the faces' colours")
        self.stale_features = losses

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the triangles as a `PlainMesh`, and an empty list of what is left out."""
        return PlainMesh(self.points, self.polygons, self.system), []

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the triangles with other `points`. `fields` are ignored."""
        _save(path, points, self.faces_to_write(mirrored=mirrored), self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write the points and the triangles of a `surface`."""
        _save(path, surface.points, surface.polygons.triangulate(), surface.system)


def _save(path: Path, points: StoredArray, faces: StoredArray, system: str | None) -> None:
    """Write an OFF file, with any coordinate `system` in a comment after the keyword."""
    trimesh = Off.import_library()
    text = trimesh.exchange.off.export_off(trimesh.Trimesh(points, faces, process=False), digits=_DECIMALS)
    if system:
        text = text.replace("\n", f"\n# SPACE={system}\n", 1)
    write_text(path, text)
