"""Fit the linearised model, check it, score every shape under it, and try whether the flow would gain.

See "fit-linear" in docs/methods/inference.md.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from ..inference.bridges.scores import BridgeOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.diagnostics.pilot import run_pilot
from ..inference.endpoints import simulate_endpoints
from ..io.results.file import ResultFile
from ..jobs.checks import check_convergence, linear_remedy
from ..jobs.fits import check_before_fit, writing_fit
from ..jobs.holdout import Holdout
from ..jobs.job import Job


def run_fit_linear(job: Job) -> None:
    """Fit the linearised model to the job's data, and write the result."""
    with writing_linear_fit(job, with_pilot=job.settings.fit_linear.pilot):
        pass  # Unlike `test`, this command has nothing to add.


@contextmanager
def writing_linear_fit(job: Job, *, with_pilot: bool) -> Iterator[ResultFile]:
    """Fit the linearised model, and yield its complete result, to which the caller may add before it is closed.

    `with_pilot` also scores a few units under the nonlinear flow, to show whether `fit-em` is likely to gain.
    """
    section = job.settings.fit_linear
    family = job.family
    seed = job.seed
    pool = job.pool

    check_before_fit(job, section.estimate)
    fit, estimate = family.fit_linear(
        job.setup, job.data.training, names=section.estimate, options=section, seed=seed, pool=pool
    )
    model = estimate.model
    job = job.with_effects(estimate)
    job.record_checks(check_convergence(fit, linear_remedy(fit, section)))

    holdout = Holdout.for_fit(job, fit, model)
    scores = Scores.join(family.score(model, holdout.sample, BridgeOptions(paths=0), seed=seed, pool=pool))
    simulated = simulate_endpoints(model, seed, pool)

    with writing_fit(job, fit, estimate, simulated, prior_sd=section.amplitude_prior) as result:
        holdout.store(result, scores)
        if with_pilot:
            is_at_floor = result.fit and result.fit.at_floor
            blur = fit.floor if is_at_floor else 0.0
            result.pilot = run_pilot(estimate, job.data.training, blur, seed=seed, pool=pool)
        yield result
