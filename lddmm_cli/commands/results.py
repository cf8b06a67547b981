"""Define the subcommands that read a result, and print or write what it holds."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import click

from ..export.names import EXPORT_PARTS, RESULT_ONLY_PARTS
from ..overrides import Override
from . import options
from .console import print_json, show_notices


@click.command("info")
@click.argument("file", type=options.PATH)
@options.overrides
@options.as_json
def info(file: Path, overrides: Sequence[str], as_json: bool) -> None:
    """Say what a landmark file, a config or a result holds.

    For a result, it prints the whole summary. A config is checked in full, and nothing is computed. For a landmark
    file, --set gives the keys under `data` that say how to read it.
    """
    from ..io.results.file import open_result
    from ..report.facts import append_file_facts, summarise_facts
    from ..report.findings import summarise
    from ..workflows.info import run_info

    with show_notices():
        facts = run_info(file, overrides)
    if as_json:
        print_json(facts)
    elif facts["kind"] == "result":
        with open_result(file) as result:
            click.echo(append_file_facts(facts, summarise(result)))
    else:
        click.echo(summarise_facts(facts))


@click.command("report")
@click.argument("result", type=options.PATH)
@options.output("<stem>.html")
@click.option("--by", multiple=True, metavar="COVARIATE", help="Also colour the specimens by this. Repeat for more.")
@options.covariates
@options.links
@options.units
@options.flip_y
@options.surface
@options.lender
@options.overrides
@options.jobs
def report(
    result: Path,
    output: Path | None,
    links: str | None,
    units: str | None,
    flip_y: bool,
    surface: Path | None,
    source: str | None,
    by: Sequence[str],
    covariates: Override | None,
    overrides: Sequence[str],
    jobs: int | None,
    force: bool,
) -> None:
    """Explain a result in one web page, which works offline."""
    from ..io.receipts import Invocation
    from ..io.results.file import open_result
    from ..outputs.destination import Destination
    from ..prepare.covariates.request import ColumnRequest
    from ..prepare.sources import warn_of_ignored_keys
    from ..warping.lent import LentMesh
    from ..workflows.report import run_report

    destination = Destination.of(output, Path(f"{result.stem}.html"), Invocation("report", (result,)), force)
    request = ColumnRequest(by, overrides=options.with_table(overrides, covariates))
    with show_notices(), open_result(result) as opened:
        opened.require_shapes()
        warn_of_ignored_keys(result, overrides)
        lending = LentMesh(surface, source)
        run_report(
            opened, destination, columns=request, lending=lending, links=links, units=units, flip_y=flip_y, jobs=jobs
        )
    click.echo(f"wrote {destination.path}")


@click.command("compare")
@click.argument("first", type=options.PATH)
@click.argument("second", type=options.PATH)
@options.as_json
def compare(first: Path, second: Path, as_json: bool) -> None:
    """Compare two models by their log-likelihoods of the same shapes.

    FIRST and SECOND are bridge, fit-linear or fit-em results. Where a fit held shapes out, only those are used.
    """
    from ..io.results.file import open_result
    from ..report.facts import summarise_comparison
    from ..workflows.compare import run_compare

    with show_notices(), open_result(first) as first_result, open_result(second) as second_result:
        comparison = run_compare(first_result, second_result)
    if as_json:
        print_json(asdict(comparison))
    else:
        click.echo(summarise_comparison(comparison, first_result.name, second_result.name))


@click.command("export")
@click.argument("file", type=options.PATH, metavar="RESULT.h5|CONFIG.yaml|LANDMARKS")
@options.output("<stem>.<what>.csv")
@click.option(
    "--what",
    type=click.Choice(EXPORT_PARTS),
    metavar="PART",
    help="See above.  [default: a fit's template, a simulation's shapes, a bridge's scores, a test's anova]",
)
@click.option("--rank", is_flag=True, help="Put the most unusual shape of a bridge result first.")
@click.option("--wide", is_flag=True, help="Write coordinates with a row for each shape, not for each landmark.")
@click.option("--by", metavar="COVARIATE", help="The groups, for group-means.")
@click.option("--columns", multiple=True, metavar="A,B|all", help="More covariates for the table than were used.")
@options.covariates
@click.option("--shape", metavar="NAME|POSITION", help="Only this shape of a result.")
@options.surface
@options.lender
@options.overrides
def export(
    file: Path,
    output: Path | None,
    what: str | None,
    rank: bool,
    wide: bool,
    by: str | None,
    shape: str | None,
    surface: Path | None,
    source: str | None,
    overrides: Sequence[str],
    columns: Sequence[str],
    covariates: Override | None,
    force: bool,
) -> None:
    """Write landmarks or scores as .csv, .tps or .mrk.json, and surfaces as .ply, .vtk or .vtp.

    A result gives its template, shapes or scores. A config gives its shapes, aligned. A landmark file, folder or
    glob is converted as it stands, and --set gives the keys under `data` that say how to read it.

    \b
    The parts:
      of any shapes  shapes, unit-size, size-corrected, group-means;
                     table, with each one's used covariates, size and ten components;
                     eigenvalues, loadings, and components, which has all the scores
      of a result    template, effects, scores; completed, with gaps filled in
      of a surface   modes and departures too. A mesh has their values on its vertices
      of test -o     anova, pairwise, disparity, symmetry
      with sides     asymmetry, of each specimen; asymmetry-sizes
      of register    matches, with each one's distances; landmarks, as carried to each specimen
    """
    from ..export.request import ExportRequest, default_part
    from ..io.landmarks import format_list
    from ..io.receipts import Invocation
    from ..io.results.file import open_result
    from ..outputs.destination import Destination
    from ..prepare.covariates.request import ColumnRequest
    from ..prepare.sources import holds_result, output_stem
    from ..warping.lent import LentMesh
    from ..workflows.export import run_convert, run_export

    of_results = {
        "--rank": rank,
        f"--what {what}": what in RESULT_ONLY_PARTS,
        "--shape": shape,
        "--surface": surface,
        "--from": source,
    }
    titles = [title.strip() for listed in columns for title in listed.split(",")]
    table = ColumnRequest(overrides=options.with_table(overrides, covariates))
    invocation = Invocation("export", (file,))
    with show_notices():
        if holds_result(file, overrides):
            with open_result(file) as opened:
                what = what or default_part(opened, output)
                default = Path(f"{file.stem}.{what}.{'ply' if surface else 'csv'}")
                destination = Destination.of(output, default, invocation, force)
                request = ExportRequest(what, rank=rank, wide=wide, by=by, shape=shape, columns=titles)
                files = run_export(opened, destination, request, table=table, lending=LentMesh(surface, source))
        elif flags := [flag for flag, value in of_results.items() if value]:
            raise click.UsageError(f"{flags[0]} needs a result, and {file} is none.")
        else:
            default = Path(f"{output_stem(file)}.{what or 'shapes'}.csv")
            destination = Destination.of(output, default, invocation, force)
            request = ExportRequest(what or "shapes", wide=wide, by=by, columns=titles)
            files = run_convert(file, destination, request, table)
    click.echo(f"wrote {format_list(files, 3)}")


COMMANDS = info, report, compare, export
