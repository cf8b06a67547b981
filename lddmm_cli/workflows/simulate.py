"""Draw shapes or series, and some whole paths, from a model."""

from dataclasses import replace

import numpy as np

from ..core.shard import WHOLE_RUN
from ..io.results.records import PartRecord
from ..jobs.checks import check_steps
from ..jobs.job import Job
from ..jobs.simulations import simulation_class


def run_simulate(job: Job) -> None:
    """Draw the samples that the config asks for, or one shard's share of them, and write the result."""
    job, estimate = job.resolve_model()
    model = estimate.model
    section = job.settings.simulate
    shard = job.run.shard or WHOLE_RUN
    simulation_type = simulation_class(model)
    simulation = simulation_type(
        model, effects=job.data.effects, clock=job.data.clock, section=section, seed=job.seed, shard=shard
    )

    if job.run.shard:
        positions = np.array(simulation.rows, int)
        part = PartRecord(fingerprint="", positions=positions, asymmetry_positions=np.zeros(0, int))
        job = replace(job, part=part)
    if not simulation.rows:
        job.write_empty_part(model)
        return

    with job.writing(model) as result:
        simulation.draw_into(result, job.pool)
        if not model.linearised:
            job.record_checks(check_steps(simulation.step_error(), section.steps, "simulate.steps"))
