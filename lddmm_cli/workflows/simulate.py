"""Draw shapes or series, and some whole paths, from a model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..config.schema import Simulate
from ..core.model import Array, Model
from ..core.parallel import Pool
from ..core.simulation import Samples, drifting, step_error, uniform_steps
from ..inference.endpoints import as_seen, sample_chunks
from ..inference.longitudinal.bridging import SeriesTrials
from ..inference.longitudinal.cohort import path_times, times_of
from ..inference.longitudinal.simulation import describe_course, in_frame, shown_paths, simulate_series
from ..io.results.records import TrendRecord
from ..prepare.scenario import planned_visits, scenario
from ..shapes.design import Effects, Table
from ..shapes.sample import Sample
from .diagnostics import check_steps
from .job import Job


def run_simulate(job: Job) -> None:
    section, (job, estimate) = job.settings.simulate, job.resolve()
    model, effects, steps = estimate.model, job.data.effects, section.steps
    with job.writing(model) as result:
        if clock := job.data.clock:
            result.sample_covariates, visits = planned_visits(model, clock, effects, section, job.seed)
            shapes, paths = drawn_series(model, visits, section, job.seed, job.pool)
            result.samples.write(shapes)
            result.paths.write(paths)
            result.path_times = path_times(visits, steps)[: len(paths)]
            result.sample_subjects = visits.subjects
            result.sample_times = times_of(visits)
            result.trend = TrendRecord(*describe_course(model, times_of(visits)))
            error = partial(SeriesTrials(model).error, steps)
        else:
            result.sample_covariates = scenario(section.covariates, job.data.design, section.samples, job.seed)
            for chunk in drawn(model, effects, result.sample_covariates, section, job.seed, job.pool):
                result.samples.write(chunk.shapes, chunk.first, section.samples)
                result.paths.write(chunk.paths, chunk.first, min(section.paths, section.samples))
            result.path_times = np.cumsum([0, *(dt := uniform_steps(model.time, steps))])
            error = partial(step_error, model, dt)
        if not model.linearised:
            job.verify(check_steps(error(), steps, "simulate.steps"))


def drawn(
    model: Model, effects: Effects | None, covariates: Table, section: Simulate, seed: int, pool: Pool
) -> Iterator[Samples]:
    """Draw samples as they would be observed, each at its row of the covariates."""
    x, dt = effects.design.matrix(covariates) if effects else None, uniform_steps(model.time, section.steps)
    for chunk in sample_chunks(model, section.samples, section.steps, section.paths, seed, pool):
        shapes, paths = as_seen(model, chunk.shapes), as_seen(model, chunk.paths)
        if effects and x is not None:
            shift = np.tensordot(x[chunk.first : chunk.first + len(shapes)], effects.moves, 1)
            shapes, paths = as_seen(model, shapes + shift), as_seen(model, drifting(paths, shift[: len(paths)], dt))
        yield replace(chunk, shapes=shapes, paths=paths)


def drawn_series(model: Model, visits: Sample, section: Simulate, seed: int, pool: Pool) -> tuple[Array, Array]:
    """Draw the visits as they would be observed, and the first subjects' paths."""
    shapes, paths = simulate_series(model, visits, section.steps, section.paths, seed, pool)
    return as_seen(model, in_frame(model, shapes) + visits.shift), shown_paths(model, visits, paths[:, None])[:, 0]
