"""Fit a model by maximum likelihood, check it, and score every shape under it."""

from typing import Any

from ..config.loader import Config
from ..inference.bridges.scores import BridgeOptions, score
from ..inference.em.audit import MOST_BIAS
from ..inference.em.fit import EMFit, EMOptions, fit_em
from ..inference.em.state import EMState
from ..inference.linear.baselines import Baselines, linearised_scores
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.hdf5 import put
from ..io.results import ResultFile
from .cautions import warn_of_coarse_steps, warn_of_collapse
from .fits import Outcome, conclude, preview, review, writing_fit
from .inputs.build import FROM_FILES, Given
from .job import Job, Run, working

_TOP_UP = 16  # A shape whose effective sample is small may get this many times the bridges.


def run_fit_em(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    section = config.settings.fit_em
    with working("fit-em", config, run, given) as job, job.checkpointing(EMState) as (state, save):
        problem, data = job.problem, job.data
        estimated = problem.estimated(section.estimate, ["template", "amplitudes"])
        preview(job, estimated)
        merged = problem.merged()
        start = merged.start(estimated, section.amplitude_prior)
        fit = fit_em(start, merged.fitted.adjusted, estimated, section, job.seed, job.pool, state, save)
        outcome = conclude(job, fit, section)

        bridges = section.score_bridges
        scoring = BridgeOptions(bridges=bridges, steps=fit.steps, paths=0, max_bridges=_TOP_UP * bridges)
        scores = score(outcome.model, problem.study.sample.adjusted, scoring, job.seed, job.pool)
        warn_of_coarse_steps(outcome.trials.error(fit.steps), fit.steps, "fit_em.steps")
        review(fit, outcome, _remedy(fit, section))
        warn_of_collapse(scores, data.names, "Raise model.observation_sd, or fit_em.score_bridges")

        with writing_fit(job, fit, outcome) as file:
            put(
                file, {x: getattr(scores, x) for x in ("log_likelihood", "log_likelihood_se", "ess", "bridges", "rung")}
            )
            put(file, {"trace": _parameter_trace(fit), "data/held_out": problem.held_out})
            put(file, {"e_step": {"rung": fit.rungs, "bias": fit.bias}})
            file.attrs["bridges"] = bridges
            if problem.held_out.any():
                put(file, _rivals(job, fit, outcome))
        return job.result()


def _rivals(job: Job, fit: EMFit, outcome: Outcome) -> dict[str, Any]:
    """Every shape's log-likelihood under the linear models. None may be narrower than this one was allowed to be."""
    model, shapes = outcome.model, job.problem.study.sample.adjusted
    floor = fit.floor if OBSERVATION_SD in fit.standard_errors else model.observation_sd
    baselines = Baselines(job.training, model.pose, floor, job.problem.fitted.subjects)
    ppca, rank = baselines.ppca(shapes, job.pool)
    return {
        "noise_floor": floor,
        "ppca": {"log_likelihood": ppca, "rank": rank},
        "blend/log_likelihood": baselines.blend(shapes, job.pool),
        "linearised/log_likelihood": linearised_scores(model, shapes, outcome.check.model.mean),
    }


def _parameter_trace(fit: EMFit) -> dict[str, Any]:
    return {key.path: [key.value(model) for model in fit.iterates] for key in fit.standard_errors}


def _remedy(fit: EMFit, options: EMOptions) -> str:
    """For a fit that did not converge."""
    if fit.bias > MOST_BIAS:
        return (
            f"A costlier sampler shows that the E-step's bias may be {fit.bias:.2g} standard errors. "
            "Raise fit_em.bridges or model.observation_sd"
        )
    if len(fit.iterates) == options.max_iterations:
        return "Raise fit_em.max_iterations, or fit_em.bridges if the trace is noisy"
    return (
        "The likelihood has stopped rising, but Monte Carlo noise leaves the estimates "
        f"{fit.trace['distance'][-1]:.2g} standard errors from the maximum. "
        "Raise fit_em.bridges or model.observation_sd"
    )
