"""Read and write FreeSurfer's surfaces, such as `lh.pial`.

A file has a header, the vertices, the triangles, and a footer of tags. All numbers have four bytes, the most
significant first. The vertices and triangles are replaced in place, since nibabel drops the tags after them.
"""

import re
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, file_ending
from ..points import PointValues, as_points
from .mesh import Mesh, PlainMesh, Polygons, read_mesh_bytes, require_valid_corners

_MAGIC_NUMBER = b"\xff\xff\xfe"  # The first bytes of a surface of triangles

# The magic number, a line of text, and two counts
_HEADER = re.compile(_MAGIC_NUMBER + rb"(?s:[^\n]*\n\n?(?P<vertices>.{4})(?P<faces>.{4}))")

# The scan's geometry, unless a tag before it says that the vertices are in the scanner's coordinates already
_SCAN_GEOMETRY = re.compile(rb"(?s)(?:\0\0\0\x02\0{4})?\0\0\0\x14valid = 1.*?\ncras += (?P<centre>[^\n]*)")

_ROW_BYTES = 12  # A vertex has three coordinates, and a triangle three corners.
_CUT_SHORT = "its header promises more than the file holds: is it cut short?"


class FreeSurfer(Mesh):
    """Represent a FreeSurfer surface.

    The file's vertices count from the centre of the scan that it was made from, which FreeSurfer calls c_ras. Its
    `points` count from the scanner's origin, unless it is read as stored.
    """

    system = "RAS"

    header: bytes  # All before the vertices
    footer: bytes  # All after the triangles
    centre: Array  # (3,): what was added to the file's vertices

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
            self.centre = np.zeros(3) if reading.as_stored else _read_scan_centre(self.footer)
            coordinates = np.frombuffer(content, ">f4", count=3 * vertex_count, offset=vertices_start)
            self.points = as_points(coordinates.reshape(-1, 3) + self.centre)

        corners = np.frombuffer(content, ">i4", count=3 * face_count, offset=faces_start)
        self.polygons = Polygons.of(corners.reshape(-1, 3))
        require_valid_corners(self.polygons.corners, vertex_count)

        if self.centre.any():
            note(f"{path} is moved by its c_ras into the coordinates of its scan. To leave it, give --as-stored")

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the triangles as a `PlainMesh` in single precision, and an empty list of what is left out."""
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system), []

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the surface with other `points`, between its old header and footer. `fields` are ignored."""
        vertices = (points - self.centre).astype(">f4")
        faces = self.faces_to_write(mirrored=mirrored).astype(">i4")
        with open_atomically(path) as file:
            file.writelines([self.header, vertices.tobytes(), faces.tobytes(), self.footer])


def _read_scan_centre(footer: bytes) -> Array:
    """Return the c_ras `(3,)` in a surface's footer, or zeros if there is none to add to its vertices."""
    geometry = _SCAN_GEOMETRY.match(footer)
    if geometry is None:
        return np.zeros(3)
    return np.array(geometry["centre"].split(), float).reshape(3)
