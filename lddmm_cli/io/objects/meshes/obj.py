"""Read and write Wavefront OBJ.

The file's text is kept, and only its vertices are rewritten, since libraries split vertices at seams, or lose groups
and textures. The lines that matter here are these:

    v X Y Z [R G B]     a vertex, perhaps with a colour
    vn X Y Z            a normal
    f V/T/N V/T/N ...   a face. Each corner has the number of a vertex, and perhaps of a texture point and a normal.
"""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ....core.arrays import Array
from ....errors import InputError
from ...atomic import open_atomically
from ...faults import damage_as_error
from ..files import ObjectReadOptions, find_stated_system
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

_DESCRIPTION = "a mesh in OBJ"  # How errors name the format
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"

_VERTEX_START = re.compile(rb"^[ \t]*v[ \t]", re.MULTILINE)
_VERTEX = re.compile(rb"^[ \t]*v[ \t]+(\S+[ \t]+\S+[ \t]+\S+)", re.MULTILINE)  # Captures the coordinates
_FACE = re.compile(rb"^[ \t]*f[ \t]([^#\r\n]*)", re.MULTILINE)  # Captures the corners
_RUN_OF_FACES = re.compile(rb"(?:^[ \t]*f[ \t].*\n?)++", re.MULTILINE)
_NORMAL_LINE = re.compile(rb"^[ \t]*vn[ \t].*\n?", re.MULTILINE)
_MATERIAL_FILE = re.compile(rb"^mtllib[ \t]+([^\0\n]+)", re.MULTILINE)  # Captures the file's name
_CONTINUED_LINES = re.compile(rb"^([ \t]*[fv][ \t](?:.*\\\r?\n)+)", re.MULTILINE)  # Each ends in a backslash.

# What a `PlainMesh` leaves out, with a pattern for the keyword that starts its lines
_OTHER_CONTENT = {
    "texture coordinates": b"vt",
    "materials": b"usemtl",
    "groups": b"[go]",
    "lines": b"l",
}


class Obj(Mesh):
    """Represent an OBJ file as its vertices and the text around them."""

    endings = (".obj",)
    supported_features = (COLOURS, DOUBLE_PRECISION, POLYGONS, UNUSED_VERTICES)

    surrounding_text: list[bytes]  # P + 1 pieces: the text before the first vertex, and after each one's coordinates

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        text = read_mesh_bytes(path).removeprefix(_BYTE_ORDER_MARK)
        text = _CONTINUED_LINES.sub(_join_lines, text)
        self.path = path
        self.system = find_stated_system(text)
        self.companion_files = [name.strip().decode(errors="replace") for name in _MATERIAL_FILE.findall(text)]

        if _has_keyword(text, b"vn"):
            self.stale_features = [NORMALS]
            text = _NORMAL_LINE.sub(b"", text)
            text = _RUN_OF_FACES.sub(_drop_normal_numbers, text)

        pieces = _VERTEX.split(text)
        self.surrounding_text = pieces[::2]
        vertex_texts = pieces[1::2]
        if not vertex_texts or len(_VERTEX_START.findall(text)) != len(vertex_texts):
            raise InputError("it needs lines `v X Y Z`, each with three numbers: is it cut short?")

        with damage_as_error(_DESCRIPTION):
            coordinates = np.array(b" ".join(vertex_texts).split(), float)
            self.points = as_points(coordinates.reshape(-1, 3))
            self.polygons = _read_polygons(self.surrounding_text)
        require_valid_corners(self.polygons.corners, len(self.points))

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return a `PlainMesh` with the vertices' colours, and the names of what it lacks, such as materials."""
        text = b"".join(self.surrounding_text)
        left_out = [name for name, keyword in _OTHER_CONTENT.items() if _has_keyword(text, keyword)]

        # If all the vertices have three more numbers after their coordinates, or all have four, those are colours.
        extra_words = [_words_on_first_line(piece) for piece in self.surrounding_text[1:]]
        word_counts = {len(words) for words in extra_words}
        colours = None
        if word_counts in ({3}, {4}):
            colours = _read_colours(extra_words)
        elif any(extra_words):
            left_out.append("the numbers after its coordinates")

        return PlainMesh(self.points, self.polygons, self.system, colours), left_out

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the file's text again, with other `points` as its vertices. `fields` are ignored."""
        pieces = [self.surrounding_text[0]]
        for (x, y, z), following_text in zip(points.tolist(), self.surrounding_text[1:], strict=True):
            pieces.append(b"v %.15g %.15g %.15g" % (x, y, z))
            pieces.append(following_text)

        text = b"".join(pieces)
        if mirrored:
            text = _FACE.sub(_reverse_face, text)
        _save(path, text, self.system)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write the vertices and polygons of a `surface` as OBJ, with its colours but not their alpha."""
        coordinate_format = b" %.15g" if surface.points.dtype == float else b" %.9g"
        vertex_format = b"v" + 3 * coordinate_format
        vertex_rows = surface.points
        if surface.colours is not None:
            vertex_format += 3 * b" %.4g"
            vertex_rows = np.column_stack([vertex_rows, surface.colours[:, :3] / 255])

        lines = [vertex_format % tuple(row) for row in vertex_rows.tolist()]
        for corners in surface.polygons.split_corners():
            face_format = b"f" + len(corners) * b" %d"
            lines.append(face_format % tuple(corners + 1))  # OBJ counts from 1.

        _save(path, b"\n".join([*lines, b""]), surface.system)


def _has_keyword(text: bytes, keyword: bytes) -> bool:
    """Tell whether any line of the `text` starts with a word that fits the pattern `keyword`."""
    return re.search(rb"(?m)^[ \t]*%b[ \t]" % keyword, text) is not None


def _join_lines(continued_lines: re.Match[bytes]) -> bytes:
    return re.sub(rb"\\\r?\n", b" ", continued_lines[0])


def _drop_normal_numbers(faces: re.Match[bytes]) -> bytes:
    """Return some lines of faces, in which each corner V//N has become V, and each V/T/N has become V/T."""
    text = re.sub(rb"//-?\d+", b"", faces[0])
    return re.sub(rb"(/-?\d+)/-?\d+", rb"\1", text)


def _reverse_face(face: re.Match[bytes]) -> bytes:
    corners = face[1].split()
    return b"f " + b" ".join(corners[::-1])


def _words_on_first_line(text: bytes) -> list[bytes]:
    line = text.partition(b"\n")[0]
    before_comment = line.partition(b"#")[0]
    return before_comment.split()


def _read_colours(colour_words: list[list[bytes]]) -> NDArray[np.uint8]:
    """Convert each vertex's colour to bytes. The numbers run from 0 to 1, unless one is larger: then to 255."""
    with damage_as_error(_DESCRIPTION):
        colours = np.array(colour_words, float)
        scale = 255 if colours.max() <= 1 else 1
        levels = np.rint(colours * scale)
        return np.clip(levels, 0, 255).astype(np.uint8)


def _read_polygons(surrounding_text: list[bytes]) -> Polygons:
    """Read the faces in the pieces of text around the vertices, of which piece k follows the first k vertices.

    A positive number counts the vertices from 1. A negative one counts back from the last vertex before its face.
    """
    face_texts = []
    earlier_vertex_counts = []
    for vertex_count, piece in enumerate(surrounding_text):
        if b"f" in piece:  # Most pieces are only a line's end, and this is quicker than the pattern.
            faces_in_piece = _FACE.findall(piece)
            face_texts += faces_in_piece
            earlier_vertex_counts += [vertex_count] * len(faces_in_piece)

    sizes = np.array([len(face.split()) for face in face_texts], np.intp)
    vertex_number_text = re.sub(rb"/\S*", b"", b" ".join(face_texts))
    numbers = np.array(vertex_number_text.split(), np.intp)

    counts_at_corners = np.repeat(np.array(earlier_vertex_counts, np.intp), sizes)
    corners = np.where(numbers < 0, counts_at_corners + numbers, numbers - 1)
    return Polygons(corners, sizes)


def _save(path: Path, text: bytes, system: str | None) -> None:
    """Write the `text` of an OBJ file, after a comment that names its coordinate `system` if the text does not."""
    with open_atomically(path) as file:
        if system and not find_stated_system(text):
            file.write(b"# SPACE=%b\n" % system.encode())
        file.write(text)
