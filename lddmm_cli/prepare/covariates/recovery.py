"""Read again the covariates that a result did not store, when a later command asks for one.

A result stores only the columns that its run used, but it records where its inputs were. So the run's reading and
joining can be repeated. If those inputs were results themselves, the search goes on through them.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...config.loader import parse_stored_data_section
from ...config.schema import DataSpec
from ...errors import InputError
from ...io.landmarks import Landmarks, format_list
from ...io.lookup import SIZE_TITLES
from ...io.origins import Origin
from ...io.readers import read_including_empty
from ...io.readers.files import find_surfaces, surface_names
from ...io.readers.tidy import drop_empty_shapes
from ...io.results.file import ResultFile, is_result, open_result
from ...notices import mute_notices, note, warn
from ...outputs.lineage import locate_input, row_order_digest
from ...stats.design import Table, varies_within_subjects
from ...values import did_you_mean
from .columns import list_needed_columns
from .join import join_covariate_file
from .table import add_columns_from_names, choose_shapes

_CLOCK_TITLE = re.compile(r"time\(.*\)")  # Of the column that a clock adds, such as "time(age)"


def list_missing_columns(terms: Sequence[str], table: Table) -> list[str]:
    """List the titles of the columns that some terms or titles need, and that a `table` lacks.

    The sizes and a clock's time are never listed, since slddmm adds those itself.
    """
    missing_titles = []
    for title in list_needed_columns(terms, table):
        will_be_added = title.casefold() in SIZE_TITLES or _CLOCK_TITLE.fullmatch(title)
        if title not in table and not will_be_added:
            missing_titles.append(title)
    return missing_titles


def add_recovered_columns(data: Landmarks, spec: DataSpec, terms: Sequence[str]) -> Landmarks:
    """Return the shapes with the covariates that some terms or titles need, read again from their original tables.

    Nothing is done unless a column is missing and the config's section `spec` reads the shapes from a result. If a
    column cannot be found there either, all the original columns are added, so that the later error can list them.
    """
    missing_titles = list_missing_columns(terms, data.covariates)
    if not missing_titles or not any(is_result(path) for path in spec.path):
        return data

    original_columns = _recover_through_results(data, missing_titles, visited_paths=())
    table = {**original_columns, **data.covariates}
    if list_missing_columns(terms, table):
        titles = list(table)
    else:
        titles = list_needed_columns(terms, table)
    columns = {title: table[title] for title in titles if title in table}
    return replace(data, covariates={**data.covariates, **columns})


def recover_columns(
    result: ResultFile, missing_titles: Sequence[str], visited_paths: Sequence[Path | None] = ()
) -> Table:
    """Return every covariate that a result's run could read, by reading its inputs again.

    The table has a row for each of the result's shapes. It is empty if those are simulated. An `InputError` is raised
    if the inputs cannot be read, and a stored column that has changed there is warned of.

    Parameters
    ----------
    result
        The result that lacks some columns.
    missing_titles
        The titles of the columns that are sought. Earlier results are searched only while one is still missing.
    visited_paths
        The results through which the search has come here, so that a cycle ends, with an empty table.
    """
    if result.samples or result.path in visited_paths:
        return {}

    spec = _relocate_inputs(result)
    try:
        with mute_notices():
            source = result.data_in_memory or _read_again(result, spec, missing_titles, [*visited_paths, result.path])
    except InputError as error:
        stored_titles = [title for title in result.data_covariates if title not in SIZE_TITLES]
        hint = did_you_mean(missing_titles[0], stored_titles)
        quoted_titles = format_list(repr(title) for title in missing_titles)
        raise InputError(
            f"{result.name} stores only the columns that its run used.{hint} For {quoted_titles}, its "
            f"table cannot be read again ({error}). Give one with --covariates"
        ) from None
    if spec.covariates and not result.data_in_memory:
        file_name = Path(spec.covariates.path[0]).name
        note(f"{result.name} stores only the columns that it used, so {file_name} is read again")

    stored = result.read_landmarks()
    _warn_of_changes(result, spec, stored, source)

    subject = result.clock.subject if result.clock else spec.subject
    subject_title = list_needed_columns([subject], stored.covariates)[0] if subject else None
    return _arrange_as_stored(stored, source, subject_title)


def _warn_of_changes(result: ResultFile, spec: DataSpec, stored: Landmarks, source: Landmarks) -> None:
    """Warn of the `stored` columns whose cells now differ in the `source`.

    The sizes and the times are not compared, since a run rewrites those.
    """
    rewritten_titles = list(SIZE_TITLES)
    time = result.clock or spec.time
    if time:
        rewritten_titles += list_needed_columns([time.column], stored.covariates)

    changed_titles = []
    for title, stored_cells in stored.covariates.items():
        if title not in source.covariates or title in rewritten_titles:
            continue
        current_cells = dict(zip(source.names, source.covariates[title], strict=True))
        if any(current_cells.get(name, cell) != cell for name, cell in zip(stored.names, stored_cells, strict=True)):
            changed_titles.append(title)

    if changed_titles:
        warn(
            f"{format_list(changed_titles)} has changed in its table since {result.name} was made. "
            "The stored values are used"
        )


def _recover_through_results(
    data: Landmarks, missing_titles: Sequence[str], visited_paths: Sequence[Path | None]
) -> Table:
    """Recover the columns of each result that some shapes were read from, as one table with a row for each shape.

    A cell is empty where a shape's file is no result, or has no such column.
    """
    shape_files = [data.origin(name).file for name in data.names]
    table: dict[str, list[str]] = {}
    for file in dict.fromkeys(shape_files):
        if not is_result(file):
            continue
        with open_result(file) as result:
            columns = recover_columns(result, missing_titles, visited_paths)
            stored_rows = {name: row for row, name in enumerate(result.names)}

        rows = [row for row, shape_file in enumerate(shape_files) if shape_file == file]
        for row in rows:
            stored_row = _find_stored_row(stored_rows, data.names[row], Path(file))
            for title, cells in columns.items():
                column = table.setdefault(title, [""] * len(shape_files))
                column[row] = cells[stored_row]
    return table


def _find_stored_row(stored_rows: dict[str, int], name: str, file: Path) -> int:
    """Return a shape's row in the result that it was read from, given that `file`'s rows by name."""
    if len(stored_rows) == 1:
        return 0
    if name in stored_rows:
        return stored_rows[name]

    # Where the names in several files clash, the reader has put the file's name first.
    _, _, stored_name = name.partition(f"{file.name}:")
    return stored_rows[stored_name]


def _relocate_inputs(result: ResultFile) -> DataSpec:
    """Return the section `data` of a result's config, with the paths that its shapes and covariates have now."""

    def current_paths(paths: Sequence[str]) -> tuple[str, ...]:
        return tuple(str(locate_input(result, os.path.realpath(path))) for path in paths)

    spec = parse_stored_data_section(result.config)
    file = spec.covariates
    if file:
        file = replace(file, path=current_paths(file.path))
    return replace(spec, path=current_paths(spec.path), covariates=file)


def _read_again(
    result: ResultFile, spec: DataSpec, missing_titles: Sequence[str], visited_paths: Sequence[Path | None]
) -> Landmarks:
    """Return the shapes that a result was made from, joined to their covariates as its run joined them."""
    recorded_digest = result.inputs.table_digest if result.inputs else ""
    if recorded_digest and row_order_digest(spec) not in ("", recorded_digest):
        raise InputError("it was joined in row order and has changed since, so its rows may have been sorted")

    try:
        all_shapes = _read_specimens(result, spec)
    except InputError:
        if spec.covariates and spec.covariates.match == "position":
            raise
        # For a join by name, the stored shapes' names are enough.
        all_shapes = replace(result.read_landmarks(), origins=result.origins)

    stored_names = set(result.names)
    rows = [row for row, name in enumerate(all_shapes.names) if name in stored_names]
    if rows:
        data = all_shapes.take_shapes(rows)
    else:
        data = drop_empty_shapes(choose_shapes(all_shapes, spec))
    data = add_columns_from_names(data, spec.from_names)
    data = join_covariate_file(data, spec, all_shapes)

    if list_missing_columns(missing_titles, data.covariates):
        earlier_columns = _recover_through_results(data, missing_titles, visited_paths)
        return replace(data, covariates={**earlier_columns, **data.covariates})
    return data


def _read_specimens(result: ResultFile, spec: DataSpec) -> Landmarks:
    """Read the names of the specimens in a result's inputs, and any columns beside their landmarks.

    The meshes or scans of a registration are not opened, and zeros stand in for their shapes.
    """
    files = find_surfaces(spec.path) if result.registration else []
    if files:
        names = surface_names(files)
        if not set(result.names) <= set(names):
            raise InputError("its specimens are not named after their files")
        origins = {name: Origin(str(file)) for name, file in zip(names, files, strict=True)}
        return Landmarks(np.zeros((len(files), 1, 2)), names, origins=origins)

    match = "position" if result.registration else spec.match
    lenient_spec = replace(spec, ragged=True, mixed_scales=True, match=match)
    return read_including_empty(spec.path, lenient_spec)


def _arrange_as_stored(stored: Landmarks, source: Landmarks, subject_title: str | None) -> Table:
    """Return the `source`'s covariates with a row for each of the `stored` shapes.

    A forecast, or a pair of organs, has no row of its own in the source. It takes its subject's cell in each column
    that is the same for all the shapes of a subject, and an empty cell in the others.
    """
    source_subjects = None if subject_title is None else source.covariates.get(subject_title)

    table = {}
    for title, cells in source.covariates.items():
        fallback_cells = [""] * len(stored.names)
        if subject_title is not None and source_subjects and not varies_within_subjects(source_subjects, cells):
            cell_by_subject = dict(zip(source_subjects, cells, strict=True))
            fallback_cells = [cell_by_subject.get(subject, "") for subject in stored.covariates[subject_title]]

        cell_by_name = dict(zip(source.names, cells, strict=True))
        table[title] = [
            cell_by_name.get(name, fallback) for name, fallback in zip(stored.names, fallback_cells, strict=True)
        ]
    return table
