"""R's .rds and .rda files, through rdata: an array (N, d, shapes) or a table, alone or within lists."""

import bz2
import gzip
import lzma
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import extra
from ..faults import damage_as_error
from ..landmarks import Landmarks, Links, ReadOptions, usable
from ..memory import require_memory
from .arrays import SHAPES_LAST, choose, from_array
from .tables import read_rows

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_REMEDY = "Save the landmarks alone, with saveRDS"


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    rdata = extra("rdata", "r", "reading R's files", "Or save the landmarks as CSV or TPS")
    with damage_as_error("a file that R saved"):
        expanders = {name: partial(_expand, name, x) for name, x in rdata.parser.DEFAULT_ALTREP_MAP.items()}
        parsed = rdata.parser.parse_data(_unpacked(path), altrep_constructor_dict=expanders)
        found = dict(_arrays(rdata.conversion.convert(parsed, default_encoding="utf-8"), ""))
        name = _chosen(found, replace(options, dataset=(options.dataset or "").replace("$", "/")))
        if found[name].ndim == 2 and (hasattr(found[name], "columns") or found[name].shape[1] > 3):
            return read_rows(_rows(found[name]), stem, options)
        landmarks = _from_array(found[name], stem, options)
        # geomorph's data sets keep their wireframe beside the landmarks.
        links = found.get(f"{name.rpartition('/')[0]}/links".lstrip("/"))
        return replace(landmarks, links=_links(links, landmarks.shapes.shape[1]))


def _unpacked(path: Path) -> bytes:
    """Piece by piece, since a small file can unpack to any size."""
    with path.open("rb") as raw:
        opener = _PACKED.get(raw.read(2), open)
    content = bytearray()
    with opener(path, "rb") as file:
        while piece := file.read(2**24):
            content += piece
            require_memory(100.0 * len(content), "unpacking it", _REMEDY)
    return bytes(content)


def _expand(name: bytes, expander: Callable[[Any], Any], state: Any) -> Any:
    """R stores a sequence such as 1:1e10 as three numbers."""
    if name.startswith(b"compact"):
        require_memory(100.0 * state.value[0], "a sequence in it", _REMEDY)
    return expander(state)


def _arrays(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each data frame and each array of numbers, under its path."""
    if isinstance(value, Mapping | list):
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value, 1):
            yield from _arrays(item, f"{name}/{key}".lstrip("/"))
    elif hasattr(value, "columns") or (getattr(value, "ndim", 0) > 1 and value.dtype.kind in "fiu"):
        yield name, value


def _chosen(found: dict[str, Any], options: ReadOptions) -> str:
    shapes = {name: tuple(value.shape) for name, value in found.items()}
    only = next(iter(shapes)) if len(shapes) == 1 else None
    return only if only is not None and not options.dataset else choose(shapes, options)


def _dimnames(array: Any, axis: int) -> list[str] | None:
    named = hasattr(array, "dims") and array.dims[axis] in array.coords
    return [str(name) for name in array.coords[array.dims[axis]].values] if named else None


def _numbers(array: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(getattr(array, "values", array)).astype(float), np.nan)


def _from_array(array: Any, stem: str, options: ReadOptions) -> Landmarks:
    axes = list(options.axes or SHAPES_LAST)
    found = from_array(_numbers(array), stem, replace(options, axes=axes))
    if array.ndim == 2:
        return replace(found, labels=usable(_dimnames(array, 0) or []))
    names, labels = (_dimnames(array, axes.index(axis)) for axis in ("shape", "landmark"))
    return replace(found, names=names or found.names, labels=usable(labels or []))


def _rows(table: Any) -> list[list[str]]:
    """A data frame or a matrix as write.csv would give it."""
    if hasattr(table, "columns"):
        titles: list[str] | None = list(map(str, table.columns))
        cells = table.astype(object).where(table.notna(), "NA").values.tolist()
        names = None if table.index.dtype.kind in "iu" else list(map(str, table.index))
    else:
        titles, names, cells = _dimnames(table, 1), _dimnames(table, 0), _numbers(table).tolist()
    rows = [list(map(str, row)) for row in cells]
    if names:
        titles, rows = titles and ["", *titles], [[name, *row] for name, row in zip(names, rows, strict=True)]
    return [titles, *rows] if titles else rows


def _links(table: Any, N: int) -> Links:
    ends = np.zeros((0, 2)) if table is None else _numbers(table)
    sound = ends.shape[1:] == (2,) and np.isin(ends, range(1, N + 1)).all()
    return tuple((int(a) - 1, int(b) - 1) for a, b in ends) if sound else ()
