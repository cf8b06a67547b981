"""Read the columns that a table has beside its coordinates, which are kept as covariates.

A covariate's cells stay text. They are only put in one form: numbers in plain notation, and missing values empty.
"""

import math
import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress

from ....errors import InputError
from ....stats.design import Table, is_numeral
from ..numerals import UNCOMPUTED_FORMULA, infer_decimal_mark, is_number, parse_numbers
from .body import Body, Cells, clean_cell

# The title given to a first column that has none, which is how R and pandas write row names
ROW_NAMES_TITLE = "(row names)"

# What stands for a missing covariate, in folded case. Unlike among coordinates, `none` and `missing` may be groups.
_MISSING_WORDS = {"na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", UNCOMPUTED_FORMULA}

# From how many of a table's first rows the decimal mark is told. A round number, not tuned.
_ROWS_FOR_DECIMAL_MARK = 200


def normalise_cell(cell: str) -> str:
    """Return a cell with single spaces and composed accents. A word for a missing value, such as NA, becomes empty."""
    composed = unicodedata.normalize("NFC", cell)
    cell = " ".join(composed.split())
    if cell.casefold() in _MISSING_WORDS:
        return ""
    return cell


def normalise_column(cells: Sequence[str], decimal: str | None = None) -> list[str]:
    """Return a covariate's cells in one form: missing values empty, spaces single, and numbers in plain notation.

    Numbers such as 1.234,5 are rewritten only if the whole column is numbers. A column that is plain already stays as
    it is, so `007` is kept. `decimal` is the decimal mark, or None to tell it from the cells.
    """
    cells = [normalise_cell(cell) for cell in cells]
    if not _has_numbers_to_rewrite(cells, decimal):
        return cells

    try:
        values = parse_numbers(cells, locate=str, decimal=decimal)
    except InputError:  # Dates, say, stay text.
        return cells
    return ["" if math.isnan(value) else f"{value:.15g}" for value in values]


def _has_numbers_to_rewrite(cells: list[str], decimal: str | None) -> bool:
    """Tell whether a column seems to be all numbers, of which some are not in plain notation."""
    values = [cell for cell in cells if cell]
    characters = "".join(values)

    has_thousands_points = decimal == "," and "." in characters
    is_plain = all(is_numeral(value) for value in values) and not has_thousands_points
    if is_plain:
        return False

    has_digits = any(character.isdigit() for character in characters)
    return has_digits and all(is_number(value) for value in values)


def find_table_decimal_mark(body: Body) -> str:
    """Return a table's decimal mark: `data.decimal`, or else the one that its first rows show.

    All columns are used, since one may leave the mark open and another show it. Raise `InputError` if none does and
    some cell, such as 1,234, depends on it.
    """
    if body.options.decimal:
        return body.options.decimal

    rows = body.rows[:_ROWS_FOR_DECIMAL_MARK]
    cells = []
    for column in range(body.width):
        for row in rows:
            cell = row[column].strip()
            is_evidence = is_number(cell) and cell.count(".") < 2  # A date such as 1.2.2020 shows nothing.
            cells.append(cell if is_evidence else "")

    def locate(index: int) -> str:
        return f"line {body.line_numbers[index % len(rows)]}"

    return infer_decimal_mark(cells, locate, body.likely_decimal)


def read_covariate_columns(
    body: Body, titles: Cells, used_columns: Collection[int], shape_by_row: Sequence[str]
) -> Table:
    """Return a table's covariates by title, each with one cell for each shape, in the shapes' order of appearance.

    A covariate is a titled column that has at most one value for each shape. That may stand on any of the shape's
    rows. A column that is empty, or only repeats the shapes' names, is none.

    Parameters
    ----------
    body
        The rows of data.
    titles
        The title of each column.
    used_columns
        The columns that hold coordinates or labels, and so are no covariates.
    shape_by_row
        The name of the shape to which each row belongs.
    """
    covariates = {}
    for column, written_title in enumerate(titles[: body.width]):
        title = clean_cell(written_title)
        if not title or column in used_columns or title in covariates:
            continue

        cells = body.column_text(column)
        if cells == shape_by_row:
            continue

        values = _value_of_each_shape(cells, shape_by_row)
        if values:
            covariates[title] = values

    if not covariates:
        return {}

    decimal = None
    with suppress(InputError):  # The coordinates could be read, and a column that nobody may need must not stop that.
        decimal = find_table_decimal_mark(body)
    return {title: normalise_column(values, decimal) for title, values in covariates.items()}


def _value_of_each_shape(cells: list[str], shape_by_row: Sequence[str]) -> list[str] | None:
    """Return each shape's one value in a column, or None if some shape has two or no shape has any."""
    distinct_pairs = set(zip(shape_by_row, cells, strict=True))
    filled_pairs = [(name, cell) for name, cell in distinct_pairs if normalise_cell(cell)]

    value_by_shape = dict(filled_pairs)
    if not filled_pairs or len(value_by_shape) < len(filled_pairs):
        return None
    return [value_by_shape.get(name, "") for name in dict.fromkeys(shape_by_row)]
