"""Find the files that an input names, such as a TPS file's photographs, a header's voxels or a mesh's texture.

No format is parsed. The text is split into fields, and each field with the right ending is taken for a path, in every
way in which it could be one. Many of the paths that are found need not exist.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from ..config.loader import has_config_ending
from ..errors import InputError
from ..io.memory import read_whole_file
from ..io.readers.files import surface_kind
from ..io.readers.formats import FORMAT_BY_ENDING
from ..io.text import decode_text
from ..notices import mute_notices

# The scans and meshes that begin with a header of text, which may name other files.
_ENDINGS_WITH_HEADERS = ".nhdr", ".mhd", ".ply", ".obj"
# So many bytes of those are searched. A round number, meant to hold any header.
_HEADER_BYTES = 2**16
# What ends a field. A space does not, since a file's name may have spaces.
_FIELD_SEPARATORS = re.compile(r"[\r\n\t=\",;<>|]")
# A field with more characters than this is taken for no path. A round number.
_LONGEST_PATH = 1000


def mentioned_files(file: Path, ending: str) -> set[Path]:
    """Return the absolute paths with this `ending`, such as ".jpg", that the text of a `file` may be naming.

    A relative name is taken from the file's folder, and no path need exist. An OBJ mesh also names whatever its files
    of materials name. A file that cannot be read names nothing.
    """
    text = _searchable_text(file)
    folder = file.resolve().parent
    paths = set(_paths_in(text, ending, folder))

    if file.suffix.lower() == ".obj":
        for materials_file in _paths_in(text, ".mtl", folder):
            paths |= mentioned_files(materials_file, ending)
    return paths


def _searchable_text(file: Path) -> str:
    """Return the text in which a file may name others: its header, all of it, or "" if it has no such text.

    A config's keys are known, so it needs no search.
    """
    ending = file.suffix.lower()
    landmark_format = FORMAT_BY_ENDING.get(ending)
    try:
        if not file.is_file() or has_config_ending(file):
            return ""

        if ending in _ENDINGS_WITH_HEADERS:
            with file.open("rb") as stream:
                return os.fsdecode(stream.read(_HEADER_BYTES))

        is_binary = landmark_format and landmark_format.is_binary
        if is_binary or surface_kind(file):
            return ""

        with mute_notices():
            content = read_whole_file(file, what="reading it", remedy="")
            return decode_text(content, file)
    except (InputError, OSError, UnicodeError):
        return ""


def _paths_in(text: str, ending: str, folder: Path) -> Iterator[Path]:
    """Yield every path that a field of the text with this `ending`, in any letter case, may mean from the `folder`."""
    ending = ending.lower()
    if not ending or ending not in text.lower():
        return

    for raw_field in set(_FIELD_SEPARATORS.split(text)):
        field = raw_field.strip().replace("\\", "/")
        may_be_path = len(field) <= _LONGEST_PATH and "\0" not in field
        if may_be_path and field.lower().endswith(ending):
            yield from _readings_of_field(field, folder)


def _readings_of_field(field: str, folder: Path) -> list[Path]:
    """List the paths that one field may mean, from the `folder` of the file that holds it."""
    # A name may have spaces, and may also follow a keyword. So it could begin at any word.
    words = field.split(" ")
    paths = []
    for first_word in range(len(words)):
        name = " ".join(words[first_word:])
        paths.append(Path(os.path.normpath(folder / name)))

    # A path that leads nowhere was written on another machine, and its file may now lie in this folder.
    if "/" in field and not any(os.path.exists(path) for path in paths):
        _, _, file_name = field.rpartition("/")
        paths.append(folder / file_name)
    return paths
