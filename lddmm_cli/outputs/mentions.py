"""Find the files that an input names, such as a TPS file's photographs, a header's voxels or a mesh's texture."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..config.loader import is_config
from ..errors import InputError
from ..io.memory import read_whole
from ..io.readers.files import surface_kind
from ..io.readers.formats import BY_ENDING
from ..io.readers.text import text_of
from ..notices import muted

_WITH_HEADERS = ".nhdr", ".mhd", ".ply", ".obj"
_HEADER = 2**16  # Bytes
_BETWEEN_FIELDS = re.compile(r"[\r\n\t=\",;<>|]")
_LONGEST = 1000  # Characters of a field that may be a path


def mentioned_files(file: Path, ending: str) -> set[Path]:
    """Return the paths with this `ending` that the text of a file gives, in any field and relative to its folder."""
    text = _text(file)
    paths = set(_paths_in(text, ending, file.resolve().parent))
    if file.suffix.lower() == ".obj":
        for materials in _paths_in(text, ".mtl", file.resolve().parent):
            paths |= mentioned_files(materials, ending)
    return paths


def _text(file: Path) -> str:
    """Return the text in which a file may name others. A config's keys are known, so it needs no search."""
    kind = BY_ENDING.get(file.suffix.lower())
    try:
        if not file.is_file() or is_config(file):
            return ""
        if file.suffix.lower() in _WITH_HEADERS:
            with file.open("rb") as opened:
                return os.fsdecode(opened.read(_HEADER))
        if (kind and kind.binary) or surface_kind(file):
            return ""
        with muted():
            return text_of(read_whole(file, "reading it", ""), file)
    except (InputError, OSError, UnicodeError):
        return ""


def _paths_in(text: str, ending: str, folder: Path) -> Iterator[Path]:
    ending = ending.lower()
    if not ending or ending not in text.lower():
        return
    for field in set(_BETWEEN_FIELDS.split(text)):
        field = field.strip().replace("\\", "/")
        if not field.lower().endswith(ending) or len(field) > _LONGEST or "\0" in field:
            continue
        # A name may have spaces, and so may follow a keyword.
        words = field.split(" ")
        paths = [Path(os.path.normpath(folder / " ".join(words[first:]))) for first in range(len(words))]
        yield from paths
        if "/" in field and not any(map(os.path.exists, paths)):  # It was written on another machine.
            yield folder / field.rpartition("/")[2]
