"""Fit a model that has seen no covariate, for `test` and `classify`.

Such a *blind* model gives the tests their metric, and fills gaps without favouring any difference between groups.
See "Tests" in docs/methods/inference.md.
"""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..errors import ComputationError, InputError
from ..inference.cross_sectional import starting_model
from ..inference.cross_validation.tuning import tune_covariance
from ..inference.effects import impute_and_fit_effects, linearised_precision
from ..inference.linear.fit import LinearOptions, fit_linear
from ..notices import warn
from ..runtime.memory import workload_of
from ..runtime.workers import report_linear_algebra_errors, thread_count
from ..stats.sample import Sample
from .job import Job


def fit_blind_model(job: Job, consequence: str) -> Model | None:
    """Fit the config's model to all the job's shapes, linearised and without effects, and return it.

    If the fit fails or cannot fit in memory, warn and return None, so that the run goes on. The warning begins with the
    `consequence` of having no model, such as "there is no p_model".
    """
    setup = job.setup
    sample = job.data.sample
    sample = replace(sample, x=sample.x[:, :0], effects=sample.effects[:0])
    estimated = setup.parameters_to_estimate(None, ["template", "amplitudes"])
    tuning = replace(setup.tuning, calibrate=False)

    try:
        with report_linear_algebra_errors():
            _require_memory_for_fit(job)
            start = starting_model(setup, sample, estimated)
            fit = fit_linear(start, sample.shapes, estimated, LinearOptions())
            model = tune_covariance(fit.model, sample, estimated, tuning, seed=job.seed, pool=job.pool).model
            if not np.isfinite(linearised_precision(model).diagonal()).all():
                raise ComputationError("its covariance overflowed")
    except (ComputationError, InputError, MemoryError) as error:
        reason = str(error) or "memory ran out"
        warn(f"{consequence}, since the model could not be fitted: {reason}")
        return None
    return model


def _require_memory_for_fit(job: Job) -> None:
    """Refuse the `job` if a linear fit of its model would take more memory than there is."""
    threads = thread_count(job.run.jobs)
    workload = workload_of(job.settings, job.data, job.setup, threads)
    workload.require_enough_memory("it", lambda workload: workload.linear_fit())


def fill_gaps(sample: Sample, model: Model | None, consequence: str) -> Array:
    """Return a sample's shapes `(n, N, d)`, with any missing landmarks filled in without regard to the covariates.

    A blind `model` predicts them from the shape's other landmarks. If it is None, they are taken from the mean shape.
    If any are missing, a warning says so, and includes the `consequence`: a sentence without its full stop.
    """
    shapes = sample.shapes
    missing_count = int(np.isnan(shapes[..., 0]).sum())
    if not missing_count:
        return shapes

    source = "others" if model else "mean shape"
    warn(
        f"{missing_count} missing landmarks are filled in from the {source}, without the "
        f"covariates. {consequence}, and landmarks that are missing more often in one group can mislead"
    )
    if model:
        return impute_and_fit_effects(Sample.from_shapes(shapes), model).shapes
    mean_shape = np.nanmean(shapes, axis=0)
    return np.where(np.isnan(shapes), mean_shape, shapes)
