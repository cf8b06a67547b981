"""Read again the covariates that a result did not store, when a later command asks for one."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...config.loader import stored_data
from ...config.schema import Data
from ...errors import InputError
from ...io.landmarks import Landmarks, listing
from ...io.lookup import SIZES
from ...io.origins import Origin
from ...io.readers import read_all
from ...io.readers.files import find_surfaces, surface_names
from ...io.readers.tidy import without_empty
from ...io.results.file import ResultFile, is_result, open_result
from ...notices import muted, note, warn
from ...outputs.lineage import row_order_digest, whereabouts
from ...stats.design import Table, changes_within
from ...values import suggestion
from .columns import columns_in
from .join import joined
from .table import chosen, with_name_parts

_CLOCK_TITLE = re.compile(r"time\(.*\)")


def lacking_columns(asked: Sequence[str], table: Table) -> list[str]:
    """List the columns that some terms or titles need, and that neither the table has nor slddmm will add."""
    absent = (title for title in columns_in(asked, table) if title not in table)
    return [title for title in absent if title.casefold() not in SIZES and not _CLOCK_TITLE.fullmatch(title)]


def with_recovered(data: Landmarks, spec: Data, asked: Sequence[str]) -> Landmarks:
    """Add the `asked` columns to shapes that were read from results which lack them."""
    if not (lacking := lacking_columns(asked, data.covariates)) or not any(map(is_result, spec.path)):
        return data
    return _with_asked(data, _columns_behind(data, lacking, ()), asked)


def _with_asked(data: Landmarks, others: Table, asked: Sequence[str]) -> Landmarks:
    """Add those of some `others` that are asked for. If one is not there, all are added, for the error to list."""
    table = {**others, **data.covariates}
    wanted = table if lacking_columns(asked, table) else columns_in(asked, table)
    return replace(data, covariates={**data.covariates, **{title: table[title] for title in wanted if title in table}})


def recovered_columns(result: ResultFile, lacking: Sequence[str], seen: Sequence[Path | None] = ()) -> Table:
    """Return every column that a result's run could read, with a row for each of the result's shapes.

    `lacking` has the titles that are wanted. `seen` has the results that led here, so that a cycle ends.
    """
    if result.samples or result.path in seen:
        return {}
    spec = _relocated_data(result)
    try:
        with muted():
            source = result.data_in_memory or _read_again(result, spec, lacking, [*seen, result.path])
    except InputError as error:
        hint = suggestion(lacking[0], [title for title in result.data_covariates if title not in SIZES])
        raise InputError(
            f"{result.name} stores only the columns that its run used.{hint} For {listing(map(repr, lacking))}, its "
            f"table cannot be read again ({error}). Give one with --covariates"
        ) from None
    if spec.covariates and not result.data_in_memory:
        note(
            f"{result.name} stores only the columns that it used, so {Path(spec.covariates.path[0]).name} is read again"
        )
    stored = result.landmarks()
    _warn_of_changes(result, spec, stored, source)
    subject = result.clock.subject if result.clock else spec.subject
    return _in_rows_of(stored, source, columns_in([subject] if subject else [], stored.covariates))


def _warn_of_changes(result: ResultFile, spec: Data, stored: Landmarks, source: Landmarks) -> None:
    """Compare the stored columns with the source's, but for the sizes and the times, which a run rewrites."""
    time = result.clock or spec.time
    rewritten = *SIZES, *columns_in([time.column] if time else [], stored.covariates)
    compared = [title for title in stored.covariates if title in source.covariates and title not in rewritten]
    changed = []
    for title in compared:
        now = dict(zip(source.names, source.covariates[title], strict=True))
        if any(now.get(name, cell) != cell for name, cell in zip(stored.names, stored.covariates[title], strict=True)):
            changed.append(title)
    if changed:
        warn(f"{listing(changed)} has changed in its table since {result.name} was made. The stored values are used")


def _columns_behind(data: Landmarks, lacking: Sequence[str], seen: Sequence[Path | None]) -> Table:
    """Recover the columns of each result that some shapes were read from."""
    files = [data.origin(name).file for name in data.names]
    table: dict[str, list[str]] = {}
    for file in filter(is_result, dict.fromkeys(files)):
        with open_result(file) as result:
            columns = recovered_columns(result, lacking, seen)
            places = {name: place for place, name in enumerate(result.names)}
        rows = [row for row, own in enumerate(files) if own == file]
        for row in rows:
            place = _place_in(places, data.names[row], Path(file))
            for title, cells in columns.items():
                table.setdefault(title, [""] * len(files))[row] = cells[place]
    return table


def _place_in(places: dict[str, int], name: str, file: Path) -> int:
    """Find a shape among its file's. Where names in several files clash, the reader puts the file's name first."""
    if len(places) == 1:
        return 0
    return places[name] if name in places else places[name.partition(f"{file.name}:")[2]]


def _relocated_data(result: ResultFile) -> Data:
    """Return a result's keys under `data`, with the paths that its files have now."""
    spec = stored_data(result.config)

    def now(paths: Sequence[str]) -> tuple[str, ...]:
        return tuple(str(whereabouts(result, os.path.realpath(path))) for path in paths)

    table = spec.covariates and replace(spec.covariates, path=now(spec.covariates.path))
    return replace(spec, path=now(spec.path), covariates=table)


def _read_again(result: ResultFile, spec: Data, lacking: Sequence[str], seen: Sequence[Path | None]) -> Landmarks:
    """Join the shapes that a result was made from to their covariates, as its run did."""
    recorded = result.inputs.table_digest if result.inputs else ""
    if recorded and row_order_digest(spec) not in ("", recorded):
        raise InputError("it was joined in row order and has changed since, so its rows may have been sorted")
    try:
        whole = _specimens(result, spec)
    except InputError:
        if spec.covariates and spec.covariates.match == "position":
            raise
        whole = replace(result.landmarks(), origins=result.origins)  # Their names are enough.
    names = set(result.names)
    rows = [row for row, name in enumerate(whole.names) if name in names]
    data = whole.take(rows) if rows else without_empty(chosen(whole, spec))
    data = joined(with_name_parts(data, spec.from_names), spec, whole)
    if lacking_columns(lacking, data.covariates):
        return replace(data, covariates={**_columns_behind(data, lacking, seen), **data.covariates})
    return data


def _specimens(result: ResultFile, spec: Data) -> Landmarks:
    """Read the names that a result's data have, and any columns beside their landmarks."""
    if result.registration and (files := find_surfaces(spec.path)):
        names = surface_names(files)
        origins = {name: Origin(str(file)) for name, file in zip(names, files, strict=True)}
        return Landmarks(np.zeros((len(files), 1, 2)), names, origins=origins)
    match = "position" if result.registration else spec.match
    return read_all(spec.path, replace(spec, ragged=True, mixed_scales=True, match=match))


def _in_rows_of(stored: Landmarks, source: Landmarks, subject: Sequence[str]) -> Table:
    """Put the source's columns in the order of the stored shapes.

    A forecast, or a pair of organs, has no row of its own, and takes what all its subject's shapes share.
    """
    table = {}
    for title, cells in source.covariates.items():
        by_name = dict(zip(source.names, cells, strict=True))
        shared = [""] * len(stored.names)
        if subject and (owners := source.covariates.get(subject[0])) and not changes_within(owners, cells):
            by_subject = dict(zip(owners, cells, strict=True))
            shared = [by_subject.get(owner, "") for owner in stored.covariates[subject[0]]]
        table[title] = [by_name.get(name, cell) for name, cell in zip(stored.names, shared, strict=True)]
    return table
