"""Define one path of the model, as a smooth and invertible map of all space."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .integrator import Integrator
from .model import radius

_PROBES = 500  # Points near each layer's fields, at which the steps are tried


@dataclass(frozen=True, eq=False)
class Flow:
    """Represent the path from the state `start` `(D,)` that dW `(steps, m)` drives, at a steady rate in each step."""

    integrator: Integrator
    start: Array
    dW: Array
    dt: Array

    def __post_init__(self) -> None:
        assert self.integrator.model.straight_modes is None  # They would pass by every point but the landmarks.

    def __call__(self, points: Array) -> Array:
        """Return where passive points `(P, d)` go."""
        return self.integrator.carry(self.start, points, self.dW, self.dt)[1]

    @cached_property
    def end(self) -> Array:
        return self.integrator.carry(self.start, np.empty((0, self.integrator.d)), self.dW, self.dt)[0]

    @property
    def landmarks(self) -> Array:
        """Return `(N, d)`: where the model's own end up, moved by a layer of scale 0 too."""
        return self.end[: self.integrator.n].reshape(-1, self.integrator.d)

    def inverse(self) -> "Flow":
        """Stratonovich's calculus lets the same noise run backwards."""
        return Flow(self.integrator, self.end, -self.dW[::-1], -self.dt[::-1])

    def halved(self) -> "Flow":
        """Return the same Brownian path in twice the steps."""
        return replace(self, dW=np.repeat(self.dW / 2, 2, axis=0), dt=np.repeat(self.dt / 2, 2))

    @cached_property
    def error(self) -> float:
        """Return a point's worst miss after going there and back, as a share of the typical motion.

        Halving the steps gives another miss, which counts a tenth, since it cannot fold space.
        """
        probes = self._probes()
        there = self(probes)
        misses = np.abs(self.inverse()(there) - probes).max(), np.abs(self.halved()(probes) - there).max() / 10
        # A shift of the whole is no deformation. Rounding must not count where nothing moves.
        motion = radius(there - probes) + 1e-9 * np.abs(probes).max() + 1e-300
        return float(np.nan_to_num(max(misses) / motion, nan=np.inf))

    def _probes(self) -> Array:
        model = self.integrator.model
        rng = np.random.default_rng(0)
        shape = self.start[: self.integrator.n].reshape(model.template.shape)
        fields = [(x.places(shape), np.min(x.scale)) for x in model.layers if not x.pointwise]
        if self.integrator.moving:
            fields.append((shape, model.kernel_scale))
        near = [rng.normal(rng.choice(places, _PROBES), min(scale, radius(shape) or scale)) for places, scale in fields]
        return np.vstack([shape, *near])
