"""Write a file whole or not at all, and keep two runs off one output.

An output is first written as a hidden partial file, `.NAME.<8 hex digits>.part`, and then renamed. A run claims its
output by locking the hidden file `.NAME.lock`. Both lie beside the output.
"""

import os
import re
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout

from ..errors import ComputationError, InputError
from .memory import format_gigabytes

# The partial files and lock files that this process has made and not yet removed
_temporary_files: set[Path] = set()


def require_writable(path: Path, size: float = 0) -> None:
    """Refuse now an output that could not be written later. `size` is the number of bytes that it will take."""
    try:
        if path.exists() and not _is_replaceable(path):
            raise InputError(f"the output {path} is not a file that can be replaced. Choose another with -o")
        if not path.parent.exists():
            raise InputError(f"the output {path} cannot be written: there is no folder {path.parent}. Make it first")

        folder = path.resolve().parent
        tempfile.TemporaryFile(dir=folder).close()  # This fails if the folder takes no new files.
        free_bytes = shutil.disk_usage(folder).free
    except OSError as error:
        raise InputError(f"the output {path} cannot be written: {error.strerror}. Choose another with -o") from None

    if size > free_bytes:
        raise InputError(
            f"the output {path} would take {format_gigabytes(size)}, and its disk has {format_gigabytes(free_bytes)} "
            "free. Ask for fewer samples, paths or steps"
        )


def _is_replaceable(path: Path) -> bool:
    return path.is_file() and os.access(path, os.W_OK)


@contextmanager
def open_atomically(path: Path) -> Iterator[BinaryIO]:
    """Yield a new, open binary file that takes the place of `path` only once it is complete and on disk.

    If the block fails, any earlier file at `path` stays as it was. An `OSError` becomes a `ComputationError`.
    """
    target = path.resolve()
    partial_path = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        _temporary_files.add(partial_path)
        with partial_path.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial_path, target)
    except OSError as error:
        raise ComputationError(
            f"{path} could not be written: {error.strerror or error}. Any earlier file is as it was"
        ) from None
    finally:
        _try_to_remove(partial_path)


def write_text(path: Path, text: str) -> None:
    """Write `text` to `path` as UTF-8, whole or not at all."""
    with open_atomically(path) as file:
        file.write(text.encode())


@contextmanager
def claim_output(path: Path) -> Iterator[None]:
    """Lock the output `path` against other runs during the block, or refuse it if another run holds the lock.

    The system frees the lock if this run is killed, and the next run to take it removes the partial files that were
    left. On a file system without locks, the block runs unprotected.
    """
    target = path.resolve()
    lock_path = target.with_name(f".{target.name}.lock")

    # A soft lock would outlive a job that is killed, and stop it from resuming on another machine.
    lock = FileLock(lock_path, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing {path}. Give each run its own output with -o") from None
    except OSError:
        pass  # This file system has no locks.

    _temporary_files.add(lock_path)
    try:
        if lock.is_locked:
            _remove_leftovers(target)
        yield
    finally:
        is_removed = _try_to_remove(lock_path)
        lock.release()
        if not is_removed:  # Windows removes no file that is open.
            _try_to_remove(lock_path)


def remove_temporary_files() -> None:
    """Remove this process's half-written files and lock files, when it is about to end without unwinding."""
    for path in list(_temporary_files):
        _try_to_remove(path)


def _remove_leftovers(target: Path) -> None:
    """Remove the partial files that a killed run left of the output `target` and of its checkpoint."""
    partial_name = re.compile(rf"\.{re.escape(target.name)}(\.checkpoint)?\.[0-9a-f]{{8}}\.part")
    for name in os.listdir(target.parent):
        if partial_name.fullmatch(name):
            _try_to_remove(target.parent / name)


def _try_to_remove(path: Path) -> bool:
    """Remove a temporary file if that is possible, and tell whether it is now gone."""
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    _temporary_files.discard(path)
    return True
