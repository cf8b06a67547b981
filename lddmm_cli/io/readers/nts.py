"""Read NTSYS matrices, and the .dta files of Landmark Editor, which are the same format.

The first line, such as `1 20L 36 0 dim=3`, gives the size of a matrix of n rows by m columns. The row labels, the
column titles and the values follow, with line breaks anywhere. Usually a row is a specimen, and m = N * d.

A letter after n says where the row labels are: in a list before all else (L), or at each row's beginning (B) or end
(E). An L after m says that the columns have titles.
"""

import re
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ..landmarks import Landmarks, NoLandmarksError, ReadOptions, default_shape_names, labels_if_distinct
from ..text import Line, content_lines, separate_touching_numbers
from .gaps import MISSING_MARK_9999, blank_marked_points
from .numerals import is_number, parse_cells
from .tables.header import parse_header
from .tables.layout import infer_dimension

# Four whole numbers could start any table, so under another ending the line must also have a letter or `dim=`.
OPENING_PATTERN = (
    r"""(["'].*\n\s*)*"""  # Comments
    r"1[ \t]+\d+"  # The type of matrix, and its rows
    r"([LBE][ \t]+\d+L?[ \t]+[01]\b"  # The rest, either after a letter
    r"|[ \t]+\d+L?[ \t]+[01]\b.*dim\s*=)"  # or before `dim=`
)

# The first line, in upper case
_SIZE_LINE = re.compile(
    r"1\s+"  # The type of matrix: rectangular
    r"(?P<rows>\d{1,9})(?P<label_place>[LBE]?)\s+"
    r"(?P<columns>\d{1,9})(?P<has_titles>L?)"
    r"(\s+(0(\s+[-+\d.]+)?"  # Either 0, for no missing values, and perhaps a mark that is not used
    r"|1(\s+(?P<missing_mark>[-+\d.E]+))?(\s+NA)?))?"  # or 1, and what marks them
    r"(\s+DIM\s*=\s*(?P<dim>[23]))?"
)

# A first line that could as well list landmarks, since it has only whole numbers and none is 0
_PLAIN_ROW = r"[1-9]\d*(\s+[1-9]\d*)*"

# The place between a number and a negative one that touches it, as in 12-34
_BEFORE_TOUCHING_MINUS = re.compile(r"(?<=[\d.])(?=-[\d.]+(\s|-|$))")

_COMMENT_MARKS = "\"'"
_CELL_SEPARATOR = re.compile(r",?\s+")


class _Size(NamedTuple):
    """Hold what the first line says of the matrix."""

    n: int  # Rows
    m: int  # Columns
    label_place: str  # L, B or E; or empty if it declares no row labels
    title_count: int  # m if the columns have titles, and otherwise 0

    @classmethod
    def of(cls, declared: re.Match[str]) -> "_Size":
        """Return the size in a match of the first line."""
        m = int(declared["columns"])
        title_count = m if declared["has_titles"] else 0
        return cls(int(declared["rows"]), m, declared["label_place"], title_count)


class _Matrix(NamedTuple):
    """Hold one way to share out the cells after the first line. Each cell comes with the number of its line."""

    labels: list[Line]  # Of the n rows, or none
    titles: list[Line]  # Of the m columns, or none
    values: list[Line]  # The n * m values, row by row


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the shapes in the text of an NTSYS file.

    Each row of the matrix is a shape. But a matrix of 2 or 3 columns is one shape, named `stem`, whose rows are points.
    """
    lines = content_lines(text, comment_marks=_COMMENT_MARKS)
    if not lines:
        raise NoLandmarksError

    number, first_line = lines[0]
    declared = _SIZE_LINE.fullmatch(first_line.upper())
    if not declared:
        raise InputError(f"line {number}: an NTSYS matrix starts like `1 20L 36 0 dim=3`, not {first_line[:30]!r}")
    size = _Size.of(declared)
    n = size.n
    m = size.m
    if n == 0 or m == 0:
        raise NoLandmarksError

    matrix = _find_matrix(lines[1:], size)
    if matrix is None:
        raise _cut_short_error(number, size)

    values = parse_cells(matrix.values, options.decimal).reshape(n, m)
    if declared["missing_mark"]:
        mark = parse_cells([(number, declared["missing_mark"])], decimal=".")
        values[values == mark] = np.nan

    row_labels = [label for _, label in matrix.labels]
    if m in (2, 3):
        return Landmarks(blank_marked_points(values[None], MISSING_MARK_9999), [stem], labels_if_distinct(row_labels))

    names = row_labels or default_shape_names(n, stem)
    header = parse_header([title for _, title in matrix.titles], {})
    # The titles say which coordinate each column is.
    if header and header.labels and np.size(header.point_columns) == m:
        return Landmarks(blank_marked_points(values[:, header.point_columns], MISSING_MARK_9999), names, header.labels)

    declared_dim = int(declared["dim"]) if declared["dim"] else options.dim
    d = infer_dimension(m, declared_dim)
    return Landmarks(blank_marked_points(values.reshape(n, -1, d), MISSING_MARK_9999), names)


def read_rows(text: str, *, has_nts_ending: bool) -> list[list[str]] | None:
    """Return the cells in each row of an NTSYS matrix, as tpsUtil writes links and sliders, or None for other text.

    Labels and titles are left out. Without the ending, a text whose cells do not add up may be a plain table.
    """
    lines = content_lines(text, comment_marks=_COMMENT_MARKS)
    if not lines:
        return None

    number, first_line = lines[0]
    declared = _SIZE_LINE.fullmatch(first_line.upper())
    if not declared or re.fullmatch(_PLAIN_ROW, first_line):
        return None

    size = _Size.of(declared)
    matrix = _find_matrix(lines[1:], size) if size.m else None
    if matrix is None and has_nts_ending:
        raise _cut_short_error(number, size)
    if matrix is None:
        return None

    cells = [cell for _, cell in matrix.values]
    return [cells[start : start + size.m] for start in range(0, len(cells), size.m)]


def _cut_short_error(number: int, size: _Size) -> InputError:
    """Return the error for a matrix that has not the size which the line of this `number` declares."""
    return InputError(
        f"line {number} promises {size.n} rows of {size.m} values, and the rest is not that. Is it cut short?"
    )


def _find_matrix(lines: list[Line], size: _Size) -> _Matrix | None:
    """Return the likeliest way to read the lines as a matrix of this size, or None if they do not add up to one."""
    candidates = _candidate_matrices(lines, size)
    if not candidates:  # Numbers in columns of a fixed width may touch.
        lines = [(number, _BEFORE_TOUCHING_MINUS.sub(" ", separate_touching_numbers(line))) for number, line in lines]
        candidates = _candidate_matrices(lines, size)

    def count_words_among_values(matrix: _Matrix) -> int:
        # A label that was taken for a value shows among the first n values, or in the first two rows.
        first_values = matrix.values[: size.n + 2 * size.m]
        return sum(not is_number(cell) for _, cell in first_values)

    return min(candidates, key=count_words_among_values, default=None)


def _candidate_matrices(lines: list[Line], size: _Size) -> list[_Matrix]:
    """Return each way to part labels from values that leaves n by m values, the declared one first.

    Not all writers declare the place of their row labels rightly. Another place counts if no label there is a number.
    """
    cells = _split_cells(lines)
    unlabelled_count = size.title_count + size.n * size.m
    candidates = []

    if not size.label_place and len(cells) == unlabelled_count:
        candidates.append(_split_off_titles([], cells, size))

    if len(cells) == size.n + unlabelled_count:
        declared_first = sorted("LBE", key=lambda place: place != size.label_place)
        for place in declared_first:
            matrix = _split_off_labels(cells, size, place)
            if place == size.label_place or not any(is_number(label) for _, label in matrix.labels):
                candidates.append(matrix)

    if size.label_place == "L":  # The list may have a name to a line, with blanks in it.
        cells_after_names = _split_cells(lines[size.n :])
        if len(cells_after_names) == unlabelled_count:
            candidates.append(_split_off_titles(lines[: size.n], cells_after_names, size))

    return candidates


def _split_off_labels(cells: list[Line], size: _Size, place: str) -> _Matrix:
    """Return the matrix that the cells make if the row labels are at this `place`.

    "L" is a list before the values, "B" is the beginning of each row, and "E" is the end of each row.
    """
    if place == "L":
        return _split_off_titles(cells[: size.n], cells[size.n :], size)

    titles = cells[: size.title_count]
    values = cells[size.title_count :]
    first_label = 0 if place == "B" else size.m
    label_positions = slice(first_label, None, size.m + 1)
    labels = values[label_positions]
    del values[label_positions]
    return _Matrix(labels, titles, values)


def _split_off_titles(labels: list[Line], cells: list[Line], size: _Size) -> _Matrix:
    """Return the matrix with these row `labels`, whose `cells` are its titles and then its values."""
    return _Matrix(labels, titles=cells[: size.title_count], values=cells[size.title_count :])


def _split_cells(lines: list[Line]) -> list[Line]:
    """Return all the cells of the lines in one list, each with the number of its line."""
    cells = []
    for number, line in lines:
        cells += [(number, cell) for cell in _CELL_SEPARATOR.split(line)]
    return cells
