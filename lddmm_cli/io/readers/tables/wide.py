"""Read a wide table, which has a row for each shape under a header that names each coordinate, as `x1,y1,x2,y2`."""

import re

from ....errors import InputError
from ....notices import note
from ...landmarks import Landmarks, default_shape_names, find_repeats, format_list, labels_if_distinct, natural_sort_key
from .body import Body, Cells
from .extras import read_covariate_columns
from .header import Header, normalise_title

# The titles that leave no doubt that a table's rows are landmarks. `point` or `marker` could be a covariate.
_LANDMARK_WORDS = ("landmark", "landmarks", "lm")

# A title that can be written in a config as it is: a letter, and then letters, digits, underscores and spaces
_PLAIN_TITLE = re.compile(r"\s*[^\W\d][\w ]*")

_FINAL_NUMBER = re.compile(r"\d+$")


def read_wide(body: Body, header: Header, titles: Cells, stem: str) -> Landmarks:
    """Read a table with a row for each shape and a column for each coordinate, and keep the rest as covariates.

    `body` has the rows of data, and `header` says what the columns' `titles` mean. If a column is titled `landmark` and
    none names shapes, the rows are the landmarks instead, and titles such as `vole1_x` name the shapes. The `stem` is
    the file's name, which a lone shape takes if no column names it.
    """
    labels = header.labels or []
    columns = [column for point in header.point_columns for column in point]
    shapes = body.read_numbers(columns).reshape(len(body.rows), len(labels), -1)

    landmark_columns = [
        column for column in header.roles["landmark"] if normalise_title(titles[column]) in _LANDMARK_WORDS
    ]
    if landmark_columns and not header.roles["shape"]:
        note(f"{stem} has a row for each landmark, so its columns are read as the shapes")
        row_labels = labels_if_distinct(body.column_text(landmark_columns[0]))
        return sort_numbered_landmarks(Landmarks(shapes.swapaxes(0, 1).copy(), names=labels, labels=row_labels))

    names = choose_shape_names(body, header, titles, stem)
    covariates = read_covariate_columns(body, titles, set(columns), names)
    return sort_numbered_landmarks(Landmarks(shapes, names, labels, covariates=covariates))


def choose_shape_names(body: Body, header: Header, titles: Cells, stem: str) -> list[str]:
    """Return a distinct name for each row of a table in which each row is a shape.

    The names come from `data.columns.shape`, or from the one column whose title says that it names shapes, and a repeat
    there is refused. Otherwise they come from the first likely column that tells the rows apart. Failing that, the
    shapes are numbered, or a lone one is named `stem`.
    """
    coordinate_columns = {column for point in header.point_columns for column in point}
    shape_columns = header.roles["shape"]

    if len(shape_columns) == 1 or "shape" in (body.options.columns or {}):
        names = body.read_names(shape_columns, "shape")
        repeated_names = find_repeats(names)
        if repeated_names:
            remedy = _remedy_for_repeated_names(body, titles, shape_columns, coordinate_columns)
            raise InputError(f"shape {format_list(repeated_names)} has more than one row. {remedy}")
        return names

    untitled_columns = [column for column, title in enumerate(titles[: body.width]) if not title.strip()]
    for column in (*shape_columns, *header.ambiguous_columns, *untitled_columns, 0):
        if column not in coordinate_columns and labels_if_distinct(body.column_text(column)):
            return body.read_names([column], "shape")
    return default_shape_names(len(body.rows), stem)


def _remedy_for_repeated_names(
    body: Body, titles: Cells, shape_columns: list[int], coordinate_columns: set[int]
) -> str:
    """Return the advice to rename a shape, or to add a column to its name if one would tell all the rows apart."""
    for column in range(body.width):
        if column in coordinate_columns or not all(body.column_text(column)):
            continue

        extended_columns = [*shape_columns, column]
        if not find_repeats(body.read_names(extended_columns, "shape")):
            return f"Rename it, or {shape_columns_advice(titles, extended_columns)}"
    return "Rename it"


def shape_columns_advice(titles: Cells, columns: list[int]) -> str:
    """Return the advice to name the shapes by these `columns`, such as "set data.columns.shape: [subject, rater]".

    A column is given by its title if that is a plain word, and otherwise by its number, counted from 1.
    """
    references = []
    for column in columns:
        if _PLAIN_TITLE.fullmatch(titles[column]):
            references.append(titles[column].strip())
        else:
            references.append(str(column + 1))

    if len(references) == 1:
        return f"set data.columns.shape: {references[0]}"
    return f"set data.columns.shape: [{', '.join(references)}]"


def sort_numbered_landmarks(landmarks: Landmarks) -> Landmarks:
    """Sort the landmarks by number if their labels are one word and a number, such as LM2. Others stay as they are."""
    if not landmarks.labels:
        return landmarks

    order = find_numbered_order(landmarks.labels)
    if not order:
        return landmarks
    return landmarks.take_landmarks(order)


def find_numbered_order(labels: list[str]) -> list[int] | None:
    """Return the positions that sort labels such as LM2 and LM10 by number, or None if they differ in more than that.

    Such labels go by their number, whatever order the file has them in.
    """
    templates = {_FINAL_NUMBER.sub("#", label) for label in labels}
    if len(templates) > 1:
        return None
    return sorted(range(len(labels)), key=lambda i: natural_sort_key(labels[i]))
