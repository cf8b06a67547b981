"""Fit a model by maximum likelihood, check it, and score every shape under it."""

from typing import Any

from ..config.loader import Config
from ..inference.bridges.grid import StepTrials
from ..inference.bridges.scores import BridgeOptions, score
from ..inference.checks import check_model, endpoints, simulated_moments
from ..inference.em.fit import EMFit, EMOptions, fit_em
from ..inference.em.state import EMState
from ..inference.linear.ppca import ppca_scores
from ..io.hdf5 import put
from ..io.results import ResultFile
from .cautions import warn_of_coarse_steps, warn_of_collapse, warn_of_confounding, warn_of_thin_e_step
from .fits import review, writing_fit
from .inputs.build import FROM_FILES, Given
from .job import Run, working

_TOP_UP = 8  # A shape whose effective sample is small may get this many times the bridges.


def run_fit_em(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    section = config.settings.fit_em
    with working("fit-em", config, run, given) as job, job.checkpointing(EMState) as (state, save):
        problem, data = job.problem, job.data
        training = data.shapes[~problem.held_out]
        estimated = problem.estimated(section.estimate, ["template", "amplitudes"])
        warn_of_confounding(estimated)
        start = problem.start(estimated, section.amplitude_prior)
        fit = fit_em(start, training, estimated, section, job.seed, job.pool, state, save)

        bridges, trials = section.score_bridges, StepTrials(fit.model)
        scoring = BridgeOptions(bridges=bridges, steps=fit.steps, paths=0, max_bridges=_TOP_UP * bridges)
        scores = score(fit.model, data.shapes, scoring, job.seed, job.pool)
        simulated = endpoints(fit.model, job.seed, job.pool, trials)
        check = check_model(simulated_moments(simulated, fit.model.observation_sd), training)
        warn_of_coarse_steps(trials.error(fit.steps), fit.steps, "fit_em.steps")
        warn_of_thin_e_step(fit.trace["ess"][-1])
        review(fit, check, _remedy(fit, section))
        warn_of_collapse(scores, data.names, "fit_em.score_bridges")

        with writing_fit(job, fit, check, simulated) as file:
            put(file, {x: getattr(scores, x) for x in ("log_likelihood", "log_likelihood_se", "ess", "bridges")})
            put(file, {"trace": _parameter_trace(fit), "data/held_out": problem.held_out})
            file.attrs["bridges"] = bridges
            if problem.held_out.any():
                baseline, rank = ppca_scores(training, data.shapes)
                put(file, {"ppca": {"log_likelihood": baseline, "rank": rank}})
        return job.result()


def _parameter_trace(fit: EMFit) -> dict[str, Any]:
    return {key.path: [key.value(model) for model in fit.iterates] for key in fit.standard_errors}


def _remedy(fit: EMFit, options: EMOptions) -> str:
    """For a fit that did not converge."""
    if len(fit.iterates) == options.max_iterations:
        return "Raise fit_em.max_iterations, or fit_em.bridges if the trace is noisy"
    return (
        "The likelihood has stopped rising, but Monte Carlo noise leaves the estimates "
        f"{fit.trace['distance'][-1]:.2g} standard errors from the maximum. "
        "Raise fit_em.bridges or model.observation_sd"
    )
