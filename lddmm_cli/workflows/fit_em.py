"""Fit a model by maximum likelihood, check it, and score every shape under it."""

import numpy as np

from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.em.fit import EMFit
from ..inference.em.state import EMState
from ..inference.endpoints import endpoints
from ..inference.linear.baselines import Baselines, linearised_scores
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.results.file import ResultFile
from ..io.results.records import EStepRecord, Likelihoods, Rivals
from ..notices import NOT_RUN, Check
from .diagnostics import HELD_OUT, check_bridges, check_convergence, check_rivals, check_steps, em_remedy
from .fits import preview, writing_fit
from .job import Job

_TOP_UP = 16  # A shape whose effective sample is small may get this many times the bridges.


def run_fit_em(job: Job) -> None:
    section, family, bridges = job.settings.fit_em, job.family, job.settings.fit_em.score_bridges
    with job.checkpointing(EMState) as (state, save):
        preview(job, section.estimate)
        fit, estimate = family.fit_em(
            job.setup, job.data.training, section.estimate, section, job.seed, job.pool, state, save
        )
        job, trials = job.with_effects(estimate), family.step_trials(estimate.model)
        simulated = endpoints(estimate.model, job.seed, job.pool, trials)
        options = BridgeOptions(bridges=bridges, steps=fit.steps, paths=0, max_bridges=_TOP_UP * bridges)
        scores = Scores.join(family.score(estimate.model, job.data.sample, options, job.seed, job.pool))
        remedy = "Raise model.observation_sd, or fit_em.score_bridges"
        job.verify(check_convergence(fit, em_remedy(fit, section)))
        job.verify(check_steps(trials.error(fit.steps), fit.steps, "fit_em.steps"))
        job.verify(check_bridges(scores, job.data.unit_names, family.unit, remedy))
        with writing_fit(job, fit, estimate, simulated) as result:
            result.likelihoods = Likelihoods.of(scores)
            result.first_bridges = bridges
            result.iterates = {key: np.array([key.value(x) for x in fit.iterates]) for key in fit.standard_errors}
            result.e_step = EStepRecord(fit.rungs, fit.bias)
            _compare_with_rivals(job, fit, result)


def _compare_with_rivals(job: Job, fit: EMFit, result: ResultFile) -> None:
    """Score every shape under the linear models. None may be narrower than this one was allowed to be."""
    if not (result.check and job.data.held_out.any()):
        reason = "no shapes were held out; add --holdout 0.2" if result.check else "series have no linear rival"
        return job.verify(Check(HELD_OUT, NOT_RUN, reason))
    model, training, shapes = result.model, job.data.training, job.data.sample.adjusted
    floor = fit.floor if OBSERVATION_SD in fit.standard_errors else model.observation_sd
    baselines = Baselines(training.adjusted, model.pose, floor, training.subjects)
    linearised = linearised_scores(model, shapes, result.check.model.mean)
    ppca, blend = baselines.ppca(shapes, job.pool), baselines.blend(shapes, job.pool)
    result.rivals = Rivals(*ppca, blend, linearised, floor)
    job.checks.append(check_rivals(result.gain_over(blend)))  # The summary gives this verdict, so it is no warning.
