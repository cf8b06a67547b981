"""Open HDF5 files safely, and store nested values in them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from .atomic import replacing


def put(group: h5py.Group, values: Any) -> None:
    """Store a mapping or a dataclass: those within it as groups, the rest as datasets. None is left out."""
    items = (
        values.items() if isinstance(values, Mapping) else ((x.name, getattr(values, x.name)) for x in fields(values))
    )
    for name, value in items:
        if isinstance(value, Mapping) or is_dataclass(value):
            put(group.require_group(name), value)
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            text = [item.replace("\0", "").encode(errors="replace") for item in value]
            group.create_dataset(name, (len(text),), h5py.string_dtype(), np.array(text, object))
        elif value is not None:
            group[name] = value


@contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Through a plain file, since HDF5's own locks fail on many cluster file systems."""
    with path.open("rb") as raw, h5py.File(raw) as file:
        yield file


@contextmanager
def writing_hdf5(place: Path | BinaryIO) -> Iterator[h5py.File]:
    """A path is replaced only if the block succeeds."""
    with replacing(place) if isinstance(place, Path) else nullcontext(place) as raw, h5py.File(raw, "w") as file:
        yield file
