"""Write the config that suits most landmarks: `init` writes it, and the short commands use it unwritten."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from ..config import yaml_text
from ..config.loader import Config, Overrides, mapping_config, parsed, stored_keys
from ..config.schema import Data
from ..errors import InputError
from ..io.landmarks import Landmarks, listing
from ..io.results.file import ResultFile, is_result, open_result
from ..model_setup.plan import Given, Needs, Plan
from ..notices import muted, warn
from ..overrides import Override
from ..prepare.covariates.titles import note_subject_column, subject_column
from ..prepare.own_frame import alignment_of, mirrored_names
from ..prepare.pipeline import set_up
from ..prepare.reading import read_alone
from ..runtime.memory import Workload
from ..runtime.workers import allowed_cores
from ..shapes.alignment.mirror import WHOLE
from .suggestions import mentions, time_column, usable_terms

TEMPLATES = files("lddmm_cli") / "templates"


def recipe_text(shape: tuple[int, ...], data: str = "", align: str = "rigid", effects: str = "") -> str:
    what = "{} shapes of {} landmarks in {}-D".format(*shape)
    text = (TEMPLATES / "start.yaml").read_text()
    return Template(text).substitute(what=what, data="\n  ".join(data.splitlines()), align=align, effects=effects)


def recipe_keys(data: Path | None, overrides: Overrides) -> dict[str, Any]:
    """Return the recipe as a mapping, with absolute paths. Only the overrides that `init` takes are in it."""
    if not data:
        return stored_keys(recipe_text((0, 0, 0)))
    given = [x for x in map(parsed, overrides) if is_for_recipe(x)]
    with muted():
        text, landmarks, spec = recipe_for(data.absolute(), Path(), given)
    note_guessed_subject(landmarks, spec, given)
    return stored_keys(text)


def note_guessed_subject(landmarks: Landmarks, spec: Data, overrides: Sequence[Override]) -> None:
    if _guesses_subject(spec, overrides):
        note_subject_column(landmarks.covariates)


def _guesses_subject(spec: Data, overrides: Sequence[Override]) -> bool:
    return not spec.subject and not any(x.key == "data.subject" for x in overrides)


def is_for_recipe(override: Override) -> bool:
    return override.key == "model.effects" or (
        override.key.startswith("data.") and not override.key.startswith("data.path")
    )


def recipe_for(data: Path, config: Path, overrides: Sequence[Override]) -> tuple[str, Landmarks, Data]:
    """Write the text of a `config` for the landmarks in `data`, which are returned with the keys that read them."""
    overrides = [Override("data.align", "rigid", "the recipe"), *_as_analysed(data), *overrides]
    loaded, landmarks = read_alone(data, overrides)
    spec = loaded.settings.data
    (text, effects) = study_lines(data, config, overrides, loaded, landmarks)
    text = "\n".join([*text.splitlines(), *mentions(landmarks, spec)])
    return recipe_text(landmarks.shapes.shape, text, spec.align, effects), landmarks, spec


def study_lines(
    data: Path, config: Path, overrides: Sequence[Override], loaded: Config, landmarks: Landmarks
) -> tuple[str, str]:
    """Write the keys under `data`, but for the alignment, and the lines for `model.effects`."""
    spec = loaded.settings.data
    resolved = stored_keys(loaded.resolved("data"))["data"]
    relative = not data.is_absolute()
    named = {x.key.split(".")[1] for x in overrides if x.key.startswith("data.")} - {"align"}
    keys = {
        "path": path_from(config, data, relative),
        **{key: value for key, value in resolved.items() if key in named},
    }
    if spec.covariates:
        path = path_from(config, Path(spec.covariates.path[0]), relative)
        keys["covariates"] = path if len(keys["covariates"]) == 1 else keys["covariates"] | {"path": path}
    for key in named & {"sliders", "surface", "pairs", "links", "faces"}:
        if keys.get(key) in spec.tables:
            keys[key] = path_from(config, Path(keys[key]), relative)
    subject = subject_column(landmarks.covariates) if _guesses_subject(spec, overrides) else spec.subject
    if subject:
        keys["subject"] = subject
    text = "".join(_line(key, value) for key, value in keys.items())
    terms = loaded.settings.model.effects
    if subject and not spec.time and (time := time_column(landmarks, subject)):
        text += f"# {yaml_text.dump({'time': time}, block=True).strip()}  # follows each subject through time"
    if terms is None:
        effects = _effects(landmarks, replace(spec, subject=subject))
    else:
        effects = f"  effects: {yaml_text.inline(list(terms))}\n"
    return text, effects


def _line(key: str, value: Any) -> str:
    if isinstance(value, list):
        return f"{key}: {yaml_text.inline(value)}\n"
    return yaml_text.dump({key: value}, block=True)


def own_data(result: ResultFile) -> dict[str, Any]:
    """Give the keys under `data` that read a result's shapes again from the result itself, as it had them."""
    stored = stored_keys(result.config).get("data") or {}
    clock = result.clock
    keys = {"time": stored.get("time") or clock.column, "subject": clock.subject} if clock else {}
    if result.samples:
        return keys
    if stored.get("side") and stored.get("part", WHOLE) != WHOLE:  # Each subject's sides are one shape by now.
        stored = {key: x for key, x in stored.items() if key not in ("side", "reflect")}
    kept = {key: stored[key] for key in ("subject", "replicates", "rater", "reflect", "side") if key in stored}
    if (alignment := alignment_of(result)).reshapes:
        kept |= {"slide": alignment.criterion, "part": alignment.part}
    keys |= kept | {"align": alignment.method, "unaligned": True, "drop_closing_point": False}
    if result.is_registration and "time" in stored:
        keys["time"] = stored["time"]
    if isinstance(keys.get("reflect"), list) or result.registration:  # A list's positions were the first file's.
        keys["reflect"] = mirrored_names(result) or None
    return keys


def _as_analysed(data: Path) -> list[Override]:
    """A result's shapes keep their alignment, subjects, times and effects."""
    if not is_result(data):
        return []
    with open_result(data) as result:
        keys = {f"data.{key}": value for key, value in own_data(result).items()}
        written = (stored_keys(result.config).get("model") or {}).get("effects") or ()
        if result.is_registration and written:
            keys["model.effects"] = written
        elif result.effects:
            # The model has no nested terms, without which a test would take families for independent shapes.
            keys["model.effects"] = written if "/" in str(written) else list(result.effects.design.terms)
    return [Override(key, value, "its own config") for key, value in keys.items()]


def warn_if_unfit(landmarks: Landmarks, align: str) -> None:
    """Say now what a fit would say to these shapes, under the config that `init` writes."""
    landmarks = landmarks.take(np.flatnonzero(~landmarks.empty))

    settings = mapping_config(stored_keys(recipe_text(landmarks.shapes.shape, align=align))).settings
    refusing = "fit-linear and fit-em"
    try:
        data, setup = set_up(Plan.of(settings, Needs(data=True, fitting=True), Given(screened=landmarks)))
        workload = Workload(settings, data, setup, allowed_cores())
        workload.require("fit-linear", Workload.linear_fit)
        refusing = "fit-em"
        workload.require("fit-em", Workload.em)
    except InputError as error:
        warn(f"{refusing} would refuse these shapes: {error}")


def path_from(config: Path, file: Path, relative: bool) -> str:
    """Return the file's path, as the config is to give it."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        if relative:
            return os.path.relpath(file.resolve(), config.resolve().parent)
    return str(file.absolute())


def _effects(landmarks: Landmarks, spec: Data) -> str:
    """Return the lines for `model.effects`. Columns that merely came with the landmarks are only offered."""
    terms, others = usable_terms(landmarks, spec)
    if not (given := spec.covariates or spec.from_names) and not terms:
        return ""
    left = f"  # Left out, as names, or as incomplete, collinear or too many: {listing(map(ascii, others), 20)}\n"
    return (
        '  # What the mean shape depends on. `slddmm test` takes them in order. Also: log_size, "a:b", factor(a)\n'
        + (left if others else "")
        + f"  {'' if given else '# '}effects: {yaml_text.inline(terms)}\n"
    )
