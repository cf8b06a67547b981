"""Notice a column of a long table, such as the rater, that splits each specimen's rows into repeats of the whole shape.

Two digitisings of N landmarks would otherwise be read, in silence, as one shape of 2 N. But a column may as well split
a shape into regions, such as its curves. A "part" here is the rows of one shape that have one value in such a column.
"""

import re
from collections import defaultdict

import numpy as np

from ....core.arrays import Array
from ....core.model import radius
from ....errors import InputError
from ....notices import warn
from .body import Body, Cells
from .header import Header, normalise_title
from .wide import shape_columns_advice

# The titles, as `normalise_title` gives them, of columns that tell repeats apart
_REPEAT_WORD = re.compile(
    r"(rater|observer|operator|annotator|digiti[sz]er|reader"  # Who digitised it
    r"|session|replicate|rep|repeat|trial|visit|time|timepoint)"  # On which occasion
    r"(s|id|name|no|nr|number)?"
)

# Two regions of one shape lie farther apart than this fraction of a radius, and two digitisings nearer. A judgement,
# not measured.
_MAX_REPEAT_DISTANCE_IN_RADII = 0.1

# Only the shapes that appear within this many first rows are looked at. A round number that bounds the work.
_ROWS_SAMPLED = 5000

# The fewest points that make a shape
_MIN_POINTS = 3

_Parts = list[list[int]]  # The rows of each part of one shape


def require_one_digitising(
    body: Body, header: Header, titles: Cells, *, shape_column: int, landmark_columns: list[int], points: Array
) -> None:
    """Refuse a long table in which some column shows that a shape's rows are several digitisings of it.

    Where a column only splits the shapes evenly, so that they might be, a warning is given instead.

    Parameters
    ----------
    body
        The rows of data.
    header
        What the columns' titles mean.
    titles
        The title of each column.
    shape_column
        The column that names the shapes.
    landmark_columns
        The column that labels the landmarks, in a list that is empty if there is none.
    points
        Each row's coordinates, as `(rows, d)`.
    """
    used_columns = {shape_column, *landmark_columns, *header.point_columns[0], *header.roles["measure"]}
    free_columns = sorted(set(range(body.width)) - used_columns)
    if not free_columns:
        return
    rows_by_shape = _sample_shapes(body, shape_column)

    for column in free_columns:
        parts_by_shape = _split_shapes(body, rows_by_shape, column)
        if not parts_by_shape:
            continue

        # The first shape that is split stands for all, and its first two parts are compared.
        name, parts = next(iter(parts_by_shape.items()))
        first_rows, second_rows = parts[:2]
        problem = f"the column {titles[column]!r} parts the rows of shape {name} in {len(parts)}"
        advice_to_split = f"To read each part as a shape, {shape_columns_advice(titles, [shape_column, column])}"
        advice_to_join = f"to read them as one, {shape_columns_advice(titles, [shape_column])}"

        if any(_share_a_value(body, first_rows, second_rows, label_column) for label_column in landmark_columns):
            raise InputError(f"{problem}, which have the same landmarks. {advice_to_split}")

        is_even = all(_are_equally_long(shape_parts) for shape_parts in parts_by_shape.values())
        is_titled_as_repeat = bool(_REPEAT_WORD.fullmatch(normalise_title(titles[column]))) and not landmark_columns
        if is_titled_as_repeat or (is_even and _nearly_coincide(points[first_rows], points[second_rows])):
            raise InputError(f"{problem}, as if it were digitised more than once. {advice_to_split}; {advice_to_join}")

        if is_even and not header.roles["landmark"]:
            warn(f"{problem} equal runs, which are read as one shape. {advice_to_split}; {advice_to_join}")


def _sample_shapes(body: Body, shape_column: int) -> dict[str, list[int]]:
    """Return all the rows of each shape that appears near the top of the table, under its name."""
    names = body.column_text(shape_column)
    rows_by_shape: dict[str, list[int]] = {name: [] for name in names[:_ROWS_SAMPLED]}
    for row, name in enumerate(names):
        if name in rows_by_shape:
            rows_by_shape[name].append(row)
    return rows_by_shape


def _split_shapes(body: Body, rows_by_shape: dict[str, list[int]], column: int) -> dict[str, _Parts]:
    """Return the parts of each shape that a `column` splits. It is empty if any part is too small to be a shape."""
    parts_by_shape = {}
    for name, rows in rows_by_shape.items():
        rows_by_value = defaultdict(list)
        for row in rows:
            value = body.rows[row][column].strip()
            rows_by_value[value].append(row)

        parts = list(rows_by_value.values())
        if len(parts) == 1:
            continue
        if any(len(part) < _MIN_POINTS for part in parts):
            return {}
        parts_by_shape[name] = parts
    return parts_by_shape


def _are_equally_long(parts: _Parts) -> bool:
    return all(len(part) == len(parts[0]) for part in parts)


def _share_a_value(body: Body, first_rows: list[int], second_rows: list[int], column: int) -> bool:
    first_values = {body.rows[row][column] for row in first_rows}
    second_values = {body.rows[row][column] for row in second_rows}
    return not first_values.isdisjoint(second_values)


def _nearly_coincide(first: Array, second: Array) -> bool:
    """Tell whether two lists of points `(N, d)` lie as close as two digitisings of one shape would.

    Over the points that both have, which must be enough to make a shape, the test is

        median |first - second| < _MAX_REPEAT_DISTANCE_IN_RADII * radius(first)

    where the radius is the root mean square distance from the centroid.
    """
    is_in_both = ~np.isnan(first + second).any(1)
    if is_in_both.sum() < _MIN_POINTS:
        return False

    distances = np.linalg.norm((first - second)[is_in_both], axis=1)
    return bool(np.median(distances) < _MAX_REPEAT_DISTANCE_IN_RADII * radius(first[is_in_both]))
