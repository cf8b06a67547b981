"""Read .pts files, an ending that three kinds of file share.

- Landmark Editor and Checkpoint write `Version 1.0`, a count, and labelled points. A label starts with S for a single
  point, C for a point on a curve, and P for a point on a patch.
- Face databases such as iBUG write `version: 1`, `n_points: 68`, and the points in braces.
- Others are a plain table of coordinates.
"""

import re
from dataclasses import replace
from itertools import groupby

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions, labels_if_distinct
from ..text import content_lines, split_coordinates
from . import delimited
from .curves import declare_curves
from .gaps import MISSING_MARK_9999, blank_marked_points
from .numerals import is_number, parse_count, parse_points

OPENING_PATTERN = (
    r"version:?[ \t]*1(\.0)?\s*\n"  # The version
    r"\s*(\d+\s*\n|n_points)"  # The count, in either style
)

_VERSION = re.compile(r"\s*version", re.IGNORECASE)
_COUNT_KEY = re.compile(r"^n_points\s*:\s*", re.IGNORECASE)
_ANY_KEY = re.compile(r"\w+\s*:")  # Starts a line that is no point, such as `image_size_x: 640`

_SINGLE_POINT_LABEL = re.compile(r"S[\d.]+")
_CURVE_OR_PATCH_LABEL = re.compile(r"[CP][\d.-]+")
_CURVE_POINT_LABEL = re.compile(r"(?P<curve>C\.?\d+)[.-]\d+")  # The curve and the point on it, as in C001-004


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of a .pts file, with the curves that its labels show. The `stem` names a shape that is alone."""
    if _VERSION.match(text):
        landmarks = _read_counted_points(text, stem, options)
    else:
        landmarks = delimited.read(text, stem, options)

    if not options.curves:
        landmarks = _drop_curves_and_patches(landmarks)
    landmarks = replace(landmarks, shapes=blank_marked_points(landmarks.shapes, MISSING_MARK_9999))

    curve_names, curve_points = _find_curves(landmarks.labels or [])
    return declare_curves(landmarks, curve_points, options, curve_names)


def _read_counted_points(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read one shape from a version, a count, and so many points."""
    lines_after_version = content_lines(text, comment_marks="#/")[1:]
    lines = [(number, line) for number, line in lines_after_version if line not in ("{", "}")]
    if not lines:
        raise InputError("it ends after its version: is it cut short?")

    count_line_number, count_line = lines[0]
    count = parse_count(_COUNT_KEY.sub("", count_line), count_line_number)
    rows = [(number, split_coordinates(line)) for number, line in lines[1:] if not _ANY_KEY.match(line)]
    if len(rows) != count:
        raise InputError(f"line {count_line_number} promises {count} points, but {len(rows)} follow")

    labels = None
    is_from_face_database = "n_points" in count_line.lower()
    if not is_from_face_database and all(_starts_with_label(cells) for _, cells in rows):
        labels = labels_if_distinct([cells[0] for _, cells in rows])
        rows = [(number, cells[1:]) for number, cells in rows]

    points = parse_points(rows, options.decimal)
    return Landmarks(points[None], [stem], labels)


def _starts_with_label(cells: list[str]) -> bool:
    """Tell whether a row's first cell is a word, or stands before three coordinates."""
    return len(cells) == 4 or not is_number(cells[0])


def _drop_curves_and_patches(landmarks: Landmarks) -> Landmarks:
    """Keep only the fixed landmarks, if a single point's label shows that the labels are Landmark Editor's."""
    labels = landmarks.labels or []
    if not any(_SINGLE_POINT_LABEL.fullmatch(label) for label in labels):
        return landmarks

    fixed_columns = [i for i, label in enumerate(labels) if not _CURVE_OR_PATCH_LABEL.fullmatch(label)]
    return landmarks.take_landmarks(fixed_columns)


def _find_curves(labels: list[str]) -> tuple[list[str], list[list[int]]]:
    """Return the name of each curve, and the positions of its points: a run of labels that name the same curve."""
    curve_of_point = [_curve_name(label) for label in labels]

    curve_names = []
    curve_points = []
    for name, positions in groupby(range(len(labels)), key=lambda i: curve_of_point[i]):
        if name:
            curve_names.append(name)
            curve_points.append(list(positions))
    return curve_names, curve_points


def _curve_name(label: str) -> str | None:
    match = _CURVE_POINT_LABEL.fullmatch(label)
    return match["curve"] if match else None
