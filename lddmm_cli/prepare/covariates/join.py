"""Join a table of covariates to the shapes, from a file or from memory, and tell the user how it was joined."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...config.schema import CovariateFile, DataSpec
from ...errors import InputError
from ...io.landmarks import Landmarks, find_repeats, format_list, take_table_rows
from ...io.origins import PositionalName
from ...io.readers.tables.extras import ROW_NAMES_TITLE, normalise_column
from ...notices import note, warn
from ...stats.design import Table, is_numeral
from ...values import ConfigKeyError
from .join_choice import (
    COVARIATES_KEY,
    ROW_ORDER_ADVICE,
    Join,
    are_numbers,
    are_serial_numbers,
    match_by_name,
    match_by_position,
    require_no_chance_match,
)
from .names import MatchedRows, NameMatcher, key_of, list_folder_names, stem_of
from .table import as_table, list_stray_words, read_covariate_file, to_cells
from .titles import is_specimen_title


def join_covariate_file(data: Landmarks, spec: DataSpec, all_shapes: Landmarks) -> Landmarks:
    """Return the shapes with the columns of the file that the config's key data.covariates names, if it names one.

    Each shape must match exactly one row: by its name or its photograph's, by its position if the config says so, or
    failing those by its subject. A column of the file replaces any covariate of the same title.

    Parameters
    ----------
    data
        The shapes that are in use.
    spec
        The config's section `data`.
    all_shapes
        All the shapes that were read, with those that were left out, since the file may have rows for them too.
    """
    file = spec.covariates
    if not file:
        return data
    table = read_covariate_file(file, COVARIATES_KEY, spec.encoding)
    file_name = Path(file.path[0]).name
    _require_header(table, all_shapes.names)

    if file.match == "position":
        join = match_by_position(table, all_shapes)
    else:
        join = _match_by_name_or_folder(table, file, all_shapes)
    rows_by_name = dict(zip(all_shapes.names, join.rows, strict=True))
    sought_names = data.names
    matched_rows = [rows_by_name[name] for name in data.names]

    both_have_subjects = spec.subject in table and spec.subject in data.covariates
    is_by_subject = both_have_subjects and not all(matched_rows)
    if is_by_subject:
        subject_title = str(spec.subject)
        sought_names = list(data.covariates[subject_title])
        join = Join.of(table, (subject_title,), "subjects", NameMatcher(sought_names))
        matched_rows = join.rows
    elif join.titles and not file.column and are_numbers(join.names):
        require_no_chance_match(join, table)

    spare_cells = _find_spare_cells(join, table, file_name)
    _require_one_row_each(join, sought_names, matched_rows, spare_cells)
    if spare_cells and not is_by_subject:
        _report_spare_cells(join, spare_cells)
    _announce(join, file_name)

    rows = [row for (row,) in matched_rows]
    columns = _take_covariates(table, join, rows, spec.subject)
    _note_stray_words(columns, data.names)
    return replace(data, covariates={**data.covariates, **columns})


def join_columns_in_memory(data: Landmarks, columns: Any) -> Landmarks:
    """Return the shapes with more covariates: the `columns` of a mapping or of a data frame.

    The rows are matched by name if a column or the index names most of the shapes, and otherwise taken in order.
    """
    table = as_table(columns)
    if not table:
        return data
    first_title = next(iter(table))
    has_row_for_each_shape = len(table[first_title]) == len(data.names)

    join = _find_naming_column(_with_index(table, columns), data)
    if join and not (has_row_for_each_shape and join.allows_row_order):
        _require_one_row_each(join, data.names, join.rows, spare_cells=[])
        _announce(join, "the table of covariates")
        table = take_table_rows(table, [row for (row,) in join.rows])
    elif not has_row_for_each_shape:
        raise InputError(
            f"covariates: {first_title!r} must have a value for each of the {len(data.names)} shapes, or else "
            "a column must have their names"
        )
    return replace(data, covariates={**data.covariates, **table})


def _match_by_name_or_folder(table: Table, file: CovariateFile, all_shapes: Landmarks) -> Join:
    """Return the join by the shapes' names or, if that finds no row for most of them, by their files' folders.

    A folder serves only if it tells all the shapes apart, or else in a column whose title says that it has names.
    """
    join = match_by_name(table, file, all_shapes)
    files = [all_shapes.origin(name).file for name in all_shapes.names]
    if join.matched_count > len(files) / 2 or not all(files):
        return join

    for folders in list_folder_names(files):
        by_folder = match_by_name(table, file, replace(all_shapes, names=folders, origins={}))
        is_meant = not find_repeats(folders) or is_specimen_title(by_folder.titles[0])
        if is_meant and by_folder.unique_count > len(files) / 2:
            return replace(by_folder, name_kind="folders")
    return join


def _with_index(table: Table, columns: Any) -> Table:
    """Return the table that was made of some `columns`, with their pandas index as its first column.

    The table is unchanged if they have no index, or if it has no name and only numbers the rows.
    """
    titles = columns.keys()
    indexes = [columns[title].index for title in titles if hasattr(columns[title], "iloc")]
    if not indexes:
        return table

    index = indexes[0]
    if not all(index.equals(column_index) for column_index in indexes):
        raise InputError("covariates: the series have different indexes. Put them in one data frame")

    cells = to_cells(index)
    if index.name is None and are_serial_numbers(cells):
        return table
    return {str(index.name or "index"): cells, **table}


def _find_naming_column(table: Table, data: Landmarks) -> Join | None:
    """Return the join by the column of a table in memory that names most of the shapes, or None if none does."""
    if isinstance(data.names[0], PositionalName):
        return None
    join = _match_by_name_or_folder(table, CovariateFile(), data)
    if join.matched_count <= len(data.names) / 2:
        return None
    if not are_numbers(join.names) or is_specimen_title(join.titles[0]):
        return join

    # The names are numbers, and the title does not say that the column has names. It may hold them by chance.
    if join.unique_count < len(data.names):
        return None
    if are_serial_numbers(join.names) and not join.is_in_row_order:
        raise InputError(
            f"covariates: {join.quoted_titles} has the shapes' numbers in another order, which may be chance. If it "
            "names the shapes, call it `shape`. If the rows are in the shapes' order, add a column `shape` with their "
            "names"
        )
    return join


def _require_header(table: Table, names: Sequence[str]) -> None:
    """Refuse a table without a header, whose first specimen's row has been taken for one.

    The sign of that is a title which names a shape, above a column that names other shapes and not that one.
    """
    name_stems = {stem_of(name) for name in names}
    for title, cells in table.items():
        if stem_of(title) not in name_stems:
            continue
        cell_stems = {stem_of(cell) for cell in cells}
        if stem_of(title) not in cell_stems and cell_stems & name_stems:
            raise ConfigKeyError(
                COVARIATES_KEY, f"has no header: its first row is that of shape {title}. Add a row of titles"
            )


def _find_spare_cells(join: Join, table: Table, file_name: str) -> list[str]:
    """List the join's cells in the rows that match no shape. A second row of header is warned of, and not listed."""
    used_rows = {row for rows in join.rows for row in rows}
    first_row = [cells[0] for cells in table.values()]
    if used_rows and 0 not in used_rows and any(first_row[1:]) and not _starts_with_data(table):
        warn(f"{file_name} seems to have two rows of header. The second matches no shape, and is skipped")
        note(f"the row that is skipped is {format_list(cell for cell in first_row if cell)}")
        used_rows.add(0)
    return [cell for row, cell in enumerate(join.cells) if cell and row not in used_rows]


def _starts_with_data(table: Table) -> bool:
    """Tell whether a table's first row has a number, or a word that comes again in its column, as no header would."""
    for first_cell, *later_cells in table.values():
        if is_numeral(first_cell) or (first_cell and first_cell in later_cells):
            return True
    return False


def _require_one_row_each(join: Join, names: Sequence[str], matched_rows: MatchedRows, spare_cells: list[str]) -> None:
    """Refuse any of the `names` that has no row in `matched_rows`, or several. The error shows the `spare_cells`."""
    row_counts = [(name, len(rows)) for name, rows in zip(names, matched_rows, strict=True)]
    unmatched_names = dict.fromkeys(name for name, count in row_counts if count == 0)
    ambiguous_names = dict.fromkeys(name for name, count in row_counts if count > 1)

    if unmatched_names:
        spare_rows = f", and its rows {format_list(spare_cells)} match no shape" if spare_cells else ""
        if join.matched_count:
            remedy = "name those shapes in data.exclude"
            last_resort = ""
        else:
            remedy = "give their table with --covariates"
            last_resort = f". {ROW_ORDER_ADVICE}"
        raise ConfigKeyError(
            COVARIATES_KEY,
            f"has no row for {format_list(unmatched_names, max_shown=10)} in its column "
            f"{join.quoted_titles}{spare_rows}. Correct the names, {remedy}, or say which column has the names in "
            f"{COVARIATES_KEY}.column{last_resort}",
        )

    if ambiguous_names:
        raise ConfigKeyError(
            COVARIATES_KEY,
            f"has more than one row for {format_list(ambiguous_names, max_shown=10)} in its column "
            f"{join.quoted_titles}. Keep one of each, or list the columns that tell them apart in "
            f"{COVARIATES_KEY}.column",
        )


def _report_spare_cells(join: Join, spare_cells: list[str]) -> None:
    """Warn of the rows that match no shape, and list them in a note.

    The warning only counts them, since it is stored and shown on pages, and they hold other people's names.
    """
    share = f"{len(spare_cells)} of its {len(join.cells)}"
    warn(f"{COVARIATES_KEY} has rows that match no shape, and are not used: {share}")
    note(f"the rows that match no shape are {format_list(spare_cells, max_shown=10)}")


def _announce(join: Join, table_name: str) -> None:
    """Note how a table is joined, and warn if a minority of the shapes match by only a part of a name."""
    if not join.titles:
        note(f"{table_name} is joined in row order")
        return

    inexact_pairs = []
    for name, rows in zip(join.names, join.rows, strict=True):
        if rows and join.cells[rows[0]] != name:
            inexact_pairs.append((join.cells[rows[0]], name))

    example = ""
    if inexact_pairs:
        cell, name = inexact_pairs[0]
        example = f", as {cell} to {name}"
    note(f"{table_name} is joined by its column {join.quoted_titles} to the shapes' {join.name_kind}{example}")

    partial_pairs = [f"{cell} to {name}" for cell, name in inexact_pairs if key_of(cell) != key_of(name)]
    if 0 < len(partial_pairs) < join.matched_count / 2:
        warn(
            f"unlike the others, these are joined by only a part of the name: {format_list(partial_pairs)}. Check them"
        )


def _take_covariates(table: Table, join: Join, rows: list[int], subject_title: str | None) -> Table:
    """Return these `rows` of a table, with normalised cells, and without the columns that only name the shapes."""
    naming_titles = {ROW_NAMES_TITLE}
    # A column that names several shapes at once tells their subject, and is kept.
    if len(join.titles) == 1 and len(set(rows)) == len(rows):
        naming_titles.add(join.titles[0])

    columns = {}
    for title, cells in take_table_rows(table, rows).items():
        if title not in naming_titles or title == subject_title:
            columns[title] = normalise_column(cells)
    return columns


def _note_stray_words(columns: Table, names: Sequence[str]) -> None:
    """Give a note for each column that is mostly numbers but is not read as such, naming the cells that prevent it."""
    for title, cells in columns.items():
        words = list_stray_words(cells, names)
        if words:
            note(f"{title} is not taken as numbers, since it has {format_list(words)}")
