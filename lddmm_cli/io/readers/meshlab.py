"""Read MeshLab's picked points: an XML file with an element `<point x= y= z= active= name=>` for each landmark."""

from ...errors import InputError
from ..landmarks import Landmarks, ReadOptions, labels_if_distinct
from ..text import SplitLine
from . import xml
from .numerals import parse_points

OPENING_PATTERN = (
    r"(<\?xml[^>]*>\s*)?"  # Perhaps an XML declaration
    r"<(!DOCTYPE )?PickedPoints"  # The document type, or the root element
)


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of a .pp file as one 3-D shape, named `stem`. A point that is not active is missing."""
    rows: list[SplitLine] = []
    labels: list[str] = []

    def collect_point(element: str, attributes: dict[str, str], line: int) -> None:
        if element != "point":
            return
        if not {"x", "y", "z"} <= set(attributes):
            raise InputError(f"line {line}: a point needs x, y and z")

        coordinates = [attributes[axis] for axis in "xyz"]
        if attributes.get("active", "1") != "1":  # MeshLab keeps a point that was skipped, at the origin.
            coordinates = ["nan"] * 3
        rows.append((line, coordinates))
        labels.append(attributes.get("name", "").strip())

    xml.walk([text.lstrip()], collect_point)
    points = parse_points(rows, options.decimal)
    return Landmarks(points[None], [stem], labels_if_distinct(labels))
