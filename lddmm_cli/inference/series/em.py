"""Monte Carlo EM on series. The effects stay as the linear law has them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from ...core.model import Array, Model
from ...core.parallel import Pool
from ..bridges.ladder import Rung
from ..em.fit import EMFit, EMOptions, iterate
from ..em.sampling import Trail
from ..em.state import EMState
from ..parameters.vector import Parameters
from ..structured import Structured
from .bridging import SeriesLadders, SeriesTrials, series_of
from .linear_fit import LinearFit, whole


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
        return whole(block_diag(self.linear.normal(model).information[:size, :size], of_noise))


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
