"""Define the config that a landmark file or a result stands for, where a command is given one in its place."""

from pathlib import Path
from typing import Any

from ..config.loader import Config, Overrides, configured, holds_config, load_config, parsed, stored_data, stored_keys
from ..config.schema import CovariateFile
from ..errors import InputError
from ..io.lookup import SIZES
from ..io.results.file import ResultFile, is_result, open_result
from ..model_setup.plan import FROM_FILES, Given
from ..notices import muted
from ..overrides import Override
from ..prepare.own_frame import alignment_of
from ..prepare.reading import advising_set
from .cohort import cohort_recipe
from .landmarks import plain_recipe, read_and_suit
from .stored import own_data

# Keys under `data` that hold for new shapes too; and those that hold if their file is of the same kind.
_FOR_NEW_SHAPES = "landmarks drop_closing_point resample closed time dim missing curves use_scale match allow_absent"
_FOR_A_FORMAT = "encoding delimiter decimal sheet columns layout points_per_shape dataset axes"


def config_for(
    command: str, source: Path, data: Path | None, overrides: Overrides, *, fitting: bool
) -> tuple[Config, Given]:
    """Return the config that a command's first argument is or stands for, and any shapes that were read to make it.

    Specimens for `register`, and landmarks for a command that is `fitting`, get a recipe. For the other commands the
    source is a result, whose model is used on the shapes of `data`, or else on its own.
    """
    if data:
        overrides = [*overrides, Override("data.path", str(data), str(data))]
    if holds_config(source):
        return load_config(source, overrides), FROM_FILES
    if command == "register":
        with muted():  # The run says it all again.
            recipe = cohort_recipe(source, [source], list(map(parsed, overrides)))
        recipe.note_subject()
        return recipe.config, FROM_FILES
    if fitting:
        recipe = plain_recipe(source, [source], list(map(parsed, overrides)))
        with advising_set():
            recipe, given = read_and_suit(recipe)
        return recipe.config, given
    return _config_of_result(source, data, overrides), FROM_FILES


def _config_of_result(source: Path, data: Path | None, overrides: Overrides) -> Config:
    """Return the config that uses a result's model, on the shapes of `data` or else on the result's own."""
    if source.exists() and not is_result(source):
        raise InputError(
            f"{source} is neither a result nor a config. To fit landmarks, run `slddmm fit-linear {source}` "
            f"or `slddmm fit-em {source}`"
        )
    with open_result(source) as result:
        keys = {key: x for key, x in stored_keys(result.config).items() if key in ("seed", "simulate", "bridge")}
        # These choose among the shapes that the config named.
        dropped = {"output"} if result.fit and not data else {"output", "source", "target", "forecast", "partial"}
        for section in keys.keys() - {"seed"}:
            keys[section] = {key: x for key, x in keys[section].items() if key not in dropped}
        shapes = _new_data(result, data, overrides) if data else own_data(result) | {"path": str(source.absolute())}
        keys |= {"data": shapes | {"align": alignment_of(result).method}, "model": {"from": str(source.absolute())}}
    return configured(source, keys, {}, overrides)


def _new_data(result: ResultFile, data: Path, overrides: Overrides) -> dict[str, Any]:
    """Prepare new shapes as the result's were. Its table of covariates serves only if the model needs one."""
    stored = stored_keys(result.config).get("data") or {}
    first = stored_data(result.config)
    alike = any(Path(path).suffix.lower() == data.suffix.lower() for path in first.path)
    names = [*_FOR_NEW_SHAPES.split(), *(_FOR_A_FORMAT.split() if alike else ())]
    replaced = any(x.key.startswith("data.covariates") for x in map(parsed, overrides))
    needed = set(result.effects.design.needs if result.effects else ()) - set(SIZES)
    needed |= {result.clock.column, result.clock.subject} if result.clock else set()
    if first.joins_sides:
        names = [*names, "side", "part", "subject"]
        needed = needed | {str(first.side), str(first.subject)}
    if needed and _names_rows(first.covariates) and not replaced and not is_result(data):
        names += ["covariates", "subject"]
    if any(f"{{{x}}}" in (first.from_names or "") for x in needed) and not replaced and not is_result(data):
        names += ["from_names", "subject"]
    keys = {key: stored[key] for key in names if key in stored} | ({"unaligned": True} if is_result(data) else {})
    return keys | ({"reflect": "auto"} if first.reflect == "auto" or (first.side and not first.joins_sides) else {})


def _names_rows(table: CovariateFile | None) -> bool:
    """A table that went by row order has no rows for other shapes."""
    return bool(table and table.match != "position" and Path(table.path[0]).exists())
