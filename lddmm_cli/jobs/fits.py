"""Define what every fit does before its optimiser starts, and once it has stopped."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..core.arrays import Array
from ..core.model import Model
from ..inference.covariance.subspace import observed_part
from ..inference.diagnostics.measures import measures_of
from ..inference.diagnostics.model_check import check_model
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
from ..stats.sample import Sample
from .checks import check_sample_size, check_variances, warn_of_confounding, warn_of_floor, warn_of_subspace
from .error_bars import effect_errors, parameter_errors
from .job import Job, store_ranking


def preview(job: Job, names: Sequence[str] | None) -> None:
    training = job.data.training
    if training.times is None:
        warn_of_confounding(job.setup.estimated(names, ()))
    if training.times is not None and (design := job.data.nested_design):
        warn(
            f"the model has no term for {design.terms[design.nested[0]]}, so the standard errors of its effects are "
            "too small. The tests, and the landmarks that are called significant, do allow for it"
        )
    job.verify(check_sample_size(training, job.setup.tuning))
    warn_of_subspace(observed_part(training.shapes, job.data.aligner), job.data.aligner)


@contextmanager
def writing_fit(
    job: Job, fit: Fit, estimate: Estimate, simulated: Endpoints, prior_sd: float | None
) -> Iterator[ResultFile]:
    """Yield the result, with the estimates and their errors in it, and with the model checked against the data."""
    model = estimate.model
    data = job.data
    at_floor = bool(OBSERVATION_SD in fit.standard_errors and np.log(model.observation_sd / fit.floor) < AT_BOUND)
    if at_floor and not (model.course and model.course.error is not None):
        warn_of_floor(model.wandering() if model.course else model)
    with job.writing(model, simulated) as result:
        result.fit = FitRecord(fit.converged, fit.steps, fit.trace, at_floor)
        result.standard_errors = parameter_errors(job, fit, model, prior_sd)
        result.calibration = estimate.calibration
        result.courses = estimate.courses
        result.forecast_skill = estimate.forecast_skill
        result.effect_errors = effect_errors(data, estimate)
        result.landmark_p = _landmark_p(job, model)
        if data.sample.times is None:
            seen = observed_part(data.training.adjusted, simulated.model.pose)
            result.check = check = check_model(simulated.second_order(), seen)
            job.verify(check_variances(check.variance_ratio))
            if estimate.folds:
                complete = job.family.complete_shapes(model, Sample.plain(data.training.adjusted)) + data.training.shift
                sample = replace(data.training, shapes=complete)
                result.measures = measures_of(model, sample, estimate.folds, job.seed, job.pool)
        else:
            ranking = job.family.rank(estimate, data.sample, data.aligner, simulated, None, job.seed, job.pool)
            store_ranking(result, ranking, data.raw)
            assert ranking.one_step
            job.verify(check_variances(ranking.one_step.variance_ratio(data.fitted)))
        yield result


def _landmark_p(job: Job, model: Model) -> Array | None:
    """As in `test`, single shapes all take part. Visits do only if their trend was fitted to them."""
    design = job.data.tested_design
    sample = job.data.sample
    if not design:
        return None
    if sample.times is not None:
        sample = job.data.training
        design = replace(design, covariates=rows_of(design.covariates, np.flatnonzero(job.data.fitted)))
    permutations = PermutationTest(job.settings.test.permutations, job.seed, job.pool)
    found = landmark_p_values(
        Hypotheses(design, sample.subjects), job.family.complete_shapes(model, sample), permutations
    )
    return np.delete(found, design.nested, axis=0)
