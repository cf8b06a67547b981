"""Write landmarks and scores as text that other tools read."""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np

from .landmarks import Landmarks

LANDMARK_ENDINGS = (".csv", ".tps", ".mrk.json")
_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # An apostrophe keeps a spreadsheet from running a name as a formula. The table reader takes it off.
        return "'" + value if value.lstrip()[:1] in tuple("=+-@'") else value
    return "NA" if value != value else str(value)


def _csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in chain([header], rows))
    return text.getvalue()


def landmarks_text(landmarks: Landmarks, suffix: str, scores: Mapping[str, list[Any]] | None = None) -> str:
    """Write the format that the `suffix` names. A CSV holds the `scores` in the place of the shapes."""
    if suffix == ".csv":
        return scores_csv(landmarks.names, scores) if scores else landmarks_csv(landmarks)
    return landmarks_tps(landmarks, scores) if suffix == ".tps" else landmarks_markups(landmarks)


def scores_csv(names: list[str], scores: Mapping[str, Sequence[Any]]) -> str:
    return _csv(["shape", *scores], zip(names, *scores.values(), strict=True))


def columns_csv(columns: Mapping[str, Sequence[Any]]) -> str:
    return _csv(list(columns), zip(*columns.values(), strict=True))


def wide_csv(landmarks: Landmarks) -> str:
    """Write a row for each shape, with a column for each coordinate."""
    count, _, d = landmarks.shapes.shape
    titles = [
        f"{axis}{label}" if label.isdecimal() else f"{label}_{axis}"
        for label in landmarks.landmark_names
        for axis in "xyz"[:d]
    ]
    return scores_csv(landmarks.names, dict(zip(titles, landmarks.shapes.reshape(count, -1).T.tolist(), strict=True)))


def landmarks_csv(landmarks: Landmarks) -> str:
    labels = landmarks.landmark_names
    rows = (
        [name, label, *point]
        for name, shape in zip(landmarks.names, landmarks.shapes, strict=True)
        for label, point in zip(labels, shape.tolist(), strict=True)
    )
    return _csv(["shape", "landmark", *"xyz"[: landmarks.shapes.shape[2]]], rows)


def landmarks_tps(landmarks: Landmarks, scores: Mapping[str, list[Any]] | None = None) -> str:
    """Each shape's scores, if given, go in its COMMENT."""
    _, N, d = landmarks.shapes.shape
    # To tpsDig, -1 -1 means missing, so a point that is really there moves by the least possible amount.
    shapes = np.where((landmarks.shapes == -1).all(2, keepdims=True), np.nextafter(-1, 0), landmarks.shapes)
    lines = []
    for index, (name, shape) in enumerate(zip(landmarks.names, shapes, strict=True)):
        lines += [f"LM{'3' if d == 3 else ''}={N}", *(" ".join(map(_cell, point)) for point in shape.tolist())]
        lines.append(f"ID={name}")
        if scores:
            lines.append("COMMENT=" + "; ".join(f"{key} {values[index]}" for key, values in scores.items()))
    return "".join(" ".join(line.splitlines()) + "\n" for line in lines)


def landmarks_markups(landmarks: Landmarks) -> str:
    """Write a Slicer point list for each shape. 2-D landmarks lie in the plane z = 0."""

    def control_point(label: str, point: np.ndarray) -> dict[str, Any]:
        status = "undefined" if np.isnan(point[0]) else "defined"
        return {"label": label, "position": [*np.nan_to_num(point).tolist(), 0.0][:3], "positionStatus": status}

    markups = [
        {
            "type": "Fiducial",
            "name": name,
            "coordinateSystem": landmarks.coordinate_system or "LPS",
            "controlPoints": list(map(control_point, landmarks.landmark_names, shape)),
        }
        for name, shape in zip(landmarks.names, landmarks.shapes, strict=True)
    ]
    return json.dumps({"@schema": _SCHEMA, "markups": markups}, indent=1) + "\n"


def landmark_columns(landmarks: Landmarks) -> dict[str, list[Any]]:
    """Return a table with a row for each landmark of each shape: `shape`, `landmark`, `x`, `y` and perhaps `z`."""
    count, N, d = landmarks.shapes.shape
    coordinates = landmarks.shapes.reshape(count * N, d).T.tolist()
    return {
        "shape": [name for name in landmarks.names for _ in range(N)],
        "landmark": landmarks.landmark_names * count,
        **dict(zip("xyz"[:d], coordinates, strict=True)),
    }


def wide_columns(landmarks: Landmarks) -> dict[str, list[Any]]:
    """Return a table with a row for each shape, and a column for each coordinate, such as `x1` or `nasion_x`."""
    count, _, d = landmarks.shapes.shape
    titles = [
        f"{axis}{label}" if label.isdecimal() else f"{label}_{axis}"
        for label in landmarks.landmark_names
        for axis in "xyz"[:d]
    ]
    coordinates = landmarks.shapes.reshape(count, -1).T.tolist()
    return {"shape": landmarks.names, **dict(zip(titles, coordinates, strict=True))}
