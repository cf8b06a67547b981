"""Move bridges from the proposal to the posterior, by Hamiltonian Monte Carlo on their innovations z.

The posterior is the standard normal times the weight w(z). The normal part of the motion is a rotation, and is exact,
so only the weight limits the step size (Beskos, Pinski, Sanz-Serna and Stuart, 2011). Tempering raises the weight to a
power that goes from 0 to 1, which is annealed importance sampling (Neal, 2001): each bridge ends with its own weight.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from ...core.arrays import Array
from .filtered import FilteredGuide
from .innovations import draw_innovations

# These values are judgements, with no measurement on record. They affect only how fast the chains mix.

# The angle by which one leapfrog step rotates z and its velocity, in radians, before the step size has adapted.
FIRST_STEP_SIZE = 0.5
# The leapfrog steps in one move.
_LEAPFROG_STEPS = 3
# The largest step size. A move then turns by a third of a circle, beyond which it gains nothing.
_MAX_STEP_SIZE = 0.7
# The rate of acceptance to which each shape's step size adapts.
_TARGET_ACCEPTANCE = 0.7
# Each bridge's step size is multiplied by a uniform variate, so that no orbit closes. This is its least value,
_MIN_JITTER = 0.6
# and this is the width of its range.
_JITTER_RANGE = 0.6
# Each component of a force is cut off here. Any force leaves the posterior exact, and a wild one would overflow.
_MAX_FORCE = 10.0


class Chains:
    """Run a Markov chain for each of a guide's bridges. The methods update `z`, `log_weight` and `step_size`.

    Parameters
    ----------
    guide
        The guide that turns innovations into bridges and weights.
    z
        `(shapes, rows, bridges)`: the innovations at which the chains start.
    rngs
        A random stream for each shape.
    step_size
        `(shapes,)`: the angle of a leapfrog step for each shape, in radians.
    """

    def __init__(self, guide: FilteredGuide, z: Array, rngs: Sequence[np.random.Generator], step_size: Array) -> None:
        self.guide = guide
        self.z = z
        self.rngs = rngs
        self.step_size = step_size
        self.log_weight, self._force = self._log_weight_and_force(z)

    def _log_weight_and_force(self, z: Array) -> tuple[Array, Array]:
        """Return the log weights `(shapes, bridges)` at z, and their clipped gradients in z.

        A bridge that has overflowed gets a weight of zero, and no force where its gradient is NaN.
        """
        with np.errstate(all="ignore"):
            sweep = self.guide.sweep(z)
            force = np.clip(self.guide.innovation_gradient(sweep), -_MAX_FORCE, _MAX_FORCE)
        force[np.isnan(force)] = 0
        log_weight = np.where(np.isnan(sweep.log_weight), -np.inf, sweep.log_weight)
        return log_weight, force

    def move(self, power: float = 1.0) -> None:
        """Make one Hamiltonian Monte Carlo move of every chain, which leaves N(z; 0, I) w(z)^power invariant.

        Each shape's step size then adapts to how likely its chains were to accept the move.
        """
        count = self.z.shape[2]
        jitter, uniform = np.stack([rng.random((2, count)) for rng in self.rngs], axis=1)
        angle = self.step_size[:, None] * (_MIN_JITTER + _JITTER_RANGE * jitter)
        angle = angle[:, None]
        cos = np.cos(angle)
        sin = np.sin(angle)
        half_kick = power * angle / 2

        z = self.z
        force = self._force
        velocity = draw_innovations(self.rngs, self.guide.route, count)
        log_density_before = power * self.log_weight - _gaussian_energy(z, velocity)

        # A leapfrog step is half a kick from the weight, the exact rotation under the normal, and another half kick.
        for _ in range(_LEAPFROG_STEPS):
            velocity += half_kick * force
            z, velocity = cos * z + sin * velocity, cos * velocity - sin * z
            log_weight, force = self._log_weight_and_force(z)
            velocity += half_kick * force

        # Accept or reject each chain's move by Metropolis's rule.
        log_density_after = power * log_weight - _gaussian_energy(z, velocity)
        acceptance = np.exp(np.minimum(log_density_after - log_density_before, 0))
        is_accepted = uniform < acceptance
        self.z = np.where(is_accepted[:, None], z, self.z)
        self._force = np.where(is_accepted[:, None], force, self._force)
        self.log_weight = np.where(is_accepted, log_weight, self.log_weight)

        growth = np.exp(acceptance.mean(1) - _TARGET_ACCEPTANCE)
        self.step_size = np.minimum(self.step_size * growth, _MAX_STEP_SIZE)

    def resample(self, log_weight: Array) -> None:
        """Replace each shape's chains by copies of them, in proportion to exp(log_weight) `(shapes, bridges)`.

        This is systematic resampling, so even weights change nothing.
        """
        count = log_weight.shape[1]
        weights = softmax(log_weight, axis=1)
        for row, rng in enumerate(self.rngs):
            quantiles = (rng.random() + np.arange(count)) / count
            ancestors = np.searchsorted(weights[row].cumsum()[:-1], quantiles)
            for values in (self.z, self._force, self.log_weight):
                values[row] = values[row][..., ancestors]

    def temper(self, stages: int) -> Array:
        """Carry bridges that were drawn from the guide to the posterior, and return their log importance weights.

        The power b of the weight w rises from 0 to 1 in so many `stages`, with one move at each. The result is
        `(shapes, bridges)`: the sum over the stages of (b - previous b) log w, with w as it was before the move.
        """
        # The log weights scatter most at the start, so the powers rise slowly there.
        powers = np.linspace(0, 1, stages + 1)[1:] ** 2

        annealed_log_weight = np.zeros(self.log_weight.shape)
        previous_power = 0.0
        for power in powers:
            annealed_log_weight += (power - previous_power) * self.log_weight
            self.move(power)
            previous_power = power
        return annealed_log_weight


def _gaussian_energy(z: Array, velocity: Array) -> Array:
    """Return `(shapes, bridges)`: (|z|^2 + |velocity|^2) / 2, the energy that the rotation conserves."""
    squared_z = np.einsum("srb,srb->sb", z, z)
    squared_velocity = np.einsum("srb,srb->sb", velocity, velocity)
    return (squared_z + squared_velocity) / 2
