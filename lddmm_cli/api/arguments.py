"""Turn the arguments of a Python call into a config, and what stands in for its files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..config.loader import Config, load_config, mapping_config
from ..config.schema import ModelSpec
from ..core.arrays import Array
from ..core.model import Model
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.readers import read_landmarks
from ..io.results.file import ResultFile
from ..model_setup.plan import Given

PathLike = str | os.PathLike[str]
ConfigLike = PathLike | Mapping[str, Any] | None
ShapesLike = ArrayLike | Landmarks | PathLike | Sequence[PathLike] | None

_IN_MEMORY = "(given in Python)"  # What a stored config has where no file was named


def configure(
    shapes: ShapesLike, config: ConfigLike, result: ResultFile | None = None, covariates: Any = None
) -> tuple[Config, Given]:
    """`shapes` take the place of `data.path`, and `covariates` of its table.

    A `result` takes that of `model`, and of `data.align`.
    """
    loaded = _loaded(config)
    data = loaded.settings.data
    model = loaded.settings.model
    paths = paths_of(shapes)
    if shapes is not None:
        data = replace(data, path=paths or (_IN_MEMORY,))
    if covariates is not None:
        data = replace(data, covariates=None)
    if result:
        alignment = result.alignment
        data = replace(data, align=alignment.method if alignment else "none")
        model = ModelSpec(from_=os.path.abspath(result.name) if os.path.isfile(result.name) else _IN_MEMORY)
    settings = replace(loaded.settings, data=data, model=model)
    return replace(loaded, settings=settings), Given(None if paths else shapes, result, covariates=covariates)


def as_they_are(model: Model, shapes: ShapesLike) -> Array:
    """Return the shapes, for a model that has no frame and no labels."""
    found = read_landmarks(paths) if (paths := paths_of(shapes)) else shapes
    array = np.asarray(found.shapes if isinstance(found, Landmarks) else found, float)
    N, d = model.template.shape
    if array.shape[1:] not in [(N, d), (N * d,)]:
        raise InputError(f"the model needs shapes (n, {N}, {d}), but these are {array.shape}")
    return array


def _loaded(config: ConfigLike) -> Config:
    if isinstance(config, str | os.PathLike):
        return load_config(Path(config))
    if config is None or isinstance(config, Mapping):
        return mapping_config(config or {})
    raise InputError(f"config must be the path of a YAML file or a mapping of its keys, not a {type(config).__name__}")


def paths_of(shapes: Any) -> tuple[str, ...]:
    """List the files that `shapes` names, if it names any."""
    items = shapes if isinstance(shapes, list | tuple) else [shapes]
    if all(isinstance(item, str | os.PathLike) for item in items):
        return tuple(str(Path(item).expanduser().absolute()) for item in items)
    return ()
