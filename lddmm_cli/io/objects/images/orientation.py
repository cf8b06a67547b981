"""Turn a picture's pixels as its EXIF orientation says.

A camera stores the pixels as its sensor saw them, and adds a number from 1 to 8 that tells a viewer how to turn or
mirror them. With 1, they are upright already.
"""

from typing import NamedTuple

import PIL.Image

from ..files import StoredArray

ORIENTATION_TAG = 274  # In EXIF and in TIFF
UPRIGHT = 1


class _Turn(NamedTuple):
    """Say how stored pixels become upright ones. The axes are swapped first, and a step of -1 then reverses one."""

    swaps_axes: bool
    row_step: int
    column_step: int


_NO_TURN = _Turn(swaps_axes=False, row_step=1, column_step=1)
_TURNS = {
    2: _Turn(swaps_axes=False, row_step=1, column_step=-1),
    3: _Turn(swaps_axes=False, row_step=-1, column_step=-1),
    4: _Turn(swaps_axes=False, row_step=-1, column_step=1),
    5: _Turn(swaps_axes=True, row_step=1, column_step=1),
    6: _Turn(swaps_axes=True, row_step=1, column_step=-1),
    7: _Turn(swaps_axes=True, row_step=-1, column_step=-1),
    8: _Turn(swaps_axes=True, row_step=-1, column_step=1),
}
_INVERSES = {6: 8, 8: 6}  # The two quarter turns undo each other. Each of the others undoes itself.


def read_orientation(picture: PIL.Image.Image) -> int:
    """Return a picture's EXIF orientation, from 1 to 8. If it states no valid one, it is upright."""
    orientation = picture.getexif().get(ORIENTATION_TAG, UPRIGHT)
    if orientation in _TURNS:
        return orientation
    return UPRIGHT


def turn_upright(values: StoredArray, orientation: int) -> StoredArray:
    """Return a view of stored pixels `(rows, columns, channels)`, turned as a viewer does for this `orientation`."""
    turn = _TURNS.get(orientation, _NO_TURN)
    if turn.swaps_axes:
        values = values.swapaxes(0, 1)
    return values[:: turn.row_step, :: turn.column_step]


def turn_as_stored(values: StoredArray, orientation: int) -> StoredArray:
    """Return a view of upright pixels as a file with this `orientation` stores them. This undoes `turn_upright`."""
    return turn_upright(values, _INVERSES.get(orientation, orientation))


def swaps_axes(orientation: int) -> bool:
    """Tell whether rows and columns change places when a picture with this `orientation` is turned upright."""
    return _TURNS.get(orientation, _NO_TURN).swaps_axes
