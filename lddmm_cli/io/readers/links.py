"""Read a file of links, faces, sliders or pairs, in which each line lists landmarks by label or by position."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from ...errors import InputError
from ...stats.design import is_numeral
from ..faults import name_file_in_errors, unreadable_file_error
from ..labels import normalise_label
from ..memory import read_whole_file
from ..text import content_lines, decode_text
from . import nts
from .delimited import split_table
from .numerals import SPREADSHEET_ERROR, is_count
from .tables.body import Cells, filled_cells

_SLIDER_TITLES = ("before", "slide", "after")  # As geomorph writes them


def read_links(path: Path, labels: Sequence[str], what: str = "links") -> tuple[tuple[str | int, ...], ...]:
    """Read a text table in which each row lists some landmarks, and return the landmarks of each row.

    A landmark is a label, as text, or a position, as the whole number that the file has. Neither is checked here.
    Comments, a header and R's row names are passed over.

    Parameters
    ----------
    path
        The file, under any usual delimiter, or as the NTSYS matrix that tpsUtil writes.
    labels
        The labels of the shapes' landmarks, by which the delimiter and the header are told.
    what
        What errors call the rows, such as "links" or "faces".
    """
    known_labels = {normalise_label(label) for label in labels}
    rows = _read_rows(path, known_labels, what)

    # The titles are in the last of the first rows that name no landmark.
    titles: list[str] = []
    while rows and not any(_is_landmark(cell, known_labels) for cell in rows[0]):
        titles = [cell.casefold() for cell in rows.pop(0)]
    if not rows:
        raise InputError(f"{path} holds no {what}: no line has a landmark's label or position")

    groups = []
    for row in rows:
        cells = _landmark_cells(row, titles)
        groups.append(tuple(_parse_landmark(cell, known_labels) for cell in cells if cell))
    return tuple(groups)


def _read_rows(path: Path, known_labels: set[str], what: str) -> list[list[str]]:
    """Return the stripped cells of each row that is neither blank nor a comment."""
    try:
        raw = read_whole_file(path, f"reading {path}", f"Is it a list of {what}?")
    except OSError as error:
        raise unreadable_file_error(path, error) from None

    text = decode_text(raw, path)
    with name_file_in_errors(path):
        matrix_rows = nts.read_rows(text, has_nts_ending=path.suffix.lower() == ".nts")
    if matrix_rows is not None:
        return matrix_rows

    lines = [line for _, line in content_lines(text) if not _is_comment(line)]
    evidence = partial(_count_rows_of_landmarks, known_labels)
    rows, _ = split_table("\n".join(lines), delimiter=None, evidence=evidence)

    stripped_rows = []
    for row in rows:
        cells = [cell.strip() for cell in row]
        if any(cells):
            stripped_rows.append(cells)
    return stripped_rows


def _is_comment(line: str) -> bool:
    """Tell whether a line starts with `#`, other than as a spreadsheet's error value such as `#N/A`."""
    return line.startswith("#") and not SPREADSHEET_ERROR.match(line)


def _count_rows_of_landmarks(known_labels: set[str], rows: list[Cells], delimiter: str) -> tuple[int]:
    """Return the evidence for a delimiter: the number of rows in which every filled cell is a landmark."""
    count = 0
    for row in rows:
        if all(_is_landmark(cell, known_labels) for cell in filled_cells(row)):
            count += 1
    return (count,)


def _is_landmark(cell: str, known_labels: set[str]) -> bool:
    """Tell whether a cell refers to a landmark, by a number or by one of the known labels."""
    cell = cell.strip()
    return is_numeral(cell) or normalise_label(cell) in known_labels


def _landmark_cells(row: list[str], titles: list[str]) -> list[str]:
    """Return a row without its row name. A slider's three landmarks are put in their order along the curve."""
    if not titles:
        return row

    if set(_SLIDER_TITLES) <= set(titles):
        if len(row) < len(titles):
            return row
        # Titles line up with the row's end, since row names may lack one.
        offset = len(row) - len(titles)
        return [row[offset + titles.index(title)] for title in _SLIDER_TITLES]

    # R writes its row names first, under an empty title or none.
    has_row_name = not titles[0] or len(row) > len(titles)
    return row[1:] if has_row_name else row


def _parse_landmark(cell: str, known_labels: set[str]) -> str | int:
    """Return a position as a whole number, and a label as it is. NumPy writes positions as floats, such as 3.0e+00."""
    if is_count(cell):
        return int(cell)
    if normalise_label(cell) in known_labels:
        return cell
    if is_numeral(cell) and float(cell).is_integer():
        return int(float(cell))
    return cell
