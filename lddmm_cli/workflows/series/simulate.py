"""Draw subjects, each with its visits."""

from dataclasses import replace

import numpy as np

from ...config.schema import CovariateFile, Simulate
from ...config.values import BadKey
from ...core.model import Array, Model
from ...core.parallel import Pool
from ...inference.endpoints import as_seen
from ...inference.longitudinal.bridging import SeriesTrials
from ...inference.longitudinal.cohort import times_of
from ...inference.longitudinal.simulation import in_frame, shown_paths, simulate_series
from ...io.hdf5 import put
from ...io.landmarks import numbered, rows_of
from ...io.memory import require_memory
from ...io.study import put_table
from ...shapes.clock import Clock, date_text
from ...shapes.design import Effects, Table, codes
from ...shapes.sample import Sample
from ..diagnostics import warn_of_coarse_steps
from ..inputs.covariates import read_table
from ..inputs.scenario import KEY, scenario
from ..inputs.terms import require_covered
from ..inputs.visits import timed, warn_if_far
from ..job import Job
from .bridge import path_times
from .model import settled
from .record import course_of

_VISITS = 5  # Unless their times are given


def simulate_visits(job: Job) -> None:
    section = job.config.settings.simulate
    problem, learned = settled(job.problem, job.seed, job.pool)
    assert problem.timing
    model = learned.model
    table, plan = planned(model, problem.timing.clock, problem.study.effects, section, job.seed)
    shapes, paths = drawn_series(model, plan, section, job.seed, job.pool)
    warn_of_coarse_steps(SeriesTrials(model).error(section.steps), section.steps, "simulate.steps")
    with replace(job, problem=problem).writing(model, problem.data) as file:
        put_table(file, "covariates", table)
        put(file, {"shapes": shapes, "paths": paths, "times": path_times(plan, section.steps)[: len(paths)]})
        put(file, {"visits": {"subject": plan.subjects, "time": plan.times}, **course_of(model, times_of(plan))})


def drawn_series(model: Model, plan: Sample, section: Simulate, seed: int, pool: Pool) -> tuple[Array, Array]:
    """The visits as they would be observed, and the first subjects' paths."""
    shapes, paths = simulate_series(model, plan, section.steps, section.paths, seed, pool)
    return as_seen(model, in_frame(model, shapes) + plan.shift), shown_paths(model, plan, paths[:, None])[:, 0]


def planned(
    model: Model, clock: Clock, effects: Effects | None, section: Simulate, seed: int, listed: bool = True
) -> tuple[Table, Sample]:
    """The covariates of each visit, and a sample that has all but its shapes. A table may have them `listed`."""
    given, key = section.covariates, KEY
    table = read_table(given, KEY) if listed and isinstance(given, CovariateFile) else {}
    if clock.column not in table:
        table, key = _regular(model, clock, effects, section, seed), "simulate.times"
    elif section.times:
        raise BadKey("simulate.times", f"cannot stand beside a table that has {clock.column!r}. Remove one")
    names = [f"visit {i}" for i in numbered(len(table[clock.column]))]
    times, table = timed(clock, table, names, key)
    warn_if_far(clock, times, names)
    plan = Sample.plain(np.zeros((len(times), *model.template.shape)))
    plan = replace(plan, subjects=codes(table[clock.subject]), times=times)
    if effects:
        require_covered(effects.design, table, names, KEY)
        plan = replace(plan, x=effects.design.matrix(table), effects=effects.moves)
    return table, plan


def _regular(model: Model, clock: Clock, effects: Effects | None, section: Simulate, seed: int) -> Table:
    """`samples` subjects, with the same times."""
    values = clock.values(np.linspace(0, 1, _VISITS))
    cells = section.times or [date_text(round(x)) if clock.dates else f"{x:.6g}" for x in values]
    size = 64.0 * section.samples * len(cells) * (model.template.size + 8)
    require_memory(size, f"{section.samples} series of {len(cells)} visits", "Lower simulate.samples")
    each = scenario(section.covariates, effects.design if effects else None, section.samples, seed)
    each = {clock.subject: [f"subject{i}" for i in numbered(section.samples)], **each}
    return {**rows_of(each, np.arange(section.samples).repeat(len(cells))), clock.column: [*cells] * section.samples}
