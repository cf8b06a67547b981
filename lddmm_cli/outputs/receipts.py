"""Remember that a command wrote a file, for formats such as CSV that cannot say so themselves.

A receipt lies in a hidden folder beside the file. It is one digest, of the command, of what that was given and of the
file's content. So it reveals nothing, and it lapses if the file is edited.
"""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import ComputationError
from ..io.atomic import write_text

FOLDER = ".slddmm"


class Invocation(NamedTuple):
    """Hold a command, and the files that it was given as arguments."""

    command: str
    arguments: tuple[Path, ...] = ()

    def wrote(self, file: Path, claimed: bool) -> bool:
        """Tell whether the file is just as this command, with these arguments, left it.

        A name is `claimed` if an input has it. A file that has only since become an input is no longer just an output.
        """
        try:
            return _receipt_of(file).read_bytes() == self._digest(file, claimed).encode()
        except OSError:
            return False

    def sign(self, file: Path, claimed: bool) -> None:
        """Leave a receipt for a file. Where that fails, the next run is only refused."""
        with suppress(ComputationError, OSError):
            receipt = _receipt_of(file)
            receipt.parent.mkdir(exist_ok=True)
            write_text(receipt, self._digest(file, claimed))

    def _digest(self, file: Path, claimed: bool) -> str:
        with file.open("rb") as opened:
            digest = hashlib.file_digest(opened, "sha256")
        arguments = [_seen_from(file.parent, path) for path in self.arguments]
        digest.update(os.fsencode("\0".join([self.command, str(claimed), *arguments])))
        return digest.hexdigest()


def _receipt_of(file: Path) -> Path:
    return file.parent / FOLDER / hashlib.sha256(os.fsencode(file.name)).hexdigest()[:16]


def _seen_from(folder: Path, path: Path) -> str:
    """Return a relative path, which stays the same if the whole study is moved."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        return os.path.relpath(path.resolve(), folder.resolve())
    return str(path.resolve())
