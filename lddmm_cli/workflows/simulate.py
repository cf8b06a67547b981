"""Draw shapes, and some whole paths, from a model."""

from ..config.loader import Config
from ..core.simulation import simulate_chunks, step_error, uniform_steps
from ..inference.endpoints import as_seen
from ..io.results import ResultFile
from .cautions import warn_of_coarse_steps
from .job import Run, working


def run_simulate(config: Config, run: Run) -> ResultFile:
    section = config.settings.simulate
    samples, steps, kept = section.samples, section.steps, min(section.paths, section.samples)
    with working("simulate", config, run) as job:
        model, _ = job.problem.whole(job.seed, job.pool)
        with job.writing(model, job.problem.data) as file:
            shapes = file.create_dataset("shapes", (samples, *model.template.shape), float)
            paths = file.create_dataset("paths", (kept, steps + 1, *model.template.shape), float)
            for chunk in simulate_chunks(model, samples, steps, kept, job.seed, job.pool):
                shapes[chunk.first : chunk.first + len(chunk.shapes)] = as_seen(model, chunk.shapes)
                if len(chunk.paths):
                    paths[chunk.first : chunk.first + len(chunk.paths)] = as_seen(model, chunk.paths)
            dt = uniform_steps(model.time, steps)
            file["times"] = [0, *dt.cumsum()]
            warn_of_coarse_steps(step_error(model, dt), steps, "simulate.steps")
        return job.result()
