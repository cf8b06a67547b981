"""Define the config that a landmark file or a result stands for, where a command is given one in its place."""

from collections.abc import Sequence
from pathlib import Path

from ..config.loader import (
    Config,
    Overrides,
    build_config,
    has_config_ending,
    holds_config,
    load_config,
    parse_override,
    parse_stored_data_section,
    parse_stored_keys,
)
from ..config.schema import CovariateFile, DataSpec
from ..errors import InputError
from ..io.lookup import SIZE_TITLES
from ..io.results.file import ResultFile, is_result, open_result
from ..model_setup.plan import FROM_FILES, InMemoryInputs
from ..notices import mute_notices
from ..overrides import Override
from ..prepare.own_frame import alignment_of, find_reflected_names
from ..prepare.reading import add_set_hint_to_errors
from .cohort import cohort_recipe
from .landmarks import plain_recipe, read_and_suit
from .recipe import Keys
from .stored import keys_for_own_shapes

# The keys under `data` that hold for new shapes too
_FOR_NEW_SHAPES = "landmarks drop_closing_point resample closed time dim missing curves use_scale match allow_absent"
# The keys that hold only if the new shapes' file is of the same kind
_FOR_A_FORMAT = "encoding delimiter decimal sheet columns layout points_per_shape dataset axes"
# The keys of `bridge` that choose among the shapes which the result's own config named
_FOR_OLD_SHAPES = {"source", "target", "forecast", "partial"}


def config_for(
    command: str, sources: Sequence[Path], data: Path | None, overrides: Overrides, *, fitting: bool
) -> tuple[Config, InMemoryInputs]:
    """Return the config that a command's first argument is or stands for, and any shapes that were read to make it.

    Specimens for `register`, and landmarks for a command that is `fitting`, get a recipe, and may be several `sources`.
    For the other commands the source is a result, whose model is used on the shapes of `data`, or else on its own.
    """
    # Of several files none stands for the config, since each may be named after a subject.
    source = sources[0] if len(sources) == 1 else None
    if not source and any(map(has_config_ending, sources)):
        raise InputError("a config must be given alone. Name the data in its data.path")
    if data:
        overrides = [*overrides, Override("data.path", str(data), str(data))]
    if source and holds_config(source):
        return load_config(source, overrides), FROM_FILES
    if command == "register":
        with mute_notices():  # The run says it all again.
            recipe = cohort_recipe(source, sources, list(map(parse_override, overrides)))
        recipe.note_subject()
        return recipe.config, FROM_FILES
    if fitting:
        recipe = plain_recipe(source, sources, list(map(parse_override, overrides)))
        with add_set_hint_to_errors():
            recipe, given = read_and_suit(recipe)
        return recipe.config, given
    return _config_of_result(sources[0], data, overrides), FROM_FILES


def _config_of_result(source: Path, data: Path | None, overrides: Overrides) -> Config:
    """Return the config that uses a result's model, on the shapes of `data` or else on the result's own."""
    if source.exists() and not is_result(source):
        raise InputError(
            f"{source} is neither a result nor a config. To fit landmarks, run `slddmm fit-linear {source}` "
            f"or `slddmm fit-em {source}`"
        )
    path = str(source.absolute())
    with open_result(source) as result:
        keys = _inherited_keys(result, same_shapes=bool(result.fit and not data))
        if data:
            data_keys = _keys_for_new_shapes(result, data, overrides)
        else:
            data_keys = keys_for_own_shapes(result) | {"path": path}
        keys["data"] = data_keys | {"align": alignment_of(result).method}
        keys["model"] = {"from": path}
    return build_config(source, keys, {}, overrides)


def _inherited_keys(result: ResultFile, same_shapes: bool) -> Keys:
    """Return a result's seed and its sections `simulate` and `bridge`, without the keys that no longer apply."""
    stored = parse_stored_keys(result.config)
    dropped = {"output"} if same_shapes else {"output", *_FOR_OLD_SHAPES}
    keys = {"seed": stored["seed"]} if "seed" in stored else {}
    for section in stored.keys() & {"simulate", "bridge"}:
        keys[section] = {key: value for key, value in stored[section].items() if key not in dropped}
    return keys


def _keys_for_new_shapes(result: ResultFile, data: Path, overrides: Overrides) -> Keys:
    """Return the keys under `data` that prepare the shapes of a new file as the result's own were prepared."""
    spec = parse_stored_data_section(result.config)
    names = _FOR_NEW_SHAPES.split()
    if any(Path(path).suffix.lower() == data.suffix.lower() for path in spec.path):
        names += _FOR_A_FORMAT.split()
    if spec.joins_sides:
        names += ["side", "part", "subject"]

    # The result's sources of covariates serve only if the model needs some, and the new shapes bring none.
    has_new_table = any(parse_override(override).key.startswith("data.covariates") for override in overrides)
    if not (has_new_table or is_result(data)):
        columns = _needed_columns(result, spec)
        if columns and _can_join_new_shapes(spec.covariates):
            names += ["covariates", "subject"]
        if any(f"{{{title}}}" in (spec.from_names or "") for title in columns):
            names += ["from_names", "subject"]

    stored = parse_stored_keys(result.config).get("data") or {}
    keys = {name: stored[name] for name in names if name in stored}
    if spec.reflect == "auto" or (spec.side and not spec.joins_sides):
        keys["reflect"] = "auto"
    if is_result(data):
        keys["unaligned"] = True
        with open_result(data) as new_result:
            if new_result.is_registration:
                keys["reflect"] = find_reflected_names(new_result) or None
    return keys


def _needed_columns(result: ResultFile, spec: DataSpec) -> set[str]:
    """Return the covariates that new shapes must have: for the model's effects, its clock and the joining of sides."""
    columns = set(result.effects.design.covariate_titles) - set(SIZE_TITLES) if result.effects else set()
    if result.clock:
        columns |= {result.clock.column, result.clock.subject}
    if spec.joins_sides:
        columns |= {str(spec.side), str(spec.subject)}
    return columns


def _can_join_new_shapes(table: CovariateFile | None) -> bool:
    """Tell whether a table still exists and names its rows. One that went by row order has none for other shapes."""
    return bool(table and table.match != "position" and Path(table.path[0]).exists())
