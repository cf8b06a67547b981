"""Define the rows of a table that hold data."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ....core.arrays import Array
from ....errors import InputError
from ....notices import warn
from ...landmarks import ReadOptions, listing
from ..text import UNCOMPUTED, is_number, parse_numbers

Cells = Sequence[str]
_SUMMARY = re.compile(r"totals?|sum|mean|average|median|sd|stdev", re.IGNORECASE)


class NoTable(InputError):
    """Nothing shows that the text is a table of landmarks at all."""


def filled(row: Cells) -> list[str]:
    return [cell for cell in row if cell.strip()]


def unguarded(cell: str) -> str:
    """Strip blanks, and the apostrophe that keeps a spreadsheet from taking text for a formula.

    Accents are composed, since one word may be typed in two ways that look alike.
    """
    cell = unicodedata.normalize("NFC", cell.strip())
    return cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@", "''") else cell


def count_numbers(row: Cells) -> int:
    return sum(map(is_number, filled(row)))


@dataclass(frozen=True)
class Body:
    rows: list[Cells]
    lines: list[int]  # Each row's number in the file
    options: ReadOptions
    likely_decimal: str | None

    @property
    def width(self) -> int:
        """Return how many columns every row has."""
        return min(map(len, self.rows))

    def take(self, rows: Sequence[int]) -> "Body":
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def without_summaries(self, stem: str) -> "Body":
        count = len(self.rows)
        while count > 1 and _SUMMARY.fullmatch(filled(self.rows[count - 1])[0].strip()):
            count -= 1
            warn(f"{stem}: line {self.lines[count]} is skipped as a summary of the others")
        return self if count == len(self.rows) else self.take(range(count))

    def text(self, column: int) -> list[str]:
        return [unguarded(row[column]) for row in self.rows]

    def names(self, columns: Sequence[int], role: str) -> list[str]:
        """Return what each row calls its shape or its landmark. Several columns are joined by colons."""
        texts = [self.text(column) for column in columns]
        for cells in texts:
            self._require_computed(cells, 1)
            if "" in cells:
                raise InputError(f"line {self.lines[cells.index('')]} names no {role}. Fill it in, or remove the line")
        return texts[0] if len(texts) == 1 else list(map(":".join, zip(*texts, strict=True)))

    def numbers(self, columns: Sequence[int]) -> Array:
        cells = [row[column] for row in self.rows for column in columns]
        self._require_computed(cells, len(columns))
        values = parse_numbers(
            cells, lambda i: f"line {self.lines[i // len(columns)]}", self.options.decimal, self.likely_decimal
        )
        return values.reshape(len(self.rows), -1)

    def _require_computed(self, cells: list[str], per_row: int) -> None:
        if UNCOMPUTED in cells:
            raise InputError(
                f"row {self.lines[cells.index(UNCOMPUTED) // per_row]} has a formula with no stored value. "
                "Open the workbook in a spreadsheet program, let it recalculate, and save it"
            )

    def require_width(self, least: int, most: int, error: type[InputError] = InputError) -> None:
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) < least or (len(row) > most and "".join(row[most:]).strip()):
                raise error(
                    f"line {line} has {len(row)} cells where {most} are expected. "
                    "Check the line, data.delimiter and data.decimal"
                )

    def no_header(self) -> NoTable:
        return NoTable(
            f"no header such as shape,landmark,x,y or x1,y1,x2,y2 was found; line {self.lines[0]} has "
            f"{listing(repr(cell[:20]) for cell in self.rows[0])}. Name or number the columns in data.columns, "
            "or set data.layout and data.dim if each row is a whole shape"
        )
