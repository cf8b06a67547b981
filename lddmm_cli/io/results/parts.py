"""Define descriptors that tie a typed attribute of a result to explicit HDF5 paths.

`group@name` is an HDF5 attribute.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar
from urllib.parse import unquote

import h5py
import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ...stats.design import Table
from ..memory import require_memory

T = TypeVar("T")
_FLAG = np.int8  # For a boolean attribute. h5py would write an enumeration, which R's rhdf5 reads as NA.


@contextmanager
def reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, LookupError, OverflowError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} is damaged, or is not an slddmm result ({str(error)[:100]})") from None


def put_text(group: h5py.Group, name: str, items: Sequence[str]) -> None:
    text = [item.replace("\0", "").encode(errors="replace") for item in items]
    group.create_dataset(name, (len(text),), h5py.string_dtype(), np.array(text, object))


class OpenFile(NamedTuple):
    """Hold an open file, and what errors call it."""

    hdf5: h5py.File
    name: str

    def get(self, path: str, rows: int | slice = slice(None)) -> Any:
        """Read an array, a list of strings or a plain value. None if it is absent."""
        group, at, attribute = path.partition("@")
        with reporting_damage(self.name):
            if (item := self.hdf5.get(group or "/")) is None:
                return None
            if at:
                value = np.asarray(item.attrs.get(attribute))
                return (value.astype(bool) if value.dtype == _FLAG else value).tolist()
            if not item.ndim:
                return item[()]
            count = 1 if isinstance(rows, int) else len(range(len(item))[rows])
            require_memory(
                32.0 * count * item.size / max(len(item), 1), f"/{path} of {self.name}", "Use a smaller result"
            )
            return item.asstr()[rows].tolist() if item.dtype.kind == "O" else item[rows]

    def set(self, path: str, value: Any) -> None:
        """Write a value, unless it is None."""
        group, at, attribute = path.partition("@")
        if at and value is not None:
            self.hdf5.require_group(group or "/").attrs[attribute] = (
                _FLAG(value) if isinstance(value, bool | np.bool_) else value
            )
        elif isinstance(value, list) and all(isinstance(item, str) for item in value):
            put_text(self.hdf5, path, value)
        elif value is not None:
            self.hdf5[path] = value


class Part(ABC, Generic[T]):
    """Represent an attribute of a result, which is read once when it is first used, and written when it is assigned."""

    @abstractmethod
    def read(self, file: OpenFile) -> T: ...

    @abstractmethod
    def write(self, file: OpenFile, value: Any) -> None: ...

    def __get__(self, result: Any, owner: type) -> T:
        if self not in result.cache:
            with reporting_damage(result.name):
                result.cache[self] = self.read(result.file)
        return result.cache[self]

    def __set__(self, result: Any, value: T) -> None:
        result.cache[self] = value
        if value is not None:
            self.write(result.file, value)


class Value(Part[T]):
    """Represent one dataset or attribute."""

    def __init__(self, path: str, default: Any = None) -> None:
        self.path = path
        self.default = default

    def read(self, file: OpenFile) -> T:
        value = file.get(self.path)
        return self.default if value is None else value

    def write(self, file: OpenFile, value: Any) -> None:
        file.set(self.path, value)


class Section(Part[T | None]):
    """Represent a record, or None if the file has none of it.

    The fields `names` lie under `prefix`, and others where given.
    """

    def __init__(
        self, kind: Callable[..., T], prefix: str = "", names: str = "", /, **others: "str | Part[Any]"
    ) -> None:
        places = {name: prefix + name for name in names.split()} | others
        self.kind = kind
        self.parts = {name: Value(x) if isinstance(x, str) else x for name, x in places.items()}

    def read(self, file: OpenFile) -> T | None:
        found = {name: value for name, part in self.parts.items() if (value := part.read(file)) is not None}
        return self.kind(**found) if found else None

    def write(self, file: OpenFile, value: Any) -> None:
        for name, part in self.parts.items():
            if (item := value.get(name) if isinstance(value, dict) else getattr(value, name)) is not None:
                part.write(file, item)


class Within(Part[T | None]):
    """Represent a part whose paths start from another group, or None if the file lacks that group."""

    def __init__(self, group: str, part: Part[T]) -> None:
        self.group = group
        self.part = part

    def read(self, file: OpenFile) -> T | None:
        return self.part.read(OpenFile(file.hdf5[self.group], file.name)) if self.group in file.hdf5 else None

    def write(self, file: OpenFile, value: Any) -> None:
        self.part.write(OpenFile(file.hdf5.require_group(self.group), file.name), value)


class JsonRecord(Part[T | None]):
    """Represent a dataclass of plain values, as one dataset of JSON text in which null stands for NaN."""

    def __init__(self, kind: Callable[..., T], path: str) -> None:
        self.kind = kind
        self.path = path

    def read(self, file: OpenFile) -> T | None:
        def with_nan(row: dict[str, Any]) -> dict[str, Any]:
            return {key: np.nan if x is None else x for key, x in row.items()}

        return self.kind(**json.loads(text[0], object_hook=with_nan)) if (text := file.get(self.path)) else None

    def write(self, file: OpenFile, value: Any) -> None:
        plain = json.loads(json.dumps(asdict(value)), parse_constant=lambda _: None)
        file.set(self.path, [json.dumps(plain)])


class LargeArray(NamedTuple):
    """Represent a dataset that may be too large for memory. It is read and written a few rows at a time."""

    file: OpenFile
    path: str

    def __bool__(self) -> bool:
        return self.path in self.file.hdf5

    @property
    def shape(self) -> tuple[int, ...]:
        with reporting_damage(self.file.name):
            return self.file.hdf5[self.path].shape

    def read(self, rows: int | slice = slice(None)) -> Array:
        assert self.shape
        return self.file.get(self.path, rows)

    def write(self, values: Array, first: int = 0, total: int | None = None) -> None:
        dataset = self.file.hdf5.require_dataset(
            self.path, (len(values) if total is None else total, *values.shape[1:]), float
        )
        if values.size:
            dataset[first : first + len(values)] = values


def large(path: str) -> cached_property[LargeArray]:
    return cached_property(lambda result: LargeArray(result.file, path))


class TextTable(Part[Table]):
    """Represent a dataset of text for each column, in order."""

    def __init__(self, path: str) -> None:
        self.path = path

    def read(self, file: OpenFile, rows: slice = slice(None)) -> Table:
        return {unquote(name): cells.asstr()[rows].tolist() for name, cells in file.hdf5.get(self.path, {}).items()}

    def write(self, file: OpenFile, value: Table) -> None:
        if value:
            file.hdf5.create_group(self.path, track_order=True)
        for title, cells in value.items():
            # HDF5 takes a slash, or a dot alone, for a part of the path.
            name = re.sub(r"[%/\x00]|^\.$", lambda match: f"%{ord(match[0]):02X}", title)
            put_text(file.hdf5[self.path], name.encode(errors="replace").decode(), cells)
