"""Write a starting config for a landmark file, or a folder with an example."""

import os
from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import as_file, files
from pathlib import Path
from string import Template

from ..config import yaml_text
from ..config.loader import load_config, mapping_config
from ..core.simulation import simulate
from ..errors import InputError
from ..io.atomic import check_output, write_text
from ..io.landmarks import Landmarks
from ..io.writers import landmarks_csv
from ..notices import warn
from .inputs.build import Given, build_problem
from .inputs.dataset import read_alone
from .inputs.sources import output_stem
from .sizes import check_size
from .workers import allowed_cores

_TEMPLATES = files("lddmm_cli") / "templates"


def run_init(data: Path | None, output: Path | None, overrides: Sequence[str], force: bool) -> list[Path]:
    """Without `data`, the example. Returns the files written, the config first."""
    if other := [x for x in overrides if not data or not x.startswith("data.") or x.startswith("data.path")]:
        raise InputError(
            f"--set {other[0]}: init takes only keys that say how to read DATA. Edit the config for others"
        )
    if data:
        config = output or Path(f"{output_stem(data)}.yaml")
        contents = {config: _config_for(data, config, overrides)}
    else:
        config = (output or Path("example")) / "fit.yaml"
        contents = _example(config)
    with suppress(OSError):  # The check below says what is wrong.
        config.parent.mkdir(parents=True, exist_ok=True)
    for path in contents:
        if path.exists() and not force:
            raise InputError(f"{path} exists. Choose another place with -o, or replace it with --force")
        check_output(path, [data] if data else [])
    for path, text in contents.items():
        write_text(path, text)
    return list(contents)


def warn_if_unfit(landmarks: Landmarks, align: str) -> None:
    """Say now what `fit-em` would say to these shapes, under the config that `init` writes."""
    keys, _ = yaml_text.parse(_recipe(landmarks.shapes.shape, "", align))
    settings = mapping_config(keys).settings
    try:
        problem = build_problem(settings, needs_data=True, fitting=True, given=Given(prepared=landmarks))
        check_size("fit-em", settings, problem, allowed_cores())
    except InputError as error:
        warn(f"fit-em would refuse these shapes: {error}")


def _config_for(data: Path, config: Path, overrides: Sequence[str]) -> str:
    loaded, landmarks = read_alone(data, ["data.align=rigid", *overrides])
    warn_if_unfit(landmarks, loaded.settings.data.align)
    keys, _ = yaml_text.parse(loaded.resolved("data"))
    named = {x.partition("=")[0].strip().split(".")[1] for x in overrides} - {"align"}
    path = str(data.absolute())
    with suppress(ValueError):  # On Windows, no relative path leads to another drive.
        path = path if data.is_absolute() else os.path.relpath(data.resolve(), config.resolve().parent)
    lines = yaml_text.dump({"path": path, **{k: v for k, v in keys["data"].items() if k in named}}, block=True)
    return _recipe(landmarks.shapes.shape, lines, loaded.settings.data.align)


def _recipe(shape: tuple[int, ...], data: str, align: str) -> str:
    what = "{} shapes of {} landmarks in {}-D".format(*shape)
    indented = "\n  ".join(data.splitlines())
    return Template((_TEMPLATES / "start.yaml").read_text()).substitute(what=what, data=indented, align=align)


def _example(config: Path) -> dict[Path, str]:
    recipe = _TEMPLATES / "generate.yaml"
    with as_file(recipe) as path:
        settings = load_config(path).settings
    model = build_problem(settings, needs_data=False).start()
    shapes = simulate(model, settings.simulate.samples, settings.simulate.steps, settings.seed).round(3)
    table = landmarks_csv(Landmarks(shapes, [f"synthetic{i + 1:02}" for i in range(len(shapes))]))
    return {
        config: _recipe(shapes.shape, "path: synthetic_callosa.csv", "rigid"),
        config.with_name("synthetic_callosa.csv"): table,
        config.with_name("generate.yaml"): recipe.read_text(),
    }
