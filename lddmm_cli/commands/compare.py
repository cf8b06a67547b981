from dataclasses import asdict
from pathlib import Path

import click

from . import options
from .console import print_json, showing


@click.command("compare")
@click.argument("first", type=options.PATH)
@click.argument("second", type=options.PATH)
@options.as_json
def command(first: Path, second: Path, as_json: bool) -> None:
    """Compare two models by their log-likelihoods of the same shapes.

    FIRST and SECOND are bridge or fit-em results. Where a fit held shapes out, only those are used.
    """
    from ..io.results.file import open_result
    from ..report.facts import verdict
    from ..workflows.compare import run_compare

    with showing(), open_result(first) as a, open_result(second) as b:
        found = run_compare(a, b)
    if as_json:
        print_json(asdict(found))
    else:
        click.echo(verdict(found, a.name, b.name))
