"""Fit the nonlinear model by maximum likelihood, check it, and score every shape under it.

The method is Monte Carlo EM: see "fit-em" in docs/methods/inference.md.
"""

import time
from collections.abc import Callable

import numpy as np

from ..core.arrays import Mask
from ..core.model import Model
from ..inference.bridges.bounded import Shortfall, score_at_bounded_cost
from ..inference.bridges.scores import BridgeOptions, QuickOptions
from ..inference.bridges.weighted_moments import Scores
from ..inference.em.fit import EMFit, SaveState
from ..inference.em.state import EMState
from ..inference.endpoints import simulate_endpoints
from ..inference.setup import Estimate
from ..io.results.records import EStepRecord
from ..jobs.checks import check_bridges, check_convergence, check_steps, em_remedy
from ..jobs.fits import check_before_fit, writing_fit
from ..jobs.holdout import Holdout
from ..jobs.job import Job
from ..notices import note

# The bridges of a full score. Both are round numbers, not tuned.
_DEFAULT_SCORE_BRIDGES = 64  # For each shape, unless `fit_em.score_bridges` is given
_MAX_BRIDGES_FACTOR = 16  # A shape whose effective sample is small may get so many times as many.

# The note on how long a fit will take. All three are round numbers, not tuned.
_USUAL_ITERATIONS = 20  # How many more iterations are expected, once one has been timed
_SHORT_WAIT_SECONDS = 15  # Seconds. No shorter a wait is announced.
_LONG_WAIT_SECONDS = 60  # Seconds. For a longer wait, the linear fit is recommended.

_SECONDS_PER_UNIT = {"hours": 3600, "minutes": 60, "seconds": 1}  # The largest unit comes first.
_LINEAR_FIT_ADVICE = "`slddmm fit-linear` takes seconds, and on most real data is as good"


def run_fit_em(job: Job) -> None:
    """Fit the nonlinear model by Monte Carlo EM, with a checkpoint after each iteration, and write the result."""
    section = job.settings.fit_em
    with job.checkpointing(EMState) as (state, save):
        check_before_fit(job, section.estimate)
        fit, estimate = job.family.fit_em(
            job.setup,
            job.data.training,
            names=section.estimate,
            options=section,
            seed=job.seed,
            pool=job.pool,
            state=state,
            save=_with_time_estimate(save),
        )
        _score_and_write(job.with_effects(estimate), fit, estimate)


def _score_and_write(job: Job, fit: EMFit, estimate: Estimate) -> None:
    """Score the job's shapes under the fitted model, record the fit's checks, and write the result."""
    section = job.settings.fit_em
    model = estimate.model
    step_trials = job.family.step_trials(model)
    simulated = simulate_endpoints(model, job.seed, job.pool, step_trials)

    holdout = Holdout.for_fit(job, fit, model)
    scores, shortfall = _score_holdout(holdout, fit.steps)

    # The scores may end with those of unblurred copies, which are no units of the data.
    unit_count = len(job.data.unit_names)
    if shortfall:
        is_full = shortfall.full[:unit_count]
        shortfall = shortfall._replace(full=is_full)
    else:
        is_full = np.ones(unit_count, bool)

    job.record_checks(check_convergence(fit, em_remedy(fit, section)))
    job.record_checks(check_steps(step_trials.error(fit.steps), fit.steps, "fit_em.steps"))
    _check_full_scores(job, scores, is_full)

    with writing_fit(job, fit, estimate, simulated, prior_sd=section.amplitude_prior) as result:
        holdout.store(result, scores)
        result.shortfall = shortfall
        result.first_bridges = section.score_bridges or _DEFAULT_SCORE_BRIDGES

        iterates = {}
        for key in fit.standard_errors:
            iterates[key] = np.array([key.value(iterate) for iterate in fit.iterates])
        result.iterates = iterates
        result.e_step = EStepRecord(fit.rungs, fit.bias)


def _score_holdout(holdout: Holdout, steps: int) -> tuple[Scores, Shortfall | None]:
    """Return the scores of the holdout's sample with so many time `steps`, and the shortfall of any quick scores.

    Only a bounded number of units are scored in full, unless `fit_em.score_bridges` is given or the model is
    linearised.
    """
    job = holdout.job
    model = holdout.model
    asked_bridges = job.settings.fit_em.score_bridges
    bridges = asked_bridges or _DEFAULT_SCORE_BRIDGES
    full_options = BridgeOptions(bridges=bridges, steps=steps, paths=0, max_bridges=_MAX_BRIDGES_FACTOR * bridges)
    unit_of_row = job.family.units(holdout.sample.subjects)

    def score_units(is_chosen: Mask, quick: bool) -> Scores:
        options = QuickOptions(steps=steps) if quick else full_options
        sample = holdout.sample.take(is_chosen[unit_of_row])
        return Scores.join(job.family.score(model, sample, options, seed=job.seed, pool=job.pool))

    scores_all_in_full = bool(asked_bridges) or model.linearised
    is_full = holdout.choose_full_scores() | scores_all_in_full
    return score_at_bounded_cost(is_full, score_units)


def _check_full_scores(job: Job, scores: Scores, is_full: Mask) -> None:
    """Record the check that the bridges did not collapse, among the data's units that were scored in full."""
    names = np.array(job.data.unit_names)
    collapsed = scores.has_collapsed[: len(names)]
    remedy = f"Raise model.observation_sd, or fit_em.score_bridges. {_LINEAR_FIT_ADVICE}"
    job.record_checks(check_bridges(collapsed[is_full], names[is_full].tolist(), job.family.unit, remedy))


def _with_time_estimate(save: Callable[[EMState], None]) -> SaveState:
    """Return a function that saves each state, and says how long the run will take once an iteration has been timed."""
    save_times: list[float] = []

    def save_and_time(state: EMState, current: Model) -> None:
        save(state)
        save_times.append(time.monotonic())
        if len(save_times) == 2:
            _note_time_left(iteration_seconds=save_times[1] - save_times[0])

    return save_and_time


def _note_time_left(iteration_seconds: float) -> None:
    """Note how long EM is likely to run on, from one iteration's time, unless it is short. If long, add advice."""
    seconds = _USUAL_ITERATIONS * iteration_seconds
    if seconds <= _SHORT_WAIT_SECONDS:
        return
    message = f"expect {_describe_duration(seconds)} more"
    if seconds > _LONG_WAIT_SECONDS:
        message += f". {_LINEAR_FIT_ADVICE}"
    note(message)


def _describe_duration(seconds: float) -> str:
    """Say a duration to one figure, in the largest unit of which it rounds to two or more: "about 3 minutes"."""
    fitting_units = [unit for unit, length in _SECONDS_PER_UNIT.items() if seconds >= 1.5 * length]
    unit = fitting_units[0] if fitting_units else "seconds"
    count = float(f"{seconds / _SECONDS_PER_UNIT[unit]:.1g}")
    return f"about {max(count, 2):.0f} {unit}"
