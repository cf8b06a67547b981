"""Define the file that a command is given: a result, a config, or landmarks alone."""

from collections.abc import Sequence
from pathlib import Path

from ..config.loader import is_config, load_config
from ..core.model import Array
from ..io.landmarks import Landmarks
from ..io.results.file import is_result
from ..model_setup.plan import FROM_FILES, Given, Needs, Plan
from ..notices import warn
from ..outputs.lineage import named_inputs
from ..shapes.statistics import mean_shape
from .pipeline import prepare
from .reading import read_alone


def holds_result(path: Path, overrides: Sequence[str]) -> bool:
    """Tell whether the file is a result. A result takes no `--set`."""
    found = is_result(path)
    if found and overrides:
        warn(f"--set is ignored: it is for a config or a landmark file, and {path} is a result")
    return found


def output_stem(source: Path) -> str:
    """Name what is made from a file, a folder or a glob."""
    stem = source.absolute().stem
    return "shapes" if set(stem) & set("*?[") else stem


def shapes_of(path: Path, overrides: Sequence[str], superimposed: bool = False) -> tuple[Landmarks, Array, list[Path]]:
    """Read a config's aligned shapes, or a landmark file's; their template; and the files behind them.

    A file's shapes stand as they are, unless they must be `superimposed`, which is by similarity unless it is set.
    """
    if is_config(path):
        config, given = load_config(path, overrides), FROM_FILES
    else:
        config, raw = read_alone(
            path, ["data.align=similarity" if superimposed else "data.drop_closing_point=false", *overrides]
        )
        given = Given(screened=raw)
    with config.blame():
        plan = Plan.of(config.settings, Needs(data=True, fitting=True), given)
        data = prepare(plan, for_model=False)
    template = data.given_template.shapes[0] if data.given_template else mean_shape(data.sample.shapes)
    return data.aligned, template, named_inputs(config.settings, path).files
