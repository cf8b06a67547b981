"""Open HDF5 files safely."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import BinaryIO

import h5py

from .atomic import replacing


@contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open through a plain file, since HDF5's own locks fail on many cluster file systems."""
    with path.open("rb") as raw, h5py.File(raw) as file:
        yield file


@contextmanager
def writing_hdf5(place: Path | BinaryIO) -> Iterator[h5py.File]:
    """A path is replaced only if the block succeeds."""
    with replacing(place) if isinstance(place, Path) else nullcontext(place) as raw, h5py.File(raw, "w") as file:
        yield file
