"""Read and write OBJ. Only vertices are rewritten, since libraries split them at seams, or lose groups and textures."""

import re
from pathlib import Path

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ...atomic import replacing
from ...faults import damage_as_error
from ...memory import read_whole
from ..files import Reading, stated_system
from ..points import PointValues, as_points
from .mesh import COLOURS, DOUBLES, NORMALS, POLYGONS, UNUSED, Mesh, PlainMesh, Polygons, require_corners

_VERTEX = re.compile(rb"^[ \t]*v[ \t]+(\S+[ \t]+\S+[ \t]+\S+)", re.MULTILINE)
_FACE = re.compile(rb"^[ \t]*f[ \t]([^#\r\n]*)", re.MULTILINE)
_FACES = re.compile(rb"(?:^[ \t]*f[ \t].*\n?)++", re.MULTILINE)
_OTHERS = {"texture coordinates": b"vt", "materials": b"usemtl", "groups": b"[go]", "lines": b"l"}


class Obj(Mesh):
    endings = (".obj",)
    holds = (COLOURS, DOUBLES, POLYGONS, UNUSED)

    def __init__(self, path: Path, reading: Reading) -> None:
        raw = read_whole(path, "reading it", "Simplify the mesh").removeprefix(b"\xef\xbb\xbf")
        raw = re.sub(rb"(?m)^([ \t]*[fv][ \t](?:.*\\\r?\n)+)", lambda x: re.sub(rb"\\\r?\n", b" ", x[0]), raw)
        self.path = path
        self.system = stated_system(raw)
        self.companions = [x.strip().decode(errors="replace") for x in re.findall(rb"(?m)^mtllib[ \t]+([^\0\n]+)", raw)]
        if _has(b"vn", raw):
            self.stale = [NORMALS]
            raw = re.sub(rb"(?m)^[ \t]*vn[ \t].*\n?", b"", raw)
            raw = _FACES.sub(lambda x: re.sub(rb"(/-?\d+)/-?\d+", rb"\1", re.sub(rb"//-?\d+", b"", x[0])), raw)
        self.pieces = _VERTEX.split(raw)
        if len(self.pieces) == 1 or len(re.findall(rb"(?m)^[ \t]*v[ \t]", raw)) != len(self.pieces) // 2:
            raise InputError("it needs lines `v X Y Z`, each with three numbers: is it cut short?")
        with damage_as_error("a mesh in OBJ"):
            self.points = as_points(np.array(b" ".join(self.pieces[1::2]).split(), float).reshape(-1, 3))
            self.polygons = _polygons(self.pieces[::2])
        require_corners(self.polygons.corners, len(self.points))

    def surface(self) -> tuple[PlainMesh, list[str]]:
        text = b"".join(self.pieces[::2])
        after = [piece.partition(b"\n")[0].partition(b"#")[0].split() for piece in self.pieces[2::2]]
        colours = None
        others = [what for what, word in _OTHERS.items() if _has(word, text)]
        if set(map(len, after)) in ({3}, {4}):
            with damage_as_error("a mesh in OBJ"):
                shares = np.array(after, float)
                colours = np.clip(np.rint(shares * (255 if shares.max() <= 1 else 1)), 0, 255).astype(np.uint8)
        elif any(after):
            others.append("the numbers after its coordinates")
        return PlainMesh(self.points, self.polygons, self.system, colours), others

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        pieces = self.pieces.copy()
        pieces[1::2] = [b"v %.15g %.15g %.15g" % (x, y, z) for x, y, z in points.tolist()]
        _save(path, _FACE.sub(_turned, b"".join(pieces)) if mirrored else b"".join(pieces), self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        style = b" %.15g" if surface.points.dtype == float else b" %.9g"
        line = b"v" + 3 * style
        rows = surface.points
        if surface.colours is not None:
            line = line + 3 * b" %.4g"
            rows = np.column_stack([rows, surface.colours[:, :3] / 255])
        vertices = [line % tuple(row) for row in rows.tolist()]
        faces = [b"f" + len(row) * b" %d" % tuple(row + 1) for row in surface.polygons.rows()]
        _save(path, b"\n".join([*vertices, *faces, b""]), surface.system)


def _has(word: bytes, text: bytes) -> bool:
    return bool(re.search(rb"(?m)^[ \t]*%b[ \t]" % word, text))


def _polygons(pieces: list[bytes]) -> Polygons:
    """Read the faces in the text after each vertex. A negative index counts back from that vertex."""
    lines = [(seen, line) for seen, piece in enumerate(pieces) if b"f" in piece for line in _FACE.findall(piece)]
    sizes = np.array([len(line.split()) for _, line in lines], np.intp)
    corners = np.array(re.sub(rb"/\S*", b"", b" ".join(line for _, line in lines)).split(), np.intp)
    seen = np.repeat(np.array([seen for seen, _ in lines], np.intp), sizes)
    return Polygons(np.where(corners < 0, seen + corners, corners - 1), sizes)


def _turned(face: re.Match[bytes]) -> bytes:
    return b"f " + b" ".join(face[1].split()[::-1])


def _save(path: Path, text: bytes, system: str | None) -> None:
    with replacing(path) as file:
        file.write(b"# SPACE=%b\n" % system.encode() if system and not stated_system(text) else b"")
        file.write(text)
