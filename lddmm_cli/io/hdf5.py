"""Open HDF5 files so that they can be read on a cluster, and are never left half written."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

import h5py

from .atomic import open_atomically


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield the HDF5 file at `path`, open for reading.

    It is opened through a plain Python file, since HDF5's own locks fail on many cluster file systems.
    """
    with path.open("rb") as stream, h5py.File(stream) as file:
        yield file


@contextmanager
def create_hdf5(target: Path | BinaryIO) -> Iterator[h5py.File]:
    """Yield a new, empty HDF5 file that is written to `target`, a path or an open binary stream.

    A path is replaced only if the block succeeds. A stream is left open.
    """
    stream_context: AbstractContextManager[BinaryIO]
    stream_context = open_atomically(target) if isinstance(target, Path) else nullcontext(target)
    with stream_context as stream, h5py.File(stream, "w") as file:
        yield file
