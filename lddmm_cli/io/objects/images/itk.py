"""Read and write images through SimpleITK, for MetaImage and for pictures in 16-bit colour.

SimpleITK prints its errors as well as raising them, so its output is silenced, and its errors become this package's.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from ....errors import ComputationError, InputError
from ....extras import import_extra
from ...faults import MAX_CAUSE_LENGTH
from ..files import stage_output
from .image import require_memory_for_image

if TYPE_CHECKING:
    import SimpleITK

# File descriptors
_STDOUT = 1
_STDERR = 2


def import_simple_itk(description: str) -> ModuleType:
    """Import and return SimpleITK. If it is not installed, the error says that `description` needs it."""
    return import_extra("SimpleITK", "itk", description)


def read(path: Path, description: str, reader_name: str) -> "SimpleITK.Image":
    """Read the image at `path`, if there is memory for it.

    `reader_name` names ITK's reader for the format, such as "MetaImageIO". `description` says in errors what the file
    should have been, such as "a MetaImage".
    """
    reader = import_simple_itk(description).ImageFileReader()
    reader.SetImageIO(reader_name)
    try:
        with _silence_output():
            reader.SetFileName(_utf8_name(path))
            reader.ReadImageInformation()
            require_memory_for_image(reader.GetSize(), reader.GetNumberOfComponents())
            return reader.Execute()
    except RuntimeError:
        raise InputError(f"it is damaged, or is not {description}, or the file of its data is missing") from None


def write(path: Path, image: "SimpleITK.Image") -> None:
    """Write an `image` in the format that the ending of `path` names, compressed unless that is TIFF."""
    with stage_output(path) as staged_path:
        is_tiff = staged_path.suffix.startswith(".tif")
        try:
            with _silence_output():
                import_simple_itk("this image").WriteImage(image, _utf8_name(staged_path), useCompression=not is_tiff)
        except RuntimeError as error:
            raise ComputationError(f"{path} could not be written: {_short_cause(error)}") from None


@contextmanager
def _silence_output() -> Iterator[None]:
    """Discard whatever the process prints during the block, even from compiled code."""
    with tempfile.TemporaryFile() as sink:
        backups = {descriptor: os.dup(descriptor) for descriptor in (_STDOUT, _STDERR)}
        try:
            for descriptor in backups:
                os.dup2(sink.fileno(), descriptor)
            yield
        finally:
            for descriptor, backup in backups.items():
                os.dup2(backup, descriptor)
                os.close(backup)


def _short_cause(error: RuntimeError) -> str:
    """Return the cause that ends one of ITK's messages, without the source file and the object that come before it."""
    last_line = str(error).strip().splitlines()[-1]
    cause = last_line.split("): ")[-1]
    return cause[:MAX_CAUSE_LENGTH]


def _utf8_name(path: Path) -> str:
    """Return a path as text, or refuse it if it is not UTF-8. SimpleITK ends the process when given such a name."""
    name = str(path)
    try:
        name.encode()
    except UnicodeEncodeError:
        raise InputError(f"SimpleITK takes only paths in UTF-8. Rename {path.name!a}, or its folder") from None
    return name
