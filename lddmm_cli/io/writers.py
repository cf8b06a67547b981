"""Format landmarks and scores as text that other tools read: CSV, TPS and 3D Slicer's markups.

Every function returns the text of a file, and none writes it. Scores are named columns with a value for each shape,
such as its log-likelihood. In CSV and TPS, a missing number is written as NA.
"""

import csv
import io
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from .landmarks import Landmarks

Columns = Mapping[str, Sequence[object]]  # The cells of each column, text or numbers, by the column's title

LANDMARK_ENDINGS = (".csv", ".tps", ".mrk.json")

_MARKUPS_SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/Schema/"
    "markups-schema-v1.0.3.json#"
)

# Text that starts with one of these gets an apostrophe in front, which keeps a spreadsheet from running a name as a
# formula. The table reader takes the apostrophe off.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def landmarks_text(landmarks: Landmarks, suffix: str, scores: Columns | None = None) -> str:
    """Return the text of a landmark file: CSV or TPS for the `suffix` ".csv" or ".tps", and else Slicer's markups.

    A TPS file holds any `scores` as comments. The other two formats have no place for them beside the landmarks.
    """
    if suffix == ".csv":
        return landmarks_csv(landmarks)
    if suffix == ".tps":
        return landmarks_tps(landmarks, scores)
    return landmarks_markups(landmarks)


def scores_csv(names: list[str], scores: Columns) -> str:
    """Return a CSV table with a row for each shape: its name in the column `shape`, and then its `scores`."""
    header = ["shape", *scores]
    rows = zip(names, *scores.values(), strict=True)
    return _format_csv(header, rows)


def columns_csv(columns: Columns) -> str:
    """Return a CSV table of these `columns`, with their titles as its header."""
    rows = zip(*columns.values(), strict=True)
    return _format_csv(list(columns), rows)


def wide_columns(landmarks: Landmarks) -> dict[str, list[Any]]:
    """Return a wide table, with a row for each shape and a column for each coordinate.

    The column `shape` comes first. The others have titles such as `x1`, or `nasion_x` if a label is not a number.
    """
    n, _, d = landmarks.shapes.shape
    titles = []
    for label in landmarks.landmark_names:
        for axis in "xyz"[:d]:
            if label.isdecimal():
                titles.append(f"{axis}{label}")
            else:
                titles.append(f"{label}_{axis}")

    coordinates = landmarks.shapes.reshape(n, -1).T.tolist()
    return {"shape": landmarks.names, **dict(zip(titles, coordinates, strict=True))}


def landmark_columns(landmarks: Landmarks) -> dict[str, list[Any]]:
    """Return a long table, with a row `shape,landmark,x,y` for each landmark of each shape, and `z` in 3-D."""
    n, N, d = landmarks.shapes.shape
    coordinates = landmarks.shapes.reshape(n * N, d).T.tolist()
    return {
        "shape": [name for name in landmarks.names for _ in range(N)],
        "landmark": landmarks.landmark_names * n,
        **dict(zip("xyz"[:d], coordinates, strict=True)),
    }


def landmarks_csv(landmarks: Landmarks) -> str:
    """Return the long table of `landmark_columns` as CSV."""
    return columns_csv(landmark_columns(landmarks))


def landmarks_tps(landmarks: Landmarks, scores: Columns | None = None) -> str:
    """Return the text of a TPS file, with each shape's name as its ID, and its `scores`, if given, as its COMMENT."""
    _, N, d = landmarks.shapes.shape
    count_line = f"LM3={N}" if d == 3 else f"LM={N}"

    # To tpsDig, -1 -1 means missing, so a point that is really there moves by the least possible amount.
    looks_missing = (landmarks.shapes == -1).all(axis=2, keepdims=True)
    shapes = np.where(looks_missing, np.nextafter(-1, 0), landmarks.shapes)

    lines = []
    for row, (name, shape) in enumerate(zip(landmarks.names, shapes, strict=True)):
        lines.append(count_line)
        for point in shape.tolist():
            lines.append(" ".join(map(_format_cell, point)))
        lines.append(f"ID={name}")
        if scores:
            comments = [f"{title} {values[row]}" for title, values in scores.items()]
            lines.append("COMMENT=" + "; ".join(comments))

    return "".join(_without_line_breaks(line) + "\n" for line in lines)


def _without_line_breaks(text: str) -> str:
    """Return the text on one line, with its lines joined by spaces."""
    return " ".join(text.splitlines())


def landmarks_markups(landmarks: Landmarks) -> str:
    """Return the JSON of a 3D Slicer markups file, with a point list for each shape.

    2-D landmarks lie in the plane z = 0. Landmarks whose coordinate system is not known are said to be in LPS.
    """
    labels = landmarks.landmark_names
    markups = []
    for name, shape in zip(landmarks.names, landmarks.shapes, strict=True):
        point_list = {
            "type": "Fiducial",
            "name": name,
            "coordinateSystem": landmarks.coordinate_system or "LPS",
            "controlPoints": list(map(_control_point, labels, shape)),
        }
        markups.append(point_list)

    document = {"@schema": _MARKUPS_SCHEMA, "markups": markups}
    return json.dumps(document, indent=1) + "\n"


def _control_point(label: str, point: Array) -> dict[str, object]:
    """Describe one landmark as Slicer does. A missing one is undefined, and lies at the origin."""
    coordinates = np.nan_to_num(point).tolist()
    position = [*coordinates, 0.0][:3]
    status = "undefined" if np.isnan(point[0]) else "defined"
    return {"label": label, "position": position, "positionStatus": status}


def _format_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return the header and the rows as the text of a CSV file, with each cell formatted by `_format_cell`."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_format_cell, header))
    for row in rows:
        writer.writerow(map(_format_cell, row))
    return text.getvalue()


def _format_cell(value: object) -> str:
    """Return a number as text, NaN as NA, and text in a form that no spreadsheet takes for a formula."""
    if isinstance(value, str):
        if value.lstrip().startswith(_FORMULA_STARTS):
            return "'" + value
        return value
    if value != value:  # Only NaN differs from itself.
        return "NA"
    return str(value)
