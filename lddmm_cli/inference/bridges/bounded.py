"""Score a large cohort at a bounded cost: a few units in full, and the rest quickly, corrected by what those few show.

A *unit* is a shape, or a subject's series of shapes. A quick score takes few bridges on a cheap guide, so it tends to
be too low. See "The final scoring" under "fit-em" in docs/methods/inference.md.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Indices, Mask
from ...stats.regression import MeanEstimate
from .weighted_moments import Scores

# The fewest units that are scored in full, however large they are. A round number, not tuned.
MIN_FULLY_SCORED = 16
# The number of units that are scored in full, times their landmarks squared. This is about a second's work.
_FULL_SCORING_WORK = 40_000
# Units with priority may be scored in full this many times as often as the others. A judgement, not measured.
_PRIORITY_ALLOWANCE = 3


class Shortfall(NamedTuple):
    """Say how far a quick log-likelihood lies below a full one, in nats, among the units that have both."""

    full: Mask  # (units,): which were scored in full
    mean: float  # The mean of the full score less the quick one
    error: float  # The standard error of that mean
    scatter: float  # The standard deviation of one unit's shortfall about that mean


def choose_fully_scored(landmarks: float, has_priority: Mask) -> Mask:
    """Choose which units to score in full, and return a mask `(units,)` of them.

    `landmarks` is the mean number of landmarks in a unit, and the number of ordinary units that are chosen falls with
    its square. Up to three times as many are chosen besides from those that `has_priority` marks, such as held-out
    ones. Both choices are spread evenly through the cohort.
    """
    count = max(int(_FULL_SCORING_WORK / landmarks**2), MIN_FULLY_SCORED)
    priority_rows = _spread_evenly(np.flatnonzero(has_priority), _PRIORITY_ALLOWANCE * count)
    ordinary_rows = _spread_evenly(np.flatnonzero(~has_priority), count)

    is_full = np.zeros(len(has_priority), bool)
    is_full[priority_rows] = True
    is_full[ordinary_rows] = True
    return is_full


def _spread_evenly(rows: Indices, max_count: int) -> Indices:
    """Return at most `max_count` of the rows, evenly spaced from the first to the last."""
    count = min(max_count, len(rows))
    positions = np.linspace(0, len(rows) - 1, count)
    return rows[positions.round().astype(int)]


def score_at_bounded_cost(
    is_full: Mask, score_units: Callable[[Mask, bool], Scores]
) -> tuple[Scores, Shortfall | None]:
    """Score some units in full, and give the others a quick score plus the mean shortfall of quick scores.

    Parameters
    ----------
    is_full
        `(units,)`: which units to score in full.
    score_units
        Takes a mask of units and whether to be quick, and returns the scores of just those units.

    Returns
    -------
    scores
        The scores of all the units. A quickly scored unit's standard error is the scatter of the shortfalls. Only the
        log-likelihoods and their errors are to be trusted: paths and conditional moments stay those of quick scores.
    shortfall
        The correction that was applied, or None if every unit was scored in full.
    """
    if is_full.all():
        return score_units(is_full, False), None

    every_unit = np.ones(len(is_full), bool)
    quick_scores = score_units(every_unit, True)
    full_scores = score_units(is_full, False)

    shortfalls = full_scores.log_likelihood - quick_scores.log_likelihood[is_full]
    mean, error = MeanEstimate.of(shortfalls)
    shortfall = Shortfall(full=is_full, mean=mean, error=error, scatter=float(shortfalls.std(ddof=1)))

    scores = replace(
        quick_scores,
        log_likelihood=quick_scores.log_likelihood + shortfall.mean,
        log_likelihood_se=np.full(len(is_full), shortfall.scatter),
    )
    scores.log_likelihood[is_full] = full_scores.log_likelihood
    scores.log_likelihood_se[is_full] = full_scores.log_likelihood_se
    scores.ess[is_full] = full_scores.ess
    scores.bridges[is_full] = full_scores.bridges
    scores.rung[is_full] = full_scores.rung
    return scores, shortfall
