"""Fit the linearised model, check it, score every shape under it, and try whether the flow would gain."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.diagnostics.pilot import run_pilot
from ..inference.endpoints import endpoints
from ..io.results.file import ResultFile
from ..jobs.checks import check_convergence, linear_remedy
from ..jobs.fits import preview, writing_fit
from ..jobs.holdout import Holdout
from ..jobs.job import Job


def run_fit_linear(job: Job) -> None:
    with writing_linear_fit(job, job.settings.fit_linear.pilot):
        pass


@contextmanager
def writing_linear_fit(job: Job, pilot: bool) -> Iterator[ResultFile]:
    section = job.settings.fit_linear
    family = job.family
    seed = job.seed
    pool = job.pool
    preview(job, section.estimate)
    fit, estimate = family.fit_linear(
        job.setup, job.data.training, names=section.estimate, options=section, seed=seed, pool=pool
    )
    job = job.with_effects(estimate)
    job.verify(check_convergence(fit, linear_remedy(fit, section)))
    holdout = Holdout.of(job, fit, estimate.model)
    scores = Scores.join(family.score(estimate.model, holdout.sample, BridgeOptions(paths=0), seed, pool))
    with writing_fit(job, fit, estimate, endpoints(estimate.model, seed, pool), section.amplitude_prior) as result:
        holdout.store(result, scores)
        if pilot:
            blur = fit.floor if result.fit and result.fit.at_floor else 0.0
            result.pilot = run_pilot(estimate, job.data.training, blur, seed, pool)
        yield result
