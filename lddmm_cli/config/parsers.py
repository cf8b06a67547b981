"""Parse those values of a config that can be written in several ways, such as a file or else a list.

Each function here is a parser in the sense of `lddmm_cli.values`: it takes a value as YAML gives it, with its
`ConfigPlace` in the config, and returns the form that the code uses or raises a `ConfigKeyError`.
"""

import re
from collections.abc import Iterable

from .. import values as v
from ..core.arrays import Array
from ..inference.parameters.vector import PARAMETER_NAMES
from ..io.readers.arrays import AXES
from ..stats.hypotheses import SUMS_OF_SQUARES_TYPES
from ..values import ConfigPlace
from .specs import ANY_LABEL, Choice, ChosenParts, CovariateFile, FileSpec, Labels, Lattice, Selection, TimeSpec

# Bounds far beyond any use, which catch a slip of the keyboard
_MAX_CURVE_POINTS = 10**5
_MAX_KNOTS = 1000

# The greatest size of a label in a label map: beyond it, floats skip whole numbers.
_MAX_LABEL = 2**53

_LABEL_NUMBER = re.compile(r"-?[0-9]{1,16}")
_LABEL_WORDS = {"each": None, ANY_LABEL: ANY_LABEL}

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}

# Text that is a range of landmarks such as 3..9, or a pattern with a star, and so is not the name of a file
_RANGE_OR_PATTERN = re.compile(r"\d+\.\.\d+|.*\*.*")

# One or more shapes or landmarks, as a `Choice`
names_or_positions = v.list_of(v.name_or_position)

# The kinds of parameter that a fit is to estimate
parameter_names = v.list_of(v.choice(*PARAMETER_NAMES))

# The degrees of freedom of heavy tails. The variance is finite only above 2.
degrees_of_freedom = v.number_where("auto, off, or degrees of freedom above 2", lambda degrees: degrees > 2)

# A part of the whole, such as the subjects that are held out
share = v.number_where("a share from 0 up to 1", lambda fraction: 0 <= fraction < 1)


# Files, and the keys for reading them


def _delimiter(value: object, place: ConfigPlace) -> str:
    """Parse the one character between a table's cells, which may be spelt out as tab or space."""
    text = str(value)
    character = _DELIMITER_WORDS.get(text, text)
    if len(character) != 1:
        raise place.value_error(value, "one character, tab or space")
    return character


def _axes(value: object, place: ConfigPlace) -> tuple[str, ...]:
    """Parse the order of an array's three axes, each of which must be named once."""
    axes = v.list_of(v.choice(*AXES), length=3)(value, place)
    if len(set(axes)) < 3:
        raise place.value_error(value, f"{', '.join(AXES)} in some order")
    return axes


def _shape_columns(value: object, place: ConfigPlace) -> Choice | str | int:
    """Parse the title or number of the column that names a table's shapes. A list of several gives a tuple."""
    if isinstance(value, list):
        return names_or_positions(value, place)
    return v.name_or_position(value, place)


def _curves(value: object, place: ConfigPlace) -> bool | tuple[int, ...]:
    """Parse whether to read a file's curves, or else the number of points that each curve is to have."""
    is_list_or_number = isinstance(value, list | int | float) and not isinstance(value, bool)
    if is_list_or_number or str(value).isdecimal():
        return v.list_of(v.integer(2, _MAX_CURVE_POINTS))(value, place)
    return v.boolean(value, place)


_table_columns = v.section(
    dict,
    shape=_shape_columns,
    landmark=v.name_or_position,
    x=v.name_or_position,
    y=v.name_or_position,
    z=v.name_or_position,
    first=v.name_or_position,
    last=v.name_or_position,
)

# The parser of each key that a `FileSpec` has. docs/reference/files.md describes them.
READING_KEYS: dict[str, v.Parser] = {
    "path": v.list_of(v.path),
    "encoding": v.text,
    "delimiter": _delimiter,
    "decimal": v.choice(".", ","),
    "sheet": v.text,
    "columns": _table_columns,
    "layout": v.choice("xyxy", "xxyy"),
    "points_per_shape": v.integer(1),
    "dim": v.choice(2, 3),
    "dataset": v.text,
    "axes": _axes,
    "missing": v.number,
    "curves": _curves,
    "use_scale": v.boolean,
    "match": v.choice("label", "position"),
    "allow_absent": v.boolean,
    "unaligned": v.boolean,
}

# Those of them that a table of covariates has too
_TABLE_KEYS = "path", "encoding", "delimiter", "decimal", "sheet", "dataset", "match"


def points(value: object, place: ConfigPlace) -> FileSpec | Array:
    """Parse some points: the name of a file, a mapping with its path and keys for reading, or the numbers."""
    if isinstance(value, str):
        return FileSpec(path=(v.path(value, place),))
    if not isinstance(value, dict):
        return v.array(value, place)

    source = v.section(FileSpec, **READING_KEYS)(value, place)
    if not source.path:
        raise place.value_error(value, "a file, a mapping with a path, or numbers")
    return source


def landmark_file(value: object, place: ConfigPlace) -> FileSpec:
    """Parse the name of a file of landmarks, or a mapping with its path and keys for reading."""
    if isinstance(value, str | dict):
        source = points(value, place)
        if isinstance(source, FileSpec):
            return source
    raise place.value_error(value, "a file, or a mapping with its path")


# Landmarks


def lists_or_file(value: object, place: ConfigPlace) -> tuple[Choice, ...] | str:
    """Parse lists of landmarks, such as links, or the path of a file of them. There may be no lists at all."""
    if isinstance(value, str):
        return v.path(value, place)
    if value == []:
        return ()
    return v.list_of(names_or_positions)(value, place)


def landmarks_or_file(value: object, place: ConfigPlace) -> Choice | str:
    """Parse one choice of landmarks, which may be empty, or the path of a file of them.

    Text is a path, unless it is a range such as 3..9 or a pattern with a star.
    """
    if isinstance(value, str) and not _RANGE_OR_PATTERN.fullmatch(value):
        return v.path(value, place)
    if value == []:
        return ()
    return names_or_positions(value, place)


# Covariates


def _titles(value: object, place: ConfigPlace) -> str | tuple[str, ...]:
    """Parse one column's title, or a list of titles."""
    if isinstance(value, list):
        return v.list_of(v.text)(value, place)
    return v.text(value, place)


def covariate_file(value: object, place: ConfigPlace) -> CovariateFile:
    """Parse the name of one table of covariates, or a mapping with its path and the keys for reading and joining it."""
    key_parsers = {key: READING_KEYS[key] for key in _TABLE_KEYS}
    parse_keys = v.section(CovariateFile, **key_parsers, column=_titles)

    keys = value if isinstance(value, dict) else {"path": value}
    file = parse_keys(keys, place)
    if len(file.path) != 1:
        raise place.value_error(value, "one file, or a mapping with its path")
    return file


def name_pattern(value: object, place: ConfigPlace) -> str:
    """Parse a pattern for the shapes' names, which must have at least one title in braces."""
    if not isinstance(value, str) or not re.search(r"\{[^{}]+\}", value):
        raise place.value_error(value, 'a pattern in quotes with titles in braces, such as "{species}_{sex}_*"')
    return v.text(value, place)


def _selection(value: object, place: ConfigPlace) -> dict[str, tuple[str, ...]]:
    """Parse a mapping of columns' titles to one or more values each."""
    if not isinstance(value, dict):
        raise place.value_error(value, "a mapping of columns to values, such as {sex: f}")
    parse_cells = v.list_of(v.cell)
    return {str(title): parse_cells(cells, place / title) for title, cells in value.items()}


def selections(value: object, place: ConfigPlace) -> tuple[Selection, ...] | Selection:
    """Parse a mapping of columns to their wanted values, or a list of such mappings.

    The mappings are merged into one, unless some column has two conditions.
    """
    mappings = v.list_of(_selection)(value, place)
    merged_mapping = {}
    condition_count = 0
    for mapping in mappings:
        merged_mapping.update(mapping)
        condition_count += len(mapping)

    if len(merged_mapping) == condition_count:
        return merged_mapping
    return mappings


def simulated_covariates(value: object, place: ConfigPlace) -> CovariateFile | dict[str, tuple[str, ...]]:
    """Parse the covariates to simulate at: a table's file, or a mapping of columns to their values."""
    if not isinstance(value, dict) or "path" in value:
        return covariate_file(value, place)
    return _selection(value, place)


def time_column(value: object, place: ConfigPlace) -> TimeSpec:
    """Parse the title of the column of times, or a mapping with that title and the keys for reading the times."""
    parse_keys = v.section(
        TimeSpec,
        column=v.text,
        log=v.boolean,
        format=v.text,
        since=v.words_or(v.choice("first", "common"), auto=None),
    )
    keys = value if isinstance(value, dict) else {"column": v.text(value, place)}
    time = parse_keys(keys, place)
    if not time.column:
        raise place.value_error(value, "a column's title, or a mapping with its `column`")
    return time


# The model


def knots(value: object, place: ConfigPlace) -> tuple[str, ...] | int:
    """Parse a list of the times at which a trend bends, or else their number. An empty list gives the number 0."""
    if value == []:
        return 0
    if isinstance(value, list):
        return v.list_of(v.cell)(value, place)
    return v.integer(0, _MAX_KNOTS)(value, place)


def effects(value: object, place: ConfigPlace) -> tuple[str, ...]:
    """Parse one term of the model's effects, or a list of terms that may be empty."""
    if value == []:
        return ()
    return v.list_of(v.text)(value, place)


def centres(value: object, place: ConfigPlace) -> Lattice | FileSpec | Array:
    """Parse the centres of an Eulerian layer: a rule for placing them, a file, or the numbers."""
    if not isinstance(value, dict) or "path" in value:
        return points(value, place)

    parse_lattice = v.section(Lattice, every=v.integer(1), grid=v.list_of(v.integer(1)), bounds=v.array)
    lattice = parse_lattice(value, place)
    has_one_rule = bool(lattice.every) != bool(lattice.grid)
    has_needless_bounds = lattice.every and lattice.bounds is not None
    if not has_one_rule or has_needless_bounds:
        raise place.value_error(value, "either {every: k} or {grid: [...], bounds: [...]}")
    return lattice


def scale(value: object, place: ConfigPlace) -> float | Array:
    """Parse a layer's scale: one length, which may be 0, or a list of positive lengths with one for each field."""
    if isinstance(value, list):
        lengths = v.list_of(v.positive)(value, place)
        return v.array(lengths, place)
    return v.not_negative(value, place)


# The commands' own keys


def partial_scans(value: object, place: ConfigPlace) -> Choice | str:
    """Parse which raw scans lack a part: "auto", "all", or a choice of scans, which is empty for none."""
    if value == []:
        return ()
    parse = v.words_or(names_or_positions, auto="auto", all="all", true="all", none=(), false=())
    return parse(value, place)


def sums_of_squares_type(value: object, place: ConfigPlace) -> str:
    """Parse a type of sums of squares, in Roman or Arabic numerals, and return "I", "II" or "III"."""
    roman_numerals = dict(zip("123", SUMS_OF_SQUARES_TYPES, strict=True))
    text = str(value)
    numeral = roman_numerals.get(text, text.upper())
    if numeral not in SUMS_OF_SQUARES_TYPES:
        raise place.value_error(value, "I, II or III")
    return numeral


def split_labels(text: str) -> Labels:
    """Return the numbers and names that plus signs join: "10+Left-Caudate" gives (10, "Left-Caudate")."""
    words = [word.strip() for word in text.split("+")]
    return tuple(int(word) if _LABEL_NUMBER.fullmatch(word) else word for word in words)


def _labels_of_part(value: object, place: ConfigPlace) -> Labels:
    """Parse the labels of one part: a number or a name, or several in a list or joined by plus signs."""
    labels: list[int | str] = []
    for item in v.list_of(lambda item, _: item)(value, place):
        if isinstance(item, str):
            labels += split_labels(v.text(item, place))
        else:
            labels.append(v.integer(-_MAX_LABEL, _MAX_LABEL)(item, place))

    if not all(any(map(str.isalnum, str(label))) for label in labels):
        raise place.value_error(value, "numbers or names")
    return tuple(labels)


def _require_distinct_labels(parts: Iterable[Labels], value: object, place: ConfigPlace) -> None:
    """Refuse a `value` whose `parts` have some label twice."""
    labels = [str(label).casefold() for part in parts for label in part]
    if len(set(labels)) < len(labels):
        raise place.value_error(value, "labels that are each named once")


def part_labels(value: object, place: ConfigPlace) -> ChosenParts | str | None:
    """Parse the parts of a label map, and return the labels of each: [17, [10, 49]] gives ((17,), (10, 49)).

    A mapping gives each part a name too. The word "each" gives None, and "any" itself, even as a list of one.
    """
    only_item = value[0] if isinstance(value, list) and len(value) == 1 else value
    word = str(only_item).lower()
    if word in _LABEL_WORDS:
        return _LABEL_WORDS[word]

    error = place.value_error(value, "each, any, a label, a list such as [17, [10, 49]], or names as in {wall: 2}")
    if word == "all" or value == {}:  # "All" could mean either of the two words.
        raise error
    try:
        parts = v.list_of(_labels_of_part)(list(value.values()) if isinstance(value, dict) else value, place)
    except v.ConfigKeyError:
        raise error from None

    _require_distinct_labels(parts, value, place)
    if isinstance(value, dict):
        return {v.text(name, place): labels for name, labels in zip(value, parts, strict=True)}
    return parts


def side_labels(value: object, place: ConfigPlace) -> tuple[Labels, ...]:
    """Parse the labels of a left organ and of a right one."""
    try:
        sides = v.list_of(_labels_of_part, length=2)(value, place)
    except v.ConfigKeyError:
        raise place.value_error(value, "the left organ's label and the right one's, such as [17, 53]") from None
    _require_distinct_labels(sides, value, place)
    return sides
