"""Monte Carlo EM on series. The effects stay as the linear law has them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ...core.model import Array, Model
from ...core.parallel import Pool, Purpose, stream
from ..bridges.ladder import Rung
from ..em.fit import EMFit, EMOptions, iterate
from ..em.sampling import Trail
from ..em.state import EMState
from ..parameters.vector import Parameters
from ..structured import Structured
from .bridging import SeriesLadders, SeriesTrials, series_of
from .law import Way, spreads_of
from .linear_fit import LinearFit, whole
from .simulation import normal_draws

_PAIRS = 2


@dataclass(frozen=True)
class Subjects:
    """They are `Evidence`."""

    parameters: Parameters
    y: np.ndarray
    linear: LinearFit

    @cached_property
    def _first_information(self) -> Structured:
        return self.information(self.parameters.vector(self.parameters.base), rough=False)

    def ladders(self, theta: Array, steps: int) -> SeriesLadders:
        return SeriesLadders(self.parameters.model(theta), steps)

    def information(self, theta: Array, rough: bool = True) -> Structured:
        """A rough one is that at the start, from which EM seldom goes far."""
        if rough:
            return self._first_information
        model = self.parameters.model(theta)
        noise = self.linear.parameters(model, of_trend=False)
        size = self.parameters.size - noise.size
        of_noise = self.linear.noise_slopes(noise, noise.vector(model), self.linear.trend(model)).information
        return whole(block_diag(self._of_trend(model)[:size, :size], of_noise))

    def _of_trend(self, model: Model) -> Array:
        """The mean over a few subjects' shapes: momenta that cancel at the template do not cancel at theirs."""
        spreads = spreads_of(model, self.linear.trend(model))
        scatter = spreads.covariances[Way.BASELINE] + spreads.covariances[Way.WANDER] / 2
        moves = normal_draws(stream(0, Purpose.STEPS), scatter, (_PAIRS, len(scatter)))
        moves = moves.reshape(-1, *model.template.shape)
        templates = model.template + np.concatenate([moves, -moves]) if model.kernel_scale else [model.template]
        return np.mean([self.linear.normal(replace(model, template=x), spreads).information for x in templates], axis=0)


def fit_series(
    model: Model, linear: LinearFit, options: EMOptions, seed: int, pool: Pool,
    state: EMState | None = None, checkpoint: Callable[[EMState], None] = lambda state: None,
) -> EMFit:  # fmt: skip
    """From the `model` that the `linear` fit gave, or going on from `state`."""
    subjects = Subjects(linear.parameters(model), series_of(linear.sample), linear)
    if not state:
        steps, trails = options.steps or SeriesTrials(model).enough(), (Trail(Rung.SHARED),) * len(subjects.y)
        state = EMState.first(subjects.parameters.vector(model), steps, linear.floor, trails)
    return iterate(subjects, state, options, seed, pool, checkpoint)
