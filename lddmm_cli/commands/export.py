from pathlib import Path

import click

from . import options


@click.command("export")
@click.argument("result", type=options.PATH)
@options.output("<result stem>.<what>.csv")
@click.option(
    "--what",
    type=click.Choice(["template", "shapes", "completed", "scores"]),
    help="`completed` is the shapes with missing landmarks filled in.  "
    "[default: a fit's template, a simulation's shapes, a bridge's scores]",
)
@click.option("--rank", is_flag=True, help="Put the most unusual shape of a bridge result first.")
def command(result: Path, output: Path | None, what: str | None, rank: bool) -> None:
    """Write a result's template, shapes or scores as .csv, .tps or .mrk.json."""
    from ..io.results import open_result
    from ..workflows.export import run_export, usual_part

    with open_result(result) as opened:
        what = what or usual_part(opened)
        output = output or Path(f"{result.stem}.{what}.csv")
        run_export(opened, output, what, rank, inputs=[result])
    click.echo(f"wrote {output}")
