"""Read the sheets of an Excel workbook as rows of text, through openpyxl, and find the landmarks in them.

A workbook is a zip archive of XML, so a small file can unpack to any size. Memory is therefore checked at each stage.
"""

import zipfile
from collections import Counter
from contextlib import ExitStack, closing
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from ...errors import InputError
from ...extras import import_extra
from ...notices import mute_notices
from ..faults import damage_as_error
from ..landmarks import Landmarks, ReadOptions, format_list
from ..memory import require_memory
from . import xml
from .numerals import UNCOMPUTED_FORMULA
from .tables import find_header, read_rows
from .tables.body import Cells, NoTableError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_CellGrid = list[tuple["ReadOnlyCell", ...]]  # A sheet's cells, row by row

_MAX_ROWS = 2**20  # Excel's own limit
_CHUNK_BYTES = 2**20  # How much XML is unpacked at a time. A round number, not tuned.

# The memory to allow at each stage of reading. The first three are rough bounds, not measured.
_BYTES_PER_UNPACKED_BYTE = 5.0
_BYTES_PER_XML_ELEMENT = 200.0
_BYTES_PER_CELL = 24.0
_BYTES_PER_PADDED_CELL = 8.0  # One pointer in a list

_LARGE_SHEET_REMEDY = "Clear the stray cells, or save it as CSV"


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read the landmarks in one sheet of a workbook.

    That is the sheet in `data.sheet`, else the only one with a header of coordinates, else the only one with anything.
    """
    sheets = read_sheets(path, options.sheet)

    candidates = [name for name, rows in sheets.items() if find_header(rows, options)]
    if not candidates:
        candidates = list(sheets)
    if len(candidates) > 1:
        raise InputError(
            f"the sheets {format_list(candidates)} could each hold the landmarks. Choose one in data.sheet"
        )

    rows = sheets[candidates[0]] if candidates else []
    return read_rows(rows, stem, options)


def has_landmarks(path: Path, options: ReadOptions) -> bool:
    """Tell whether any sheet of a workbook is a table of landmarks. One that is, but has a fault, raises its error."""
    for rows in read_sheets(path, sheet_name=None).values():
        try:
            with mute_notices():
                read_rows(rows, "", options)
        except NoTableError:
            continue
        return True
    return False


def read_sheets(path: Path, sheet_name: str | None) -> dict[str, list[Cells]]:
    """Return each sheet's rows of text under its name: those of `sheet_name` only, or of all sheets if that is None.

    Empty sheets are left out, and so are a sheet's empty columns at the left. Its rows are all equally long. A formula
    gives its stored value, or `UNCOMPUTED_FORMULA` if it has none.
    """
    openpyxl = import_extra("openpyxl", "excel", "reading Excel files", "Or save the sheet as CSV")

    sheets: dict[str, list[Cells]] = {}
    with damage_as_error("an Excel workbook"), ExitStack() as open_books:
        has_formulas = _count_xml_elements(path)["f"] > 0

        # openpyxl gives either the cells' values or their formulas, so a workbook with formulas is opened twice.
        value_book = openpyxl.load_workbook(path, read_only=True, data_only=True)
        open_books.enter_context(closing(value_book))
        formula_book = None
        if has_formulas:
            formula_book = openpyxl.load_workbook(path, read_only=True)
            open_books.enter_context(closing(formula_book))

        for sheet in _select_sheets(value_book, sheet_name):
            rows = _read_text_rows(sheet, formula_book)
            if any(any(row) for row in rows):
                sheets[sheet.title] = _make_rectangular(rows)
    return sheets


def _count_xml_elements(path: Path) -> Counter[str]:
    """Return how many XML elements of each name a workbook has. Refuse one that openpyxl could not hold in memory."""
    counts: Counter[str] = Counter()

    def count_element(name: str, attributes: dict[str, str], line: int) -> None:
        counts[name] += 1

    with zipfile.ZipFile(path) as archive:
        unpacked_size = sum(entry.file_size for entry in archive.infolist())
        require_memory(_BYTES_PER_UNPACKED_BYTE * unpacked_size, "unpacking it", "Save it as CSV")

        for member_name in archive.namelist():
            if member_name.lower().endswith((".xml", ".rels")):
                with archive.open(member_name) as member:
                    chunks = iter(partial(member.read, _CHUNK_BYTES), b"")
                    xml.walk(chunks, count_element)
            require_memory(_BYTES_PER_XML_ELEMENT * counts.total(), "reading it", "Save it as CSV")
    return counts


def _select_sheets(book: "Workbook", sheet_name: str | None) -> list["ReadOnlyWorksheet"]:
    if not sheet_name:
        return book.worksheets
    if sheet_name not in book.sheetnames:
        raise InputError(f"data.sheet is {sheet_name!r}, but the sheets are {format_list(book.sheetnames)}")
    return [book[sheet_name]]


def _read_text_rows(sheet: "ReadOnlyWorksheet", formula_book: "Workbook | None") -> list[list[str]]:
    """Return a sheet's values as text. `formula_book` is its workbook opened for formulas, if that has any."""
    value_cells = _read_cells(sheet)

    rows = []
    for cells in value_cells:
        rows.append(["" if cell.value is None else str(cell.value) for cell in cells])

    if formula_book is not None:
        formula_cells = _read_cells(formula_book[sheet.title])
        for row, column in _find_uncomputed_formulas(value_cells, formula_cells):
            rows[row][column] = UNCOMPUTED_FORMULA
    return rows


def _read_cells(sheet: "ReadOnlyWorksheet") -> _CellGrid:
    sheet.reset_dimensions()  # Some writers declare them wrongly.

    rows = []
    cell_count = 0
    for row in islice(sheet.iter_rows(), _MAX_ROWS):
        rows.append(row)
        cell_count += len(row)
        require_memory(_BYTES_PER_CELL * cell_count, "its largest sheet", _LARGE_SHEET_REMEDY)
    return rows


def _find_uncomputed_formulas(value_cells: _CellGrid, formula_cells: _CellGrid) -> list[tuple[int, int]]:
    """Return the row and the column of each formula that a script wrote, and that no spreadsheet has worked out."""
    results = {}
    for row, cells in enumerate(formula_cells):
        for column, cell in enumerate(cells):
            if cell.data_type == "f":
                results[row, column] = value_cells[row][column]

    # XlsxWriter stores 0 as a stand-in for every result.
    if len(results) > 1 and all(result.value == 0 for result in results.values()):
        return list(results)

    # A result of type `str` with no value was worked out, and is empty text.
    return [place for place, result in results.items() if result.value is None and result.data_type != "str"]


def _make_rectangular(rows: list[list[str]]) -> list[Cells]:
    """Pad the rows, whose empty last cells a workbook omits, and drop the empty columns at the left."""
    width = max(len(row) for row in rows)
    require_memory(_BYTES_PER_PADDED_CELL * width * len(rows), "its largest sheet", _LARGE_SHEET_REMEDY)
    margin = min(_first_filled_column(row) for row in rows if any(row))

    rectangle: list[Cells] = []
    for row in rows:
        padded_row = row + [""] * (width - len(row))
        rectangle.append(padded_row[margin:])
    return rectangle


def _first_filled_column(row: list[str]) -> int:
    return next(column for column, cell in enumerate(row) if cell)
