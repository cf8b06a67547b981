from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import click

from . import options
from .console import print_json, showing


@click.command("test")
@click.argument("config", type=options.PATH)
@options.as_json
@options.working
def command(
    config: Path, as_json: bool, overrides: Sequence[str], jobs: int | None, scheduler: str | None, quiet: bool
) -> None:
    """Test whether shape depends on each term of model.effects, and where.

    It prints a Procrustes ANOVA, with a second p value from the model's own measure of distance.
    """
    from ..config.loader import load_config
    from ..report.effects import anova_table
    from ..runtime.workers import keep_freed_memory
    from ..workflows.anova import run_test
    from ..workflows.job import Run

    keep_freed_memory()
    with showing(quiet) as console:
        found = run_test(load_config(config, overrides), Run(jobs=jobs, scheduler=scheduler, progress=console.progress))
    if as_json:
        print_json(asdict(found))
    else:
        click.echo(anova_table(found))
