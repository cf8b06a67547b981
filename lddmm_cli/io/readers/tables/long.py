"""Read a long table, which has a row for each landmark of each shape, as under `shape,landmark,x,y`.

Either of the first two columns may be absent. Without the shapes' names, the rows are one shape, or several of
`data.points_per_shape` rows each. Without the landmarks' labels, a shape's rows are its landmarks in order.
"""

import re
from dataclasses import replace

import numpy as np

from ....core.arrays import Array, Indices
from ....errors import InputError
from ....stats.design import encode_groups
from ...labels import require_matching_landmarks, unify_label_spellings, warn_if_labels_out_of_order
from ...landmarks import Landmarks, allocate_shapes, default_shape_names, format_list, number_labels
from .body import Body, Cells
from .extras import read_covariate_columns
from .header import Header
from .replicates import require_one_digitising
from .wide import find_numbered_order

# How the column `defined` says no: 0, 0.0 or false
_FALSE_FLAG = re.compile(r"0([.,]0*)?|false", re.IGNORECASE)

# A whole number that passed through a float, such as 12.0
_WHOLE_FLOAT = re.compile(r"\d+[.,]0")


def read_long(body: Body, header: Header, titles: Cells, stem: str) -> Landmarks:
    """Read a table with a row for each landmark of each shape, and keep its other columns as covariates.

    `body` has the rows of data, and `header` says what the columns' `titles` mean. The `stem` is the file's name, which
    a lone shape takes if no column names it.
    """
    options = body.options
    points = _read_points(body, header)

    is_shape_configured = "shape" in (options.columns or {})
    shape_columns = header.roles["shape"]
    if not is_shape_configured:
        shape_columns = _find_shape_column(body, header, titles)
    shape_by_row = _read_shape_names(body, shape_columns, stem)

    landmark_columns = header.roles["landmark"]
    _require_at_most_one(landmark_columns, "landmark", titles)
    if not landmark_columns:
        landmark_columns = _guess_label_column(
            body, header, titles, shape_by_row=shape_by_row, shape_columns=shape_columns
        )

    label_by_row = None
    if landmark_columns and options.match == "label":
        label_by_row = body.read_names(landmark_columns, "landmark")

    if shape_columns and not is_shape_configured:
        require_one_digitising(
            body, header, titles, shape_column=shape_columns[0], landmark_columns=landmark_columns, points=points
        )
    if label_by_row and header.coordinate_system:  # Only Slicer's table has one.
        warn_if_labels_out_of_order(label_by_row, stem, options)

    landmarks = pivot(body, shape_by_row, label_by_row, points, are_shapes_known=bool(shape_columns))
    used_columns = {*header.point_columns[0], *landmark_columns, *header.roles["defined"]}
    covariates = read_covariate_columns(body, titles, used_columns, shape_by_row)
    return replace(landmarks, coordinate_system=header.coordinate_system, covariates=covariates)


def _read_points(body: Body, header: Header) -> Array:
    """Return each row's point, as `(rows, d)`. One that Slicer keeps at the origin, as never placed, is NaN."""
    points = body.read_numbers(header.point_columns[0])
    for column in header.roles["defined"]:
        is_unplaced = [bool(_FALSE_FLAG.fullmatch(cell)) for cell in body.column_text(column)]
        points[is_unplaced] = np.nan
    return points


def _read_shape_names(body: Body, shape_columns: list[int], stem: str) -> list[str]:
    """Return the name of each row's shape: from the `shape_columns`, or by its position if there are none."""
    if shape_columns:
        return body.read_names(shape_columns, "shape")
    return name_stacked_shapes(body, stem)


def name_stacked_shapes(body: Body, stem: str) -> list[str]:
    """Return the name of each row's shape, for a table in which no column names it.

    Every `data.points_per_shape` rows are a shape, and the shapes are numbered. A lone shape, which is what all the
    rows are without that key, is named `stem`.
    """
    row_count = len(body.rows)
    N = body.options.points_per_shape or row_count
    if row_count % N:
        raise InputError(f"its {row_count} points are no multiple of data.points_per_shape, {N}")

    shape_by_row = []
    for name in default_shape_names(row_count // N, stem):
        shape_by_row += [name] * N
    return shape_by_row


def _require_at_most_one(columns: list[int], role: str, titles: Cells) -> None:
    """Refuse several `columns` that could each have the `role` of naming the shape or the landmark."""
    if len(columns) <= 1:
        return

    candidates = format_list(repr(titles[column]) for column in columns)
    message = f"the columns {candidates} could each name the {role}. Choose one in data.columns.{role}"
    if role == "shape":
        message += ", or list all that it takes"
    raise InputError(message)


def _find_shape_column(body: Body, header: Header, titles: Cells) -> list[int]:
    """Return the column that names the shapes, in a list that is empty if there is none."""
    columns = header.roles["shape"]
    if not columns and not body.options.points_per_shape:
        # A column in which nothing changes, such as the image's name, does not tell shapes apart. Nor does one in
        # which nothing repeats.
        columns = []
        for column in header.ambiguous_columns:
            distinct_count = len(set(body.column_text(column)))
            if 1 < distinct_count < len(body.rows):
                columns.append(column)

    _require_at_most_one(columns, "shape", titles)
    return columns


def _guess_label_column(
    body: Body, header: Header, titles: Cells, *, shape_by_row: list[str], shape_columns: list[int]
) -> list[int]:
    """Return a column that looks like the landmarks' labels though its title does not say so, or an empty list.

    No shape may have one of its values twice. Among several shapes the values must recur, and in a lone shape the title
    must be one such as `name`. A table that names no shapes is refused if a column repeats as if it held several.
    """
    row_count = len(body.rows)
    shape_count = len(set(shape_by_row))
    is_one_unnamed_shape = shape_count == 1 and not shape_columns

    used_columns = {*shape_columns, *header.point_columns[0], *header.roles["measure"]}
    free_columns = set(range(body.width)) - used_columns
    ambiguous_titles_first = sorted(free_columns, key=lambda column: column not in header.ambiguous_columns)

    for column in ambiguous_titles_first:
        cells = body.column_text(column)
        distinct_count = len(set(cells))
        values_recur = distinct_count <= row_count / 2

        could_repeat_evenly = values_recur and distinct_count > 1 and row_count % distinct_count == 0
        if is_one_unnamed_shape and could_repeat_evenly and all(cells):
            raise InputError(
                f"no column is headed `shape`, but {titles[column]!r} repeats as if it named shapes or landmarks. "
                "Name the columns in data.columns, such as {shape: Specimen, landmark: Point}; or, if the shapes "
                "follow one another unnamed, set data.points_per_shape"
            )

        is_distinct_within_shapes = len(set(zip(shape_by_row, cells, strict=True))) == row_count
        is_plausible = values_recur if shape_count > 1 else column in header.ambiguous_columns
        if is_distinct_within_shapes and is_plausible:
            return [column]
    return []


def pivot(
    body: Body, shape_by_row: list[str], label_by_row: list[str] | None, points: Array, *, are_shapes_known: bool
) -> Landmarks:
    """Gather a table's points, one to a row, into shapes `(n, N, d)`.

    The shapes are in their order of appearance. Landmarks with labels such as LM1 and LM2 are sorted by number, and
    others follow the shape with the most rows. A shape that has a landmark twice is refused. So is one that has no row
    for a landmark, unless the options allow that.

    Parameters
    ----------
    body
        The rows of data, for their line numbers and the options.
    shape_by_row
        The name of each row's shape.
    label_by_row
        The label of each row's landmark. If it is None, each shape's rows are its landmarks in order.
    points
        Each row's coordinates, as `(rows, d)`.
    are_shapes_known
        Whether it is certain which rows belong to which shape. If not, the error for a repeated landmark says how to
        tell shapes apart.
    """
    names, shape_indices = _factorise(shape_by_row)
    row_counts = np.bincount(shape_indices)
    if label_by_row:
        labels, landmark_indices = _factorise_labels(label_by_row, shape_indices)
    else:
        labels = number_labels(row_counts.max())
        landmark_indices = _positions_within_shapes(shape_indices)

    repeated_row = _first_repeated_row(shape_indices, landmark_indices, N=len(labels))
    if repeated_row is not None:
        name = names[shape_indices[repeated_row]]
        label = labels[landmark_indices[repeated_row]]
        if are_shapes_known:
            remedy = "Remove one"
        else:
            remedy = "If a column tells the shapes apart, name it in data.columns.shape; or set data.points_per_shape"
        raise InputError(f"line {body.line_numbers[repeated_row]}: shape {name} has landmark {label} twice. {remedy}")

    shapes = allocate_shapes(len(names), len(labels), points.shape[1])
    shapes[shape_indices, landmark_indices] = points

    is_listed = np.zeros(shapes.shape[:2], bool)
    is_listed[shape_indices, landmark_indices] = True
    is_skipped = np.isnan(shapes).all((1, 2))
    is_listed[is_skipped] = False  # One row of gaps will do for a specimen that was skipped.

    if not label_by_row:
        require_matching_landmarks(is_listed, names, labels, labelled=False, options=body.options)
        return Landmarks(shapes, names)

    order = find_numbered_order(labels)
    if not order:
        landmarks_of_fullest = landmark_indices[shape_indices == row_counts.argmax()].tolist()
        order = list(dict.fromkeys([*landmarks_of_fullest, *range(len(labels))]))

    ordered_labels = [labels[i] for i in order]
    require_matching_landmarks(is_listed[:, order], names, ordered_labels, labelled=True, options=body.options)
    return Landmarks(shapes, names, labels).take_landmarks(order)


def _factorise(cells: list[str]) -> tuple[list[str], Indices]:
    """Return the distinct cells in order of appearance, and each cell's position among them."""
    return list(dict.fromkeys(cells)), encode_groups(cells)


def _factorise_labels(label_by_row: list[str], shape_indices: Indices) -> tuple[list[str], Indices]:
    """Return the distinct landmarks' labels, and each row's position among them. `shape_indices` has its shape."""
    labels, landmark_indices = _factorise(label_by_row)

    # If no shape has them all, some may be spelt in two ways.
    if len(labels) > np.bincount(shape_indices).max():
        labels, landmark_indices = _factorise(_unify_spellings(label_by_row, shape_indices))

    if all(_WHOLE_FLOAT.fullmatch(label) for label in labels):
        labels = [label[: -len(".0")] for label in labels]
    return labels, landmark_indices


def _unify_spellings(label_by_row: list[str], shape_indices: Indices) -> list[str]:
    """Return each row's label, in the one spelling that its landmark is to have in all shapes."""
    rows_by_shape = np.argsort(shape_indices, kind="stable")
    shape_ends = np.bincount(shape_indices).cumsum()

    label_lists = []
    for rows in np.split(rows_by_shape, shape_ends[:-1]):
        label_lists.append([label_by_row[row] for row in rows])

    labels_by_shape: list[str] = []
    for labels in unify_label_spellings(label_lists):
        labels_by_shape += labels

    # The order that sorts a permutation undoes it.
    return [labels_by_shape[i] for i in np.argsort(rows_by_shape)]


def _positions_within_shapes(shape_indices: Indices) -> Indices:
    """Return for each row how many earlier rows have the same shape."""
    row_counts = np.bincount(shape_indices)
    shape_starts = row_counts.cumsum() - row_counts
    rows_by_shape = np.argsort(shape_indices, kind="stable")

    positions = np.empty(len(shape_indices), np.intp)
    positions[rows_by_shape] = np.arange(len(shape_indices)) - np.repeat(shape_starts, row_counts)
    return positions


def _first_repeated_row(shape_indices: Indices, landmark_indices: Indices, N: int) -> int | None:
    """Return the first row that has the shape and the landmark of an earlier row, or None if no row does."""
    row_count = len(shape_indices)
    _, first_rows = np.unique(shape_indices * N + landmark_indices, return_index=True)
    if len(first_rows) == row_count:
        return None
    return int(np.setdiff1d(np.arange(row_count), first_rows)[0])
