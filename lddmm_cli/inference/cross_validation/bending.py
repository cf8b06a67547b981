"""Choose how much of a model with modes the flow is to bend: all of it, only its layers, or nothing.

The modes, and the layers' weights beside them, are learned in the linearised model. So nothing has fitted the way in
which the flow bends them. On most anatomy that bending loses, by up to ten nats a shape. Where shapes really bend, it
gains. Left-out shapes decide, as the table in docs/methods/inference.md, "Modes and tails", sets out.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ...core.arrays import Array
from ...core.fields import FrozenFields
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
from .folds import FoldModel

# These limits keep the trial of the flow cheap. They are round numbers, not tuned.

# Few bridges and few steps, with no more added where the weights are uneven.
TRIAL_BRIDGES = BridgeOptions(bridges=32, steps=10, paths=0, min_ess=0, max_bridges=32)
# The most folds that take part, since each costs three models of its own.
_MOST_TRIAL_FOLDS = 4
# The fewest shapes that are asked of each of those folds.
_FEWEST_SHAPES_PER_FOLD = 3
# The most shapes that are taken from each of those folds.
_MOST_SHAPES_PER_FOLD = 16
# Between those two, a fold's shapes times their coordinates cubed come to this. That is what their guides cost.
_WORK_PER_FOLD = 2e7


class Bending(Enum):
    """The part of a model that acts by the flow."""

    ALL = auto()  # Both the layers and the modes do.
    LAYERS = auto()  # The layers do, and the modes go in straight lines.
    NOTHING = auto()  # The model is linearised.


def with_straight_modes(model: Model) -> Model:
    """Return the model with modes that move the landmarks in straight lines, and no longer by the flow.

    Each landmark goes along the vector that the mode's field has at the template. A model without modes is unchanged.
    """
    if not model.mode_count:
        return model

    integrator = Integrator(model.with_smooth_modes())
    fields_at_template = FrozenFields(integrator, integrator.start[None])
    mode_columns = fields_at_template.modes[0]  # (n, modes)
    return replace(model, straight_modes=mode_columns.T.reshape(-1, *model.template.shape))


def choose_bending(
    bent_folds: Sequence[FoldModel],
    straight_folds: Sequence[FoldModel],
    sample: Sample,
    moves_template: bool,
    seed: int,
    pool: Pool,
) -> Bending:
    """Return how much of the model should act by the flow, judged by the log-likelihoods of some left-out shapes.

    The shapes are scored with everything in the flow, with straight modes, and with nothing in the flow. The modes bend
    only if bending them clearly gains, since it can lose much. The layers bend unless bending them loses.

    Parameters
    ----------
    bent_folds
        Each fold's model, to be tried with everything in the flow.
    straight_folds
        The same folds' models, to be tried with straight modes, and linearised. They may have other layers.
    sample
        All the fitted shapes, to which the folds' rows refer.
    moves_template
        Whether the template is estimated. If so, it is corrected for the drift of the noise before a flow is scored.
    seed, pool
        The seed of the bridges, and the workers that share the folds.
    """
    coordinates = sample.shapes[0].size
    affordable_shapes = _WORK_PER_FOLD / coordinates**3
    shapes_per_fold = int(np.clip(affordable_shapes, _FEWEST_SHAPES_PER_FOLD, _MOST_SHAPES_PER_FOLD))
    trial_rows = [np.flatnonzero(fold.rows)[:shapes_per_fold] for fold in bent_folds[:_MOST_TRIAL_FOLDS]]

    def gains_in_fold(index: int) -> list[Array]:
        """Return each trial shape's gain over the linearised model: with all in the flow, and with the layers only."""
        bent_fold = bent_folds[index]
        straight_model = straight_folds[index].model
        left_out = replace(sample, effects=bent_fold.effects).take(trial_rows[index].tolist())
        flow_models = [bent_fold.model, with_straight_modes(straight_model)]

        linear = ShapeDistribution(replace(straight_model, linearised=True))
        linear_scores = Scores.join(linear.score_chunks(left_out.adjusted_shapes))

        gains = []
        for model in flow_models:
            log_likelihoods = _flow_log_likelihoods(model, left_out, moves_template=moves_template, seed=seed)
            gains.append(log_likelihoods - linear_scores.log_likelihood)
        return gains

    gains_by_fold = pool.on_this_machine().map(gains_in_fold, range(len(trial_rows)), "trying the flow")
    gains_of_all, gains_of_layers = np.hstack(list(gains_by_fold))

    # First choose between the two simpler models.
    layers_lose = np.isnan(gains_of_layers).any() or gains_of_layers.mean() <= -NEGLIGIBLE_GAIN
    if layers_lose:
        simpler_choice = Bending.NOTHING
        further_gains = gains_of_all
    else:
        simpler_choice = Bending.LAYERS
        further_gains = gains_of_all - gains_of_layers

    # Then see whether bending everything clearly beats that choice.
    subjects = sample.subjects[np.concatenate(trial_rows)]
    if np.isfinite(further_gains).all() and MeanEstimate.of(further_gains, subjects).significant_sign > 0:
        return Bending.ALL
    return simpler_choice


def _flow_log_likelihoods(model: Model, left_out: Sample, *, moves_template: bool, seed: int) -> Array:
    """Return `(shapes,)`: the log-likelihoods by a few bridges of the model's flow, or all NaN if those overflow."""
    try:
        if moves_template:
            model = correct_template_for_drift(model)
        chunks = score_chunks(model, left_out.adjusted_shapes, TRIAL_BRIDGES, seed, keys=left_out.random_keys)
        return Scores.join(chunks).log_likelihood
    except (ComputationError, np.linalg.LinAlgError):
        return np.full(len(left_out.shapes), np.nan)
