"""Which problem each job builds from a config, and where its result goes by default."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ...config.loader import Config, is_config, load_config
from ...config.schema import Settings
from ...core.model import Array
from ...io.landmarks import Landmarks
from ...io.results import is_result
from ...notices import warn
from ...shapes.alignment import procrustes
from ...shapes.statistics import mean_shape
from .build import FROM_FILES, Given, aligned_data, build_problem, input_files
from .dataset import read_alone
from .problem import Problem


def problem_for(command: str, config: Config, output: Path | None = None, given: Given = FROM_FILES) -> Problem:
    settings = config.settings
    if command == "simulate" and output and _simulates_own_data(settings, output):
        settings = replace(settings, data=replace(settings.data, path=()))
    return build_problem(
        settings, command != "simulate", command.startswith("fit"), held_share(command, settings), given
    )


def held_share(command: str, settings: Settings) -> float:
    return settings.fit_em.holdout if command == "fit-em" else 0.0


def first_problem(config: Config) -> Problem:
    """The problem with its data, unless there are none or they are still to be simulated."""
    output = default_output("simulate", config)
    pending = _simulates_own_data(config.settings, output) and not output.exists()
    with config.blame():
        return problem_for("bridge" if config.settings.data.path and not pending else "simulate", config, output)


def holds_result(path: Path, overrides: Sequence[str]) -> bool:
    """Whether to open it as one. A result takes no `--set`."""
    if is_result(path) and overrides:
        warn(f"--set is ignored: it is for a config or a landmark file, and {path} is a result")
    return is_result(path)


def output_stem(source: Path) -> str:
    """For what is made from a file, a folder or a glob."""
    stem = source.absolute().stem
    return "shapes" if set(stem) & set("*?[") else stem


def shapes_of(path: Path, overrides: Sequence[str]) -> tuple[Landmarks, Array, list[Path]]:
    """A config's aligned shapes, or a landmark file's as they stand; their template; and the files behind them."""
    if is_config(path):
        config = load_config(path, overrides)
        with config.blame():
            return *aligned_data(config.settings), [path, *input_files(config.settings)]
    config, data = read_alone(path, ["data.drop_closing_point=false", *overrides])
    shapes = procrustes(data.shapes, config.settings.data.align).align(data.shapes)
    return replace(data, shapes=shapes), mean_shape(shapes), input_files(config.settings)


def default_output(command: str, config: Config) -> Path:
    assert config.path
    section = getattr(config.settings, command.replace("-", "_"))
    return Path(section.output or f"{config.path.stem}.{command}.h5")


def _simulates_own_data(settings: Settings, output: Path) -> bool:
    """One config may simulate, from a template that it gives, the very data that its other commands fit."""
    paths = [Path(path).resolve() for path in settings.data.path]
    return paths == [output.resolve()] and not isinstance(settings.model.template, str | None)
