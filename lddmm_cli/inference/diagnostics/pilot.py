"""Run a short trial of what the flow would gain over a linearised model, on a few unseen shapes or subjects."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import SERIAL, Pool
from ...errors import ComputationError
from ...stats.regression import MeanEstimate
from ...stats.sample import Sample
from ..blurring import Blur, BlurredShapes, blur_stream
from ..bridges.weighted_moments import Scores
from ..cross_validation.bending import TRIAL_BRIDGES
from ..cross_validation.folds import LeftOut
from ..families import family_of
from ..linear.drift import drift_allowance
from ..setup import Estimate

_WORTHWHILE = 0.5  # Nats a shape
_FOLDS = 4  # The most that take part, since each costs a model of its own
# The fewest and the most; between those, a guide's cost, as coordinates cubed, in all
_UNITS = (4, 32)
_WORK = 2e7


class Pilot(NamedTuple):
    """Hold each shape's or subject's gain and effective sample size. Both are NaN if its bridges overflowed."""

    gain: Array  # The flow's log-likelihood, less the linearised one. Few effective bridges make it too low.
    ess: Array

    @property
    def mean(self) -> MeanEstimate:
        return MeanEstimate.of(self.gain)

    @property
    def promising(self) -> bool:
        return self.mean.sign > 0 and self.gain.mean() > _WORTHWHILE


def run_pilot(estimate: Estimate, sample: Sample, blur: float, seed: int, pool: Pool = SERIAL) -> Pilot:
    """Without folds, the fitted shapes serve. Each gets white noise of deviation `blur`."""
    model = estimate.model
    units = family_of(estimate.model).units(sample.subjects)
    rng = blur_stream(seed, BlurredShapes.PILOT)
    sample = replace(sample, shapes=Blur.draw(sample.shapes, model.template, rng).by(blur))
    wanted = int(np.clip(_WORK / (sample.shapes.size / (units.max() + 1)) ** 3, *_UNITS))
    whole = LeftOut(model, np.ones(len(units), bool), sample.effects)
    folds = estimate.folds[: min(_FOLDS, max(wanted // 4, 2))] or [whole]
    tasks = []
    for fold in folds:
        chosen = np.isin(units, np.unique(units[fold.rows])[: -(-wanted // len(folds))])
        tasks.append((fold.model, replace(sample, effects=fold.effects).take(chosen)))
    return Pilot(*np.hstack(list(pool.nearby().map(partial(_gains, seed), tasks, "trying the flow"))))


def _gains(seed: int, task: tuple[Model, Sample]) -> Array:
    model, sample = task

    def scores(model: Model) -> Scores:
        return Scores.join(family_of(model).score(model, sample, TRIAL_BRIDGES, seed, SERIAL))

    linear = scores(model).log_likelihood
    flow = replace(model, linearised=False)
    try:
        drift = drift_allowance(Integrator(flow.baseline())).reshape(model.template.shape)
        found = scores(replace(flow, template=model.template - drift))
    except (ComputationError, np.linalg.LinAlgError):
        return np.full((2, len(linear)), np.nan)
    return np.array([found.log_likelihood - linear, found.ess])
