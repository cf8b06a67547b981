"""What `warp` carries: points, meshes and images. Each is written again as it was read, in a new place."""

from pathlib import Path

from ...errors import InputError
from ..faults import unreadable
from ..readers.formats import BY_ENDING
from .images import NIFTI, PICTURES, Image, Nifti, Picture
from .meshes import Obj, Surface
from .points import LandmarkFile, PointArray, Points, ending_of
from .vtk import VTK, Dataset

KNOWN = (
    "points (.npy and landmark files), meshes (.ply .obj .stl .vtk .vtp .vtu) "
    f"and images ({' '.join(PICTURES + NIFTI)})"
)


def read_object(path: Path) -> Points | Image:
    kinds: dict[str, type[Points | Image]] = dict.fromkeys(BY_ENDING, LandmarkFile)
    kinds |= {".npy": PointArray, ".mrk.json": LandmarkFile, ".obj": Obj, ".ply": Surface, ".stl": Surface}
    kinds |= dict.fromkeys(VTK, Dataset) | dict.fromkeys(PICTURES, Picture) | dict.fromkeys(NIFTI, Nifti)
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if not (kind := kinds.get(ending_of(path))):
        raise InputError(f"{path} has an unknown ending. warp takes {KNOWN}")
    try:
        return kind(path)
    except InputError as error:
        raise InputError(str(error) if kind is LandmarkFile else f"{path}: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None
