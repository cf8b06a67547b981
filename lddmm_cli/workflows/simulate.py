"""Draw shapes or series, and some whole paths, from a model."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..config.schema import Simulate
from ..core.arrays import Array
from ..core.model import Model
from ..core.parallel import Pool
from ..core.shard import WHOLE_RUN, Shard
from ..core.simulation import Samples, drifting, step_error, uniform_steps
from ..inference.endpoints import as_seen, sample_chunks
from ..inference.longitudinal.bridging import SeriesTrials
from ..inference.longitudinal.cohort import path_times, times_of
from ..inference.longitudinal.display import describe_course, in_frame, shown_paths
from ..inference.longitudinal.simulation import simulate_series
from ..io.landmarks import rows_of
from ..io.results.records import PartRecord, TrendRecord
from ..jobs.checks import check_steps
from ..jobs.job import Job
from ..prepare.covariates.scenario import planned_visits, scenario
from ..stats.clock import Clock
from ..stats.design import Effects, Table
from ..stats.sample import Sample


def run_simulate(job: Job) -> None:
    job, estimate = job.resolve()
    if job.data.clock:
        _simulate_series(job, estimate.model, job.data.clock)
    else:
        _simulate_shapes(job, estimate.model)


def _simulate_shapes(job: Job, model: Model) -> None:
    section = job.settings.simulate
    shard = job.run.shard or WHOLE_RUN
    covariates = scenario(section.covariates, job.data.design, section.samples, job.seed)
    rows = shard.share_of(section.samples)
    job = _holding(job, rows)
    if not rows:
        return job.write_empty_part(model)
    with_paths = range(rows.start, min(rows.stop, section.paths))
    dt = uniform_steps(model.time, section.steps)
    with job.writing(model) as result:
        result.sample_covariates = rows_of(covariates, rows)
        for chunk in drawn(model, job.data.effects, covariates, section, job.seed, job.pool, shard):
            result.samples.write(chunk.shapes, chunk.first - rows.start, len(rows))
            result.paths.write(chunk.paths, chunk.first - rows.start, len(with_paths))
        result.path_times = np.cumsum([0, *dt])
        if not model.linearised:
            job.verify(check_steps(step_error(model, dt), section.steps, "simulate.steps"))


def _simulate_series(job: Job, model: Model, clock: Clock) -> None:
    section = job.settings.simulate
    shard = job.run.shard or WHOLE_RUN
    covariates, visits = planned_visits(model, clock, job.data.effects, section, job.seed)
    rows = shard.rows_of(visits.subjects)
    job = _holding(job, rows)
    if not rows:
        return job.write_empty_part(model)
    own = visits.take(rows)
    with job.writing(model) as result:
        result.sample_covariates = rows_of(covariates, rows)
        shapes, paths = drawn_series(model, visits, section, job.seed, job.pool, shard)
        result.samples.write(shapes)
        result.paths.write(paths)
        result.path_times = path_times(own, section.steps)[: len(paths)]
        result.sample_subjects = own.subjects
        result.sample_times = times_of(own)
        result.trend = TrendRecord(*describe_course(model, times_of(own)))
        if not model.linearised:
            job.verify(check_steps(SeriesTrials(model).error(section.steps), section.steps, "simulate.steps"))


def _holding(job: Job, rows: Sequence[int]) -> Job:
    """Record which rows of the whole run a shard draws."""
    if not job.run.shard:
        return job
    return replace(job, part=PartRecord("", np.array(rows, int), np.zeros(0, int)))


def drawn(
    model: Model,
    effects: Effects | None,
    covariates: Table,
    section: Simulate,
    seed: int,
    pool: Pool,
    shard: Shard = WHOLE_RUN,
) -> Iterator[Samples]:
    """Draw a shard's samples as they would be observed, each at its row of the whole run's covariates."""
    x = effects.design.matrix(covariates) if effects else None
    dt = uniform_steps(model.time, section.steps)
    for chunk in sample_chunks(model, section.samples, section.steps, section.paths, seed, pool, shard=shard):
        shapes = as_seen(model, chunk.shapes)
        paths = as_seen(model, chunk.paths)
        if effects and x is not None:
            shift = np.tensordot(x[chunk.first : chunk.first + len(shapes)], effects.moves, 1)
            shapes = as_seen(model, shapes + shift)
            paths = as_seen(model, drifting(paths, shift[: len(paths)], dt))
        yield replace(chunk, shapes=shapes, paths=paths)


def drawn_series(
    model: Model, visits: Sample, section: Simulate, seed: int, pool: Pool, shard: Shard = WHOLE_RUN
) -> tuple[Array, Array]:
    """Draw a shard's share of the visits as they would be observed, and its share of the first subjects' paths."""
    shapes, paths = simulate_series(model, visits, section.steps, section.paths, seed, pool, shard=shard)
    own = visits.take(shard.rows_of(visits.subjects))
    return as_seen(model, in_frame(model, shapes) + own.shift), shown_paths(model, own, paths[:, None])[:, 0]
