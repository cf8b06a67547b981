"""Define what `warp` carries: points, meshes and images. Each is written again as it was read, in a new place."""

from pathlib import Path

from ...errors import InputError
from ..faults import unreadable
from ..readers.formats import BY_ENDING
from .files import Reading, ending_of
from .images import IMAGES, Image, image_endings
from .meshes import MESHES, FreeSurfer, Mesh, mesh_endings
from .points import LandmarkFile, PointArray, Points

KNOWN = (
    f"points (.npy and landmark files), meshes ({' '.join(MESHES)} and FreeSurfer's surfaces) "
    f"and images ({' '.join(IMAGES)})"
)


def read_object(path: Path, reading: Reading | None = None) -> Points | Image:
    kinds: dict[str, type[Points | Image]] = dict.fromkeys(BY_ENDING, LandmarkFile)
    kinds |= {".npy": PointArray, ".mrk.json": LandmarkFile, **MESHES, **IMAGES}
    if not path.is_file():
        raise InputError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    kind = kinds.get(ending_of(path))
    try:
        if not (kind := kind or (FreeSurfer if FreeSurfer.recognises(path) else None)):
            raise InputError(f"it has an unknown ending. warp takes {KNOWN}")
        return kind(path, reading or Reading())
    except InputError as error:
        raise InputError(str(error) if kind is LandmarkFile else f"{path}: {error}") from None
    except OSError as error:
        raise unreadable(path, error) from None


def output_endings(thing: Points | Image) -> tuple[str, ...]:
    """List the endings that an object can be written with, those of its own format first."""
    if isinstance(thing, Image):
        return image_endings(thing)
    return mesh_endings(thing) if isinstance(thing, Mesh) else thing.endings
