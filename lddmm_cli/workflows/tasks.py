"""Define the commands that run a config, in one table, and what is done for each before its own work starts.

Such a command is a *task*. `open_job` reserves its output, prepares its data and its model, refuses work that is too
large, and hands it a `Job`.

One config may both simulate shapes and name that simulation as its data, for its other commands to fit. The file is
then the output of `simulate`, and none of its inputs.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from ..cohorts.scan_matching import MatchedScans, match_scans, with_matched_scans
from ..cohorts.scans import ScanList, has_raw_scans, list_scans, require_separable
from ..config.loader import Config
from ..config.schema import Settings
from ..core.shard import WHOLE_RUN
from ..errors import InputError
from ..inference.setup import ModelSetup
from ..io.landmarks import Landmarks
from ..io.results.file import ResultLocation, open_result
from ..io.results.records import Inputs
from ..jobs.checks import inherit_checks
from ..jobs.job import Job, Run, require_room_for_result, reserve_output
from ..model_setup.plan import FROM_FILES, MODEL_ALONE, InMemoryInputs, Plan, TaskNeeds
from ..notices import collect_warnings
from ..outputs.lineage import inputs_named_in_config, with_digests
from ..prepare.data import PreparedData
from ..prepare.pipeline import set_up_data_and_model
from ..prepare.sources import output_stem
from ..runtime.memory import Cost, workload_of
from ..runtime.workers import one_blas_thread, open_pool, report_linear_algebra_errors, thread_count
from ..values import ConfigKeyError
from .anova import run_test
from .bridge import run_bridge
from .classify import run_classify
from .fit_em import run_fit_em
from .fit_linear import run_fit_linear
from .fit_moments import run_fit_moments
from .simulate import run_simulate


class Task(NamedTuple):
    """Describe a command that runs a config."""

    work: Callable[[Job], object]  # It writes a result through the job and returns None, or returns what it found.
    cost: Cost | None  # Estimates its memory and the size of its result. None if it sees to its memory itself.
    needs: Callable[[Settings], TaskNeeds]  # Says what it wants of a config.
    refuses_series: bool = False  # Whether it refuses data that have `data.time`


# `test` and `classify` fit a model that knows no covariate, and that must be blind to the raters too.
_BLIND_MODEL_NEEDS = TaskNeeds(data=True, fitting=True, longitudinal=False, replicates=False, linearised=True)

# What to suggest if the numbers of a job's work go wrong
_NUMERICAL_ADVICE = "Check the model's scales and amplitudes against the data's units, and raise model.observation_sd"


def _linear_fit_needs(settings: Settings) -> TaskNeeds:
    """Return the needs of `fit-linear`, which holds out as much as `fit-em` does unless it has a share of its own."""
    holdout = settings.fit_linear.holdout
    if holdout is None:
        holdout = settings.fit_em.holdout
    return TaskNeeds(data=True, fitting=True, holdout=holdout, linearised=True)


def _classify_needs(settings: Settings) -> TaskNeeds:
    """Return the needs of `classify`: a blind model, and the column of groups."""
    by = settings.classify.by
    columns = (by,) if by else ()
    return _BLIND_MODEL_NEEDS._replace(columns=columns)


TASKS = {
    "simulate": Task(
        work=run_simulate,
        cost=lambda workload: workload.simulation(),
        needs=lambda settings: TaskNeeds(),
    ),
    "fit-moments": Task(
        work=run_fit_moments,
        cost=lambda workload: workload.moments(),
        needs=lambda settings: TaskNeeds(data=True, fitting=True, longitudinal=False),
        refuses_series=True,
    ),
    "fit-linear": Task(
        work=run_fit_linear,
        cost=lambda workload: workload.linear_fit(),
        needs=_linear_fit_needs,
    ),
    "fit-em": Task(
        work=run_fit_em,
        cost=lambda workload: workload.em(),
        needs=lambda settings: TaskNeeds(data=True, fitting=True, holdout=settings.fit_em.holdout),
    ),
    "bridge": Task(
        work=run_bridge,
        cost=lambda workload: workload.bridging(),
        needs=lambda settings: TaskNeeds(data=True, forecast=settings.bridge.forecast),
    ),
    "test": Task(
        work=run_test,
        cost=None,
        needs=lambda settings: _BLIND_MODEL_NEEDS,
    ),
    "classify": Task(
        work=run_classify,
        cost=None,
        needs=_classify_needs,
    ),
}


def run_task(command: str, config: Config, run: Run, given: InMemoryInputs = FROM_FILES) -> object:
    """Run a command of `TASKS` on a config. `given` holds what is in memory already, and stands in for files.

    Return the tables of `test` or `classify`. For any other command, return the file or the buffer of its result.
    """
    with open_job(command, config, run, given) as job:
        findings = TASKS[command].work(job)
        return findings or job.place


@contextmanager
def open_job(command: str, config: Config, run: Run, given: InMemoryInputs = FROM_FILES) -> Iterator[Job]:
    """Prepare a command of `TASKS`, and yield its job. `given` holds what is in memory, and stands in for files.

    The output is reserved, any raw scans are matched, the data and the model are set up, and work that cannot fit in
    memory or on the disk is refused. Within the block the workers are running, warnings are collected, and an error
    about a key is traced to its place in the config.
    """
    threads = thread_count(run.jobs)
    with one_blas_thread(), collect_warnings() as warnings, config.locate_key_errors():
        whole_output = _output_of_whole_run(command, config, run)
        plan = plan_for(command, config, whole_output, given)
        inputs = _list_inputs(config, plan, whole_output)

        with reserve_output(command, run, inputs) as place:
            scan_list = list_scans(plan, config.settings, run.shard) if has_raw_scans(plan) else None
            scans = None
            if scan_list and run.shard:
                require_separable(plan, config.settings)
                inputs = scan_list.drop_files_of_other_shards(inputs)
            if scan_list and scan_list.rows:
                scans = _match_own_scans(plan, config.settings, scan_list, run=run, threads=threads)
                plan = with_matched_scans(plan, scans)

            if scan_list and not scan_list.rows:  # A shard that has none of the scans
                data, setup = set_up_data_and_model(replace(plan, needs=MODEL_ALONE))
            else:
                data, setup = set_up_data_and_model(plan)

            if not plan.needs.data:  # A simulation stores no specimen's file.
                inputs = replace(inputs, private=[])
            inputs = with_digests(inputs)
            _require_resources(command, config.settings, data, setup, run=run, threads=threads, place=place)

            with (
                open_pool(threads, run.scheduler, run.progress) as pool,
                report_linear_algebra_errors(_NUMERICAL_ADVICE),
            ):
                checks = inherit_checks(plan)
                if scans:
                    checks.append(scans.check)
                yield Job(
                    command=command,
                    config=config,
                    run=run,
                    plan=plan,
                    data=data,
                    setup=setup,
                    pool=pool,
                    inputs=inputs,
                    place=place,
                    warnings=warnings,
                    checks=checks,
                    specimen_names=data.raw.names,
                    scans=scans,
                    scan_list=scan_list,
                )


def plan_for(command: str, config: Config, output: Path | None = None, given: InMemoryInputs = FROM_FILES) -> Plan:
    """Resolve a config for a command of `TASKS`, before any data are read. Refuse series if the command does.

    `output` is where the result will go, so that a simulation does not read the very data that it is to write. `given`
    holds what is in memory already, and stands in for files.
    """
    settings = config.settings
    task = TASKS[command]
    if task.refuses_series and settings.data.time:
        raise ConfigKeyError(
            "data.time", f"makes series of the shapes, which fit-linear and fit-em fit, and {command} does not"
        )

    needs = task.needs(settings)
    if not needs.data and output and _simulates_own_data(settings, output):
        settings = _without_data_path(settings)
    return Plan.of(settings, needs, given)


def plan_for_inspection(config: Config) -> Plan:
    """Return a plan by which to describe or draw a config, when no command is to run it.

    It is the plan of `bridge`, which reads the data. If there are no data, or they are yet to be simulated, it is the
    plan of `simulate`.
    """
    simulation = configured_output("simulate", config) or default_output("simulate", config)
    is_yet_to_simulate = _simulates_own_data(config.settings, simulation) and not simulation.exists()
    if config.settings.data.path and not is_yet_to_simulate:
        return plan_for("bridge", config, simulation)
    return plan_for("simulate", config, simulation)


def fits_model(command: str) -> bool:
    """Tell whether a command fits a model to its data, and so takes landmarks in the place of a config."""
    if command not in TASKS:
        return False
    return TASKS[command].needs(Settings()).fitting


def configured_output(command: str, config: Config) -> Path | None:
    """Return the `output` of a command's section of the config, or None if it has none."""
    section = getattr(config.settings, command.replace("-", "_"), None)
    output = getattr(section, "output", None)
    return Path(output) if output else None


def default_output(command: str, config: Config, data: Path | None = None) -> Path:
    """Return STEM.COMMAND.h5 in the working folder, with the stem of the `data` if given, and else of the config.

    A config that stands for several files has no stem of its own, and gets that of a glob.
    """
    stem = output_stem(data or config.path or Path("*"))
    return Path(f"{stem}.{command}.h5")


def _match_own_scans(plan: Plan, settings: Settings, scan_list: ScanList, *, run: Run, threads: int) -> MatchedScans:
    """Match the source fit's template to those raw scans that are this run's to match."""
    with (
        open_pool(threads, run.scheduler, run.progress) as pool,
        report_linear_algebra_errors("Look for a scan that has no extent"),
    ):
        return match_scans(plan, settings, scan_list, pool)


def _require_resources(
    command: str,
    settings: Settings,
    data: PreparedData,
    setup: ModelSetup,
    *,
    run: Run,
    threads: int,
    place: ResultLocation,
) -> None:
    """Refuse a task whose work would not fit in memory, or whose result would not fit in its `place`."""
    cost = TASKS[command].cost
    if not cost:
        return
    local_threads = 1 if run.scheduler else threads
    workload = workload_of(settings, data, setup, local_threads)
    whole_size = workload.require_enough_memory(command, cost)

    shard = run.shard or WHOLE_RUN
    require_room_for_result(place, whole_size / shard.total)


def _output_of_whole_run(command: str, config: Config, run: Run) -> Path | None:
    """Return the run's output; for a shard, the name that the whole run's would have by default."""
    if not (run.shard and run.output):
        return run.output
    return configured_output(command, config) or default_output(command, config)


def _list_inputs(config: Config, plan: Plan, output: Path | None) -> Inputs:
    """List a job's inputs, with the files that any shapes in memory were read from.

    A config may name its own simulation as its data. That file is no input of the job that simulates it, unless some
    other key names it too.
    """
    inputs = inputs_named_in_config(config.settings, config.path)
    if output and not plan.reads_data() and _is_simulation(output):
        inputs_beside_data = inputs_named_in_config(_without_data_path(config.settings))
        if str(output.resolve()) in inputs_beside_data.shared:
            return inputs
        return inputs.without_shared_file(output.resolve())

    shapes = plan.given.shapes
    if isinstance(shapes, Landmarks):
        files = {os.path.realpath(origin.file) for origin in shapes.origins.values() if origin.file}
        return replace(inputs, private=[*inputs.private, *sorted(files)])
    return inputs


def _is_simulation(path: Path) -> bool:
    """Tell whether `path` is a readable result that holds simulated shapes."""
    with suppress(InputError), open_result(path) as result:
        return bool(result.samples)
    return False


def _simulates_own_data(settings: Settings, output: Path) -> bool:
    """Tell whether a config's only data are the `output` of its simulation, from a template that it gives itself."""
    data_paths = [Path(path).resolve() for path in settings.data.path]
    gives_template = not isinstance(settings.model.template, str | None)
    return data_paths == [output.resolve()] and gives_template


def _without_data_path(settings: Settings) -> Settings:
    """Return a copy of the `settings` with `data.path` empty."""
    return replace(settings, data=replace(settings.data, path=()))
