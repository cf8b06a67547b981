"""Run a short trial of what the nonlinear flow would gain over a linearised model, on a few left-out units.

A *unit* is a shape, or in a series a subject. The trial refits nothing: it scores each unit under the linearised fit,
and again by bridges under the same parameters with the flow put back. Its verdict tells the user whether `fit-em` is
worth its time. See "The pilot" under "fit-linear" in docs/methods/inference.md.
"""

import math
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
from ..cross_validation.folds import FoldModel
from ..families import family_of
from ..linear.drift import drift_as_template_move
from ..setup import Estimate

# These values are judgements, with no measurement on record.

# The least mean gain, in nats a unit, for which the flow is called promising.
_WORTHWHILE_GAIN = 0.5
# The work of the whole trial. A unit's guide is taken to cost its number of coordinates cubed.
_WORK_BUDGET = 2e7
# The fewest units that are asked for, whatever they cost.
_MIN_UNITS = 4
# The most, however cheap they are.
_MAX_UNITS = 32
# Each fold that takes part costs a model of its own, so one is used for about this many units.
_UNITS_PER_FOLD = 4
# The fewest folds that take part, if there are as many.
_MIN_FOLDS = 2
# The most folds that take part.
_MAX_FOLDS = 4


class Pilot(NamedTuple):
    """Hold the result of the trial for each shape or subject. Both values are NaN if its bridges overflowed."""

    gain: Array  # (units,): the flow's log-likelihood less the linearised one. Few effective bridges make it too low.
    ess: Array  # (units,): the effective sample size of the bridges

    @property
    def mean_gain(self) -> MeanEstimate:
        """Return the mean gain in nats a unit, with its standard error."""
        return MeanEstimate.of(self.gain)

    @property
    def is_promising(self) -> bool:
        """Tell whether the flow's mean gain is more than half a nat, and more than two standard errors."""
        return self.mean_gain.significant_sign > 0 and self.gain.mean() > _WORTHWHILE_GAIN


def run_pilot(estimate: Estimate, sample: Sample, blur: float, seed: int, pool: Pool = SERIAL) -> Pilot:
    """Return how much log-likelihood a few shapes or subjects gain if a linearised fit is given back its flow.

    Parameters
    ----------
    estimate
        The linearised fit. Each unit is scored by the fold that left it out. Without folds, the fit itself serves.
    sample
        The shapes that were fitted, of which a few take part.
    blur
        The standard deviation of the white noise that is first added to each coordinate.
    seed, pool
        The seed of that noise and of the bridges, and the workers.
    """
    model = estimate.model
    units = family_of(model).units(sample.subjects)

    rng = blur_stream(seed, BlurredShapes.PILOT)
    blurred_shapes = Blur.draw(sample.shapes, model.template, rng).by(blur)
    sample = replace(sample, shapes=blurred_shapes)

    coordinates_per_unit = sample.shapes.size / (units.max() + 1)
    unit_count = int(np.clip(_WORK_BUDGET / coordinates_per_unit**3, _MIN_UNITS, _MAX_UNITS))
    fold_count = int(np.clip(unit_count // _UNITS_PER_FOLD, _MIN_FOLDS, _MAX_FOLDS))
    folds = list(estimate.folds[:fold_count])
    if not folds:
        every_row = np.ones(len(units), bool)
        folds = [FoldModel(model, every_row, sample.effects)]

    units_per_fold = math.ceil(unit_count / len(folds))
    tasks = []
    for fold in folds:
        trial_units = np.unique(units[fold.rows])[:units_per_fold]
        trial_sample = replace(sample, effects=fold.effects).take(np.isin(units, trial_units))
        tasks.append((fold.model, trial_sample))

    trials = list(pool.on_this_machine().map(partial(_try_flow, seed), tasks, "trying the flow"))
    return Pilot(
        gain=np.concatenate([trial.gain for trial in trials]),
        ess=np.concatenate([trial.ess for trial in trials]),
    )


def _try_flow(seed: int, task: tuple[Model, Sample]) -> Pilot:
    """Score a sample under a linearised model and under the flow with the same parameters, and return the gains."""
    linear_model, sample = task
    linear_log_likelihood = _score_sample(linear_model, sample, seed).log_likelihood
    try:
        flow_scores = _score_sample(_restore_flow(linear_model), sample, seed)
    except (ComputationError, np.linalg.LinAlgError):
        unknown = np.full(len(linear_log_likelihood), np.nan)
        return Pilot(gain=unknown, ess=unknown)
    return Pilot(gain=flow_scores.log_likelihood - linear_log_likelihood, ess=flow_scores.ess)


def _restore_flow(linear_model: Model) -> Model:
    """Return the nonlinear model, with its template moved back by as much as the noise then drifts the mean shape."""
    model = replace(linear_model, linearised=False)
    mean_drift = drift_as_template_move(Integrator(model.baseline_part()))
    return replace(model, template=model.template - mean_drift.reshape(model.template.shape))


def _score_sample(model: Model, sample: Sample, seed: int) -> Scores:
    parts = family_of(model).score(model, sample, TRIAL_BRIDGES, seed, SERIAL)
    return Scores.join(parts)
