"""Read and write STL through trimesh.

An STL file lists facets: triangles, each with the coordinates of its own three corners. It may be text or binary, and
is always written as binary. A binary file has a title, the number of facets, and then a record for each facet.
"""

import io
import re
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from ....core.arrays import Array, Indices
from ....errors import InputError
from ....extras import import_extra
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, StoredArray, find_stated_system
from ..points import PointValues, as_points
from .mesh import Mesh, PlainMesh, Polygons, read_mesh_bytes

# The layout of a binary file
_TITLE_BYTES = 80
_HEADER_BYTES = 84  # The title and the number of facets
_FACET_BYTES = 50
_ATTRIBUTE_BYTES = 2  # They end a facet's record, and may hold a colour.

# A binary file's title may start with `values_3d` too, so a text file must go on to a `facet`.
_START_OF_TEXT = re.compile(rb"(?is)(\xef\xbb\xbf)?\s*solid[^\r\n\0]*\s+facet\s")


class Stl(Mesh):
    """Represent an STL file, with the corners that lie at one place joined into one vertex."""

    endings = (".stl",)
    supported_features = ()

    title: bytes  # Empty for a text file
    attributes: NDArray[np.uint8]  # (F, 2): each facet's last bytes. A text file has one row of zeros for all.

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return trimesh."""
        return import_extra("trimesh", "mesh", "an STL file")

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        trimesh = self.import_library()
        content = read_mesh_bytes(path)
        self.path = path
        self.system = find_stated_system(content)

        if _START_OF_TEXT.match(content):
            content = _as_one_solid(content)
            self.title = b""
            self.attributes = _blank_attributes()
        else:
            content = _cut_after_facets(content)
            self.title = content[:_TITLE_BYTES]
            self.attributes = _view_attributes(content)
            content = bytes(_TITLE_BYTES) + content[_TITLE_BYTES:]  # trimesh gets a blank title.

        with damage_as_error("a mesh in STL"):
            # A Trimesh would hold ten times the file's size, until the garbage is collected.
            corner_points = trimesh.exchange.stl.load_stl(io.BytesIO(content)).get("vertices", ())
            if len(corner_points) == 0:
                raise InputError("it has no triangles")

            # STL repeats a vertex for each of its triangles. Adding zero turns -0.0 into 0.0.
            points, corners = np.unique(np.asarray(corner_points) + 0.0, axis=0, return_inverse=True)

        self.points = as_points(points)
        self.polygons = Polygons.of(corners.reshape(-1, 3))

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return the triangles as a `PlainMesh`, and a list that names the faces' colours if there are any to lose."""
        left_out = ["the faces' colours"] if self.attributes.any() else []
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system), left_out

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write binary STL with other `points`, and with the old title and attributes. `fields` are ignored."""
        faces = self.faces_to_write(mirrored=mirrored)
        _save(path, points, faces, system=self.system, title=self.title, attributes=self.attributes)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write the triangles of a `surface` as binary STL, with its coordinate system in the title."""
        faces = surface.polygons.triangulate()
        _save(path, surface.points, faces, system=surface.system, title=b"", attributes=_blank_attributes())


def _as_one_solid(text: bytes) -> bytes:
    """Return a text file's facets as one solid, without the solids' names, which may be in any encoding."""
    solid_ends = [match.start() for match in re.finditer(rb"(?i)endsolid", text)]
    if not solid_ends:
        raise InputError("it does not end in endsolid: is it cut short?")

    text = text[: solid_ends[-1]].lower().replace(b"\r", b"\n")
    facets = re.sub(rb"(?m)^\W*(end)?solid.*", b"", text)
    return b"solid\n%b\nendsolid\n" % facets


def _cut_after_facets(content: bytes) -> bytes:
    """Return a binary file up to the end of the facets that its header counts, or refuse it if it is shorter."""
    facet_count = int.from_bytes(content[_TITLE_BYTES:_HEADER_BYTES], "little")
    size = _HEADER_BYTES + _FACET_BYTES * facet_count
    if len(content) < size:
        raise InputError("its header promises more triangles than the file holds: is it cut short?")
    return content[:size]


def _view_attributes(content: bytes | bytearray) -> NDArray[np.uint8]:
    """Return a view `(F, 2)` of the bytes that end each facet's record in a binary file."""
    records = np.frombuffer(content, np.uint8, offset=_HEADER_BYTES).reshape(-1, _FACET_BYTES)
    return records[:, -_ATTRIBUTE_BYTES:]


def _blank_attributes() -> NDArray[np.uint8]:
    return np.zeros((1, _ATTRIBUTE_BYTES), np.uint8)


def _save(
    path: Path, points: StoredArray, faces: Indices, *, system: str | None, title: bytes, attributes: NDArray[np.uint8]
) -> None:
    """Write binary STL. The coordinate `system` goes before the `title`, unless that already names one."""
    content = bytearray(Stl.import_library().Trimesh(points, faces, process=False).export(file_type="stl"))

    if system and not find_stated_system(title):
        title = b"SPACE=%b %b" % (system.encode(), title)
    content[:_TITLE_BYTES] = title[:_TITLE_BYTES].ljust(_TITLE_BYTES)
    _view_attributes(content)[:] = attributes

    with open_atomically(path) as file:
        file.write(content)
