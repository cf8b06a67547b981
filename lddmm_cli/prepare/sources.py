"""Read the file that a command which draws or exports is given: a result, a config, or landmarks alone.

`overrides` are the keys that the command line gives with `--set`.
"""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..config.loader import Overrides, has_config_ending, load_config, parse_override
from ..core.arrays import Array
from ..io.landmarks import Landmarks
from ..io.results.file import is_result, open_result
from ..model_setup.plan import FROM_FILES, InMemoryInputs, Plan, TaskNeeds
from ..notices import warn
from ..outputs.lineage import inputs_named_in_config
from ..stats.descriptive import mean_shape
from .covariates.columns import select_used_columns
from .covariates.request import ColumnRequest, is_covariates_override
from .pipeline import prepare_data
from .reading import read_without_config

_GLOB_CHARACTERS = "*?["


class ShapesToShow(NamedTuple):
    """Hold the shapes of a config or of a landmark file, ready to be drawn or exported."""

    landmarks: Landmarks  # Aligned, if they were to be, with the covariates that may be shown
    template: Array  # (N, d): the config's own, or else the mean shape
    input_files: list[Path]  # Every file behind the shapes, which an output must not replace


def holds_result(path: Path, overrides: Overrides) -> bool:
    """Tell whether the file is a result. If so, refuse one without shapes, and warn of `overrides` that it ignores."""
    if not is_result(path):
        return False

    with open_result(path) as result:
        result.require_shapes()
    warn_of_ignored_keys(path, overrides)
    return True


def warn_of_ignored_keys(result_path: Path, overrides: Overrides) -> None:
    """Warn if any of the `overrides` is not under `data.covariates`, since a result takes no other keys."""
    if not all(is_covariates_override(parse_override(override)) for override in overrides):
        warn(f"--set is ignored: {result_path} is a result, which takes no keys but those under data.covariates")


def output_stem(source: Path) -> str:
    """Return the stem for naming outputs: that of the `source` file or folder, or "shapes" if it has wildcards."""
    stem = source.absolute().stem
    if any(character in stem for character in _GLOB_CHARACTERS):
        return "shapes"
    return stem


def load_shapes_to_show(
    path: Path, overrides: Overrides, superimposed: bool = False, request: ColumnRequest | None = None
) -> ShapesToShow:
    """Return the shapes of the config or the landmark file at `path`, their template, and the files behind them.

    A config's shapes are aligned as it says. A landmark file's stand as they are, unless they must be `superimposed`,
    which is by a similarity unless the `overrides` set `data.align`. If a config chooses effects, the shapes have only
    the covariates that it uses and those of the `request`.
    """
    request = request or ColumnRequest()
    if has_config_ending(path):
        config = load_config(path, overrides)
        inputs = FROM_FILES
    else:
        default_key = "data.align=similarity" if superimposed else "data.drop_closing_point=false"
        config, raw = read_without_config(path, [default_key, *overrides])
        inputs = InMemoryInputs(screened=raw)

    with config.locate_key_errors():
        needs = TaskNeeds(data=True, fitting=True, columns=tuple(request.titles))
        plan = Plan.of(config.settings, needs, inputs)
        data = prepare_data(plan, for_model=False)

    table = data.raw.covariates
    used_table = table
    if plan.model.effects is not None:
        used_table = select_used_columns(data, plan)
        request.note_omissions(path)
    landmarks = replace(data.aligned_landmarks, covariates=request.select_columns(used_table, table))

    if data.given_template:
        template = data.given_template.shapes[0]
    else:
        template = mean_shape(data.sample.shapes)
    return ShapesToShow(landmarks, template, inputs_named_in_config(config.settings, path).files)
