"""Define what every fit does before its optimiser starts, and once it has stopped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.covariance.subspace import observed_part
from ..inference.endpoints import Endpoints
from ..inference.fit_result import Fit
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.vector import AT_BOUND
from ..inference.setup import Estimate
from ..io.landmarks import rows_of
from ..io.results.file import ResultFile
from ..io.results.records import FitRecord
from ..notices import warn
from ..stats.hypotheses import Hypotheses
from ..stats.permutation import PermutationTest, landmark_p_values
from .checks import check_sample_size, check_variances, warn_of_confounding, warn_of_floor, warn_of_subspace
from .error_bars import independent_units, parameter_errors
from .job import Job, store_ranking


def preview(job: Job, names: Sequence[str] | None) -> None:
    training = job.data.training
    if not job.family.separates_momentum:
        warn_of_confounding(job.setup.estimated(names, ()))
    design = job.data.nested_design
    if design and not job.family.allows_for_nesting:
        warn(
            f"the model has no term for {design.terms[design.nested[0]]}, so the standard errors of its effects are "
            "too small. The tests, and the landmarks that are called significant, do allow for it"
        )
    job.verify(check_sample_size(job.family, training, job.setup.tuning))
    warn_of_subspace(observed_part(training.shapes, job.data.aligner), job.data.aligner)


@contextmanager
def writing_fit(
    job: Job, fit: Fit, estimate: Estimate, simulated: Endpoints, prior_sd: float | None
) -> Iterator[ResultFile]:
    """Yield the result, with the estimates and their errors in it, and with the model checked against the data."""
    model = estimate.model
    data = job.data
    at_floor = bool(OBSERVATION_SD in fit.standard_errors and np.log(model.observation_sd / fit.floor) < AT_BOUND)
    if at_floor and (noise := job.family.noise_beside_error(model)):
        warn_of_floor(noise)
    with job.writing(model, simulated) as result:
        result.fit = FitRecord(fit.converged, fit.steps, fit.trace, at_floor)
        result.standard_errors = parameter_errors(job, fit, model, prior_sd)
        result.calibration = estimate.calibration
        result.courses = estimate.courses
        result.forecast_skill = estimate.forecast_skill
        result.effect_errors = job.family.effect_errors(estimate, data.training, independent_units(data))
        result.landmark_p = _landmark_p(job, model)
        diagnostics = job.family.diagnose(
            estimate, data.sample, data.aligner, fitted=data.fitted, simulated=simulated, seed=job.seed, pool=job.pool
        )
        result.check = diagnostics.check
        result.measures = diagnostics.measures
        if diagnostics.ranking:
            store_ranking(result, diagnostics.ranking, data.raw)
        job.verify(check_variances(diagnostics.variance_ratio))
        yield result


def _landmark_p(job: Job, model: Model) -> Array | None:
    """Return each term's p value at each landmark, by permutation, or None if the model has no effects."""
    design = job.data.tested_design
    sample = job.data.sample
    if not design:
        return None
    tested = job.family.tested_rows(job.data.fitted)
    if not tested.all():
        sample = sample.take(tested)
        design = replace(design, covariates=rows_of(design.covariates, np.flatnonzero(tested)))
    permutations = PermutationTest(job.settings.test.permutations, job.seed, job.pool)
    found = landmark_p_values(
        Hypotheses(design, sample.subjects), job.family.complete_shapes(model, sample), permutations
    )
    return np.delete(found, design.nested, axis=0)
