"""Turn cells of text into numbers, however a program or a spreadsheet wrote them.

The "decimal mark" is a point or a comma. Whichever it is not may group thousands, as may a space or an apostrophe. A
cell such as 1,234 is therefore ambiguous alone, so the cells of a file are parsed together.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ...core.arrays import Array
from ...errors import InputError
from ..landmarks import NoLandmarksError
from ..text import Line, SplitLine

# Takes the index of a cell, and returns its place for an error, such as "line 12".
Locator = Callable[[int], str]

UNCOMPUTED_FORMULA = "=formula\0"  # Stands for a workbook's cell whose value was never stored.

# A spreadsheet's error, such as #N/A, #REF! or #DIV/0!. It starts with # and yet is no comment.
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

# The bounds on a pixel's size in a file. They are far beyond any real one, and only keep out what is absurd.
MIN_SCALE = 1e-30
MAX_SCALE = 1e30

# What stands for a missing coordinate, in folded case
_MISSING_WORDS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "missing", "?", ".", "-", "\N{EN DASH}"}

# Typographic minus signs become plain ones. An underscore is spoilt, since Python would read 1_0 as ten.
_CHARACTER_REPLACEMENTS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "_": "#"})

_COUNT = re.compile(r"[0-9]{1,9}")

# A number under either decimal mark, after `_normalise_number`
_NUMBER = re.compile(
    r"[+-]?(\d[\d.,]*|[.,]\d+)"  # Digits, with points and commas anywhere
    r"([eE][+-]?\d+)?"  # An exponent
    r"|nan"
)

# A number whose thousands are grouped by blanks or apostrophes, such as 1 234,5 or 1'234.5
_GROUPED_BY_BLANKS = re.compile(
    r"[+-]?\d{1,3}"
    r"([\s'\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+"  # The groups of three
    r"([.,]\d*)?"  # The decimals
)
_NOT_PART_OF_NUMBER = re.compile(r"[^\d.,+-]")

# A whole number whose thousands could be grouped by each mark, such as 1.234.567 or 12,345
_GROUPED_BY_MARK = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+"),
}

# With more than this fraction of whole numbers, a cell such as 1,234 may well be one too. A judgement, not measured.
_WHOLE_NUMBER_FRACTION = 0.25


def is_count(text: str) -> bool:
    """Tell whether the text is a whole number of one to nine digits, with no sign."""
    return bool(_COUNT.fullmatch(text))


def parse_count(text: str, line_number: int) -> int:
    """Return the text as a whole number that is not negative, or raise an `InputError` that names the line."""
    if not is_count(text):
        raise InputError(f"line {line_number}: {text[:30]!r} is not a count")
    return int(text)


def is_number(cell: str) -> bool:
    """Tell whether a cell could be a coordinate, under either decimal mark.

    A missing coordinate counts, such as an empty cell or NA, and so does a formula with no stored value.
    """
    if cell == UNCOMPUTED_FORMULA:
        return True
    return bool(_NUMBER.fullmatch(_normalise_number(cell)))


def parse_points(rows: Sequence[SplitLine], decimal: str | None, d: int | None = None) -> Array:
    """Parse one point from each row, which is a line's number and its cells, and return them as `(rows, d)`.

    Without `d`, the first row shows whether the points are 2-D or 3-D. A row of another length is refused, and no rows
    at all raise `NoLandmarksError`. `decimal` is the decimal mark, or None to tell it from the cells.
    """
    if not rows:
        raise NoLandmarksError
    if not d:
        _, first_cells = rows[0]
        d = 3 if len(first_cells) >= 3 else 2

    numbered_cells = []
    for number, cells in rows:
        if len(cells) != d:
            raise InputError(f"line {number}: found {' '.join(cells)[:40]!r}, but expected {d} coordinates")
        for cell in cells:
            numbered_cells.append((number, cell))
    return parse_cells(numbered_cells, decimal).reshape(-1, d)


def parse_cells(cells: Sequence[Line], decimal: str | None) -> Array:
    """Parse numbers that a program wrote, each given after its line's number, and return them as `(cells,)`.

    A program uses the decimal mark of its locale, and groups no digits. So if `decimal` is None, the mark is a comma if
    any cell has one, and otherwise a point.
    """
    texts = [text for _, text in cells]
    if not decimal:
        decimal = "," if "," in "".join(texts) else "."

    def locate(index: int) -> str:
        number, _ = cells[index]
        return f"line {number}"

    return parse_numbers(texts, locate, decimal)


def parse_numbers(
    cells: Sequence[str], locate: Locator, decimal: str | None = None, likely_decimal: str | None = None
) -> Array:
    """Return the cells as numbers `(cells,)`, with NaN for a missing value. A cell that is neither is refused.

    Parameters
    ----------
    cells
        All the coordinates of a file, since together they show the decimal mark.
    locate
        Takes the index of a cell, and returns its place for an error, such as "line 12".
    decimal
        The decimal mark, "." or ",". If it is None, it is told from the cells.
    likely_decimal
        The mark that the format suggests, which helps only if the cells leave the mark open.
    """
    # Most files are plain, and NumPy reads those at once. But it would take 1_0 for ten.
    if decimal != "," and likely_decimal != "," and "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, float)

    plain_cells = []
    for cell in cells:
        is_plain = cell[-1:].isdigit() and cell.isascii() and " " not in cell and "'" not in cell
        plain_cells.append(cell if is_plain else _normalise_number(cell))

    if not decimal:
        decimal = infer_decimal_mark(plain_cells, locate, likely_decimal)

    values = np.empty(len(plain_cells))
    for index, cell in enumerate(plain_cells):
        try:
            values[index] = _parse_number(cell, decimal)
        except ValueError:
            hint = f" with the decimal mark {decimal!r} (data.decimal)" if is_number(cell) else ""
            raise InputError(
                f"{locate(index)}: {cells[index].strip()[:40]!r} is not a number{hint}. Correct it, or write NA"
            ) from None
    return values


def _normalise_number(cell: str) -> str:
    """Return a number without a spreadsheet's blanks, apostrophes and typographic signs, or `nan` for a missing one."""
    cell = cell.strip().lstrip("'")
    if cell.casefold() in _MISSING_WORDS:
        return "nan"

    cell = cell.translate(_CHARACTER_REPLACEMENTS)
    if _GROUPED_BY_BLANKS.fullmatch(cell):
        return _NOT_PART_OF_NUMBER.sub("", cell)
    return cell


def _parse_number(cell: str, decimal: str) -> float:
    """Return a normalised cell's value under this `decimal` mark, or raise `ValueError`."""
    if "_" in cell:
        raise ValueError

    thousands_mark = "." if decimal == "," else ","
    if thousands_mark in cell:
        whole_part = cell.partition(decimal)[0]
        if not _GROUPED_BY_MARK[thousands_mark].fullmatch(whole_part):
            raise ValueError
        cell = cell.replace(thousands_mark, "")

    return float(cell.replace(decimal, "."))


def infer_decimal_mark(cells: list[str], locate: Locator, likely_decimal: str | None) -> str:
    """Return the decimal mark of some cells, "." or ",". Raise `InputError` if it cannot be told.

    The first number whose last mark cannot be a thousands separator decides. Failing that, `likely_decimal`, the mark
    that the format suggests, is weighed with how many numbers are whole. Cells with no mark at all give a point.
    `locate` takes the index of a cell, and returns its place for the error.
    """
    first_ambiguous_cells: dict[str, int] = {}  # For each mark, the first cell in which it could be either
    for index, cell in enumerate(cells):
        last_mark = "." if cell.rfind(".") > cell.rfind(",") else ","
        if last_mark not in cell:
            continue
        if _GROUPED_BY_MARK[last_mark].fullmatch(cell):
            first_ambiguous_cells.setdefault(last_mark, index)
        elif is_number(cell):
            return last_mark

    if not first_ambiguous_cells:
        return "."

    # Every mark could be a thousands separator. A column of such values is no doubt three decimals of the
    # usual mark, but among whole numbers it may not be.
    whole_count = sum(cell.lstrip("+-").isdigit() for cell in cells)
    has_many_whole_numbers = whole_count > len(cells) * _WHOLE_NUMBER_FRACTION
    marks = list(first_ambiguous_cells)
    if marks == ["."]:
        could_group_thousands = likely_decimal == "," and has_many_whole_numbers
        if not could_group_thousands:
            return "."
    elif marks == [","]:
        if likely_decimal == ",":
            return ","
        if likely_decimal is None and not has_many_whole_numbers:
            return ","

    index = min(first_ambiguous_cells.values())
    raise InputError(
        f"{locate(index)}: in {cells[index]!r} the mark could be a decimal mark or a thousands separator. "
        "Set data.decimal to '.' or ','"
    )
