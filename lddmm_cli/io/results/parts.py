"""Define descriptors that tie a typed attribute of a result to explicit HDF5 paths.

A path such as "group/name" is a dataset. "group@name" is an HDF5 attribute of that group, and "@name" one of the root.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from typing import Any, Generic, NamedTuple, Protocol, TypeVar
from urllib.parse import unquote

import h5py
import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...stats.design import Table
from ..memory import require_memory

T = TypeVar("T")

# The type of a boolean attribute. h5py would write an enumeration, which R's rhdf5 reads as NA.
_FLAG_TYPE = np.int8
# The memory that must be free for each number that is read: four times its own 8 bytes. A judgement.
_BYTES_PER_NUMBER = 32.0
# The most characters of a library's message that an error repeats. Chosen for looks.
_MAX_CAUSE_LENGTH = 100
# What a column's title may not have in its dataset's name. HDF5 takes a slash, or a dot alone, for a part of the path.
_UNSAFE_IN_NAME = re.compile(r"[%/\x00]|^\.$")


@contextmanager
def report_damage(name: str) -> Iterator[None]:
    """Turn the errors that a broken file causes within the block into an `InputError`, which calls the file `name`."""
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        cause = str(error)[:_MAX_CAUSE_LENGTH]
        raise InputError(f"{name} is damaged, or is not an slddmm result ({cause})") from None


def write_text_dataset(group: h5py.Group, name: str, items: Sequence[str]) -> None:
    """Write strings as a dataset of UTF-8 text. Null characters are dropped, and what cannot be encoded is replaced."""
    encoded_items = [item.replace("\0", "").encode(errors="replace") for item in items]
    group.create_dataset(
        name, shape=(len(encoded_items),), dtype=h5py.string_dtype(), data=np.array(encoded_items, object)
    )


class OpenFile(NamedTuple):
    """An open HDF5 file, from which plain values are read, and to which they are written, by their paths."""

    hdf5: h5py.File  # Or a group of it, from which the paths then start
    name: str  # What errors call the file

    def read(self, path: str, rows: int | slice = slice(None)) -> Any:
        """Return the array, the list of strings or the plain value at `path`, or None if there is none.

        Only these `rows` of a dataset are read. One that is too large for the memory is refused.
        """
        item_path, at_sign, attribute = path.partition("@")
        with report_damage(self.name):
            item = self.hdf5.get(item_path or "/")
            if item is None:
                return None
            if at_sign:
                return _read_attribute(item, attribute)
            if item.ndim == 0:
                return item[()]

            self._require_memory_for(item, rows, path)
            is_text = item.dtype.kind == "O"
            if is_text:
                return item.asstr()[rows].tolist()
            return item[rows]

    def write(self, path: str, value: object) -> None:
        """Write an array, a list of strings or a plain value at `path`. None writes nothing."""
        if value is None:
            return

        group_path, at_sign, attribute = path.partition("@")
        if at_sign:
            if isinstance(value, bool | np.bool_):
                value = _FLAG_TYPE(value)
            self.hdf5.require_group(group_path or "/").attrs[attribute] = value
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            write_text_dataset(self.hdf5, path, value)
        else:
            self.hdf5[path] = value

    def _require_memory_for(self, dataset: h5py.Dataset, rows: int | slice, path: str) -> None:
        if isinstance(rows, int):
            row_count = 1
        else:
            row_count = len(range(len(dataset))[rows])
        needed_bytes = _BYTES_PER_NUMBER * row_count * dataset.size / max(len(dataset), 1)
        require_memory(needed_bytes, f"/{path} of {self.name}", "Use a smaller result")


def _read_attribute(item: h5py.HLObject, name: str) -> object:
    """Return an HDF5 attribute as a plain Python value, or None if the group or dataset lacks it."""
    value = np.asarray(item.attrs.get(name))
    if value.dtype == _FLAG_TYPE:
        value = value.astype(bool)
    return value.tolist()


class _Result(Protocol):
    """What a descriptor needs of the result that it is an attribute of."""

    file: OpenFile
    name: str
    cache: "dict[StoredAttribute[Any], Any]"


class StoredAttribute(ABC, Generic[T]):
    """A descriptor for one attribute of a result, which is read when it is first used, and written when it is assigned.

    Assigning None writes nothing. A subclass says where the value lies in the file, and in what form.
    """

    @abstractmethod
    def read(self, file: OpenFile) -> T:
        """Return the value that the `file` holds for this attribute."""

    @abstractmethod
    def write(self, file: OpenFile, value: Any) -> None:
        """Store a `value` of this attribute, which is never None, in the `file`."""

    def __get__(self, result: _Result, owner: type) -> T:
        if self not in result.cache:
            with report_damage(result.name):
                result.cache[self] = self.read(result.file)
        return result.cache[self]

    def __set__(self, result: _Result, value: T) -> None:
        result.cache[self] = value
        if value is not None:
            self.write(result.file, value)


class Value(StoredAttribute[T]):
    """A value that is stored as one dataset or one HDF5 attribute."""

    def __init__(self, path: str, default: object = None) -> None:
        """Store the value at `path`. A file that has nothing there gives the `default`."""
        self.path = path
        self.default = default

    def read(self, file: OpenFile) -> T:
        """Return the value at the path, or the default if there is none."""
        value = file.read(self.path)
        if value is None:
            value = self.default
        return value

    def write(self, file: OpenFile, value: object) -> None:
        """Store the value at the path."""
        file.write(self.path, value)


class Section(StoredAttribute[T | None]):
    """A record whose fields are each stored at a path of their own."""

    def __init__(
        self,
        record_type: Callable[..., T],
        prefix: str = "",
        names: str = "",
        /,
        **other_fields: "str | StoredAttribute[Any]",
    ) -> None:
        """Say where each field of the record lies.

        Parameters
        ----------
        record_type
            Makes the record from its fields, which it is given by keyword.
        prefix, names
            The fields whose path is the `prefix` and then their own name. Spaces separate the `names`.
        other_fields
            For each further field, its whole path or else the descriptor that stores it.
        """
        self.record_type = record_type
        self.parts: dict[str, StoredAttribute[Any]] = {}
        for name in names.split():
            self.parts[name] = Value(prefix + name)
        for name, place in other_fields.items():
            self.parts[name] = Value(place) if isinstance(place, str) else place

    def read(self, file: OpenFile) -> T | None:
        """Return the record, or None if the file has none of its fields. A field that is absent takes its default."""
        fields = {}
        for name, part in self.parts.items():
            field_value = part.read(file)
            if field_value is not None:
                fields[name] = field_value
        if not fields:
            return None
        return self.record_type(**fields)

    def write(self, file: OpenFile, value: object) -> None:
        """Store each field that is not None. The `value` is the record, or a dictionary of its fields."""
        for name, part in self.parts.items():
            if isinstance(value, dict):
                field_value = value.get(name)
            else:
                field_value = getattr(value, name)
            if field_value is not None:
                part.write(file, field_value)


class WithinGroup(StoredAttribute[T | None]):
    """A value that another descriptor stores, with that one's paths starting from a group and not from the root."""

    def __init__(self, group: str, part: StoredAttribute[T]) -> None:
        self.group = group
        self.part = part

    def read(self, file: OpenFile) -> T | None:
        """Return the value within the group, or None if the file lacks that group."""
        if self.group not in file.hdf5:
            return None
        return self.part.read(OpenFile(file.hdf5[self.group], file.name))

    def write(self, file: OpenFile, value: object) -> None:
        """Store the value within the group, which is created if need be."""
        group = file.hdf5.require_group(self.group)
        self.part.write(OpenFile(group, file.name), value)


class JsonRecord(StoredAttribute[T | None]):
    """A dataclass of plain values that is stored as one dataset of JSON text, in which null stands for NaN."""

    def __init__(self, record_type: Callable[..., T], path: str) -> None:
        self.record_type = record_type
        self.path = path

    def read(self, file: OpenFile) -> T | None:
        """Return the dataclass, or None if the file lacks it."""
        texts = file.read(self.path)
        if not texts:
            return None
        fields = json.loads(texts[0], object_hook=_nulls_to_nan)
        return self.record_type(**fields)

    def write(self, file: OpenFile, value: Any) -> None:
        """Store the dataclass as strict JSON, with null for any number that is not finite."""
        # Python writes NaN and Infinity, which JSON does not allow. Reading its text back turns them into None.
        lax_text = json.dumps(asdict(value))
        fields = json.loads(lax_text, parse_constant=lambda _: None)
        file.write(self.path, [json.dumps(fields)])


def _nulls_to_nan(json_object: dict[str, object]) -> dict[str, object]:
    return {key: np.nan if value is None else value for key, value in json_object.items()}


class LargeArray(NamedTuple):
    """A dataset of real numbers that may be too large for memory, and so can be read and written a few rows at a time.

    It is false if the file lacks the dataset.
    """

    file: OpenFile
    path: str

    def __bool__(self) -> bool:
        return self.path in self.file.hdf5

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the dataset's shape, without reading it. A file that lacks the dataset is reported as damaged."""
        with report_damage(self.file.name):
            return self.file.hdf5[self.path].shape

    def read(self, rows: int | slice = slice(None)) -> Array:
        """Return one row of the dataset, a slice of its rows, or by default all of it."""
        assert self.shape  # Asking for the shape reports a dataset that is absent.
        return self.file.read(self.path, rows)

    def write(self, values: Array, first: int = 0, total: int | None = None) -> None:
        """Write `values` to the rows from `first` on, in a dataset of `total` rows, which is created if need be.

        Without a `total`, the values are the whole dataset.
        """
        if total is None:
            total = len(values)
        dataset = self.file.hdf5.require_dataset(self.path, shape=(total, *values.shape[1:]), dtype=float)
        if values.size:
            dataset[first : first + len(values)] = values


def large_array(path: str) -> cached_property[LargeArray]:
    """Return a property that gives a result's dataset at `path` as a `LargeArray`, without reading it."""

    def open_array(result: _Result) -> LargeArray:
        return LargeArray(result.file, path)

    return cached_property(open_array)


class TextTable(StoredAttribute[Table]):
    """A table that is stored as a group, with a dataset of text for each column, in order."""

    def __init__(self, path: str) -> None:
        self.path = path

    def read(self, file: OpenFile, rows: slice = slice(None)) -> Table:
        """Return these `rows` of each column, by the column's title. The table is empty if the file lacks it."""
        table = {}
        for name, dataset in file.hdf5.get(self.path, {}).items():
            table[unquote(name)] = dataset.asstr()[rows].tolist()
        return table

    def write(self, file: OpenFile, value: Table) -> None:
        """Store each column of the table. One without columns writes nothing."""
        if not value:
            return
        group = file.hdf5.create_group(self.path, track_order=True)
        for title, cells in value.items():
            write_text_dataset(group, _dataset_name(title), cells)


def _dataset_name(title: str) -> str:
    """Return a column's title as a name that HDF5 takes, with escapes as in a URL, such as %2F for a slash."""
    escaped_title = _UNSAFE_IN_NAME.sub(lambda match: f"%{ord(match[0]):02X}", title)
    return escaped_title.encode(errors="replace").decode()
