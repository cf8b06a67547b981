"""Fit a model by maximum likelihood, check it, and score every shape under it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..config.loader import Config
from ..inference.bridges.scores import BridgeOptions, score
from ..inference.em.fit import EMFit, fit_em
from ..inference.em.state import EMState
from ..inference.linear.baselines import Baselines, linearised_scores
from ..inference.parameters.lengths import OBSERVATION_SD
from ..io.hdf5 import put
from ..io.results import ResultFile
from .diagnostics import em_remedy, warn_of_coarse_steps, warn_of_collapse, warn_unless_converged
from .fits import Outcome, conclude, preview, put_em, put_scores, review, writing_fit
from .inputs.build import FROM_FILES, Given
from .job import Job, Run, working
from .series.fit_em import fit_series_em

_TOP_UP = 16  # A shape whose effective sample is small may get this many times the bridges.


def run_fit_em(config: Config, run: Run, given: Given = FROM_FILES) -> ResultFile:
    bridges = config.settings.fit_em.score_bridges
    scoring = BridgeOptions(bridges=bridges, paths=0, max_bridges=_TOP_UP * bridges)
    with working("fit-em", config, run, given) as job, job.checkpointing(EMState) as (state, save):
        (fit_series_em if job.problem.timing else _fit_shapes)(job, scoring, state, save)
        return job.result()


def _fit_shapes(job: Job, scoring: BridgeOptions, state: EMState | None, save: Callable[[EMState], None]) -> None:
    section, problem = job.config.settings.fit_em, job.problem
    estimated = problem.estimated(section.estimate, ["template", "amplitudes"])
    preview(job, estimated)
    merged = problem.merged()
    start = merged.start(estimated, section.amplitude_prior)
    fit = fit_em(start, merged.fitted.adjusted, estimated, section, job.seed, job.pool, state, save)
    outcome = conclude(job, fit, section)

    scores = score(outcome.model, problem.study.sample.adjusted, replace(scoring, steps=fit.steps), job.seed, job.pool)
    warn_of_coarse_steps(outcome.trials.error(fit.steps), fit.steps, "fit_em.steps")
    warn_unless_converged(fit, em_remedy(fit, section))
    review(outcome)
    warn_of_collapse(scores, job.data.names, "Raise model.observation_sd, or fit_em.score_bridges")

    with writing_fit(job, fit, outcome) as file:
        put_scores(file, scores)
        put_em(file, fit, problem.held_out, scoring.bridges)
        if problem.held_out.any():
            put(file, _rivals(job, fit, outcome))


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
