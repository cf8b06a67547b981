"""Fit a model to the landmarks' means and covariances, and check its equations against a simulation.

The moment equations are exact only for weak noise, and that approximation is their *closure*. See "fit-moments" in
docs/methods/inference.md.
"""

from functools import partial

from ..inference.cross_sectional import fit_cross_sectional_model
from ..inference.diagnostics.model_check import closure_error
from ..inference.endpoints import simulate_endpoints
from ..inference.moments.equations import mean_path
from ..inference.moments.fit import MomentFit, fit_moments
from ..inference.moments.search import MomentState
from ..inference.setup import Estimate
from ..io.results.records import Closure
from ..jobs.checks import check_closure, check_convergence
from ..jobs.error_bars import units_of_true_shapes
from ..jobs.fits import check_before_fit, writing_fit
from ..jobs.job import Job
from ..notices import HELD_OUT_CHECK, NOT_RUN, Check

_MIN_PATH_STEPS = 16  # For a mean path that looks smooth. A round number, not tuned.


def run_fit_moments(job: Job) -> None:
    """Fit the model by matching the data's means and covariances, with checkpoints, and write the result."""
    section = job.settings.fit_moments
    setup = job.setup
    with job.checkpointing(MomentState) as (state, save):
        check_before_fit(job, section.estimate)
        estimated = setup.parameters_to_estimate(section.estimate, ["amplitudes"])
        also_tuned = () if section.estimate else setup.free_parameters

        optimiser = partial(
            fit_moments,
            estimated=estimated,
            options=section,
            seed=job.seed,
            pool=job.pool,
            state=state,
            checkpoint=save,
            units=units_of_true_shapes(job.data),
        )
        fit, estimate = fit_cross_sectional_model(
            setup,
            job.data.training,
            estimated=estimated,
            also_tuned=also_tuned,
            prior_sd=section.amplitude_prior,
            optimiser=optimiser,
            seed=job.seed,
            pool=job.pool,
        )
        _check_and_write(job, fit, estimate)


def _check_and_write(job: Job, fit: MomentFit, estimate: Estimate) -> None:
    """Compare the moment equations with a simulation, record the fit's checks, and write the result."""
    simulated = simulate_endpoints(estimate.model, job.seed, job.pool)

    # The equations know only the layers that they were fitted with, so if the final model differs, those are simulated.
    if job.setup.tuning.changes_model or job.data.replicates:
        simulated_layers = simulate_endpoints(fit.model, job.seed, job.pool)
    else:
        simulated_layers = simulated
    simulated_moments = simulated_layers.moments().without_pose(fit.model.pose)
    covariance_error, mean_error = closure_error(fit.predicted, simulated_moments)

    job.record_checks(
        check_convergence(fit, "Raise fit_moments.max_iterations"),
        check_closure(covariance_error, mean_error),
        Check(HELD_OUT_CHECK, NOT_RUN, "only fit-linear and fit-em hold shapes out"),
    )

    job = job.with_effects(estimate)
    prior_sd = job.settings.fit_moments.amplitude_prior
    with writing_fit(job, fit, estimate, simulated, prior_sd=prior_sd) as result:
        path_steps = max(2 * fit.steps, _MIN_PATH_STEPS)
        result.closure = Closure(
            mean=fit.predicted.mean,
            landmark_covariance=fit.predicted.blocks,
            mean_path=mean_path(fit.model, path_steps),
            covariance_error=covariance_error,
            mean_error=mean_error,
            between_landmarks=fit.between_landmarks,
        )
