"""Read a file of any kind that `warp` carries or `register` matches: points, a mesh or an image.

This is the one module that offers landmark files as such objects, so it imports both `readers/` and `objects/`.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from .atomic import open_atomically, write_text
from .faults import name_file_in_errors
from .objects.files import ObjectReadOptions, file_ending
from .objects.images import IMAGE_CLASSES, Image, image_endings
from .objects.meshes import MESH_CLASSES, FreeSurfer, Mesh, mesh_endings
from .objects.points import PointArray, Points, PointValues, as_points
from .readers import read_landmarks
from .readers.formats import FORMAT_BY_ENDING
from .writers import LANDMARK_ENDINGS, landmarks_text

SUPPORTED_OBJECTS = (
    f"points (.npy and landmark files), meshes ({' '.join(MESH_CLASSES)} and FreeSurfer's surfaces) "
    f"and images ({' '.join(IMAGE_CLASSES)})"
)


class LandmarkFile(Points):
    """Present all the landmarks of all the shapes in a landmark file as one set of points."""

    endings = (*LANDMARK_ENDINGS, ".npy")

    def __init__(self, path: Path, reading: ObjectReadOptions) -> None:
        self.landmarks = read_landmarks(path)
        self.points = as_points(self.landmarks.shapes)
        self.system = self.landmarks.coordinate_system

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        """Write the shapes with their landmarks at `points`, in the format that the ending of `path` names.

        Landmarks have no faces to turn and no place for values, so `mirrored` and `fields` are ignored.
        """
        shapes = points.reshape(self.landmarks.shapes.shape)
        moved_landmarks = replace(self.landmarks, shapes=shapes, coordinate_system=self.system)

        if file_ending(path) == ".npy":
            with open_atomically(path) as file:
                np.save(file, moved_landmarks.shapes)
        else:
            write_text(path, landmarks_text(moved_landmarks, path.suffix.lower()))


def read_object(path: Path, reading: ObjectReadOptions | None = None) -> Points | Image:
    """Read points, a mesh or an image, in the format that the file's ending names.

    A file with an unknown ending is refused, unless its first bytes are those of a FreeSurfer surface. `reading`
    settles where the object lies if its file is ambiguous, and None gives the defaults.
    """
    if not path.is_file():
        problem = "is not a file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}")
    if reading is None:
        reading = ObjectReadOptions()

    object_class = _class_for_ending(file_ending(path))
    if object_class is LandmarkFile:  # Its errors name the file already.
        return LandmarkFile(path, reading)

    with name_file_in_errors(path):
        if object_class is not None:
            return object_class(path, reading)
        if FreeSurfer.is_surface_file(path):
            return FreeSurfer(path, reading)
        if file_ending(path) == ".img":
            raise InputError(f"it has only the voxels of an image. Give its header, {path.stem}.hdr")
        raise InputError(f"it has an unknown ending. slddmm reads {SUPPORTED_OBJECTS}")


def _class_for_ending(ending: str) -> type[Points | Image] | None:
    """Return the class that reads files with this ending, if any.

    Where landmark files share an ending with an array or a mesh, the array or the mesh wins.
    """
    classes: dict[str, type[Points | Image]] = dict.fromkeys(FORMAT_BY_ENDING, LandmarkFile)
    classes[".npy"] = PointArray
    classes[".mrk.json"] = LandmarkFile
    classes.update(MESH_CLASSES)
    classes.update(IMAGE_CLASSES)
    return classes.get(ending)


def output_endings(source: Points | Image) -> tuple[str, ...]:
    """List the file endings that an object can be written with, those of its own format first."""
    if isinstance(source, Image):
        return image_endings(source)
    if isinstance(source, Mesh):
        return mesh_endings(source)
    return source.endings
