"""Define the estimated parameters of a model as one vector theta, and steps in it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.integrator import Gradient, Integrator
from ...core.model import Model
from ..covariance.matrices import BlockPlusLowRank
from .amplitudes import Amplitudes
from .kind import Key, Parameter
from .lengths import OBSERVATION_SD, ObservationSD, Scale
from .start import MOMENTUM, TEMPLATE, Bends, Momentum, Template

# In their order within theta.
KINDS: dict[str, type[Parameter]] = {
    kind.name: kind for kind in (Template, Momentum, Bends, Amplitudes, Scale, ObservationSD)
}
NAMES = tuple(KINDS)

RIDGE = 1 / 4  # Added to an information: where the data say nothing, theta is taken to be known to within 2.
# A step is damped so often at most. One that is only so much too long is just shortened.
_TRIES = 8
_SHORTENED = 1.5
AT_BOUND = 0.01  # An estimate this near a bound is held by it.


def keys(model: Model, names: Iterable[str] = NAMES) -> list[Key]:
    """Return the named parameters, in every layer that has them."""
    return [key for name in names for key in KINDS[name].keys(model)]


class Parameters:
    """Hold the `estimated` parameters of `base`. `prior_sd` is that of the amplitudes; None turns it off.

    Iterating gives each with its slice of theta.
    """

    def __init__(self, base: Model, estimated: Iterable[Key], spread: float, prior_sd: float | None) -> None:
        self.base = base
        self.spread = spread
        self.prior_sd = prior_sd
        self.observation = ObservationSD(OBSERVATION_SD, base, spread, prior_sd)
        self.slices: dict[Key, slice] = {}
        self._members: list[Parameter] = []
        self.size = 0
        for key in sorted(set(estimated), key=keys(base).index):
            kind = KINDS[key.name].variant(key, base)
            member = self.observation if key == OBSERVATION_SD else kind(key, base, spread, prior_sd)
            self._members.append(member)
            self.slices[key] = slice(self.size, self.size + member.encode(base).size)
            self.size = self.slices[key].stop

        self.prior = self.prior_of(lambda member: True)
        self.stiffness = self.each(lambda member: member.stiffness)
        self.set_floor(self.observation.floor)

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        return zip(self._members, self.slices.values(), strict=True)

    def __contains__(self, key: Key) -> bool:
        return key in self.slices

    def each(self, trait: Callable[[Parameter], Any]) -> np.ndarray:
        """Return `(P,)`: a trait of each parameter, repeated for all of its numbers."""
        counts = np.array([part.stop - part.start for _, part in self], int)
        return np.repeat([trait(member) for member, _ in self], counts)

    def prior_of(self, chosen: Callable[[Parameter], bool]) -> BlockPlusLowRank:
        """Return the precision of the prior on the parameters that are chosen."""
        diagonal = self.each(lambda member: chosen(member) * member.prior().diagonal)
        precision = BlockPlusLowRank.of(diagonal.reshape(-1, 1, 1))
        for member, part in self:
            _, along, directions = member.prior()
            if chosen(member) and directions is not None:
                basis = np.zeros((self.size, directions.shape[1]))
                basis[part] = directions
                precision = precision.plus_outer(basis, np.full(basis.shape[1], along))
        return precision

    def set_floor(self, floor: float) -> None:
        """Set the least value that an estimated observation_sd may take."""
        self.observation.floor = floor
        self.lower = self.each(lambda member: float(member.bounds()[0]))
        self.upper = self.each(lambda member: float(member.bounds()[1]))

    def hold_confounded_error(self, theta: Array) -> None:
        """Hold observation_sd where it is, if an estimated layer of scale 0 can stand in for it.

        The likelihood is flat along that trade, so that only Monte Carlo error would move it. Series tell them apart.
        """
        own = (Key(Amplitudes.name, index) for index, layer in enumerate(self.base.layers) if layer.pointwise)
        if OBSERVATION_SD in self and not self.base.course and any(key in self for key in own):
            part = self.slices[OBSERVATION_SD]
            self.lower[part] = self.upper[part] = theta[part]

    def with_template(self, template: Array) -> "Parameters":
        """Hold the template at a given place. The other parameters keep their part of theta, and their bounds."""
        others = [key for key in self.slices if key != TEMPLATE]
        held = Parameters(replace(self.base, template=template), others, self.spread, self.prior_sd)
        held.observation.floor, first = self.observation.floor, self.size - held.size
        held.lower, held.upper = self.lower[first:], self.upper[first:]
        return held

    def vector(self, model: Model) -> Array:
        return np.concatenate([[], *(member.encode(model) for member in self._members)], axis=None)

    def model(self, theta: Array) -> Model:
        layers = list(self.base.layers)
        values = {}
        for member, part in self:
            (name, layer) = member.key
            value = member.decode(theta[part])
            if layer is None:
                values[name] = value
            else:
                layers[layer] = replace(layers[layer], **{name: value})
        return replace(self.base, layers=tuple(layers), **values)

    def integrator(self, theta: Array) -> Integrator:
        return Integrator(self.model(theta), moving=MOMENTUM in self)

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        """Apply the chain rule, from the model's parameters to theta."""
        return np.hstack([member.gradient(theta[part], gradient) for member, part in self])

    def penalty(self, theta: Array) -> float:
        return float(theta @ self.prior @ theta) / 2

    def free(self, theta: Array, gradient: Array) -> np.ndarray:
        """Tell which parameters are not pressed against a bound."""
        low = theta <= self.lower + AT_BOUND
        high = theta >= self.upper - AT_BOUND
        return ~((low & (gradient < 0)) | (high & (gradient > 0)))

    def newton(self, theta: Array, gradient: Array, curvature: BlockPlusLowRank, reach: float = 1.0) -> Array:
        """Return a Newton step uphill that keeps the bounds, and in which no noise parameter moves beyond `reach`.

        Only those that would are damped. Damping all alike would hold up a layer's level for the sake of one field.
        """
        damping = RIDGE * self.stiffness
        for _ in range(_TRIES):
            step = self._within_bounds(theta, gradient, curvature.plus_diagonal(damping))
            excess = np.abs(step) * np.sqrt(self.stiffness) / reach
            if excess.max() <= _SHORTENED:
                break
            damping = damping * np.clip(2 * excess, 1, 100)
        return step / max(excess.max(), 1)

    def _within_bounds(self, theta: Array, gradient: Array, curvature: BlockPlusLowRank) -> Array:
        """What would cross a bound stops on it, and the rest are solved for again. A clipped step may lead downhill."""
        free = self.free(theta, gradient)
        step = np.where(gradient < 0, self.lower, self.upper) - theta
        while True:
            held = np.where(free, 0, step)
            wanted = held + curvature.restricted(free).solve((gradient - curvature @ held) * free)
            step = np.clip(wanted, self.lower - theta, self.upper - theta)
            if not (stopped := free & (step != wanted)).any():
                return step
            free = free & ~stopped
