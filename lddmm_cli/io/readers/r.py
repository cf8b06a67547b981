"""Read R's .rds and .rda files: an array (N, d, shapes), a list of matrices or a table, alone or within lists."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...stats.design import Table
from ..faults import damage_as_error
from ..landmarks import Landmarks, Links, ReadOptions, distinct_names, listing, rows_of, shape_names, usable
from .arrays import SHAPES_LAST, choose, from_array
from .combine import combine
from .r_objects import RObject, read_objects
from .tables import read_rows
from .tables.extras import UNTITLED, tidy


def read(path: Path, stem: str, options: ReadOptions) -> Landmarks:
    found = read_objects(path)
    with damage_as_error("a file that R saved"):
        name = _chosen(found, options)
        chosen = found[name]
        beside = found[name.rpartition("/")[0]] if name else RObject()
        if chosen.is_frame or (len(chosen.shape) == 2 and chosen.shape[1] > 3):
            return read_rows(_rows(chosen), stem, options)
        landmarks = _from_list(chosen, stem, options) if chosen.items else _from_array(chosen, stem, options)
        # geomorph's data sets keep their wireframe beside the landmarks.
        links = _links(dict(beside.named_items()).get("links", RObject()), landmarks.shapes.shape[1])
        covariates = _columns_beside(beside, landmarks.names) if len(landmarks.names) > 1 else {}
        return replace(landmarks, links=links, covariates=covariates)


def read_table(path: Path, options: ReadOptions) -> Table:
    """Read covariates: a data frame, or else the vectors of a list."""
    found = read_objects(path)
    wanted = _dataset(options)
    with damage_as_error("a file that R saved"):
        frames = [name for name, x in found.items() if x.is_frame]
        lists = frames or [name for name, x in found.items() if _vectors(x)]
        if wanted not in found or not (wanted or len(lists) == 1):
            held = listing((name.replace("/", "$") or "the whole" for name in lists), 10) or "no data frame"
            raise InputError(f"it holds {held}. Name the table in data.dataset, or save it as CSV")
        chosen = found[wanted or lists[0]]
        if chosen.is_frame:
            return _frame(chosen)
        if not (vectors := _vectors(chosen)):
            raise InputError(f"{options.dataset} is no data frame, and no list of vectors")
        arrays = (x for x in chosen.items if len(x.shape) == 3)
        longest = max(vectors.values(), key=lambda x: (x.shape, bool(x.names())))
        names = next((x.names(2) or shape_names(x.shape[2], "1") for x in arrays), longest.names())
        return {**({UNTITLED: names} if names else {}), **_columns_beside(chosen, names or [""] * longest.shape[0])}


def _dataset(options: ReadOptions) -> str:
    return (options.dataset or "").replace("$", "/")


def _chosen(found: dict[str, RObject], options: ReadOptions) -> str:
    shapes = {name: x.shape for name, x in found.items() if x.is_array or x.is_frame}
    shapes |= {name: (*x.items[0].shape, len(x.items)) for name, x in found.items() if _lists_shapes(x)}
    if not options.dataset:
        shapes = {name: x for name, x in shapes.items() if not (name and _lists_shapes(found[name.rpartition("/")[0]]))}
        if len(shapes) == 1:
            return next(iter(shapes))
    return choose(shapes, replace(options, dataset=_dataset(options)))


def _lists_shapes(x: RObject) -> bool:
    """Tell a list of matrices, one for each shape, from a shape with its wireframe or its mean."""
    widths = {item.shape[1:] if item.is_array else None for item in x.items}
    return len(x.items) > 2 and widths in ({(2,)}, {(3,)}) and "links" not in x.names()


def _from_list(matrices: RObject, stem: str, options: ReadOptions) -> Landmarks:
    names = distinct_names(matrices.names(), stem) if matrices.names() else shape_names(len(matrices.items), stem)
    return combine([_from_array(x, name, options) for name, x in zip(names, matrices.items, strict=True)], options)


def _from_array(array: RObject, stem: str, options: ReadOptions) -> Landmarks:
    axes = list(options.axes or SHAPES_LAST)
    found = from_array(np.asarray(array.values), stem, replace(options, axes=axes))
    if len(array.shape) == 2:
        return replace(found, labels=usable(array.names(0)))
    names, labels = (array.names(axes.index(axis)) for axis in ("shape", "landmark"))
    return replace(found, names=distinct_names(names, stem) if names else found.names, labels=usable(labels))


def _frame(frame: RObject) -> Table:
    """Give a data frame's row names, and its columns that are plain vectors."""
    columns = {title: tidy(x.cells()) for title, x in frame.named_items() if x.shape == frame.shape[:1]}
    return ({UNTITLED: frame.names()} if frame.names() else {}) | columns


def _vectors(x: RObject) -> dict[str, RObject]:
    return {name: item for name, item in x.named_items() if len(item.shape) == 1 and item.shape[0] > 1}


def _columns_beside(parent: RObject, names: list[str]) -> Table:
    """Collect the vectors and data frames that have a value for each shape. They go by name where they have those."""
    columns: dict[str, list[str]] = {}
    for title, x in parent.named_items():
        if x.shape[:1] != (len(names),) or not (x.is_frame or len(x.shape) == 1):
            continue
        table = _frame(x) if x.is_frame else {UNTITLED: x.names(), title: tidy(x.cells())}
        naming = next((cells for cells in table.values() if usable(names) and set(cells) == set(names)), None)
        rows = {name: row for row, name in enumerate(naming or ())}
        kept = {key: cells for key, cells in table.items() if key != UNTITLED and cells is not naming}
        columns |= {key: list(x) for key, x in rows_of(kept, [rows.get(x, i) for i, x in enumerate(names)]).items()}
    return columns


def _rows(table: RObject) -> list[list[str]]:
    """Give a data frame or a matrix as write.csv would."""
    if table.is_frame:
        titles, columns = zip(*((k, x.cells()) for k, x in table.named_items() if len(x.shape) == 1), strict=True)
        rows = [[cell or "NA" for cell in row] for row in zip(*columns, strict=True)]
        names = table.names()
        if names and np.asarray(table.attributes["row.names"].values).dtype.kind == "f":
            names = []  # What is left of the row numbers after a subset
    else:
        titles = tuple(table.names(1))
        names = table.names(0)
        rows = [list(map(str, row)) for row in np.asarray(table.values).tolist()]
    if names:
        titles = titles and ("", *titles)
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    return [list(titles), *rows] if titles else rows


def _links(table: RObject, N: int) -> Links:
    ends = np.array([x.values for x in table.items], object).T if table.is_frame else np.asarray(table.values)
    sound = ends.shape[1:] == (2,) and np.isin(ends, range(1, N + 1)).all()
    return tuple((int(a) - 1, int(b) - 1) for a, b in ends) if sound else ()
