"""What both fits do once the optimiser has stopped."""

from collections.abc import Iterator
from contextlib import contextmanager

import h5py

from ..core.model import Array
from ..inference.checks import ModelCheck
from ..inference.em.fit import EMFit
from ..inference.moments.fit import MomentFit
from ..io.hdf5 import put
from ..notices import warn
from .cautions import warn_of_floor, warn_of_misfit
from .job import Job


def review(fit: EMFit | MomentFit, check: ModelCheck, remedy: str) -> None:
    if not fit.converged:
        warn(f"the fit did not converge in {len(next(iter(fit.trace.values())))} iterations. {remedy}")
    if fit.at_floor:
        warn_of_floor(fit.model.observation_sd)
    warn_of_misfit(check)


@contextmanager
def writing_fit(job: Job, fit: EMFit | MomentFit, check: ModelCheck, simulated: Array) -> Iterator[h5py.File]:
    with job.writing(fit.model, job.data, simulated) as file:
        errors = {key.path: error for key, error in fit.standard_errors.items()}
        put(file, {"trace": fit.trace, "standard_error": errors, "check": check})
        file.attrs.update(converged=fit.converged, steps=fit.steps, at_floor=fit.at_floor)
        file["trace"].attrs["converged"] = fit.converged
        yield file
