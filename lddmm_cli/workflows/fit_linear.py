"""Fit the linearised model, check it, score every shape under it, and say whether the nonlinear fit would gain."""

from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.endpoints import endpoints
from ..io.results.records import Likelihoods
from .diagnostics import check_convergence
from .fits import preview, writing_fit
from .job import Job


def run_fit_linear(job: Job) -> None:
    section, family = job.settings.fit_linear, job.family
    preview(job, section.estimate)
    fit, estimate = family.fit_linear(job.setup, job.data.training, section.estimate, section, job.seed, job.pool)
    job = job.with_effects(estimate)
    scores = Scores.join(family.score(estimate.model, job.data.sample, BridgeOptions(paths=0), job.seed, job.pool))
    job.verify(check_convergence(fit, "Raise fit_linear.max_iterations"))
    with writing_fit(job, fit, estimate, endpoints(estimate.model, job.seed, job.pool)) as result:
        result.likelihoods = Likelihoods.of(scores)
