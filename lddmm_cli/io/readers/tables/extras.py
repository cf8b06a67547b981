"""A table's columns beside the coordinates, which are kept as covariates."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from ....errors import InputError
from ....shapes.design import Table, is_numeral
from ..text import UNCOMPUTED, is_number, parse_numbers
from .body import Body, Row

# Among words, `none` and `missing` may well be groups.
_EMPTY = {"na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", UNCOMPUTED}


def tidy(cells: Sequence[str], decimal: str | None = None, likely: str | None = None) -> list[str]:
    """With "" for an empty cell, and any column of numbers in plain notation. What is plain already stays as it is."""
    cells = ["" if cell.casefold() in _EMPTY else cell for cell in cells]
    given = list(filter(None, cells))
    if any(map(str.isdigit, "".join(given))) and all(map(is_number, given)) and not all(map(is_numeral, given)):
        with suppress(InputError):  # Dates, say, stay text.
            return ["" if x != x else f"{x:.15g}" for x in parse_numbers(cells, str, decimal, likely)]
    return cells


def extra_columns(body: Body, titles: Row, used: Collection[int], row_names: Sequence[str]) -> Table:
    """The titled columns that are not `used`, and have one value for each shape. That may stand on any of its rows."""
    table = {}
    for column, title in enumerate(title.strip() for title in titles[: body.width]):
        if not title or column in used or title in table or (cells := body.text(column)) == row_names:
            continue
        pairs = {(name, cell) for name, cell in zip(row_names, cells, strict=True) if cell}
        if pairs and len(values := dict(pairs)) == len(pairs):
            own = [values.get(name, "") for name in dict.fromkeys(row_names)]
            table[title] = tidy(own, body.options.decimal, body.likely_decimal)
    return table
