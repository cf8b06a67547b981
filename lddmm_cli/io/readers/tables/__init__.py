"""Turn rows of cells into landmarks, for delimited text, Excel and R's data frames."""

import re
from collections.abc import Sequence

from ....notices import warn
from ...landmarks import Landmarks, NoLandmarks, ReadOptions, repeated
from ..text import ERROR_VALUE, UNCOMPUTED, is_number
from . import deeplabcut
from .bare import read_bare
from .body import Body, Cells, count_numbers, filled
from .header import Header, parse_header, with_labels_above
from .long import read_long
from .transposed import read_transposed, side_header
from .wide import read_wide

HEAD = 60  # Rows in which a header is looked for.


def find_header(rows: Sequence[Cells], options: ReadOptions) -> tuple[int, Cells, Header] | None:
    """Return the first row, of the first few, that is a header: its place, its titles and their meaning."""
    for index, row in enumerate(rows[:HEAD]):
        if all(map(is_number, row)) and len(filled(row)) > 1:
            continue
        titles = row if "x" in (options.columns or {}) else with_labels_above(row, rows[index - 1] if index else ())
        if len(row) > 1 and (header := parse_header(titles, options.columns or {})):
            named = header.points[0]
            if not all(is_number(row[column]) for column in named):
                return index, titles, header
    return None


def read_rows(rows: Sequence[Cells], stem: str, options: ReadOptions, likely_decimal: str | None = None) -> Landmarks:
    whole = Body(list(rows), list(range(1, len(rows) + 1)), options, likely_decimal)
    if deeplabcut.recognises(rows):
        return deeplabcut.read(whole)
    start, titles, header = find_header(rows, options) or (-1, (), None)
    if not header and (side := side_header(rows, options)):
        return read_transposed(whole, *side, stem)
    again = rows[start] if header else None  # Files that were joined have their header many times.
    kept = [i for i in range(start + 1, len(rows)) if rows[i] != again and not _is_remark(rows[i], len(titles))]
    if header and kept and _is_units(rows[kept[0]], header):
        units = kept.pop(0)
        warn(f"{stem}: line {units + 1} has no numbers, and is skipped as a row of units")
    if not kept:
        raise NoLandmarks
    body = whole.take(kept)
    if not header:
        return read_bare(body, stem)
    body = body.without_summaries(stem)
    # R's write.table gives its row names no header.
    if all(len(row) == len(titles) + 1 and row[-1].strip() for row in body.rows) and not repeated(body.text(0)):
        titles = ["", *titles]
        header = parse_header(titles, options.columns or {}) or header
    needed = [column for columns in (*header.points, *header.roles.values(), header.vague) for column in columns]
    body.require_width(max(needed) + 1, len(titles))
    return read_wide(body, header, titles, stem) if header.labels else read_long(body, header, titles, stem)


def _is_units(row: Cells, header: Header) -> bool:
    """Tell whether a row has no digits, and is not a named shape or landmark whose coordinates are all missing."""
    named = [row[i].strip() for i in (header.roles["shape"] + header.roles["landmark"] or header.vague) if i < len(row)]
    gaps = (
        bool(named)
        and not any(map(is_number, named))
        and all(is_number(row[i]) for i in header.points[0] if i < len(row))
    )
    return not (re.search(r"\d", "".join(row)) or gaps or UNCOMPUTED in row)


def _is_remark(row: Cells, width: int) -> bool:
    """Tell whether a row is blank or starts with # or %, which is no name in a full row and no error value."""
    if not any(map(str.strip, row)):
        return True
    marked = row[0].lstrip()[:1] in ("#", "%") and not ERROR_VALUE.fullmatch(row[0].strip())
    return marked and not (len(row) == width and count_numbers(row))
