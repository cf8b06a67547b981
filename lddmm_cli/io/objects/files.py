"""Define what the formats of points, meshes and images share: options, endings, headers and safe writing."""

import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ...errors import ComputationError
from ...notices import warn
from ..atomic import open_atomically
from ..landmarks import format_list

StoredArray = NDArray[Any]  # Values of whichever type their file has, such as bytes, 16-bit integers or floats

# For each format whose header is a file of its own, the ending of the file of voxels that is written beside it
VOXEL_FILE_ENDINGS = {".nhdr": ".raw.gz", ".mhd": ".zraw"}

_DOUBLE_ENDINGS = (".nii.gz", ".mrk.json", ".seg.nrrd", ".surf.gii")

# How many of a file's first bytes are searched for 3D Slicer's SPACE=RAS or SPACE=LPS. A round number, not tuned.
_SEARCHED_BYTES = 2000

# How many losses a warning names before it only counts them. A round number, not tuned.
_MAX_NAMED_LOSSES = 20


@dataclass(frozen=True)
class ObjectReadOptions:
    """Hold the options that settle where an object lies, when its file can be understood in more than one way."""

    as_stored: bool = False  # Whether to ignore an EXIF orientation, a scan's unit and a surface's transform
    as_stored_option: str | None = None  # What messages call the option that sets `as_stored`, if the command has one
    form: str | None = None  # What places a NIfTI image: its qform, its sform, or its sform with pixdim's voxel size
    form_option: str = "--form"  # What messages call the option that sets `form`
    as_slicer: bool = False  # Whether the landmarks were placed where 3D Slicer shows the image
    unit: str = "mm"  # The landmarks' unit of length, to which a scan that states its own is converted

    def advise_as_stored(self, condition: str) -> str:
        """Return a further sentence for a note, on when to set `as_stored`, or nothing if the command cannot set it.

        `condition` starts the sentence, as in "If it was digitised unturned".
        """
        if self.as_stored_option is None:
            return ""
        return f". {condition}, give {self.as_stored_option}"


def file_ending(path: Path) -> str:
    """Return the ending that names a file's format, in lower case: ".ply", or a known double one such as ".nii.gz"."""
    name = path.name.lower()
    for ending in _DOUBLE_ENDINGS:
        if name.endswith(ending):
            return ending
    return path.suffix.lower()


def find_stated_system(content: bytes) -> str | None:
    """Return "RAS" or "LPS" if the start of a file's `content` names that system as 3D Slicer does, and else None."""
    match = re.search(rb"SPACE=(RAS|LPS)", content[:_SEARCHED_BYTES])
    if match is None:
        return None
    return match[1].decode()


def escape_non_ascii(header: bytes) -> bytes:
    """Return a header in ASCII, for a library that takes nothing else.

    Each other byte becomes `%~` and its two hexadecimal digits. `unescape_non_ascii` undoes that.
    """
    return re.sub(rb"[\x80-\xff]", _escape_byte, header)


def unescape_non_ascii(header: bytes) -> bytes:
    """Return a header with the bytes restored that `escape_non_ascii` replaced."""
    return re.sub(rb"%~([89A-F][0-9A-F])", _unescape_byte, header)


def _escape_byte(match: re.Match[bytes]) -> bytes:
    """Return the escape for a matched byte: `%~` and then its value in two hexadecimal digits."""
    return b"%%~%02X" % ord(match[0])


def _unescape_byte(match: re.Match[bytes]) -> bytes:
    """Return the byte whose hexadecimal digits are the first group of a matched escape."""
    return bytes.fromhex(match[1].decode())


def warn_of_losses(source: Path, ending: str, losses: Iterable[str]) -> None:
    """Warn of the `losses`, if any, that the file `source` suffers when it is written with this `ending`.

    Each loss is a phrase such as "its colour profile". The ending is empty for an output that has none.
    """
    loss_list = format_list(losses, max_shown=_MAX_NAMED_LOSSES)
    if loss_list:
        warn(f"written as {ending or 'it was'}, {source.name} loses: {loss_list}")


@contextmanager
def stage_output(path: Path) -> Iterator[Path]:
    """Yield a temporary path at which a library that writes only by name can write the output `path`.

    If the block succeeds, that file replaces `path`, and any other file that the library put in the temporary folder
    goes beside `path`. Each is written whole or not at all.
    """
    with tempfile.TemporaryDirectory(prefix=".", dir=path.resolve().parent) as folder:
        staged_path = Path(folder, path.name).with_suffix(path.suffix.lower())
        try:
            yield staged_path
        except OSError as error:
            raise ComputationError(f"{path} could not be written: {error.strerror or error}") from None

        # The output itself may be a header, and so goes last, after its data.
        staged_files = list(Path(folder).iterdir())
        for staged_file in staged_files:
            if staged_file != staged_path:
                _copy_atomically(staged_file, path.with_name(staged_file.name))
        if staged_path in staged_files:
            _copy_atomically(staged_path, path)


def _copy_atomically(source: Path, target: Path) -> None:
    """Copy a file's bytes to `target`, so that the target is never left half written."""
    with open_atomically(target) as target_file, source.open("rb") as source_file:
        shutil.copyfileobj(source_file, target_file)
