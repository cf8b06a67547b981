"""Read a table with a column for each shape, and a row for each coordinate."""

import re
from collections.abc import Sequence
from itertools import zip_longest

from ....errors import InputError
from ...landmarks import Landmarks, ReadOptions, distinct_names, shape_names, usable
from .body import Body, Cells, filled
from .extras import extra_columns
from .header import AXES, Header, parse_header, word
from .wide import in_natural_order

_AXIS_AT_AN_END = re.compile("^[xyz]|[xyz]$", re.IGNORECASE)


def side_header(rows: Sequence[Cells], options: ReadOptions) -> tuple[Cells, Header, int] | None:
    """Find titles down the side. They take two columns if the second names the axes, and that number is returned."""
    rows = [row for row in rows if filled(row)]
    if options.layout or options.columns or len(rows) < 4:
        return None
    titles = [row[0].strip() for row in rows]
    width = 1
    label = ""
    if sum(len(row) > 1 and word(row[1]) in tuple(AXES) for row in rows) > len(rows) / 2:
        titles = [f"{(label := row[0].strip() or label)}_{word(''.join(row[1:2]))}" for row in rows]
        width = 2
    try:
        header = parse_header(titles, {})
    except InputError as error:
        if len(rows[-1]) > 4 and sum(bool(_AXIS_AT_AN_END.search(x)) for x in titles) > len(rows) / 2:
            raise InputError(f"its specimens seem to be columns, and read so, {error}") from None
        return None
    # Points that happen to be labelled X1 and Y1 are a few of the rows.
    covered = header and header.labels and len(header.labels) * len(header.points[0]) > len(rows) / 2
    return (titles, header, width) if header and covered else None


def read_transposed(whole: Body, titles: Cells, header: Header, width: int, stem: str) -> Landmarks:
    body = whole.take([i for i, row in enumerate(whole.rows) if filled(row)])
    cells = list(zip_longest(*body.rows, fillvalue=""))[width:]
    columns = [width + i for i, column in enumerate(cells) if filled(column)]
    if not columns:
        raise whole.no_header()
    rows = [row for point in header.points for row in point]
    coordinates = body.take(rows)
    coordinates.require_width(columns[-1] + 1, columns[-1] + 1)
    shapes = coordinates.numbers(columns).T.reshape(len(columns), len(header.points), -1)
    turned = Body([cells[i - width] for i in columns], [body.lines[0]] * len(columns), body.options, None)
    above = [i for i in range(min(rows)) if usable(turned.text(i))]
    top = next((i for i in (*header.roles["shape"], *header.vague, *above[::-1]) if i not in rows), None)

    names = distinct_names(turned.text(top), stem) if top is not None else shape_names(len(columns), stem)
    covariates = extra_columns(turned, titles, {*rows, rows[0] if top is None else top}, names)
    return in_natural_order(Landmarks(shapes, names, header.labels, covariates=covariates))
