"""Define the subcommand that joins the parts of a sharded run."""

from collections.abc import Sequence
from pathlib import Path

import click

from . import options
from .console import show_notices
from .outcome import finish_command


@click.command("merge")
@click.argument("parts", type=options.PATH, nargs=-1, required=True, metavar="PART.h5...")
@options.output(None)
@options.strict
@options.verbose
@click.pass_context
def merge(
    context: click.Context, parts: Sequence[Path], output: Path, force: bool, strict: bool, verbose: bool
) -> None:
    """Join the parts that `simulate`, `bridge` or `register` wrote with --shard.

    The result is that of one whole run. Give all N parts, in any order. Nothing else is read.
    """
    from ..jobs.job import Run
    from ..jobs.parts import PartFile
    from ..workflows.merge import run_merge

    run = Run(output, force=force, command_line=context.meta[options.COMMAND_LINE])
    with show_notices():
        run_merge([PartFile(path, str(path)) for path in parts], run)
    finish_command(output, verbose, strict)
