"""Work out from a table's titles which column holds what.

A long table has a row for each landmark, and one column for each axis. A wide table has a row for each shape, and a
column for each coordinate of each landmark. A column's "role" is what it holds: the name of the shape, that of the
landmark, an axis, and so on. Most titles are compared as "words": without case, punctuation or units.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ....errors import InputError
from ...landmarks import ColumnChoices, labels_if_distinct, number_labels
from .body import clean_cell

AXES = "xyz"

Roles = dict[str, list[int]]  # The columns that could have each role

# How much of a title is looked at. A round number, which bounds the time that the patterns can take.
_MAX_TITLE_LENGTH = 200

_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")  # As in `x (mm)` or `x [px]`
_NOT_LETTER_OR_DIGIT = re.compile(r"[\W_]")

# The words that give a column each role
_NAME_SUFFIX = r"(s|id|name|no|nr|num|number|index|label|code)?"  # As in `Specimen ID`
_ROLE_WORDS = {
    "shape": re.compile(r"(shape|specimen|subject|individual|ind|case|sample|patient|outline)" + _NAME_SUFFIX),
    "landmark": re.compile(r"(landmark|lm|point|pt|vertex|fiducial|marker)" + _NAME_SUFFIX),
    # Slicer's flag for whether a point was placed
    "defined": re.compile("defined"),
    # What ImageJ and Slicer say of a point, which names nothing even where it repeats
    "measure": re.compile("area|mean|min|max|stddev|intden|rawintden|defined|selected|visible|locked"),
}

# Words that may name either the shape or the landmark. The values decide.
_AMBIGUOUS_WORD = re.compile(r"id|name|label|index|file|filename|image|slice|frame")

# The word for an axis in a long table, as in `x`, `X coord` or `pos_x_mm`
_AXIS_QUALIFIER = r"(coord|coords|coordinate|pos|position|value|mm|cm|um|px|pixel|pixels)?"
_AXIS_WORD = re.compile(f"{_AXIS_QUALIFIER}(?P<axis>[xyz]){_AXIS_QUALIFIER}")

# So many pairs x,y in a row show a wide table. Two may be one point, in pixels and in millimetres.
_MIN_POINTS_UNDER_LABELS = 3


class _WideStyle(NamedTuple):
    """Describe one way in which a wide table's titles give a landmark's label and an axis."""

    patterns: tuple[str, ...]  # Each has the groups `label` and `axis`. The first to match a title counts.
    fits_ordinary_words: bool = False  # If so, a table needs two whole points at least to count as this style.


# The first style in which the titles make a point is the table's.
_WIDE_STYLES = (
    _WideStyle(
        (
            r"(?P<axis>[xyz])(?P<label>\d+)",  # x1
            r"(?P<axis>[xyz])[ ._-]+(?P<label>.+)",  # x_nasion
            r"(?P<label>.*\d)(?P<axis>[xyz])",  # LM1x
            r"(?P<label>.*[^ ._-])[ ._-]+(?P<axis>[xyz])",  # nasion_x
        )
    ),
    # As in geomorph's coords.X.1. It counts only where nothing above does, or sd_x1 would clash with x1.
    _WideStyle((r"[a-z]+[ ._-](?P<axis>[xyz])[ ._-]?(?P<label>\d+)",)),
    # As in Xtip and tipX. But `year` and `sex` start or end like this too.
    _WideStyle((r"(?P<axis>[xyz])(?P<label>.+)",), fits_ordinary_words=True),
    _WideStyle((r"(?P<label>.+)(?P<axis>[xyz])",), fits_ordinary_words=True),
)


@dataclass(frozen=True)
class Header:
    """Say which columns of a table, counted from 0, hold what."""

    # The columns of x, y and any z. A long table has one such list, and a wide table has one for each landmark.
    point_columns: list[list[int]]
    # The label of each landmark in a wide table. A long table has None.
    labels: list[str] | None
    # The candidates for "shape", "landmark", "defined", "measure", each axis and each key of `data.columns`
    roles: Roles
    # The columns with a title such as `id` or `name`, which could name either the shape or the landmark
    ambiguous_columns: list[int]
    # RAS or LPS, if the titles are those of Slicer's table of control points
    coordinate_system: str | None = None


def normalise_title(title: str) -> str:
    """Return a column's title in the form in which titles are compared: only its letters and digits, in folded case.

    A unit in brackets at its end is dropped, so `Centroid Size (mm)` becomes `centroidsize`.
    """
    return _NOT_LETTER_OR_DIGIT.sub("", _strip_unit(title).casefold())


def _strip_unit(title: str) -> str:
    title = clean_cell(title)[:_MAX_TITLE_LENGTH]
    return _UNIT_IN_BRACKETS.sub("", title)


def merge_two_row_header(row: Sequence[str], row_above: Sequence[str]) -> Sequence[str]:
    """Return the titles of a header of two rows as one row, in which `x` under `nasion` becomes `nasion_x`.

    `row` must repeat x,y or x,y,z for three landmarks or more. Any other row is returned as it is. `row_above` has the
    landmarks' labels, in cells that may have been merged. Without usable labels, the landmarks are numbered.
    """
    words = [normalise_title(cell) for cell in row]
    x_columns = [i for i in range(len(row)) if words[i : i + 2] == ["x", "y"]]
    if len(x_columns) < _MIN_POINTS_UNDER_LABELS or find_roles(words)["landmark"]:
        return row

    upper_cells = [cell.strip() for cell in row_above[: len(row)]]
    upper_cells += [""] * (len(row) - len(upper_cells))
    labels = [spanning_title(upper_cells[x_column : x_column + 2]) for x_column in x_columns]
    if not labels_if_distinct(labels):
        labels = number_labels(len(x_columns))

    # Other columns may have their title in either row.
    titles = [cell.strip() or upper_cell for cell, upper_cell in zip(row, upper_cells, strict=True)]
    for x_column, label in zip(x_columns, labels, strict=True):
        has_z = words[x_column + 2 : x_column + 3] == ["z"]
        d = 3 if has_z else 2
        for column in range(x_column, x_column + d):
            titles[column] = f"{label}_{words[column]}"
    return titles


def spanning_title(cells: Sequence[str]) -> str:
    """Return the one title over some adjacent columns, whether it stands in one of their `cells` or in each.

    Different titles are run together.
    """
    return "".join(dict.fromkeys(cell.strip() for cell in cells))


def find_columns(titles: Sequence[str], choice: str | int | tuple[str | int, ...]) -> list[int]:
    """Return the columns, counted from 0, that one entry of `data.columns` names. It is empty unless all are there.

    The `choice` is a title in any letter case, a column's number counted from 1, or a tuple of those. A title gives
    every column that has it.
    """
    references = choice if isinstance(choice, tuple) else (choice,)

    columns = []
    for reference in references:
        if isinstance(reference, str):
            key = clean_cell(reference).casefold()
            matches = [i for i, title in enumerate(titles) if clean_cell(title).casefold() == key]
        else:
            all_columns = range(len(titles))
            matches = list(all_columns[reference - 1 : reference])

        if not matches:
            return []
        columns += matches
    return columns


def find_roles(words: Sequence[str]) -> Roles:
    """Return the columns whose titles suggest each of the roles "shape", "landmark", "defined" and "measure".

    `words` are the titles as `normalise_title` gives them. A title that is the role's own name rules out the other
    candidates.
    """
    roles = {}
    for role, pattern in _ROLE_WORDS.items():
        candidates = [i for i, text in enumerate(words) if pattern.fullmatch(text)]
        exact_matches = [i for i in candidates if words[i] == role]
        roles[role] = exact_matches or candidates
    return roles


def find_ambiguous_columns(words: Sequence[str], roles: Roles) -> list[int]:
    """Return the columns that have none of the `roles`, and a title such as `id` that could name a shape or a landmark.

    `words` are the titles as `normalise_title` gives them.
    """
    assigned_columns = set().union(*roles.values())
    return [i for i, text in enumerate(words) if _AMBIGUOUS_WORD.fullmatch(text) and i not in assigned_columns]


def parse_header(titles: Sequence[str], column_choices: ColumnChoices) -> Header | None:
    """Return what a row of `titles` means as the header of a long or a wide table, or None if it names no coordinates.

    `column_choices` is `data.columns`, which overrides the titles. A row that lacks one of its columns is no header.
    Raise `InputError` if the row is a header with a fault, such as two columns for one coordinate.
    """
    words = [normalise_title(title) for title in titles]
    roles = find_roles(words) | _find_axes(words)

    system = _slicer_coordinate_system(words)
    if system:
        roles["landmark"] = [words.index("label")]
        for axis, letter in zip(AXES, system.lower(), strict=True):
            roles[axis] = [words.index(letter)]

    for role, choice in column_choices.items():
        roles[role] = find_columns(titles, choice)
        if not roles[role]:
            return None
    ambiguous_columns = find_ambiguous_columns(words, roles)

    if roles["x"] and roles["y"]:
        return Header(
            point_columns=[_long_point_columns(roles)],
            labels=None,
            roles=roles,
            ambiguous_columns=ambiguous_columns,
            coordinate_system=system,
        )

    for style in _WIDE_STYLES:
        points = _find_wide_points(titles, style)
        if points is not None:
            return Header(
                point_columns=list(points.values()),
                labels=list(points),
                roles=roles,
                ambiguous_columns=ambiguous_columns,
            )
    return None


def _find_axes(words: Sequence[str]) -> Roles:
    """Return the columns that could be each of x, y and z in a long table."""
    columns_by_axis: Roles = {axis: [] for axis in AXES}
    for column, text in enumerate(words):
        match = _AXIS_WORD.fullmatch(text)
        if match:
            columns_by_axis[match["axis"]].append(column)
    return columns_by_axis


def _slicer_coordinate_system(words: list[str]) -> str | None:
    """Return RAS or LPS if these are the titles of Slicer's table of control points, such as `label,r,a,s`."""
    for system in ("RAS", "LPS"):
        slicer_words = ["label", *system.lower()]
        if words[:4] == slicer_words or {*slicer_words, "defined"} <= set(words):
            return system
    return None


def _long_point_columns(roles: Roles) -> list[int]:
    """Return the columns of x, y and any z. Refuse an axis that has several candidates."""
    columns = []
    for axis in AXES:
        if len(roles[axis]) > 1:
            raise InputError(f"several columns could be {axis}. Give its number in data.columns.{axis}")
        columns += roles[axis]
    return columns


def _find_wide_points(titles: Sequence[str], style: _WideStyle) -> dict[str, list[int]] | None:
    """Return each landmark's columns of x, y and any z under its label, or None if the titles are not in this style."""
    axes_by_label: dict[str, dict[str, int]] = {}  # The column of each axis of each landmark
    repeated_title = None
    patterns = [re.compile(pattern, re.IGNORECASE) for pattern in style.patterns]
    for column, title in enumerate(titles):
        match = _first_full_match(patterns, _strip_unit(title))
        if not match:
            continue

        axis = match["axis"].lower()
        column_by_axis = axes_by_label.setdefault(match["label"], {})
        if axis in column_by_axis:
            repeated_title = title
        column_by_axis[axis] = column

    whole_points = [axes for axes in axes_by_label.values() if "x" in axes and "y" in axes]
    needed_count = 2 if style.fits_ordinary_words else 1
    if len(whole_points) < needed_count:
        return None
    if repeated_title:
        raise InputError(f"the column {repeated_title!r} appears twice")

    # A lone column is a covariate, unless it looks like what is left of a point.
    columns_among_points = range(whole_points[0]["x"], whole_points[-1]["y"])
    landmarks = {}
    for label, column_by_axis in axes_by_label.items():
        if len(column_by_axis) > 1:
            is_landmark = True
        elif style.fits_ordinary_words:
            is_landmark = min(column_by_axis.values()) in columns_among_points
        else:
            is_landmark = label[-1].isdigit()

        if is_landmark:
            landmarks[label] = column_by_axis
    return _order_axes(landmarks)


def _first_full_match(patterns: list[re.Pattern[str]], text: str) -> re.Match[str] | None:
    for pattern in patterns:
        match = pattern.fullmatch(text)
        if match:
            return match
    return None


def _order_axes(axes_by_label: dict[str, dict[str, int]]) -> dict[str, list[int]]:
    """Return each landmark's columns in the order x, y, z. Refuse one that lacks x or y, or a z that another has."""
    has_z = any("z" in column_by_axis for column_by_axis in axes_by_label.values())
    axes = "xyz" if has_z else "xy"

    points = {}
    for label, column_by_axis in axes_by_label.items():
        for axis in axes:
            if axis not in column_by_axis:
                raise InputError(f"the header has no {axis} column for landmark {label}")
        points[label] = [column_by_axis[axis] for axis in axes]
    return points
