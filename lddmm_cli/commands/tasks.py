"""The subcommands that run a task. Each takes a config, or a file that stands for one."""

from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import click

from ..overrides import Override
from . import options
from .console import print_json, showing

_SHARED = (
    options.overrides,
    options.jobs,
    click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on the workers of this Dask scheduler."),
    options.quiet,
)
_LANDMARKS = click.argument("source", type=options.PATH, metavar="LANDMARKS|RESULT.h5|CONFIG.yaml")
_MODEL = click.argument("source", type=options.PATH, metavar="FIT.h5|CONFIG.yaml")
_DATA = click.argument("data", type=options.PATH, required=False)
_OUTPUT = options.output("the section's `output`, else <stem>.<command>.h5")
_RESUME = click.option("--resume", is_flag=True, help="Go on from the checkpoint if there is one, else start.")
_STUDY = _LANDMARKS, options.covariates, options.effects, options.align
_RECIPE = "\n\nGiven landmarks or a result, it uses the recipe that `slddmm init` would write."


def _run(
    command: str, source: Path, overrides: Sequence[str], jobs: int | None, scheduler: str | None, quiet: bool,
    data: Path | None = None, output: Path | None = None, resume: bool = False, as_json: bool | None = None,
    **keys: Override | None,
) -> None:  # fmt: skip
    from ..io.results.file import open_result
    from ..report.effects import anova_table
    from ..report.findings import summarise
    from ..runtime.workers import keep_freed_memory
    from ..workflows.job import Run
    from ..workflows.shorthand import config_for
    from ..workflows.tasks import default_output, run_task

    keep_freed_memory()
    with showing(quiet) as console:
        config = config_for(command, source, data, [*overrides, *filter(None, keys.values())])
        output = (output or default_output(command, config, data)) if as_json is None else None
        found = run_task(command, config, Run(output, jobs, scheduler, resume, console.progress))
    if output:
        with open_result(output) as result:
            click.echo(f"{summarise(result)}\n\nwrote {output}")
    elif as_json:
        print_json(asdict(found))
    else:
        click.echo(anova_table(found))


def _command(name: str, text: str, *parameters: Callable[[Any], Any]) -> click.Command:
    function = partial(_run, name)
    for parameter in reversed((*parameters, *_SHARED)):
        function = parameter(function)
    return click.command(name, help=text)(function)


COMMANDS = [
    _command("simulate", "Draw shapes, and some whole paths, from a model.", _MODEL, _OUTPUT, options.samples),
    _command("fit-moments", f"Fit a noise model to means and covariances.{_RECIPE}", *_STUDY, _OUTPUT, _RESUME),
    _command(
        "fit-linear", f"Fit the linearised model, in seconds: a template and its variation, or a trend.{_RECIPE}",
        *_STUDY, options.time, options.holdout("fit_linear"), _OUTPUT,
    ),
    _command(
        "fit-em", f"Fit the nonlinear model by Monte Carlo EM. It pays where shapes vary very much.{_RECIPE}",
        *_STUDY, options.time, options.holdout("fit_em"), _OUTPUT, _RESUME,
    ),
    _command(
        "bridge", "Score shapes under a model, forecast visits, and sample the paths that lead to them.\n\n"
        "The shapes are those of DATA, or else the fit's own.",
        _MODEL, _DATA, options.covariates, options.forecast, _OUTPUT,
    ),
    _command(
        "test", "Test whether shape depends on each of the effects, and where.\n\n"
        f"It prints a Procrustes ANOVA, with a second p value from the model's own measure of distance.{_RECIPE}",
        *_STUDY, options.time, options.as_json,
    ),
]  # fmt: skip
