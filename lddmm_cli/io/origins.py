"""Record where a shape came from: its file, and the photograph that it was digitised on."""

from typing import NamedTuple

# How a landmark's y follows from the row of its pixel in the photograph
Y_DOWN = "down"  # y is the row, counted from the top.
Y_UP = "up"  # y counts up from the last row, as in tpsDig.
Y_NEGATED = "negated"  # y is the negative of the row, as in StereoMorph.


class Origin(NamedTuple):
    """Hold a shape's source, and how the pixels of its photograph relate to its coordinates."""

    file: str = ""  # The landmark file that the shape was read from
    image: str = ""  # The photograph that the file names, if any
    pixel_size: float = 1.0  # The side of a pixel, in the landmarks' unit
    y_axis: str = ""  # `Y_DOWN`, `Y_UP` or `Y_NEGATED`. Empty if the file says nothing of a photograph

    def scale_pixel_size(self, factor: float) -> "Origin":
        """Return a copy whose pixel size is multiplied by `factor`, to suit landmarks that were scaled by it."""
        return self._replace(pixel_size=factor * self.pixel_size)


class PositionalName(str):
    """Mark a shape's name as no more than its number in its file, which stands in for a name that it lacks."""
