"""Choose how much of a model with modes the flow is to bend: all of it, only its layers, or nothing.

The modes, and the layers' weights beside them, are learned in the linearised model. So nothing has fitted the way in
which the flow bends them. On most anatomy that bending loses, by up to ten nats a shape. Where shapes really bend, it
gains.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ...core.arrays import Array
from ...core.fields import Fields
from ...core.integrator import Integrator
from ...core.model import Model
from ...core.parallel import Pool
from ...errors import ComputationError
from ...stats.regression import NEGLIGIBLE_GAIN, MeanEstimate
from ...stats.sample import Sample
from ..bridges.scores import BridgeOptions, score_chunks
from ..bridges.weighted_moments import Scores
from ..linear.distribution import ShapeDistribution
from ..linear.drift import correct_template_for_drift
from .folds import LeftOut

TRIAL_BRIDGES = BridgeOptions(bridges=32, steps=10, paths=0, min_ess=0, max_bridges=32)  # To try the flow cheaply
_FOLDS = 4  # The most that take part, since each costs three models of its own
# Of each fold
_FEWEST_SHAPES = 3
_MOST_SHAPES = 16
_WORK = 2e7  # Between those, a fold's shapes times their coordinates cubed, which is what their guides cost


class Bending(Enum):
    ALL = auto()
    LAYERS = auto()  # The modes go in straight lines.
    NOTHING = auto()  # The model is linearised.


def with_straight_modes(model: Model) -> Model:
    """Have each mode move the landmarks in straight lines, in the way that it begins to move them at the template."""
    if not model.mode_count:
        return model
    integrator = Integrator(model.with_smooth_modes())
    columns = Fields(integrator, integrator.start[None]).modes[0]
    return replace(model, straight_modes=columns.T.reshape(-1, *model.template.shape))


def choose_bending(
    bent: Sequence[LeftOut], straight: Sequence[LeftOut], sample: Sample, moves_template: bool, seed: int, pool: Pool
) -> Bending:
    """Score some left-out shapes with everything in the flow, with straight modes, and with nothing in the flow.

    The folds `bent` give the model with everything in the flow, and the folds `straight` give the other two. The modes
    bend only if bending them clearly gains, since it can lose much. The layers bend unless bending them loses.
    """
    each = int(np.clip(_WORK / sample.shapes[0].size ** 3, _FEWEST_SHAPES, _MOST_SHAPES))
    chosen = [np.flatnonzero(fold.rows)[:each] for fold in bent[:_FOLDS]]

    def score_fold(index: int) -> list[Array]:
        left_out = replace(sample, effects=bent[index].effects).take(chosen[index].tolist())
        flows = bent[index].model, with_straight_modes(straight[index].model)
        linear = ShapeDistribution(replace(straight[index].model, linearised=True))
        exact = Scores.join(linear.score_chunks(left_out.adjusted)).log_likelihood
        return [_by_bridges(flow, left_out, moves_template, seed) - exact for flow in flows]

    by_fold = pool.nearby().map(score_fold, range(len(chosen)), "trying the flow")
    gains_of_all, gains_of_layers = np.hstack(list(by_fold))
    layers_lose = np.isnan(gains_of_layers).any() or gains_of_layers.mean() <= -NEGLIGIBLE_GAIN
    further_gains = gains_of_all if layers_lose else gains_of_all - gains_of_layers
    subjects = sample.subjects[np.concatenate(chosen)]
    if np.isfinite(further_gains).all() and MeanEstimate.of(further_gains, subjects).sign > 0:
        return Bending.ALL
    return Bending.NOTHING if layers_lose else Bending.LAYERS


def _by_bridges(flow: Model, left_out: Sample, moves_template: bool, seed: int) -> Array:
    """Return the shapes' log-likelihoods under a flow, or NaN if its bridges overflow."""
    try:
        flow = correct_template_for_drift(flow) if moves_template else flow
        parts = score_chunks(flow, left_out.adjusted, TRIAL_BRIDGES, seed, keys=left_out.keys)
        return Scores.join(parts).log_likelihood
    except (ComputationError, np.linalg.LinAlgError):
        return np.full(len(left_out.shapes), np.nan)
