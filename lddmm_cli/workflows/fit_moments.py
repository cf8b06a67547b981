"""Fit a model to the landmarks' means and covariances, and check its equations against a simulation."""

from functools import partial

from ..inference.cross_sectional import fit_shapes
from ..inference.diagnostics.model_check import closure_error
from ..inference.endpoints import endpoints
from ..inference.moments.equations import mean_path
from ..inference.moments.fit import fit_moments
from ..inference.moments.search import MomentState
from ..io.results.records import Closure
from ..jobs.checks import HELD_OUT, check_closure, check_convergence
from ..jobs.error_bars import units_of_true_shapes
from ..jobs.fits import preview, writing_fit
from ..jobs.job import Job
from ..notices import NOT_RUN, Check

_FEWEST_PATH_STEPS = 16  # For a mean path that looks smooth.


def run_fit_moments(job: Job) -> None:
    section = job.settings.fit_moments
    setup = job.setup
    seed = job.seed
    pool = job.pool
    with job.checkpointing(MomentState) as (state, save):
        preview(job, section.estimate)
        estimated = setup.estimated(section.estimate, ["amplitudes"])
        tuned = () if section.estimate else setup.free
        search = partial(
            fit_moments,
            estimated=estimated,
            options=section,
            seed=seed,
            pool=pool,
            state=state,
            checkpoint=save,
            units=units_of_true_shapes(job.data),
        )
        fit, estimate = fit_shapes(
            setup, job.data.training, estimated, tuned, section.amplitude_prior, search, seed, pool
        )
        simulated = endpoints(estimate.model, seed, pool)
        # The equations know only the layers that they were fitted with.
        layers = endpoints(fit.model, seed, pool) if setup.tuning.reweighs or job.data.replicates else simulated
        errors = closure_error(fit.predicted, layers.moments().without(fit.model.pose))
        unrivalled = Check(HELD_OUT, NOT_RUN, "only fit-linear and fit-em hold shapes out")
        job.verify(check_convergence(fit, "Raise fit_moments.max_iterations"), check_closure(*errors), unrivalled)
        with writing_fit(job.with_effects(estimate), fit, estimate, simulated, section.amplitude_prior) as result:
            path = mean_path(fit.model, max(2 * fit.steps, _FEWEST_PATH_STEPS))
            result.closure = Closure(fit.predicted.mean, fit.predicted.blocks, path, *errors, fit.between)
