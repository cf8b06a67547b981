"""Choose how a nonlinear model's modes act: in straight lines, or by the flow, which bends them.

The modes are learned in the linearised model, so nothing has fitted the way in which the flow would bend them. On most
anatomy that bending loses, by up to ten nats a shape. Where shapes really bend, it gains.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.fields import Fields
from ...core.integrator import Integrator
from ...core.model import Array, Model
from ...core.parallel import Pool
from ...errors import ComputationError
from ...shapes.regression import MeanEstimate
from ...shapes.sample import Sample
from ..bridges.scores import BridgeOptions, score
from ..linear.drift import correct_template_for_drift
from .folds import LeftOut

_OPTIONS = BridgeOptions(bridges=32, steps=10, paths=0, min_ess=0, max_bridges=32)
_FOLDS = 4  # The most that take part, since each costs two models of its own
_FEWEST_SHAPES, _MOST_SHAPES = 3, 16  # Of each fold
_WORK = 2e7  # Between those, a fold's shapes times their coordinates cubed, which is what their guides cost


def with_straight_modes(model: Model) -> Model:
    """Have each mode move the landmarks in straight lines, in the way that it begins to move them at the template."""
    integrator = Integrator(model.with_smooth_modes())
    columns = Fields(integrator, integrator.start[None]).modes[0]
    return replace(model, straight_modes=columns.T.reshape(-1, *model.template.shape))


def bending_gains(folds: Sequence[LeftOut], sample: Sample, moves_template: bool, seed: int, pool: Pool) -> bool:
    """Tell whether left-out shapes are clearly more likely with the modes in the flow than with straight ones.

    Too few bridges make the flow's likelihood the lower, so a doubt goes to the straight modes.
    """
    each = int(np.clip(_WORK / sample.shapes[0].size ** 3, _FEWEST_SHAPES, _MOST_SHAPES))
    chosen = [(fold, np.flatnonzero(fold.rows)[:each]) for fold in folds[:_FOLDS]]
    tasks = [(fold.model, replace(sample, effects=fold.effects).adjusted[rows]) for fold, rows in chosen]
    try:
        gains = list(pool.nearby().map(partial(_gains, moves_template, seed), tasks, "trying the modes in the flow"))
    except (ComputationError, np.linalg.LinAlgError):
        return False
    subjects = np.concatenate([sample.subjects[rows] for _, rows in chosen])
    return MeanEstimate.of(np.concatenate(gains), subjects).sign > 0


def _gains(moves_template: bool, seed: int, task: tuple[Model, Array]) -> Array:
    """Return each shape's log-likelihood with the model's modes in the flow, less that with straight ones."""
    model, shapes = task
    rivals = [model, with_straight_modes(model)]
    if moves_template:
        rivals = [correct_template_for_drift(rival) for rival in rivals]
    bent, straight = (score(rival, shapes, _OPTIONS, seed).log_likelihood for rival in rivals)
    return bent - straight
