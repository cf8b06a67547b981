"""Write a file whole or not at all, and keep two runs off one output."""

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
from .memory import gigabytes

_unfinished: set[Path] = set()


def require_writable(path: Path, size: float = 0) -> None:
    """Refuse now an output, of so many bytes, that could not be written later."""
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"the output {path} is not a file that can be replaced. Choose another with -o")
        if not path.parent.exists():
            raise InputError(f"the output {path} cannot be written: there is no folder {path.parent}. Make it first")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
        free = shutil.disk_usage(path.resolve().parent).free
    except OSError as error:
        raise InputError(f"the output {path} cannot be written: {error.strerror}. Choose another with -o") from None
    if size > free:
        raise InputError(
            f"the output {path} would take {gigabytes(size)}, and its disk has {gigabytes(free)} free. "
            "Ask for fewer samples, paths or steps"
        )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a new file that takes the place of `path` only once it is complete and on disk."""
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        _unfinished.add(partial)
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise ComputationError(
            f"{path} could not be written: {error.strerror or error}. Any earlier file is as it was"
        ) from None
    finally:
        _remove(partial)


def _remove(path: Path) -> bool:
    try:
        path.unlink(missing_ok=True)
    except OSError:
        return False
    _unfinished.discard(path)
    return True


def abandon() -> None:
    """Remove what is half written, for a process that is about to end where it stands."""
    for path in list(_unfinished):
        _remove(path)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


@contextmanager
def claiming(path: Path) -> Iterator[None]:
    """Hold `path` against other runs. The system frees the claim if this one is killed."""
    target = path.resolve()
    marker = target.with_name(f".{target.name}.lock")
    # A soft lock would outlive a job that is killed, and stop it from resuming on another machine.
    lock = FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another run is writing {path}. Give each run its own output with -o") from None
    except OSError:
        pass  # This file system has no locks.
    _unfinished.add(marker)
    try:
        if lock.is_locked:
            _remove_leftovers(target)
        yield
    finally:
        removed = _remove(marker)
        lock.release()
        if not removed:  # Windows removes no file that is open.
            _remove(marker)


def _remove_leftovers(target: Path) -> None:
    """Remove the partial files that a killed run left of this output and of its checkpoint."""
    pattern = re.compile(rf"\.{re.escape(target.name)}(\.checkpoint)?\.[0-9a-f]{{8}}\.part")
    for name in filter(pattern.fullmatch, os.listdir(target.parent)):
        _remove(target.parent / name)
