"""Read StereoMorph's shape files, each of which holds one specimen.

They look like XML, but are not. A matrix is lines of tab-separated cells between two tags:

    <landmarks.pixel type=matrix rownames=TRUE colnames=FALSE nrow=2 ncol=2>
        nose    120    340
        eye     215    298
    </landmarks.pixel>

The landmarks may be there in pixels, scaled to a unit of length, or reconstructed in 3-D. Each version has a list of
curves to match, such as `curves.pixel`.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...errors import InputError
from ...notices import note, warn
from ..landmarks import Landmarks, NoLandmarksError, ReadOptions, labels_if_distinct, natural_sort_key
from ..origins import Y_DOWN, Y_NEGATED, Origin
from ..text import Line, SplitLine, content_lines
from ..units import normalise_unit
from .curves import declare_curves
from .numerals import MAX_SCALE, MIN_SCALE, parse_points

OPENING_PATTERN = r"<shapes[ >]"

# The tags of the three versions of the landmarks
_RECONSTRUCTED_TAG = "landmarks"
_SCALED_TAG = "landmarks.scaled"
_PIXEL_TAG = "landmarks.pixel"

_LANDMARKS_START = re.compile(r"<(?P<tag>landmarks[.\w]*)")
_CURVES_START = re.compile(r"<curves[. >]")
_MATRIX_START = re.compile(r"<(?P<tag>[^/ >]+) .*type=matrix")
_ATTRIBUTE = re.compile(r" ([\w.]+)=(\w+)")  # Its name and its value, as in ` nrow=12`
_UNSIGNED_NUMBER = re.compile(r"\d*\.?\d+([eE][+-]?\d+)?")


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the text of a StereoMorph file as one shape, named `stem`, with its unit and its photograph.

    The 3-D landmarks are preferred, then the scaled ones, then pixels. Without `data.use_scale`, pixels come before the
    scaled ones. Curves are read only if `data.curves` has counts.
    """
    lines = content_lines(text)
    _, last_line = lines[-1]
    if not last_line.endswith("</shapes>"):
        raise InputError("it does not end in </shapes>: is it cut short?")

    starts = _find_landmark_matrices(lines)
    tag = _choose_version(starts, options)
    fixed = _read_matrix(lines, starts[tag], stem, options)

    landmarks = fixed
    if isinstance(options.curves, tuple):
        landmarks = _append_curves(fixed, lines, tag.replace("landmarks", "curves"), options)
    elif options.curves and _CURVES_START.search(text):
        # They are traced pixel by pixel, so no two specimens have as many points.
        note("StereoMorph's curves are left out. To read them, set data.curves to the number of points for each")
        landmarks = replace(fixed, has_unread_curves=True)

    origin = Origin(image=_read_value(text, "image.name"))
    if tag == _PIXEL_TAG:
        if options.use_scale:
            warn(f"{stem} has no scale, so is in pixels with y downwards. To read all so, set data.use_scale: false")
        return replace(landmarks, origins={stem: origin._replace(y_axis=Y_DOWN)})

    if tag == _SCALED_TAG:
        pixels = None
        if _PIXEL_TAG in starts:
            pixels = _read_matrix(lines, starts[_PIXEL_TAG], stem, options)
        origin = _calibrate_origin(origin, _read_value(text, "scaling"), fixed, pixels)

    unit = normalise_unit(_read_value(text, "scaling.units"))
    return replace(landmarks, unit=unit or None, origins={stem: origin})


def _find_landmark_matrices(lines: list[Line]) -> dict[str, int]:
    """Return where among the `lines` each version of the landmarks starts, by its tag."""
    starts = {}
    for index, (_, line) in enumerate(lines):
        match = _LANDMARKS_START.match(line)
        if match:
            starts[match["tag"]] = index
    return starts


def _choose_version(starts: dict[str, int], options: ReadOptions) -> str:
    """Return the tag of the best version of the landmarks that the file has."""
    if options.use_scale:
        preferred_tags = (_RECONSTRUCTED_TAG, _SCALED_TAG, _PIXEL_TAG)
    else:
        preferred_tags = (_RECONSTRUCTED_TAG, _PIXEL_TAG, _SCALED_TAG)

    for tag in preferred_tags:
        if tag in starts:
            return tag
    raise NoLandmarksError


def _read_value(text: str, tag: str) -> str:
    """Return the text within the first element with this `tag`. It is empty if there is none, or if it is NA."""
    start_tag = rf"<{re.escape(tag)}(?: [^>]*)?>"
    match = re.search(start_tag + r"([^<]*)<", text)
    if not match:
        return ""

    value = match[1].strip()
    return "" if value == "NA" else value


def _read_matrix(lines: list[Line], start: int, name: str, options: ReadOptions) -> Landmarks:
    """Read the matrix whose opening tag is `lines[start]`, as one shape with this `name`."""
    tag_line_number, tag_line = lines[start]
    tag = re.split(r"[ >]", tag_line)[0][1:]
    attributes = dict(_ATTRIBUTE.findall(tag_line))

    end = _find_closing_tag(lines, tag, start)
    if attributes.get("type", "matrix") != "matrix" or end == len(lines):
        raise InputError(f"line {tag_line_number}: <{tag}> must be one matrix, and be closed")

    first_row = start + 1
    if attributes.get("colnames") == "TRUE":
        first_row += 1

    rows: list[SplitLine] = []
    for number, line in lines[first_row:end]:
        cells = line.split("\t") if "\t" in line else line.split()
        rows.append((number, cells))
    if "nrow" in attributes and attributes["nrow"] != str(len(rows)):
        raise InputError(f"line {tag_line_number} promises {attributes['nrow']} landmarks, but {len(rows)} follow")

    labels = None
    if attributes.get("rownames") != "FALSE":
        labels = labels_if_distinct([cells[0] for _, cells in rows])
        rows = [(number, cells[1:]) for number, cells in rows]

    points = parse_points(rows, options.decimal)
    return Landmarks(points[None], [name], labels)


def _find_closing_tag(lines: list[Line], tag: str, start: int) -> int:
    """Return the index of the first line from `start` on that closes the `tag`, or the number of lines if none does."""
    for index in range(start, len(lines)):
        _, line = lines[index]
        if line.startswith(f"</{tag}>"):
            return index
    return len(lines)


def _append_curves(fixed: Landmarks, lines: list[Line], list_tag: str, options: ReadOptions) -> Landmarks:
    """Return the `fixed` landmarks followed by the resampled curves under `list_tag`, in the order of their names."""
    starts = _find_curve_matrices(lines, list_tag)
    curve_names = sorted(starts, key=natural_sort_key)

    pieces = [fixed.shapes]
    for name in curve_names:
        pieces.append(_read_matrix(lines, starts[name], name, options).shapes)
    dimensions = {piece.shape[2] for piece in pieces}
    if len(dimensions) > 1:
        raise InputError("its curves and its landmarks differ in their number of coordinates")

    ends = np.cumsum([piece.shape[1] for piece in pieces]).tolist()
    curve_points = [range(start, stop) for start, stop in pairwise(ends)]

    labels = fixed.labels
    if labels:  # The curves' points get their labels when they are resampled.
        labels = labels + [""] * (ends[-1] - ends[0])
    landmarks = replace(fixed, shapes=np.concatenate(pieces, axis=1), labels=labels)
    return declare_curves(landmarks, curve_points, options, curve_names)


def _find_curve_matrices(lines: list[Line], list_tag: str) -> dict[str, int]:
    """Return where among the `lines` each curve of the list under `list_tag` starts, by the curve's name."""
    list_openings = (f"<{list_tag} ", f"<{list_tag}>")
    list_start = next((index for index, (_, line) in enumerate(lines) if line.startswith(list_openings)), None)
    if list_start is None:
        return {}

    starts = {}
    for index in range(list_start + 1, _find_closing_tag(lines, list_tag, list_start)):
        _, line = lines[index]
        match = _MATRIX_START.match(line)
        if match:
            starts[match["tag"]] = index
    return starts


def _calibrate_origin(origin: Origin, scaling: str, scaled: Landmarks, pixels: Landmarks | None) -> Origin:
    """Return the `origin` with the size of a pixel and the direction of y, if they can be found.

    Where the file has the same landmarks both `scaled` and in `pixels`, each axis gets the least-squares factor

        factor = sum(scaled * pixels) / sum(pixels^2)

    over the landmarks that both have. Otherwise the factors are the stated `scaling` for x, and its negative for y.
    """
    if pixels and pixels.shapes.shape == scaled.shapes.shape:
        with np.errstate(all="ignore"):
            products = scaled.shapes * pixels.shapes
            squares = pixels.shapes**2 + 0 * products  # NaN wherever a product is
            factors = np.nansum(products, (0, 1)) / np.nansum(squares, (0, 1))
    else:
        stated_size = float(scaling) if _UNSIGNED_NUMBER.fullmatch(scaling) else np.nan
        factors = np.array([1, -1]) * stated_size

    if not MIN_SCALE < factors[0] < MAX_SCALE:
        return origin
    y_axis = Y_DOWN if factors[1] > 0 else Y_NEGATED
    return origin._replace(pixel_size=float(factors[0]), y_axis=y_axis)
