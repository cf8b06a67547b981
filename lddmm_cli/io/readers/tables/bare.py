"""Read a table in which no title names a coordinate.

Each row is one point, unless `data.layout` or the titles show that it is a whole shape. The points are those of one
shape, or of several that are "stacked" one after another, each with `data.points_per_shape` rows and perhaps a line
with its name above them.
"""

from ....core.arrays import Array
from ....errors import InputError
from ....notices import warn
from ...landmarks import Landmarks, find_repeats, number_labels
from ..numerals import is_number
from .body import Body, Cells, NoTableError, count_numbers, filled_cells
from .header import parse_header
from .layout import read_layout
from .long import name_stacked_shapes, pivot, read_long
from .title_hints import MIN_SHAPE_COLUMNS, is_layout_implied, is_numbering_row

# How many rows under a row of whole numbers are searched for decimals, to tell if it is a header. Not tuned.
_ROWS_COMPARED_WITH_NUMBERING = 9


def read_bare(body: Body, stem: str) -> Landmarks:
    """Read the landmarks in a table that has no header of coordinates. `body` has all but its blanks and comments.

    Raise `NoTableError` if the rows are not plainly points, and neither the config nor the titles say what they are.
    The `stem` is the file's name, which a lone shape takes.
    """
    options = body.options
    column_choices = options.columns or {}

    start = _find_first_data_row(body)
    titles = body.rows[start - 1] if start else ()
    block_names = _find_block_names(body)

    data_rows = list(range(start, len(body.rows)))
    if block_names:
        data_rows = [i for i in data_rows if not _is_lone_name(body.rows[i])]
    data = body.take_rows(data_rows)
    width = max(_filled_width(row) for row in data.rows)

    # A damaged first point is no row of titles. It goes back among the data, where it will be refused.
    if len(titles) == width and count_numbers(titles) == 1 and not is_layout_implied(titles, width):
        data = body.take_rows(range(start - 1, len(body.rows)))
        titles = ()

    if "x" not in column_choices and (options.layout or is_layout_implied(titles, width)):
        return read_layout(data.drop_summary_rows(stem), titles, width, stem)

    # Columns that are given by title would have been found in a header, if there were one.
    if any(isinstance(choice, str) for choice in column_choices.values()):
        raise body.no_header_error()
    data.require_width(width, width, error_type=NoTableError)

    if not column_choices:
        return _read_points(data, width, block_names, stem, unclear_error=body.no_header_error())

    header = parse_header([""] * width, column_choices)
    if not header:
        raise InputError(f"data.columns must give x and y, among the {width} columns; or set data.layout")
    return read_long(data, header, number_labels(width), stem)


def _find_first_data_row(body: Body) -> int:
    """Return the position of the first row that is neither a caption nor the columns' titles."""
    rows = body.rows

    # Captions and titles come first, and have at most one number: a count, say. Or the titles number the columns.
    numeric_rows = (i for i, row in enumerate(rows) if count_numbers(row) > 1)
    start = next(numeric_rows, None)
    if start is not None:
        rows_below = rows[start + 1 : start + 1 + _ROWS_COMPARED_WITH_NUMBERING]
        if is_numbering_row(rows[start], rows_below):
            start = next(numeric_rows, None)
    if start is None:
        raise body.no_header_error()

    # Under the titles of a wide table, a name before empty cells is a specimen that was skipped.
    title_rows = [i for i in range(start) if not _is_lone_name(rows[i])]
    if title_rows:
        under_titles = title_rows[-1] + 1
        width = len(rows[start])
        if width > MIN_SHAPE_COLUMNS and all(len(row) == width for row in rows[under_titles:start]):
            return under_titles
    return start


def _is_lone_name(row: Cells) -> bool:
    return len(filled_cells(row)) == 1


def _filled_width(row: Cells) -> int:
    """Return the length of a row without its empty last cells."""
    width = len(row)
    while width and not row[width - 1].strip():
        width -= 1
    return width


def _find_block_names(body: Body) -> list[str]:
    """Return the names of stacked shapes, if each has one on a line of its own above its points; or else nothing."""
    if not body.options.points_per_shape:
        return []

    block_length = body.options.points_per_shape + 1
    name_rows = body.rows[::block_length]
    if len(body.rows) % block_length or not all(_is_lone_name(row) for row in name_rows):
        return []
    return [filled_cells(row)[0].strip() for row in name_rows]


def _read_points(
    body: Body, width: int, block_names: list[str], stem: str, *, unclear_error: NoTableError
) -> Landmarks:
    """Read rows that are each a point, perhaps after its label or its number.

    `width` is the number of columns, and `block_names` has the names of stacked shapes if the file gives them.
    `unclear_error` is raised if the rows cannot be points.
    """
    options = body.options
    first_column = body.column_text(0)
    row_count = len(first_column)
    N = options.points_per_shape or row_count

    has_labels = sum(is_number(cell) for cell in first_column) < row_count / 2
    counts_rows = _counts_rows(first_column, N)
    if counts_rows and width == 3 and not options.dim:
        raise InputError("its first column could be x, or could number the points. Set data.dim to 3 or 2")
    has_point_numbers = counts_rows and width == (options.dim or 3) + 1

    x_column = 1 if has_labels or has_point_numbers else 0
    if width - x_column not in (2, 3):
        raise unclear_error
    if has_labels and find_repeats(first_column[:N]):
        raise NoTableError(f"{unclear_error}; or data.points_per_shape, if the shapes follow one another")

    points = body.read_numbers(range(x_column, width))
    if _starts_with_column_numbers(body, points, width):
        warn(
            f"{stem}: line {body.line_numbers[0]} is read as a point. If it numbers the columns, as pandas does, "
            "remove it"
        )

    labels = first_column if has_labels else None
    if N == row_count and not block_names:
        return Landmarks(points[None], [stem], labels)

    if block_names:
        shape_by_row = []
        for name in block_names:
            shape_by_row += [name] * N
    else:
        shape_by_row = name_stacked_shapes(body, stem)
    if len(shape_by_row) != len(points) or find_repeats(block_names):
        raise InputError(f"its shapes must have distinct names, and {N} points each (data.points_per_shape)")

    if options.match != "label":
        labels = None
    return pivot(body, shape_by_row, labels, points, are_shapes_known=True)


def _counts_rows(cells: list[str], N: int) -> bool:
    """Tell whether three or more cells count up from 0 or 1, either throughout or afresh after every N."""
    if len(cells) <= 2:
        return False

    for first_number in (0, 1):
        for period in (N, len(cells)):
            numbering = [str(first_number + row % period) for row in range(len(cells))]
            if cells == numbering:
                return True
    return False


def _starts_with_column_numbers(body: Body, points: Array, width: int) -> bool:
    """Tell whether the first row is 0, 1 or 0, 1, 2, while every later point has a coordinate that is not whole."""
    first_row = [cell.strip() for cell in body.rows[0]]
    if first_row != ["0", "1", "2"][:width]:
        return False

    has_fraction = (points[1:] % 1).any(1)
    return bool(has_fraction.all())
