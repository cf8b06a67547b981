"""Read and write GLB, the binary form of glTF, through trimesh.

A file has a description in JSON and then its arrays. Its scene is a tree of *nodes*, each of which may place a mesh by
a transform. glTF's unit is the metre, but many programs write millimetres, so coordinates are never rescaled.
"""

import io
import json
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....core.arrays import Array
from ....errors import InputError
from ....extras import import_extra
from ....notices import note
from ....shapes.alignment.motion import Motion
from ...atomic import open_atomically
from ...faults import damage_as_error
from ...landmarks import format_list
from ...memory import require_memory
from ..files import ObjectReadOptions, StoredArray
from ..points import PointValues, as_points
from .mesh import (
    COLOURS,
    NORMALS,
    TOO_LARGE_REMEDY,
    UNUSED_VERTICES,
    Mesh,
    PlainMesh,
    Polygons,
    read_mesh_bytes,
    require_valid_corners,
)

_Description = dict[str, Any]  # A file's JSON

_MAGIC_NUMBER = b"glTF"
_JSON_LENGTH = slice(12, 16)  # Where the file has it
_JSON_START = 20
_TRIANGLE_FAN = 6  # The mode of a mesh that trimesh passes over

# The extensions that change only how a mesh looks have one of these words in their names.
_HARMLESS_EXTENSIONS = ("material", "texture", "light")

# The memory that is asked for each vertex or entry of an array. An allowance, not tuned.
_BYTES_PER_ITEM = 128

_EXPORT_REMEDY = "Save it as PLY, or as plain GLB without compression, as Blender can"


class Glb(Mesh):
    """Represent all the meshes in a GLB file's scene as one, with each where its node puts it."""

    endings = (".glb",)
    supported_features = (COLOURS, UNUSED_VERTICES)

    colours: NDArray[np.uint8] | None  # (P, 4), if every vertex has one

    @staticmethod
    def import_library() -> ModuleType:
        """Import and return trimesh."""
        return import_extra("trimesh", "mesh", "a GLB file")

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        trimesh = self.import_library()
        content = read_mesh_bytes(path)
        if not content.startswith(_MAGIC_NUMBER):
            raise InputError("it is not in GLB, which starts with `glTF`")
        self.path = path

        with damage_as_error("a mesh in GLB"):
            json_length = int.from_bytes(content[_JSON_LENGTH], "little")
            description = json.loads(content[_JSON_START : _JSON_START + json_length])
            _require_plain_arrays(description)
            # trimesh gets no path and no materials, so it looks for no other file.
            scene = trimesh.load_scene(io.BytesIO(content), file_type="glb", skip_materials=True, process=False)
            self._join_nodes(scene)
            self.stale_features = _name_other_content(description, has_colours=self.colours is not None)

        note("GLB files are read in their own units. Those are metres by the standard, but often millimetres")

    def _join_nodes(self, scene: Any) -> None:
        """Take the points, the triangles and the colours of every node in a trimesh scene."""
        placed_meshes = []
        for name, mesh in scene.geometry.items():
            if not hasattr(mesh, "entities"):  # Those are lines.
                nodes = scene.graph.geometry_nodes.get(name, ())
                placed_meshes += [(mesh, scene.graph[node][0]) for node in nodes]
        if not placed_meshes:
            raise InputError("its scene has no mesh")
        vertex_count = sum(len(mesh.vertices) for mesh, _ in placed_meshes)
        require_memory(_BYTES_PER_ITEM * vertex_count, "reading it", TOO_LARGE_REMEDY)

        points = []
        triangles = []
        first_vertex = 0
        for mesh, matrix in placed_meshes:
            faces = np.asarray(getattr(mesh, "faces", ()), np.intp).reshape(-1, 3)
            require_valid_corners(faces, len(mesh.vertices))
            motion = Motion.of(matrix[:3, :3].T, matrix[:3, 3])
            if motion.determinant < 0:
                faces = faces[:, ::-1]
            points.append(motion(np.asarray(mesh.vertices)))
            triangles.append(faces + first_vertex)
            first_vertex += len(mesh.vertices)
        self.points = as_points(np.concatenate(points))
        self.polygons = Polygons.of(np.concatenate(triangles))

        self.colours = None
        colours = [mesh.visual.vertex_colors for mesh, _ in placed_meshes if mesh.visual.kind == "vertex"]
        if sum(map(len, colours)) == vertex_count:
            self.colours = np.concatenate(colours)

    def to_plain_mesh(self) -> tuple[PlainMesh, list[str]]:
        """Return a `PlainMesh` in single precision with the colours, and an empty list of what is left out."""
        return PlainMesh(self.points.astype(np.float32), self.polygons, self.system, self.colours), []

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the triangles and the colours with other `points`, as one node. `fields` are ignored."""
        _save(path, points, self.faces_to_write(mirrored=mirrored), self.colours)

    @classmethod
    def create(cls, path: Path, surface: PlainMesh) -> None:
        """Write the triangles and the colours of a `surface`, in its own units."""
        _save(path, surface.points, surface.polygons.triangulate(), surface.colours)


def _primitives(description: _Description) -> list[_Description]:
    """Return the description of every primitive: a piece of a mesh that has one material."""
    return [primitive for mesh in description.get("meshes", ()) for primitive in mesh["primitives"]]


def _require_plain_arrays(description: _Description) -> None:
    """Refuse a file whose arrays lie elsewhere, are too large, or are packed in a way that trimesh would misread."""
    if any(not buffer.get("uri", "data:").startswith("data:") for buffer in description.get("buffers", ())):
        raise InputError(f"it keeps its arrays in another file, which is not read. {_EXPORT_REMEDY}")

    extensions = description.get("extensionsRequired", ())
    packings = [name for name in extensions if not any(word in name for word in _HARMLESS_EXTENSIONS)]
    if packings:
        raise InputError(f"it needs {format_list(packings)}, which cannot be read. {_EXPORT_REMEDY}")

    arrays = description.get("accessors", ())
    item_count = sum(abs(array["count"]) for array in arrays)
    require_memory(_BYTES_PER_ITEM * float(item_count), "reading it", TOO_LARGE_REMEDY)
    for primitive in _primitives(description):
        positions = arrays[primitive["attributes"]["POSITION"]]
        if "sparse" in positions or "bufferView" not in positions or primitive.get("mode") == _TRIANGLE_FAN:
            raise InputError(f"it has sparse vertices or fans of triangles, which cannot be read. {_EXPORT_REMEDY}")


def _name_other_content(description: _Description, *, has_colours: bool) -> list[str]:
    """Name what a file has that is not read."""
    attributes = {name for primitive in _primitives(description) for name in primitive["attributes"]}
    has_content = {
        NORMALS: "NORMAL" in attributes,
        COLOURS: "COLOR_0" in attributes and not has_colours,
        "its materials and textures": description.get("materials"),
        "its animations": description.get("animations"),
        "its separate nodes": sum("mesh" in node for node in description.get("nodes", ())) > 1,
    }
    return [name for name, is_present in has_content.items() if is_present]


def _save(path: Path, points: StoredArray, faces: StoredArray, colours: NDArray[np.uint8] | None) -> None:
    """Write a GLB file of one mesh, or of a cloud of points if there are no `faces`."""
    trimesh = Glb.import_library()
    if len(faces):
        mesh = trimesh.Trimesh(points, faces, vertex_colors=colours, process=False)
    else:
        mesh = trimesh.PointCloud(points, colors=colours)
    with open_atomically(path) as file:
        file.write(mesh.export(file_type="glb"))
