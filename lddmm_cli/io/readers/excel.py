"""Read Excel workbooks, through openpyxl."""

import zipfile
from collections import Counter
from contextlib import closing, nullcontext, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...extras import extra
from ...notices import muted
from ..faults import damage_as_error
from ..landmarks import Landmarks, ReadOptions, listing
from ..memory import require_memory
from . import xml
from .tables import find_header, read_rows
from .tables.body import Cells, NoTable
from .text import UNCOMPUTED

_MOST_ROWS = 2**20  # Excel's own limit


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    sheets = read_sheets(path, options.sheet)
    names = [name for name, rows in sheets.items() if find_header(rows, options)] or list(sheets)
    if len(names) > 1:
        raise InputError(f"the sheets {listing(names)} could each hold the landmarks. Choose one in data.sheet")
    return read_rows(sheets[names[0]] if names else [], stem, options)


def has_landmarks(path: Path, options: ReadOptions) -> bool:
    for rows in read_sheets(path, None).values():
        with suppress(NoTable), muted():
            return bool(read_rows(rows, "", options))
    return False


def read_sheets(path: Path, chosen: str | None) -> dict[str, list[Cells]]:
    """Return the cells of the `chosen` sheet, or of all that are not empty."""
    openpyxl = extra("openpyxl", "excel", "reading Excel files", "Or save the sheet as CSV")
    sheets: dict[str, list[Cells]] = {}
    with damage_as_error("an Excel workbook"):
        load = partial(openpyxl.load_workbook, path, read_only=True)
        has_formulas = _census(path)["f"] > 0
        with closing(load(data_only=True)) as book, closing(load()) if has_formulas else nullcontext() as formulas:
            if chosen and chosen not in book.sheetnames:
                raise InputError(f"data.sheet is {chosen!r}, but the sheets are {listing(book.sheetnames)}")
            for sheet in [book[chosen]] if chosen else book.worksheets:
                cells = _cells(sheet)
                rows = [["" if x.value is None else str(x.value) for x in row] for row in cells]
                for i, j in _uncomputed(cells, _cells(formulas[sheet.title])) if formulas else ():
                    rows[i][j] = UNCOMPUTED
                if any(map(any, rows)):
                    sheets[sheet.title] = _rectangular(rows)
    return sheets


def _census(path: Path) -> Counter[str]:
    """Return how many elements of each kind it has, once it is sure that openpyxl can hold them."""
    counts: Counter[str] = Counter()

    def visit(name: str, attributes: dict[str, str], line: int) -> None:
        counts[name] += 1

    with zipfile.ZipFile(path) as archive:
        require_memory(5.0 * sum(x.file_size for x in archive.infolist()), "unpacking it", "Save it as CSV")
        for name in archive.namelist():
            if name.lower().endswith((".xml", ".rels")):
                with archive.open(name) as member:
                    xml.walk(iter(partial(member.read, 2**20), b""), visit)
            require_memory(200.0 * counts.total(), "reading it", "Save it as CSV")
    return counts


def _cells(sheet: Any) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers declare them wrongly.
    rows = []
    count = 0
    for row in islice(sheet.iter_rows(), _MOST_ROWS):
        rows.append(row)
        count += len(row)
        require_memory(24.0 * count, "its largest sheet", "Clear the stray cells, or save it as CSV")
    return rows


def _uncomputed(values: list[tuple[Any, ...]], formulas: list[tuple[Any, ...]]) -> list[tuple[int, int]]:
    """Return where the formulas are that a script wrote, and no spreadsheet has worked out."""
    stored = {(i, j): values[i][j] for i, row in enumerate(formulas) for j, x in enumerate(row) if x.data_type == "f"}
    if len(stored) > 1 and all(cell.value == 0 for cell in stored.values()):  # XlsxWriter's stand-in
        return list(stored)
    return [place for place, cell in stored.items() if cell.value is None and cell.data_type != "str"]


def _rectangular(rows: list[list[str]]) -> list[Cells]:
    """Pad the rows, whose empty last cells a workbook omits, and drop the empty columns at the left."""
    width = max(map(len, rows))
    require_memory(8.0 * width * len(rows), "its largest sheet", "Clear the stray cells, or save it as CSV")
    margin = min(next(i for i, cell in enumerate(row) if cell) for row in rows if any(row))
    return [(row + [""] * (width - len(row)))[margin:] for row in rows]
