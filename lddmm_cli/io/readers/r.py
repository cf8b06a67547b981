"""Find landmarks or covariates among the objects in R's .rds, .rda and .RData files.

Landmarks are an array `(N, d, n)`, a list of matrices `(N, d)`, or a table. Any of these may be alone in the file, or
lie within lists. An object's "address" is its way through those lists, such as `gpa/coords` for R's `gpa$coords`. The
outermost object's address is empty. `r_objects` does the reading itself.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...stats.design import Table
from ..faults import damage_as_error
from ..landmarks import (
    Landmarks,
    Links,
    ReadOptions,
    default_shape_names,
    format_list,
    labels_if_distinct,
    make_names_distinct,
    take_table_rows,
)
from .arrays import SHAPES_LAST_AXES, choose_dataset, landmarks_from_array
from .combine import combine
from .r_objects import RObject, read_objects
from .tables import read_rows
from .tables.extras import ROW_NAMES_TITLE, normalise_column


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    """Read shapes from an R file: from the object that `data.dataset` names, or the only one that could hold them.

    An array or a list of matrices takes its wireframe and its covariates from the list in which it lies, as in
    geomorph's data sets.
    """
    objects = read_objects(path)
    with damage_as_error("a file that R saved"):
        address = _choose_landmark_object(objects, options)
        source = objects[address]
        parent = objects[_parent_address(address)] if address else RObject()

        is_wide_matrix = len(source.shape) == 2 and source.shape[1] > 3
        if source.is_frame or is_wide_matrix:
            return read_rows(_table_rows(source), stem, options)

        read_shapes = _read_matrix_list if source.items else _read_array
        landmarks = read_shapes(source, stem, options)

        links = _read_wireframe(parent, N=landmarks.shapes.shape[1])
        covariates: Table = {}
        if len(landmarks.names) > 1:
            covariates = _collect_covariates(parent, landmarks.names)
        return replace(landmarks, links=links, covariates=covariates)


def read_table(path: Path, options: ReadOptions) -> Table:
    """Read covariates from an R file, and return each column's cells, as text, under its title.

    They come from the object that `options.dataset` names, else from the only data frame, else from the only list that
    has vectors. Row names are put under `ROW_NAMES_TITLE`.
    """
    objects = read_objects(path)
    with damage_as_error("a file that R saved"):
        source = objects[_choose_table_object(objects, options)]
        if source.is_frame:
            return _frame_columns(source)

        vectors = _vectors_in(source)
        if not vectors:
            raise InputError(f"{options.dataset} is no data frame, and no list of vectors")

        # Of equally long vectors, one with names is preferred.
        longest_vector = max(vectors, key=lambda vector: (vector.shape, bool(vector.names())))
        names = _specimen_names(source, longest_vector)
        if names:
            return {ROW_NAMES_TITLE: names, **_collect_covariates(source, names)}

        blank_names = [""] * longest_vector.shape[0]
        return _collect_covariates(source, blank_names)


def _requested_address(options: ReadOptions) -> str:
    """Return the address in `data.dataset`, which may be written with R's `$`. It is empty if the key is not set."""
    if not options.dataset:
        return ""
    return options.dataset.replace("$", "/")


def _parent_address(address: str) -> str:
    """Return an R object's address up to its last slash, or an empty string if it has no slash."""
    return address.rpartition("/")[0]


def _choose_landmark_object(objects: dict[str, RObject], options: ReadOptions) -> str:
    """Return the address of the array, the data frame or the list of matrices that holds the landmarks."""
    dataset_shapes = {}
    for address, item in objects.items():
        if item.is_array or item.is_frame:
            dataset_shapes[address] = item.shape
    for address, item in objects.items():
        if _is_list_of_shapes(item):
            dataset_shapes[address] = (*item.items[0].shape, len(item.items))

    if not options.dataset:
        # A matrix within a list of shapes is no candidate of its own.
        for address in list(dataset_shapes):
            if address and _is_list_of_shapes(objects[_parent_address(address)]):
                del dataset_shapes[address]
        if len(dataset_shapes) == 1:
            return next(iter(dataset_shapes))

    return choose_dataset(dataset_shapes, replace(options, dataset=_requested_address(options)))


def _choose_table_object(objects: dict[str, RObject], options: ReadOptions) -> str:
    """Return the address of the data frame or the list that holds the covariates."""
    candidates = [address for address, item in objects.items() if item.is_frame]
    if not candidates:
        candidates = [address for address, item in objects.items() if _vectors_in(item)]

    requested = _requested_address(options)
    if requested and requested in objects:
        return requested
    if not requested and len(candidates) == 1:
        return candidates[0]

    r_names = [address.replace("/", "$") or "the whole" for address in candidates]
    contents = format_list(r_names, 10) or "no data frame"
    raise InputError(f"it holds {contents}. Name the table in data.dataset, or save it as CSV")


def _is_list_of_shapes(candidate: RObject) -> bool:
    """Tell a list of matrices, one for each shape, from a shape with its wireframe or its mean.

    It must have three matrices at least, all of 2 columns or all of 3, and none called `links`.
    """
    row_shapes = {item.shape[1:] if item.is_array else None for item in candidate.items}
    has_only_point_matrices = row_shapes in ({(2,)}, {(3,)})
    return len(candidate.items) > 2 and has_only_point_matrices and "links" not in candidate.names()


def _read_matrix_list(matrices: RObject, stem: str, options: ReadOptions) -> Landmarks:
    """Read a list with a matrix `(N, d)` for each shape."""
    names = default_shape_names(len(matrices.items), stem)
    if matrices.names():
        names = make_names_distinct(matrices.names(), stem)

    parts = [_read_array(matrix, name, options) for name, matrix in zip(names, matrices.items, strict=True)]
    return combine(parts, options)


def _read_array(array: RObject, stem: str, options: ReadOptions) -> Landmarks:
    """Read one shape's matrix or a stack of shapes, with the names and the labels in its `dimnames`."""
    axes = list(options.axes or SHAPES_LAST_AXES)
    landmarks = landmarks_from_array(np.asarray(array.values), stem, replace(options, axes=axes))
    if len(array.shape) == 2:
        return replace(landmarks, labels=labels_if_distinct(array.names(axis=0)))

    names = array.names(axes.index("shape"))
    labels = array.names(axes.index("landmark"))
    if names:
        landmarks = replace(landmarks, names=make_names_distinct(names, stem))
    return replace(landmarks, labels=labels_if_distinct(labels))


def _read_wireframe(parent: RObject, N: int) -> Links:
    """Return the links in a list's item `links`, counted from 0. There are none unless it has pairs from 1 to N."""
    table = dict(parent.named_items()).get("links", RObject())
    if table.is_frame:
        columns = [column.values for column in table.items]
        ends = np.array(columns, object).T
    else:
        ends = np.asarray(table.values)

    if ends.shape[1:] != (2,) or not np.isin(ends, range(1, N + 1)).all():
        return ()
    return tuple((int(first) - 1, int(second) - 1) for first, second in ends)


def _frame_columns(frame: RObject) -> dict[str, list[str]]:
    """Return a data frame's row names, under `ROW_NAMES_TITLE`, and those of its columns that are plain vectors."""
    columns = {}
    if frame.names():
        columns[ROW_NAMES_TITLE] = frame.names()

    for title, column in frame.named_items():
        if column.shape == frame.shape[:1]:
            columns[title] = normalise_column(column.cells())
    return columns


def _vectors_in(parent: RObject) -> list[RObject]:
    """Return a list's vectors of more than one value. Of those that share a name, the last counts."""
    vectors = {}
    for name, item in parent.named_items():
        if len(item.shape) == 1 and item.shape[0] > 1:
            vectors[name] = item
    return list(vectors.values())


def _specimen_names(parent: RObject, longest_vector: RObject) -> list[str]:
    """Return the names of the shapes in a list's first 3-D array, or else the names, if any, of its longest vector."""
    for item in parent.items:
        if len(item.shape) == 3:
            return item.names(axis=2) or default_shape_names(item.shape[2], "1")
    return longest_vector.names()


def _collect_covariates(parent: RObject, names: list[str]) -> Table:
    """Return the columns of a list's vectors and data frames that have a value for each of the shapes' `names`."""
    covariates: dict[str, list[str]] = {}
    for title, item in parent.named_items():
        if item.shape[:1] != (len(names),):
            continue

        if item.is_frame:
            columns = _frame_columns(item)
        elif len(item.shape) == 1:
            columns = {ROW_NAMES_TITLE: item.names(), title: normalise_column(item.cells())}
        else:
            continue
        covariates.update(_order_by_names(columns, names))
    return covariates


def _order_by_names(columns: dict[str, list[str]], names: list[str]) -> dict[str, list[str]]:
    """Return a data frame's columns, with their rows in the order of the shapes' `names`.

    The order comes from a column that has just those names, and stays as it is if none does. That column is left out of
    the result, and so is the column of R's row names.
    """
    name_title = _find_name_column(columns, names)
    if name_title is None:
        rows = list(range(len(names)))
    else:
        row_by_name = {name: row for row, name in enumerate(columns[name_title])}
        rows = [row_by_name[name] for name in names]

    covariates = {title: cells for title, cells in columns.items() if title not in (ROW_NAMES_TITLE, name_title)}
    return {title: list(cells) for title, cells in take_table_rows(covariates, rows).items()}


def _find_name_column(columns: dict[str, list[str]], names: list[str]) -> str | None:
    """Return the title of the first column that has the `names` in some order, if they tell the shapes apart."""
    if not labels_if_distinct(names):
        return None
    for title, cells in columns.items():
        if set(cells) == set(names):
            return title
    return None


def _table_rows(table: RObject) -> list[list[str]]:
    """Return a data frame or a matrix as the rows of text that write.csv would give, with any titles first."""
    if table.is_frame:
        titled_columns = [(title, column.cells()) for title, column in table.named_items() if len(column.shape) == 1]
        titles, columns = zip(*titled_columns, strict=True)
        rows = []
        for cells in zip(*columns, strict=True):
            rows.append([cell or "NA" for cell in cells])
        names = _frame_row_names(table)
    else:
        titles = tuple(table.names(axis=1))
        names = table.names(axis=0)
        rows = []
        for values in np.asarray(table.values).tolist():
            rows.append([str(value) for value in values])

    if names:
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    if not titles:
        return rows

    header = ["", *titles] if names else list(titles)
    return [header, *rows]


def _frame_row_names(frame: RObject) -> list[str]:
    """Return a data frame's row names, unless they are numbers: what is left of the row numbers after a subset."""
    names = frame.names()
    if names and np.asarray(frame.attributes["row.names"].values).dtype.kind == "f":
        return []
    return names
