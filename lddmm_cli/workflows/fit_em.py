"""Fit the nonlinear model by maximum likelihood, check it, and score every shape under it."""

import time
from collections.abc import Callable

import numpy as np

from ..core.arrays import Mask
from ..core.model import Model
from ..inference.bridges.bounded import Shortfall, bounded_scores
from ..inference.bridges.scores import BridgeOptions, QuickOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.em.state import EMState
from ..inference.endpoints import endpoints
from ..io.results.records import EStepRecord
from ..jobs.checks import check_bridges, check_convergence, check_steps, em_remedy
from ..jobs.fits import preview, writing_fit
from ..jobs.holdout import Holdout
from ..jobs.job import Job
from ..notices import note

# A shape whose effective sample is small may get so many times those bridges.
_BRIDGES = 64
_TOP_UP = 16
# Seconds
_SHORT = 15
_LONG = 60
_USUAL_ITERATIONS = 20
_UNITS = {"hours": 3600, "minutes": 60, "seconds": 1}
_LINEAR = "`slddmm fit-linear` takes seconds, and on most real data is as good"


def run_fit_em(job: Job) -> None:
    section = job.settings.fit_em
    family = job.family
    with job.checkpointing(EMState) as (state, save):
        preview(job, section.estimate)
        fit, estimate = family.fit_em(
            job.setup,
            job.data.training,
            names=section.estimate,
            options=section,
            seed=job.seed,
            pool=job.pool,
            state=state,
            save=_announcing(save),
        )
        job = job.with_effects(estimate)
        trials = family.step_trials(estimate.model)
        simulated = endpoints(estimate.model, job.seed, job.pool, trials)
        holdout = Holdout.of(job, fit, estimate.model)
        scores, shortfall = _scores(holdout, fit.steps)
        names = np.array(job.data.unit_names)
        full = shortfall.full[: len(names)] if shortfall else np.ones(len(names), bool)
        remedy = f"Raise model.observation_sd, or fit_em.score_bridges. {_LINEAR}"
        job.verify(check_convergence(fit, em_remedy(fit, section)))
        job.verify(check_steps(trials.error(fit.steps), fit.steps, "fit_em.steps"))
        job.verify(check_bridges(scores.collapsed[: len(names)][full], names[full].tolist(), family.unit, remedy))
        with writing_fit(job, fit, estimate, simulated, section.amplitude_prior) as result:
            holdout.store(result, scores)
            result.shortfall = shortfall and shortfall._replace(full=full)
            result.first_bridges = section.score_bridges or _BRIDGES
            result.iterates = {key: np.array([key.value(x) for x in fit.iterates]) for key in fit.standard_errors}
            result.e_step = EStepRecord(fit.rungs, fit.bias)


def _scores(holdout: Holdout, steps: int) -> tuple[Scores, Shortfall | None]:
    """Score all the units in full if `score_bridges` is given, and else a bounded number."""
    job = holdout.job
    model = holdout.model
    sample = holdout.sample
    given = holdout.job.settings.fit_em.score_bridges
    units = job.family.units(sample.subjects)
    bridges = given or _BRIDGES

    def score(chosen: Mask, quick: bool) -> Scores:
        careful = BridgeOptions(bridges=bridges, steps=steps, paths=0, max_bridges=_TOP_UP * bridges)
        options = QuickOptions(steps=steps) if quick else careful
        return Scores.join(job.family.score(model, sample.take(chosen[units]), options, job.seed, job.pool))

    return bounded_scores(holdout.worth_scoring_in_full() | bool(given) | model.linearised, score)


def _announcing(save: Callable[[EMState], None]) -> Callable[[EMState, Model], None]:
    """Save each state, and say how long the run will take once an iteration has been timed."""
    times: list[float] = []

    def announce(state: EMState, current: Model) -> None:
        save(state)
        times.append(time.monotonic())
        if len(times) != 2:
            return
        seconds = _USUAL_ITERATIONS * (times[1] - times[0])
        if seconds > _SHORT:
            note(f"expect {_in_words(seconds)} more" + (f". {_LINEAR}" if seconds > _LONG else ""))

    return announce


def _in_words(seconds: float) -> str:
    """Round a duration to one figure."""
    unit = next((unit for unit, size in _UNITS.items() if seconds >= 1.5 * size), "seconds")
    count = float(f"{seconds / _UNITS[unit]:.1g}")
    return f"about {max(count, 2):.0f} {unit}"
