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
from ..inference.parameters.vector import BOUND_TOLERANCE
from ..inference.setup import Estimate
from ..io.landmarks import take_table_rows
from ..io.results.file import ResultFile
from ..io.results.records import FitRecord
from ..notices import warn
from ..stats.hypotheses import Hypotheses
from ..stats.permutation import PermutationTest, landmark_p_values
from .checks import check_sample_size, check_variances, warn_of_confounding, warn_of_floor, warn_of_rank_deficiency
from .error_bars import independent_units, parameter_errors
from .job import Job
from .ranking import store_ranking


def check_before_fit(job: Job, parameter_names: Sequence[str] | None) -> None:
    """Warn of the problems that can be seen before a fit starts, and record the check of its sample size.

    `parameter_names` are the parameters that the config asks to estimate, or None if it leaves that to the command.
    """
    data = job.data
    training = data.training
    if not job.family.separates_momentum:
        warn_of_confounding(job.setup.parameters_to_estimate(parameter_names, ()))

    design = data.nested_design
    if design and not job.family.allows_for_nesting:
        nested_term = design.terms[design.nested_terms[0]]
        warn(
            f"the model has no term for {nested_term}, so the standard errors of its effects are "
            "too small. The tests, and the landmarks that are called significant, do allow for it"
        )

    job.record_checks(check_sample_size(job.family, training, job.setup.tuning))
    warn_of_rank_deficiency(observed_part(training.shapes, data.aligner), data.aligner)


@contextmanager
def writing_fit(
    job: Job, fit: Fit, estimate: Estimate, simulated: Endpoints, *, prior_sd: float | None
) -> Iterator[ResultFile]:
    """Yield a fit's result for the caller to add to, with the estimates, their errors and the diagnostics in it.

    Parameters
    ----------
    fit
        What the optimiser found.
    estimate
        The final model, with its effects and calibration.
    simulated
        Shapes drawn from the final model, which are compared with the data.
    prior_sd
        The width of the fit's prior on the log amplitudes.
    """
    model = estimate.model
    data = job.data
    family = job.family

    is_at_floor = _is_error_at_floor(fit, model)
    if is_at_floor:
        noise_model = family.noise_beside_error(model)
        if noise_model:
            warn_of_floor(noise_model)

    with job.writing(model, simulated) as result:
        result.fit = FitRecord(fit.converged, fit.steps, fit.trace, is_at_floor)
        result.standard_errors = parameter_errors(job, fit, model, prior_sd)
        result.calibration = estimate.calibration
        result.courses = estimate.courses
        result.forecast_skill = estimate.forecast_skill
        result.effect_errors = family.effect_errors(estimate, data.training, independent_units(data))
        result.landmark_p = _test_landmarks(job, model)
        _store_diagnostics(result, job, estimate, simulated)
        yield result


def _is_error_at_floor(fit: Fit, model: Model) -> bool:
    """Tell whether `observation_sd` was estimated, and lies at its lower bound in the final `model`."""
    if OBSERVATION_SD not in fit.standard_errors:
        return False
    return bool(np.log(model.observation_sd / fit.floor) < BOUND_TOLERANCE)


def _store_diagnostics(result: ResultFile, job: Job, estimate: Estimate, simulated: Endpoints) -> None:
    """Compare the model with the data, store what is found, and record the check of the landmarks' variances."""
    data = job.data
    diagnostics = job.family.diagnose(
        estimate,
        data.sample,
        data.aligner,
        fitted=data.training_mask,
        simulated=simulated,
        seed=job.seed,
        pool=job.pool,
    )
    result.check = diagnostics.check
    result.measures = diagnostics.measures
    if diagnostics.ranking:
        store_ranking(result, diagnostics.ranking, data.raw)
    job.record_checks(check_variances(diagnostics.variance_ratio))


def _test_landmarks(job: Job, model: Model) -> Array | None:
    """Return each term's p value at each landmark `(terms, N)`, by permutation, or None if the model has no effects.

    Nested terms are allowed for, but get no row, since the model has no effects for them.
    """
    design = job.data.tested_design
    if not design:
        return None

    sample = job.data.sample
    is_tested = job.family.tested_rows(job.data.training_mask)
    if not is_tested.all():
        sample = sample.take(is_tested)
        covariates = take_table_rows(design.covariates, np.flatnonzero(is_tested))
        design = replace(design, covariates=covariates)

    permutations = PermutationTest(job.settings.test.permutations, job.seed, job.pool)
    hypotheses = Hypotheses(design, sample.subjects)
    shapes = job.family.complete_shapes(model, sample)
    landmark_p = landmark_p_values(hypotheses, shapes, permutations)
    return np.delete(landmark_p, design.nested_terms, axis=0)
