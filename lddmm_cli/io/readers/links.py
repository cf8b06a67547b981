"""A wireframe or a list of faces: each line lists landmarks to join, by label or by position."""

import re
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ...shapes.design import is_numeral
from ..faults import unreadable
from ..labels import folded
from ..memory import read_whole
from .text import ERROR_VALUE, decode, lines_of


def read_links(path: Path, labels: Sequence[str], what: str = "links") -> tuple[tuple[str | int, ...], ...]:
    try:
        raw = read_whole(path, f"reading {path}", f"Is it a list of {what}?")
        lines = [x for _, x in lines_of(decode(raw)[0]) if x[0] != "#" or ERROR_VALUE.match(x)]
    except OSError as error:
        raise unreadable(path, error) from None
    split = [re.split(r"[,;\t]" if re.search(r"[,;\t]", line) else r" +", line) for line in lines]
    rows, known = [[cell.strip(' "') for cell in row] for row in split], set(map(folded, labels))
    if rows and not any(is_numeral(cell) or folded(cell) in known for cell in rows[0]):
        titles = rows.pop(0)
        # R writes its row names first, under an empty title or none.
        rows = [row[not titles[0] or len(row) > len(titles) :] for row in rows]
    if not rows:
        raise InputError(f"{path} holds no {what}")
    return tuple(tuple(int(x) if re.fullmatch(r"[0-9]{1,9}", x) else x for x in row if x) for row in rows)
