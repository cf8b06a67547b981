"""Prepare `data.faces`: the triangles that make a surface of the landmarks."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import Choice
from ..core.arrays import Array, Indices
from ..errors import InputError
from ..io.any_object import read_object
from ..io.landmarks import Landmarks
from ..io.objects.meshes import Mesh
from ..io.readers.files import surface_kind
from ..io.readers.links import read_links
from ..notices import note
from ..stats.design import is_numeral
from ..values import ConfigKeyError

FACES_KEY = "data.faces"


def with_faces(data: Landmarks, faces: str | tuple[Choice, ...] | None) -> Landmarks:
    """Return the data with the triangles of `data.faces` in their topology, or unchanged if `faces` is None.

    `faces` is rows of three landmarks, or the path of a table of such rows, or the path of a mesh whose vertices are
    the landmarks. Shapes in 2-D are refused.
    """
    if faces is None:
        return data
    if data.shapes.shape[2] != 3:
        raise ConfigKeyError(FACES_KEY, "is for shapes in 3-D. For an outline in 2-D, set data.closed: true")

    labels = data.landmark_names
    rows: Indices | tuple[Choice, ...]
    if isinstance(faces, str):
        try:
            rows = _read_faces(Path(faces), labels)
        except InputError as error:
            raise ConfigKeyError(FACES_KEY, f"names a file that cannot be used. {error}") from None
    else:
        rows = faces

    corners = rows if isinstance(rows, np.ndarray) else _find_corners(rows, labels)
    triangles = tuple(tuple(triangle) for triangle in corners.tolist())
    return replace(data, topology=replace(data.topology, faces=triangles))


def _read_faces(path: Path, labels: list[str]) -> Indices | tuple[Choice, ...]:
    """Return a mesh's faces as positions `(faces, 3)`, or a table's rows as they are written."""
    if surface_kind(path) != "mesh":
        return read_links(path, labels, "faces")

    mesh = read_object(path)
    assert isinstance(mesh, Mesh)
    if len(mesh.points) != len(labels) or not len(mesh.faces):
        raise InputError(
            f"{path} has {len(mesh.points)} vertices and {len(mesh.faces)} faces, for {len(labels)} landmarks. To draw "
            "another mesh with them, give it to `plot` or `report` as --surface"
        )
    return mesh.faces


def _find_corners(rows: tuple[Choice, ...], labels: list[str]) -> Indices:
    """Return the positions `(faces, 3)` of the landmarks that the `rows` name, and refuse a row that is no triangle."""
    cells = list(dict.fromkeys(cell for row in rows for cell in row))
    position_of = _positions_of_cells(cells, labels)

    wrong_lengths = {len(row) for row in rows} - {3}
    if wrong_lengths or not rows:
        raise ConfigKeyError(
            FACES_KEY, f"must have three landmarks in each row, and not {min(wrong_lengths, default=0)}"
        )

    corners = []
    for row in rows:
        corners.append([position_of[cell] for cell in row])
    return np.array(corners)


def _positions_of_cells(cells: list[str | int], labels: list[str]) -> dict[str | int, int]:
    """Return the position from 0 of the landmark that each cell names. If all are numbers, none is read as a label."""
    if all(is_numeral(str(cell)) for cell in cells):
        indices = _count_from_zero(np.array(cells, float), len(labels))
        return dict(zip(cells, indices, strict=True))

    position_of_label = {label: position for position, label in enumerate(labels)}
    position_of: dict[str | int, int] = {}
    for cell in cells:
        if isinstance(cell, str) and cell in position_of_label:
            position_of[cell] = position_of_label[cell]
        else:
            position_of[cell] = resolve_choice((cell,), labels, FACES_KEY)[0]
    return position_of


def _count_from_zero(numbers: Array, landmark_count: int) -> Indices:
    """Return landmarks' `numbers` as positions from 0. They are taken to count from 1, unless one of them is 0."""
    first = 0 if (numbers == 0).any() else 1
    last = landmark_count + first - 1

    is_invalid = (numbers % 1 != 0) | (numbers < first) | (numbers > last)
    if is_invalid.any():
        raise ConfigKeyError(FACES_KEY, f"has {numbers[is_invalid][0]:g}, which is no position from {first} to {last}")
    if first == 0:
        note(f"{FACES_KEY} has a 0, so its positions are counted from 0")
    return numbers.astype(int) - first
