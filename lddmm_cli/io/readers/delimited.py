"""Read text tables, under any usual separator."""

import csv
import gc
import re
from collections.abc import Iterator

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions
from .tables import HEAD, find_header, read_rows
from .tables.body import Cells
from .text import is_number, parted

DELIMITERS = "\t;|, "
LIKELY_DECIMAL = {";": ",", ",": "."}


def split(lines: list[str], delimiter: str) -> Iterator[Cells]:
    """Return the cells of each line. A space stands for any run of blanks."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error:
        raise InputError(f"a quotation mark at or before line {reader.line_num} is never closed") from None


def declared(text: str, delimiter: str | None) -> tuple[list[str], str | None]:
    """Return the lines, and the separator if it is given or the file names it."""
    lines = text.split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE):  # Excel's
        lines[0], delimiter = "", delimiter or hint[1]
    if delimiter in ('"', "\n"):
        raise InputError(f"{delimiter!r} cannot be the delimiter")
    return lines, delimiter


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    lines, delimiter = declared(text if re.search("[\t;|,]", text) else parted(text), options.delimiter)
    delimiter = delimiter or _detect(lines[:HEAD], options)
    collecting = gc.isenabled()
    gc.disable()  # The collector would walk a million new lists again and again.
    try:
        return read_rows(list(split(lines, delimiter)), stem, options, LIKELY_DECIMAL.get(delimiter))
    finally:
        if collecting:
            gc.enable()


def _detect(lines: list[str], options: ReadOptions) -> str:
    """Return the separator under which most lines have coordinates. A header counts for more than any of them."""

    def merit(delimiter: str) -> tuple[bool, int]:
        rows = list(split(lines, delimiter))
        # "1,5 2,5" split at its commas has a cell "5 2", which is no number and no name.
        torn = delimiter == "," and any(re.fullmatch(r"\d+\s+-?\d+", cell) for row in rows for cell in row[:9])
        points = sum(sum(is_number(cell) for cell in row[:40] if cell.strip()) > 1 for row in rows)
        try:
            headed = find_header(rows, options) is not None
        except InputError:
            headed = points > 0
        return headed, points - torn

    return max(DELIMITERS, key=merit)
