"""Score many shapes with a bounded effort: a few in full, and the rest quickly, corrected by what those few show."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Mask
from ...stats.regression import MeanEstimate
from .weighted_moments import Scores

FEWEST_IN_FULL = 16
_WORK = 40_000  # Units that are scored in full, times their landmarks squared: about a second's work


class Shortfall(NamedTuple):
    """Say how far a quick score lies under a full one, in nats."""

    full: Mask  # Which units were scored in full
    mean: float
    error: float  # Of the mean
    scatter: float  # About the mean, for one unit


def in_full(landmarks: float, wanted: Mask) -> Mask:
    """Choose the units to score in full, spread evenly. Those that are `wanted` may take thrice as many more."""
    count = max(int(_WORK / landmarks**2), FEWEST_IN_FULL)
    chosen = np.zeros(len(wanted), bool)
    for rows, most in (np.flatnonzero(wanted), 3 * count), (np.flatnonzero(~wanted), count):
        chosen[rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).round().astype(int)]] = True
    return chosen


def bounded_scores(full: Mask, score: Callable[[Mask, bool], Scores]) -> tuple[Scores, Shortfall | None]:
    """`score` is given some units, and whether to be quick. Only the likelihoods and their errors are to be trusted."""
    if full.all():
        return score(full, False), None
    quick = score(np.ones(len(full), bool), True)
    careful = score(full, False)
    gaps = careful.log_likelihood - quick.log_likelihood[full]
    found = Shortfall(full, *MeanEstimate.of(gaps), float(gaps.std(ddof=1)))
    quick = replace(
        quick, log_likelihood=quick.log_likelihood + found.mean, log_likelihood_se=np.full(len(full), found.scatter)
    )
    for name in "log_likelihood", "log_likelihood_se", "ess", "bridges", "rung":
        getattr(quick, name)[full] = getattr(careful, name)
    return quick, found
