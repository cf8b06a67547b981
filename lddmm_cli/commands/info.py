from collections.abc import Sequence
from pathlib import Path

import click

from . import options
from .console import print_json, showing


@click.command("info")
@click.argument("file", type=options.PATH)
@options.overrides
@options.as_json
def command(file: Path, overrides: Sequence[str], as_json: bool) -> None:
    """Say what a landmark file, a config or a result holds.

    A config is checked in full, and nothing is computed. For a landmark file, --set gives the keys under `data`
    that say how to read it.
    """
    from ..report.facts import describe
    from ..workflows.info import run_info

    with showing():
        facts = run_info(file, overrides)
    if as_json:
        print_json(facts)
    else:
        click.echo(describe(facts))
