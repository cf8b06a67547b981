"""Implement Monte Carlo EM on series. The effects stay at their estimates in the linear mixed model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ...core.arrays import Array
from ...core.model import Model
from ...core.parallel import Pool, Purpose, stream
from ..bridges.proposals import Rung
from ..covariance.matrices import BlockPlusLowRank
from ..em.fit import EMFit, EMOptions, SaveState, iterate
from ..em.sampling import SamplerState
from ..em.state import EMState
from ..parameters.vector import Parameters
from .bridging import SeriesProposals, SeriesTrials, series_of
from .linear_fit import LinearFit, one_block
from .mixed_model import Component, component_covariances
from .simulation import normal_draws

_PAIRS = 2


@dataclass(frozen=True)
class Subjects:
    parameters: Parameters
    y: np.ndarray
    linear: LinearFit

    @cached_property
    def _first_information(self) -> BlockPlusLowRank:
        return self.information(self.parameters.vector(self.parameters.base), rough=False)

    def factory(self, theta: Array, steps: int) -> SeriesProposals:
        return SeriesProposals(self.parameters.model(theta), steps)

    def information(self, theta: Array, rough: bool = True) -> BlockPlusLowRank:
        """A rough one is that at the start, from which EM seldom goes far."""
        if rough:
            return self._first_information
        model = self.parameters.model(theta)
        noise = self.linear.parameters(model, of_trend=False)
        size = self.parameters.size - noise.size
        share = self.linear.share_for(noise, rough=False)
        of_noise = self.linear.noise_derivatives(
            noise, noise.vector(model), self.linear.trend(model), share
        ).information
        return one_block(block_diag(self._of_trend(model)[:size, :size], of_noise))

    def _of_trend(self, model: Model) -> Array:
        """Average over a few subjects' shapes, since momenta that cancel at the template do not cancel at theirs."""
        structure = component_covariances(model, self.linear.trend(model))
        scatter = structure.covariances[Component.BASELINE] + structure.covariances[Component.WANDER] / 2
        moves = normal_draws(stream(0, Purpose.STEPS), scatter, (_PAIRS, len(scatter)))
        moves = moves.reshape(-1, *model.template.shape)
        templates = (
            model.template + np.concatenate([moves, -moves])
            if model.kernel_scale and not model.linearised
            else [model.template]
        )
        return np.mean(
            [self.linear.normal(replace(model, template=x), structure).information for x in templates], axis=0
        )


def fit_series(
    model: Model,
    linear: LinearFit,
    options: EMOptions,
    seed: int,
    pool: Pool,
    state: EMState | None = None,
    checkpoint: SaveState = lambda state, model: None,
) -> EMFit:
    """Run EM from the `model` that the `linear` fit gave, or go on from `state`."""
    subjects = Subjects(linear.parameters(model), series_of(linear.sample), linear)
    if not state:
        steps = options.steps or SeriesTrials(model).enough()
        samplers = (SamplerState(Rung.SHARED),) * len(subjects.y)
        state = EMState.first(subjects.parameters.vector(model), steps, linear.floor, samplers)
    return iterate(subjects, state, options, seed, pool, checkpoint)
