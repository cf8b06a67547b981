"""Give the shapes their covariates, their sizes and their subjects."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..config.schema import CovariateFile, Data
from ..config.values import BadKey, suggestion
from ..core.model import Array
from ..errors import InputError
from ..io.labels import folded
from ..io.landmarks import Landmarks, listing, rows_of
from ..io.readers.covariates import UNTITLED, read_covariates
from ..io.readers.tables.extras import plain_text, tidy
from ..notices import warn
from ..shapes.design import Table, codes, levels_of, numbers
from ..shapes.statistics import centroid_sizes

SIZES = "size", "log_size"


def column_named(name: str, table: Table, key: str) -> str:
    """Return a column's title as the table spells it."""
    alike = [name] if name in table else [title for title in table if folded(title) == folded(name)]
    if len(alike) == 1:
        return alike[0]
    known = f"The covariates are {listing(table, 12)}" if table else "There are no covariates"
    more = ". They come from --covariates, and from columns beside the landmarks with one value for each shape"
    raise BadKey(key, f"has {name!r}, which is no column.{suggestion(name, table)} {known}{more}")


def require_filled(table: Table, title: str, names: Sequence[str], key: str) -> None:
    if empty := [name for name, cell in zip(names, table[title], strict=True) if not cell]:
        remedy = "Fill it in, or name those shapes in data.exclude"
        raise BadKey(key, f"needs the column {title!r}, which is empty for {listing(empty, 10)}. {remedy}")


def read_table(file: CovariateFile, key: str) -> Table:
    try:
        return read_covariates(Path(file.path[0]), file)
    except InputError as error:
        # The readers name the landmarks' keys, and this file has its own.
        problem = re.sub(r"(?<= )data\.(?=decimal|delimiter|encoding|sheet)", f"{key}.", str(error))
        raise BadKey(key, f"names a file that cannot be used. {problem}") from None


def as_table(columns: Any, count: int) -> Table:
    """Read a mapping or a data frame, which has a value for each of so many shapes."""
    if not hasattr(columns, "keys"):
        raise InputError(f"covariates must be a mapping of names to columns, not a {type(columns).__name__}")
    table = {}
    for title in columns.keys():  # noqa: SIM118
        if np.shape(columns[title]) != (count,):
            raise InputError(f"covariates: {title!r} must have a value for each of the {count} shapes")
        table[str(title)] = tidy(["" if x is None or x is np.ma.masked else str(x).strip() for x in columns[title]])
    return table


def joined(data: Landmarks, spec: Data, all_names: Sequence[str]) -> Landmarks:
    """Join the columns of `data.covariates`. `all_names` include the shapes that were left out."""
    if not spec.covariates:
        return data
    table, wanted = read_table(spec.covariates, "data.covariates"), data.names
    title = _names_column(table, wanted, spec.covariates.column)
    rows = _matches(table[title], wanted)
    by_subject = not all(rows) and spec.subject in table and spec.subject in data.covariates
    if by_subject:
        title, wanted = str(spec.subject), list(data.covariates[str(spec.subject)])
        rows = _matches(table[title], wanted)
    cells, used = table[title], {row for found in rows + _matches(table[title], all_names) for row in found}
    spare = [cell for row, cell in enumerate(cells) if row not in used and cell]
    if lost := dict.fromkeys(name for name, found in zip(wanted, rows, strict=True) if not found):
        others = f", and its rows {listing(spare)} match no shape" if spare else ""
        raise BadKey(
            "data.covariates",
            f"has no row for {listing(lost, 10)} in its column {title!r}{others}. Give their table with --covariates, "
            "correct the names, name those shapes in data.exclude, or say which column has the names: "
            "{path: ..., column: ...}",
        )
    if twice := dict.fromkeys(name for name, found in zip(wanted, rows, strict=True) if len(found) > 1):
        raise BadKey("data.covariates", f"has more than one row for {listing(twice, 10)}. Keep one of each")
    if spare and not by_subject:
        warn(f"data.covariates has rows that match no shape, and are not used: {listing(spare, 10)}")
    kept = {key: column for key, column in table.items() if key not in (title, UNTITLED) or key == spec.subject}
    return replace(data, covariates={**data.covariates, **rows_of(kept, [row for (row,) in rows])})


def _names_column(table: Table, names: Sequence[str], chosen: str | None) -> str:
    """Find the column that names most of the shapes."""
    if chosen:
        return column_named(chosen, table, "data.covariates.column")
    merits = {title: (sum(map(bool, _matches(cells, names))), title != UNTITLED) for title, cells in table.items()}
    first, *rivals = (title for title, merit in merits.items() if merit == max(merits.values()))
    if merits[first][0] == len(names) and (rivals := [title for title in rivals if table[title] != table[first]]):
        raise BadKey(
            "data.covariates",
            f"has the shapes' names in both {first!r} and {rivals[0]!r}. Choose one: {{path: ..., column: ...}}",
        )
    return first


def _matches(cells: Sequence[str], names: Sequence[str]) -> list[list[int]]:
    """Each name's rows: those that spell it alike, or failing that, nearly so."""
    exact, near, taken = defaultdict(list), defaultdict(list), set(names)
    for row, cell in enumerate(cells):
        exact[cell].append(row)
        if cell and cell not in taken:
            near[_stem(cell)].append(row)
    return [exact.get(name) or near.get(_stem(name), []) for name in names]


def _stem(name: str) -> str:
    """Strip letter case, a file's ending, and the zeros that a spreadsheet takes off a number."""
    stem = re.sub(
        r"\.(mrk\.json|json|fcsv|tps|csv|txt|pts|nts|jpe?g|png|tiff?|bmp|ply|stl|obj)$", "", folded(plain_text(name))
    )
    return re.sub(r"^0*([0-9]+)(\.0)?$", r"\1", stem)


def selected(data: Landmarks, wanted: Mapping[str, Sequence[str]]) -> Landmarks:
    """Keep the shapes that have one of the wanted values in each column. `2..5`, `..5` and `2..` are ranges."""
    kept = np.ones(len(data.names), bool)
    for name, values in wanted.items():
        cells = data.covariates[title := column_named(name, data.covariates, "data.select")]
        found = [_matching(cells, value) for value in values]
        if unmatched := [value for value, rows in zip(values, found, strict=True) if not rows.any()]:
            known = listing(levels_of(cells), 12)
            raise BadKey("data.select", f"wants {title} {listing(unmatched)}, which no shape has. It is one of {known}")
        kept &= np.any(found, axis=0)
    if not kept.any():
        raise BadKey("data.select", "leaves no shapes")
    return data if kept.all() else data.take(np.flatnonzero(kept))


def _matching(cells: Sequence[str], value: str) -> np.ndarray:
    low, dots, high = value.partition("..")
    ends, amounts = numbers([low or "-1e99", (high if dots else low) or "1e99"]), numbers(cells)
    if ends is None or amounts is None or value in cells:
        return np.array(cells) == value
    return (ends[0] <= amounts) & (amounts <= ends[1])


def with_sizes(data: Landmarks, reference: Array) -> Landmarks:
    """Add each shape's centroid size and its logarithm, unless a column has the name."""
    sizes = centroid_sizes(data.shapes, reference)
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    found: Mapping[str, Array] = dict(zip(SIZES, (sizes, logs), strict=True))
    new = {k: ["" if x != x else f"{x:.10g}" for x in v.tolist()] for k, v in found.items() if k not in data.covariates}
    return replace(data, covariates={**data.covariates, **new})


def subjects_of(data: Landmarks, spec: Data) -> np.ndarray:
    """A number for each shape, from 0, which is the same for those of one individual."""
    if not spec.subject:
        return np.arange(len(data.names))
    title = column_named(spec.subject, data.covariates, "data.subject")
    require_filled(data.covariates, title, data.names, "data.subject")
    return codes(data.covariates[title])
