"""Read a table's columns beside the coordinates, which are kept as covariates."""

import unicodedata
from collections.abc import Collection, Sequence
from contextlib import suppress

from ....errors import InputError
from ....stats.design import Table, is_numeral
from ..text import UNCOMPUTED, decimal_mark, is_number, parse_numbers
from .body import Body, Cells, unguarded

UNTITLED = "(row names)"  # As R and pandas write them
# Among words, `none` and `missing` may well be groups.
_EMPTY = {"na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", UNCOMPUTED}
_ENOUGH = 200  # Rows, from which to tell the decimal mark


def plain_text(cell: str) -> str:
    """Normalise a cell's spaces and Unicode form. A mark for a missing value becomes empty."""
    cell = " ".join(unicodedata.normalize("NFC", cell).split())
    return "" if cell.casefold() in _EMPTY else cell


def tidy(cells: Sequence[str], decimal: str | None = None) -> list[str]:
    """Write a column of numbers in plain notation. One that is plain already stays as it is, so `007` is kept."""
    cells = list(map(plain_text, cells))
    given = list(filter(None, cells))
    plain = all(map(is_numeral, given)) and not (decimal == "," and "." in "".join(given))
    if not plain and any(map(str.isdigit, "".join(given))) and all(map(is_number, given)):
        with suppress(InputError):  # Dates, say, stay text.
            return ["" if x != x else f"{x:.15g}" for x in parse_numbers(cells, str, decimal)]
    return cells


def mark_of(body: Body) -> str:
    """Return the decimal mark, which one column may leave open and another show."""
    places = [(row, column) for column in range(body.width) for row in range(min(len(body.rows), _ENOUGH))]
    cells = [body.rows[row][column].strip() for row, column in places]
    single = [cell if is_number(cell) and cell.count(".") < 2 else "" for cell in cells]  # 1.2.2020 shows nothing.
    return body.options.decimal or decimal_mark(
        single, lambda i: f"line {body.lines[places[i][0]]}", body.likely_decimal
    )


def extra_columns(body: Body, titles: Cells, used: Collection[int], row_names: Sequence[str]) -> Table:
    """Return the titled columns that are not `used`, and have one value for each shape.

    That may stand on any of its rows.
    """
    table = {}
    for column, title in enumerate(map(unguarded, titles[: body.width])):
        if not title or column in used or title in table or (cells := body.text(column)) == row_names:
            continue
        pairs = {(name, cell) for name, cell in set(zip(row_names, cells, strict=True)) if plain_text(cell)}
        if pairs and len(values := dict(pairs)) == len(pairs):
            table[title] = [values.get(name, "") for name in dict.fromkeys(row_names)]
    mark = None
    with suppress(InputError):  # The coordinates could be read, and a column that nobody may need must not stop that.
        mark = mark_of(body) if table else None
    return {title: tidy(cells, mark) for title, cells in table.items()}
