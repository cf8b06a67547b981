"""Define the subcommand that writes a starting config, or the example."""

import os
import shlex
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from ..overrides import Override
from . import options
from .console import say, show_notices


@click.command("init")
@click.argument("data", type=options.PATH, required=False)
@options.output("<data stem>.yaml; for --example, the folder `example`")
@options.covariates
@options.from_names
@options.effects
@options.align
@options.time
@options.label
@options.overrides
@click.option("--example", is_flag=True, help="Write a folder with synthetic outlines and masks, and a config.")
def init(
    data: Path | None,
    output: Path | None,
    overrides: Sequence[str],
    example: bool,
    force: bool,
    **keys: Override | None,
) -> None:
    """Write a commented starting config for landmarks, or for a folder of meshes or masks.

    --set gives any keys under `data` that are needed to read it; they go into the config. With --covariates, the
    config also names the column of subjects, if there is one, and gives the other columns an effect.
    """
    from ..workflows.init import run_init

    if example == bool(data):
        raise click.UsageError("Give a landmark file, a folder or --example, but not both.")
    from_options = [override for override in keys.values() if override]
    if from_options and example:
        raise click.UsageError(f"{from_options[0].option} goes with a landmark file. The example has its own.")
    with show_notices():
        written, fit = run_init(data, output, [*overrides, *from_options], force)
    # The files of a folder below the config's are named by that folder.
    config = written[0]
    places = dict.fromkeys(file if file.parent == config.parent else file.parent for file in written)
    click.echo(f"wrote {', '.join(map(str, places))}")
    click.echo(f"next: slddmm {fit} {_quote_for_shell(config)}")
    if fit == "fit-em":
        say("note: these shapes vary so much that the nonlinear fit may pay. `slddmm fit-linear` takes only seconds")


def _quote_for_shell(path: Path) -> str:
    """Quote a path for this system's shell, so that it is never taken for an option."""
    text = os.path.join(os.curdir, path) if str(path).startswith("-") else str(path)
    return subprocess.list2cmdline([text]) if sys.platform == "win32" else shlex.quote(text)
