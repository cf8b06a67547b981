"""Load a config, apply the command line's overrides to it, and write it out again with its defaults filled in.

A config is first a *tree*: the nested mappings, lists and scalars that YAML gives. Overrides such as --set change the
tree, which is then parsed into typed `Settings`. A *dotted key* such as "model.noise.0.scale" is a path into the tree.
"""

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
from ..io.labels import normalise_label
from ..io.text import decode_text
from ..notices import mute_notices
from ..overrides import SELECT, Override
from ..values import CommandLineText, ConfigKeyError, ConfigPlace
from . import yaml_text
from .schema import (
    DEFAULT_MODEL,
    DEFAULT_NOISE,
    DataSpec,
    FileSpec,
    KernelSpec,
    LayerSpec,
    ModelSpec,
    Settings,
    parse_settings,
)

# A part of the model's section, in which None means "not given"
Spec = TypeVar("Spec", ModelSpec, KernelSpec, LayerSpec)
Overrides = Sequence[str | Override]  # Text is KEY=VALUE, as --set takes it.

# Text at one of these keys is short for a mapping with this one entry: "time: age" is "time: {column: age}".
_SHORTHAND_ENTRIES = {"covariates": "path", "time": "column"}

_HDF5_SIGNATURE = b"\x89HDF"

# An error quotes only so many characters of an override. A round number.
_MAX_QUOTED_LENGTH = 80

# Only so many digits of a list's index are read. A bound: Python refuses huge integers, and no list is so long.
_MAX_INDEX_DIGITS = 9


@dataclass(frozen=True)
class Config:
    """Hold a config's settings, and where each came from, so that an error can point there."""

    path: Path | None  # Of its file. None if it was given as a mapping.
    settings: Settings
    lines: dict[str, int]  # The line of the file on which each dotted key stands
    overridden: dict[str, str]  # For each dotted key that the command line set, the option that set it
    from_recipe: bool = False  # Whether all but the overridden keys were proposed for the user

    @contextmanager
    def locate_key_errors(self) -> Iterator[None]:
        """Turn a `ConfigKeyError` from within the block into an `InputError` that says where the key was set.

        The message then starts with the config's file, and with the key's line or the option that overrode it.
        """
        try:
            yield
        except ConfigKeyError as error:
            raise InputError(f"{self.path or 'config'}{self._locate(error.key)}: {error}") from None

    def _locate(self, key: str) -> str:
        """Return where a dotted key was set, such as ", with --set" or ", line 7", or "" if that is not known."""
        spellings = key, key.replace("noise.0", "noise")  # A single layer may be written without a list.

        for overridden_key, option in reversed(self.overridden.items()):
            if any(_are_nested(spelling, overridden_key) for spelling in spellings):
                return f", with {option}"
        for spelling in spellings:
            if spelling in self.lines:
                return f", line {self.lines[spelling]}"
        return ""

    def is_set_by_user(self, key: str) -> bool:
        """Tell whether a dotted key's value is the user's own, and not one that a recipe proposed."""
        return not self.from_recipe or key in self.overridden

    def to_resolved_yaml(self, *sections: str) -> str:
        """Return the config as YAML text, with its defaults written out and its paths absolute.

        If some `sections` are named, such as "seed" and "data", the others are left out.
        """
        model = self.settings.model
        if not model.from_:
            model = with_defaults(model)
        tree = settings_to_tree(replace(self.settings, model=model))
        if sections:
            tree = {section: keys for section, keys in tree.items() if section in sections}
        return yaml_text.dump(tree)


def _are_nested(first_key: str, second_key: str) -> bool:
    """Tell whether two dotted keys are the same, or one lies within the other."""
    return f"{first_key}.".startswith(f"{second_key}.") or second_key.startswith(f"{first_key}.")


def with_defaults(spec: ModelSpec, base: ModelSpec = DEFAULT_MODEL) -> ModelSpec:
    """Return a model's keys with those that `spec` leaves out taken from `base`.

    The layers of noise are paired by their order. One that has no partner in `base`, or is of another type than its
    partner, inherits nothing and is filled from `DEFAULT_NOISE`.
    """
    base_layers = base.noise or ()
    layers = []
    for index, layer in enumerate(spec.noise or base_layers):
        has_partner = index < len(base_layers) and layer.type in (None, base_layers[index].type)
        base_layer = base_layers[index] if has_partner else DEFAULT_NOISE
        layers.append(overlay_spec(layer, base_layer))

    kernel = overlay_spec(spec.kernel, base.kernel)
    return replace(overlay_spec(spec, base), kernel=kernel, noise=tuple(layers))


def overlay_spec(spec: Spec, base: Spec) -> Spec:
    """Return a copy of `base` in which each field is replaced by that of `spec`, unless the latter is None."""
    changes = {}
    for field in fields(spec):
        value = getattr(spec, field.name)
        if value is not None:
            changes[field.name] = value
    return replace(base, **changes)


# Making a config


def load_config(path: Path, overrides: Overrides = ()) -> Config:
    """Read the YAML config at a `path`, apply the command line's `overrides`, and check every key."""
    try:
        tree, lines = yaml_text.parse(_read_config_text(path))
    except OSError as error:
        raise InputError(f"the config {path} cannot be read: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None

    if not isinstance(tree, dict | None):
        raise InputError(f"{path} is not a config. For a landmark file, `slddmm init {path}` writes one")
    return build_config(path, tree or {}, lines, overrides)


def _read_config_text(path: Path) -> str:
    """Return a config file's text. A result that was given by mistake is refused, and so is a file that is too long."""
    with path.open("rb") as file:
        content = file.read(yaml_text.MAX_BYTES + 1)
    if content.startswith(_HDF5_SIGNATURE):
        raise InputError("it is an HDF5 file, and a YAML config is needed")
    if len(content) > yaml_text.MAX_BYTES:
        raise InputError(f"a config may have {yaml_text.MAX_BYTES:,} bytes at most. Put large arrays in files")
    return decode_text(content, path)


def config_for_landmark_file(path: Path, overrides: Overrides = ()) -> Config:
    """Make a config whose data.path is this file of landmarks, and which has no other keys but the `overrides`."""
    tree = {"data": {"path": CommandLineText(path)}}
    return build_config(path, tree, lines={}, overrides=overrides)


def config_from_mapping(keys: Mapping[str, Any]) -> Config:
    """Make a config from a nested mapping of Python values. Its paths are relative to the working directory."""
    return build_config(None, to_yaml_types(keys), lines={}, overrides=())


def build_config(path: Path | None, tree: dict[str, Any], lines: dict[str, int], overrides: Overrides) -> Config:
    """Apply some overrides to a tree of keys, check every key, and return the config.

    Parameters
    ----------
    path
        The config's file, which errors name and from whose folder relative paths start. With None, they start from the
        working directory.
    tree
        The keys, as YAML gives them. It is not changed.
    lines
        The line of the file on which each dotted key stands, for errors. It may be empty.
    overrides
        The values that take the place of the tree's, in order.
    """
    parsed_overrides = [parse_override(override) for override in overrides]
    option_by_key = {override.key: override.option for override in parsed_overrides}
    config = Config(path, Settings(), lines, option_by_key)
    tree = apply_overrides(tree, parsed_overrides)

    folder = path.absolute().parent if path else Path.cwd()
    with config.locate_key_errors():
        settings = parse_settings(tree, ConfigPlace("", folder))
    return replace(config, settings=settings)


def has_config_ending(path: Path) -> bool:
    """Tell whether a path ends in .yaml or .yml. The file is not looked at."""
    return path.suffix.lower() in (".yaml", ".yml")


def holds_config(path: Path) -> bool:
    """Tell whether a file is a config and not landmarks: by its ending, or else by having one of a config's sections.

    A pipe can be read only once, so it counts as a config without being looked at.
    """
    if has_config_ending(path):
        return True
    if not path.is_file():
        return path.exists() and not path.is_dir()

    with suppress(OSError, InputError), mute_notices():
        if path.stat().st_size <= yaml_text.MAX_BYTES:
            return _has_config_section(decode_text(path.read_bytes(), path))
    return False


def _has_config_section(text: str) -> bool:
    """Tell whether `text` is YAML with a section of a config, such as `data` or `model`, among its top-level keys.

    Text that names a section and is not valid YAML raises an `InputError`.
    """
    sections = [field.name for field in fields(Settings)]
    # A search for the words spares most landmark files the far slower parsing.
    if not re.search(rf"\b({'|'.join(sections)})\W? *:", text):
        return False
    return bool(parse_stored_keys(text).keys() & sections)


# The config that a result has stored


def parse_stored_keys(text: str) -> dict[str, Any]:
    """Return the unchecked tree of keys in a config's YAML text, such as a result stores. It is {} if no mapping."""
    tree, _ = yaml_text.parse(text)
    return tree if isinstance(tree, dict) else {}


def parse_stored_settings(text: str) -> Settings:
    """Parse the YAML text of the config that a result has stored, and return all its settings."""
    return config_from_mapping(parse_stored_keys(text)).settings


def parse_stored_data_section(text: str) -> DataSpec:
    """Return the section `data` from the YAML text of a result's config. The other sections are not checked."""
    return _parse_one_section(text, "data").data


def parse_stored_seed(text: str) -> int:
    """Return the random seed from the YAML text of a result's config. The other keys are not checked."""
    return _parse_one_section(text, "seed").seed


def _parse_one_section(text: str, section: str) -> Settings:
    """Return the default settings, but with one top-level key as a config's text has it."""
    value = parse_stored_keys(text).get(section)
    return config_from_mapping({section: value}).settings


# Overrides


def parse_override(override: str | Override) -> Override:
    """Parse the KEY=VALUE of --set, whose value is YAML, into an `Override`. Return one that is parsed already."""
    if isinstance(override, Override):
        return override

    key, equals_sign, value_text = override.partition("=")
    key = key.strip()
    is_well_formed = equals_sign and all(key.split(".")) and key.count(".") <= yaml_text.MAX_DEPTH
    try:
        if not is_well_formed:
            raise InputError("write KEY=VALUE, such as model.noise.scale=0.2")
        value, _ = yaml_text.parse(value_text.strip())
    except InputError as error:
        raise InputError(f"--set {override[:_MAX_QUOTED_LENGTH]}: {error}") from None
    return Override(key, value, "--set")


def apply_overrides(tree: dict[str, Any], overrides: Overrides) -> dict[str, Any]:
    """Return a config's tree of keys with each override applied in turn. The `tree` that is given is not changed.

    An override replaces its key, except that --select keeps the tree's conditions on other columns.
    """
    for override in overrides:
        key, value, option = parse_override(override)
        if option == SELECT:
            value = _with_other_conditions(value, tree.get("data"))
        try:
            tree = _set_key(tree, key.split("."), _mark_as_command_line(value))
        except InputError as error:
            raise InputError(f"{option} {key[:_MAX_QUOTED_LENGTH]}: {error}") from None
    return tree


def _with_other_conditions(conditions: list[dict[str, Any]], data_section: object) -> list[dict[str, Any]]:
    """Return the `conditions` of --select, after those that a tree's section `data` has on other columns."""
    selections = data_section.get("select") if isinstance(data_section, dict) else None
    if not isinstance(selections, list):
        selections = [selections]
    overridden_titles = {normalise_label(title) for condition in conditions for title in condition}

    other_conditions = []
    for selection in selections:
        if not isinstance(selection, dict):
            continue
        for title, values in selection.items():
            if normalise_label(str(title)) not in overridden_titles:
                other_conditions.append({title: values})
    return [*other_conditions, *conditions]


def _mark_as_command_line(value: object) -> object:
    """Return a value with all its text marked as `CommandLineText`, whose paths start from the working directory."""
    if isinstance(value, dict):
        return {key: _mark_as_command_line(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_mark_as_command_line(item) for item in value]
    if isinstance(value, str):
        return CommandLineText(value)
    return value


def _set_key(tree: object, key_parts: list[str], value: object) -> Any:
    """Return a copy of a tree with a `value` at the dotted key that has these parts. What is missing is created.

    The tree itself must not change, since through a YAML alias it may stand in other places too.
    """
    if not key_parts:
        return value
    name, *inner_parts = key_parts
    if name.isdecimal():
        return _set_item(tree, int(name[:_MAX_INDEX_DIGITS]), inner_parts, value)

    # A list of one mapping needs no index: model.noise.scale is model.noise.0.scale.
    if isinstance(tree, list) and tree and isinstance(tree[0], dict):
        if len(tree) > 1:
            raise InputError(f"there are {len(tree)} layers; say which, as in model.noise.0.{name}")
        return [_set_key(tree[0], key_parts, value)]

    mapping = tree if isinstance(tree, dict) else {}
    subtree = mapping.get(name)
    if inner_parts and name in _SHORTHAND_ENTRIES and isinstance(subtree, str):
        subtree = {_SHORTHAND_ENTRIES[name]: subtree}
    return {**mapping, name: _set_key(subtree, inner_parts, value)}


def _set_item(tree: object, index: int, inner_parts: list[str], value: object) -> list[object]:
    """Return a copy of a list with a `value` set within one item, which may be a new one just past its end.

    A tree that is no list counts as a list of one.
    """
    items = list(tree) if isinstance(tree, list) else [tree or {}]
    if index > len(items):
        raise InputError(f"the list has {len(items)} entries, counted from 0")
    if index == len(items):
        items.append(None)
    items[index] = _set_key(items[index], inner_parts, value)
    return items


# Converting to trees


def to_yaml_types(value: object, depth: int = 0) -> Any:
    """Convert a Python value to the types that YAML would have given: dicts, lists, text and plain numbers.

    Tuples, ranges and arrays become lists, and dates and paths become text. `depth` is how deeply the value is nested.
    """
    if depth > yaml_text.MAX_DEPTH:
        raise InputError(f"config: it is nested more than {yaml_text.MAX_DEPTH} deep, or within itself")
    if isinstance(value, Mapping):
        return {key: to_yaml_types(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [to_yaml_types(item, depth + 1) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def settings_to_tree(value: object) -> Any:
    """Convert typed settings, or any part of them, to the mappings, lists and scalars that YAML can hold.

    A key that was not given and has no default is left out. So is a key for reading a file that has its default, since
    those are many and seldom needed.
    """
    if is_dataclass(value):
        reading_keys = {field.name for field in fields(FileSpec)} if isinstance(value, FileSpec) else set()
        tree = {}
        for field in fields(value):
            item = getattr(value, field.name)
            is_unset = item is None and field.default is None
            is_default_for_reading = field.name in reading_keys and item == field.default
            if not (is_unset or is_default_for_reading):
                tree[field.name.rstrip("_")] = settings_to_tree(item)
        return tree

    if isinstance(value, dict):
        return {key: settings_to_tree(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return [settings_to_tree(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value
