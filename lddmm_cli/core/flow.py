"""Define one path of the model as a smooth and invertible map of all space.

The fields that move the landmarks move any other point as well. Such a point is *passive*: it has no field and no
momentum of its own. See "Warps" in `docs/methods/inference.md`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .integrator import Integrator
from .model import radius

# The number of points near each layer's fields at which the steps are tried. A round number, not tuned.
_PROBES_PER_LAYER = 500

# The change from halving the steps is divided by this, since that error cannot fold space. A judgement, not measured.
_HALVING_DISCOUNT = 10

# Motion below this share of the largest coordinate is put down to rounding. A bound, well above float64's precision.
_ROUNDING_SHARE = 1e-9


@dataclass(frozen=True, eq=False)
class Flow:
    """Represent the map of space that one path of the model makes. Call it on points to move them.

    Within each step, the noise acts at a steady rate.
    """

    integrator: Integrator
    start: Array  # (D,): the state of the landmarks at the start
    dW: Array  # (steps, m): the noise of each step
    dt: Array  # (steps,): the length of each step, which is negative in an inverse

    def __post_init__(self) -> None:
        assert self.integrator.model.straight_modes is None  # They would pass by every point but the landmarks.

    def __call__(self, points: Array) -> Array:
        """Return where the flow takes passive points `(P, d)`."""
        _, moved_points = self.integrator.carry_points(self.start, points, self.dW, self.dt)
        return moved_points

    @cached_property
    def end(self) -> Array:
        """Return the state of the landmarks after the last step, as `(D,)`."""
        no_points = np.empty((0, self.integrator.d))
        state, _ = self.integrator.carry_points(self.start, no_points, self.dW, self.dt)
        return state

    @property
    def end_landmarks(self) -> Array:
        """Return where the model's own landmarks end, as `(N, d)`.

        Unlike passive points, they are moved by a layer of scale 0 too.
        """
        q = self.end[: self.integrator.n]
        return q.reshape(-1, self.integrator.d)

    def inverse(self) -> "Flow":
        """Return the flow that undoes this one, up to the error of the time steps.

        It starts from this one's end, and runs the same noise backwards, as Stratonovich's calculus allows.
        """
        return Flow(self.integrator, start=self.end, dW=-self.dW[::-1], dt=-self.dt[::-1])

    def with_halved_steps(self) -> "Flow":
        """Return the flow of the same Brownian path, with each step cut into two equal halves."""
        dW = np.repeat(self.dW / 2, 2, axis=0)
        dt = np.repeat(self.dt / 2, 2)
        return replace(self, dW=dW, dt=dt)

    @cached_property
    def step_error(self) -> float:
        """Return the error of the time steps, as a share of how far the flow typically moves a point.

        The error is the worst miss of a trial point that goes there and back. If halving the steps moves a point
        over ten times as far, it is a tenth of that instead. It is huge if the points overflow.
        """
        probes = self._draw_probes()
        moved = self(probes)

        inverse = self.inverse()
        round_trip_miss = np.abs(inverse(moved) - probes).max()
        finer = self.with_halved_steps()
        halving_miss = np.abs(finer(probes) - moved).max() / _HALVING_DISCOUNT

        # The radius leaves out a shift of the whole, which is no deformation. Rounding must not count where nothing
        # moves.
        motion = radius(moved - probes) + _ROUNDING_SHARE * np.abs(probes).max() + 1e-300
        share = max(round_trip_miss, halving_miss) / motion
        return float(np.nan_to_num(share, nan=np.inf))

    def _draw_probes(self) -> Array:
        """Return trial points `(P, d)`: the starting landmarks, and a fixed random scatter about the smooth fields."""
        model = self.integrator.model
        shape = self.start[: self.integrator.n].reshape(model.template.shape)

        centres_and_scales = []
        for layer in model.layers:
            if not layer.is_pointwise:
                centres_and_scales.append((layer.centres_at(shape), np.min(layer.scale)))
        if self.integrator.carries_momentum:
            centres_and_scales.append((shape, model.kernel_scale))

        rng = np.random.default_rng(0)
        shape_radius = radius(shape)
        probes = [shape]
        for centres, scale in centres_and_scales:
            sd = min(scale, shape_radius) if shape_radius else scale
            means = rng.choice(centres, _PROBES_PER_LAYER)
            probes.append(rng.normal(means, sd))
        return np.vstack(probes)
