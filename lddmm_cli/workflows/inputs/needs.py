"""Which problem each job builds from a config, and where its result goes by default."""

from dataclasses import replace
from pathlib import Path

from ...config.loader import Config
from ...config.schema import Settings
from ...config.values import BadKey
from .build import FROM_FILES, Given, build_problem
from .observed import Needs
from .problem import Problem


def problem_for(command: str, config: Config, output: Path | None = None, given: Given = FROM_FILES) -> Problem:
    settings = config.settings
    if command == "simulate" and output and _simulates_own_data(settings, output):
        settings = replace(settings, data=replace(settings.data, path=()))
    if command == "test":  # Its models must be blind to the raters too.
        settings = replace(settings, data=replace(settings.data, replicates=False))
    if command == "fit-moments" and settings.data.time:
        raise BadKey("data.time", "makes series of the shapes, which fit-em fits and fit-moments does not")
    needs = Needs(
        data=command != "simulate",
        fitting=command not in ("simulate", "bridge"),
        holdout=held_share(command, settings),
        forecast=settings.bridge.forecast if command == "bridge" else None,
        series=command not in ("test", "fit-moments"),
    )
    return build_problem(settings, needs, given)


def held_share(command: str, settings: Settings) -> float:
    return settings.fit_em.holdout if command == "fit-em" else 0.0


def first_problem(config: Config) -> Problem:
    """The problem with its data, unless there are none or they are still to be simulated."""
    output = default_output("simulate", config)
    pending = _simulates_own_data(config.settings, output) and not output.exists()
    with config.blame():
        return problem_for("bridge" if config.settings.data.path and not pending else "simulate", config, output)


def default_output(command: str, config: Config) -> Path:
    assert config.path
    section = getattr(config.settings, command.replace("-", "_"))
    return Path(section.output or f"{config.path.stem}.{command}.h5")


def _simulates_own_data(settings: Settings, output: Path) -> bool:
    """One config may simulate, from a template that it gives, the very data that its other commands fit."""
    paths = [Path(path).resolve() for path in settings.data.path]
    return paths == [output.resolve()] and not isinstance(settings.model.template, str | None)
