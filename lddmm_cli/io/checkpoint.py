"""Store the state of a fit beside its output until the fit is done, so that `--resume` can go on from it.

A state is a dataclass. Each of its fields is a number, an array, or a tuple of records. A record is a named tuple of
numbers and arrays, whose sizes may differ from one record to the next.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, get_args

import h5py
import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..notices import note
from .hdf5 import create_hdf5, open_hdf5

State = TypeVar("State")

_REMEDY = "Remove it, or run without --resume, to start again"


@dataclass(frozen=True)
class Checkpoint:
    """Save and load the state of one run in an HDF5 file, and refuse the state of any other run."""

    path: Path  # The HDF5 file
    fingerprint: dict[str, str]  # What each thing that decides the run's numbers was: its config, its data and so on

    def save(self, state: object) -> None:
        """Write the dataclass `state` and the run's fingerprint, in the place of any earlier state."""
        with create_hdf5(self.path) as file:
            file.attrs.update(self.fingerprint)
            for name, value in vars(state).items():
                if isinstance(value, tuple):
                    file.update(_pack_records(name, value))
                else:
                    file[name] = value

    def load(self, state_class: type[State]) -> State | None:
        """Return the saved state as an instance of the dataclass `state_class`, or None if none was saved.

        A checkpoint that is damaged, or that has another fingerprint, is refused.
        """
        if not self.path.exists():
            return None

        try:
            with open_hdf5(self.path) as file:
                self._require_same_run(file)
                values = _read_fields(file, state_class)
        except (OSError, KeyError, RuntimeError):
            raise InputError(f"the checkpoint {self.path} is damaged. {_REMEDY}") from None

        note(f"resuming from {self.path}")
        return state_class(*values)

    def discard(self) -> None:
        """Remove the checkpoint's file, if there is one."""
        self.path.unlink(missing_ok=True)

    def _require_same_run(self, file: h5py.File) -> None:
        for aspect, value in self.fingerprint.items():
            if file.attrs[aspect] != value:
                raise InputError(f"{self.path} is from a run with different {aspect}. {_REMEDY}")


def _pack_records(group_name: str, records: tuple[NamedTuple, ...]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield the HDF5 path and the content of each dataset that stores `records` under `group_name`.

    Each field of the records gets two datasets: `values`, with all its arrays flattened and joined, and `shapes`, with
    a row for each array. A dataset for each array would take seconds to write.
    """
    columns = zip(*records, strict=True)
    for name, arrays in zip(records[0]._fields, columns, strict=True):
        yield f"{group_name}/{name}/values", np.concatenate(arrays, axis=None)

        shapes = [np.shape(array) for array in arrays]
        yield f"{group_name}/{name}/shapes", np.array(shapes, int)


def _read_fields(file: h5py.File, state_class: type) -> list[object]:
    """Return the stored value of each field of the dataclass `state_class`, in order."""
    values = []
    for field in fields(state_class):
        item = file[field.name]
        if isinstance(item, h5py.Dataset):
            values.append(_unwrap_scalar(item[()]))
        else:
            record_class = get_args(field.type)[0]  # The field's type is `tuple[Record, ...]`.
            values.append(_unpack_records(item, record_class))
    return values


def _unpack_records(group: h5py.Group, record_class: type[NamedTuple]) -> tuple[NamedTuple, ...]:
    """Rebuild the records that `_pack_records` stored in a `group`."""
    columns = []
    for name in record_class._fields:
        shapes = group[f"{name}/shapes"][()]
        joined_values = group[f"{name}/values"][()]
        ends = shapes.prod(axis=1).cumsum()
        flat_arrays = np.split(joined_values, ends[:-1])

        column = []
        for flat_array, shape in zip(flat_arrays, shapes, strict=True):
            column.append(_unwrap_scalar(flat_array.reshape(shape)))
        columns.append(column)

    return tuple(record_class._make(row) for row in zip(*columns, strict=True))


def _unwrap_scalar(array: NDArray[Any]) -> object:
    """Return an array without axes as a Python number, and any other array as it is."""
    if array.ndim == 0:
        return array.item()
    return array
