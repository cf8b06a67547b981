"""Move bridges from the proposal to the posterior, by Hamiltonian Monte Carlo on the innovations.

The posterior is the standard normal times the weight. The normal part of the motion is a rotation, and is exact, so
only the weight limits the step size (Beskos, Pinski, Sanz-Serna and Stuart, 2011). Tempering raises the weight to a
power that goes from 0 to 1, which is annealed importance sampling (Neal, 2001): each bridge ends with its own weight.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ...core.arrays import Array
from .batches import innovations
from .filtered import FilteredGuide

FIRST_STEP_SIZE = 0.5  # In radians
_LEAPS = 3  # In a move
_LONGEST = 0.7  # A move then turns by a third of a circle, beyond which it gains nothing.
_ACCEPTANCE = 0.7  # The aim, to which each shape's step size adapts
_STRONGEST = 10.0  # A force is cut off here. Any force leaves the posterior exact, and a wild one would overflow.


class Chains:
    """Represent bridges with innovations z `(shapes, rows, bridges)`. Each shape has a stream and a `step_size`."""

    def __init__(self, guide: FilteredGuide, z: Array, rngs: Sequence[np.random.Generator], step_size: Array) -> None:
        self.guide = guide
        self.z = z
        self.rngs = rngs
        self.step_size = step_size
        self.log_weight, self._force = self._weigh(z)

    def _weigh(self, z: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            sweep = self.guide.sweep(z)
            force = np.clip(self.guide.innovation_gradient(sweep), -_STRONGEST, _STRONGEST)
        force[np.isnan(force)] = 0
        return np.where(np.isnan(sweep.log_weight), -np.inf, sweep.log_weight), force

    def move(self, power: float = 1.0) -> None:
        """Take one step that leaves the tempered posterior at this power invariant."""
        count = self.z.shape[2]
        jitter, chance = np.stack([rng.random((2, count)) for rng in self.rngs], axis=1)
        angle = (self.step_size[:, None] * (0.6 + 0.6 * jitter))[:, None]  # Varied, so that no orbit closes.
        cos = np.cos(angle)
        sin = np.sin(angle)
        kick = power * angle / 2
        v = innovations(self.rngs, self.guide.route, count)
        z = self.z
        force = self._force
        before = power * self.log_weight - _energy(self.z, v)
        for _ in range(_LEAPS):
            v += kick * force
            z, v = cos * z + sin * v, cos * v - sin * z
            log_weight, force = self._weigh(z)
            v += kick * force
        odds = np.exp(np.minimum(power * log_weight - _energy(z, v) - before, 0))
        taken = chance < odds
        self.z, self._force = np.where(taken[:, None], z, self.z), np.where(taken[:, None], force, self._force)
        self.log_weight = np.where(taken, log_weight, self.log_weight)
        self.step_size = np.minimum(self.step_size * np.exp(odds.mean(1) - _ACCEPTANCE), _LONGEST)

    def resample(self, log_weight: Array) -> None:
        """Copy each bridge in proportion to its weight. Even weights change nothing."""
        count = log_weight.shape[1]
        for row, (rng, weights) in enumerate(zip(self.rngs, softmax(log_weight, axis=1), strict=True)):
            picks = np.searchsorted(weights.cumsum()[:-1], (rng.random() + np.arange(count)) / count)
            for values in self.z, self._force, self.log_weight:
                values[row] = values[row][..., picks]

    def temper(self, stages: int) -> Array:
        """Carry bridges that were drawn from the guide through so many powers, and return their log weights."""
        total = np.zeros(self.log_weight.shape)
        last = 0.0
        # The log weights scatter most at the start, so the powers rise slowly there.
        for power in np.linspace(0, 1, stages + 1)[1:] ** 2:
            total += (power - last) * self.log_weight
            self.move(last := power)
        return total


def _energy(z: Array, v: Array) -> Array:
    return (np.einsum("srb,srb->sb", z, z) + np.einsum("srb,srb->sb", v, v)) / 2
