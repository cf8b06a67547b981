"""Remember that a command wrote a file, for formats such as CSV that cannot say so themselves.

A receipt lies in a hidden folder beside the file. It has only digests, so it reveals nothing, and it lapses if the file
is edited.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import ComputationError
from .atomic import write_text

FOLDER = ".slddmm"


class Invocation(NamedTuple):
    """Hold a command, and the files that it was given as arguments."""

    command: str
    arguments: tuple[Path, ...] = ()

    def digest(self, folder: Path) -> str:
        """Digest the command and its arguments. Paths are relative to the `folder`, so a study may be moved."""
        words = [self.command, *(_seen_from(folder, path) for path in self.arguments)]
        return hashlib.sha256(os.fsencode("\0".join(words))).hexdigest()


class Receipt(NamedTuple):
    invocation: str  # Its digest
    claimed: bool  # Whether an input already named the file, as a TPS file may name a photograph that is absent
    among_inputs: bool  # Whether the file lies in a folder, or fits a glob, that it was made from


def leave_receipt(file: Path, receipt: Receipt) -> None:
    """Leave a receipt for a file. Where that fails, the file only counts as the user's own."""
    with suppress(ComputationError, OSError):
        place = _place_of(file)
        place.parent.mkdir(exist_ok=True)
        write_text(place, json.dumps([digest_of(file), *receipt]))


def receipt_of(file: Path) -> Receipt | None:
    """Return a file's receipt, if it has one and is still as it was written."""
    with suppress(OSError, TypeError, ValueError):
        content, *fields = json.loads(_place_of(file).read_bytes())
        if content == digest_of(file):
            return Receipt(*fields)
    return None


def digest_of(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def _place_of(file: Path) -> Path:
    return file.parent / FOLDER / hashlib.sha256(os.fsencode(file.name)).hexdigest()[:16]


def _seen_from(folder: Path, path: Path) -> str:
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        return os.path.relpath(path.resolve(), folder.resolve())
    return str(path.resolve())
