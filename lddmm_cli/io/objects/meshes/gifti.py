"""Read and write GIFTI surfaces, through nibabel."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....extras import extra
from ....notices import warn
from ...atomic import replacing
from ...faults import damage_as_error
from ...memory import read_whole, require_memory
from ..files import Reading
from ..points import PointValues, as_points
from .mesh import COLOURS, NORMALS, UNUSED, VALUES, Mesh, PlainMesh, Polygons, require_corners

# NIfTI's intents
_POINTSET = 1008
_TRIANGLE = 1009
_VECTOR = 1007
_RGB = 2003
_RGBA = 2004
_SCANNER = 1


class Gifti(Mesh):
    endings = (".gii", ".surf.gii")
    holds = (COLOURS, VALUES, UNUSED)
    system = "RAS"

    @staticmethod
    def library() -> Any:
        return extra("nibabel.gifti", "nifti", "a GIFTI file")

    def __init__(self, path: Path, reading: Reading) -> None:
        library = self.library()
        raw = read_whole(path, "reading it", "Simplify the mesh")
        for tag in re.findall(rb"<DataArray\s[^>]*", raw):
            size = math.prod(map(float, re.findall(rb"""Dim\d\s*=\s*["'](\d+)""", tag)))
            require_memory(16 * size, "an array in it", "Simplify the mesh")
        with damage_as_error("a GIFTI file"):
            self.image = library.GiftiImage.from_file_map(
                library.GiftiImage.make_file_map({"image": str(path)}), mmap=False
            )
            points, triangles = (self.image.get_arrays_from_intent(x) for x in (_POINTSET, _TRIANGLE))
            if len(points) != 1 or len(triangles) > 1:
                raise InputError(
                    f"it has {len(points)} sets of vertices, and a surface has one. Is it a map of values?"
                )
            self.points = as_points(points[0].data.reshape(len(points[0].data), 3))
            self.polygons = Polygons.of(triangles[0].data.reshape(-1, 3) if triangles else [])
            if _lies_elsewhere(points[0]) and not reading.as_stored:
                warn(
                    f"{path} names a transform to its scan, which is not applied. If the landmarks lie in the scan, "
                    "convert the surface with FreeSurfer's mris_convert --to-scanner; if not, give --as-stored"
                )
        require_corners(self.polygons.corners, len(self.points))
        self.path = path
        self.arrays = [x for x in self.image.darrays if x.intent != _VECTOR or "normal" not in _name(x).lower()]
        self.stale = [NORMALS] if len(self.arrays) < len(self.image.darrays) else []

    def surface(self) -> tuple[PlainMesh, list[str]]:
        colours = None
        values = {}
        others = ["the labels' names"] if self.image.labeltable.labels else []
        for index, array in enumerate(self.arrays):
            name = _name(array) or f"array {index + 1}"
            data = array.data
            if array.intent in (_RGB, _RGBA) and data.shape in [(len(self.points), 3), (len(self.points), 4)]:
                colours = np.rint(np.clip(data * (255 if data.dtype.kind == "f" else 1), 0, 255)).astype(np.uint8)
            elif data.size == len(data) == len(self.points) and name not in values:
                values[name] = data.ravel()
            elif array.intent not in (_POINTSET, _TRIANGLE):
                others.append(name)
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system, colours, values), others

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        library = self.library()
        new = {_POINTSET: points, _TRIANGLE: self.faces[:, :: -1 if mirrored else 1]}
        arrays = [
            library.GiftiDataArray(_held(new.get(x.intent, x.data)), x.intent, coordsys=x.coordsys, meta=x.meta)
            for x in self.arrays
            if _name(x) not in fields
        ]
        _save(path, arrays, fields, meta=self.image.meta, labeltable=self.image.labeltable)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        parts = {_POINTSET: surface.points, _TRIANGLE: surface.polygons.triangles()}
        if surface.colours is not None:
            parts[_RGBA if surface.colours.shape[1] == 4 else _RGB] = surface.colours / 255
        arrays = [cls.library().GiftiDataArray(_held(x), intent) for intent, x in parts.items() if len(x)]
        _save(path, arrays, surface.values)


def _name(array: Any) -> str:
    return str(array.meta.get("Name", ""))


def _lies_elsewhere(points: Any) -> bool:
    system = points.coordsys
    offset = any(float(points.meta.get(f"VolGeomC_{axis}") or 0) for axis in "RAS")
    to_scanner = system.xformspace == _SCANNER and not np.allclose(np.reshape(system.xform, (4, 4)), np.eye(4))
    return system.dataspace != _SCANNER and (offset or to_scanner)


def _held(values: np.ndarray) -> np.ndarray:
    """Convert to one of the three types that GIFTI has."""
    return values if values.dtype == np.uint8 else values.astype(np.float32 if values.dtype.kind == "f" else np.int32)


def _save(path: Path, arrays: list[Any], values: Mapping[str, np.ndarray], **kept: Any) -> None:
    library = Gifti.library()
    named = [library.GiftiDataArray(_held(x), "shape", meta={"Name": name}) for name, x in values.items()]
    with replacing(path) as file:
        file.write(library.GiftiImage(darrays=arrays + named, **kept).to_bytes())
