"""Read and write PLY, through plyfile, which keeps every element and property as it is."""

import io
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ...atomic import replacing
from ...faults import damage_as_error
from ...memory import read_whole
from ...readers.text import decode_name
from ..files import Reading, escaped, stated_system, unescaped
from ..points import PointValues, as_points
from .mesh import COLOURS, DOUBLES, NORMALS, POLYGONS, UNUSED, VALUES, Mesh, PlainMesh, Polygons, require_corners

_AXES = ("x", "y", "z")
_NORMALS = ("nx", "ny", "nz")
_CHANNELS = ("red", "green", "blue", "alpha")
_CORNERS = "vertex_indices", "vertex_index"
_HEADER = re.compile(rb"(?s)ply\s.*?[\r\n]end_header[ \t]*(?:\r\n|\r|\n)")
_ELEMENT = re.compile(rb"(?m)^element\s+(\S+).*(?:\n(?!element).*)*")
_WIDE = re.compile(rb"(?m)^(property.*\s)u?int64\s+(\S+)$")
_KEYWORDS = b"ply", b"format", b"element", b"property", b"comment", b"obj_info", b"end_header"


class Ply(Mesh):
    endings = (".ply",)
    holds = (COLOURS, VALUES, DOUBLES, POLYGONS, UNUSED)

    @staticmethod
    def library() -> Any:
        return extra("plyfile", "mesh", "a PLY file")

    def __init__(self, path: Path, reading: Reading) -> None:
        raw = read_whole(path, "reading it", "Simplify the mesh")
        with damage_as_error("a mesh in PLY"):
            self.ply, self.elements = _parsed(*_header_and_body(raw))
            if not all(len(self.elements.get("vertex", {}).get(axis, ())) for axis in _AXES):
                raise InputError("it has no vertices with x, y and z")
            self.points = as_points(np.column_stack([self.elements["vertex"][axis] for axis in _AXES]))
            if "tristrips" in self.elements and "face" not in self.elements:
                self.elements["face"] = {_CORNERS[0]: _unstripped(*self.elements.pop("tristrips").values())}
            faces = self.elements.get("face", {})
            self.corners = next((name for name in _CORNERS if name in faces), "")
            self.polygons = Polygons.of(faces.get(self.corners, ()))
        require_corners(self.polygons.corners, len(self.points))
        self.path = path
        self.system = stated_system(raw)
        normals = [x.pop(name) for x in self.elements.values() for name in _NORMALS if name in x]
        self.stale = [NORMALS] if normals else []
        self.comments = [*self.ply.comments, *(text for x in self.ply.elements for text in x.comments)]
        self.companions = [_spelt(x[12:].strip()) for x in self.comments if x.lower().startswith("texturefile")]
        self.precision = np.float32 if self.elements["vertex"]["x"].dtype.str[1:] == "f4" else np.float64

    def surface(self) -> tuple[PlainMesh, list[str]]:
        columns = {name: x for name, x in self.elements["vertex"].items() if name not in _AXES}
        channels = [name for name in _CHANNELS if name in columns and columns[name].dtype == np.uint8]
        colours = np.column_stack([columns.pop(x) for x in channels]) if channels[:3] == [*_CHANNELS[:3]] else None
        values = {_spelt(name): x for name, x in columns.items() if x.dtype != object}
        others = [name for name, x in columns.items() if x.dtype == object]
        if self.companions:
            others.append("its texture")
        others += [f"the faces' {name}" for name in self.elements.get("face", ()) if name != self.corners]
        others += [f"the element {name}" for name in self.elements if name not in ("vertex", "face")]
        return PlainMesh(self.points.astype(self.precision), self.polygons, self.system, colours, values), others

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        elements = dict(self.elements)
        moved = {**dict(zip(_AXES, points.T, strict=True)), **fields}
        if self.corners:
            elements["face"] = elements["face"] | {self.corners: _lists(list(elements["face"][self.corners]))}
        elements["vertex"] = elements["vertex"] | {name: x.astype(self.precision) for name, x in moved.items()}
        if mirrored and self.corners:
            elements["face"] = {name: _turned(x, self.polygons.sizes) for name, x in elements["face"].items()}
        _save(path, elements, self.comments, self.ply.obj_info, self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        vertex = dict(zip(_AXES, surface.points.T, strict=True))
        if surface.colours is not None:
            vertex |= dict(zip(_CHANNELS, surface.colours.T, strict=False))
        for name, values in surface.values.items():
            name = escaped("_".join(name.split()).encode()).decode()
            held = values if values.dtype.itemsize < 8 else values.astype(float)  # PLY has no integers of 64 bits.
            vertex[f"{name}_" if name in vertex else name] = held
        faces = _lists([row.astype(np.int32) for row in surface.polygons.rows()])
        _save(path, {"vertex": vertex} | ({"face": {_CORNERS[0]: faces}} if len(faces) else {}), [], [], surface.system)


def _header_and_body(raw: bytes) -> tuple[bytes, bytes]:
    """Rewrite what programs put in a header and plyfile refuses. Check its counts before memory is set aside."""
    if not (header := _HEADER.match(raw)):
        raise InputError("it is damaged, or is not a mesh in PLY: it has no whole header")
    lines = [line.strip() for line in escaped(header[0]).splitlines() if line.strip()]
    lines = [line if line.split()[0] in _KEYWORDS else b"comment " + line for line in lines]
    body = raw[header.end() :]
    if sum(int(line.split()[2]) for line in lines if line.startswith(b"element")) > len(body):
        raise InputError("its header promises more than the file holds: is it cut short?")
    return b"\n".join([*lines, b""]), body


def _parsed(header: bytes, body: bytes) -> tuple[Any, dict[str, dict[str, np.ndarray]]]:
    """Read the file, and each element's properties. Integers of 64 bits, which PLY lacks, are read as doubles."""
    library = Ply.library()
    text = re.search(rb"(?m)^format\s+ascii", header)
    wide = [(x[1].decode(), name.decode()) for x in _ELEMENT.finditer(header) for _, name in _WIDE.findall(x[0])]
    header = _WIDE.sub(rb"\1double \2", header)
    body = re.sub(rb"\n\s*\n", b"\n", escaped(body)).lstrip() if text else body
    try:
        ply = library.PlyData.read(io.BytesIO(header + body)) if text else _binary(header, body)
    except library.PlyElementParseError:
        if not text:
            raise
        # Whole numbers may be written as 255.0 or 2.55e+02.
        ply = library.PlyData.read(io.BytesIO(header + re.sub(rb"\S+", lambda x: b"%.17g" % float(x[0]), body)))
    elements = {x.name: {p.name: np.array(x[p.name]) for p in x.properties} for x in ply.elements}
    for element, name in wide:
        column = elements[element][name]
        if column.dtype == object:
            elements[element][name] = _lists([_narrowed(row, bool(text)) for row in column])
        else:
            elements[element][name] = _narrowed(column, bool(text))
    return ply, elements


def _binary(header: bytes, body: bytes) -> Any:
    """plyfile reads row by row, unless it can map a real file and knows the length of each list."""
    library = Ply.library()
    with suppress(OSError, library.PlyElementParseError), tempfile.TemporaryFile() as file:
        file.writelines([header, body])
        file.seek(0)
        return library.PlyData.read(file, known_list_len={"face": dict.fromkeys(_CORNERS, 3)})
    return library.PlyData.read(io.BytesIO(header + body))


def _narrowed(values: np.ndarray, from_text: bool) -> np.ndarray:
    whole = values if from_text else values.view(values.dtype.str.replace("f", "i"))
    return whole.astype(np.int32 if (np.abs(whole) < 2**31).all() else float)


def _spelt(name: str) -> str:
    return decode_name(unescaped(name.encode()))


def _lists(rows: list[np.ndarray]) -> np.ndarray:
    return np.fromiter(rows, object, len(rows))


def _unstripped(strips: np.ndarray, *_: np.ndarray) -> np.ndarray:
    """Cut triangle strips, each ended by -1, into triangles. Every second one is turned."""
    triangles = []
    for indices in strips:
        for strip in np.split(indices, np.flatnonzero(indices < 0)):
            strip = strip[strip >= 0]
            triangles += [strip[i : i + 3][:: -1 if i % 2 else 1] for i in range(len(strip) - 2)]
    return _lists(triangles)


def _turned(column: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Reverse the corners in a property that has values for each corner, as texture coordinates do."""
    if column.dtype != object or any(len(row) % max(size, 1) for row, size in zip(column, sizes, strict=True)):
        return column
    return _lists(
        [row.reshape(size, -1)[::-1].ravel() if len(row) else row for row, size in zip(column, sizes, strict=True)]
    )


def _element(name: str, columns: dict[str, np.ndarray]) -> Any:
    count = len(next(iter(columns.values())))
    table = np.empty(count, [(key, x.dtype.newbyteorder("<")) for key, x in columns.items()])
    for key, column in columns.items():
        table[key] = column
    lists = {key: x for key, x in columns.items() if x.dtype == object and count}
    lengths = {key: "u1" if max(map(len, x)) < 256 else "u4" for key, x in lists.items()}
    return Ply.library().PlyElement.describe(table, name, lengths, {k: x[0].dtype.str[1:] for k, x in lists.items()})


def _save(path: Path, elements: dict[str, Any], comments: list[str], facts: list[str], system: str | None) -> None:
    if system:  # Where Slicer looks for it
        comments = [*([] if stated_system(" ".join(comments + facts).encode()) else [f"SPACE={system}"]), *comments]
    described = [_element(name, x) for name, x in elements.items() if x]
    content = io.BytesIO()
    Ply.library().PlyData(described, byte_order="<", comments=comments, obj_info=facts).write(content)
    header, end, body = content.getvalue().partition(b"\nend_header\n")
    with replacing(path) as file:
        file.writelines([unescaped(header), end, body])
