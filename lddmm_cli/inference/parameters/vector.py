"""String the estimated parameters of a model together as one vector theta, and take Newton steps in that vector.

Theta has P entries, which are free of the data's units and origin. Each kind of parameter says what its entries mean.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.arrays import Array, Mask
from ...core.integrator import Gradient, Integrator
from ...core.model import Model
from ..covariance.matrices import BlockPlusLowRank
from .amplitudes import Amplitudes
from .kind import Key, Parameter
from .lengths import OBSERVATION_SD, ObservationSD, Scale
from .start import MOMENTUM, TEMPLATE, Bends, Momentum, Template

# The kinds of parameter by name, in their order within theta.
KINDS: dict[str, type[Parameter]] = {
    kind.name: kind for kind in (Template, Momentum, Bends, Amplitudes, Scale, ObservationSD)
}
PARAMETER_NAMES = tuple(KINDS)

# What is added to the diagonal of an information. A convention: where the data say nothing, theta is taken to be known
# to within 2.
RIDGE = 1 / 4

# An entry of theta that is this near a bound counts as held by it. A round number: 1% of a scale or of observation_sd.
BOUND_TOLERANCE = 0.01

# The most times that a Newton step is solved for, each with more damping. A round number, not tuned.
_MOST_DAMPING_ROUNDS = 8

# The most by which one round multiplies the damping of an entry. A round number, not tuned.
_MOST_DAMPING_GROWTH = 100

# A step that is at most this many times too long is just shortened, and not damped again. A judgement.
_TOLERATED_EXCESS = 1.5


def parameter_keys(model: Model, names: Iterable[str] = PARAMETER_NAMES) -> list[Key]:
    """Return the keys of the model's parameters that have these names, in every layer that has them."""
    model_keys = []
    for name in names:
        model_keys.extend(KINDS[name].keys(model))
    return model_keys


class Parameters:
    """Map between a model and the vector theta of its estimated parameters, and hold theta's prior and bounds.

    Iterating gives each estimated `Parameter` with its slice of theta. `key in parameters` tells whether a parameter is
    estimated.

    Parameters
    ----------
    base
        The model that supplies every value that is not estimated.
    estimated
        The keys of the parameters that make up theta, in any order.
    spread
        The root mean square standard deviation of a coordinate in the data, which is theta's unit of length.
    prior_sd
        The width of the prior on the amplitudes. None turns that prior off.

    Attributes
    ----------
    size
        P, the length of theta.
    slices
        Each estimated parameter's slice of theta, by its key.
    prior
        `(P, P)`: the precision of the Gaussian prior on theta, whose mean is zero.
    lower, upper
        `(P,)`: the bounds on theta.
    stiffness
        `(P,)`: how cautious a Newton step is in each entry.
    observation
        The parameter observation_sd, which holds the floor even when it is not estimated.
    """

    def __init__(self, base: Model, estimated: Iterable[Key], spread: float, prior_sd: float | None) -> None:
        self.base = base
        self.spread = spread
        self.prior_sd = prior_sd
        self.observation = ObservationSD(OBSERVATION_SD, base, spread, prior_sd)

        self.slices: dict[Key, slice] = {}
        self._members: list[Parameter] = []
        self.size = 0
        for key in sorted(set(estimated), key=parameter_keys(base).index):
            self._append(key)

        self.prior = self.prior_precision(lambda parameter: True)
        self.stiffness = self.trait_by_entry(lambda parameter: parameter.stiffness)
        self.set_floor(self.observation.floor)

    def _append(self, key: Key) -> None:
        """Give a parameter the next entries of theta."""
        parameter: Parameter
        if key == OBSERVATION_SD:
            parameter = self.observation
        else:
            kind = KINDS[key.name].concrete_class(key, self.base)
            parameter = kind(key, self.base, self.spread, self.prior_sd)

        entry_count = parameter.encode(self.base).size
        self._members.append(parameter)
        self.slices[key] = slice(self.size, self.size + entry_count)
        self.size += entry_count

    def __iter__(self) -> Iterator[tuple[Parameter, slice]]:
        return zip(self._members, self.slices.values(), strict=True)

    def __contains__(self, key: Key) -> bool:
        return key in self.slices

    def trait_by_entry(self, trait: Callable[[Parameter], float | bool]) -> NDArray[Any]:
        """Return `(P,)`: for each entry of theta, the number or flag that `trait` gives for the entry's parameter."""
        traits = [trait(parameter) for parameter in self._members]
        entry_counts = [entries.stop - entries.start for entries in self.slices.values()]
        return np.repeat(traits, np.array(entry_counts, int))

    def prior_precision(self, is_included: Callable[[Parameter], bool]) -> BlockPlusLowRank:
        """Return `(P, P)`: the prior's precision for the parameters that `is_included` picks, and zero elsewhere."""

        def diagonal_precision(parameter: Parameter) -> float:
            return parameter.prior().diagonal if is_included(parameter) else 0.0

        diagonal = self.trait_by_entry(diagonal_precision)
        precision = BlockPlusLowRank.from_blocks(diagonal.reshape(-1, 1, 1))

        for parameter, entries in self:
            prior = parameter.prior()
            if is_included(parameter) and prior.directions is not None:
                direction_count = prior.directions.shape[1]
                directions = np.zeros((self.size, direction_count))
                directions[entries] = prior.directions
                precision = precision.plus_outer(directions, np.full(direction_count, prior.along))
        return precision

    def set_floor(self, floor: float) -> None:
        """Set the least value that an estimated observation_sd may take, and compute all the bounds afresh."""
        self.observation.floor = floor
        self.lower = self.trait_by_entry(lambda parameter: float(parameter.bounds()[0]))
        self.upper = self.trait_by_entry(lambda parameter: float(parameter.bounds()[1]))

    def pin_confounded_observation_sd(self, theta: Array) -> None:
        """Pin observation_sd at its value in theta, if an estimated layer of scale 0 can stand in for it.

        Both its bounds are set to that value. The likelihood is flat along the trade between the two, so that only
        Monte Carlo error would move it. Series tell the two apart, so there nothing is pinned.
        """
        if OBSERVATION_SD not in self or self.base.course:
            return

        pointwise_layers = [index for index, layer in enumerate(self.base.layers) if layer.is_pointwise]
        if any(Key(Amplitudes.name, index) in self for index in pointwise_layers):
            entries = self.slices[OBSERVATION_SD]
            self.lower[entries] = theta[entries]
            self.upper[entries] = theta[entries]

    def with_fixed_template(self, template: Array) -> "Parameters":
        """Return these parameters without the template, which is fixed at `template` `(N, d)` instead.

        The other parameters keep their entries of theta and their bounds. The template comes first, so the new theta is
        the tail of the old one.
        """
        other_keys = [key for key in self.slices if key != TEMPLATE]
        base = replace(self.base, template=template)
        remaining = Parameters(base, other_keys, self.spread, self.prior_sd)

        template_size = self.size - remaining.size
        remaining.observation.floor = self.observation.floor
        remaining.lower = self.lower[template_size:]
        remaining.upper = self.upper[template_size:]
        return remaining

    def vector(self, model: Model) -> Array:
        """Return the theta `(P,)` that stands for the values that `model` has for the estimated parameters."""
        encoded = [parameter.encode(model) for parameter in self._members]
        # The empty first part lets this work when nothing is estimated.
        return np.concatenate([[], *encoded], axis=None)

    def model(self, theta: Array) -> Model:
        """Return the base model with its estimated parameters set to the values that theta `(P,)` stands for."""
        layers = list(self.base.layers)
        model_changes: dict[str, Any] = {}
        for parameter, entries in self:
            key = parameter.key
            change: dict[str, Any] = {key.name: parameter.decode(theta[entries])}
            if key.layer is None:
                model_changes.update(change)
            else:
                layers[key.layer] = replace(layers[key.layer], **change)
        return replace(self.base, layers=tuple(layers), **model_changes)

    def integrator(self, theta: Array) -> Integrator:
        """Return the integrator of the model at theta. It carries an estimated momentum even where that is zero."""
        return Integrator(self.model(theta), moving=MOMENTUM in self)

    def gradient(self, theta: Array, gradient: Gradient) -> Array:
        """Return a scalar's gradient `(P,)` in theta, by the chain rule from its `gradient` in the model's terms."""
        return np.hstack([parameter.gradient(theta[entries], gradient) for parameter, entries in self])

    def penalty(self, theta: Array) -> float:
        """Return minus the log prior density of theta, up to a constant: theta^T prior theta / 2."""
        return float(theta @ self.prior @ theta) / 2

    def free_entries(self, theta: Array, gradient: Array) -> Mask:
        """Mark the entries of theta that may move uphill: all but those that the gradient presses against a bound."""
        pressed_down = (theta <= self.lower + BOUND_TOLERANCE) & (gradient < 0)
        pressed_up = (theta >= self.upper - BOUND_TOLERANCE) & (gradient > 0)
        return ~(pressed_down | pressed_up)

    def newton_step(self, theta: Array, gradient: Array, curvature: BlockPlusLowRank, reach: float = 1.0) -> Array:
        """Return a damped Newton step `(P,)` uphill from theta, which stays within the bounds.

        The step solves (curvature + diag(damping)) step = gradient, where the curvature is minus the objective's
        Hessian or an approximation to that. No noise parameter moves by more than `reach`, and in general no entry by
        more than reach / sqrt(stiffness).

        The damping grows only for the entries that come near that limit or pass it. Damping all alike would hold up a
        layer's level for the sake of one field.
        """
        damping = RIDGE * self.stiffness
        for _ in range(_MOST_DAMPING_ROUNDS):
            step = self._solve_within_bounds(theta, gradient, curvature.plus_diagonal(damping))
            excess = np.abs(step) * np.sqrt(self.stiffness) / reach
            if excess.max() <= _TOLERATED_EXCESS:
                break
            damping = damping * np.clip(2 * excess, 1, _MOST_DAMPING_GROWTH)
        return step / max(excess.max(), 1)

    def _solve_within_bounds(self, theta: Array, gradient: Array, curvature: BlockPlusLowRank) -> Array:
        """Return the step that solves curvature @ step = gradient, as far as the bounds on theta allow.

        An entry that would cross a bound stops on it, and the others are solved for again. Merely clipping the step
        could lead downhill.
        """
        is_free = self.free_entries(theta, gradient)
        # An entry that is pressed against a bound goes all the way to it.
        step = np.where(gradient < 0, self.lower, self.upper) - theta
        while True:
            held_step = np.where(is_free, 0, step)
            remaining_gradient = (gradient - curvature @ held_step) * is_free
            unclipped_step = held_step + curvature.restrict_to(is_free).solve(remaining_gradient)
            step = np.clip(unclipped_step, self.lower - theta, self.upper - theta)

            hits_a_bound = is_free & (step != unclipped_step)
            if not hits_a_bound.any():
                return step
            is_free = is_free & ~hits_a_bound
