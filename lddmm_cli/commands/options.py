"""Command-line options that several subcommands take."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

PATH = click.Path(path_type=Path, readable=False)

overrides = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override one config key. The value is YAML."
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
jobs = click.option("--jobs", type=click.IntRange(1, 4096), metavar="N", help="Threads.  [default: the allowed cores]")
quiet = click.option("--quiet", is_flag=True, help="No progress or notes; warnings and the summary stay.")
resume = click.option("--resume", is_flag=True, help="Go on from the checkpoint if there is one, else start.")
flip_y = click.option("--flip-y", is_flag=True, help="Let y grow downwards, as in an image.")
links = click.option(
    "--links", metavar="FILE|LISTS", help='A wireframe, as data.links takes it: "[[1, 2, 3], [2, 5]]". "[]" for none.'
)
units = click.option("--units", metavar="TEXT", help="Of the coordinates, for the axes.  [default: mm for RAS or LPS]")


def output(default: str) -> Callable[[Any], Any]:
    return click.option("-o", "--output", type=PATH, help=f"The file to write.  [default: {default}]")


def working(function: Callable[..., None]) -> Callable[..., None]:
    """The options of a subcommand that runs a config."""
    decorators: list[Callable[[Any], Any]] = [
        overrides,
        jobs,
        click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on the workers of this Dask scheduler."),
        quiet,
    ]
    for decorator in reversed(decorators):
        function = decorator(function)
    return function


def computing(function: Callable[..., None]) -> Callable[..., None]:
    """Those, for one that writes a result."""
    function = output("the section's `output`, else <config stem>.<command>.h5")(working(function))
    return click.argument("config", type=PATH)(function)
