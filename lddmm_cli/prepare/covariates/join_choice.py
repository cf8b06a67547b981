"""Choose the column by which a table of covariates is joined to the shapes, and refuse a match that may be chance.

A wrong join gives every shape another's covariates without any sign of it. So words are trusted more than numbers,
which any column may hold, and numbers least of all if they only count 1, 2, 3 and so on.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from ...config.schema import CovariateFile
from ...io.landmarks import Landmarks
from ...io.lookup import resolve_column_title
from ...io.origins import PositionalName
from ...io.readers.tables.extras import ROW_NAMES_TITLE
from ...notices import warn
from ...stats.design import Table
from ...values import ConfigKeyError
from .names import MatchedRows, NameMatcher, stem_of
from .titles import is_specimen_title

COVARIATES_KEY = "data.covariates"
ROW_ORDER_ADVICE = f"If the rows are in the shapes' order, set {COVARIATES_KEY}.match: position"
_COLUMN_ADVICE = f"if a column has the shapes' numbers, name it in {COVARIATES_KEY}.column"

_BIDS_TITLES = "participant_id", "session_id"  # In a BIDS data set, these two columns together name a scan.

# A name of this many characters or more is never taken as a number. A round bound.
_LONG_NAME_LENGTH = 20

# The evidence of a match by words. It outranks that of any match by numbers, which is 2 at most.
_EVIDENCE_OF_WORDS = 3


@dataclass(frozen=True)
class Join:
    """Hold one way to join a table to the shapes: the rows that each name finds in some of its columns."""

    titles: tuple[str, ...]  # Of the columns that are searched. There are none in a join by row order.
    cells: Sequence[str]  # For each row of the table, its cells in those columns, joined by "_"
    name_kind: str  # What of the shapes is looked up, for messages: "names", "photographs" or "subjects"
    names: Sequence[str]  # The text that is looked up for each shape
    rows: MatchedRows  # For each shape, the rows that match it

    @classmethod
    def of(cls, table: Table, titles: tuple[str, ...], name_kind: str, matcher: NameMatcher) -> "Join":
        """Look up the `matcher`'s names in the table's columns of these `titles`, whose cells are joined by "_"."""
        columns = [table[title] for title in titles]
        cells = ["_".join(row) for row in zip(*columns, strict=True)]
        rows = matcher.match_rows(cells, is_specimen_title(titles[0]))
        return cls(titles, cells, name_kind, matcher.names, rows)

    @property
    def quoted_titles(self) -> str:
        """Return the columns' titles as a message shows them, such as "'id' and 'visit'"."""
        return " and ".join(repr(title) for title in self.titles)

    @property
    def matched_count(self) -> int:
        """Return how many shapes match at least one row."""
        return sum(bool(rows) for rows in self.rows)

    @property
    def unique_count(self) -> int:
        """Return how many shapes match exactly one row."""
        return sum(len(rows) == 1 for rows in self.rows)

    @property
    def is_in_row_order(self) -> bool:
        """Tell whether the first shape matches just the first row, the second just the second, and so on for all."""
        return self.rows == [[row] for row in range(len(self.rows))]

    @property
    def allows_row_order(self) -> bool:
        """Tell whether each shape that matches any rows has the row at its own position among them."""
        return all(position in rows for position, rows in enumerate(self.rows) if rows)

    def contradicts(self, rival: "Join") -> bool:
        """Tell whether both joins find rows for some shape, and have none of those rows in common."""
        for rows, rival_rows in zip(self.rows, rival.rows, strict=True):
            if rows and rival_rows and set(rows).isdisjoint(rival_rows):
                return True
        return False


class _Merit(NamedTuple):
    """Hold the grounds on which joins are ranked, with the weightiest first. The greater is the better."""

    evidence: int  # How sure it is that the match is no chance. It is 0 unless most shapes match one row each.
    unique_count: int
    matched_count: int
    has_title: bool


def are_numbers(names: Sequence[str]) -> bool:
    """Tell whether every name is a whole number, perhaps with leading zeros or a file's ending."""
    return all(stem_of(name).isdecimal() and len(name) < _LONG_NAME_LENGTH for name in names)


def are_serial_numbers(names: Sequence[str]) -> bool:
    """Tell whether n names are just the numbers 0 to n - 1, or 1 to n, in any order."""
    if not are_numbers(names):
        return False
    serials = sorted(int(stem_of(name)) for name in names)
    count = len(names)
    return serials in (list(range(count)), list(range(1, count + 1)))


def match_by_name(table: Table, file: CovariateFile, all_shapes: Landmarks) -> Join:
    """Return the best join of a table to the shapes, by their names or those of their photographs.

    The `file`'s key `column` says where to search; without it, every column is tried. The best join may still leave
    shapes without a row. Two columns that are equally good and disagree are refused.
    """
    if isinstance(file.column, str):
        written_titles: tuple[str, ...] = (file.column,)
    else:
        written_titles = file.column or ()
    titles = tuple(resolve_column_title(title, table, f"{COVARIATES_KEY}.column") for title in written_titles)

    shape_count = len(all_shapes.names)
    merit_of = partial(_rate_join, table=table, shape_count=shape_count)
    joins = sorted(_candidate_joins(table, titles, all_shapes), key=merit_of, reverse=True)
    best = joins[0]
    complete_joins = [join for join in joins if join.unique_count == shape_count]

    for rival in complete_joins:
        if merit_of(rival) == merit_of(best) and rival.contradicts(best):
            raise ConfigKeyError(
                COVARIATES_KEY,
                f"has the shapes' names in both {best.quoted_titles} and {rival.quoted_titles}. "
                f"Choose {COVARIATES_KEY}.column",
            )

    # A complete join fills the gaps of a better one, if the two agree elsewhere.
    for join in complete_joins:
        if join is best or (_is_meant_for_names(join, table) and not join.contradicts(best)):
            return join
    return best


def _candidate_joins(table: Table, titles: tuple[str, ...], all_shapes: Landmarks) -> Iterator[Join]:
    """Yield the joins by the shapes' names and by their photographs', in the columns of these `titles` together.

    Without `titles`, each column is tried by itself, and so is the pair of columns that BIDS names a scan by.
    """
    if titles:
        choices = [titles]
    else:
        choices = [(title,) for title in table]
        if set(_BIDS_TITLES) <= table.keys():
            choices.append(_BIDS_TITLES)

    names_by_kind = {"names": all_shapes.names}
    photographs = [all_shapes.origin(name).image for name in all_shapes.names]
    if photographs != all_shapes.names:
        names_by_kind["photographs"] = photographs

    for name_kind, names in names_by_kind.items():
        if not any(names):
            continue
        matcher = NameMatcher(names, strict=not titles and are_serial_numbers(names))
        # Where a column has every name as it is, the other columns need no search.
        exact_choices = _choices_with_every_name(choices, table, names)
        for choice in exact_choices or choices:
            yield Join.of(table, choice, name_kind, matcher)


def _choices_with_every_name(
    choices: list[tuple[str, ...]], table: Table, names: Sequence[str]
) -> list[tuple[str, ...]]:
    """List the choices of a single column that has every name, letter for letter. None counts if those are numbers."""
    if are_numbers(names):
        return []
    name_set = set(names)
    return [titles for titles in choices if len(titles) == 1 and name_set <= set(table[titles[0]])]


def _rate_join(join: Join, *, table: Table, shape_count: int) -> _Merit:
    """Return the merit by which a way of joining the `table` to the shapes is ranked against other ways.

    Evidence that the match is no chance weighs most, then how many shapes match one row, and how many match at all.
    """
    if join.unique_count <= shape_count / 2:
        evidence = 0
    elif are_numbers(join.names):
        evidence = _is_meant_for_names(join, table) + is_specimen_title(join.titles[0])
    else:
        evidence = _EVIDENCE_OF_WORDS
    return _Merit(evidence, join.unique_count, join.matched_count, has_title=join.titles != (ROW_NAMES_TITLE,))


def _is_meant_for_names(join: Join, table: Table) -> bool:
    """Tell whether a join's column is there to name the shapes.

    Its title may say so. Or else it is the table's first column and has a title, and the shapes have names.
    """
    title = join.titles[0]
    if is_specimen_title(title):
        return True
    is_first = title == next(iter(table))
    are_unnamed = isinstance(join.names[0], PositionalName)
    return is_first and title != ROW_NAMES_TITLE and not are_unnamed


def require_no_chance_match(join: Join, table: Table) -> None:
    """Refuse a join of shapes that are named by numbers if it may be chance, and warn if nothing confirms it.

    Such names also match the rows' own numbers, and any other column that counts.
    """
    is_meant = _is_meant_for_names(join, table)
    if are_serial_numbers(join.names):
        _check_serial_match(join, is_meant=is_meant)
    elif join.matched_count and not is_meant and are_serial_numbers(join.cells):
        raise ConfigKeyError(COVARIATES_KEY, f"{_describe_chance(join)}. {ROW_ORDER_ADVICE}; {_COLUMN_ADVICE}")


def _check_serial_match(join: Join, *, is_meant: bool) -> None:
    """Refuse, or warn of, a doubtful join of shapes that are only numbered from 0 or from 1.

    `is_meant` says whether the join's column is there to name the shapes.
    """
    serials = [int(stem_of(name)) for name in join.names]
    shape_count = len(serials)
    are_unnamed = isinstance(join.names[0], PositionalName)
    if are_unnamed:
        reason = "the shapes have no names"
    else:
        reason = f"the shapes are only numbered, from {min(serials)}"
    column = join.quoted_titles
    advice = f"{ROW_ORDER_ADVICE}; {_COLUMN_ADVICE}"

    # One may count from 0 and the other from 1.
    cell_stems = {stem_of(cell) for cell in join.cells}
    for shift in -1, 1:
        fits_when_shifted = all(str(serial + shift) in cell_stems for serial in serials)
        if fits_when_shifted and join.matched_count < shape_count:
            raise ConfigKeyError(
                COVARIATES_KEY,
                f"counts from {min(serials) + shift} in {column}, but {reason}: each would get another's row. "
                f"{ROW_ORDER_ADVICE}",
            )

    if not join.matched_count or (not is_meant and join.unique_count <= shape_count / 2):
        raise ConfigKeyError(COVARIATES_KEY, f"cannot be joined by name, since {reason}. {advice}")

    if not is_meant:
        only_counts_rows = join.is_in_row_order and len(join.cells) == shape_count
        if not only_counts_rows:
            raise ConfigKeyError(COVARIATES_KEY, f"{_describe_chance(join)}: {reason}. {advice}")
        warn(f"{reason}, and {column} only counts the rows, so nothing confirms the join. {ROW_ORDER_ADVICE}")
    elif are_unnamed and not join.is_in_row_order and join.titles != ("shape",):
        warn(f"{reason}, so the first gets the row in which {column} is 1, and so on. {advice}")


def _describe_chance(join: Join) -> str:
    """Return the phrase that warns that a join matches rows to shapes only by numbers, and so perhaps by chance."""
    return f"matches the shapes only by the numbers in {join.quoted_titles}, which may be chance"


def match_by_position(table: Table, all_shapes: Landmarks) -> Join:
    """Return the join that gives each shape the table's row at its own position.

    A table with another number of rows is refused. A column that names the shapes in another order is warned of.
    """
    row_count = len(next(iter(table.values())))
    shape_count = len(all_shapes.names)
    if row_count != shape_count:
        hint = ""
        if row_count == shape_count - 1:
            hint = " Does it lack a header?"
        elif row_count == shape_count + 1:
            hint = " Has its header two rows?"
        raise ConfigKeyError(
            COVARIATES_KEY,
            f"has {row_count} rows, and match: position takes one for each of the {shape_count} shapes read.{hint}",
        )

    rows = [[row] for row in range(shape_count)]
    join = Join(titles=(), cells=[""] * shape_count, name_kind="", names=all_shapes.names, rows=rows)
    for rival in _candidate_joins(table, (), all_shapes):
        names_most_shapes = rival.unique_count > shape_count / 2
        if names_most_shapes and rival.contradicts(join) and not are_numbers(rival.names):
            warn(
                f"{COVARIATES_KEY} is joined in row order, but {rival.quoted_titles} has the shapes' "
                f"{rival.name_kind} in another order"
            )
    return join
