from pathlib import Path

import click

from . import options
from .console import showing


@click.command("report")
@click.argument("result", type=options.PATH)
@options.output("<stem>.html")
@options.links
@options.units
@options.flip_y
@options.jobs
def command(
    result: Path, output: Path | None, links: str | None, units: str | None, flip_y: bool, jobs: int | None
) -> None:
    """Explain a result in one web page, which works offline."""
    from ..io.results.file import open_result
    from ..report.page.writing import write_report

    output = output or Path(f"{result.stem}.html")
    with showing(), open_result(result) as opened:
        write_report(opened, output, links, units, flip_y, jobs)
    click.echo(f"wrote {output}")
