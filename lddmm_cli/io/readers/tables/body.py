"""Hold the rows of a table that have data, and read their columns as text, names or numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ....core.arrays import Array
from ....errors import InputError
from ....notices import warn
from ...landmarks import ReadOptions, format_list
from ..numerals import UNCOMPUTED_FORMULA, is_number, parse_numbers

Cells = Sequence[str]  # The cells of one row

# What a spreadsheet's last rows are called, when they sum up the others
_SUMMARY_NAME = re.compile(r"totals?|sum|mean|average|median|sd|stdev", re.IGNORECASE)

# How text starts when an apostrophe keeps a spreadsheet from taking it for a formula
_GUARDED_STARTS = ("'=", "'+", "'-", "'@", "''")


class NoTableError(InputError):
    """Report that nothing shows the text to be a table of landmarks at all."""


def filled_cells(row: Cells) -> list[str]:
    """Return those cells of a row that are not blank."""
    return [cell for cell in row if cell.strip()]


def clean_cell(cell: str) -> str:
    """Return a cell without blanks at its ends, or the apostrophe that keeps a spreadsheet from seeing a formula.

    Accents are composed, since one word may be typed in two ways that look alike.
    """
    cell = unicodedata.normalize("NFC", cell.strip())
    if cell.startswith(_GUARDED_STARTS):
        return cell[1:]
    return cell


def count_numbers(row: Cells) -> int:
    """Return how many of a row's cells could be coordinates. NA counts as one, and a blank cell does not."""
    return sum(is_number(cell) for cell in filled_cells(row))


def has_untitled_row_names(rows: Sequence[Cells], titles: Cells) -> bool:
    """Tell whether every row has one cell more than there are `titles`, and a last cell that is not blank.

    That is how R's write.table writes row names, to which it gives no title.
    """
    return all(len(row) == len(titles) + 1 and row[-1].strip() for row in rows)


@dataclass(frozen=True)
class Body:
    """Hold some rows of a table, with what is needed to parse them and to name their lines in errors.

    Rows and columns are counted from 0.
    """

    rows: list[Cells]  # The cells of each row. Rows may differ in length.
    line_numbers: list[int]  # Each row's line number in the file, counted from 1
    options: ReadOptions
    likely_decimal: str | None  # The decimal mark that the delimiter suggests

    @property
    def width(self) -> int:
        """Return how many columns every row has, which is the length of the shortest."""
        return min(map(len, self.rows))

    def take_rows(self, positions: Sequence[int]) -> "Body":
        """Return a body with only the rows at these `positions`, in that order."""
        rows = [self.rows[i] for i in positions]
        lines = [self.line_numbers[i] for i in positions]
        return replace(self, rows=rows, line_numbers=lines)

    def drop_blank_rows(self) -> "Body":
        """Return a body with only the rows in which some cell is filled."""
        return self.take_rows([i for i, row in enumerate(self.rows) if filled_cells(row)])

    def drop_summary_rows(self, stem: str) -> "Body":
        """Return the body without any last rows that are called `Mean`, `Total` or the like.

        Each gets a warning, in which `stem` names the file. The first row always stays.
        """
        row_count = len(self.rows)
        while row_count > 1 and _is_summary(self.rows[row_count - 1]):
            row_count -= 1
            warn(f"{stem}: line {self.line_numbers[row_count]} is skipped as a summary of the others")

        if row_count == len(self.rows):
            return self
        return self.take_rows(range(row_count))

    def column_text(self, column: int) -> list[str]:
        """Return each row's cell in one `column`, without blanks at its ends or a spreadsheet's leading apostrophe."""
        return [clean_cell(row[column]) for row in self.rows]

    def read_names(self, columns: Sequence[int], role: str) -> list[str]:
        """Return the name that each row has in the `columns`. The cells of several are joined by colons.

        An empty cell is refused. `role` is what the columns name, "shape" or "landmark", for that error.
        """
        name_parts = [self.column_text(column) for column in columns]
        for cells in name_parts:
            self._require_computed(cells, cells_per_row=1)
            if "" in cells:
                line = self.line_numbers[cells.index("")]
                raise InputError(f"line {line} names no {role}. Fill it in, or remove the line")

        if len(name_parts) == 1:
            return name_parts[0]
        return [":".join(parts) for parts in zip(*name_parts, strict=True)]

    def read_numbers(self, columns: Sequence[int]) -> Array:
        """Return the values in the `columns` as `(rows, columns)`, with NaN for a missing one. Words are refused."""
        cells = [row[column] for row in self.rows for column in columns]
        self._require_computed(cells, cells_per_row=len(columns))

        def locate(index: int) -> str:
            return f"line {self.line_numbers[index // len(columns)]}"

        values = parse_numbers(cells, locate, self.options.decimal, self.likely_decimal)
        return values.reshape(len(self.rows), -1)

    def _require_computed(self, cells: list[str], cells_per_row: int) -> None:
        """Refuse a workbook's formula that has no stored value, among `cells` that are listed row by row."""
        if UNCOMPUTED_FORMULA in cells:
            row = cells.index(UNCOMPUTED_FORMULA) // cells_per_row
            raise InputError(
                f"row {self.line_numbers[row]} has a formula with no stored value. "
                "Open the workbook in a spreadsheet program, let it recalculate, and save it"
            )

    def require_width(self, least: int, most: int, *, error_type: type[InputError] = InputError) -> None:
        """Raise `error_type` at a row with fewer than `least` cells, or with anything after its first `most` cells."""
        for row, line in zip(self.rows, self.line_numbers, strict=True):
            is_too_short = len(row) < least
            is_too_long = len(row) > most and bool(filled_cells(row[most:]))
            if is_too_short or is_too_long:
                raise error_type(
                    f"line {line} has {len(row)} cells where {most} are expected. "
                    "Check the line, data.delimiter and data.decimal"
                )

    def no_header_error(self) -> NoTableError:
        """Return, for the caller to raise, the error that says that no header was found and quotes the first row."""
        first_cells = format_list(repr(cell[:20]) for cell in self.rows[0])
        return NoTableError(
            f"no header such as shape,landmark,x,y or x1,y1,x2,y2 was found; line {self.line_numbers[0]} has "
            f"{first_cells}. Name or number the columns in data.columns, "
            "or set data.layout and data.dim if each row is a whole shape"
        )


def _is_summary(row: Cells) -> bool:
    name = filled_cells(row)[0].strip()
    return bool(_SUMMARY_NAME.fullmatch(name))
