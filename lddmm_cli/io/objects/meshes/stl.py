"""Read and write STL, through trimesh."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ...atomic import replacing
from ...faults import damage_as_error
from ...memory import read_whole
from ..files import Reading, stated_system
from ..points import PointValues, as_points
from .mesh import Mesh, PlainMesh, Polygons

# Bytes. A facet's last two may hold a colour.
_TITLE = 80
_START = 84
_FACET = 50


class Stl(Mesh):
    endings = (".stl",)
    holds = ()

    @staticmethod
    def library() -> Any:
        return extra("trimesh", "mesh", "an STL file")

    def __init__(self, path: Path, reading: Reading) -> None:
        library = self.library()
        raw = read_whole(path, "reading it", "Simplify the mesh")
        self.path = path
        self.system = stated_system(raw)
        # A binary file's title may start with `solid` too.
        if re.match(rb"(?is)(\xef\xbb\xbf)?\s*solid[^\r\n\0]*\s+facet\s", raw):
            raw = _plain_text(raw)
            self.title = b""
            self.attributes = np.zeros((1, 2), np.uint8)
        else:
            size = _START + _FACET * int.from_bytes(raw[_TITLE:_START], "little")
            if len(raw) < size:
                raise InputError("its header promises more triangles than the file holds: is it cut short?")
            self.title = raw[:_TITLE]
            self.attributes = _facets(raw[:size])[:, -2:]
            raw = bytes(_TITLE) + raw[_TITLE:size]
        with damage_as_error("a mesh in STL"):
            # A Trimesh would hold ten times the file's size, until the garbage is collected.
            corners = library.exchange.stl.load_stl(io.BytesIO(raw)).get("vertices", ())
            if not len(corners):
                raise InputError("it has no triangles")
            # STL repeats a vertex for each of its triangles.
            points, places = np.unique(np.asarray(corners) + 0.0, axis=0, return_inverse=True)
        self.points = as_points(points)
        self.polygons = Polygons.of(places.reshape(-1, 3))

    def surface(self) -> tuple[PlainMesh, list[str]]:
        others = ["the faces' colours"] if self.attributes.any() else []
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system), others

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        faces = self.faces[:, ::-1] if mirrored else self.faces
        _save(path, points, faces, self.system, self.title, self.attributes)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        _save(path, surface.points, surface.polygons.triangles(), surface.system, b"", 0)


def _plain_text(raw: bytes) -> bytes:
    """Make one solid of the facets, without the names, which may be in any encoding."""
    if not (ends := [x.start() for x in re.finditer(rb"(?i)endsolid", raw)]):
        raise InputError("it does not end in endsolid: is it cut short?")
    facets = re.sub(rb"(?m)^\W*(end)?solid.*", b"", raw[: ends[-1]].lower().replace(b"\r", b"\n"))
    return b"solid\n%b\nendsolid\n" % facets


def _facets(content: bytes | bytearray) -> np.ndarray:
    return np.frombuffer(content, np.uint8, offset=_START).reshape(-1, _FACET)


def _save(path: Path, points: Array, faces: np.ndarray, system: str | None, title: bytes, attributes: Any) -> None:
    content = bytearray(Stl.library().Trimesh(points, faces, process=False).export(file_type="stl"))
    if system and not stated_system(title):
        title = b"SPACE=%b %b" % (system.encode(), title)
    content[:_TITLE] = title[:_TITLE].ljust(_TITLE)
    _facets(content)[:, -2:] = attributes
    with replacing(path) as file:
        file.write(content)
