"""Define a request to show covariates that a run did not use, and answer such a request for a result."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...config.loader import Overrides, build_config, parse_override, parse_stored_data_section
from ...config.schema import Settings
from ...io.landmarks import Landmarks, take_table_rows
from ...io.lookup import resolve_column_title
from ...io.results.file import ResultFile
from ...notices import note
from ...outputs.lineage import inputs_named_in_config
from ...overrides import Override
from ...stats.design import Table
from .columns import list_needed_columns
from .join import join_columns_in_memory, join_covariate_file
from .recovery import list_missing_columns, recover_columns

ALL_COLUMNS = "all"  # In the place of titles, it asks for every column.
COLUMNS_OPTION = "--columns"  # The option that asks for more columns in an exported table


class ColumnRequest(NamedTuple):
    """Say which covariates a figure, a page or a table is to show beside those that were used, and where they are."""

    titles: Sequence[str] = ()  # Of the columns that are asked for, or `ALL`
    option: str = "--by"  # The option that asked for them, for messages
    overrides: Overrides = ()  # Those under data.covariates may name another file to take the columns from.
    in_memory: Any = None  # A mapping or a data frame, in the place of such a file

    @property
    def table_overrides(self) -> list[Override]:
        """Return, parsed, those of the overrides that set data.covariates or a key under it."""
        overrides = [parse_override(override) for override in self.overrides]
        return [override for override in overrides if is_covariates_override(override)]

    @property
    def settings(self) -> Settings:
        """Return the default settings, with only this request's keys under data.covariates set."""
        config = build_config(None, {}, {}, self.table_overrides)
        return config.settings

    @property
    def files(self) -> list[Path]:
        """Return the file of covariates that the request names as a list, which is empty if it names none."""
        return inputs_named_in_config(self.settings).files

    @property
    def has_table(self) -> bool:
        """Tell whether the request brings a table of its own, as a file or in memory."""
        return bool(self.table_overrides) or self.in_memory is not None

    def note_omissions(self, source: object) -> None:
        """Tell the user how to get the unused columns, if this request is for an exported table and asks for none.

        `source` is the name or the path of the result or config that the table is made from.
        """
        if self.option == COLUMNS_OPTION and not self.titles:
            note(
                f"the table has the covariates that {source} uses. For others, give {COLUMNS_OPTION} A,B or "
                f"{COLUMNS_OPTION} {ALL_COLUMNS}"
            )

    def select_columns(self, used: Table, table: Table) -> Table:
        """Return those columns of the whole `table` that are asked for, or are among the columns that a run `used`.

        A title that is asked for and is not in the table is refused.
        """
        if ALL_COLUMNS in self.titles and ALL_COLUMNS not in table:
            return table
        asked_titles = [
            resolve_column_title(title, table, self.option) for title in list_needed_columns(self.titles, table)
        ]
        return {title: cells for title, cells in table.items() if title in used or title in asked_titles}


def is_covariates_override(override: Override) -> bool:
    """Tell whether an override sets the key data.covariates, or a key under it."""
    return override.key.split(".")[:2] == ["data", "covariates"]


def read_stored_shapes(result: ResultFile, request: ColumnRequest, max_shapes: int | None = None) -> Landmarks:
    """Return a result's shapes, with their stored covariates and those that a `request` asks for.

    The further columns come from the request's own table if it has one, and otherwise from the result's inputs, which
    are read again. `max_shapes` limits how many shapes are read, as it does for the result's own `landmarks`.
    """
    stored = result.read_landmarks(max_shapes)
    table = _gather_columns(result, request, stored.covariates)
    if not result.samples:
        request.note_omissions(result.name)

    columns = request.select_columns(stored.covariates, table)
    return replace(stored, covariates=take_table_rows(columns, range(len(stored.names))))


def _gather_columns(result: ResultFile, request: ColumnRequest, stored_columns: Table) -> Table:
    """Return a result's stored columns, with all those of the table in which a request's columns are to be found."""
    if request.in_memory is not None:
        return join_columns_in_memory(result.read_landmarks(), request.in_memory).covariates

    if request.table_overrides:
        all_shapes = replace(result.read_landmarks(), origins=result.origins)
        spec = replace(request.settings.data, subject=parse_stored_data_section(result.config).subject)
        return join_covariate_file(all_shapes, spec, all_shapes).covariates

    missing_titles = list_missing_columns(request.titles, stored_columns)
    if missing_titles:
        return {**recover_columns(result, missing_titles), **stored_columns}
    return stored_columns
