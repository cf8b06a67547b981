"""Read links, faces, sliders or pairs: each line lists landmarks, by label or by position."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ...stats.design import is_numeral
from ..faults import unreadable
from ..labels import folded
from ..memory import read_whole
from .delimited import split_table
from .tables.body import Cells, filled
from .text import ERROR_VALUE, lines_of, text_of

_SLIDER_TITLES = "before", "slide", "after"  # As geomorph writes them


def read_links(path: Path, labels: Sequence[str], what: str = "links") -> tuple[tuple[str | int, ...], ...]:
    try:
        raw = read_whole(path, f"reading {path}", f"Is it a list of {what}?")
    except OSError as error:
        raise unreadable(path, error) from None
    lines = [line for _, line in lines_of(text_of(raw, path)) if line[0] != "#" or ERROR_VALUE.match(line)]
    known = set(map(folded, labels))

    def is_landmark(cell: str) -> bool:
        return is_numeral(cell.strip()) or folded(cell.strip()) in known

    def rows_of_landmarks(rows: list[Cells], delimiter: str) -> tuple[int]:
        return (sum(all(map(is_landmark, filled(row))) for row in rows),)

    split, _ = split_table("\n".join(lines), None, rows_of_landmarks)
    rows = [[cell.strip() for cell in row] for row in split]
    rows = [row for row in rows if any(row)]
    titles = []
    while rows and not any(map(is_landmark, rows[0])):
        titles = [x.casefold() for x in rows.pop(0)]
    if set(_SLIDER_TITLES) <= set(titles):
        places = [titles.index(x) - len(titles) for x in _SLIDER_TITLES]  # From the end, as row names may lack a title
        rows = [[row[i] for i in places] if len(row) >= len(titles) else row for row in rows]
    elif titles:
        # R writes its row names first, under an empty title or none.
        rows = [row[not titles[0] or len(row) > len(titles) :] for row in rows]
    if not rows:
        raise InputError(f"{path} holds no {what}: no line has a landmark's label or position")
    return tuple(tuple(_landmark(x, known) for x in row if x) for row in rows)


def _landmark(cell: str, labels: set[str]) -> str | int:
    """A position may be written as a float, as NumPy does."""
    if re.fullmatch(r"[0-9]{1,9}", cell):
        return int(cell)
    whole = folded(cell) not in labels and is_numeral(cell) and float(cell).is_integer()
    return int(float(cell)) if whole else cell
