"""Read and write FreeSurfer's surfaces, such as `lh.pial`.

A file has a header, the vertices, the triangles, and a footer of tags. All numbers have four bytes, the most
significant first. The vertices and triangles are replaced in place, since nibabel drops the tags after them.
"""

import re
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....shapes.alignment.motion import Motion
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, file_ending
from ..points import PointValues, as_points
from .mesh import PlainMesh, Polygons, read_mesh_bytes, require_valid_corners
from .scanner import UNMOVED, ScannerMesh, tkregister_to_scanner

_MAGIC_NUMBER = b"\xff\xff\xfe"  # The first bytes of a surface of triangles

# The magic number, a line of text, and two counts
_HEADER = re.compile(_MAGIC_NUMBER + rb"(?s:[^\n]*\n\n?(?P<vertices>.{4})(?P<faces>.{4}))")

# The scan's geometry, unless a tag before it says that the vertices are in the scanner's coordinates already
_SCAN_GEOMETRY = re.compile(
    rb"(?:\0\0\0\x02\0{4})?\0\0\0\x14valid = 1(?s:.*?)\n"
    rb"xras += (?P<x>.*)\nyras += (?P<y>.*)\nzras += (?P<z>.*)\ncras += (?P<centre>.*)"
)

_ROW_BYTES = 12  # A vertex has three coordinates, and a triangle three corners.
_CUT_SHORT = "its header promises more than the file holds: is it cut short?"


class FreeSurfer(ScannerMesh):
    """Represent a FreeSurfer surface. Its `points` are in the scanner's coordinates, unless it is read as stored."""

    header: bytes  # All before the vertices
    footer: bytes  # All after the triangles

    @staticmethod
    def is_surface_file(path: Path) -> bool:
        """Tell by its first bytes whether a file is a FreeSurfer surface, since those have no fixed ending."""
        with path.open("rb") as file:
            return file.read(len(_MAGIC_NUMBER)) == _MAGIC_NUMBER

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        content = read_mesh_bytes(path)
        header = _HEADER.match(content)
        if header is None:
            raise InputError(_CUT_SHORT)

        vertex_count = int.from_bytes(header["vertices"], "big")
        face_count = int.from_bytes(header["faces"], "big")
        vertices_start = header.end()
        faces_start = vertices_start + _ROW_BYTES * vertex_count
        footer_start = faces_start + _ROW_BYTES * face_count
        if len(content) < footer_start:
            raise InputError(_CUT_SHORT)

        self.path = path
        self.endings = (file_ending(path),)
        self.header = header[0]
        self.footer = content[footer_start:]

        with damage_as_error("a FreeSurfer surface"):
            to_scanner = UNMOVED if reading.as_stored else _read_transform(self.footer)
            coordinates = np.frombuffer(content, ">f4", count=3 * vertex_count, offset=vertices_start)
            self.points = as_points(coordinates.reshape(-1, 3))

        corners = np.frombuffer(content, ">i4", count=3 * face_count, offset=faces_start)
        self.polygons = Polygons.of(corners.reshape(-1, 3))
        require_valid_corners(self.polygons.corners, vertex_count)
        self._move_to_scanner(to_scanner, reading)

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the triangles as a `PlainMesh` in single precision, and an empty list of what is left out."""
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system), []

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the surface with other `points`, between its old header and footer. `fields` are ignored."""
        vertices, faces = self._as_stored(points, mirrored=mirrored)
        with open_atomically(path) as file:
            file.writelines([self.header, vertices.astype(">f4").tobytes(), faces.astype(">i4").tobytes(), self.footer])


def _read_transform(footer: bytes) -> Motion:
    """Return the motion into the scan that a surface's footer describes. Without a valid geometry, nothing moves."""
    geometry = _SCAN_GEOMETRY.match(footer)
    if geometry is None:
        return UNMOVED
    axes = np.array([geometry[axis].split() for axis in "xyz"], float).reshape(3, 3)
    centre = np.array(geometry["centre"].split(), float).reshape(3)
    return tkregister_to_scanner(axes, centre)
