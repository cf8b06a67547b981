"""Read DeepLabCut's labels and predictions, which have a row for each frame of a video.

The header has three rows, or four if there are several animals. Each is a "level", named by its first cell:

    scorer,      anna,  anna,  anna,  anna
    individuals, vole1, vole1, vole1, vole1
    bodyparts,   nose,  nose,  tail,  tail
    coords,      x,     y,     x,     y
    img001.png,  12.5,  40.1,  88.0,  37.2
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ....errors import InputError
from ...landmarks import Landmarks, NoLandmarksError
from .body import Body, Cells, filled_cells

_LEVELS_FOR_ONE_ANIMAL = ["scorer", "bodyparts", "coords"]
_LEVELS_FOR_SEVERAL_ANIMALS = ["scorer", "individuals", "bodyparts", "coords"]

# How many of a table's first rows are searched, since some may be blank. A round number, not tuned.
_ROWS_SEARCHED = 20

_BodyPartColumns = dict[str, dict[str, int]]  # An animal's columns, by body part and then by axis


def find_header_levels(rows: Sequence[Cells]) -> list[str]:
    """Return the names of the rows of a table's header if it is DeepLabCut's, and otherwise an empty list."""
    first_cells = [row[0].strip() for row in rows[:_ROWS_SEARCHED] if filled_cells(row)]
    for levels in (_LEVELS_FOR_ONE_ANIMAL, _LEVELS_FOR_SEVERAL_ANIMALS):
        if first_cells[: len(levels)] == levels:
            return levels
    return []


def read(table: Body) -> Landmarks:
    """Read a whole DeepLabCut table, with its header. Each animal in each frame is a shape.

    A shape is named by its frame, or as `frame:animal` if there are several animals. Likelihoods are not used.
    """
    table = table.drop_blank_rows()
    levels = find_header_levels(table.rows)
    width = len(table.rows[0])
    table.require_width(width, width)

    header = dict(zip(levels, table.rows, strict=False))
    body = table.take_rows(range(len(levels), len(table.rows)))
    animals = _find_animal_columns(header)
    if not animals or not body.rows:
        raise NoLandmarksError

    first_animal = next(iter(animals.values()))
    labels = list(first_animal)
    axes = "xyz" if "z" in header["coords"] else "xy"
    columns = []
    try:
        for body_parts in animals.values():
            for label in labels:
                columns += [body_parts[label][axis] for axis in axes]
    except KeyError:
        raise InputError("each animal needs the same body parts, and each of those all its coordinates") from None

    names = _frame_names(body, header["coords"])
    if len(animals) > 1:
        names = [f"{frame}:{animal}" for frame in names for animal in animals]

    shapes = np.reshape(body.read_numbers(columns), (len(names), len(labels), -1))
    return Landmarks(shapes, names, labels)


def _find_animal_columns(header: Mapping[str, Cells]) -> dict[str, _BodyPartColumns]:
    """Return the columns of each animal under its name, which is empty if the header names no individuals."""
    animals: dict[str, _BodyPartColumns] = {}
    for column, axis in enumerate(header["coords"]):
        if axis not in ("x", "y", "z"):
            continue

        animal = header["individuals"][column] if "individuals" in header else ""
        body_part = header["bodyparts"][column]
        column_by_axis = animals.setdefault(animal, {}).setdefault(body_part, {})
        if axis in column_by_axis:
            raise InputError(f"it has {body_part} twice. Keep each scorer's columns in a file")
        column_by_axis[axis] = column

    if len(animals) > 1:
        animals.pop("single", None)  # Points of the scene, which belong to no animal
    return animals


def _frame_names(body: Body, coords_row: Cells) -> list[str]:
    """Return the name of each row's frame. That may be a path, spread over all the columns before the coordinates."""
    first_value_column = next(column for column, cell in enumerate(coords_row) if column > 0 and cell.strip())
    return ["/".join(row[:first_value_column]) for row in body.rows]
