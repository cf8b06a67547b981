"""Read a table with a row for each specimen: delimited text, an Excel sheet or R's data frame."""

from pathlib import Path

from ...errors import InputError
from ...notices import warn
from ...stats.design import Table, is_numeral
from ..faults import unreadable
from ..landmarks import ReadOptions, listing, repeated
from ..memory import read_whole
from . import delimited, excel, r, r_objects
from .tables.body import Body, Cells, filled, unguarded
from .tables.extras import UNTITLED, mark_of, tidy
from .text import WESTERN, NotText, text_of


def read_covariates(
    path: Path, options: ReadOptions, key: str = "data.covariates", code_page: str | None = None
) -> Table:
    """Read the table that a config's `key` names. Text that is not Unicode may be in the `code_page`."""
    try:
        if path.suffix.lower() in r_objects.ENDINGS.lower().split():
            return r.read_table(path, options)
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            return _table(_only_sheet(excel.read_sheets(path, options.sheet)), options, None)
        raw = read_whole(path, "reading it", "Keep only the columns that you need")
        text = text_of(raw, path, options.encoding, code_page or WESTERN, remedy=f"set {key}.encoding")
        rows, delimiter = delimited.split_table(text, options.delimiter)
        return _table(rows, options, delimited.LIKELY_DECIMAL.get(delimiter))
    except OSError as error:
        raise unreadable(path, error) from None
    except NotText as error:
        raise InputError(f"{path}: {error}. A table must be text, an .xlsx workbook or an R file") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _only_sheet(sheets: dict[str, list[Cells]]) -> list[Cells]:
    if len(sheets) > 1:
        raise InputError(f"it has the sheets {listing(sheets)}. Choose one in data.sheet")
    return next(iter(sheets.values()), [])


def _table(rows: list[Cells], options: ReadOptions, likely_decimal: str | None) -> Table:
    """The header is the first row that is more than a title or a remark."""
    kept = [i for i, row in enumerate(rows) if filled(row) and not row[0].lstrip().startswith("# ")]
    start = next((i for i in kept if len(filled(rows[i])) > 1 or not rows[i][0].strip()), kept[0] if kept else 0)
    kept = [i for i in kept if i > start and rows[i] != rows[start]]
    if not kept:
        raise InputError("it needs a header, and a row for each specimen")
    titles = list(map(unguarded, rows[start]))
    if all(len(rows[i]) == len(titles) + 1 and rows[i][-1].strip() for i in kept):  # R's write.table
        titles = ["", *titles]
    titles[0] = titles[0] or UNTITLED
    # A spreadsheet may leave out a row's empty last cells.
    padded: list[Cells] = [[*rows[i], *[""] * (len(titles) - len(rows[i]))] for i in kept]
    body = Body(padded, [i + 1 for i in kept], options, likely_decimal)
    _require_one_header(titles, body)
    body.require_width(len(titles), len(titles))
    mark = mark_of(body)
    return {title: tidy(body.text(i), mark) for i, title in enumerate(titles) if title}


def _require_one_header(titles: list[str], body: Body) -> None:
    """Name the cause of titles that repeat or are blank."""
    columns = [body.text(i) for i in range(body.width)]
    titled = list(zip(titles, columns, strict=False))
    untitled = [i + 1 for i, (title, cells) in enumerate(titled) if any(cells) and not title]
    untitled += range(len(titles) + 1, body.width + 1)
    if not (twice := repeated(filter(None, titles))) and not untitled:
        return
    if sum(is_numeral(title) or title in cells for title, cells in titled) >= len(titles) / 2:
        raise InputError(f"it has no header: its first row, {listing(titles)}, looks like data. Add a row of titles")
    if len(body.rows) > 2 and all(x[0] and not is_numeral(x[0]) and x[0] not in x[1:] for x in columns[1:] if any(x)):
        raise InputError(
            f"its header seems to have two rows, and to end on line {body.lines[0]}. Keep one row, with every title"
        )
    if twice:
        raise InputError(f"it has the column {listing(twice)} twice")
    if untitled[0] <= len(titles):
        warn(f"the covariates' column {listing(untitled)} has no title, and is not used")
