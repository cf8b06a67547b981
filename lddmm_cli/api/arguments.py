"""Turn the arguments of a Python call into a config, and what stands in for its files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from ..config.loader import Config, build_config, load_config, to_yaml_types
from ..config.schema import ModelSpec
from ..core.arrays import Array
from ..core.model import Model
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.readers import read_landmarks
from ..io.results.file import ResultFile
from ..model_setup.plan import InMemoryInputs
from ..overrides import Override
from ..recipes.landmarks import plain_recipe, read_and_suit

PathLike = str | os.PathLike[str]
ConfigLike = PathLike | Mapping[str, Any]  # A YAML file, or its keys
ShapesLike = ArrayLike | Landmarks | PathLike | Sequence[PathLike]


class DataFrame(Protocol):
    """Stand for a pandas data frame, which the package does not need to import."""

    @property
    def columns(self) -> Any:
        """Return the titles of the frame's columns."""
        ...


CovariatesLike = PathLike | Mapping[str, Any] | DataFrame  # A file, or a column of cells for each title

_IN_MEMORY = "(given in Python)"  # What a stored config has where no file was named
# The config key that each keyword stands for. `holdout` belongs to the section of the fit that is called.
_KEYS = {
    "align": "data.align",
    "by": "classify.by",
    "effects": "model.effects",
    "forecast": "bridge.forecast",
    "label": "register.label",
    "permutations": "test.permutations",
    "points": "register.points",
    "seed": "seed",
    "subject": "data.subject",
    "time": "data.time.column",
}


def keyword_overrides(**keywords: object) -> list[Override]:
    """Return the config keys that a call's keywords set. A keyword that is None sets nothing."""
    return [override for name, value in keywords.items() for override in key_override(_KEYS[name], value, name)]


def key_override(key: str, value: object, keyword: str) -> list[Override]:
    """Return the one override by which a keyword sets a config key, or none if its value is None."""
    return [] if value is None else [Override(key, to_yaml_types(value), f"{keyword}=")]


def split_covariates(covariates: CovariatesLike | None) -> tuple[list[Override], CovariatesLike | None]:
    """Return the override that names a table on disk, or else no override and the table that is in memory."""
    if isinstance(covariates, str | os.PathLike):
        return key_override("data.covariates.path", covariates, "covariates"), None
    return [], covariates


def configure_study(
    shapes: ShapesLike | None,
    config: ConfigLike | None,
    covariates: CovariatesLike | None,
    overrides: Sequence[Override],
) -> tuple[Config, InMemoryInputs]:
    """Return the config of a call that fits a model, and what is in memory. Without a `config`, it is the recipe."""
    if config is not None or shapes is None:
        return configure(shapes, config, covariates=covariates, overrides=overrides)
    table_overrides, table = split_covariates(covariates)
    paths = [Path(path) for path in paths_of(shapes)]
    recipe = plain_recipe(None, paths, [*overrides, *table_overrides])
    recipe, given = read_and_suit(recipe, InMemoryInputs(in_memory(shapes), covariates=table))
    return _with_shapes(recipe.config, shapes), given


def configure(
    shapes: ShapesLike | None,
    config: ConfigLike | None,
    result: ResultFile | None = None,
    covariates: CovariatesLike | None = None,
    overrides: Sequence[Override] = (),
) -> tuple[Config, InMemoryInputs]:
    """Return a call's config with its arguments in it, and what is in memory. No `config` means every key's default.

    `shapes` take the place of `data.path`, and `covariates` that of `data.covariates`. A `result` takes the place of
    `model` and of `data.align`.
    """
    table_overrides, table = split_covariates(covariates)
    loaded = _with_shapes(_load(config, [*overrides, *table_overrides]), shapes)
    data = loaded.settings.data
    model = loaded.settings.model
    if table is not None:
        data = replace(data, covariates=None)
    if result:
        data = replace(data, align=result.alignment.method if result.alignment else "none")
        model = ModelSpec(from_=stored_path(result.name))

    settings = replace(loaded.settings, data=data, model=model)
    return replace(loaded, settings=settings), InMemoryInputs(in_memory(shapes), result, covariates=table)


def stored_path(name: str) -> str:
    """Return what a stored config calls the result of this `name`: its file's path, or words that say it has none."""
    return os.path.abspath(name) if os.path.isfile(name) else _IN_MEMORY


def in_memory(shapes: ShapesLike | None) -> ArrayLike | Landmarks | None:
    """Return the shapes if the argument holds them, or None if it names files."""
    if paths_of(shapes):
        return None
    return cast("ArrayLike | Landmarks | None", shapes)


def _with_shapes(config: Config, shapes: ShapesLike | None) -> Config:
    """Return a config whose `data.path` names these shapes' files, or says that they are in memory."""
    if shapes is None:
        return config
    data = replace(config.settings.data, path=paths_of(shapes) or (_IN_MEMORY,))
    return replace(config, settings=replace(config.settings, data=data))


def as_they_are(model: Model, shapes: ShapesLike) -> Array:
    """Return shapes as an array, unaligned and in their own order of landmarks, for a bare model to score."""
    paths = paths_of(shapes)
    landmarks = read_landmarks(paths) if paths else shapes
    array = np.asarray(landmarks.shapes if isinstance(landmarks, Landmarks) else landmarks, float)
    N, d = model.template.shape
    if array.shape[1:] not in [(N, d), (N * d,)]:
        raise InputError(f"the model needs shapes (n, {N}, {d}), but these are {array.shape}")
    return array


def _load(config: ConfigLike | None, overrides: Sequence[Override]) -> Config:
    """Return the config from a YAML file's path, a mapping of keys or None, with the `overrides` applied."""
    if isinstance(config, str | os.PathLike):
        return load_config(Path(config), overrides)
    if config is None or isinstance(config, Mapping):
        return build_config(None, to_yaml_types(config or {}), {}, overrides)
    raise InputError(f"config must be the path of a YAML file or a mapping of its keys, not a {type(config).__name__}")


def paths_of(shapes: object) -> tuple[str, ...]:
    """Return the absolute paths of the files that an argument names, or nothing if it holds the shapes themselves."""
    items = shapes if isinstance(shapes, list | tuple) else [shapes]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    if len(paths) < len(items):
        return ()
    return tuple(str(Path(path).expanduser().absolute()) for path in paths)
