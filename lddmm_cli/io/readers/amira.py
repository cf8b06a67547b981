"""Read the landmark sets of Amira and Avizo, in their ASCII form.

The header gives the number of markers and declares their fields. Each field's values follow in a numbered section:

    # AmiraMesh 3D ASCII 2.0
    define Markers 2
    Markers { float[3] Coordinates } @1

    @1
    0.5 1.0 2.0
    1.5 3.0 2.5
"""

import re

import numpy as np

from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, ReadOptions
from ..text import SplitLine, content_lines
from .numerals import parse_points

OPENING_PATTERN = r"#\s*(Avizo|AmiraMesh|HyperMesh)( 3D)? (ASCII|BINARY)"

# `define Markers 12` or `nMarkers 12`. The group is the count.
_MARKER_COUNT = re.compile(r"^[ \t]*(?:define[ \t]+|n)Markers[ \t]+(\d{1,9})\b", re.MULTILINE)

# The declaration of one set of coordinates. Markers may carry other fields too, each in a section of its own.
_COORDINATE_FIELD = re.compile(
    r"Markers\s*"
    r"\{\s*(?:float|double)\s*\[3\]\s*Coordinates\d*\s*\}"  # { float[3] Coordinates2 }
    r"\s*=?\s*(@\d+)"  # The name of its section, such as @2
)


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of an Amira landmark file. Each set of coordinates in it is one 3-D shape, named by the `stem`."""
    count_match = _MARKER_COUNT.search(text)
    section_names = _COORDINATE_FIELD.findall(text)
    first_line = text.lstrip().partition("\n")[0]
    if not count_match or not section_names or "BINARY" in first_line:
        raise InputError("it is no Amira landmark set in ASCII, with `define Markers` and their coordinates")

    marker_count = count_match[1]
    sections = _split_sections(text)
    for name in section_names:
        row_count = len(sections.get(name, []))
        if row_count != int(marker_count):
            raise InputError(f"it defines {marker_count} markers, but its section {name} has {row_count}")

    point_sets = [parse_points(sections[name], options.decimal, d=3) for name in dict.fromkeys(section_names)]
    shapes = np.array(point_sets)
    if len(shapes) == 1:
        return Landmarks(shapes, [stem])

    warn(f"{stem} has {len(shapes)} sets of landmarks, and each is read as a shape. Choose in data.shapes")
    names = [f"{stem}:{i + 1}" for i in range(len(shapes))]
    return Landmarks(shapes, names)


def _split_sections(text: str) -> dict[str, list[SplitLine]]:
    """Return the rows of each section, under its name such as `@1`."""
    sections: dict[str, list[SplitLine]] = {}
    rows: list[SplitLine] = []  # Until a section starts, this gathers the header, which is dropped.
    for number, line in content_lines(text, comment_marks="#"):
        if line.startswith("@"):
            rows = []
            sections[line] = rows
        else:
            rows.append((number, line.split()))
    return sections
