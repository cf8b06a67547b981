"""What both fits do before the optimiser starts, and once it has stopped."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import h5py
import numpy as np

from ..config.schema import FitEM, FitMoments
from ..core.model import Array, Mask, Model
from ..inference.bridges.grid import StepTrials
from ..inference.bridges.weighted_moments import Scores
from ..inference.cross_validation.calibration import Calibration
from ..inference.cross_validation.tuning import tune_covariance
from ..inference.effects.gaps import completed
from ..inference.em.fit import EMFit
from ..inference.endpoints import Endpoints, endpoints
from ..inference.model_check import ModelCheck, check_model
from ..inference.moments.fit import MomentFit
from ..inference.parameters.kind import Key
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.parameters.start import TEMPLATE
from ..inference.parameters.vector import AT_BOUND
from ..io.hdf5 import put
from ..shapes.permutation import PermutationTest, landmark_p_values
from ..shapes.sample import Sample
from .diagnostics import warn_of_confounding, warn_of_few_shapes, warn_of_floor, warn_of_misfit, warn_of_subspace
from .job import Job


@dataclass(frozen=True)
class Outcome:
    """A fit's layers, with what leaving shapes out adds to them, and a check of the whole."""

    model: Model
    calibration: Calibration | None
    standard_errors: dict[Key, Array]
    at_floor: bool
    simulated: Endpoints
    check: ModelCheck
    trials: StepTrials


def preview(job: Job, estimated: Collection[Key]) -> None:
    assert job.problem.alignment
    warn_of_confounding(estimated)
    warn_of_few_shapes(len(set(job.problem.fitted.originals)), job.problem.tuning)
    warn_of_subspace(job.problem.fitted.shapes, job.problem.alignment.method)


def conclude(job: Job, fit: EMFit | MomentFit, section: FitEM | FitMoments) -> Outcome:
    estimated, tuning, prior_sd = set(fit.standard_errors), job.problem.tuning, section.amplitude_prior
    if not section.estimate:  # Else all that it does not name is to be held.
        estimated |= job.problem.chosen
    layers = job.problem.unmerged(fit.model)
    model, calibration = tune_covariance(
        layers, job.problem.fitted, estimated, tuning, prior_sd, fit.floor, job.seed, job.pool
    )
    trials = StepTrials(model)
    simulated = endpoints(model, job.seed, job.pool, trials)
    check = check_model(simulated.moments(), job.training)
    at_floor = held_by_floor(model, estimated, fit.floor)
    return Outcome(model, calibration, grown_errors(fit, model), at_floor, simulated, check, trials)


def held_by_floor(model: Model, estimated: Collection[Key], floor: float) -> bool:
    return bool(OBSERVATION_SD in estimated and np.log(model.observation_sd / floor) < AT_BOUND)


def grown_errors(fit: EMFit | MomentFit, model: Model) -> dict[Key, Array]:
    """The standard errors of the `model` that leaving out made of the fit."""
    return {key: error * _growth(key, fit.model, model) for key, error in fit.standard_errors.items()}


def _growth(key: Key, before: Model, after: Model) -> float:
    """A size that was weighed again keeps its relative error."""
    if key == TEMPLATE or np.array_equal(key.value(before), key.value(after)):
        return 1.0
    return float(np.linalg.norm(key.value(after)) / np.linalg.norm(key.value(before)))


def review(outcome: Outcome) -> None:
    if outcome.at_floor:
        warn_of_floor(outcome.model)
    warn_of_misfit(outcome.check)


@contextmanager
def writing_fit(job: Job, fit: EMFit | MomentFit, outcome: Outcome) -> Iterator[h5py.File]:
    with job.writing(outcome.model, job.data, outcome.simulated, outcome.calibration) as file:
        put_fit(file, fit, outcome.standard_errors, outcome.at_floor)
        put(file, {"check": outcome.check, "replicates": job.problem.study.replicates})
        put(file, _of_effects(job, outcome.model))
        yield file


def put_fit(file: h5py.File, fit: EMFit | MomentFit, errors: dict[Key, Array], at_floor: bool) -> None:
    put(file, {"trace": fit.trace, "standard_error": {key.path: error for key, error in errors.items()}})
    file.attrs.update(converged=fit.converged, steps=fit.steps, at_floor=at_floor)
    file["trace"].attrs["converged"] = fit.converged


def put_em(file: h5py.File, fit: EMFit, held_out: Mask, bridges: int) -> None:
    trace = {key.path: [key.value(model) for model in fit.iterates] for key in fit.standard_errors}
    put(file, {"trace": trace, "data/held_out": held_out, "e_step": {"rung": fit.rungs, "bias": fit.bias}})
    file.attrs["bridges"] = bridges


def put_scores(file: h5py.File, scores: Scores) -> None:
    put(file, {x: getattr(scores, x) for x in ("log_likelihood", "log_likelihood_se", "ess", "bridges", "rung")})


def _of_effects(job: Job, model: Model) -> dict[str, Array]:
    """Their standard errors, and where they lie. As in `test`, that takes every shape, with its gaps filled in."""
    sample, design = job.problem.study.sample, job.problem.study.design
    if not design:
        return {}
    shapes = completed(Sample.plain(sample.shapes), model).shapes if np.isnan(sample.shapes).any() else sample.shapes
    permutations = PermutationTest(job.config.settings.test.permutations, job.seed, job.pool)
    return {
        "data/shift": sample.shift,
        "standard_error/effects": job.problem.fitted.standard_errors(),
        "effects/landmark_p": landmark_p_values(design, sample.x, sample.subjects, shapes, permutations),
    }
