"""Work out from a table's header which column holds what."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ....errors import InputError
from ...landmarks import ColumnChoices, numbered, usable
from .body import unguarded

AXES = "xyz"

_SUFFIX = r"(s|id|name|no|nr|num|number|index|label|code)?"
_ROLES = {
    "shape": re.compile(r"(shape|specimen|subject|individual|ind|case|sample|patient|outline)" + _SUFFIX),
    "landmark": re.compile(r"(landmark|lm|point|pt|vertex|fiducial|marker)" + _SUFFIX),
    "defined": re.compile("defined"),
    # What ImageJ and Slicer say of a point, which names nothing even where it repeats
    "measure": re.compile("area|mean|min|max|stddev|intden|rawintden|defined|selected|visible|locked"),
}
# These may name either the shape or the landmark; the values decide.
_VAGUE = re.compile(r"id|name|label|index|file|filename|image|slice|frame")
_DRESS = r"(coord|coords|coordinate|pos|position|value|mm|cm|um|px|pixel|pixels)?"
_AXIS = re.compile(f"{_DRESS}([xyz]){_DRESS}")
_WIDE = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<axis>[xyz])(?P<label>\d+)",
        r"(?P<axis>[xyz])[ ._-]+(?P<label>.+)",
        r"(?P<label>.*\d)(?P<axis>[xyz])",
        r"(?P<label>.*[^ ._-])[ ._-]+(?P<axis>[xyz])",
    )
]
# As in geomorph's coords.X.1. It counts only where nothing else does, or sd_x1 would clash with x1.
_PREFIXED = [re.compile(r"[a-z]+[ ._-](?P<axis>[xyz])[ ._-]?(?P<label>\d+)", re.IGNORECASE)]
# As in Xtip and tipX. So many words start or end like this that only whole points count, and two of them at least.
_JOINED = [[re.compile(x, re.IGNORECASE)] for x in (r"(?P<axis>[xyz])(?P<label>.+)", r"(?P<label>.+)(?P<axis>[xyz])")]


@dataclass(frozen=True)
class Header:
    """Hold column numbers. `points` has one entry in a long table, and one for each landmark in a wide one."""

    points: list[list[int]]
    labels: list[str] | None  # Of a wide table
    roles: dict[str, list[int]]  # The candidates for each of _ROLES and each axis
    vague: list[int]
    coordinate_system: str | None = None


def _without_units(cell: str) -> str:
    return re.sub(r"\s*[(\[][^()\[\]]*[)\]]$", "", unguarded(cell)[:200])


def word(cell: str) -> str:
    return re.sub(r"[\W_]", "", _without_units(cell).casefold())


def with_labels_above(row: Sequence[str], above: Sequence[str]) -> Sequence[str]:
    """Read a header of two rows as one: x,y,x,y under each landmark's name, whose cells may have been merged."""
    words = [word(cell) for cell in row]
    starts = [i for i in range(len(row)) if words[i : i + 2] == ["x", "y"]]
    if len(starts) < 3 or find_roles(words)["landmark"]:  # Two may be one point, in pixels and in millimetres.
        return row
    tops = [cell.strip() for cell in above[: len(row)]] + [""] * (len(row) - len(above))
    labels = usable(["".join(dict.fromkeys(tops[i : i + 2])) for i in starts]) or numbered(len(starts))
    titles = [cell.strip() or top for cell, top in zip(row, tops, strict=True)]
    for start, label in zip(starts, labels, strict=True):
        for i in range(start, start + 2 + (words[start + 2 : start + 3] == ["z"])):
            titles[i] = f"{label}_{words[i]}"
    return titles


def find_columns(cells: Sequence[str], choice: str | int | tuple[str | int, ...]) -> list[int]:
    """Return where the columns of `data.columns` are. Empty unless all are there."""
    found = [
        [i for i, cell in enumerate(cells) if unguarded(cell).casefold() == unguarded(x).casefold()]
        if isinstance(x, str)
        else list(range(len(cells))[x - 1 : x])
        for x in (choice if isinstance(choice, tuple) else [choice])
    ]
    return [i for columns in found for i in columns] if all(found) else []


def find_roles(words: Sequence[str]) -> dict[str, list[int]]:
    roles = {role: [i for i, text in enumerate(words) if pattern.fullmatch(text)] for role, pattern in _ROLES.items()}
    return {role: [i for i in columns if words[i] == role] or columns for role, columns in roles.items()}


def find_vague(words: Sequence[str], roles: dict[str, list[int]]) -> list[int]:
    return [i for i, text in enumerate(words) if _VAGUE.fullmatch(text) and not any(i in x for x in roles.values())]


def parse_header(cells: Sequence[str], chosen: ColumnChoices) -> Header | None:
    """Return the meaning of a row as a header, or None if it is not one. `chosen` is `data.columns`."""
    words = [word(cell) for cell in cells]
    roles = find_roles(words)
    for axis in AXES:
        roles[axis] = [i for i, text in enumerate(words) if (match := _AXIS.fullmatch(text)) and match[2] == axis]
    system = None
    for axes in "lps", "ras":  # 3D Slicer's table of control points
        if words[:4] == ["label", *axes] or {"label", *axes, "defined"} <= set(words):
            system = axes.upper()
            roles |= {role: [words.index(x)] for role, x in zip(["landmark", *AXES], ["label", *axes], strict=True)}
    for role, choice in chosen.items():
        roles[role] = find_columns(cells, choice)
        if not roles[role]:
            return None
    vague = find_vague(words, roles)

    if not (roles["x"] and roles["y"]):
        return next(filter(None, (_wide(cells, x, roles, vague) for x in (_WIDE, _PREFIXED, *_JOINED))), None)
    for axis in AXES:
        if len(roles[axis]) > 1:
            raise InputError(f"several columns could be {axis}. Give its number in data.columns.{axis}")
    return Header([[roles[axis][0] for axis in AXES if roles[axis]]], None, roles, vague, system)


def _wide(
    cells: Sequence[str], patterns: list[re.Pattern[str]], roles: dict[str, list[int]], vague: list[int]
) -> Header | None:
    found: dict[str, dict[str, int]] = {}
    twice = None
    for column, cell in enumerate(cells):
        if match := next(filter(None, (pattern.fullmatch(_without_units(cell)) for pattern in patterns)), None):
            axes = found.setdefault(match["label"], {})
            twice = cell if match["axis"].lower() in axes else twice
            axes[match["axis"].lower()] = column
    whole = [axes for axes in found.values() if "x" in axes and "y" in axes]
    if len(whole) <= (joined := patterns in _JOINED):
        return None
    if twice:
        raise InputError(f"the column {twice!r} appears twice")
    between = range(whole[0]["x"], whole[-1]["y"])
    # A lone column is a covariate, unless it looks like what is left of a point.
    found = {
        label: axes
        for label, axes in found.items()
        if len(axes) > 1 or (min(axes.values()) in between if joined else label[-1].isdigit())
    }
    wanted = AXES[: 2 + any("z" in axes for axes in found.values())]
    for label, axes in found.items():
        if lacking := set(wanted) - set(axes):
            raise InputError(f"the header has no {min(lacking)} column for landmark {label}")
    return Header([[axes[axis] for axis in wanted] for axes in found.values()], list(found), roles, vague)
