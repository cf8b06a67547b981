"""Read a table with a row for each landmark."""

import re
from dataclasses import replace

import numpy as np

from ....core.arrays import Array
from ....errors import InputError
from ....stats.design import codes
from ...labels import require_matching, unified, warn_of_disorder
from ...landmarks import Landmarks, blank, listing, numbered, shape_names
from .body import Body, Cells
from .extras import extra_columns
from .header import Header
from .replicates import require_one_digitising
from .wide import natural_order


def read_long(body: Body, header: Header, titles: Cells, stem: str) -> Landmarks:
    options = body.options
    points = body.numbers(header.points[0])
    for column in header.roles["defined"]:  # Slicer keeps a point that was never placed, at the origin.
        points[[bool(re.fullmatch(r"(?i)0([.,]0*)?|false", cell)) for cell in body.text(column)]] = np.nan
    chosen = "shape" in (options.columns or {})
    shape = header.roles["shape"] if chosen else _one(header.roles["shape"], "shape", titles)
    if not shape and not options.points_per_shape:
        # A column in which nothing changes, such as the image's name, does not tell shapes apart.
        shape = _one([i for i in header.vague if 1 < len(set(body.text(i))) < len(points)], "shape", titles)
    names = body.names(shape, "shape") if shape else stacked_names(body, stem)
    landmark = _one(header.roles["landmark"], "landmark", titles) or _labels_column(body, header, titles, names, shape)
    labels = body.names(landmark, "landmark") if landmark and options.match == "label" else None
    if shape and not chosen:
        require_one_digitising(body, header, titles, shape[0], landmark, points)
    if labels and header.coordinate_system:
        warn_of_disorder(labels, stem, options)
    found = pivot(body, names, labels, points, bool(shape))
    covariates = extra_columns(body, titles, {*header.points[0], *landmark, *header.roles["defined"]}, names)
    return replace(found, coordinate_system=header.coordinate_system, covariates=covariates)


def stacked_names(body: Body, stem: str) -> list[str]:
    """Return each row's shape, where no column names it."""
    rows = len(body.rows)
    N = body.options.points_per_shape or len(body.rows)
    if rows % N:
        raise InputError(f"its {rows} points are no multiple of data.points_per_shape, {N}")
    return [name for name in shape_names(rows // N, stem) for _ in range(N)]


def _one(columns: list[int], role: str, titles: Cells) -> list[int]:
    if len(columns) > 1:
        raise InputError(
            f"the columns {listing(repr(titles[i]) for i in columns)} could each name the {role}. "
            f"Choose one in data.columns.{role}" + (", or list all that it takes" if role == "shape" else "")
        )
    return columns


def _labels_column(body: Body, header: Header, titles: Cells, names: list[str], shape: list[int]) -> list[int]:
    """Return a column under some other heading that looks like labels: each shape has each of its values once."""
    shapes = len(set(names))
    used = {*shape, *header.points[0], *header.roles["measure"]}
    lone = shapes == 1 and not shape
    for column in sorted(set(range(body.width)) - used, key=lambda i: i not in header.vague):
        cells = body.text(column)
        distinct = len(set(cells))
        if lone and 1 < distinct <= len(cells) / 2 and len(cells) % distinct == 0 and all(cells):
            raise InputError(
                f"no column is headed `shape`, but {titles[column]!r} repeats as if it named shapes or landmarks. "
                "Name the columns in data.columns, such as {shape: Specimen, landmark: Point}; or, if the shapes "
                "follow one another unnamed, set data.points_per_shape"
            )
        pairs = len(set(zip(names, cells, strict=True)))
        if pairs == len(cells) and (distinct <= len(cells) / 2 if shapes > 1 else column in header.vague):
            return [column]
    return []


def _codes(cells: list[str]) -> tuple[list[str], np.ndarray]:
    """Return the distinct cells in order of appearance, and each cell's place among them."""
    return list(dict.fromkeys(cells)), codes(cells)


def _landmark_codes(row_labels: list[str], shape: np.ndarray) -> tuple[list[str], np.ndarray]:
    labels, landmark = _codes(row_labels)
    if len(labels) > np.bincount(shape).max():  # No shape has them all, so some may be spelt in two ways.
        order = np.argsort(shape, kind="stable")
        lists = [[row_labels[i] for i in rows] for rows in np.split(order, np.bincount(shape).cumsum()[:-1])]
        spelt = [label for own in unified(lists) for label in own]
        labels, landmark = _codes([spelt[i] for i in np.argsort(order)])
    if all(re.fullmatch(r"\d+[.,]0", label) for label in labels):  # Whole numbers that passed through a float.
        labels = [label[:-2] for label in labels]
    return labels, landmark


def pivot(body: Body, row_names: list[str], row_labels: list[str] | None, points: Array, named: bool) -> Landmarks:
    names, shape = _codes(row_names)
    counts = np.bincount(shape)
    if row_labels:
        labels, landmark = _landmark_codes(row_labels, shape)
    else:
        labels = numbered(counts.max())
        landmark = np.empty(len(shape), np.intp)
        landmark[np.argsort(shape, kind="stable")] = np.arange(len(shape)) - np.repeat(counts.cumsum() - counts, counts)
    _, first = np.unique(shape * len(labels) + landmark, return_index=True)
    if len(first) < len(shape):
        row = np.setdiff1d(np.arange(len(shape)), first)[0]
        remedy = "If a column tells the shapes apart, name it in data.columns.shape; or set data.points_per_shape"
        raise InputError(
            f"line {body.lines[row]}: shape {names[shape[row]]} has landmark {labels[landmark[row]]} twice. "
            + ("Remove one" if named else remedy)
        )
    shapes = blank(len(names), len(labels), points.shape[1])
    listed = np.zeros(shapes.shape[:2], bool)
    shapes[shape, landmark] = points
    listed[shape, landmark] = True
    listed[np.isnan(shapes).all((1, 2))] = False  # One row of gaps will do for a specimen that was skipped.
    if not row_labels:
        require_matching(listed, names, labels, False, body.options)
        return Landmarks(shapes, names)
    fullest = landmark[shape == counts.argmax()].tolist()
    order = natural_order(labels) or list(dict.fromkeys([*fullest, *range(len(labels))]))
    require_matching(listed[:, order], names, [labels[i] for i in order], True, body.options)
    return Landmarks(shapes, names, labels).take_landmarks(order)
