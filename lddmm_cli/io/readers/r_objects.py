"""Read the data in a file that R saved, as plain lists and arrays.

rdata parses the file. Its conversion is not used: it merges list items of one name, and fails at a function.
"""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ...errors import InputError
from ...extras import extra
from ...stats.clock import date_text
from ..faults import damage_as_error
from ..memory import require_memory
from .text import decode_name

ENDINGS = ".rds .rda .RData"

_PACKED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_REMEDY = "Save what is needed alone, with saveRDS"
# Types in R's serialisation that rdata lacks
_RAW = 24
_PACKAGE = 248
_BASE_NAMESPACE = 250
_DEEPEST = 8  # Lists within lists. An environment may hold itself.


@dataclass(frozen=True)
class RObject:
    """An R vector or array has `values`, and a list or a data frame has `items`. Anything else has neither."""

    values: np.ndarray | None = None  # Floats with NaN for NA, or text that is empty for it
    items: list["RObject"] = field(default_factory=list)
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    def attribute(self, name: str) -> list[str]:
        return self.attributes[name].cells() if name in self.attributes else []

    @property
    def shape(self) -> tuple[int, ...]:
        if self.is_frame:
            return len(self.items[0].cells()), len(self.items)
        return () if self.values is None else self.values.shape

    @property
    def is_frame(self) -> bool:
        return "data.frame" in self.attribute("class") and bool(self.items)

    @property
    def is_array(self) -> bool:
        return self.values is not None and self.values.ndim > 1 and self.values.dtype.kind == "f"

    def names(self, axis: int = 0) -> list[str]:
        """Give the names along an axis. A data frame's automatic row names are none."""
        if self.is_frame and axis == 0:
            rows = self.attribute("row.names")
            return rows if all(rows) else []
        if "dimnames" in self.attributes:
            return self.attributes["dimnames"].items[axis].cells()
        return self.attribute("names")

    def named_items(self) -> list[tuple[str, "RObject"]]:
        """Pair the items with their names. One that has none gets its position."""
        names = (self.attribute("names") if self.items else []) or [""] * len(self.items)
        return [(name or str(i + 1), item) for i, (name, item) in enumerate(zip(names, self.items, strict=True))]

    def walk(self, path: str = "") -> Iterator[tuple[str, "RObject"]]:
        yield path, self
        for name, item in self.named_items():
            yield from item.walk(f"{path}/{name}".lstrip("/"))

    def cells(self) -> list[str]:
        """Write the values as R would print them, with factors as their levels and dates as dates."""
        values = [] if self.values is None else self.values.ravel("F").tolist()
        classes = self.attribute("class")
        if "factor" in classes:
            levels = self.attribute("levels")
            return [levels[int(x) - 1] if x == x else "" for x in values]
        text: Callable[[float], str] = date_text if "Date" in classes else "{:.15g}".format
        if "POSIXct" in classes:
            text = partial(_time_text, _zone(self.attribute("tzone")))
        return [x if isinstance(x, str) else text(x) if np.isfinite(x) else "" for x in values]


def _zone(names: list[str]) -> tzinfo:
    with suppress(LookupError, OSError, ValueError):
        return ZoneInfo(names[0])
    return UTC


def _time_text(zone: tzinfo, seconds: float) -> str:
    return datetime.fromtimestamp(seconds, zone).isoformat(timespec="seconds")


def read_objects(path: Path) -> dict[str, RObject]:
    """Read every object, under its path through the lists that hold it. A workspace is one such list."""
    rdata = extra("rdata", "r", "reading R's files", "Or save it as CSV")
    expanders = {name: partial(_expand, name, x) for name, x in rdata.parser.DEFAULT_ALTREP_MAP.items()}
    with damage_as_error("a file that R saved"):
        content = _unpacked(path)
        try:
            if start := re.match(rb"(RDX[23]\n)?X\n", content):
                stream = content[start.end() :]
                parsed = _parser(rdata)(stream, expand_altrep=True, altrep_constructor_dict=expanders).parse_all()
            else:
                parsed = rdata.parser.parse_data(content, altrep_constructor_dict=expanders)
        except (NotImplementedError, RecursionError) as error:
            raise InputError(f"it holds an object that cannot be read ({error}). {_REMEDY}") from None
        return dict(_converted(parsed.object, _DEEPEST).walk())


def _parser(rdata: Any) -> Any:
    """Extend rdata's parser to pass over the types that a workspace with functions holds."""
    base: Any = extra("rdata.parser._xdr", "r", "reading R's files").ParserXDR
    nothing = rdata.parser.RObject(rdata.parser.RObjectInfo(rdata.parser.RObjectType.NILVALUE, *[0] * 5), None, None)

    class Parser(base):
        def parse_R_object(self, references: Any = None, repeats: Any = None, info_int: int | None = None) -> Any:
            place = self.file.tell()
            flags = 0 if info_int else self.parse_int()
            if (kind := flags & 0xFF) not in (_RAW, _PACKAGE, _BASE_NAMESPACE):
                self.file.seek(place)
                return super().parse_R_object(references, repeats, info_int)
            if kind == _RAW:
                self.file.read(self.parse_int())
            elif kind == _PACKAGE:
                self.parse_int()
                self._parse_vector_value(references, repeats)
                references.append(nothing)
            if flags & 0x200:  # Its attributes follow.
                self.parse_R_object(references, repeats)
            return nothing

    return Parser


def _unpacked(path: Path) -> bytes:
    """Unpack piece by piece, since a small file can unpack to any size."""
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


def _converted(node: Any, depth: int) -> RObject:
    node = node.referenced_object or node
    kind = node.info.type.name
    if kind in ("LIST", "ENV") and depth:
        lists = [node] if kind == "LIST" else [node.value.frame, *(node.value.hash_table.value or ())]
        pairs = [pair for first in lists for pair in _pairs(first)]
        names = RObject(np.array([name for name, _ in pairs], object))
        # One environment within another is a function's, and holds no data.
        items = [_converted(item, depth - 1 if kind == "LIST" else min(depth - 1, 2)) for _, item in pairs]
        return RObject(None, items, {"names": names})
    if kind not in ("VEC", "STR", "LGL", "INT", "REAL") or (kind == "VEC" and not depth):
        return RObject()
    wanted = "names", "dim", "dimnames", "class", "levels", "row.names", "tzone"
    attributes = {name: _converted(x, 1) for name, x in _pairs(node.attributes) if name in wanted}
    if kind == "VEC":
        return RObject(None, [_converted(item, depth - 1) for item in node.value], attributes)
    if kind == "STR":
        values = np.array([_text(x) for x in node.value], object)
    else:
        values = np.ma.filled(np.ma.asarray(node.value).astype(float), np.nan)
    if kind == "LGL":
        values = np.where(np.isnan(values), "", np.where(values, "TRUE", "FALSE"))
    shape = list(map(int, attributes["dim"].cells())) if "dim" in attributes else -1
    return RObject(values.reshape(shape, order="F"), [], attributes)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """Yield the names and the values of a pairlist."""
    while node and node.info.type.name == "LIST":
        yield _text((node.tag.referenced_object or node.tag).value) if node.tag else "", node.value[0]
        node = node.value[1]


def _text(node: Any) -> str:
    return decode_name(node.value or b"")
