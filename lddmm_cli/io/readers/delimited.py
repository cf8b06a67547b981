"""Cut a text table into cells, under whichever of the usual delimiters fits it best, and read its landmarks."""

import csv
import gc
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions
from ..text import separate_touching_numbers
from .numerals import is_number
from .tables import HEADER_SEARCH_ROWS, find_header, read_rows
from .tables.body import Cells, filled_cells

# Scores how well some rows, split at some delimiter, suit what the table should hold. The greater tuple is the better.
DelimiterEvidence = Callable[[list[Cells], str], tuple[int, ...]]

# The decimal mark that usually goes with a delimiter
LIKELY_DECIMAL_BY_DELIMITER = {";": ",", ",": "."}

_DELIMITERS = "\t;|, "  # In order of preference
_VISIBLE_DELIMITER = re.compile("[\t;|,]")  # Any of them but the space

# Excel's first line `sep=;`, perhaps in quotes or followed by empty cells. The group is the delimiter.
_DELIMITER_DECLARATION = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)

# "1,5 2,5" split at its commas has a cell "5 2", which is no number and no name.
_TORN_DECIMALS = re.compile(r"\d+\s+-?\d+")

# How many of each row's first cells are searched. Neither is tuned: they only bound the work on a wide table.
_CELLS_SEARCHED_FOR_TEARS = 9
_CELLS_SEARCHED_FOR_NUMBERS = 40


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the landmarks in the text of a table, whatever its delimiter and layout. The `stem` is the file's name."""
    if not _VISIBLE_DELIMITER.search(text):
        text = separate_touching_numbers(text)

    with _pause_garbage_collection():
        evidence = partial(_evidence_of_landmarks, options)
        rows, delimiter = split_table(text, options.delimiter, evidence)
        return read_rows(rows, stem, options, LIKELY_DECIMAL_BY_DELIMITER.get(delimiter))


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """Turn the collector off within the block, since it would walk a million new lists again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def split_rows(lines: list[str], delimiter: str) -> Iterator[Cells]:
    """Yield the cells of each row of a table, whose `lines` are quoted as in CSV.

    A space as the `delimiter` stands for any run of spaces and tabs.
    """
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]

    terminated_lines = (line + "\n" for line in lines)
    reader = csv.reader(terminated_lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error:
        raise InputError(f"a quotation mark at or before line {reader.line_num} is never closed") from None


def split_table(text: str, delimiter: str | None, evidence: DelimiterEvidence | None = None) -> tuple[list[Cells], str]:
    """Cut the text of a table into cells, and return its rows and the delimiter that was used.

    That is the given `delimiter`, else the one that the first line declares, else the likeliest. The likeliest is the
    one that `evidence` scores highest, and then the one that gives the most rows one width. Of equals, the first of
    tab, semicolon, bar, comma and space wins.
    """
    lines = text.split("\n")

    declaration = _DELIMITER_DECLARATION.fullmatch(lines[0])
    if declaration:
        lines[0] = ""  # Blanked and not removed, so that the other lines keep their numbers
        if not delimiter:
            delimiter = declaration[1]

    if delimiter in ('"', "\n"):
        raise InputError(f"{delimiter!r} cannot be the delimiter")
    if not delimiter:
        delimiter = max(_DELIMITERS, key=partial(_score_delimiter, lines[:HEADER_SEARCH_ROWS], evidence))

    return list(split_rows(lines, delimiter)), delimiter


def _score_delimiter(lines: list[str], evidence: DelimiterEvidence | None, delimiter: str) -> tuple[int, ...]:
    """Return the `evidence` for a delimiter, followed by the number of rows that have the commonest width.

    A delimiter at which the lines cannot be split gets the least score of all, an empty tuple.
    """
    try:
        rows = list(split_rows(lines, delimiter))
    except InputError:
        return ()

    width_counts = Counter(len(row) for row in rows if len(row) > 1 and filled_cells(row))
    regular_row_count = max(width_counts.values(), default=0)
    if evidence is None:
        return (regular_row_count,)
    return (*evidence(rows, delimiter), regular_row_count)


def _evidence_of_landmarks(options: ReadOptions, rows: list[Cells], delimiter: str) -> tuple[bool, int]:
    """Return whether the rows have a header, and how many have coordinates, less one if decimals were torn apart."""
    point_count = sum(_has_coordinates(row) for row in rows)

    try:
        has_header = find_header(rows, options) is not None
    except InputError:  # A header with a fault is still a header, if there are points under it.
        has_header = point_count > 0

    if delimiter == "," and any(_has_torn_decimals(row) for row in rows):
        point_count -= 1
    return has_header, point_count


def _has_coordinates(row: Cells) -> bool:
    cells = filled_cells(row[:_CELLS_SEARCHED_FOR_NUMBERS])
    return sum(is_number(cell) for cell in cells) > 1


def _has_torn_decimals(row: Cells) -> bool:
    return any(_TORN_DECIMALS.fullmatch(cell) for cell in row[:_CELLS_SEARCHED_FOR_TEARS])
