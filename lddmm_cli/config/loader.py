"""Load a config, apply `--set`, and write it out again resolved."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from ..io.labels import folded
from ..io.text import text_of
from ..notices import muted
from ..overrides import SELECT, Override
from ..values import BadKey, Place, Typed
from . import yaml_text
from .schema import DEFAULT_MODEL, DEFAULT_NOISE, Data, ModelSpec, Settings, Source, parse_settings

Spec = TypeVar("Spec", bound=Any)
Overrides = Sequence[str | Override]  # Text is KEY=VALUE, as --set takes it.
_SHORT_FOR = {"covariates": "path", "time": "column"}  # Text at such a key stands for a mapping with that entry.


@dataclass(frozen=True)
class Config:
    path: Path | None  # None if it was given as a mapping
    settings: Settings
    lines: dict[str, int]
    overridden: dict[str, str]  # The option that set each key
    from_recipe: bool = False  # Whether all but the overridden keys were proposed for the user

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Add the file and the line to any complaint about a key."""
        try:
            yield
        except BadKey as error:
            keys = error.key, error.key.replace("noise.0", "noise")
            place = next((f", line {self.lines[key]}" for key in keys if key in self.lines), "")
            for x, option in self.overridden.items():
                if any(f"{key}.".startswith(f"{x}.") or x.startswith(f"{key}.") for key in keys):
                    place = f", with {option}"
            raise InputError(f"{self.path or 'config'}{place}: {error}") from None

    def states(self, key: str) -> bool:
        """Tell whether a key's value is the user's own, and not one that a recipe proposed."""
        return not self.from_recipe or key in self.overridden

    def resolved(self, *sections: str) -> str:
        """Return YAML with the defaults written out and the paths absolute; only some `sections`, if named."""
        model = self.settings.model
        tree = plain_values(replace(self.settings, model=model if model.from_ else with_defaults(model)))
        return yaml_text.dump({key: value for key, value in tree.items() if key in sections or not sections})


def overlaid(given: Spec, base: Spec) -> Spec:
    """Return `base`, with the fields that are given in its place."""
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


def load_config(path: Path, overrides: Overrides = ()) -> Config:
    try:
        with path.open("rb") as file:
            raw = file.read(yaml_text.MAX_BYTES + 1)
        if raw.startswith(b"\x89HDF"):
            raise InputError("it is an HDF5 file, and a YAML config is needed")
        if len(raw) > yaml_text.MAX_BYTES:
            raise InputError(f"a config may have {yaml_text.MAX_BYTES:,} bytes at most. Put large arrays in files")
        tree, lines = yaml_text.parse(text_of(raw, path))
    except OSError as error:
        raise InputError(f"the config {path} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if not isinstance(tree, dict | None):
        raise InputError(f"{path} is not a config. For a landmark file, `slddmm init {path}` writes one")
    return configured(path, tree or {}, lines, overrides)


def data_config(path: Path, overrides: Overrides = ()) -> Config:
    """Make a config that only names some landmarks."""
    return configured(path, {"data": {"path": Typed(path)}}, {}, overrides)


def mapping_config(keys: Mapping[str, Any]) -> Config:
    """Make a config of Python values. Its paths are relative to the working directory."""
    return configured(None, as_yaml(keys), {}, ())


def stored_settings(text: str) -> Settings:
    """Return the config that a result holds."""
    return mapping_config(stored_keys(text)).settings


def stored_data(text: str) -> Data:
    """Return the section `data` of the config that a result holds."""
    return _stored(text, "data").data


def stored_seed(text: str) -> int:
    return _stored(text, "seed").seed


def stored_keys(text: str) -> dict[str, Any]:
    return tree if isinstance(tree := yaml_text.parse(text)[0], dict) else {}


def _stored(text: str, key: str) -> Settings:
    return mapping_config({key: stored_keys(text).get(key)}).settings


def as_yaml(value: Any, depth: int = 0) -> Any:
    """Return the value in the types that YAML would have given."""
    if depth > yaml_text.MAX_DEPTH:
        raise InputError(f"config: it is nested more than {yaml_text.MAX_DEPTH} deep, or within itself")
    if isinstance(value, Mapping):
        return {key: as_yaml(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [as_yaml(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def configured(path: Path | None, tree: dict[str, Any], lines: dict[str, int], overrides: Overrides) -> Config:
    config = Config(path, Settings(), lines, {x.key: x.option for x in map(parsed, overrides)})
    tree = with_overrides(tree, overrides)
    with config.blame():
        return replace(config, settings=parse_settings(tree, Place("", path.absolute().parent if path else Path.cwd())))


def parsed(override: str | Override) -> Override:
    if isinstance(override, Override):
        return override
    key, equals, text = (part.strip() for part in override.partition("="))
    try:
        if not equals or not all(key.split(".")) or key.count(".") > yaml_text.MAX_DEPTH:
            raise InputError("write KEY=VALUE, such as model.noise.scale=0.2")
        return Override(key, yaml_text.parse(text)[0], "--set")
    except InputError as error:
        raise InputError(f"--set {override[:80]}: {error}") from None


def with_overrides(tree: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    for key, value, option in map(parsed, overrides):
        if option == SELECT:
            value = _with_other_conditions(value, tree.get("data"))
        try:
            tree = _assigned(tree, key.split("."), _typed(value))
        except InputError as error:
            raise InputError(f"{option} {key[:80]}: {error}") from None
    return tree


def _with_other_conditions(conditions: list[dict[str, Any]], data: Any) -> list[dict[str, Any]]:
    """Add the conditions that a config's section `data` has on other columns."""
    written = data.get("select") if isinstance(data, dict) else None
    titles = {folded(title) for condition in conditions for title in condition}
    others = []
    for condition in written if isinstance(written, list) else [written]:
        if isinstance(condition, dict):
            others += [{title: values} for title, values in condition.items() if folded(str(title)) not in titles]
    return [*others, *conditions]


def _typed(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _typed(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_typed(item) for item in value]
    return Typed(value) if isinstance(value, str) else value


def _assigned(tree: Any, keys: list[str], value: Any) -> Any:
    """Return a copy with one key set: through an alias, the original may stand in other places too."""
    if not keys:
        return value
    key, *rest = keys
    if key.isdecimal():
        items = list(tree) if isinstance(tree, list) else [tree or {}]
        index = int(key[:9])
        if index > len(items):
            raise InputError(f"the list has {len(items)} entries, counted from 0")
        items[index : index + 1] = [_assigned(items[index] if index < len(items) else None, rest, value)]
        return items
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        if len(tree) > 1:
            raise InputError(f"there are {len(tree)} layers; say which, as in model.noise.0.{key}")
        return [_assigned(tree[0], keys, value)]
    tree = tree if isinstance(tree, dict) else {}
    inner = tree.get(key)
    if rest and key in _SHORT_FOR and isinstance(inner, str):
        inner = {_SHORT_FOR[key]: inner}
    return {**tree, key: _assigned(inner, rest, value)}


def plain_values(value: Any) -> Any:
    """Return typed settings as the mappings, lists and scalars that YAML can hold."""
    if is_dataclass(value):
        # Of the reading options, which are many and seldom needed, only those that were set are shown.
        hidden = {x.name for x in fields(Source) if isinstance(value, Source) and getattr(value, x.name) == x.default}
        shown = [x for x in fields(value) if x.name not in hidden and not getattr(value, x.name) is x.default is None]
        return {x.name.rstrip("_"): plain_values(getattr(value, x.name)) for x in shown}
    if isinstance(value, dict):
        return {key: plain_values(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [plain_values(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray) else value


def is_config(path: Path) -> bool:
    return path.suffix.lower() in (".yaml", ".yml")


def holds_config(path: Path) -> bool:
    """Tell a config of any name from landmarks, by its sections. A pipe can be read only once, and counts as one."""
    if is_config(path) or not path.is_file():
        return is_config(path) or (path.exists() and not path.is_dir())
    sections = [x.name for x in fields(Settings)]
    with suppress(OSError, InputError), muted():
        if path.stat().st_size <= yaml_text.MAX_BYTES:
            text = text_of(path.read_bytes(), path)
            return bool(re.search(rf"\b({'|'.join(sections)})\W? *:", text) and stored_keys(text).keys() & sections)
    return False
