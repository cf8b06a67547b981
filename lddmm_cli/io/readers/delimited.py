"""Read text tables, under any usual separator."""

import csv
import gc
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions
from .tables import HEAD, find_header, read_rows
from .tables.body import Cells, filled
from .text import is_number, parted

_DELIMITERS = "\t;|, "
LIKELY_DECIMAL = {";": ",", ",": "."}

# How well some rows, split at some separator, suit what the table should hold
Evidence = Callable[[list[Cells], str], tuple[int, ...]]


def split(lines: list[str], delimiter: str) -> Iterator[Cells]:
    """Return the cells of each line. A space stands for any run of blanks."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error:
        raise InputError(f"a quotation mark at or before line {reader.line_num} is never closed") from None


def split_table(text: str, delimiter: str | None, evidence: Evidence = lambda *_: ()) -> tuple[list[Cells], str]:
    """Return the cells of a table, and its separator: the given one, the one that it declares, or the likeliest.

    The likeliest has the most `evidence`, and then gives the most rows one width. Of equals, the earlier one wins.
    """
    lines = text.split("\n")
    if hint := re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0], re.IGNORECASE):  # Excel's
        lines[0] = ""
        delimiter = delimiter or hint[1]
    if delimiter in ('"', "\n"):
        raise InputError(f"{delimiter!r} cannot be the delimiter")

    def merit(candidate: str) -> tuple[int, ...]:
        try:
            rows = list(split(lines[:HEAD], candidate))
        except InputError:
            return ()
        widths = Counter(len(row) for row in rows if len(row) > 1 and filled(row))
        return *evidence(rows, candidate), max(widths.values(), default=0)

    delimiter = delimiter or max(_DELIMITERS, key=merit)
    return list(split(lines, delimiter)), delimiter


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    if not re.search("[\t;|,]", text):
        text = parted(text)
    collecting = gc.isenabled()
    gc.disable()  # The collector would walk a million new lists again and again.
    try:
        rows, delimiter = split_table(text, options.delimiter, partial(_evidence_of_landmarks, options))
        return read_rows(rows, stem, options, LIKELY_DECIMAL.get(delimiter))
    finally:
        if collecting:
            gc.enable()


def _evidence_of_landmarks(options: ReadOptions, rows: list[Cells], delimiter: str) -> tuple[bool, int]:
    """Return whether the rows have a header, and how many have coordinates."""
    # "1,5 2,5" split at its commas has a cell "5 2", which is no number and no name.
    torn = delimiter == "," and any(re.fullmatch(r"\d+\s+-?\d+", cell) for row in rows for cell in row[:9])
    points = sum(sum(is_number(cell) for cell in row[:40] if cell.strip()) > 1 for row in rows)
    try:
        headed = find_header(rows, options) is not None
    except InputError:
        headed = points > 0
    return headed, points - torn
