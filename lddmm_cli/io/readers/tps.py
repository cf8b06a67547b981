"""Read TPS files, as tpsDig writes them.

Each specimen starts with LM= (or LM3= in 3-D) and its landmarks. Any curves and other keyword lines follow:

    LM=2
    120 340
    215 298
    CURVES=1
    POINTS=3
    130 335
    160 320
    200 301
    IMAGE=vole1.jpg
    ID=vole1
    SCALE=0.02

Coordinates are in pixels, and SCALE is the size of a pixel. A "block" is a specimen's landmarks, or one of its curves.
"""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ...core.arrays import Array
from ...core.model import radius
from ...errors import InputError
from ...notices import note
from ..landmarks import (
    MIN_OUTLINE_POINTS,
    Landmarks,
    NoCorrespondenceError,
    NoLandmarksError,
    ReadOptions,
    format_list,
    labels_if_distinct,
    make_names_distinct,
)
from ..origins import Y_UP, Origin
from ..text import Line, SplitLine, content_lines, split_coordinates
from .combine import combine
from .curves import DIFFERING_CURVES_ADVICE, declare_curves
from .gaps import blank_marked_points, warn_of_undeclared_marks
from .numerals import MAX_SCALE, MIN_SCALE, parse_cells, parse_count, parse_numbers

OPENING_PATTERN = r"LM3?\s*="

_KEYWORD_LINE = re.compile(r"(?P<keyword>[A-Za-z][A-Za-z0-9]*)\s*=(?P<value>.*)")
_FOLDER_SEPARATOR = re.compile(r"[/\\]")

_MISSING_MARK = -1  # tpsDig writes a missing landmark as -1 -1.

# Coordinates are clipped to this, so that squaring or scaling an absurd one cannot overflow before it is refused.
_COORDINATE_LIMIT = 1e99


@dataclass
class _Specimen:
    """Gather the lines of one specimen while the file is parsed."""

    line_number: int  # Of its LM= line
    d: int  # The dimension of its points
    block_sizes: list[int]  # The number of landmarks, then of each curve's points
    rows: list[SplitLine] = field(default_factory=list)  # The points of all its blocks
    keywords: dict[str, Line] = field(default_factory=dict)  # Each one's line number and value, by its name in capitals
    curve_count: int = 0  # How many curves its CURVES= and OUTLINES= lines promise

    @property
    def pending_point_count(self) -> int:
        """Return how many points were promised and have not been read."""
        return sum(self.block_sizes) - len(self.rows)

    def value_of(self, keyword: str) -> str:
        """Return the text after a `keyword`, which is empty if the specimen has no such line."""
        _, value = self.keywords.get(keyword, (0, ""))
        return value

    def add_keyword(self, number: int, keyword: str, value: str) -> None:
        """Take in the line with this `number`, which is `keyword=value`."""
        if keyword == "POINTS":
            self.block_sizes.append(parse_count(value, number))
        elif keyword in ("CURVES", "OUTLINES"):
            self.curve_count += parse_count(value, number)
        else:
            self.keywords[keyword] = (number, value)

    def add_point(self, number: int, line: str) -> None:
        """Take in a line of coordinates. Refuse it if no point is due, or if it has the wrong number of cells."""
        cells = split_coordinates(line)
        if not self.rows and len(cells) == 3:  # Not every program writes LM3.
            self.d = 3

        if not self.pending_point_count:
            raise InputError(
                f"line {number}: found {line[:30]!r}, but expected a keyword, as all points have been read"
            )
        if len(cells) != self.d:
            raise InputError(f"line {number}: found {line[:30]!r}, but expected {self.d} coordinates")
        self.rows.append((number, cells))


def read(text: str, stem: str, options: ReadOptions) -> Landmarks:
    """Read the specimens in the text of a TPS file, with their curves and the names of their photographs.

    Coordinates are multiplied by each specimen's SCALE, unless `data.use_scale` is false.
    """
    specimens = _parse_specimens(text)
    names = _choose_names(specimens, stem)
    parts = _read_shapes(specimens, names, options)
    landmarks = combine(parts, options)

    scales = []
    if options.use_scale:
        scales = [_read_scale(specimen, part) for specimen, part in zip(specimens, parts, strict=True)]

    shapes = np.clip(landmarks.shapes, -_COORDINATE_LIMIT, _COORDINATE_LIMIT)
    factors = np.ones(len(names))
    if any(scales):
        warn_of_undeclared_marks(shapes, names)  # Scaling would disguise them.
        factors = _scale_factors(shapes, scales, names, options)

    origins = {}
    for name, specimen, factor in zip(names, specimens, factors.tolist(), strict=True):
        y_axis = Y_UP if specimen.d == 2 else ""
        origins[name] = Origin(image=specimen.value_of("IMAGE"), pixel_size=factor, y_axis=y_axis)
    return replace(landmarks, shapes=shapes * factors[:, None, None], origins=origins)


def _parse_specimens(text: str) -> list[_Specimen]:
    """Share out the lines among the specimens, and check that each has all the points that it promises."""
    specimens: list[_Specimen] = []
    for number, line in content_lines(text, comment_marks="#"):
        match = _KEYWORD_LINE.fullmatch(line)
        keyword = match["keyword"].upper() if match else ""
        value = match["value"].strip() if match else ""

        if keyword and specimens:
            _require_no_pending_points(specimens[-1], number)

        if keyword in ("LM", "LM3"):
            specimens.append(_start_specimen(number, keyword, value))
        elif not specimens:
            raise InputError(f"line {number}: a TPS file starts with LM= or LM3=, not {line[:30]!r}")
        elif keyword:
            specimens[-1].add_keyword(number, keyword, value)
        else:
            specimens[-1].add_point(number, line)

    if not specimens:
        raise NoLandmarksError
    for specimen in specimens:
        lacks_curves = specimen.curve_count > len(specimen.block_sizes) - 1
        if specimen.pending_point_count or lacks_curves:
            raise InputError(
                f"the specimen from line {specimen.line_number} lacks points or curves: is the file cut short?"
            )
    return specimens


def _require_no_pending_points(specimen: _Specimen, number: int) -> None:
    """Refuse a keyword, on the line with this `number`, where the specimen still needs points."""
    shortfall = specimen.pending_point_count
    if shortfall:
        raise InputError(f"line {number}: the specimen from line {specimen.line_number} is {shortfall} points short")


def _start_specimen(number: int, keyword: str, value: str) -> _Specimen:
    """Return the specimen that a line `LM=value` or `LM3=value` starts. Some programs put its name after the count."""
    words = value.split(maxsplit=1)
    count = words[0] if words else ""
    name = words[1] if len(words) > 1 else ""
    return _Specimen(
        line_number=number,
        d=3 if keyword == "LM3" else 2,
        block_sizes=[parse_count(count, number)],
        keywords={"ID": (number, name)},
    )


def _choose_names(specimens: list[_Specimen], stem: str) -> list[str]:
    """Return the IDs; or the images, where the IDs are lacking or repeat; or else the IDs after their positions."""
    ids = [specimen.value_of("ID") for specimen in specimens]
    image_paths = [specimen.value_of("IMAGE") for specimen in specimens]
    image_names = [_FOLDER_SEPARATOR.split(path)[-1] for path in image_paths]

    # The images' folders are kept only if they are needed to tell them apart.
    for names in (ids, image_names, image_paths):
        if labels_if_distinct(names):
            return names
    return make_names_distinct(ids, stem)


def _read_shapes(specimens: list[_Specimen], names: list[str], options: ReadOptions) -> list[Landmarks]:
    """Return each specimen's shape, in pixels. Refuse blocks that differ in size, unless they will be resampled."""
    coordinates = _parse_coordinates(specimens, options)
    needs_equal_blocks = options.curves is True and not options.ragged

    parts = []
    reference = None  # The first specimen that has any landmarks
    reference_name = ""
    for specimen, name, values in zip(specimens, names, coordinates, strict=True):
        part = _read_shape(specimen, name, values, options)
        parts.append(part)
        if _is_skipped(part):
            continue

        if reference is None:
            reference = specimen
            reference_name = name
        elif needs_equal_blocks and specimen.block_sizes != reference.block_sizes:
            raise _unequal_blocks_error(specimen, name, reference, reference_name)
    return parts


def _parse_coordinates(specimens: list[_Specimen], options: ReadOptions) -> list[Array]:
    """Return each specimen's coordinates as a flat array. All are parsed together, which shows the decimal mark."""
    numbered_cells = []
    for specimen in specimens:
        for number, cells in specimen.rows:
            for cell in cells:
                numbered_cells.append((number, cell))
    values = parse_cells(numbered_cells, options.decimal)

    ends = np.cumsum([len(specimen.rows) * specimen.d for specimen in specimens])
    return np.split(values, ends[:-1])


def _read_shape(specimen: _Specimen, name: str, values: Array, options: ReadOptions) -> Landmarks:
    """Return one specimen, whose coordinates are the flat `values`, with or without its curves as `options` says."""
    points = values.reshape(1, -1, specimen.d)
    if options.curves:
        block_ends = np.cumsum(specimen.block_sizes).tolist()
        curve_points = [range(start, stop) for start, stop in pairwise(block_ends)]
    else:
        points = points[:, : specimen.block_sizes[0]]
        curve_points = []

    points = blank_marked_points(points, _MISSING_MARK)
    points = blank_marked_points(points, options.missing)
    return declare_curves(Landmarks(points, [name]), curve_points, options)


def _is_skipped(part: Landmarks) -> bool:
    """Tell whether a specimen was skipped in digitising, so that none of its points is there."""
    return bool(np.isnan(part.shapes).all())


def _unequal_blocks_error(specimen: _Specimen, name: str, reference: _Specimen, reference_name: str) -> InputError:
    sizes = " + ".join(str(size) for size in specimen.block_sizes)
    reference_sizes = " + ".join(str(size) for size in reference.block_sizes)

    landmark_count = specimen.block_sizes[0]
    has_same_landmarks = landmark_count > 0 and landmark_count == reference.block_sizes[0]
    remedy = DIFFERING_CURVES_ADVICE if has_same_landmarks else "set data.resample"
    message = (
        f"line {specimen.line_number}: specimen {name} has {sizes} points, but {reference_name} has {reference_sizes}. "
        f"Mark missing landmarks NA NA; or, if the curves differ, {remedy}"
    )

    is_outline = not has_same_landmarks and sum(specimen.block_sizes) >= MIN_OUTLINE_POINTS
    return NoCorrespondenceError(message) if is_outline else InputError(message)


def _read_scale(specimen: _Specimen, part: Landmarks) -> float | None:
    """Return a specimen's SCALE, or None if it has none. That of a skipped specimen, which may be 0, is ignored."""
    text = specimen.value_of("SCALE")
    if not text or _is_skipped(part):
        return None

    number, _ = specimen.keywords["SCALE"]
    scale = parse_numbers([text.replace(",", ".")], locate=lambda _: f"line {number}")[0]
    if not MIN_SCALE < scale < MAX_SCALE:
        raise InputError(
            f"line {number}: SCALE={text} is not a positive number. Correct it, or set data.use_scale: false"
        )
    return float(scale)


def _scale_factors(shapes: Array, scales: list[float | None], names: list[str], options: ReadOptions) -> Array:
    """Return the factor `(n,)` by which to multiply each of the `shapes` `(n, N, d)`: its SCALE, if it has one.

    Specimens with none are refused, unless alignment will remove size. Then each gets a factor that stands in:

        factor = (mean radius of the specimens that have a SCALE, once scaled) / (its own radius in pixels)

    A radius is the root mean square distance of a shape's complete points from their centroid.
    """
    factors = np.array([scale or 1.0 for scale in scales])
    unscaled_rows = [i for i, scale in enumerate(scales) if not scale and not np.isnan(shapes[i]).all()]
    if not unscaled_rows:
        return factors

    unscaled_names = format_list(names[i] for i in unscaled_rows)
    if not options.mixed_scales:
        raise InputError(
            f"some specimens have a SCALE and others ({unscaled_names}) have none, so their units differ. "
            "Add it, or set data.align: similarity, or data.use_scale: false"
        )

    # Left in pixels, they would distort the mean size that alignment gives to all.
    note(f"{len(unscaled_rows)} specimens have no SCALE and take the mean size of the others: {unscaled_names}")
    sizes = [_radius_of_complete_points(shape) for shape in shapes * factors[:, None, None]]
    mean_size = np.mean([size for size, scale in zip(sizes, scales, strict=True) if scale])
    for i in unscaled_rows:
        if sizes[i]:
            factors[i] = mean_size / sizes[i]
    return factors


def _radius_of_complete_points(shape: Array) -> float:
    points = shape[~np.isnan(shape).any(1)]
    return radius(points) if len(points) else 0.0
