"""Remember that a command wrote a file, for formats such as CSV that cannot say so themselves.

A receipt lets the same command replace the file later, and keeps the file from being read as an input. It lies in a
hidden folder beside the file. It has only digests, so it reveals nothing, and it lapses if the file is edited.
"""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..errors import ComputationError
from .atomic import write_text

RECEIPT_FOLDER = ".slddmm"


class Invocation(NamedTuple):
    """Hold a command, and the files that it was given as arguments."""

    command: str  # Such as "export"
    arguments: tuple[Path, ...] = ()

    def digest(self, folder: Path) -> str:
        """Return the SHA-256 digest, in hexadecimal, of the command and its arguments.

        The arguments' paths are taken relative to `folder`, so that a study may be moved as a whole.
        """
        paths = [_relative_path(path, folder) for path in self.arguments]
        text = "\0".join([self.command, *paths])
        return hashlib.sha256(os.fsencode(text)).hexdigest()


class Receipt(NamedTuple):
    """Hold what is remembered about the writing of one file."""

    invocation_digest: str  # The digest of the `Invocation` that wrote the file
    is_claimed: bool  # Whether an input already named the file, as a TPS file may name a photograph that is absent
    is_among_inputs: bool  # Whether the file lies in a folder, or fits a glob, that it was made from


def leave_receipt(file: Path, receipt: Receipt) -> None:
    """Store a `receipt` for a `file` that has just been written, with a digest of the file's content.

    A failure is ignored: the file then only counts as the user's own.
    """
    with suppress(ComputationError, OSError):
        receipt_path = _receipt_path(file)
        receipt_path.parent.mkdir(exist_ok=True)
        write_text(receipt_path, json.dumps([digest_file(file), *receipt]))


def read_receipt(file: Path) -> Receipt | None:
    """Return a file's receipt, or None if it has no readable one or has been changed since it was written."""
    with suppress(OSError, TypeError, ValueError):
        content_digest, *fields = json.loads(_receipt_path(file).read_bytes())
        if content_digest == digest_file(file):
            return Receipt(*fields)
    return None


def digest_file(file: Path) -> str:
    """Return the SHA-256 digest of a file's content, in hexadecimal."""
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _receipt_path(file: Path) -> Path:
    name_digest = hashlib.sha256(os.fsencode(file.name)).hexdigest()
    return file.parent / RECEIPT_FOLDER / name_digest[:16]


def _relative_path(path: Path, folder: Path) -> str:
    """Return `path` as it is seen from `folder`, or else as an absolute path."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        return os.path.relpath(path.resolve(), folder.resolve())
    return str(path.resolve())
