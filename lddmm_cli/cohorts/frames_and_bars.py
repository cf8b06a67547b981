"""Find what a 2-D picture shows besides its specimen: a frame, scale bars and their lettering.

A *piece* is a set of filled pixels that touch, if only at a corner. Frames and bars must follow the picture's axes.
"""

import numpy as np
from scipy import ndimage

from ..core.arrays import Integers, Mask

Box = tuple[slice, slice]  # Some rows and some columns

TOUCHING = np.ones((3, 3), bool)  # A pixel and its eight neighbours

# All these limits are judgements.
MIN_FRAME_SPAN = 0.6  # A frame spans this share of the picture's height, and of its width.
_MIN_FRAME_LINE = 0.9  # Its lines span this share of its piece, which may have tick marks too.
_MAX_FRAME_THICKNESS = 0.1  # As a share of its length
_MIN_FRAMED_SHARE = 0.002  # This share of its inside is filled. With less, it is itself the specimen, with specks.
_MIN_BAR_ASPECT = 4  # A bar's length over its thickness
_MIN_BAR_LINE = 0.98  # A line of pixels runs from end to end if it spans this share of a bar, less one pixel.
_MIN_BAR_SQUARENESS = 0.75  # The share of a bar's thickness that does so. A rod with round ends has about a half.
_MIN_SPECIMEN_TO_BAR = 0.25  # The least area of a specimen over that of its bar. Less is a speck beside a long shape.
_MAX_LETTER_AREA = 0.2  # As a share of the specimen's
_MAX_LETTER_STROKE = 0.45  # A letter's thickness over its height. A compact piece, such as a disc, has nearly 1.
_LETTERING_REACH = 0.75  # How far from a bar its lettering lies, as a share of the bar's length


def find_specimen(mask: Mask) -> tuple[Mask, int]:
    """Return a picture's `mask` without its frame, scale bars and lettering, and the number of pieces left out."""
    dropped_count = 0
    inside = find_inside_of_frame(mask)
    if inside is not None:
        framed = np.zeros_like(mask)
        framed[inside] = mask[inside]
        dropped_count = ndimage.label(mask & ~framed, TOUCHING)[1]
        mask = framed

    pieces, _ = ndimage.label(mask, TOUCHING)
    dropped = _find_bars_and_lettering(pieces)
    return mask & ~np.isin(pieces, dropped), dropped_count + len(dropped)


def find_inside_of_frame(mask: Mask) -> Box | None:
    """Return the box within a thin rectangular frame that has something in it, or None if there is no such frame.

    The specimen may touch the frame.
    """
    pieces, _ = ndimage.label(mask, TOUCHING)
    for number, box in enumerate(ndimage.find_objects(pieces), start=1):
        if (np.divide(pieces[box].shape, mask.shape) < MIN_FRAME_SPAN).any():
            continue

        piece = pieces[box] == number
        rows = _between_frame_lines(piece, box[0].start)
        columns = _between_frame_lines(piece.T, box[1].start)
        if rows and columns and mask[rows, columns].mean() >= _MIN_FRAMED_SHARE:
            return rows, columns
    return None


def _between_frame_lines(piece: Mask, first_row: int) -> slice | None:
    """Return the picture's rows between a thin line along the top of a piece and one along its bottom, or None."""
    runs, _ = ndimage.label(piece.mean(axis=1) >= _MIN_FRAME_LINE)
    lines = [line for (line,) in ndimage.find_objects(runs)]
    if len(lines) < 2:
        return None

    # One more row goes on each side, since the soft edge of a line may leave crumbs there.
    start = lines[0].stop + 1
    stop = lines[-1].start - 1
    thickness = max(lines[0].stop, len(piece) - lines[-1].start)
    if thickness > _MAX_FRAME_THICKNESS * len(piece):
        return None
    return slice(first_row + start, first_row + stop)


def _find_bars_and_lettering(pieces: Integers) -> list[int]:
    """Return the numbers of those `pieces` that are scale bars or their lettering. One piece is always left."""
    boxes = dict(enumerate(ndimage.find_objects(pieces), start=1))
    masks = {number: pieces[box] == number for number, box in boxes.items()}
    areas = {number: int(mask.sum()) for number, mask in masks.items()}
    bars = {number for number, mask in masks.items() if _is_bar(mask)}
    if not bars:
        return []

    # The specimen's main piece is the largest, but a bar must be much the larger to be taken for it.
    main = max(areas, key=lambda number: areas[number] * (_MIN_SPECIMEN_TO_BAR if number in bars else 1))
    if main in bars:
        bars = {number for number in bars if areas[number] < _MIN_SPECIMEN_TO_BAR * areas[main]}

    dropped = set(bars)
    small_pieces = [number for number in boxes if areas[number] <= _MAX_LETTER_AREA * areas[main]]
    for bar in bars:
        for number in small_pieces:
            if _is_beside_bar(boxes[number], boxes[bar]) and _is_letter(masks[number], masks[bar]):
                dropped.add(number)
    return sorted(dropped - {main})


def _is_bar(piece: Mask) -> bool:
    """Tell whether a piece is a thin straight line with square ends, with or without tick marks."""
    if piece.shape[0] > piece.shape[1]:
        piece = piece.T
    length = piece.shape[1]
    thickness = np.median(piece.sum(axis=0))
    full_row_count = (piece.sum(axis=1) >= _MIN_BAR_LINE * length - 1).sum()

    is_thin = length >= _MIN_BAR_ASPECT * thickness and length >= 2 * len(piece)
    return bool(is_thin and full_row_count >= _MIN_BAR_SQUARENESS * thickness)


def _is_beside_bar(box: Box, bar: Box) -> bool:
    """Tell whether a box is near enough to a scale bar's to hold its lettering."""
    reach = _LETTERING_REACH * max(side.stop - side.start for side in bar)
    gaps = [max(side.start - along.stop, along.start - side.stop) for side, along in zip(box, bar, strict=True)]
    return max(gaps) <= reach


def _is_letter(piece: Mask, bar: Mask) -> bool:
    """Tell whether a piece is made of thin strokes, or is a dot not much wider than the scale `bar` is thick."""
    size = max(piece.shape)
    stroke = 2 * ndimage.distance_transform_edt(np.pad(piece, 1)).max() - 1
    is_dot = size <= min(bar.shape) + 1
    return bool(is_dot or stroke <= _MAX_LETTER_STROKE * size)
