"""Define what the formats of meshes and images share."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ...errors import ComputationError
from ...notices import warn
from ..atomic import replacing
from ..landmarks import listing

VOXEL_ENDINGS = {".nhdr": ".raw.gz", ".mhd": ".zraw"}  # Of the file that is written beside a header
_HEADER = 2000  # Bytes, in which 3D Slicer says SPACE=RAS or SPACE=LPS


@dataclass(frozen=True)
class Reading:
    """Hold what settles where an object lies, when its file can be understood in more than one way."""

    as_stored: bool = False  # Whether to ignore an EXIF orientation, a scan's unit and FreeSurfer's offset
    form: str | None = None  # Of NIfTI: qform or sform
    as_slicer: bool = False  # Whether the landmarks were placed where 3D Slicer shows the image
    unit: str = "mm"  # The landmarks'


def ending_of(path: Path) -> str:
    name = path.name.lower()
    double = ".nii.gz", ".mrk.json", ".seg.nrrd", ".surf.gii"
    return next((x for x in double if name.endswith(x)), path.suffix.lower())


def stated_system(header: bytes) -> str | None:
    return found[1].decode() if (found := re.search(rb"SPACE=(RAS|LPS)", header[:_HEADER])) else None


def escaped(header: bytes) -> bytes:
    """Make a header ASCII, for a library that takes nothing else. `unescaped` undoes that."""
    return re.sub(rb"[\x80-\xff]", lambda x: b"%%~%02X" % x[0][0], header)


def unescaped(header: bytes) -> bytes:
    return re.sub(rb"%~([89A-F][0-9A-F])", lambda x: bytes.fromhex(x[1].decode()), header)


def warn_of_losses(source: Path, ending: str, losses: Iterable[str]) -> None:
    if named := listing(losses, 20):
        warn(f"written as {ending or 'it was'}, {source.name} loses: {named}")


@contextmanager
def staging(path: Path) -> Iterator[Path]:
    """Give a library that writes by name a place to do so. What it writes there then goes beside `path`."""
    with tempfile.TemporaryDirectory(prefix=".", dir=path.resolve().parent) as folder:
        try:
            yield (staged := Path(folder, path.name).with_suffix(path.suffix.lower()))
        except OSError as error:
            raise ComputationError(f"{path} could not be written: {error.strerror or error}") from None
        for written in sorted(Path(folder).iterdir(), key=lambda x: x == staged):  # A header goes after its data.
            target = path if written == staged else path.with_name(written.name)
            with replacing(target) as file, written.open("rb") as content:
                shutil.copyfileobj(content, file)
