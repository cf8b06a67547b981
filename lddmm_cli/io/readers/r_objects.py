"""Read the data in a file that R saved, as plain lists and arrays.

The rdata package parses the file into a tree of "nodes", one for each object in R's serialisation. This module turns
the nodes into `RObject`s. rdata's own conversion is not used: it merges list items of one name, and fails at a
function.
"""

import bz2
import gzip
import lzma
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from ...extras import import_extra
from ...stats.clock import format_date
from ..faults import damage_as_error
from ..memory import require_memory
from ..text import decode_name

if TYPE_CHECKING:
    from rdata.parser import RObject as Node

_Expansion = TypeVar("_Expansion")

ENDINGS = ".rds .rda .RData"

# How to open a compressed file, by its first two bytes
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}

# The start of a file in XDR, R's usual binary form. A workspace has a line before it, which an .rds file lacks.
_XDR_SIGNATURE = re.compile(rb"(RDX[23]\n)?X\n")

# In R's serialisation, each object starts with a word of flags. Its lowest byte is the object's type.
_TYPE_BITS = 0xFF
_HAS_ATTRIBUTES_BIT = 0x200

# The types that rdata cannot parse
_RAW_TYPE = 24
_PACKAGE_TYPE = 248
_BASE_NAMESPACE_TYPE = 250

# The attributes that `RObject` uses. All others are dropped.
_USED_ATTRIBUTES = ("names", "dim", "dimnames", "class", "levels", "row.names", "tzone")

# How deeply lists within lists are followed. There must be a bound, since an environment may hold itself. Not tuned.
_MAX_DEPTH = 8

# The same, within an environment. One environment within another is a function's, and holds no data.
_MAX_DEPTH_IN_ENVIRONMENT = 2

# How much is unpacked between two checks of memory. A round number, not tuned.
_CHUNK_BYTES = 2**24

# The memory to allow for what is parsed. Both are rough bounds, not measured.
_BYTES_PER_UNPACKED_BYTE = 100.0
_BYTES_PER_SEQUENCE_ITEM = 100.0

_SAVE_ALONE_REMEDY = "Save what is needed alone, with saveRDS"


@dataclass(frozen=True)
class RObject:
    """Hold one object from an R file.

    A vector or an array has `values`, and a list or a data frame has `items`. Anything else has neither.
    """

    values: NDArray[np.generic] | None = None  # In R's shape. Floats with NaN for NA, or text that is empty for NA.
    items: list["RObject"] = field(default_factory=list)  # A list's members, or a data frame's columns
    attributes: dict[str, "RObject"] = field(default_factory=dict)  # R's attributes, such as `dimnames`, by name

    def attribute_cells(self, name: str) -> list[str]:
        """Return the values of the attribute with this `name` as text, or an empty list if there is none."""
        if name not in self.attributes:
            return []
        return self.attributes[name].cells()

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the values, or a data frame's rows and columns. Any other object's is `()`."""
        if self.is_frame:
            row_count = len(self.items[0].cells())
            return row_count, len(self.items)
        if self.values is None:
            return ()
        return self.values.shape

    @property
    def is_frame(self) -> bool:
        """Tell whether this is a data frame with at least one column."""
        return "data.frame" in self.attribute_cells("class") and bool(self.items)

    @property
    def is_array(self) -> bool:
        """Tell whether this is an array of numbers with two axes or more."""
        if self.values is None:
            return False
        return self.values.ndim > 1 and self.values.dtype.kind == "f"

    def names(self, axis: int = 0) -> list[str]:
        """Return the names along an `axis` of an array or a data frame, or those of a vector's or a list's items.

        The list is empty if there are none. A data frame's automatic row names count as none.
        """
        if self.is_frame and axis == 0:
            row_labels = self.attribute_cells("row.names")
            # R stores automatic row names as NA and the number of rows.
            return row_labels if all(row_labels) else []
        if "dimnames" in self.attributes:
            return self.attributes["dimnames"].items[axis].cells()
        return self.attribute_cells("names")

    def named_items(self) -> list[tuple[str, "RObject"]]:
        """Return each item of a list after its name. One that has no name gets its position, counted from 1."""
        if not self.items:
            return []

        names = self.attribute_cells("names")
        if not names:
            names = [""] * len(self.items)
        names = [name or str(position) for position, name in enumerate(names, start=1)]
        return list(zip(names, self.items, strict=True))

    def walk(self, address: str = "") -> Iterator[tuple[str, "RObject"]]:
        """Yield this object and every object within it, each after its address, such as `gpa/coords`.

        `address` is this object's own. An item's is that of its list, a slash, and its name.
        """
        yield address, self
        for name, item in self.named_items():
            yield from item.walk(f"{address}/{name}".lstrip("/"))

    def cells(self) -> list[str]:
        """Return the values as a flat list of text, column by column, with an empty cell for NA.

        They are written as R would print them: a factor as its levels, and dates and times as such.
        """
        values = [] if self.values is None else self.values.ravel("F").tolist()

        if "factor" in self.attribute_cells("class"):
            levels = self.attribute_cells("levels")
            return [_level_of(code, levels) for code in values]

        format_number = self._number_formatter()
        cells = []
        for value in values:
            if isinstance(value, str):
                cells.append(value)
            elif np.isfinite(value):
                cells.append(format_number(value))
            else:
                cells.append("")
        return cells

    def _number_formatter(self) -> Callable[[float], str]:
        """Return the function that writes one of this object's numbers: as a time, as a date, or plainly."""
        classes = self.attribute_cells("class")
        if "POSIXct" in classes:
            return partial(_format_time, _time_zone(self.attribute_cells("tzone")))
        if "Date" in classes:
            return format_date
        return "{:.15g}".format


def _level_of(code: float, levels: list[str]) -> str:
    """Return the level that a factor's code, counted from 1, stands for. NaN, which is unequal to itself, has none."""
    if code != code:
        return ""
    return levels[int(code) - 1]


def _time_zone(names: list[str]) -> tzinfo:
    """Return the time zone with the first of the `names`, or UTC if there is no such zone."""
    try:
        return ZoneInfo(names[0])
    except (LookupError, OSError, ValueError):
        return UTC


def _format_time(zone: tzinfo, seconds: float) -> str:
    """Format seconds since 1970 as an ISO 8601 date and time in the given zone, to the whole second."""
    return datetime.fromtimestamp(seconds, zone).isoformat(timespec="seconds")


def read_objects(path: Path) -> dict[str, RObject]:
    """Return every object in an R file under its address: its way through the lists that hold it, as `gpa/coords`.

    The outermost object has the empty address. A workspace counts as a list of its variables.
    """
    rdata = import_extra("rdata", "r", "reading R's files", "Or save it as CSV")

    # R stores some vectors in a short form (ALTREP), for each of which rdata has an expander.
    expanders = {}
    for name, expander in rdata.parser.DEFAULT_ALTREP_MAP.items():
        expanders[name] = partial(_expand_within_memory, name, expander)

    with damage_as_error("a file that R saved"):
        content = _read_decompressed(path)
        signature = _XDR_SIGNATURE.match(content)
        try:
            if signature:
                parser_class = _make_lenient_parser_class(rdata)
                parser = parser_class(content[signature.end() :], expand_altrep=True, altrep_constructor_dict=expanders)
                parsed = parser.parse_all()
            else:
                parsed = rdata.parser.parse_data(content, altrep_constructor_dict=expanders)
        except (NotImplementedError, RecursionError) as error:
            raise InputError(f"it holds an object that cannot be read ({error}). {_SAVE_ALONE_REMEDY}") from None

        outermost = _convert_node(parsed.object, _MAX_DEPTH)
        return dict(outermost.walk())


def _make_lenient_parser_class(rdata: ModuleType) -> type:
    """Return rdata's XDR parser, extended to pass over three types that a workspace with functions holds.

    rdata's public functions stop at a raw vector, a package's environment or the base namespace, and take no handler
    for a type that they lack. The stream has no index by which to skip an object either. So this subclasses a private
    class, and pyproject.toml bounds rdata's version. The class is made here because rdata is an optional extra.
    """
    xdr_parser: Any = import_extra("rdata.parser._xdr", "r", "reading R's files").ParserXDR
    null_info = rdata.parser.RObjectInfo(
        type=rdata.parser.RObjectType.NILVALUE,
        object=False,
        attributes=False,
        tag=False,
        gp=0,
        reference=0,
    )
    null_node = rdata.parser.RObject(info=null_info, value=None, attributes=None)

    class LenientParser(xdr_parser):
        def parse_R_object(
            self,
            reference_list: Any = None,
            bytecode_rep_list: Any = None,
            info_int: int | None = None,
        ) -> "Node":
            """Parse the next object as rdata does; or, if rdata lacks its type, skip it and return R's NULL."""
            start = self.file.tell()
            flags = 0 if info_int else self.parse_int()  # Within byte code, rdata has read the type already.
            object_type = flags & _TYPE_BITS
            if object_type not in (_RAW_TYPE, _PACKAGE_TYPE, _BASE_NAMESPACE_TYPE):
                self.file.seek(start)
                return super().parse_R_object(reference_list, bytecode_rep_list, info_int)

            if object_type == _RAW_TYPE:
                byte_count = self.parse_int()
                self.file.read(byte_count)
            elif object_type == _PACKAGE_TYPE:
                self.parse_int()  # A placeholder, before the package's name
                self._parse_vector_value(reference_list, bytecode_rep_list)
                reference_list.append(null_node)  # Later objects refer to earlier ones by their place in this list.

            if flags & _HAS_ATTRIBUTES_BIT:
                self.parse_R_object(reference_list, bytecode_rep_list)
            return null_node

    return LenientParser


def _read_decompressed(path: Path) -> bytes:
    """Return a file's bytes, unpacked if it is compressed.

    It is unpacked piece by piece, with a check of memory, since a small file can unpack to any size.
    """
    with path.open("rb") as file:
        opener = _OPENERS.get(file.read(2), open)

    content = bytearray()
    with opener(path, "rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            content += chunk
            require_memory(_BYTES_PER_UNPACKED_BYTE * len(content), "unpacking it", _SAVE_ALONE_REMEDY)
    return bytes(content)


def _expand_within_memory(name: bytes, expander: Callable[["Node"], _Expansion], state: "Node") -> _Expansion:
    """Call rdata's `expander` for the short form of this `name`, unless the vector would not fit in memory.

    R stores a sequence such as 1:1e10 as a `state` of three numbers, of which the first is its length.
    """
    if name.startswith(b"compact"):
        require_memory(_BYTES_PER_SEQUENCE_ITEM * state.value[0], "a sequence in it", _SAVE_ALONE_REMEDY)
    return expander(state)


def _convert_node(node: "Node", depth: int) -> RObject:
    """Return a node as an `RObject`, following lists to this `depth`. What holds no data becomes an empty object."""
    node = _dereference(node)
    kind = node.info.type.name

    # In the serialisation, LIST is a pairlist, such as a workspace. R's ordinary list is VEC.
    if kind == "LIST" and depth:
        return _convert_pairlists([node], depth - 1)
    if kind == "ENV" and depth:
        buckets = node.value.hash_table.value or ()
        return _convert_pairlists([node.value.frame, *buckets], min(depth - 1, _MAX_DEPTH_IN_ENVIRONMENT))
    if kind == "VEC" and depth:
        attributes = _convert_attributes(node)
        items = [_convert_node(item, depth - 1) for item in node.value]
        return RObject(items=items, attributes=attributes)
    if kind in ("STR", "LGL", "INT", "REAL"):
        return _convert_vector(node, kind)
    return RObject()


def _convert_pairlists(pairlists: list["Node"], item_depth: int) -> RObject:
    """Return the entries of several of R's linked lists as one named list, in their order.

    Each entry is converted to at most `item_depth` levels of nesting.
    """
    entries: list[tuple[str, Node]] = []
    for pairlist in pairlists:
        entries += _pairlist_entries(pairlist)

    names = np.array([name for name, _ in entries], object)
    items = [_convert_node(item, item_depth) for _, item in entries]
    return RObject(items=items, attributes={"names": RObject(names)})


def _convert_vector(node: "Node", kind: str) -> RObject:
    """Return a vector or an array. Numbers become floats, and logical values the text TRUE or FALSE."""
    attributes = _convert_attributes(node)

    if kind == "STR":
        values = np.array([_decode_string(string) for string in node.value], object)
    else:
        numbers = np.ma.asarray(node.value).astype(float)
        values = np.ma.filled(numbers, np.nan)
    if kind == "LGL":
        words = np.where(values, "TRUE", "FALSE")
        values = np.where(np.isnan(values), "", words)

    shape = [-1]
    if "dim" in attributes:
        shape = [int(length) for length in attributes["dim"].cells()]
    return RObject(values.reshape(shape, order="F"), attributes=attributes)


def _convert_attributes(node: "Node") -> dict[str, RObject]:
    """Return by name those of an R node's attributes that are in `_USED_ATTRIBUTES`, each as an `RObject`."""
    attributes = {}
    for name, value in _pairlist_entries(node.attributes):
        if name in _USED_ATTRIBUTES:
            attributes[name] = _convert_node(value, depth=1)
    return attributes


def _pairlist_entries(node: "Node | None") -> Iterator[tuple[str, "Node"]]:
    """Yield the name and the value of each entry of a pairlist, which is a chain of nodes. A name may be empty."""
    while node and node.info.type.name == "LIST":
        name = ""
        if node.tag:
            symbol = _dereference(node.tag)
            name = _decode_string(symbol.value)

        value, rest = node.value
        yield name, value
        node = rest


def _dereference(node: "Node") -> "Node":
    """Return the earlier node to which this one refers, or else the node itself."""
    return node.referenced_object or node


def _decode_string(node: "Node") -> str:
    """Return the text of one string. R's NA is empty."""
    return decode_name(node.value or b"")
