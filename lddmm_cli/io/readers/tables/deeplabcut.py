"""Read DeepLabCut's labels and predictions: a row for each frame, under a header of three rows, or four."""

from collections.abc import Sequence

import numpy as np

from ....errors import InputError
from ...landmarks import Landmarks, NoLandmarks
from .body import Body, Cells, filled

_LEVELS = [["scorer", "bodyparts", "coords"], ["scorer", "individuals", "bodyparts", "coords"]]


def recognises(rows: Sequence[Cells]) -> list[str]:
    """Return the levels of its header, or none."""
    firsts = [row[0].strip() for row in rows[:20] if filled(row)]
    return next((levels for levels in _LEVELS if firsts[: len(levels)] == levels), [])


def read(whole: Body) -> Landmarks:
    """Each animal in each frame is a shape. Likelihoods are not used."""
    whole = whole.take([i for i, row in enumerate(whole.rows) if filled(row)])
    levels = recognises(whole.rows)
    width = len(whole.rows[0])
    whole.require_width(width, width)
    header = dict(zip(levels, whole.rows, strict=False))
    body = whole.take(range(len(levels), len(whole.rows)))
    animals: dict[str, dict[str, dict[str, int]]] = {}
    for column, axis in enumerate(header["coords"]):
        if axis in ("x", "y", "z"):
            animal = header["individuals"][column] if "individuals" in header else ""
            axes = animals.setdefault(animal, {}).setdefault(header["bodyparts"][column], {})
            if axes.setdefault(axis, column) != column:
                raise InputError(f"it has {header['bodyparts'][column]} twice. Keep each scorer's columns in a file")
    if len(animals) > 1:
        animals.pop("single", None)  # Points of the scene, which belong to no animal
    if not animals or not body.rows:
        raise NoLandmarks
    labels = list(next(iter(animals.values())))
    axes_used = "xyz" if "z" in header["coords"] else "xy"
    try:
        columns = [parts[label][axis] for parts in animals.values() for label in labels for axis in axes_used]
    except KeyError:
        raise InputError("each animal needs the same body parts, and each of those all its coordinates") from None
    index = next(i for i, cell in enumerate(header["coords"]) if i and cell.strip())
    frames = ["/".join(row[:index]) for row in body.rows]
    names = [f"{frame}:{animal}" for frame in frames for animal in animals] if len(animals) > 1 else frames
    return Landmarks(np.reshape(body.numbers(columns), (len(names), len(labels), -1)), names, labels)
