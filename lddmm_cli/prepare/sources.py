"""Define the file that a command is given: a result, a config, or landmarks alone."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..config.loader import Overrides, configured, is_config, load_config, parsed, stored_data
from ..config.schema import Settings
from ..core.model import Array
from ..io.landmarks import Landmarks, rows_of
from ..io.results.file import ResultFile, is_result
from ..model_setup.plan import FROM_FILES, Given, Needs, Plan
from ..notices import warn
from ..outputs.lineage import named_inputs
from ..overrides import Override
from ..shapes.design import Table
from ..shapes.statistics import mean_shape
from .columns import columns_in, used_columns
from .covariates import column_named
from .join import joined, with_columns
from .pipeline import prepare
from .reading import read_alone
from .recovery import lacking_columns, recovered_columns

ALL = "all"  # In the place of titles


class ColumnRequest(NamedTuple):
    """Say which covariates a figure, a page or a table is to show beside those that were used, and where they are."""

    titles: Sequence[str] = ()
    option: str = "--by"  # That asked for them
    overrides: Overrides = ()  # Those under `data.covariates` may name another table.
    in_memory: Any = None  # A mapping or a data frame, in the place of a table

    @property
    def table_keys(self) -> list[Override]:
        return list(filter(_is_of_table, map(parsed, self.overrides)))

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

    def shown(self, used: Table, table: Table) -> Table:
        """Return the `used` columns, and those of the whole `table` that are asked for."""
        if ALL in self.titles and ALL not in table:
            return table
        asked = [column_named(title, table, self.option) for title in columns_in(self.titles, table)]
        return {title: cells for title, cells in table.items() if title in used or title in asked}


def _is_of_table(override: Override) -> bool:
    return override.key.split(".")[:2] == ["data", "covariates"]


def holds_result(path: Path, overrides: Overrides) -> bool:
    """Tell whether the file is a result, and if so warn of keys that it cannot take."""
    if not is_result(path):
        return False
    warn_of_ignored_keys(path, overrides)
    return True


def warn_of_ignored_keys(result: Path, overrides: Overrides) -> None:
    if not all(map(_is_of_table, map(parsed, overrides))):
        warn(f"--set is ignored: {result} is a result, which takes no keys but those under data.covariates")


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
    shown = request.shown(stored.covariates, table)
    return replace(stored, covariates=rows_of(shown, range(len(stored.names))))


def output_stem(source: Path) -> str:
    """Name what is made from a file, a folder or a glob."""
    stem = source.absolute().stem
    return "shapes" if set(stem) & set("*?[") else stem


def shapes_of(
    path: Path, overrides: Overrides, superimposed: bool = False, request: ColumnRequest | None = None
) -> tuple[Landmarks, Array, list[Path]]:
    """Read a config's aligned shapes, or a landmark file's; their template; and the files behind them.

    A file's shapes stand as they are, unless they must be `superimposed`, which is by similarity unless it is set.
    If a config chooses effects, they have only the covariates that it uses and those of the `request`.
    """
    request = request or ColumnRequest()
    if is_config(path):
        config, given = load_config(path, overrides), FROM_FILES
    else:
        config, raw = read_alone(
            path, ["data.align=similarity" if superimposed else "data.drop_closing_point=false", *overrides]
        )
        given = Given(screened=raw)
    with config.blame():
        needs = Needs(data=True, fitting=True, columns=tuple(request.titles))
        plan = Plan.of(config.settings, needs, given)
        data = prepare(plan, for_model=False)
    table = data.raw.covariates
    chooses = plan.model.effects is not None
    shown = request.shown(used_columns(data, plan) if chooses else table, table)
    template = data.given_template.shapes[0] if data.given_template else mean_shape(data.sample.shapes)
    return replace(data.aligned, covariates=shown), template, named_inputs(config.settings, path).files
