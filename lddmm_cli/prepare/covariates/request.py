"""Define a request to show covariates that a run did not use, and answer it for a result."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...config.loader import Overrides, configured, parsed, stored_data
from ...config.schema import Settings
from ...io.landmarks import Landmarks, rows_of
from ...io.lookup import column_named
from ...io.results.file import ResultFile
from ...notices import note
from ...outputs.lineage import named_inputs
from ...overrides import Override
from ...stats.design import Table
from .columns import columns_in
from .join import joined, with_columns
from .recovery import lacking_columns, recovered_columns

ALL = "all"  # In the place of titles
COLUMNS = "--columns"  # The option with which a table asks


class ColumnRequest(NamedTuple):
    """Say which covariates a figure, a page or a table is to show beside those that were used, and where they are."""

    titles: Sequence[str] = ()
    option: str = "--by"  # That asked for them
    overrides: Overrides = ()  # Those under `data.covariates` may name another table.
    in_memory: Any = None  # A mapping or a data frame, in the place of a table

    @property
    def table_keys(self) -> list[Override]:
        return list(filter(is_of_table, map(parsed, self.overrides)))

    @property
    def settings(self) -> Settings:
        """Return a config that has only the keys of its table."""
        return configured(None, {}, {}, self.table_keys).settings

    @property
    def files(self) -> list[Path]:
        return named_inputs(self.settings).files

    @property
    def has_table(self) -> bool:
        return bool(self.table_keys) or self.in_memory is not None

    def note_omissions(self, source: object) -> None:
        """Say how to get the unused columns, if this is for a table that asks for none."""
        if self.option == COLUMNS and not self.titles:
            note(f"the table has the covariates that {source} uses. For others, give {COLUMNS} A,B or {COLUMNS} {ALL}")

    def shown(self, used: Table, table: Table) -> Table:
        """Return the `used` columns, and those of the whole `table` that are asked for."""
        if ALL in self.titles and ALL not in table:
            return table
        asked = [column_named(title, table, self.option) for title in columns_in(self.titles, table)]
        return {title: cells for title, cells in table.items() if title in used or title in asked}


def is_of_table(override: Override) -> bool:
    return override.key.split(".")[:2] == ["data", "covariates"]


def stored_shapes(result: ResultFile, request: ColumnRequest, most: int | None = None) -> Landmarks:
    """Return a result's shapes, with its stored covariates and those that are asked for."""
    stored = result.landmarks(most)
    table = stored.covariates
    if request.in_memory is not None:
        table = with_columns(result.landmarks(), request.in_memory).covariates
    elif request.table_keys:
        whole = replace(result.landmarks(), origins=result.origins)
        spec = request.settings.data
        table = joined(whole, replace(spec, subject=stored_data(result.config).subject), whole).covariates
    elif lacking := lacking_columns(request.titles, table):
        table = {**recovered_columns(result, lacking), **table}
    if not result.samples:
        request.note_omissions(result.name)
    shown = request.shown(stored.covariates, table)
    return replace(stored, covariates=rows_of(shown, range(len(stored.names))))
