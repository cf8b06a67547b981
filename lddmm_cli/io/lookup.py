"""Find a shape, or a column of covariates, by what a user calls it."""

import unicodedata

from ..errors import InputError
from ..stats.design import Table
from ..values import ConfigKeyError, did_you_mean
from .labels import normalise_label
from .landmarks import format_list

# The title of the column in which the command `register` marks its failures
REGISTRATION_TITLE = "registration"

# The titles of the columns that slddmm adds for each shape's centroid size and its logarithm
SIZE_TITLES = "size", "log_size"

# Only so many digits of a position are compared with the number of shapes. A bound: Python refuses huge integers.
_MAX_POSITION_DIGITS = 18


def resolve_column_title(name: str, table: Table, key: str) -> str:
    """Return the title, as the `table` spells it, of the column that a user calls `name`.

    Capitals do not matter, unless they alone tell two titles apart. If no one column fits, the error blames the config
    key or option `key`, and lists the columns.
    """
    if name in table:
        return name
    spellings = [title for title in table if normalise_label(title) == normalise_label(name)]
    if len(spellings) == 1:
        return spellings[0]

    if table:
        inventory = f"The covariates are {format_list(table, max_shown=12)}"
    else:
        inventory = "There are no covariates"
    raise ConfigKeyError(
        key,
        f"has {name!r}, which is no column.{did_you_mean(name, table)} {inventory}. They come from --covariates, and "
        "from columns beside the landmarks with one value for each shape. A result stores only those that its run used",
    )


def find_shape_row(names: list[str], choice: str) -> int | None:
    """Return the index, from 0, of the shape that a user's `choice` means, or None if it means none.

    The choice is one of the `names`, however its accents were typed, or failing that a position counted from 1.
    """
    if choice in names:
        return names.index(choice)

    composed_names = [unicodedata.normalize("NFC", name) for name in names]
    composed_choice = unicodedata.normalize("NFC", choice)
    if composed_choice in composed_names:
        return composed_names.index(composed_choice)

    if choice.isdecimal() and 1 <= int(choice[:_MAX_POSITION_DIGITS]) <= len(names):
        return int(choice) - 1
    return None


def resolve_shape_option(names: list[str], choice: str) -> int:
    """Return the index, from 0, of the shape that --shape gives by name or by position from 1. Refuse any other."""
    row = find_shape_row(names, choice)
    if row is None:
        raise InputError(f"--shape {choice} is neither a position nor one of {format_list(names)}")
    return row
