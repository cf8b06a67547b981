"""Fit a model of series, compare kinds of course, and score every subject."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtri

from ...core.model import Model
from ...inference.bridges.scores import BridgeOptions
from ...inference.covariance.linalg import blocks, diagonal, invert
from ...inference.covariance.subspace import ObservedSubspace
from ...inference.cross_validation.calibration import COVERAGE
from ...inference.cross_validation.tuning import FEWEST_SHAPES
from ...inference.em.state import EMState
from ...inference.longitudinal.bridging import SeriesTrials, score_series
from ...inference.longitudinal.cohort import later_visits, rms
from ...inference.longitudinal.em import fit_series
from ...inference.longitudinal.linear_fit import LinearFit
from ...inference.longitudinal.tuning import Learned, tune_mixed_model
from ...inference.parameters.kind import Key
from ...inference.parameters.start import BENDS, MOMENTUM
from ...io.hdf5 import put
from ...io.landmarks import rows_of
from ...notices import warn
from ...shapes.permutation import PermutationTest, landmark_p_values
from ...shapes.sample import Sample
from ..diagnostics import (
    em_remedy,
    warn_of_coarse_steps,
    warn_of_collapse,
    warn_of_floor,
    warn_of_subspace,
    warn_unless_converged,
)
from ..fits import grown_errors, held_by_floor, put_em, put_fit
from ..job import Job
from .model import chosen_by, started, with_effects_of
from .record import recording, subject_names

_FEW_SUBJECTS = 12  # That change in time. With fewer, two standard errors are no 95% interval.


def fit_series_em(job: Job, scoring: BridgeOptions, state: EMState | None, save: Callable[[EMState], None]) -> None:
    section, problem = job.config.settings.fit_em, job.problem
    estimated = _estimated(job)
    model, linear = started(problem, estimated, section.amplitude_prior, job.pool)
    _preview(job, linear.sample)
    job = replace(job, problem=with_effects_of(problem, linear))
    fit = fit_series(model, linear := replace(linear, estimated=estimated), section, job.seed, job.pool, state, save)
    learned = tune_mixed_model(fit.model, linear, problem.tuning, job.seed)

    model, sample = learned.model, job.problem.study.sample
    scores = score_series(model, sample, replace(scoring, steps=fit.steps), job.seed, job.pool)
    at_floor = held_by_floor(model, estimated, fit.floor)
    warn_of_coarse_steps(SeriesTrials(model).error(fit.steps), fit.steps, "fit_em.steps")
    warn_unless_converged(fit, em_remedy(fit, section))
    if at_floor and model.course and model.course.error is None:
        warn_of_floor(model.wandering())
    remedy = "Raise model.observation_sd, or fit_em.score_bridges"
    warn_of_collapse(scores, subject_names(job, job.data), remedy, "subjects")

    with recording(job, learned, job.data, sample, scores) as file:
        put_em(file, fit, problem.held_out, scoring.bridges)
        put_fit(file, fit, grown_errors(fit, model), at_floor)
        courses = learned.courses if _followed(linear.sample) >= FEWEST_SHAPES else None
        put(file, {"courses": courses, "left_out": _skill(learned, linear.sample)})
        put(file, _of_effects(job, model, linear))


def _estimated(job: Job) -> set[Key]:
    names = job.config.settings.fit_em.estimate
    estimated = set(job.problem.estimated(names, ["template", "momentum", "amplitudes"]))
    estimated |= set() if names else chosen_by(job.problem)
    return estimated | {BENDS} if MOMENTUM in estimated else estimated


def _followed(sample: Sample) -> int:
    """How many subjects were seen at two times or more."""
    return len(set(sample.subjects[later_visits(sample)]))


def _preview(job: Job, sample: Sample) -> None:
    assert job.problem.alignment
    warn_of_subspace(sample.shapes, job.problem.alignment.method)
    count = _followed(sample)
    if count < _FEW_SUBJECTS:
        skipped = f" The comparison takes {FEWEST_SHAPES}, and is left out." * (count < FEWEST_SHAPES)
        warn(
            f"only {count} subjects were seen at two times or more. That is too few to trust the noise in time, the "
            f"regions of forecasts or the comparison of courses.{skipped} Add subjects: {_FEW_SUBJECTS} or more"
        )


def _skill(learned: Learned, sample: Sample) -> dict[str, float] | None:
    """How well each visit was forecast from the earlier ones, with its subject left out."""
    if not (found := learned.prediction) or not len(rows := later_visits(sample)):
        return None
    d = sample.shapes.shape[2]
    squares = found.departure[rows] ** 2
    inside = np.mean(squares[~np.isnan(squares)] < chdtri(d, 1 - COVERAGE))
    error, unaided = (np.sqrt(d) * rms(x[rows]) for x in (found.miss, found.unaided))
    return {"error": error, "trend_error": unaided, "coverage": float(inside)}


def _of_effects(job: Job, model: Model, linear: LinearFit) -> dict[str, Any]:
    """Their standard errors under the linear law, and where they lie. A missing landmark counts as on its course."""
    if not (design := job.problem.study.design):
        return {}
    sample, parameters = linear.sample, linear.parameters(model, of_trend=True)
    covariance = invert(linear.curvature(parameters, linear.normal(model)))[0][parameters.size :, parameters.size :]
    variances = diagonal(ObservedSubspace.complete(model).covariance(blocks(covariance, model.template.size)))
    shapes = np.nan_to_num(linear.trend(model).posed_residuals(sample)).reshape(sample.shapes.shape) + sample.shift
    design = replace(design, covariates=rows_of(design.covariates, np.flatnonzero(job.problem.fitted_visits)))
    permutations = PermutationTest(job.config.settings.test.permutations, job.seed, job.pool)
    return {
        "standard_error/effects": np.sqrt(variances * model.mean_factor).reshape(sample.effects.shape),
        "effects/landmark_p": landmark_p_values(design, sample.x, sample.subjects, shapes, permutations),
    }
