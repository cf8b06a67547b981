"""Read a transposed table, which has a column for each shape and a row for each coordinate.

It is a wide table on its side. Its titles run down the first column, as `nose_x`, or down the first two:

    specimen,  , vole1, vole2
    nose,     x, 1.0,   1.2
        ,     y, 4.0,   3.9
"""

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

from ....errors import InputError
from ...landmarks import Landmarks, ReadOptions, default_shape_names, labels_if_distinct, make_names_distinct
from .body import Body, Cells, filled_cells
from .extras import read_covariate_columns
from .header import AXES, Header, normalise_title, parse_header
from .wide import sort_numbered_landmarks

_AXIS_AT_EITHER_END = re.compile("^[xyz]|[xyz]$", re.IGNORECASE)

# The fewest rows that make a shape: two landmarks in 2-D
_MIN_ROWS = 4

# The most cells in a row that is one point: its label, x, y and z
_MAX_CELLS_OF_POINT = 4


class SideHeader(NamedTuple):
    """Hold the titles that run down the side of a transposed table. Blank rows are not counted."""

    titles: Cells  # Of each row
    header: Header  # What they mean. Its "columns" are the table's rows.
    width: int  # How many columns the titles take: 2 if the second names the axes, and otherwise 1


def find_side_header(rows: Sequence[Cells], options: ReadOptions) -> SideHeader | None:
    """Return the titles down the side of a table if most of them name coordinates, and otherwise None.

    A table is never taken to be transposed if `data.layout` or `data.columns` is set.
    """
    rows = [row for row in rows if filled_cells(row)]
    if options.layout or options.columns or len(rows) < _MIN_ROWS:
        return None

    axis_count = sum(_has_axis_in_second_cell(row) for row in rows)
    if axis_count > len(rows) / 2:
        titles = _join_labels_and_axes(rows)
        width = 2
    else:
        titles = [row[0].strip() for row in rows]
        width = 1

    try:
        header = parse_header(titles, {})
    except InputError as error:
        if _seems_transposed(rows, titles):
            raise InputError(f"its specimens seem to be columns, and read so, {error}") from None
        return None
    if not header or not header.labels:
        return None

    # Points that happen to be labelled X1 and Y1 are a few of the rows.
    coordinate_count = len(header.labels) * len(header.point_columns[0])
    if coordinate_count <= len(rows) / 2:
        return None
    return SideHeader(titles, header, width)


def _has_axis_in_second_cell(row: Cells) -> bool:
    return len(row) > 1 and normalise_title(row[1]) in tuple(AXES)


def _join_labels_and_axes(rows: Sequence[Cells]) -> list[str]:
    """Return a title such as `nose_x` from each row's first two cells. An empty first cell repeats the one above."""
    titles = []
    label = ""
    for row in rows:
        if row[0].strip():
            label = row[0].strip()
        axis = normalise_title(row[1]) if len(row) > 1 else ""
        titles.append(f"{label}_{axis}")
    return titles


def _seems_transposed(rows: Sequence[Cells], titles: Cells) -> bool:
    """Tell whether the last row is too long to be a point, and most titles start or end with an axis."""
    axis_count = sum(bool(_AXIS_AT_EITHER_END.search(title)) for title in titles)
    return len(rows[-1]) > _MAX_CELLS_OF_POINT and axis_count > len(rows) / 2


def read_transposed(table: Body, side: SideHeader, stem: str) -> Landmarks:
    """Read a whole `table` in which each column after the `side` titles is a shape. Its other rows are covariates.

    The `stem` is the file's name, which a lone shape takes if no row names it.
    """
    body = table.drop_blank_rows()
    header = side.header

    all_columns = list(zip_longest(*body.rows, fillvalue=""))
    shape_columns = [i for i in range(side.width, len(all_columns)) if filled_cells(all_columns[i])]
    if not shape_columns:
        raise table.no_header_error()
    n = len(shape_columns)

    coordinate_rows = [row for point in header.point_columns for row in point]
    coordinates = body.take_rows(coordinate_rows)
    width = shape_columns[-1] + 1
    coordinates.require_width(width, width)
    shapes = coordinates.read_numbers(shape_columns).T.reshape(n, len(header.point_columns), -1)

    # Turned upright, with a row for each shape, the table gives its names and covariates as a wide one does.
    upright = Body(
        rows=[all_columns[i] for i in shape_columns],
        line_numbers=[body.line_numbers[0]] * n,
        options=body.options,
        likely_decimal=None,
    )
    used_rows = set(coordinate_rows)
    name_row = _find_name_row(upright, header, coordinate_rows)
    if name_row is None:
        names = default_shape_names(n, stem)
    else:
        names = make_names_distinct(upright.column_text(name_row), stem)
        used_rows.add(name_row)

    covariates = read_covariate_columns(upright, side.titles, used_rows, names)
    return sort_numbered_landmarks(Landmarks(shapes, names, header.labels, covariates=covariates))


def _find_name_row(upright: Body, header: Header, coordinate_rows: list[int]) -> int | None:
    """Return the row that names the shapes, which is a column of the `upright` table, or None.

    Its title says so; or else it is the nearest row above the coordinates whose cells tell the shapes apart.
    """
    distinct_rows_above = [row for row in range(min(coordinate_rows)) if labels_if_distinct(upright.column_text(row))]
    for row in (*header.roles["shape"], *header.ambiguous_columns, *reversed(distinct_rows_above)):
        if row not in coordinate_rows:
            return row
    return None
