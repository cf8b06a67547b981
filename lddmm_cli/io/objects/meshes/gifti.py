"""Read and write GIFTI surfaces through nibabel.

A GIFTI file is XML with a list of arrays. Each has an intent, a code that says whether it holds the vertices, the
triangles, colours or something else.
"""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ....notices import warn
from ....shapes.alignment.motion import Motion
from ...atomic import open_atomically
from ...faults import damage_as_error
from ...memory import require_memory
from ..files import ObjectReadOptions, StoredArray
from ..points import PointValues, as_points
from .mesh import (
    COLOURS,
    NORMALS,
    TOO_LARGE_REMEDY,
    UNUSED_VERTICES,
    VALUES,
    PlainMesh,
    Polygons,
    read_mesh_bytes,
    require_valid_corners,
)
from .scanner import ASSUMED_AXES, UNMOVED, ScannerMesh, is_unmoved, tkregister_to_scanner

if TYPE_CHECKING:
    from nibabel.gifti import GiftiDataArray, GiftiImage

_DESCRIPTION = "a GIFTI file"  # How errors name the format

# The intents of arrays, which are NIfTI's
_VECTOR_INTENT = 1007
_POINTSET_INTENT = 1008
_TRIANGLE_INTENT = 1009
_RGB_INTENT = 2003
_RGBA_INTENT = 2004

# NIfTI's codes for coordinates. FreeSurfer calls its own unknown.
_UNKNOWN_SPACE = 0
_SCANNER_SPACE = 1

# The memory that is asked for each value of an array. An allowance, not tuned: two copies in double precision.
_BYTES_PER_VALUE = 16


class Gifti(ScannerMesh):
    """Represent a GIFTI surface, with the arrays of values that its file has besides."""

    endings = (".gii", ".surf.gii")
    supported_features = (COLOURS, VALUES, UNUSED_VERTICES)

    image: "GiftiImage"  # The whole file
    arrays: "list[GiftiDataArray]"  # All its arrays but normals

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return nibabel's module for GIFTI."""
        return import_extra("nibabel.gifti", "nifti", _DESCRIPTION)

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        gifti = self.import_library()
        _require_room_for_arrays(read_mesh_bytes(path))
        self.path = path

        with damage_as_error(_DESCRIPTION):
            file_map = gifti.GiftiImage.make_file_map({"image": str(path)})
            self.image = gifti.GiftiImage.from_file_map(file_map, mmap=False)
            self._read_geometry(reading)
        require_valid_corners(self.polygons.corners, len(self.points))

        self.arrays = [array for array in self.image.darrays if not _holds_normals(array)]
        if len(self.arrays) < len(self.image.darrays):
            self.stale_features = [NORMALS]

    def _read_geometry(self, reading: ObjectReadOptions) -> None:
        """Take the points and the polygons from the file's arrays, and move them into their scan."""
        vertex_arrays = self.image.get_arrays_from_intent(_POINTSET_INTENT)
        triangle_arrays = self.image.get_arrays_from_intent(_TRIANGLE_INTENT)
        if len(vertex_arrays) != 1 or len(triangle_arrays) > 1:
            raise InputError(
                f"it has {len(vertex_arrays)} sets of vertices, and a surface has one. Is it a map of values?"
            )

        vertices = vertex_arrays[0]
        vertices.coordsys.xform = np.reshape(vertices.coordsys.xform, (4, 4))  # Some files have it on one line.
        self.points = as_points(vertices.data.reshape(len(vertices.data), 3))
        if triangle_arrays:
            self.polygons = Polygons.of(triangle_arrays[0].data.reshape(-1, 3))
        else:
            self.polygons = Polygons.of([])

        if not reading.as_stored:
            self._move_to_scanner(_find_transform(vertices), reading)

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return a `PlainMesh` with the vertices' colours and values, and the names of the arrays that it lacks."""
        vertex_count = len(self.points)
        colours = None
        values = {}
        left_out = []
        if self.image.labeltable.labels:
            left_out.append("the labels' names")

        for number, array in enumerate(self.arrays, start=1):
            name = _array_name(array) or f"array {number}"
            data = array.data
            if _holds_colours(array, vertex_count):
                colours = _to_colour_bytes(data)
            elif data.size == len(data) == vertex_count and name not in values:
                values[name] = data.ravel()
            elif array.intent not in (_POINTSET_INTENT, _TRIANGLE_INTENT):
                left_out.append(name)

        points = self.points.astype(np.float32)
        return PlainMesh(points, self.polygons, system=self.system, colours=colours, values=values), left_out

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the file's arrays again with other `points`. Each of the `fields` replaces any array of its name."""
        gifti = self.import_library()
        vertices, faces = self._as_stored(points, mirrored=mirrored)
        new_data: dict[int, StoredArray] = {_POINTSET_INTENT: vertices, _TRIANGLE_INTENT: faces}

        arrays = []
        for array in self.arrays:
            if _array_name(array) not in fields:
                data = _to_gifti_type(new_data.get(array.intent, array.data))
                arrays.append(gifti.GiftiDataArray(data, array.intent, coordsys=array.coordsys, meta=array.meta))
        arrays += _value_arrays(fields)

        _save(path, gifti.GiftiImage(darrays=arrays, meta=self.image.meta, labeltable=self.image.labeltable))

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write a `surface`, which must be in RAS, as a GIFTI file of triangles in single precision."""
        gifti = cls.import_library()
        data_by_intent: dict[int, StoredArray] = {
            _POINTSET_INTENT: surface.points,
            _TRIANGLE_INTENT: surface.polygons.triangulate(),
        }
        if surface.colours is not None:
            has_alpha = surface.colours.shape[1] == 4
            colour_intent = _RGBA_INTENT if has_alpha else _RGB_INTENT
            data_by_intent[colour_intent] = surface.colours / 255

        arrays = []
        for intent, data in data_by_intent.items():
            if len(data) > 0:
                arrays.append(gifti.GiftiDataArray(_to_gifti_type(data), intent))
        arrays += _value_arrays(surface.values)

        _save(path, gifti.GiftiImage(darrays=arrays))


def _require_room_for_arrays(content: bytes) -> None:
    """Refuse a file whose XML declares an array that is too large for memory."""
    for tag in re.findall(rb"<DataArray\s[^>]*", content):
        lengths = re.findall(rb"""Dim\d\s*=\s*["'](\d+)""", tag)
        value_count = math.prod(map(float, lengths))
        require_memory(_BYTES_PER_VALUE * value_count, "an array in it", TOO_LARGE_REMEDY)


def _array_name(array: "GiftiDataArray") -> str:
    """Return the `Name` in a GIFTI array's metadata, or an empty string if it has none."""
    return str(array.meta.get("Name", ""))


def _holds_normals(array: "GiftiDataArray") -> bool:
    """Tell whether a GIFTI array holds normals: its intent is vectors, and its name contains "normal" in any case."""
    return array.intent == _VECTOR_INTENT and "normal" in _array_name(array).lower()


def _holds_colours(array: "GiftiDataArray", vertex_count: int) -> bool:
    """Tell whether a GIFTI array has an RGB or RGBA intent, and three or four values for each vertex."""
    if array.intent not in (_RGB_INTENT, _RGBA_INTENT):
        return False
    return array.data.shape in [(vertex_count, 3), (vertex_count, 4)]


def _find_transform(vertices: "GiftiDataArray") -> Motion:
    """Return the motion that takes the vertices into their scan, and warn if the file leaves that in doubt.

    A recent `mris_convert` says whether the vertices are in the scanner's coordinates, and else gives the matrix to
    them. An older one only notes the scan's geometry, and does so even with `--to-scanner`. A matrix to a standard
    space, such as Talairach's, would change the shape, and is never applied.
    """
    system = vertices.coordsys
    if system.dataspace == _SCANNER_SPACE:
        return UNMOVED

    noted_motion = _read_noted_geometry(vertices.meta)
    if system.xformspace == _SCANNER_SPACE:
        # niworkflows and sMRIPrep move the vertices and clear the noted geometry, but leave the matrix.
        was_applied = "VolGeomWidth" in vertices.meta and is_unmoved(noted_motion)
        return UNMOVED if was_applied else Motion.of(system.xform[:3, :3].T, system.xform[:3, 3])

    if is_unmoved(noted_motion):
        return UNMOVED
    if system.dataspace != _UNKNOWN_SPACE:
        warn(
            "a GIFTI surface notes the geometry of a FreeSurfer scan, but says that it lies in another space, and is "
            "left there. If it lies apart from its scan, convert the original with mris_convert --to-scanner"
        )
        return UNMOVED

    warn(
        "a GIFTI surface does not say whether it lies in its FreeSurfer scan already, and is moved there. That is "
        "wrong if an older mris_convert made it with --to-scanner. Then use the original"
    )
    return noted_motion


def _read_noted_geometry(notes: Mapping[str, str]) -> Motion:
    """Return the motion into the scan that FreeSurfer has described in the vertices' metadata, if it has."""
    rows = np.vstack([ASSUMED_AXES, np.zeros(3)])  # The three axes of the voxels, and the centre
    for row, name in zip(rows, "XYZC", strict=True):
        for column, direction in enumerate("RAS"):
            row[column] = float(notes.get(f"VolGeom{name}_{direction}") or row[column])
    return tkregister_to_scanner(rows[:3], rows[3])


def _to_colour_bytes(colours: StoredArray) -> NDArray[np.uint8]:
    """Convert colours to bytes. Real numbers run from 0 to 1, and whole numbers from 0 to 255."""
    scale = 255 if colours.dtype.kind == "f" else 1
    levels = np.clip(colours * scale, 0, 255)
    return np.rint(levels).astype(np.uint8)


def _to_gifti_type(values: StoredArray) -> StoredArray:
    """Convert to one of the three types that GIFTI has: uint8, float32 or int32."""
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind == "f":
        return values.astype(np.float32)
    return values.astype(np.int32)


def _value_arrays(values: Mapping[str, StoredArray]) -> "list[GiftiDataArray]":
    """Make a named GIFTI array of each set of values on the vertices."""
    gifti = Gifti.import_library()
    arrays = []
    for name, numbers in values.items():
        arrays.append(gifti.GiftiDataArray(_to_gifti_type(numbers), intent="shape", meta={"Name": name}))
    return arrays


def _save(path: Path, image: "GiftiImage") -> None:
    """Write a GIFTI image to the path, atomically."""
    with open_atomically(path) as file:
        file.write(image.to_bytes())
