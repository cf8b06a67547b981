"""Read a table of covariates, which has a row for each specimen: delimited text, an Excel sheet or R's data frame."""

from pathlib import Path

from ...errors import InputError
from ...notices import warn
from ...stats.design import Table, is_numeral
from ..faults import unreadable_file_error
from ..landmarks import ReadOptions, find_repeats, format_list
from ..memory import read_whole_file
from ..text import WESTERN_CODE_PAGE, NotTextError, decode_text
from . import delimited, excel, r, r_objects
from .tables.body import Body, Cells, clean_cell, filled_cells, has_untitled_row_names
from .tables.extras import ROW_NAMES_TITLE, find_table_decimal_mark, normalise_column


def read_covariates(
    path: Path, options: ReadOptions, key: str = "data.covariates", code_page: str | None = None
) -> Table:
    """Read a table of covariates, and return each column's cells, as text, under its title.

    Numbers are in plain notation, and a missing value is an empty cell. An untitled first column is put under
    `ROW_NAMES_TITLE`. Any problem raises an `InputError` that names the file.

    Parameters
    ----------
    path
        A text table, an Excel workbook or a file that R saved.
    options
        The keys for reading this file, such as its `delimiter` or `sheet`.
    key
        The config's key that names the file, for the advice on setting its encoding.
    code_page
        The encoding to assume for text that is not Unicode, if `options` has none. The default is Windows-1252.
    """
    ending = path.suffix.lower()
    try:
        if ending in r_objects.ENDINGS.lower().split():
            return r.read_table(path, options)

        if ending in (".xlsx", ".xlsm"):
            rows = _read_only_sheet(path, options)
            return _parse_table(rows, options, likely_decimal=None)

        raw = read_whole_file(path, "reading it", "Keep only the columns that you need")
        text = decode_text(
            raw, path, options.encoding, code_page=code_page or WESTERN_CODE_PAGE, remedy=f"set {key}.encoding"
        )
        rows, delimiter = delimited.split_table(text, options.delimiter)
        return _parse_table(rows, options, likely_decimal=delimited.LIKELY_DECIMAL_BY_DELIMITER.get(delimiter))
    except OSError as error:
        raise unreadable_file_error(path, error) from None
    except NotTextError as error:
        raise InputError(f"{path}: {error}. A table must be text, an .xlsx workbook or an R file") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_only_sheet(path: Path, options: ReadOptions) -> list[Cells]:
    """Return the rows of the sheet that `options` names, or of the only one that is not empty."""
    sheets = excel.read_sheets(path, options.sheet)
    if len(sheets) > 1:
        raise InputError(f"it has the sheets {format_list(sheets)}. Choose one in data.sheet")
    return next(iter(sheets.values()), [])


def _parse_table(rows: list[Cells], options: ReadOptions, likely_decimal: str | None) -> Table:
    """Return the titled columns of a table. Blank rows, comments and repeats of the header are passed over."""
    content_rows = [i for i, row in enumerate(rows) if not _is_blank_or_comment(row)]
    header_row = _find_header_row(rows, content_rows)
    data_rows = [i for i in content_rows if i > header_row and rows[i] != rows[header_row]]
    if not data_rows:
        raise InputError("it needs a header, and a row for each specimen")

    titles = [clean_cell(cell) for cell in rows[header_row]]
    if has_untitled_row_names([rows[i] for i in data_rows], titles):
        titles = ["", *titles]
    if not titles[0]:
        titles[0] = ROW_NAMES_TITLE

    # A spreadsheet may leave out a row's empty last cells.
    padded_rows: list[Cells] = []
    for i in data_rows:
        padding = [""] * (len(titles) - len(rows[i]))
        padded_rows.append([*rows[i], *padding])
    line_numbers = [i + 1 for i in data_rows]
    body = Body(padded_rows, line_numbers, options, likely_decimal)

    _check_titles(titles, body)
    body.require_width(len(titles), len(titles))

    decimal = find_table_decimal_mark(body)
    return {title: normalise_column(body.column_text(column), decimal) for column, title in enumerate(titles) if title}


def _is_blank_or_comment(row: Cells) -> bool:
    return not filled_cells(row) or row[0].lstrip().startswith("# ")


def _find_header_row(rows: list[Cells], content_rows: list[int]) -> int:
    """Return the first of the `content_rows` that is more than a caption, which fills only the first cell."""
    for i in content_rows:
        is_caption = len(filled_cells(rows[i])) == 1 and bool(rows[i][0].strip())
        if not is_caption:
            return i

    # The table has one column, or nothing at all.
    return content_rows[0] if content_rows else 0


def _check_titles(titles: list[str], body: Body) -> None:
    """Refuse titles that repeat, and warn of those that are blank. A header that is absent or has two rows is named."""
    columns = [body.column_text(i) for i in range(body.width)]
    repeated_titles = find_repeats(title for title in titles if title)

    untitled_columns = []  # Counted from 1
    for i, cells in enumerate(columns):
        if i >= len(titles) or (any(cells) and not titles[i]):
            untitled_columns.append(i + 1)

    if not repeated_titles and not untitled_columns:
        return

    if _is_row_of_data(titles, columns):
        raise InputError(
            f"it has no header: its first row, {format_list(titles)}, looks like data. Add a row of titles"
        )
    if len(body.rows) > 2 and all(_starts_with_title(cells) for cells in columns[1:] if any(cells)):
        raise InputError(
            f"its header seems to have two rows, and to end on line {body.line_numbers[0]}. Keep one row, with every "
            "title"
        )
    if repeated_titles:
        raise InputError(f"it has the column {format_list(repeated_titles)} twice")

    # Cells beyond the end of the header are left to the check of the rows' widths.
    if untitled_columns[0] <= len(titles):
        warn(f"the covariates' column {format_list(untitled_columns)} has no title, and is not used")


def _is_row_of_data(titles: list[str], columns: list[list[str]]) -> bool:
    """Tell whether at least half of the supposed titles are numbers, or recur in their own columns."""
    value_count = sum(is_numeral(title) or title in cells for title, cells in zip(titles, columns, strict=False))
    return value_count >= len(titles) / 2


def _starts_with_title(cells: list[str]) -> bool:
    """Tell whether a column's first cell is a word that does not recur in it."""
    first = cells[0]
    return bool(first) and not is_numeral(first) and first not in cells[1:]
