"""Turn rows of cells into landmarks, whether they came from delimited text, Excel or R's data frames.

`read_rows` finds out how a table is laid out, and hands it to the module for that layout. Read `body` first, which
holds the rows of data, and `header`, which works out what the titles mean. The layouts are:

- `long`: a row for each landmark, under `shape,landmark,x,y`. `replicates` checks it for repeated digitisings.
- `wide`: a row for each shape, under `x1,y1,x2,y2`.
- `transposed`: a column for each shape, with such titles down the side.
- `deeplabcut`: DeepLabCut's CSV, whose header has several rows.
- `bare`: no title names a coordinate. Each row is a point; or it is a shape, which `layout` reads with the help of
  `title_hints`.

`extras` keeps the remaining columns as covariates.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ....notices import warn
from ...landmarks import Landmarks, NoLandmarksError, ReadOptions, find_repeats
from ..numerals import SPREADSHEET_ERROR, UNCOMPUTED_FORMULA, is_number
from . import deeplabcut
from .bare import read_bare
from .body import Body, Cells, count_numbers, filled_cells, has_untitled_row_names
from .header import Header, merge_two_row_header, parse_header
from .long import read_long
from .transposed import find_side_header, read_transposed
from .wide import read_wide

# How many of a table's first rows are searched for its header and its delimiter. A round number, not tuned.
HEADER_SEARCH_ROWS = 60


class HeaderRow(NamedTuple):
    """Hold the header that was found at the top of a table."""

    position: int  # Among the table's rows, counted from 0
    titles: Cells  # Of each column. Those of a header of two rows are joined, as in `nasion_x`.
    header: Header  # What the titles mean


def find_header(rows: Sequence[Cells], options: ReadOptions) -> HeaderRow | None:
    """Return the first row whose titles name coordinates, or None if there is none among a table's first rows.

    Raise `InputError` if that row has a fault, such as a title that appears twice.
    """
    column_choices = options.columns or {}
    for position, row in enumerate(rows[:HEADER_SEARCH_ROWS]):
        is_all_numbers = all(is_number(cell) for cell in row) and len(filled_cells(row)) > 1
        if is_all_numbers or len(row) <= 1:
            continue

        if "x" in column_choices:
            titles = row
        else:
            row_above = rows[position - 1] if position else ()
            titles = merge_two_row_header(row, row_above)

        header = parse_header(titles, column_choices)
        if header is None:
            continue

        # Columns that `data.columns` gives by number are found in any row, even one of data.
        is_data = all(is_number(row[column]) for column in header.point_columns[0])
        if not is_data:
            return HeaderRow(position, titles, header)
    return None


def read_rows(rows: Sequence[Cells], stem: str, options: ReadOptions, likely_decimal: str | None = None) -> Landmarks:
    """Read the landmarks in a table of any layout, with its other columns as covariates.

    Raise `NoLandmarksError` if the table has no data, and `NoTableError` if nothing shows that it holds landmarks at
    all.

    Parameters
    ----------
    rows
        The cells of every row of the file, even a blank one, so that errors can give line numbers.
    stem
        The file's name without its ending. It names a shape that is alone and unnamed, and the file in warnings.
    options
        The keys for reading.
    likely_decimal
        The decimal mark that the table's delimiter suggests, if any.
    """
    line_numbers = list(range(1, len(rows) + 1))
    table = Body(list(rows), line_numbers, options, likely_decimal)

    if deeplabcut.find_header_levels(rows):
        return deeplabcut.read(table)

    header_row = find_header(rows, options)
    if header_row:
        return _read_under_header(table, header_row, stem)

    side = find_side_header(rows, options)
    if side:
        return read_transposed(table, side, stem)

    data_rows = [i for i, row in enumerate(rows) if not _is_blank_or_comment(row, title_count=0)]
    if not data_rows:
        raise NoLandmarksError
    return read_bare(table.take_rows(data_rows), stem)


def _read_under_header(table: Body, header_row: HeaderRow, stem: str) -> Landmarks:
    """Read a long or a wide table."""
    body = _take_data_rows(table, header_row, stem)
    titles = header_row.titles
    header = header_row.header

    if has_untitled_row_names(body.rows, titles) and not find_repeats(body.column_text(0)):
        titles = ["", *titles]
        header = parse_header(titles, table.options.columns or {}) or header

    needed_columns = list(header.ambiguous_columns)
    for columns in (*header.point_columns, *header.roles.values()):
        needed_columns += columns
    body.require_width(max(needed_columns) + 1, len(titles))

    if header.labels:
        return read_wide(body, header, titles, stem)
    return read_long(body, header, titles, stem)


def _take_data_rows(table: Body, header_row: HeaderRow, stem: str) -> Body:
    """Return the rows under the header, without comments, a row of units at the top or summaries at the bottom."""
    header_cells = table.rows[header_row.position]
    title_count = len(header_row.titles)

    data_rows = []
    for i in range(header_row.position + 1, len(table.rows)):
        row = table.rows[i]
        # Files that were joined have their header many times.
        if row != header_cells and not _is_blank_or_comment(row, title_count):
            data_rows.append(i)

    if data_rows and _is_row_of_units(table.rows[data_rows[0]], header_row.header):
        units_row = data_rows.pop(0)
        warn(f"{stem}: line {units_row + 1} has no numbers, and is skipped as a row of units")
    if not data_rows:
        raise NoLandmarksError

    return table.take_rows(data_rows).drop_summary_rows(stem)


def _is_row_of_units(row: Cells, header: Header) -> bool:
    """Tell whether a row has no digits, and is not a named shape or landmark whose coordinates are all missing."""
    if re.search(r"\d", "".join(row)) or UNCOMPUTED_FORMULA in row:
        return False

    name_columns = header.roles["shape"] + header.roles["landmark"]
    if not name_columns:
        name_columns = header.ambiguous_columns
    names = [row[column].strip() for column in name_columns if column < len(row)]
    coordinates = [row[column] for column in header.point_columns[0] if column < len(row)]

    # With no digits in the row, the only cells that count as numbers are those of missing values.
    is_named = bool(names) and not any(is_number(name) for name in names)
    is_missing_point = all(is_number(cell) for cell in coordinates)
    return not (is_named and is_missing_point)


def _is_blank_or_comment(row: Cells, title_count: int) -> bool:
    """Tell whether a row is blank, or is a comment that starts with # or %.

    A spreadsheet's error value is no comment. Nor is a name such as #12, in a row that has numbers and `title_count`
    cells.
    """
    if not any(map(str.strip, row)):
        return True

    first_cell = row[0].strip()
    if not first_cell.startswith(("#", "%")) or SPREADSHEET_ERROR.fullmatch(first_cell):
        return False

    is_full_row_of_data = len(row) == title_count and count_numbers(row) > 0
    return not is_full_row_of_data
