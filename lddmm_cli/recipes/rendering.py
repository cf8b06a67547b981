"""Write a recipe as the commented YAML that `init` gives a user to edit."""

import os
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from ..config import yaml_text
from ..config.loader import settings_to_tree
from ..io.landmarks import format_list
from .recipe import USUAL_MODEL, Keys, Recipe
from .suggestions import offered_lines, time_column

TEMPLATES = files("lddmm_cli") / "templates"
_LANDMARK_LISTS = "sliders", "surface", "pairs", "links", "faces"  # Keys under `data` that may name a file
_REGISTER_HINTS = {
    "label": "# label: [1, 2]            # numbers or names: a part for each. [[1, 2]] joins them. Default: each",
    "landmarks": "# landmarks: FILE          # on one specimen or a few, to be carried to the others",
}


def usual_yaml(shape: tuple[int, ...], data_lines: list[str], align: str = "rigid", effect_lines: str = "") -> str:
    """Return the config of the usual model, for shapes `(n, N, d)` that some lines under `data` read."""
    layers = [f"- {yaml_text.dump_inline(layer)}" for layer in USUAL_MODEL["noise"]]
    words = {key: str(value).lower() for key, value in USUAL_MODEL.items() if key != "noise"}
    return Template((TEMPLATES / "start.yaml").read_text()).substitute(
        words,
        what="{} shapes of {} landmarks in {}-D".format(*shape),
        data="\n  ".join(data_lines),
        align=align,
        effects=effect_lines,
        noise="\n    ".join(layers),
    )


def landmarks_yaml(recipe: Recipe, config: Path) -> str:
    """Return the text of a recipe for landmarks, with its paths as the file `config` is to give them."""
    assert recipe.table
    lines = [*_data_lines(recipe, config), *offered_lines(recipe.table, recipe.data)]
    return usual_yaml(recipe.table.shapes.shape, lines, recipe.data.align, _effect_lines(recipe))


def cohort_yaml(recipe: Recipe, config: Path) -> str:
    """Return the text of a recipe for `register`, with its paths as the file `config` is to give them."""
    assert recipe.table
    section = recipe.config.settings.register
    keys = {key: value for key, value in settings_to_tree(section).items() if key != "points"}
    if section.landmarks and len(section.landmarks.path) == len(keys["landmarks"]) == 1:
        keys["landmarks"] = _path_text(section.landmarks.path[0], recipe, config)
    lines = "".join(_key_text(key, value) for key, value in keys.items()).splitlines()
    settled_keys = {*keys, "label"} if section.sides or section.objects else set(keys)
    lines += [hint for key, hint in _REGISTER_HINTS.items() if key not in settled_keys]

    effect_lines = _effect_lines(recipe)
    text = Template((TEMPLATES / "register.yaml").read_text()).substitute(
        count=len(recipe.table.names),
        data="\n  ".join(_data_lines(recipe, config)),
        align=recipe.data.align,
        points=section.points,
        register="\n  ".join(lines),
        model=f"\nmodel:\n{effect_lines}" if effect_lines else "",
    )
    return text.rstrip() + "\n"


def _data_keys(recipe: Recipe, config: Path) -> Keys:
    """Return the keys under `data` that the recipe or the user set, but for the alignment."""
    spec = recipe.data
    assert recipe.source
    overridden = [override.key.split(".")[1] for override in recipe.overrides if override.key.startswith("data.")]
    are_set = {*recipe.base_keys["data"], *overridden} - {"path", "align"}
    keys = {"path": _path_text(recipe.source, recipe, config)}
    keys |= {key: value for key, value in settings_to_tree(spec).items() if key in are_set}
    return _with_paths_from(config, keys, recipe) | ({"subject": spec.subject} if spec.subject else {})


def _with_paths_from(config: Path, keys: Keys, recipe: Recipe) -> Keys:
    """Return the keys under `data`, with each table's path as the `config` is to give it."""
    spec = recipe.data
    paths: Keys = {
        key: _path_text(keys[key], recipe, config)
        for key in _LANDMARK_LISTS
        if keys.get(key) in spec.landmark_list_files
    }
    if spec.covariates:
        path = _path_text(spec.covariates.path[0], recipe, config)
        has_options = len(keys["covariates"]) > 1
        paths["covariates"] = keys["covariates"] | {"path": path} if has_options else path
    return keys | paths


def _data_lines(recipe: Recipe, config: Path) -> list[str]:
    """Write the keys under `data`, and offer a column of times if the subjects seem to be followed through time."""
    assert recipe.table
    spec = recipe.data
    text = "".join(_key_text(key, value) for key, value in _data_keys(recipe, config).items())
    if spec.subject and not spec.time and (column := time_column(recipe.table, spec.subject)):
        text += f"# {_key_text('time', column).strip()}  # follows each subject through time"
    return text.splitlines()


def _key_text(key: str, value: Any) -> str:
    """Return a key and its value as YAML text, with a list inline and anything else in block style."""
    if isinstance(value, list):
        return f"{key}: {yaml_text.dump_inline(value)}\n"
    return yaml_text.dump({key: value}, block=True)


def _effect_lines(recipe: Recipe) -> str:
    """Write `model.effects`: as the user gave them, or as they are suggested, with the columns that were left out."""
    if not recipe.effects:
        return f"  effects: {yaml_text.dump_inline(list(recipe.config.settings.model.effects or ()))}\n"
    terms, left_out, are_fitted = recipe.effects
    if not (terms or are_fitted):
        return ""

    text = '  # What the mean shape depends on. `slddmm test` takes them in order. Also: log_size, "a:b", factor(a)\n'
    if left_out:
        titles = format_list(map(ascii, left_out), 20)
        text += f"  # Left out, as names, or as incomplete, collinear or too many: {titles}\n"
    comment_sign = "" if are_fitted else "# "
    return text + f"  {comment_sign}effects: {yaml_text.dump_inline(terms)}\n"


def _path_text(file: str | Path, recipe: Recipe, config: Path) -> str:
    """Return a file's path as the `config` is to give it: relative, unless the user named the data absolutely."""
    assert recipe.source
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        if not recipe.source.is_absolute():
            return os.path.relpath(Path(file).resolve(), config.resolve().parent)
    return str(Path(file).absolute())
