"""Record where a shape came from: its file, and the photograph that it was digitised on."""

from typing import NamedTuple

# StereoMorph's y is the negative of the row, where tpsDig's counts up from the last row.
DOWN = "down"
UP = "up"
NEGATED = "negated"


class Origin(NamedTuple):
    file: str = ""
    image: str = ""
    pixel_size: float = 1.0  # In the landmarks' unit
    y_axis: str = ""  # Empty if the file says nothing of a photograph

    def scaled(self, factor: float) -> "Origin":
        return self._replace(pixel_size=factor * self.pixel_size)


class Position(str):
    """Mark a shape's number in its file, which stands in for a name that it lacks."""
