"""Read the landmark sets of Amira and Avizo, in their ASCII form."""

import re

import numpy as np

from ...errors import InputError
from ...notices import warn
from ..landmarks import Landmarks, ReadOptions
from .text import lines_of, parse_points


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    count = re.search(r"^[ \t]*(?:define[ \t]+|n)Markers[ \t]+(\d{1,9})\b", text, re.MULTILINE)
    # Markers may carry other fields too, each in a numbered section of its own.
    sets = re.findall(r"Markers\s*\{\s*(?:float|double)\s*\[3\]\s*Coordinates\d*\s*\}\s*=?\s*(@\d+)", text)
    if not (count and sets) or "BINARY" in text.lstrip().partition("\n")[0]:
        raise InputError("it is no Amira landmark set in ASCII, with `define Markers` and their coordinates")
    sections: dict[str, list[tuple[int, list[str]]]] = {}
    rows: list[tuple[int, list[str]]] = []
    for number, line in lines_of(text, "#"):
        if line.startswith("@"):
            rows = sections[line] = []
        else:
            rows.append((number, line.split()))
    for name in sets:
        if len(sections.get(name, [])) != int(count[1]):
            raise InputError(f"it defines {count[1]} markers, but its section {name} has {len(sections.get(name, []))}")
    shapes = np.array([parse_points(sections[name], options.decimal, 3) for name in dict.fromkeys(sets)])
    if len(shapes) == 1:
        return Landmarks(shapes, [stem])
    warn(f"{stem} has {len(shapes)} sets of landmarks, and each is read as a shape. Choose in data.shapes")
    return Landmarks(shapes, [f"{stem}:{i + 1}" for i in range(len(shapes))])
