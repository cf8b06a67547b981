"""Read and write FreeSurfer's surfaces.

The vertices and faces are replaced in place, since nibabel drops the tags after them.
"""

import re
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....notices import note
from ...atomic import replacing
from ...faults import damage_as_error
from ...memory import read_whole
from ..files import Reading, ending_of
from ..points import PointValues, as_points
from .mesh import Mesh, PlainMesh, Polygons, require_corners

_MAGIC = b"\xff\xff\xfe"
_HEADER = re.compile(_MAGIC + rb"(?s:[^\n]*\n\n?(.{4})(.{4}))")
# The scan's geometry, unless a tag before it says that the vertices are in the scanner's coordinates already
_CENTRE = re.compile(rb"(?s)(?:\0\0\0\x02\0{4})?\0\0\0\x14valid = 1.*?\ncras += ([^\n]*)")


class FreeSurfer(Mesh):
    """Its vertices count from the centre of the scan that it was made from, and `points` from the scanner's origin."""

    system = "RAS"

    @staticmethod
    def recognises(path: Path) -> bool:
        with path.open("rb") as file:
            return file.read(3) == _MAGIC

    def __init__(self, path: Path, reading: Reading) -> None:
        raw = read_whole(path, "reading it", "Simplify the mesh")
        header = _HEADER.match(raw)
        vertices, faces = (int.from_bytes(x) for x in header.groups()) if header else (0, 0)
        if not header or len(raw) < (end := header.end() + 12 * (vertices + faces)):
            raise InputError("its header promises more than the file holds: is it cut short?")
        self.path = path
        self.endings = (ending_of(path),)
        self.header = header[0]
        self.footer = raw[end:]
        with damage_as_error("a FreeSurfer surface"):
            centre = None if reading.as_stored else _CENTRE.match(self.footer)
            self.centre = np.array(centre[1].split(), float).reshape(3) if centre else np.zeros(3)
            self.points = as_points(np.frombuffer(raw, ">f4", 3 * vertices, header.end()).reshape(-1, 3) + self.centre)
        self.polygons = Polygons.of(np.frombuffer(raw, ">i4", 3 * faces, end - 12 * faces).reshape(-1, 3))
        require_corners(self.polygons.corners, vertices)
        if self.centre.any():
            note(f"{path} is moved by its c_ras into the coordinates of its scan. To leave it, give --as-stored")

    def surface(self) -> tuple[PlainMesh, list[str]]:
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system), []

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        vertices = (points - self.centre).astype(">f4")
        faces = self.faces[:, :: -1 if mirrored else 1].astype(">i4")
        with replacing(path) as file:
            file.writelines([self.header, vertices.tobytes(), faces.tobytes(), self.footer])
