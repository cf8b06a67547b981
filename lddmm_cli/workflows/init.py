"""Write a starting config for a landmark file, or a folder with an example."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from string import Template

import numpy as np

from ..config import yaml_text
from ..config.loader import mapping_config
from ..config.schema import Data
from ..errors import InputError
from ..io.atomic import check_output, replacing
from ..io.landmarks import Landmarks, listing
from ..io.writers import landmarks_csv, scores_csv
from ..notices import warn
from ..runtime.workers import allowed_cores
from . import example
from .inputs.build import Given, build_problem
from .inputs.dataset import read_alone
from .inputs.observed import Needs
from .inputs.sources import output_stem
from .sizes import check_size
from .suggestions import subject_column, time_column, usable_terms


def run_init(
    data: Path | None, output: Path | None, overrides: Sequence[str], force: bool, covariates: Path | None = None
) -> list[Path]:
    """Without `data`, the example. Returns the files written, the config first."""
    if other := [x for x in overrides if not data or not x.startswith("data.") or x.startswith("data.path")]:
        raise InputError(
            f"--set {other[0]}: init takes only keys that say how to read DATA. Edit the config for others"
        )
    if data:
        if covariates:
            overrides = [f"data.covariates.path={json.dumps(str(covariates), ensure_ascii=False)}", *overrides]
        config = output or Path(f"{output_stem(data)}.yaml")
        contents = {config: _config_for(data, config, overrides).encode()}
    else:
        config = (output or Path("example")) / "fit.yaml"
        contents = _example(config)
    with suppress(OSError):  # The check below says what is wrong.
        config.parent.mkdir(parents=True, exist_ok=True)
    for path in contents:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another place with -o, or replace it with --force")
        check_output(path, filter(None, [data, covariates]))
    for path, content in contents.items():
        with replacing(path) as file:
            file.write(content)
    return list(contents)


def warn_if_unfit(landmarks: Landmarks, align: str) -> None:
    """Say now what `fit-em` would say to these shapes, under the config that `init` writes."""
    landmarks = landmarks.take(np.flatnonzero(~landmarks.empty))
    keys, _ = yaml_text.parse(_recipe(landmarks.shapes.shape, "", align))
    settings = mapping_config(keys).settings
    try:
        problem = build_problem(settings, Needs(data=True, fitting=True), Given(prepared=landmarks))
        check_size("fit-em", settings, problem, allowed_cores())
    except InputError as error:
        warn(f"fit-em would refuse these shapes: {error}")


def _config_for(data: Path, config: Path, overrides: Sequence[str]) -> str:
    loaded, landmarks = read_alone(data, ["data.align=rigid", *overrides])
    warn_if_unfit(landmarks, loaded.settings.data.align)
    spec, resolved = loaded.settings.data, yaml_text.parse(loaded.resolved("data"))[0]["data"]
    named = {x.partition("=")[0].strip().split(".")[1] for x in overrides} - {"align"}
    relative = not data.is_absolute()
    keys = {"path": _from(config, data, relative), **{key: value for key, value in resolved.items() if key in named}}
    if spec.covariates:
        path = _from(config, Path(spec.covariates.path[0]), relative)
        keys["covariates"] = path if len(keys["covariates"]) == 1 else keys["covariates"] | {"path": path}
    if subject := spec.subject or subject_column(landmarks):
        keys["subject"] = subject
    effects, text = _effects(landmarks, replace(spec, subject=subject)), yaml_text.dump(keys, block=True)
    if subject and not spec.time and (time := time_column(landmarks, subject)):
        text += f"# {yaml_text.dump({'time': time}, block=True).strip()}  # follows each subject through time"
    return _recipe(landmarks.shapes.shape, text, spec.align, effects)


def _from(config: Path, file: Path, relative: bool) -> str:
    """The file's path, as the config is to give it."""
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        if relative:
            return os.path.relpath(file.resolve(), config.resolve().parent)
    return str(file.absolute())


def _effects(landmarks: Landmarks, spec: Data) -> str:
    """The lines for `model.effects`. Columns that merely came with the landmarks are only offered."""
    terms, others = usable_terms(landmarks, spec)
    if not (terms or spec.covariates):
        return ""
    left = f"  # Left out, as names, or as incomplete, collinear or too many: {listing(map(ascii, others), 20)}\n"
    return (
        '  # What the mean shape depends on. `slddmm test` takes them in order. Also: log_size, "a:b", factor(a)\n'
        + left * bool(others)
        + f"  {'' if spec.covariates else '# '}effects: {yaml_text.dump(terms, width=10**6)}"
    )


def _recipe(shape: tuple[int, ...], data: str, align: str, effects: str = "") -> str:
    what, text = "{} shapes of {} landmarks in {}-D".format(*shape), (example.TEMPLATES / "start.yaml").read_text()
    return Template(text).substitute(what=what, data="\n  ".join(data.splitlines()), align=align, effects=effects)


def _example(config: Path) -> dict[Path, bytes]:
    outlines, study, (damaged, picture) = example.outlines(), example.study(), example.damaged()
    growth = example.growth()
    texts = {
        config: _recipe(outlines.shapes.shape, "path: synthetic_callosa.csv", "rigid"),
        config.with_name("synthetic_callosa.csv"): landmarks_csv(outlines),
        config.with_name("generate.yaml"): example.GENERATOR.read_text(),
        config.with_name("synthetic_study.csv"): landmarks_csv(study),
        config.with_name("synthetic_covariates.csv"): scores_csv(study.names, study.covariates),
        config.with_name("synthetic_growth.csv"): landmarks_csv(growth),
        config.with_name("synthetic_visits.csv"): scores_csv(growth.names, growth.covariates),
        config.with_name("damaged.csv"): landmarks_csv(damaged),
    }
    return {path: text.encode() for path, text in texts.items()} | {config.with_name("damaged.png"): picture}
