from collections.abc import Sequence
from pathlib import Path

import click

from . import options
from .console import showing


@click.command("export")
@click.argument("file", type=options.PATH, metavar="RESULT.h5|CONFIG.yaml|LANDMARKS")
@options.output("<stem>.<what>.csv")
@click.option(
    "--what",
    type=click.Choice(["template", "shapes", "completed", "scores", "table"]),
    help="`completed` is the shapes with missing landmarks filled in. "
    "`table` has a row for each shape, with its covariates, size and principal components.  "
    "[default: a fit's template, a simulation's shapes, a bridge's scores]",
)
@click.option("--rank", is_flag=True, help="Put the most unusual shape of a bridge result first.")
@options.overrides
def command(file: Path, output: Path | None, what: str | None, rank: bool, overrides: Sequence[str]) -> None:
    """Write landmarks or scores as .csv, .tps or .mrk.json.

    A result gives its template, shapes or scores. A config gives its shapes, aligned. A landmark file, folder or
    glob is converted as it stands, and --set gives the keys under `data` that say how to read it.
    """
    from ..io.results.file import open_result
    from ..prepare.sources import holds_result, output_stem
    from ..workflows.export import run_convert, run_export, usual_part

    with showing():
        if holds_result(file, overrides):
            with open_result(file) as opened:
                what = what or usual_part(opened)
                output = output or Path(f"{file.stem}.{what}.csv")
                run_export(opened, output, what, rank, inputs=[file])
        elif rank or what not in (None, "shapes", "table"):
            raise click.UsageError(f"{'--rank' if rank else f'--what {what}'} needs a result, and {file} is none.")
        else:
            output = output or Path(f"{output_stem(file)}.{what or 'shapes'}.csv")
            run_convert(file, output, overrides, what or "shapes")
    click.echo(f"wrote {output}")
