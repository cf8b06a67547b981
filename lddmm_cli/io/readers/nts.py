"""Read NTSYS matrices, and the .dta files of Landmark Editor: a line that gives the size, then labels and values."""

import re
from collections.abc import Iterator

import numpy as np

from ...errors import InputError
from ..landmarks import Landmarks, NoLandmarks, ReadOptions, shape_names, usable
from .gaps import NINES, without
from .tables.header import parse_header
from .tables.layout import dimension
from .text import Line, is_number, lines_of, parse_cells, parted

OPENING = r"""(["'].*\n\s*)*1[ \t]+\d+([LBE][ \t]+\d+L?[ \t]+[01]\b|[ \t]+\d+L?[ \t]+[01]\b.*dim\s*=)"""
_HEADER = re.compile(
    r"1\s+(?P<rows>\d{1,9})(?P<place>[LBE]?)\s+(?P<columns>\d{1,9})(?P<titled>L?)"
    r"(\s+(0(\s+[-+\d.]+)?|1(\s+(?P<gap>[-+\d.E]+))?(\s+NA)?))?(\s+DIM\s*=\s*(?P<dim>[23]))?"
)
_Reading = tuple[list[Line], list[Line], list[Line]]  # The labels of the rows and of the columns, and the values


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    lines = lines_of(text, "\"'")
    if not lines:
        raise NoLandmarks
    (number, first), *lines = lines
    header = _HEADER.fullmatch(first.upper())
    if not header:
        raise InputError(f"line {number}: an NTSYS matrix starts like `1 20L 36 0 dim=3`, not {first[:30]!r}")
    n = int(header["rows"])
    m = int(header["columns"])
    if not n * m:
        raise NoLandmarks
    readings = list(_readings(lines, n, m, header["place"], bool(header["titled"])))
    if not readings:
        lines = [(i, re.sub(r"(?<=[\d.])(?=-[\d.]+(\s|-|$))", " ", parted(line))) for i, line in lines]
        readings = list(_readings(lines, n, m, header["place"], bool(header["titled"])))
    if not readings:
        raise InputError(f"line {number} promises {n} rows of {m} values, and the rest is not that. Is it cut short?")
    labels, titles, cells = min(readings, key=lambda x: sum(not is_number(cell) for _, cell in x[2][: n + 2 * m]))
    values = parse_cells(cells, options.decimal).reshape(n, m)
    names = [label for _, label in labels]
    if header["gap"]:
        values[values == parse_cells([(number, header["gap"])], ".")] = np.nan
    if m in (2, 3):  # One specimen, with a row for each landmark
        return Landmarks(without(values[None], NINES), [stem], usable(names))
    named = parse_header([title for _, title in titles], {})
    if named and named.labels and np.size(named.points) == m:
        return Landmarks(without(values[:, named.points], NINES), names or shape_names(n, stem), named.labels)
    d = dimension(m, int(header["dim"] or 0) or options.dim)
    return Landmarks(without(values.reshape(n, -1, d), NINES), names or shape_names(n, stem))


def _readings(lines: list[Line], n: int, m: int, place: str, titled: bool) -> Iterator[_Reading]:
    """Yield each way to part labels from values that leaves n by m values, the declared one first.

    Row labels come in a list (L), or at each row's beginning (B) or end (E). Not all writers declare theirs rightly.
    """
    cells = _cells(lines)
    t = m * titled
    if not place and len(cells) == t + n * m:
        yield [], cells[:t], cells[t:]
    for guess in sorted("LBE", key=lambda x: x != place) if len(cells) == n + t + n * m else ():
        if guess == "L":
            labels = cells[:n]
            titles = cells[n : n + t]
            values = cells[n + t :]
        else:
            titles = cells[:t]
            values = cells[t:]
            at = slice(0 if guess == "B" else m, None, m + 1)
            labels = values[at]
            del values[at]
        if guess == place or not any(is_number(label) for _, label in labels):
            yield labels, titles, values
    if place == "L" and len(cells := _cells(lines[n:])) == t + n * m:  # A name to a line, with blanks in it
        yield lines[:n], cells[:t], cells[t:]


def _cells(lines: list[Line]) -> list[Line]:
    return [(number, cell) for number, line in lines for cell in re.split(r",?\s+", line)]
