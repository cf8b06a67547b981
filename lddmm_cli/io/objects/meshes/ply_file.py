"""Parse and write PLY files through plyfile, which keeps every element and property as it is.

A PLY file has a header of text, and then a body of text or binary. The header declares elements, such as `vertex` and
`face`. Each is a table whose columns are called properties. A list property has a list of numbers in each row.

Programs write much that plyfile refuses, so a file is tidied before it is parsed. plyfile takes only ASCII, so names
and comments are escaped when they are read, and restored when they are written.
"""

import io
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ....errors import InputError
from ....extras import import_extra
from ...atomic import open_atomically
from ..files import StoredArray, escape_non_ascii, unescape_non_ascii

# An element's columns, by the names of its properties. A list property is an array of objects with an array in each
# row, or else a 2-D array if it holds the corners of faces that are all triangles.
Element = dict[str, StoredArray]

# plyfile's own classes, which it gives no types for
_PlyData: TypeAlias = Any
_PlyElement: TypeAlias = Any

CORNER_PROPERTIES = ("vertex_indices", "vertex_index")  # The two names in use for the list of a face's corners

_HEADER = re.compile(rb"(?s)ply\s.*?[\r\n]end_header[ \t]*(?:\r\n|\r|\n)")
_HEADER_KEYWORDS = (b"ply", b"format", b"element", b"property", b"comment", b"obj_info", b"end_header")

# An element's line in the header, and all the lines up to the next element
_ELEMENT_DECLARATION = re.compile(rb"(?m)^element\s+(?P<name>\S+).*(?:\n(?!element).*)*")
_INT64_PROPERTY = re.compile(rb"(?m)^(?P<before_type>property.*\s)u?int64\s+(?P<name>\S+)$")


class PlyContent(NamedTuple):
    """Hold all that a PLY file has."""

    elements: dict[str, Element]  # By name, in the file's order
    comments: list[str]  # The text of the header's `comment` lines
    object_info: list[str]  # The text of its `obj_info` lines


def import_plyfile() -> ModuleType:
    """Import and return plyfile. If it is not installed, the error says how to install it."""
    return import_extra("plyfile", "mesh", "a PLY file")


def list_column(rows: list[StoredArray]) -> StoredArray:
    """Return the column of a list property: a 1-D array of objects that holds the `rows`, whatever their lengths."""
    return np.fromiter(rows, object, len(rows))


def parse_ply(content: bytes) -> PlyContent:
    """Parse the `content` of a PLY file. A damaged file may raise any of plyfile's errors.

    Integers of 64 bits, which PLY lacks and some programs write, come back in 32 bits if they fit, and else as doubles.
    """
    header, body = _split_and_tidy(content)
    is_text = re.search(rb"(?m)^format\s+ascii", header) is not None

    # Declared as doubles, which have the same size, those integers get past plyfile.
    int64_properties = _find_int64_properties(header)
    header = _INT64_PROPERTY.sub(rb"\g<before_type>double \g<name>", header)
    ply = _parse_text(header, body) if is_text else _parse_binary(header, body)

    elements = {}
    comments = list(ply.comments)
    for element in ply.elements:
        names = [ply_property.name for ply_property in element.properties]
        elements[element.name] = {name: np.array(element[name]) for name in names}
        comments += element.comments

    for element_name, property_name in int64_properties:
        column = elements[element_name][property_name]
        if column.dtype == object:
            column = list_column([_restore_integers(row, is_text=is_text) for row in column])
        else:
            column = _restore_integers(column, is_text=is_text)
        elements[element_name][property_name] = column

    return PlyContent(elements, comments, ply.obj_info)


def _split_and_tidy(content: bytes) -> tuple[bytes, bytes]:
    """Return a file's header, in a form that plyfile takes, and its body.

    Empty lines of the header are dropped, and lines that start with no keyword become comments. The header's counts are
    checked against the body's size, before any memory is set aside for them.
    """
    header = _HEADER.match(content)
    if header is None:
        raise InputError("it is damaged, or is not a mesh in PLY: it has no whole header")
    body = content[header.end() :]

    lines = []
    row_count = 0
    for raw_line in escape_non_ascii(header[0]).splitlines():
        words = raw_line.split()
        if not words:
            continue
        line = raw_line.strip()
        if words[0] not in _HEADER_KEYWORDS:
            line = b"comment " + line
        elif words[0] == b"element":  # element NAME COUNT
            row_count += int(words[2])
        lines.append(line)

    if row_count > len(body):  # A row takes at least one byte.
        raise InputError("its header promises more than the file holds: is it cut short?")
    return b"\n".join([*lines, b""]), body


def _find_int64_properties(header: bytes) -> list[tuple[str, str]]:
    """List the element's name and the property's name for each property that is declared as integers of 64 bits."""
    names = []
    for element in _ELEMENT_DECLARATION.finditer(header):
        for ply_property in _INT64_PROPERTY.finditer(element[0]):
            names.append((element["name"].decode(), ply_property["name"].decode()))
    return names


def _parse_text(header: bytes, body: bytes) -> _PlyData:
    """Parse a file whose body is text, even if that has empty lines, or whole numbers written as 255.0 or 2.55e+02."""
    plyfile = import_plyfile()
    body = re.sub(rb"\n\s*\n", b"\n", escape_non_ascii(body)).lstrip()
    try:
        return plyfile.PlyData.read(io.BytesIO(header + body))
    except plyfile.PlyElementParseError:
        body = re.sub(rb"\S+", _respell_number, body)
        return plyfile.PlyData.read(io.BytesIO(header + body))


def _respell_number(word: re.Match[bytes]) -> bytes:
    return b"%.17g" % float(word[0])


def _parse_binary(header: bytes, body: bytes) -> _PlyData:
    """Parse a file whose body is binary, quickly if all its faces are triangles.

    plyfile reads row by row, unless it can map a real file and knows the length of each list. So that is tried first.
    """
    plyfile = import_plyfile()
    triangle_lengths = {"face": dict.fromkeys(CORNER_PROPERTIES, 3)}
    with suppress(OSError, plyfile.PlyElementParseError), tempfile.TemporaryFile() as file:
        file.writelines([header, body])
        file.seek(0)
        return plyfile.PlyData.read(file, known_list_len=triangle_lengths)
    return plyfile.PlyData.read(io.BytesIO(header + body))


def _restore_integers(doubles: StoredArray, *, is_text: bool) -> StoredArray:
    """Return integers of 64 bits that were parsed as `doubles`: in 32 bits if all fit, and else as true doubles.

    From text, the doubles have the integers' values. From a binary body, they have the integers' bits.
    """
    if is_text:
        integers = doubles
    else:
        integer_type = doubles.dtype.str.replace("f", "i")  # Of the same size and byte order
        integers = doubles.view(integer_type)

    if (np.abs(integers) < 2**31).all():
        return integers.astype(np.int32)
    return integers.astype(float)


def write_ply(path: Path, content: PlyContent) -> None:
    """Write a binary, little-endian PLY file, whole or not at all. An element without properties is left out."""
    ply_elements = [_describe_element(name, element) for name, element in content.elements.items() if element]
    ply = import_plyfile().PlyData(
        ply_elements, byte_order="<", comments=content.comments, obj_info=content.object_info
    )
    buffer = io.BytesIO()
    ply.write(buffer)

    header, end_of_header, body = buffer.getvalue().partition(b"\nend_header\n")
    with open_atomically(path) as file:
        file.writelines([unescape_non_ascii(header), end_of_header, body])


def _describe_element(element_name: str, element: Element) -> _PlyElement:
    """Convert an element, whose list properties must be arrays of objects, to plyfile's class for one."""
    first_column = next(iter(element.values()))
    row_count = len(first_column)
    row_type = [(name, column.dtype.newbyteorder("<")) for name, column in element.items()]
    table = np.empty(row_count, row_type)

    # A list property has one type for the lists' lengths, and one for their values.
    length_types = {}
    value_types = {}
    for name, column in element.items():
        table[name] = column
        if column.dtype == object and row_count > 0:
            longest = max(map(len, column))
            length_types[name] = "u1" if longest < 256 else "u4"
            value_types[name] = column[0].dtype.str[1:]  # Without the mark of its byte order

    return import_plyfile().PlyElement.describe(table, element_name, len_types=length_types, val_types=value_types)
