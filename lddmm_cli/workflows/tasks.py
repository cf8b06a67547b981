"""Define the commands that run a config, in one table, and what is done for each before its own work starts."""

import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ..cohorts.scans import are_scans, list_scans, match_scans, with_scans
from ..config.loader import Config
from ..config.schema import Settings
from ..core.shard import WHOLE_RUN
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..io.results.file import open_result
from ..io.results.records import Inputs
from ..jobs.checks import inherited_checks
from ..jobs.job import Job, Run, require_room, reserving
from ..model_setup.plan import FROM_FILES, MODEL_ALONE, Given, Needs, Plan
from ..notices import collecting
from ..outputs.lineage import named_inputs, with_digests
from ..prepare.pipeline import set_up
from ..prepare.sources import output_stem
from ..runtime.memory import Cost, workload_of
from ..runtime.workers import one_blas_thread, solving, thread_count, workers
from ..values import BadKey
from .anova import run_test
from .bridge import run_bridge
from .classify import run_classify
from .fit_em import run_fit_em
from .fit_linear import run_fit_linear
from .fit_moments import run_fit_moments
from .simulate import run_simulate


class Task(NamedTuple):
    work: Callable[[Job], Any]  # It writes a result through the job, or returns what it found.
    cost: Cost | None  # None if it sees to its memory itself
    needs: Callable[[Settings], Needs]
    refuses_series: bool = False


def _linear_holdout(settings: Settings) -> float:
    return settings.fit_em.holdout if settings.fit_linear.holdout is None else settings.fit_linear.holdout


# The model of these tasks must be blind to the raters too.
_BLIND = Needs(data=True, fitting=True, longitudinal=False, replicates=False, linearised=True)

TASKS = {
    "simulate": Task(run_simulate, lambda workload: workload.simulation(), lambda x: Needs()),
    "fit-moments": Task(
        run_fit_moments,
        lambda workload: workload.moments(),
        lambda x: Needs(data=True, fitting=True, longitudinal=False),
        refuses_series=True,
    ),
    "fit-linear": Task(
        run_fit_linear,
        lambda workload: workload.linear_fit(),
        lambda x: Needs(data=True, fitting=True, holdout=_linear_holdout(x), linearised=True),
    ),
    "fit-em": Task(
        run_fit_em, lambda workload: workload.em(), lambda x: Needs(data=True, fitting=True, holdout=x.fit_em.holdout)
    ),
    "bridge": Task(
        run_bridge, lambda workload: workload.bridging(), lambda x: Needs(data=True, forecast=x.bridge.forecast)
    ),
    "test": Task(run_test, None, lambda x: _BLIND),
    "classify": Task(run_classify, None, lambda x: _BLIND._replace(columns=tuple(filter(None, [x.classify.by])))),
}


def fits_model(command: str) -> bool:
    """Tell whether a command fits a model to its data, and so takes landmarks in the place of a config."""
    return command in TASKS and TASKS[command].needs(Settings()).fitting


def plan_for(command: str, config: Config, output: Path | None = None, given: Given = FROM_FILES) -> Plan:
    settings = config.settings
    task = TASKS[command]
    if task.refuses_series and settings.data.time:
        raise BadKey(
            "data.time", f"makes series of the shapes, which fit-linear and fit-em fit, and {command} does not"
        )
    needs = task.needs(settings)
    if not needs.data and output and _simulates_own_data(settings, output):
        settings = replace(settings, data=replace(settings.data, path=()))
    return Plan.of(settings, needs, given)


@contextmanager
def working(command: str, config: Config, run: Run, given: Given = FROM_FILES) -> Iterator[Job]:
    jobs = thread_count(run.jobs)
    with one_blas_thread(), collecting() as warnings, config.blame(), ExitStack() as stack:
        whole_output = _whole_output(command, config, run)
        plan = plan_for(command, config, whole_output, given)
        inputs = _inputs(config, plan, whole_output)
        place = stack.enter_context(reserving(command, run, inputs))
        scans = None
        scan_list = list_scans(plan, config.settings, run.shard) if are_scans(plan) else None
        if scan_list:
            inputs = scan_list.without_others(inputs)
        if scan_list and scan_list.rows:
            with workers(jobs, run.scheduler, run.progress) as pool, solving("Look for a scan that has no extent"):
                scans = match_scans(plan, config.settings, scan_list, pool)
            plan = with_scans(plan, scans)
        has_no_scan = scan_list and not scan_list.rows
        data, setup = set_up(replace(plan, needs=MODEL_ALONE) if has_no_scan else plan)
        # A simulation stores no specimen's file.
        inputs = with_digests(inputs if plan.needs.data else replace(inputs, private=[]))
        if cost := TASKS[command].cost:
            workload = workload_of(config.settings, data, setup, 1 if run.scheduler else jobs)
            require_room(place, workload.require(command, cost) / (run.shard or WHOLE_RUN).total)
        with (
            workers(jobs, run.scheduler, run.progress) as pool,
            solving("Check the model's scales and amplitudes against the data's units, and raise model.observation_sd"),
        ):
            checks = [*inherited_checks(plan), *([scans.check] if scans else [])]
            yield Job(
                command,
                config,
                run,
                plan,
                data,
                setup,
                pool,
                inputs,
                place,
                warnings,
                checks,
                data.raw.names,
                scans,
                scan_list,
            )


def _whole_output(command: str, config: Config, run: Run) -> Path | None:
    """Return the run's output; for a shard, the name that the whole run's would have by default."""
    if not (run.shard and run.output):
        return run.output
    return configured_output(command, config) or default_output(command, config)


def _inputs(config: Config, plan: Plan, output: Path | None) -> Inputs:
    """List a job's inputs, with the files that any shapes in memory were read from.

    A config may name its own simulation as its data. That file is no input of the job that simulates it.
    """
    settings = config.settings
    inputs = named_inputs(settings, config.path)
    if output and not plan.reads_data() and _is_simulation(output):
        others = named_inputs(replace(settings, data=replace(settings.data, path=()))).shared
        return inputs if str(output.resolve()) in others else inputs.without(output.resolve())
    if isinstance(shapes := plan.given.shapes, Landmarks):
        files = {os.path.realpath(origin.file) for origin in shapes.origins.values() if origin.file}
        return replace(inputs, private=[*inputs.private, *sorted(files)])
    return inputs


def _is_simulation(path: Path) -> bool:
    with suppress(InputError), open_result(path) as result:
        return bool(result.samples)
    return False


def run_task(command: str, config: Config, run: Run, given: Given = FROM_FILES) -> Any:
    """Return what the task found, or else the place of its result."""
    with working(command, config, run, given) as job:
        return TASKS[command].work(job) or job.place


def first_plan(config: Config) -> Plan:
    """Plan to use the config's data, unless there are none or they are still to be simulated."""
    output = configured_output("simulate", config) or default_output("simulate", config)
    pending = _simulates_own_data(config.settings, output) and not output.exists()
    return plan_for("bridge" if config.settings.data.path and not pending else "simulate", config, output)


def configured_output(command: str, config: Config) -> Path | None:
    """Return the `output` of a command's section of the config."""
    section = getattr(config.settings, command.replace("-", "_"), None)
    output = getattr(section, "output", None)
    return Path(output) if output else None


def default_output(command: str, config: Config, data: Path | None = None) -> Path:
    assert config.path
    return Path(f"{output_stem(data or config.path)}.{command}.h5")


def _simulates_own_data(settings: Settings, output: Path) -> bool:
    """One config may simulate, from a template that it gives, the very data that its other commands fit."""
    paths = [Path(path).resolve() for path in settings.data.path]
    return paths == [output.resolve()] and not isinstance(settings.model.template, str | None)
