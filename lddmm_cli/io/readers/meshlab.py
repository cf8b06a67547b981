"""Read MeshLab's picked points."""

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions, usable
from . import xml
from .text import parse_points


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    rows: list[tuple[int, list[str]]] = []
    labels: list[str] = []

    def visit(name: str, attributes: dict[str, str], line: int) -> None:
        if name == "point":
            if not {"x", "y", "z"} <= set(attributes):
                raise InputError(f"line {line}: a point needs x, y and z")
            placed = attributes.get("active", "1") == "1"  # One that was skipped is kept, at the origin.
            rows.append((line, [attributes[axis] if placed else "nan" for axis in "xyz"]))
            labels.append(attributes.get("name", "").strip())

    xml.walk([text.lstrip()], visit)
    return Landmarks(parse_points(rows, options.decimal)[None], [stem], usable(labels))
