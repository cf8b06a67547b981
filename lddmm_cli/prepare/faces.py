"""Prepare `data.faces`: the triangles that make landmarks a surface."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..config.choice import positions
from ..config.schema import Choice
from ..errors import InputError
from ..io.any_object import read_object
from ..io.landmarks import Landmarks
from ..io.objects.meshes import Mesh
from ..io.readers.files import surface_kind
from ..io.readers.links import read_links
from ..notices import note
from ..stats.design import is_numeral
from ..values import BadKey

KEY = "data.faces"


def with_faces(data: Landmarks, given: str | tuple[Choice, ...] | None) -> Landmarks:
    """Take the faces from lists of landmarks, from a table of them, or from a mesh whose vertices they are."""
    if given is None:
        return data
    if data.shapes.shape[2] != 3:
        raise BadKey(KEY, "is for shapes in 3-D. For an outline in 2-D, set data.closed: true")
    labels = data.landmark_names
    try:
        rows = _read(Path(given), labels) if isinstance(given, str) else given
    except InputError as error:
        raise BadKey(KEY, f"names a file that cannot be used. {error}") from None
    faces = rows if isinstance(rows, np.ndarray) else _triangles(rows, labels)
    return replace(data, topology=replace(data.topology, faces=tuple(map(tuple, faces.tolist()))))


def _read(path: Path, labels: list[str]) -> np.ndarray | tuple[Choice, ...]:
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


def _triangles(rows: tuple[Choice, ...], labels: list[str]) -> np.ndarray:
    cells = list(dict.fromkeys(x for row in rows for x in row))
    if all(is_numeral(str(x)) for x in cells):
        place = dict(zip(cells, _from_numbers(np.array(cells, float), len(labels)), strict=True))
    else:
        known = {label: i for i, label in enumerate(labels)}
        place = {x: known[x] if x in known else positions((x,), labels, KEY)[0] for x in cells}
    if (sizes := set(map(len, rows))) - {3} or not sizes:
        raise BadKey(KEY, f"must have three landmarks in each row, and not {min(sizes - {3}, default=0)}")
    return np.array([[place[x] for x in row] for row in rows])


def _from_numbers(numbers: np.ndarray, count: int) -> np.ndarray:
    first = 0 if (numbers == 0).any() else 1
    if (wrong := (numbers % 1 != 0) | (numbers < first) | (numbers >= count + first)).any():
        raise BadKey(KEY, f"has {numbers[wrong][0]:g}, which is no position from {first} to {count + first - 1}")
    if not first:
        note(f"{KEY} has a 0, so its positions are counted from 0")
    return numbers.astype(int) - first
