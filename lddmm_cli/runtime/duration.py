"""Find how long Monte Carlo EM is likely to take, from the sizes of its work. It is good to a factor of about three."""

from typing import NamedTuple

import numpy as np

from ..core.model import Model
from ..inference.bridges.proposals import Rung
from ..inference.linear.frozen import is_low_rank

_PAIR, _OPERATION, _STEP = 1.5e-9, 4e-11, 1e-4  # Seconds on one core: for a kernel pair, in algebra, and in Python
_MOVE = 11  # Sweeps, in a move of a chain


class Durations(NamedTuple):
    """Hold how many seconds each piece of work takes on one core, for one shape or subject."""

    sweep: float  # Of 16 bridges
    frozen: float  # To make that guide
    own: float

    @classmethod
    def of(cls, model: Model, steps: int, visits: float = 1.0) -> "Durations":
        (N, d), fields = model.template.shape, sum(len(x.amplitudes) for x in model.layers if not x.pointwise)
        size, moving = N * d * visits, model.moving or bool(model.course)
        if is_low_rank(model, moving):
            rank = d * fields
            guide = steps * 5 * size * rank**2 * _OPERATION
            return cls(steps * (32 * N * fields * _PAIR + 300 * size * rank * _OPERATION + _STEP), guide, guide)
        sweep = steps * (16 * N * fields * _PAIR * (1 + moving) + 100 * size**2 * _OPERATION + _STEP)
        own = steps * (4 * size**3 + 20 * size * (N * d * (1 + moving)) ** 2) * _OPERATION
        return cls(sweep, 20 * size**3 * _OPERATION if not moving else own, own)

    def e_step(self, rungs: np.ndarray, moves: int) -> float:
        """Return the mean seconds for shapes on these `rungs`, where a chain takes so many `moves`."""
        guides = np.array([0, self.frozen, self.own, 4 * self.own, 4 * self.own + moves * _MOVE * self.sweep])
        return float(guides[rungs].mean() + 4 * self.sweep)

    def scoring(self, rungs: np.ndarray) -> float:
        """Return the mean seconds to score a shape in full, which takes about a rung more."""
        return self.e_step(np.minimum(rungs + 1, Rung.TEMPERED), 32) + 4 * self.sweep


def in_words(seconds: float) -> str:
    count, unit = next(
        (seconds / size, unit)
        for size, unit in ((3600, "hours"), (60, "minutes"), (1, "seconds"))
        if seconds >= 1.5 * size or size == 1
    )
    return f"about {max(float(f'{count:.1g}'), 2):.0f} {unit}"
