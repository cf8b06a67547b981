"""Define the file that a command is given: a result, a config, or landmarks alone."""

from dataclasses import replace
from pathlib import Path

from ..config.loader import Overrides, is_config, load_config, parsed
from ..core.arrays import Array
from ..io.landmarks import Landmarks
from ..io.results.file import is_result, open_result
from ..model_setup.plan import FROM_FILES, Given, Needs, Plan
from ..notices import warn
from ..outputs.lineage import named_inputs
from ..stats.descriptive import mean_shape
from .covariates.columns import used_columns
from .covariates.request import ColumnRequest, is_of_table
from .pipeline import prepare
from .reading import read_alone


def holds_result(path: Path, overrides: Overrides) -> bool:
    """Tell whether the file is a result. If so, refuse one that is empty, and warn of keys that it cannot take."""
    if not is_result(path):
        return False
    with open_result(path) as result:
        result.require_shapes()
    warn_of_ignored_keys(path, overrides)
    return True


def warn_of_ignored_keys(result: Path, overrides: Overrides) -> None:
    if not all(map(is_of_table, map(parsed, overrides))):
        warn(f"--set is ignored: {result} is a result, which takes no keys but those under data.covariates")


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
        config = load_config(path, overrides)
        given = FROM_FILES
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
    used = table
    if plan.model.effects is not None:
        used = used_columns(data, plan)
        request.note_omissions(path)
    shown = request.shown(used, table)
    template = data.given_template.shapes[0] if data.given_template else mean_shape(data.sample.shapes)
    return replace(data.aligned, covariates=shown), template, named_inputs(config.settings, path).files
