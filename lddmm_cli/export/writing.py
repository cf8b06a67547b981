"""Hand over a part that has been built: as a file in the format of its ending, or as columns for Python."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import writers
from ..io.atomic import write_text
from ..outputs.destination import Destination
from ..stats.design import is_numeral
from .meshes import has_mesh_ending, shapes_as_surfaces, write_meshes
from .parts import ScoredShapes
from .study_tables import Columns


def write_part(part: Columns | ScoredShapes, output: Destination, wide: bool = False) -> list[Path]:
    """Write a table or shapes in the format of the output's ending, and return the files that were written.

    With `wide`, a CSV of shapes has a row for each shape, and not for each landmark.
    """
    if isinstance(part, ScoredShapes) and has_mesh_ending(output.path):
        return write_meshes(output, shapes_as_surfaces(part.landmarks), part.landmarks.coordinate_system)

    suffix = output.path.suffix.lower()
    if isinstance(part, ScoredShapes) and suffix != ".csv":
        text = writers.landmarks_text(part.landmarks, suffix, part.scores)
    else:
        text = writers.columns_csv(as_columns(part, wide))
    with output.writing():
        write_text(output.path, text)
    return [output.path]


def as_columns(part: Columns | ScoredShapes, wide: bool = False) -> Columns:
    """Return the columns of a part's CSV. Shapes have a row for each landmark, or if `wide` a row for each shape.

    Shapes that have scores give just their names and scores.
    """
    if not isinstance(part, ScoredShapes):
        return part
    if part.scores:
        return {"shape": part.landmarks.names, **part.scores}
    if wide:
        return writers.wide_columns(part.landmarks)
    return writers.landmark_columns(part.landmarks)


def as_arrays(columns: Columns, covariates: Collection[str]) -> dict[str, NDArray[Any]]:
    """Return each column as an array: of numbers if all its cells are numbers, and otherwise of objects.

    The columns whose titles are in `covariates` are held as text, so those that are all numerals become floats.
    """
    arrays = {}
    for title, cells in columns.items():
        if title in covariates and all(map(_is_number, cells)):
            arrays[title] = np.array(cells, object).astype(float)
        else:
            arrays[title] = _as_array(cells)
    return arrays


def _is_number(cell: str | float) -> bool:
    """Tell whether a covariate's cell is a number. A code with a leading zero, such as 007, is text."""
    if not isinstance(cell, str):
        return True
    has_leading_zero = cell.startswith("0") and cell[1:2].isdecimal()
    return is_numeral(cell) and not has_leading_zero


def _as_array(cells: Sequence[Any]) -> NDArray[Any]:
    """Return the `cells` as a numeric array if all are numbers, and otherwise as a 1-D array of objects."""
    if all(isinstance(cell, int | float) for cell in cells):
        return np.array(cells)
    return np.fromiter(cells, object, len(cells))
