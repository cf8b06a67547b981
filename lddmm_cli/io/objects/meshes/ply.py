"""Read and write meshes in PLY, keeping every element and property but the normals.

`ply_file` parses and writes the file, and explains those terms. This module knows what they mean for a mesh.
"""

from pathlib import Path
from types import ModuleType

import numpy as np

from ....core.arrays import Array, Integers
from ....errors import InputError
from ...faults import damage_as_error
from ...text import decode_name
from ..files import ObjectReadOptions, StoredArray, escape_non_ascii, find_stated_system, unescape_non_ascii
from ..points import PointValues, as_points
from .mesh import (
    COLOURS,
    DOUBLE_PRECISION,
    NORMALS,
    POLYGONS,
    UNUSED_VERTICES,
    VALUES,
    Mesh,
    PlainMesh,
    Polygons,
    read_mesh_bytes,
    require_valid_corners,
)
from .ply_file import CORNER_PROPERTIES, Element, PlyContent, import_plyfile, list_column, parse_ply, write_ply

# The customary names of properties
_COORDINATE_PROPERTIES = ("x", "y", "z")
_NORMAL_PROPERTIES = ("nx", "ny", "nz")
_COLOUR_PROPERTIES = ("red", "green", "blue", "alpha")

_TEXTURE_KEYWORD = "texturefile"  # In any letter case, it starts a comment that names the picture of a texture.


class Ply(Mesh):
    """Represent a mesh or a point cloud in a PLY file."""

    endings = (".ply",)
    supported_features = (COLOURS, VALUES, DOUBLE_PRECISION, POLYGONS, UNUSED_VERTICES)

    content: PlyContent  # Without normals. Strips have become faces, if there were no others.
    corner_property: str  # The name of the faces' property that lists their corners, or empty if there is none
    precision: type[np.floating]  # That in which coordinates and new values are written

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return plyfile."""
        return import_plyfile()

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        file_bytes = read_mesh_bytes(path)
        with damage_as_error("a mesh in PLY"):
            self.content = parse_ply(file_bytes)
            elements = self.content.elements
            self.points = _read_points(elements.get("vertex", {}))

            if "tristrips" in elements and "face" not in elements:
                elements["face"] = _strips_to_faces(elements.pop("tristrips"))
            face_element = elements.get("face", {})
            self.corner_property = _find_corner_property(face_element)
            self.polygons = Polygons.of(face_element.get(self.corner_property, ()))
        require_valid_corners(self.polygons.corners, len(self.points))

        self.path = path
        self.system = find_stated_system(file_bytes)
        self.companion_files = _find_texture_files(self.content.comments)

        had_normals = _remove_normals(elements)
        if had_normals:
            self.stale_features = [NORMALS]

        is_single = elements["vertex"]["x"].dtype.str.endswith("f4")
        self.precision = np.float32 if is_single else np.float64

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return a `PlainMesh` with the vertices' colours and values, and the names of what it lacks."""
        vertex_element = self.content.elements["vertex"]
        channels = _find_colour_properties(vertex_element)
        colours = None
        if channels:
            colours = np.column_stack([vertex_element[channel] for channel in channels])

        values = {}
        left_out = []
        for name, column in vertex_element.items():
            if name in _COORDINATE_PROPERTIES or name in channels:
                continue
            if column.dtype == object:
                left_out.append(name)
            else:
                values[_decode_escaped(name)] = column
        left_out += self._name_other_content()

        points = self.points.astype(self.precision)
        return PlainMesh(points, self.polygons, system=self.system, colours=colours, values=values), left_out

    def _name_other_content(self) -> list[str]:
        """Name what the file has besides its vertices' properties and its faces' corners."""
        elements = self.content.elements
        names = []
        if self.companion_files:
            names.append("its texture")
        for name in elements.get("face", {}):
            if name != self.corner_property:
                names.append(f"the faces' {name}")
        for name in elements:
            if name not in ("vertex", "face"):
                names.append(f"the element {name}")
        return names

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the file again in binary, with other `points`, and with the `fields` as properties of the vertices."""
        elements = dict(self.content.elements)

        new_columns = dict(zip(_COORDINATE_PROPERTIES, points.T, strict=True))
        new_columns.update(fields)
        vertex_element = dict(elements["vertex"])
        for name, column in new_columns.items():
            vertex_element[name] = column.astype(self.precision)
        elements["vertex"] = vertex_element

        if self.corner_property:
            elements["face"] = self._face_element_to_write(mirrored=mirrored)
        _save(path, self.content._replace(elements=elements), self.system)

    def _face_element_to_write(self, *, mirrored: bool) -> Element:
        """Return a copy of the faces' properties, with each face reversed if the points have been `mirrored`."""
        face_element = dict(self.content.elements["face"])
        # Triangles may have been read as a 2-D array, which cannot be written.
        face_element[self.corner_property] = list_column(list(face_element[self.corner_property]))

        if mirrored:
            for name, column in face_element.items():
                face_element[name] = _reverse_corners(column, self.polygons.sizes)
        return face_element

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write a `surface` as binary PLY, with its colours and values as properties of the vertices."""
        vertex_element = dict(zip(_COORDINATE_PROPERTIES, surface.points.T, strict=True))
        if surface.colours is not None:
            vertex_element.update(zip(_COLOUR_PROPERTIES, surface.colours.T, strict=False))  # Alpha may be absent.

        for title, values in surface.values.items():
            name = _to_property_name(title)
            if name in vertex_element:
                name += "_"
            if values.dtype.itemsize >= 8:  # PLY has no integers of 64 bits.
                values = values.astype(float)
            vertex_element[name] = values

        elements = {"vertex": vertex_element}
        faces = [corners.astype(np.int32) for corners in surface.polygons.split_corners()]
        if faces:
            elements["face"] = {CORNER_PROPERTIES[0]: list_column(faces)}
        _save(path, PlyContent(elements, comments=[], object_info=[]), surface.system)


def _read_points(vertex_element: Element) -> Array:
    """Return the vertices' coordinates `(P, 3)`, or refuse a file that has none."""
    columns = []
    for axis in _COORDINATE_PROPERTIES:
        if axis not in vertex_element or len(vertex_element[axis]) == 0:
            raise InputError("it has no vertices with x, y and z")
        columns.append(vertex_element[axis])
    return as_points(np.column_stack(columns))


def _find_corner_property(face_element: Element) -> str:
    """Return the name of the property that lists each face's corners, or an empty string if there is none."""
    for name in CORNER_PROPERTIES:
        if name in face_element:
            return name
    return ""


def _find_colour_properties(vertex_element: Element) -> list[str]:
    """Return the names red, green, blue and perhaps alpha if the vertices have those as bytes, and else none."""
    names = []
    for name in _COLOUR_PROPERTIES:
        if name in vertex_element and vertex_element[name].dtype == np.uint8:
            names.append(name)
    if names[:3] != ["red", "green", "blue"]:
        return []
    return names


def _find_texture_files(comments: list[str]) -> list[str]:
    """Return the file's name from each comment of the form `TextureFile NAME`."""
    file_names = []
    for comment in comments:
        if comment.lower().startswith(_TEXTURE_KEYWORD):
            file_name = comment[len(_TEXTURE_KEYWORD) + 1 :].strip()
            file_names.append(_decode_escaped(file_name))
    return file_names


def _remove_normals(elements: dict[str, Element]) -> bool:
    """Remove the normals from every element, and tell whether there were any."""
    had_normals = False
    for element in elements.values():
        for name in _NORMAL_PROPERTIES:
            if name in element:
                del element[name]
                had_normals = True
    return had_normals


def _decode_escaped(name: str) -> str:
    """Return a name from the escaped header as its writer spelt it."""
    return decode_name(unescape_non_ascii(name.encode()))


def _to_property_name(title: str) -> str:
    """Return the title of some values as one word in escaped ASCII, which can name a property."""
    word = "_".join(title.split())
    return escape_non_ascii(word.encode()).decode()


def _strips_to_faces(strip_element: Element) -> Element:
    """Cut triangle strips into an element of triangular faces.

    The element's first property lists the strips' vertices, and -1 ends each strip. Any three vertices in a row make a
    triangle. Every second one is reversed, so that all face the same way.
    """
    strip_column, *_ = strip_element.values()
    triangles = []
    for indices in strip_column:
        for piece in np.split(indices, np.flatnonzero(indices < 0)):
            strip = piece[piece >= 0]
            for start in range(len(strip) - 2):
                triangle = strip[start : start + 3]
                if start % 2 == 1:
                    triangle = triangle[::-1]
                triangles.append(triangle)
    return {CORNER_PROPERTIES[0]: list_column(triangles)}


def _reverse_corners(column: StoredArray, sizes: Integers) -> StoredArray:
    """Reverse each face's corners in a property that has values for each corner, as texture coordinates do.

    `sizes` are the faces' numbers of corners. A property is returned as it is, unless it is a list whose length is a
    multiple of that number in every face.
    """
    if column.dtype != object:
        return column
    for row, size in zip(column, sizes, strict=True):
        if len(row) % max(size, 1) != 0:
            return column

    reversed_rows = []
    for row, size in zip(column, sizes, strict=True):
        if len(row) == 0:
            reversed_rows.append(row)
        else:
            values_by_corner = row.reshape(size, -1)
            reversed_rows.append(values_by_corner[::-1].ravel())
    return list_column(reversed_rows)


def _save(path: Path, content: PlyContent, system: str | None) -> None:
    """Write a PLY file. Unless its header names a coordinate `system`, a first comment does, where Slicer looks."""
    remarks = " ".join(content.comments + content.object_info)
    if system and not find_stated_system(remarks.encode()):
        content = content._replace(comments=[f"SPACE={system}", *content.comments])
    write_ply(path, content)
