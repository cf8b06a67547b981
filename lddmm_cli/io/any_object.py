"""Read a file of any kind that `warp` carries. This is the one module that knows both landmark files and objects."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core.arrays import Array
from ..errors import InputError
from .atomic import replacing, write_text
from .faults import blaming_file
from .objects.files import Reading, ending_of
from .objects.images import IMAGES, Image, image_endings
from .objects.meshes import MESHES, FreeSurfer, Mesh, mesh_endings
from .objects.points import PointArray, Points, PointValues, as_points
from .readers import read_landmarks
from .readers.formats import BY_ENDING
from .writers import LANDMARK_ENDINGS, landmarks_text

KNOWN = (
    f"points (.npy and landmark files), meshes ({' '.join(MESHES)} and FreeSurfer's surfaces) "
    f"and images ({' '.join(IMAGES)})"
)


class LandmarkFile(Points):
    endings = (*LANDMARK_ENDINGS, ".npy")

    def __init__(self, path: Path, reading: Reading) -> None:
        self.landmarks = read_landmarks(path)
        self.points, self.system = as_points(self.landmarks.shapes), self.landmarks.coordinate_system

    def write(self, path: Path, points: Array, mirrored: bool, fields: PointValues) -> None:
        moved = replace(
            self.landmarks, shapes=points.reshape(self.landmarks.shapes.shape), coordinate_system=self.system
        )
        if ending_of(path) != ".npy":
            return write_text(path, landmarks_text(moved, path.suffix.lower()))
        with replacing(path) as file:
            np.save(file, moved.shapes)


def read_object(path: Path, reading: Reading | None = None) -> Points | Image:
    """Read points, a mesh or an image, in the format that the file's ending names."""
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    kinds: dict[str, type[Points | Image]] = dict.fromkeys(BY_ENDING, LandmarkFile)
    kinds |= {".npy": PointArray, ".mrk.json": LandmarkFile, **MESHES, **IMAGES}
    kind = kinds.get(ending_of(path))
    if kind is LandmarkFile:  # Its errors name the file already.
        return LandmarkFile(path, reading or Reading())
    with blaming_file(path):
        if kind is None and not FreeSurfer.recognises(path):
            raise InputError(f"it has an unknown ending. warp takes {KNOWN}")
        return (kind or FreeSurfer)(path, reading or Reading())


def output_endings(thing: Points | Image) -> tuple[str, ...]:
    """List the endings that an object can be written with, those of its own format first."""
    if isinstance(thing, Image):
        return image_endings(thing)
    return mesh_endings(thing) if isinstance(thing, Mesh) else thing.endings
