"""Define the subcommand that draws figures."""

from collections.abc import Sequence
from pathlib import Path

import click

from ..overrides import Override
from . import options
from .console import show_notices


def _numbers(context: click.Context, option: click.Parameter, value: str | None) -> list[int] | None:
    """Parse whole numbers with commas between them, such as 2,3."""
    return None if value is None else [click.INT(part, option, context) for part in value.split(",")]


@click.command("plot")
@click.argument("file", type=options.PATH, metavar="RESULT.h5|CONFIG.yaml|LANDMARKS")
@options.output("<stem>[.<kind>].png, or .gif")
@click.option("--kind", metavar="KIND", help="Which figure; see below.")
@click.option(
    "--shape",
    metavar="NAME|POSITION",
    help="Whose bridges, visits, match or departure to draw.  [default: the most unusual shape]",
)
@click.option("--truth", type=options.PATH, help="A result whose noise amplitudes are drawn for comparison.")
@click.option("--by", metavar="COVARIATE", help="What colours the dots, or whose `effects` are drawn.")
@options.covariates
@click.option(
    "--axes", metavar="I,J", callback=_numbers, help="Which components or canonical variates.  [default: 1,2]"
)
@click.option("--magnify", type=float, metavar="TIMES", help="Of an effect, or of the shapes at the ends of an axis.")
@click.option("--principal-axes", "upright", is_flag=True, help="Turn those shapes to lie along their longest axes.")
@click.option("--labels", is_flag=True, help="Name the landmarks.")
@options.links
@options.units
@options.flip_y
@options.surface
@options.lender
@options.overrides
def plot(
    file: Path,
    output: Path | None,
    kind: str | None,
    shape: str | None,
    truth: Path | None,
    flip_y: bool,
    by: str | None,
    labels: bool,
    links: str | None,
    units: str | None,
    overrides: Sequence[str],
    axes: list[int] | None,
    magnify: float | None,
    upright: bool,
    surface: Path | None,
    source: str | None,
    covariates: Override | None,
    force: bool,
) -> None:
    """Draw a result, a config's model and data, or a landmark file.

    \b
    The kinds, with the default first:
      register     matches, data
      simulate     samples, model, density, paths, animation
      fit-linear   fit, data, model, density, covariances, trace, check, errors, measures, scores
      fit-em, test the same
      fit-moments  fit, data, model, density, covariances, trace, check, errors, moments
      bridge       overview, data, model, bridges, guide, scores, animation
      of series    series, animation, data, model; trace and errors of a fit; scores
      a config     setup, data, model
      landmarks    data; --set data.align=rigid superimposes them

    All have `components`, `allometry` and `canonical`. A model with covariates has `effects`,
    and a fit to repeated digitisings `replicates`.
    Shapes with a left and a right have `asymmetry`.

    Shapes that have faces or a closed outline, or are given --surface, have `surface`, `mean`, `modes` and
    `departure` too. In 3-D or after `register`, `surface` is then the default.
    """
    from ..io.results.file import load_model
    from ..plots.scene import Style
    from ..prepare.covariates.request import ColumnRequest
    from ..warping.lent import LentMesh
    from ..workflows.plot import FigureRequest, run_plot

    style = Style(
        truth=load_model(truth) if truth else None,
        flip_y=flip_y,
        by=by,
        labels=labels,
        links=links,
        units=units,
        axes=axes,
        magnify=magnify,
        upright=upright,
    )
    table = ColumnRequest(overrides=options.with_table(overrides, covariates))
    request = FigureRequest(kind, shape, style, LentMesh(surface, source), table)
    with show_notices():
        written = run_plot(file, request, output, truth=truth, force=force)
    click.echo(f"wrote {written}")
