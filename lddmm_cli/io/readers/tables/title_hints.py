"""Find hints of where the coordinates are, in titles that do not name their axes.

There are three kinds. "Groups" are titles that each span the 2 or 3 columns of a landmark, in merged or repeated cells.
A "series" is a run of titles that are one word and a number, such as V1 to V30. And MorphoJ has titles of its own.
"""

import math
import re
from collections.abc import Sequence
from itertools import groupby, pairwise
from typing import NamedTuple

from ..numerals import is_count, is_number
from .body import Cells, filled_cells
from .header import find_ambiguous_columns, find_roles, normalise_title

# The fewest columns that make a shape: two landmarks in 2-D
MIN_SHAPE_COLUMNS = 4

_MORPHOJ_WORD = re.compile(r"\w*coord\d+")  # RawCoord1, ProcCoord1 and the like, always x1, y1, x2, y2
_NUMBERED_TITLE = re.compile(r"(?P<prefix>\D*)\d+")
_DECIMAL_MARK_BETWEEN_DIGITS = re.compile(r"\d[.,]\d")


class TitleGroups(NamedTuple):
    """Describe a run of titles that each span the columns of one landmark."""

    columns: range  # All the columns under them
    d: int  # How many columns each spans, 2 or 3


def find_title_groups(titles: Cells, width: float = math.inf) -> TitleGroups | None:
    """Return the longest run of titles that each span 2 columns, or each 3. It is None if no such run has two titles.

    A title spans the cells after it that are empty or repeat it. `width` is the number of columns in the table, which
    tells whether there is room for a group under the last title.
    """
    cells = [title.strip() for title in titles]
    starts = []
    for column, cell in enumerate(cells):
        repeats_previous = column > 0 and cell == cells[column - 1]
        if cell and not repeats_previous:
            starts.append(column)

    # A span is the start of a title and that of the next.
    d = 0
    longest_run: list[tuple[int, int]] = []
    for length, spans in groupby(pairwise(starts), key=lambda span: span[1] - span[0]):
        run = list(spans)
        if length in (2, 3) and len(run) > len(longest_run):
            d = length
            longest_run = run
    if len(longest_run) < 2:
        return None

    start, _ = longest_run[0]
    _, stop = longest_run[-1]
    # The title at which the run stops starts a group too, if there is room for one.
    if stop + 1 not in starts and stop + d <= width:
        stop += d
    return TitleGroups(range(start, stop), d)


def find_title_series(titles: Cells) -> list[range]:
    """Return the columns of each run of four or more titles that are one word and a number, such as V1 to V30."""
    prefixes = [_prefix_before_number(title) for title in titles]

    series = []
    start = 0
    for prefix, run in groupby(prefixes):
        stop = start + len(list(run))
        if prefix is not None and stop - start >= MIN_SHAPE_COLUMNS:
            series.append(range(start, stop))
        start = stop
    return series


def _prefix_before_number(title: str) -> str | None:
    match = _NUMBERED_TITLE.fullmatch(title.strip())
    return match["prefix"] if match else None


def is_layout_implied(titles: Cells, width: int) -> bool:
    """Tell whether the titles of a table of `width` columns show that each row is a shape, as x1, y1, x2, y2.

    They do if they are MorphoJ's, or if each spans the columns of one landmark.
    """
    morphoj_count = sum(bool(_MORPHOJ_WORD.fullmatch(normalise_title(title))) for title in titles)
    if morphoj_count >= MIN_SHAPE_COLUMNS:
        return True

    groups = find_title_groups(titles, width)
    if groups is None:
        return False
    return MIN_SHAPE_COLUMNS < groups.columns.stop <= width + groups.d


def is_numbering_row(row: Cells, rows_below: Sequence[Cells]) -> bool:
    """Tell whether a row with two numbers or more is a header that only counts the landmarks or the columns.

    Its numbers must be whole, and either count up from 0 or 1, or rise while each spans a landmark's columns. Since
    coordinates could do that too, the row must also start like a header, or the `rows_below` must have decimals.
    """
    cells = [cell.strip() for cell in filled_cells(row) if is_number(cell)]
    if not all(is_count(cell) for cell in cells):
        return False

    numbers = [int(cell) for cell in cells]
    first_number = numbers[0]
    counts_columns = first_number < 2 and numbers == list(range(first_number, first_number + len(numbers)))

    groups = find_title_groups(row)
    distinct_numbers = list(dict.fromkeys(numbers))
    counts_landmarks = groups is not None and distinct_numbers == sorted(distinct_numbers)
    if not counts_columns and not counts_landmarks:
        return False

    # A blank or a title stands over the shapes' names.
    if not row[0].strip() or could_name_shapes(row[0]):
        return True
    # Merged cells leave blanks between the numbers.
    if groups is not None and "" in row[: groups.columns.stop - 1]:
        return True
    return len(cells) >= MIN_SHAPE_COLUMNS and any(_has_decimals(row_below[1:]) for row_below in rows_below)


def _has_decimals(cells: Cells) -> bool:
    return any(_DECIMAL_MARK_BETWEEN_DIGITS.search(cell) for cell in cells)


def could_name_shapes(title: str) -> bool:
    """Tell whether a title, such as `Specimen` or `ID`, could be that of the column with the shapes' names."""
    words = [normalise_title(title)]
    roles = find_roles(words)
    return bool(roles["shape"] or find_ambiguous_columns(words, roles))
