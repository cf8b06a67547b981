"""Store the state of a fit beside its output until the fit is done."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, get_args

import h5py
import numpy as np

from ..errors import InputError
from ..notices import note
from .hdf5 import reading_hdf5, writing_hdf5


@dataclass(frozen=True)
class Checkpoint:
    """`fingerprint` says, for each thing that decides a run's numbers, what it was."""

    path: Path
    fingerprint: dict[str, str]

    def save(self, state: Any) -> None:
        with writing_hdf5(self.path) as file:
            file.attrs.update(self.fingerprint)
            for name, value in vars(state).items():
                file.update(_packed(name, value) if isinstance(value, tuple) else {name: value})

    def load(self, kind: Any) -> Any:
        """Return the dataclass of this `kind` that was saved, or None if nothing was."""
        if not self.path.exists():
            return None
        remedy = "Remove it, or run without --resume, to start again"
        try:
            with reading_hdf5(self.path) as file:
                for what, value in self.fingerprint.items():
                    if file.attrs[what] != value:
                        raise InputError(f"{self.path} is from a run with different {what}. {remedy}")
                values = [_loaded(file[field.name], field.type) for field in fields(kind)]
        except (OSError, KeyError, RuntimeError):
            raise InputError(f"the checkpoint {self.path} is damaged. {remedy}") from None
        note(f"resuming from {self.path}")
        return kind(*values)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)


def _packed(group: str, records: tuple[Any, ...]) -> Iterator[tuple[str, np.ndarray]]:
    """Pack many named tuples of arrays as two datasets for each name. One for each array would take seconds."""
    for name, column in zip(records[0]._fields, zip(*records, strict=True), strict=True):
        yield f"{group}/{name}/values", np.concatenate(column, axis=None)
        yield f"{group}/{name}/shapes", np.array([np.shape(x) for x in column], int)


def _loaded(item: h5py.Dataset | h5py.Group, kind: Any) -> Any:
    if isinstance(item, h5py.Dataset):
        return _plain(item[()])
    record = get_args(kind)[0]
    columns = []
    for name in record._fields:
        shapes = item[f"{name}/shapes"][()]
        parts = np.split(item[f"{name}/values"][()], shapes.prod(1).cumsum()[:-1])
        columns.append([_plain(part.reshape(shape)) for part, shape in zip(parts, shapes, strict=True)])
    return tuple(map(record._make, zip(*columns, strict=True)))


def _plain(value: Any) -> Any:
    return value if value.ndim else value.item()
