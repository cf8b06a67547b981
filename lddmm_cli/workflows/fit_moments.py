"""Fit a model to the landmarks' means and covariances, and check its equations against a simulation."""

from ..config.loader import Config
from ..inference.endpoints import endpoints
from ..inference.model_check import closure_error
from ..inference.moments.equations import mean_path
from ..inference.moments.fit import fit_moments
from ..inference.moments.search import MomentState
from ..io.hdf5 import put
from ..io.results import ResultFile
from .diagnostics import warn_of_closure, warn_unless_converged
from .fits import conclude, preview, review, writing_fit
from .inputs.build import FROM_FILES, Given
from .job import Run, working

_FEWEST_PATH_STEPS = 16  # For a mean path that looks smooth.


def run_fit_moments(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    section = config.settings.fit_moments
    with working("fit-moments", config, run, given) as job, job.checkpointing(MomentState) as (state, save):
        estimated = job.problem.estimated(section.estimate, ["amplitudes"])
        preview(job, estimated)
        merged = job.problem.merged()
        start = merged.start(estimated, section.amplitude_prior)
        fit = fit_moments(start, merged.fitted.adjusted, estimated, section, job.seed, job.pool, state, save)
        outcome = conclude(job, fit, section)

        # The equations know only the layers that they were fitted with.
        changed = job.problem.tuning.reweighs or job.problem.study.replicates
        layers = endpoints(fit.model, job.seed, job.pool) if changed else outcome.simulated
        covariance_error, mean_error = closure_error(fit.predicted, layers.moments().without(fit.model.pose))
        warn_unless_converged(fit, "Raise fit_moments.max_iterations")
        review(outcome)
        warn_of_closure(covariance_error, mean_error)

        with writing_fit(job, fit, outcome) as file:
            path = mean_path(fit.model, max(2 * fit.steps, _FEWEST_PATH_STEPS))
            predicted = {"mean": fit.predicted.mean, "landmark_covariance": fit.predicted.blocks, "mean_path": path}
            closure = {"covariance_error": covariance_error, "mean_error": mean_error}
            put(file, {"predicted": predicted, "closure": closure})
            file.attrs["between_landmarks"] = fit.between
        return job.result()
