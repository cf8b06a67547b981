"""Read .pts files: Landmark Editor's labelled points, the points in braces of face databases, or bare coordinates."""

import re
from dataclasses import replace
from itertools import groupby

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions, usable
from . import delimited
from .curves import with_curves
from .gaps import NINES, without
from .text import cells_of, is_number, lines_of, parse_count, parse_points

OPENING = r"version:?[ \t]*1(\.0)?\s*\n\s*(\d+\s*\n|n_points)"
_ON_CURVE = re.compile(r"[CP][\d.-]+")  # Or on a patch. A single point's label starts with S.
_CURVE = re.compile(r"(C\.?\d+)[.-]\d+")  # The curve, and the point on it


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    found = (
        _declared(text, stem, options) if re.match(r"\s*version", text, re.I) else delimited.read(text, stem, options)
    )
    fixed = [i for i, label in enumerate(found.labels or ()) if not _ON_CURVE.fullmatch(label)]
    if not options.curves and any(re.fullmatch(r"S[\d.]+", found.landmark_names[i]) for i in fixed):
        found = found.take_landmarks(fixed)
    runs = groupby(range(len(found.labels or ())), lambda i: (x := _CURVE.fullmatch(found.landmark_names[i])) and x[1])
    curves = [(name, list(run)) for name, run in runs if name]
    marked = replace(found, shapes=without(found.shapes, NINES))
    return with_curves(marked, [run for _, run in curves], options, [name for name, _ in curves])


def _declared(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read a version, a count, and the points."""
    lines = [(number, line) for number, line in lines_of(text, "#/")[1:] if line not in ("{", "}")]
    if not lines:
        raise InputError("it ends after its version: is it cut short?")
    (number, line), *lines = lines
    count = parse_count(re.sub(r"(?i)^n_points\s*:\s*", "", line), number)
    rows = [(number, cells_of(line)) for number, line in lines if not re.match(r"\w+\s*:", line)]
    if len(rows) != count:
        raise InputError(f"line {number} promises {count} points, but {len(rows)} follow")
    labels = None
    if "n_points" not in line.lower() and all(len(row) == 4 or not is_number(row[0]) for _, row in rows):
        labels = usable([row.pop(0) for _, row in rows])
    return Landmarks(parse_points(rows, options.decimal)[None], [stem], labels)
