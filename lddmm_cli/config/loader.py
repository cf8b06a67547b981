"""Load a config, apply `--set`, and write it out again resolved."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..io.readers.text import decode
from . import yaml_text
from .schema import DEFAULT_MODEL, DEFAULT_NOISE, Data, ModelSpec, Settings, Source, parse_settings
from .values import BadKey, Place, Typed

Spec = TypeVar("Spec", bound=Any)


@dataclass(frozen=True)
class Config:
    path: Path | None  # None if it was given as a mapping
    settings: Settings
    lines: dict[str, int]
    overridden: tuple[str, ...]

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Add the file and the line to any complaint about a key."""
        try:
            yield
        except BadKey as error:
            keys = error.key, error.key.replace("noise.0", "noise")
            place = next((f", line {self.lines[key]}" for key in keys if key in self.lines), "")
            if any(f"{key}.".startswith(f"{x}.") or x.startswith(f"{key}.") for x in self.overridden for key in keys):
                place = ", with --set"
            raise InputError(f"{self.path or 'config'}{place}: {error}") from None

    def resolved(self, *sections: str) -> str:
        """YAML with the defaults written out and the paths absolute; only some `sections`, if named."""
        model = self.settings.model
        tree = _plain(replace(self.settings, model=model if model.from_ else with_defaults(model)))
        return yaml_text.dump({key: value for key, value in tree.items() if key in sections or not sections})


def overlaid(given: Spec, base: Spec) -> Spec:
    """`base`, with the fields that are given in its place."""
    return replace(
        base, **{x.name: getattr(given, x.name) for x in fields(given) if getattr(given, x.name) is not None}
    )


def with_defaults(spec: ModelSpec, base: ModelSpec = DEFAULT_MODEL) -> ModelSpec:
    """Fill what `spec` leaves out from `base`, layer by layer. A layer of another type inherits nothing."""
    inherited = base.noise or ()
    layers = []
    for index, layer in enumerate(spec.noise or inherited):
        same = index < len(inherited) and layer.type in (None, inherited[index].type)
        layers.append(overlaid(layer, inherited[index] if same else DEFAULT_NOISE))
    return replace(overlaid(spec, base), kernel=overlaid(spec.kernel, base.kernel), noise=tuple(layers))


def load_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    try:
        with path.open("rb") as file:
            raw = file.read(yaml_text.MAX_BYTES + 1)
        if raw.startswith(b"\x89HDF"):
            raise InputError("it is an HDF5 file, and a YAML config is needed. A config names a result in model.from")
        if len(raw) > yaml_text.MAX_BYTES:
            raise InputError(f"a config may have {yaml_text.MAX_BYTES:,} bytes at most. Put large arrays in files")
        tree, lines = yaml_text.parse(decode(raw)[0])
    except OSError as error:
        raise InputError(f"the config {path} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not isinstance(tree, dict | None):
        raise InputError(f"{path} is not a config. For a landmark file, `slddmm init {path}` writes one")
    return _configured(path, tree or {}, lines, overrides)


def data_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """A config that only names some landmarks."""
    return _configured(path, {"data": {"path": Typed(path)}}, {}, overrides)


def mapping_config(keys: Mapping[str, Any]) -> Config:
    """From the YAML's keys as Python values. Paths are relative to the working directory."""
    return _configured(None, _as_yaml(keys), {}, ())


def stored_data(text: str) -> Data:
    """The section `data` of the config that a result holds."""
    return _stored(text, "data").data


def stored_seed(text: str) -> int:
    return _stored(text, "seed").seed


def _stored(text: str, key: str) -> Settings:
    tree = yaml_text.parse(text)[0]
    return mapping_config({key: tree.get(key) if isinstance(tree, dict) else None}).settings


def _as_yaml(value: Any, depth: int = 0) -> Any:
    """The value in the types that YAML would have given."""
    if depth > yaml_text.MAX_DEPTH:
        raise InputError(f"config: it is nested more than {yaml_text.MAX_DEPTH} deep, or within itself")
    if isinstance(value, Mapping):
        return {key: _as_yaml(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_as_yaml(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _configured(path: Path | None, tree: dict[str, Any], lines: dict[str, int], overrides: Sequence[str]) -> Config:
    keys = []
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        try:
            if not equals or not all(key.split(".")) or key.count(".") > yaml_text.MAX_DEPTH:
                raise InputError("write KEY=VALUE, such as model.noise.scale=0.2")
            tree = _assigned(tree, key.split("."), _typed(yaml_text.parse(text)[0]))
        except InputError as error:
            raise InputError(f"--set {override[:80]}: {error}") from None
        keys.append(key)
    config = Config(path, Settings(), lines, tuple(keys))
    with config.blame():
        return replace(config, settings=parse_settings(tree, Place("", path.absolute().parent if path else Path.cwd())))


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    return Typed(value) if isinstance(value, str) else value


def _assigned(tree: Any, keys: list[str], value: Any) -> Any:
    """A copy with one key set: through an alias, the original may stand in other places too."""
    if not keys:
        return value
    key, *rest = keys
    if key.isdecimal():
        items, index = list(tree) if isinstance(tree, list) else [tree or {}], int(key[:9])
        if index > len(items):
            raise InputError(f"the list has {len(items)} entries, counted from 0")
        items[index : index + 1] = [_assigned(items[index] if index < len(items) else None, rest, value)]
        return items
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        if len(tree) > 1:
            raise InputError(f"there are {len(tree)} layers; say which, as in model.noise.0.{key}")
        return [_assigned(tree[0], keys, value)]
    tree = tree if isinstance(tree, dict) else {}
    return {**tree, key: _assigned(tree.get(key), rest, value)}


def _plain(value: Any) -> Any:
    if is_dataclass(value):
        # Of the reading options, which are many and seldom needed, only those that were set are shown.
        hidden = {x.name for x in fields(Source) if isinstance(value, Source) and getattr(value, x.name) == x.default}
        shown = [x for x in fields(value) if x.name not in hidden and not getattr(value, x.name) is x.default is None]
        return {x.name.rstrip("_"): _plain(getattr(value, x.name)) for x in shown}
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def is_config(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")
