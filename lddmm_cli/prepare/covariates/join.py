"""Join a table of covariates to the shapes, and say how."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ...config.schema import CovariateFile, Data
from ...errors import InputError
from ...io.landmarks import Landmarks, listing, rows_of
from ...io.lookup import column_named
from ...io.origins import Position
from ...io.readers.tables.extras import UNTITLED, tidy
from ...notices import note, warn
from ...stats.design import Table, is_numeral
from ...values import BadKey
from .names import MatchedRows, Names, key_of, stem
from .table import as_table, cells_of, read_table, stray_words
from .titles import names_specimens

KEY = "data.covariates"
_BIDS = "participant_id", "session_id"
_BY_ORDER = f"If the rows are in the shapes' order, set {KEY}.match: position"


@dataclass(frozen=True)
class Join:
    """Hold one way to join: the rows that each name finds in some columns. Without `titles`, it is by row order."""

    titles: tuple[str, ...]
    cells: Sequence[str]
    what: str  # The shapes' names, their photographs or their subjects
    names: Sequence[str]
    rows: MatchedRows

    @classmethod
    def of(cls, table: Table, titles: tuple[str, ...], what: str, names: Names) -> "Join":
        cells = ["_".join(row) for row in zip(*(table[title] for title in titles), strict=True)]
        return cls(titles, cells, what, names.names, names.rows_in(cells, names_specimens(titles[0])))

    @property
    def column(self) -> str:
        return " and ".join(map(repr, self.titles))

    @property
    def count(self) -> int:
        return sum(map(bool, self.rows))

    @property
    def single(self) -> int:
        return sum(len(rows) == 1 for rows in self.rows)

    @property
    def in_order(self) -> bool:
        return self.rows == [[i] for i in range(len(self.rows))]

    @property
    def keeps_order(self) -> bool:
        """Tell whether each name that finds any rows finds its own among them."""
        return all(place in rows for place, rows in enumerate(self.rows) if rows)

    def contradicts(self, other: "Join") -> bool:
        return any(a and b and set(a).isdisjoint(b) for a, b in zip(self.rows, other.rows, strict=True))


def joined(data: Landmarks, spec: Data, whole: Landmarks) -> Landmarks:
    """Add the columns of `data.covariates`. The `whole` set includes the shapes that were left out."""
    if not (file := spec.covariates):
        return data
    table = read_table(file, KEY, spec.encoding)
    source = Path(file.path[0]).name
    _require_header(table, whole.names)
    match = _by_position(table, whole) if file.match == "position" else _by_name(table, file, whole)
    found = dict(zip(whole.names, match.rows, strict=True))
    wanted = data.names
    rows = [found[name] for name in data.names]
    if by_subject := not all(rows) and spec.subject in table and spec.subject in data.covariates:
        wanted = list(data.covariates[str(spec.subject)])
        match = Join.of(table, (str(spec.subject),), "subjects", Names(wanted))
        rows = match.rows
    elif match.titles and not file.column and _are_numbers(match.names):
        _require_no_chance(match, table)
    spare = _spare_cells(match, table, source)
    _require_one_each(match, wanted, rows, spare)
    if spare and not by_subject:
        # A warning is stored and shown on pages, and these are other people's names.
        warn(f"{KEY} has rows that match no shape, and are not used: {len(spare)} of its {len(match.cells)}")
        note(f"the rows that match no shape are {listing(spare, 10)}")
    _announce(match, source)
    chosen = [row for (row,) in rows]
    # A column that names several shapes at once tells their subject, and is kept.
    dropped = {UNTITLED, *(match.titles if len(match.titles) == 1 and len(set(chosen)) == len(chosen) else ())}
    kept = {title: cells for title, cells in table.items() if title not in dropped or title == spec.subject}
    columns = {title: tidy(cells) for title, cells in rows_of(kept, chosen).items()}
    for title, cells in columns.items():
        if words := stray_words(cells, data.names):
            note(f"{title} is not taken as numbers, since it has {listing(words)}")
    return replace(data, covariates={**data.covariates, **columns})


def with_columns(data: Landmarks, columns: Any) -> Landmarks:
    """Add the columns of a mapping or a data frame: by name if it has the shapes' names, and else in row order."""
    table = as_table(columns)
    if not table:
        return data
    count = len(next(iter(table.values())))
    match = _naming_column(_with_index(table, columns), data)
    if match and not (count == len(data.names) and match.keeps_order):
        _require_one_each(match, data.names, match.rows, [])
        _announce(match, "the table of covariates")
        table = rows_of(table, [row for (row,) in match.rows])
    elif count != len(data.names):
        raise InputError(
            f"covariates: {next(iter(table))!r} must have a value for each of the {len(data.names)} shapes, or else "
            "a column must have their names"
        )
    return replace(data, covariates={**data.covariates, **table})


def _with_index(table: Table, columns: Any) -> Table:
    """Add the index of a data frame, or of a mapping's series, as a column, unless it only numbers the rows."""
    indexes = [columns[title].index for title in columns.keys() if hasattr(columns[title], "iloc")]  # noqa: SIM118
    if not indexes:
        return table
    index = indexes[0]
    if not all(index.equals(other) for other in indexes):
        raise InputError("covariates: the series have different indexes. Put them in one data frame")
    cells = cells_of(index)
    if index.name is None and _only_count(cells):
        return table
    return {str(index.name or "index"): cells, **table}


def _naming_column(table: Table, data: Landmarks) -> Join | None:
    """Find the column of a table in memory that names most of the shapes, if one does."""
    if isinstance(data.names[0], Position):
        return None
    match = _by_name(table, CovariateFile(), data)
    if match.count <= len(data.names) / 2:
        return None
    if not _are_numbers(match.names) or names_specimens(match.titles[0]):
        return match
    # Other columns may hold such numbers by chance.
    if match.single < len(data.names):
        return None
    if _only_count(match.names) and not match.in_order:
        raise InputError(
            f"covariates: {match.column} has the shapes' numbers in another order, which may be chance. If it names "
            "the shapes, call it `shape`. If the rows are in the shapes' order, add a column `shape` with their names"
        )
    return match


def _announce(match: Join, source: str) -> None:
    if not match.titles:
        return note(f"{source} is joined in row order")
    pairs = [(match.cells[rows[0]], name) for name, rows in zip(match.names, match.rows, strict=True) if rows]
    example = next((f", as {cell} to {name}" for cell, name in pairs if cell != name), "")
    note(f"{source} is joined by its column {match.column} to the shapes' {match.what}{example}")
    partly = [f"{cell} to {name}" for cell, name in pairs if cell != name and key_of(cell) != key_of(name)]
    if 0 < len(partly) < len(pairs) / 2:
        warn(f"unlike the others, these are joined by only a part of the name: {listing(partly)}. Check them")


def _are_numbers(names: Sequence[str]) -> bool:
    return all(stem(name).isdecimal() and len(name) < 20 for name in names)


def _only_count(names: Sequence[str]) -> bool:
    """Tell whether the names are the numbers from 0 or from 1, in any order."""
    numbers = sorted(int(stem(name)) for name in names) if _are_numbers(names) else []
    return any(numbers == list(range(first, first + len(names))) for first in (0, 1))


def _candidates(table: Table, chosen: tuple[str, ...], whole: Landmarks) -> Iterator[Join]:
    """Try the `chosen` columns, or else each one, on the shapes' names and on their photographs'."""
    columns = [chosen] if chosen else [*((x,) for x in table), *([_BIDS] if set(_BIDS) <= table.keys() else ())]
    images = [whole.origin(name).image for name in whole.names]
    for what, names in ("names", whole.names), ("photographs", images):
        if any(names) and (what == "names" or names != whole.names):
            finder = Names(names, strict=not chosen and _only_count(names))
            given = set(names)
            # Where a column has every name as it is, the others need no search.
            exact = [x for x in columns if len(x) == 1 and given <= set(table[x[0]]) and not _are_numbers(names)]
            yield from (Join.of(table, titles, what, finder) for titles in exact or columns)


def _by_name(table: Table, file: CovariateFile, whole: Landmarks) -> Join:
    """Choose the column that names most shapes. Words are better evidence than numbers, which any column may hold."""
    written = (file.column,) if isinstance(file.column, str) else file.column or ()
    chosen = tuple(column_named(title, table, f"{KEY}.column") for title in written)
    count = len(whole.names)

    def merit(x: Join) -> tuple[int, ...]:
        evidence = 3 if not _are_numbers(x.names) else _is_meant(x, table) + names_specimens(x.titles[0])
        return evidence if x.single > count / 2 else 0, x.single, x.count, x.titles != (UNTITLED,)

    matches = sorted(_candidates(table, chosen, whole), key=merit, reverse=True)
    best = matches[0]
    complete = [x for x in matches if x.single == count]
    if rival := next((x for x in complete if merit(x) == merit(best) and x.contradicts(best)), None):
        raise BadKey(KEY, f"has the shapes' names in both {best.column} and {rival.column}. Choose {KEY}.column")
    # A complete match fills the gaps of a better one, if the two agree elsewhere.
    return next((x for x in complete if x is best or (_is_meant(x, table) and not x.contradicts(best))), best)


def _is_meant(match: Join, table: Table) -> bool:
    """Tell whether a column is there to name the shapes: by its title, or as the first one if they have names."""
    title = match.titles[0]
    unnamed = isinstance(match.names[0], Position)
    return names_specimens(title) or (title == next(iter(table)) != UNTITLED and not unnamed)


def _require_no_chance(match: Join, table: Table) -> None:
    """Shapes that are named by numbers also match the rows' numbers, and any other column that counts."""
    meant = _is_meant(match, table)
    unnamed = isinstance(match.names[0], Position)
    by_column = f"if a column has the shapes' numbers, name it in {KEY}.column"
    chance = f"matches the shapes only by the numbers in {match.column}, which may be chance"
    if not _only_count(match.names):
        if match.count and not meant and _only_count(match.cells):
            raise BadKey(KEY, f"{chance}. {_BY_ORDER}; {by_column}")
        return
    numbers = [int(stem(name)) for name in match.names]
    cells = set(map(stem, match.cells))
    shapes = "the shapes have no names" if unnamed else f"the shapes are only numbered, from {min(numbers)}"
    shifts = [step for step in (-1, 1) if all(str(x + step) in cells for x in numbers)]
    if shifts and match.count < len(numbers):
        first = min(numbers) + shifts[0]
        raise BadKey(
            KEY, f"counts from {first} in {match.column}, but {shapes}: each would get another's row. {_BY_ORDER}"
        )
    if not match.count or (not meant and match.single <= len(numbers) / 2):
        raise BadKey(KEY, f"cannot be joined by name, since {shapes}. {_BY_ORDER}; {by_column}")
    if not meant and not (match.in_order and len(match.cells) == len(numbers)):
        raise BadKey(KEY, f"{chance}: {shapes}. {_BY_ORDER}; {by_column}")
    if not meant:
        warn(f"{shapes}, and {match.column} only counts the rows, so nothing confirms the join. {_BY_ORDER}")
    elif unnamed and not match.in_order and match.titles != ("shape",):
        warn(f"{shapes}, so the first gets the row in which {match.column} is 1, and so on. {_BY_ORDER}; {by_column}")


def _by_position(table: Table, whole: Landmarks) -> Join:
    have = len(next(iter(table.values())))
    count = len(whole.names)
    if have != count:
        cause = {count - 1: " Does it lack a header?", count + 1: " Has its header two rows?"}.get(have, "")
        raise BadKey(KEY, f"has {have} rows, and match: position takes one for each of the {count} shapes read.{cause}")
    match = Join((), [""] * count, "", whole.names, [[row] for row in range(count)])
    for other in _candidates(table, (), whole):
        if other.single > count / 2 and other.contradicts(match) and not _are_numbers(other.names):
            warn(f"{KEY} is joined in row order, but {other.column} has the shapes' {other.what} in another order")
    return match


def _require_header(table: Table, names: Sequence[str]) -> None:
    """Without a header, the first specimen's row is taken for one."""
    stems = set(map(stem, names))
    for title, cells in table.items():
        if stem(title) in stems and stem(title) not in (own := set(map(stem, cells))) and own & stems:
            raise BadKey(KEY, f"has no header: its first row is that of shape {title}. Add a row of titles")


def _spare_cells(match: Join, table: Table, source: str) -> list[str]:
    """List the rows that match no shape. A first one that has only words of its own belongs to the header."""
    used = {row for rows in match.rows for row in rows}
    firsts = [cells[0] for cells in table.values()]
    like_data = any(is_numeral(first) or (first and first in rest) for first, *rest in table.values())
    if used and 0 not in used and any(firsts[1:]) and not like_data:
        warn(f"{source} seems to have two rows of header. The second matches no shape, and is skipped")
        note(f"the row that is skipped is {listing(filter(None, firsts))}")
        used.add(0)
    return [cell for row, cell in enumerate(match.cells) if cell and row not in used]


def _require_one_each(match: Join, wanted: Sequence[str], rows: MatchedRows, spare: list[str]) -> None:
    if lost := dict.fromkeys(name for name, found in zip(wanted, rows, strict=True) if not found):
        others = f", and its rows {listing(spare)} match no shape" if spare else ""
        remedy = "name those shapes in data.exclude" if match.count else "give their table with --covariates"
        raise BadKey(
            KEY,
            f"has no row for {listing(lost, 10)} in its column {match.column}{others}. Correct the names, {remedy}, "
            f"or say which column has the names in {KEY}.column" + ("" if match.count else f". {_BY_ORDER}"),
        )
    if twice := dict.fromkeys(name for name, found in zip(wanted, rows, strict=True) if len(found) > 1):
        raise BadKey(
            KEY,
            f"has more than one row for {listing(twice, 10)} in its column {match.column}. Keep one of each, or list "
            f"the columns that tell them apart in {KEY}.column",
        )
