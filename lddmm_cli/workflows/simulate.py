"""Draw shapes, and some whole paths, from a model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..config.loader import Config
from ..config.schema import Simulate
from ..core.model import Model
from ..core.parallel import Pool
from ..core.simulation import Samples, drifting, simulate_chunks, step_error, uniform_steps
from ..inference.endpoints import as_seen
from ..io.results import ResultFile
from ..io.study import put_table
from ..shapes.design import Effects, Table
from .diagnostics import warn_of_coarse_steps
from .inputs.scenario import scenario
from .job import Job, Run, working
from .series.simulate import simulate_visits


def run_simulate(config: Config, run: Run) -> ResultFile:
    with working("simulate", config, run) as job:
        (simulate_visits if job.problem.timing else _simulate_shapes)(job)
        return job.result()


def _simulate_shapes(job: Job) -> None:
    section = job.config.settings.simulate
    samples, steps, kept = section.samples, section.steps, min(section.paths, section.samples)
    study = job.problem.study
    covariates = scenario(section.covariates, study.design, samples, job.seed)
    model, _ = job.problem.whole(job.seed, job.pool)
    with job.writing(model, job.problem.data) as file:
        put_table(file, "covariates", covariates)
        shapes = file.create_dataset("shapes", (samples, *model.template.shape), float)
        paths = file.create_dataset("paths", (kept, steps + 1, *model.template.shape), float)
        for chunk in drawn(model, study.effects, covariates, section, job.seed, job.pool):
            shapes[chunk.first : chunk.first + len(chunk.shapes)] = chunk.shapes
            if len(chunk.paths):
                paths[chunk.first : chunk.first + len(chunk.paths)] = chunk.paths
        dt = uniform_steps(model.time, steps)
        file["times"] = [0, *dt.cumsum()]
        warn_of_coarse_steps(step_error(model, dt), steps, "simulate.steps")


def drawn(
    model: Model, effects: Effects | None, covariates: Table, section: Simulate, seed: int, pool: Pool
) -> Iterator[Samples]:
    """Samples as they would be observed, each at its row of the covariates."""
    x, dt = effects.design.matrix(covariates) if effects else None, uniform_steps(model.time, section.steps)
    for chunk in simulate_chunks(model, section.samples, section.steps, section.paths, seed, pool):
        shapes, paths = as_seen(model, chunk.shapes), as_seen(model, chunk.paths)
        if effects and x is not None:
            shift = np.tensordot(x[chunk.first : chunk.first + len(shapes)], effects.moves, 1)
            shapes, paths = as_seen(model, shapes + shift), as_seen(model, drifting(paths, shift[: len(paths)], dt))
        yield replace(chunk, shapes=shapes, paths=paths)
