"""Find a shape or a column of covariates as a user names it."""

import unicodedata

from ..errors import InputError
from ..stats.design import Table
from ..values import BadKey, suggestion
from .labels import folded
from .landmarks import listing

MATCHED = "registration"  # The column in which `register` marks its failures
SIZES = "size", "log_size"


def column_named(name: str, table: Table, key: str) -> str:
    """Return a column's title as the table spells it."""
    alike = [name] if name in table else [title for title in table if folded(title) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    known = f"The covariates are {listing(table, 12)}" if table else "There are no covariates"
    more = (
        ". They come from --covariates, and from columns beside the landmarks with one value for each shape. A result "
        "stores only those that its run used"
    )
    raise BadKey(key, f"has {name!r}, which is no column.{suggestion(name, table)} {known}{more}")


def row_of(names: list[str], choice: str) -> int | None:
    """Find a shape by its name, or else by its position from 1."""
    if choice in names:
        return names.index(choice)
    composed_names = [unicodedata.normalize("NFC", name) for name in names]
    if (composed := unicodedata.normalize("NFC", choice)) in composed_names:
        return composed_names.index(composed)
    return int(choice) - 1 if choice.isdecimal() and 1 <= int(choice[:18]) <= len(names) else None


def chosen_row(names: list[str], choice: str) -> int:
    if (row := row_of(names, choice)) is None:
        raise InputError(f"--shape {choice} is neither a position nor one of {listing(names)}")
    return row
