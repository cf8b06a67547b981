"""Define the subcommands that run a task. Each takes a config, or a file that stands for one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ..errors import InputError
from ..overrides import Override
from . import options
from .console import print_json, show_notices
from .outcome import finish_command, require_passed

if TYPE_CHECKING:
    from ..config.loader import Config
    from ..core.shard import Shard
    from ..jobs.job import Job, Run
    from ..model_setup.plan import InMemoryInputs

_SHARED = (
    options.seed,
    options.overrides,
    options.jobs,
    click.option("--scheduler", metavar="ADDRESS|FILE", help="Run on the workers of this Dask scheduler."),
    options.quiet,
)
_LANDMARKS = click.argument("source", type=options.PATH, metavar="LANDMARKS|RESULT.h5|CONFIG.yaml")
_ALL_LANDMARKS = click.argument(
    "source", type=options.PATH, nargs=-1, required=True, metavar="LANDMARKS...|RESULT.h5...|CONFIG.yaml"
)
_MODEL = click.argument("source", type=options.PATH, metavar="FIT.h5|CONFIG.yaml")
_DATA = click.argument("data", type=options.PATH, required=False)
_OUTPUT = options.output("the section's `output`, else <stem>.<command>.h5")
_SHARDED = options.output("the section's `output`, else <stem>.<command>.h5. A shard adds .KofN"), options.shard
_RESUME = click.option("--resume", is_flag=True, help="Go on from the checkpoint if there is one, else start.")
_STUDY = _ALL_LANDMARKS, options.covariates, options.from_names, options.effects, options.align, options.select
_RECIPE = "\n\nGiven landmarks or results, it uses the recipe that `slddmm init` would write."


@contextmanager
def _configured(
    command: str,
    source: Path | tuple[Path, ...],
    overrides: Sequence[str],
    jobs: int | None,
    scheduler: str | None,
    quiet: bool,
    data: Path | None = None,
    output: Path | None = None,
    resume: bool = False,
    force: bool = False,
    **keys: Override | None,
) -> Iterator[tuple["Config", "Run", "InMemoryInputs"]]:
    """Yield a command's config, its way of running and any shapes that were read; and show what the work logs.

    `source` is the command's first argument, which may be several paths. `keys` are the options that stand for config
    keys.
    """
    from ..jobs.job import Run
    from ..recipes.shorthand import config_for
    from ..runtime.workers import keep_freed_memory
    from ..workflows.tasks import fits_model

    keep_freed_memory(shared=command == "register")
    with show_notices(quiet) as console:
        all_overrides: list[str | Override] = [*overrides, *filter(None, keys.values())]
        sources = source if isinstance(source, tuple) else (source,)
        config, given = config_for(command, sources, data, all_overrides, fitting=fits_model(command))
        command_line = click.get_current_context().meta[options.COMMAND_LINE]
        run = Run(
            output, jobs, scheduler, resume=resume, progress=console.progress, force=force, command_line=command_line
        )
        yield config, run, given


def _run(command: str, verbose: bool, strict: bool, shard: "Shard | None" = None, **arguments: Any) -> None:
    """Run a command that writes a result, and print its summary."""
    from ..workflows.register import run_register
    from ..workflows.tasks import configured_output, default_output, run_task

    with _configured(command, **arguments) as (config, run, given):
        named_output = run.output or configured_output(command, config)
        output = named_output or default_output(command, config, arguments.get("data"))
        if shard and not run.output:
            output = output.with_name(f"{output.stem}.{shard.label}{output.suffix}")
        run = replace(run, output=output, has_default_output=not named_output, shard=shard)
        if command == "register":
            run_register(config, run)
        else:
            run_task(command, config, run, given)
    finish_command(output, verbose, strict)


@contextmanager
def _working(command: str, **arguments: Any) -> Iterator["Job"]:
    """Yield the job of a command that prints its findings, and writes a file only if one is named."""
    from ..workflows.tasks import open_job

    with _configured(command, **arguments) as (config, run, given), open_job(command, config, run, given) as job:
        yield job


def _show(findings: Any, text: Callable[[Any], str], as_json: bool, output: Path | None) -> None:
    """Print what a command found: as JSON, or as its `text` with the name of any file that was written."""
    if as_json:
        print_json(asdict(findings))
    else:
        click.echo(text(findings) + (f"\n\nwrote {output}" if output else ""))


def _test(command: str, as_json: bool, output: Path | None, strict: bool, **arguments: Any) -> None:
    """Run `test`: print the tables, and if there is an output, write a fit that holds them."""
    from ..report.tables import anova_text
    from ..workflows.anova import run_test, write_test_result

    if strict and not output:
        raise click.UsageError("--strict needs -o, since the checks are those of the fit that `test` then writes.")
    findings = None
    written = None
    try:
        with _working(command, output=output, **arguments) as job:
            findings = run_test(job)
            if output:
                write_test_result(job, findings)
                written = output
    finally:
        if findings:  # The tables are not lost if the result's model fails.
            _show(findings, anova_text, as_json, written)
    if strict:
        require_passed(job.checks)


def _classify(
    command: str, new: Path | None, as_json: bool, output: Path | None, force: bool, **arguments: Any
) -> None:
    """Run `classify`: print how well the groups are told apart, and write the rows to any output."""
    from ..report.tables import classification_text
    from ..workflows.classify import classify_to_csv, run_classify

    if output and output.suffix.lower() != ".csv":
        raise InputError(f"the output {output} must end in .csv")
    with _working(command, **arguments) as job:
        paths = (str(new.absolute()),) if new else None
        if output:
            findings = classify_to_csv(output, job, paths, force)
        else:
            findings = run_classify(job, paths)
    _show(findings, classification_text, as_json, output)


def _command(name: str, text: str, *parameters: Callable[[Any], Any], run: Callable[..., None] = _run) -> click.Command:
    """Make a subcommand from its help `text`, its own arguments and options, and the function that runs it."""
    function = partial(run, name)
    of_results = [options.strict, options.verbose] if run is _run else []
    for parameter in reversed((*parameters, *of_results, *_SHARED)):
        function = parameter(function)
    return click.command(name, help=text)(function)


COMMANDS = [
    _command(
        "register",
        "Bring meshes, masks or outlines into correspondence. The result serves as landmarks.\n\n"
        "SCANS are folders, files or globs of masks, label maps or meshes, or a file of outlines. Given those, it uses "
        "the config that `slddmm init` would write.\n\n"
        "With --template, the scans are matched to an earlier result, with whose points theirs then correspond. "
        "--shard, --partial and --whole need that.",
        click.argument("source", type=options.PATH, nargs=-1, required=True, metavar="SCANS...|CONFIG.yaml"),
        options.label,
        options.template,
        *_STUDY[1:],
        options.partial,
        *_SHARDED,
        _RESUME,
    ),
    _command("simulate", "Draw shapes, and some whole paths, from a model.", _MODEL, *_SHARDED, options.samples),
    _command("fit-moments", f"Fit a noise model to means and covariances.{_RECIPE}", *_STUDY, _OUTPUT, _RESUME),
    _command(
        "fit-linear",
        f"Fit the linearised model, in seconds: a template and its variation, or a trend.{_RECIPE}",
        *_STUDY,
        options.time,
        options.holdout("fit_linear"),
        _OUTPUT,
    ),
    _command(
        "fit-em",
        f"Fit the nonlinear model by Monte Carlo EM. It pays where shapes vary very much.{_RECIPE}",
        *_STUDY,
        options.time,
        options.holdout("fit_em"),
        _OUTPUT,
        _RESUME,
    ),
    _command(
        "bridge",
        "Score shapes under a model, forecast visits, and sample the paths that lead to them.\n\n"
        "The shapes are those of DATA, or else the fit's own. If the fit's came from `register`, DATA may be raw masks "
        "or meshes.",
        _MODEL,
        _DATA,
        options.covariates,
        options.forecast,
        options.label,
        options.partial,
        *_SHARDED,
    ),
    _command(
        "test",
        "Test whether shape depends on each of the effects, and where.\n\n"
        f"It prints a Procrustes ANOVA, and compares the groups of each factor two by two.{_RECIPE}",
        *_STUDY,
        options.time,
        options.sums_type,
        options.as_json,
        options.strict,
        options.output("none. It is a linear fit with the tables in it, for report, plot and export"),
        run=_test,
    ),
    _command(
        "classify",
        "Assign the shapes of NEW to groups, and say how often that is right for left-out ones.\n\n"
        f"It allows for the other effects. Shapes whose group is empty are assigned too.{_RECIPE}",
        _LANDMARKS,
        click.argument("new", type=options.PATH, required=False),
        options.by,
        *_STUDY[1:],
        options.new_covariates,
        options.as_json,
        options.output("none. It is a CSV, with a row for each shape"),
        run=_classify,
    ),
]
