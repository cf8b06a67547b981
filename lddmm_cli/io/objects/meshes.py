"""PLY and STL meshes, through trimesh; and OBJ."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...core.model import Array
from ...errors import InputError
from ...extras import extra
from ..atomic import replacing
from ..faults import damage_as_error
from ..memory import read_whole
from .points import Fields, Points, as_points, ending_of

_HEADER = 2000  # Bytes, in which 3D Slicer says SPACE=RAS or SPACE=LPS
_USED = ("x", "y", "z", "nx", "ny", "nz", "red", "green", "blue", "alpha", "s", "t")
_VERTEX = re.compile(rb"^[ \t]*v[ \t]+(\S+[ \t]+\S+[ \t]+\S+)", re.MULTILINE)
_FACES = re.compile(rb"(?:^[ \t]*f[ \t].*\n?)+", re.MULTILINE)


def stated_system(header: bytes) -> str | None:
    return found[1].decode() if (found := re.search(rb"SPACE=(RAS|LPS)", header[:_HEADER])) else None


def require_corners(corners: np.ndarray, vertices: int) -> None:
    if ((corners < 0) | (corners >= vertices)).any():
        raise InputError("it is damaged: its faces name vertices that it does not have")


def trimesh() -> Any:
    return extra("trimesh", "mesh", "a PLY or STL file")


def export(mesh: Any, path: Path, system: str | None) -> None:
    """Write a trimesh object, and name its coordinate system where Slicer looks for it."""
    kind, space = ending_of(path)[1:], f"SPACE={system}".encode()
    if kind == "stl" and not len(getattr(mesh, "faces", ())):
        raise InputError(f"{path}: STL holds only triangles, and this mesh has none. Write it as .ply")
    options: dict[str, Any] = {"ply": {"vertex_normal": False}, "obj": {"digits": 12, "include_texture": False}}
    content = mesh.export(file_type=kind, **options.get(kind, {}) if hasattr(mesh, "faces") else {})
    content = content.encode() if isinstance(content, str) else content
    if system and kind == "stl":
        content = space.ljust(80) + content[80:]
    elif system and kind == "ply":
        content = content.replace(b"\nelement ", b"\ncomment %b\nelement " % space, 1)
    elif system:
        content = b"# %b\n%b" % (space, content)
    with replacing(path) as file:
        file.write(content)


class Surface(Points):
    endings = (".ply", ".stl", ".obj")

    def __init__(self, path: Path) -> None:
        library, kind = trimesh(), ending_of(path)[1:]
        raw = read_whole(path, "reading it", "Simplify the mesh")
        with damage_as_error(f"a mesh in {kind.upper()}"):
            if kind == "stl":
                self.mesh = library.load_mesh(io.BytesIO(raw), kind, process=False)
                self.mesh.merge_vertices()  # STL repeats a vertex for each of its triangles.
            else:
                self.mesh = library.load(io.BytesIO(raw), kind, process=False, fix_texture=False, skip_materials=True)
            if not len(getattr(self.mesh, "vertices", ())):
                raise InputError("it has no vertices: is it cut short?")
            require_corners(np.asarray(getattr(self.mesh, "faces", ())), len(self.mesh.vertices))
        self.points, self.system = as_points(np.asarray(self.mesh.vertices)), stated_system(raw)

    def write(self, path: Path, points: Array, mirrored: bool, fields: Fields) -> None:
        mesh = self.mesh.copy()
        mesh.vertices = points
        if hasattr(mesh, "faces"):
            mesh.faces = mesh.faces[:, ::-1] if mirrored else mesh.faces
            mesh.vertex_attributes = self._properties() | {name: x.astype(np.float32) for name, x in fields.items()}
        export(mesh, path, self.system)

    def _properties(self) -> dict[str, np.ndarray]:
        """Collect the properties of a PLY's vertices that trimesh has no use for, and would drop."""
        vertex = self.mesh.metadata.get("_ply_raw", {}).get("vertex", {})
        names = [x for x in vertex.get("properties", ()) if x not in _USED]
        return {x: vertex["data"][x].ravel() for x in names if vertex["data"][x].size == len(self.points)}


class Obj(Points):
    """Only an OBJ's vertices are rewritten. Libraries split them at seams, or lose groups, textures and polygons."""

    endings = (".obj", ".ply", ".stl")

    def __init__(self, path: Path) -> None:
        raw = read_whole(path, "reading it", "Simplify the mesh").removeprefix(b"\xef\xbb\xbf")
        self.system = stated_system(raw)
        if re.search(rb"(?m)^[ \t]*vn[ \t]", raw):  # Normals would be wrong afterwards, and viewers make their own.
            raw = re.sub(rb"(?m)^[ \t]*vn[ \t].*\n?", b"", raw)
            raw = _FACES.sub(lambda x: re.sub(rb"(/-?\d+)/-?\d+", rb"\1", re.sub(rb"//-?\d+", b"", x[0])), raw)
        self.pieces = _VERTEX.split(raw)
        if len(self.pieces) == 1 or len(re.findall(rb"(?m)^[ \t]*v[ \t]", raw)) != len(self.pieces) // 2:
            raise InputError("it needs lines `v X Y Z`, each with three numbers: is it cut short?")
        with damage_as_error("a mesh in OBJ"):
            self.points = as_points(np.array(b" ".join(self.pieces[1::2]).split(), float).reshape(-1, 3))

    def write(self, path: Path, points: Array, mirrored: bool, fields: Fields) -> None:
        pieces = self.pieces.copy()
        pieces[1::2] = [b"v %.10g %.10g %.10g" % (x, y, z) for x, y, z in points.tolist()]
        text = _FACES.sub(_turned, b"".join(pieces)) if mirrored else b"".join(pieces)
        if ending_of(path) != ".obj":
            library = trimesh()
            with damage_as_error("a mesh in OBJ"):
                mesh = library.load_mesh(io.BytesIO(text), "obj", process=False, skip_materials=True)
            return export(mesh, path, self.system)
        with replacing(path) as file:
            file.write(b"# SPACE=%b\n" % self.system.encode() if self.system and not stated_system(text) else b"")
            file.write(text)


def _turned(faces: re.Match[bytes]) -> bytes:
    """Reverse the order of the faces' corners, so that they face outwards again."""
    return b"".join(b"f %b\n" % b" ".join(line.split(b"#")[0].split()[:0:-1]) for line in faces[0].splitlines())
