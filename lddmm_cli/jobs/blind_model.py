"""A model that has seen no covariate gives the tests their metric, and fills gaps without prejudice."""

from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..errors import ComputationError, InputError
from ..inference.cross_sectional import starting_model
from ..inference.cross_validation.tuning import tune_covariance
from ..inference.effects import completed, precision_of
from ..inference.linear.fit import LinearOptions, fit_linear
from ..notices import warn
from ..runtime.memory import workload_of
from ..runtime.workers import solving, thread_count
from ..stats.sample import Sample
from .job import Job


def blind_model(job: Job, loss: str) -> Model | None:
    """Fit the config's model, linearised and without effects. If that fails, the run goes on with a `loss`."""
    sample = job.data.sample
    setup = job.setup
    sample = replace(sample, x=sample.x[:, :0], effects=sample.effects[:0])
    estimated = setup.estimated(None, ["template", "amplitudes"])
    tuning = replace(setup.tuning, calibrate=False)
    try:
        with solving():
            workload_of(job.settings, job.data, setup, thread_count(job.run.jobs)).require(
                "it", lambda workload: workload.linear_fit()
            )
            layers = fit_linear(
                starting_model(setup, sample, estimated), sample.shapes, estimated, LinearOptions()
            ).model
            model = tune_covariance(layers, sample, estimated, tuning, seed=job.seed, pool=job.pool).model
            if not np.isfinite(precision_of(model).diagonal()).all():
                raise ComputationError("its covariance overflowed")
    except (ComputationError, InputError, MemoryError) as error:
        warn(f"{loss}, since the model could not be fitted: {str(error) or 'memory ran out'}")
        return None
    return model


def filled(sample: Sample, blind: Model | None, consequence: str) -> Array:
    """Return the shapes, with any gaps filled in by a model that knows no covariate, or else by the mean shape."""
    if not (missing := int(np.isnan(sample.shapes[..., 0]).sum())):
        return sample.shapes
    warn(
        f"{missing} missing landmarks are filled in from the {'others' if blind else 'mean shape'}, without the "
        f"covariates. {consequence}, and landmarks that are missing more often in one group can mislead"
    )
    if not blind:
        return np.where(np.isnan(sample.shapes), np.nanmean(sample.shapes, axis=0), sample.shapes)
    return completed(Sample.plain(sample.shapes), blind).shapes
