"""Define the path of a subject that has no noise, and how it responds to the start and to the bends."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.model import Layer, Model
from ...core.route import SeriesRoute
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace
from .cohort import times_of

_STEPS = 32  # As a route counts them. Between the nodes, a straight line is good to a thousandth of the curvature.


def interpolated(clock: Array, values: Array, times: Array | float) -> Array:
    """Return `values` `(nodes, ...)`, at any `times`."""
    before = np.clip(np.searchsorted(clock, times) - 1, 0, len(clock) - 2)
    share = np.asarray((times - clock[before]) / (clock[before + 1] - clock[before]))
    share = share.reshape(share.shape + (1,) * (values.ndim - 1))
    return (1 - share) * values[before] + share * values[before + 1]


def _deciding(model: Model) -> list[Any]:
    assert model.course
    return [model.template, model.momentum, model.bends, model.course.knots, model.kernel_scale]


def _on_the_grid(time: float) -> float:
    """Round a time away from 0, to a whole number of steps."""
    per_unit = _STEPS // 2
    return float(np.sign(time) * np.ceil(abs(time) * per_unit) / per_unit)


def _without_noise(model: Model, times: Array) -> tuple[SeriesRoute, Array, Array]:
    """Return the route through some times, and the states and Jacobians at its nodes from the momentum's kick on."""
    silent = [Layer(0 * model.template[:1], 1.0, centres=model.template[:1], in_time=x) for x in (False, True)]
    route = SeriesRoute(replace(model, layers=tuple(silent)), times, _STEPS)
    quiet = np.zeros((len(route.dt), 1, 1))
    x = route.follow(quiet)
    first = min(route.kicks)
    jacobians = [np.eye(2 * model.template.size)]
    for A in route.linearise(route.midpoints(x), quiet)[1][first:, 0]:
        change = A @ jacobians[-1]
        jacobians.append(jacobians[-1] + change + A @ change / 2)
    return route, x[first:, 0], np.array(jacobians)


def _forwards(model: Model, end: float) -> tuple[Array, Array, Array]:
    """Return the times, states and Jacobians from 0 to at least the `end`. A state is before any bend there."""
    route, states, jacobians = _without_noise(model, np.array([0, 1, _on_the_grid(end)]))
    return route.clock, states, jacobians


def _backwards(model: Model, start: float) -> tuple[Array, Array, Array]:
    """Return the times, states and Jacobians before 0, in order, from the `start` or a little earlier."""
    route, states, jacobians = _without_noise(model, np.array([_on_the_grid(start), 0]))
    clock = route.clock[route.clock < 0]
    reversed_nodes = slice(len(clock), 0, -1)
    return clock, states[reversed_nodes], jacobians[reversed_nodes]


class Trend:
    """The mean trajectory covers the model's span, and the `times` too.

    It runs outwards from time 0 on a fixed grid, so its value at one time does not depend on which others it covers.
    """

    def __init__(self, model: Model, times: Array) -> None:
        assert model.course
        self.knots = model.course.knots
        self.n = model.template.size
        self.pose = model.pose
        self._deciding = _deciding(model)
        self.clock, self.states, self._jacobians = _forwards(model, times.max(initial=1))
        if times.min(initial=0) < 0:
            clock, states, jacobians = _backwards(model, times.min())
            self.clock = np.concatenate([clock, self.clock])
            self.states = np.concatenate([states, self.states])
            self._jacobians = np.concatenate([jacobians, self._jacobians])

    def is_of(self, model: Model) -> bool:
        """Tell whether a model has this trend too."""
        return all(map(np.array_equal, _deciding(model), self._deciding))

    def mean(self, times: Array | float) -> Array:
        """Return the mean shapes `(..., n)` at these times."""
        return interpolated(self.clock, self.states[:, : self.n], times)

    def carry(self, times: Array) -> Array:
        """Return `(..., n, n)`: how the shape at each time responds to the baseline shape."""
        return interpolated(self.clock, self._jacobians[:, : self.n, : self.n], times)

    @cached_property
    def _bends_as_starts(self) -> list[np.ndarray]:
        """Return `(2 n, n)` for each knot: the change of the start that has the same effect there as a bend."""
        return [np.linalg.inv(interpolated(self.clock, self._jacobians, knot))[:, self.n :] for knot in self.knots]

    def responses(self, times: Array) -> list[Array]:
        """Return the trend's Jacobians in the template, the momentum and each bend."""
        start = interpolated(self.clock, self._jacobians[:, : self.n], times)
        found = [start[..., : self.n], start[..., self.n :]]
        for knot, as_start in zip(self.knots, self._bends_as_starts, strict=True):
            found.append(start @ as_start * (times > knot)[..., None, None])
        return found

    def residuals(self, sample: Sample) -> Array:
        """Return `(rows, n)`: what the trend and the effects leave."""
        return sample.adjusted.reshape(len(sample.shapes), -1) - self.mean(times_of(sample))

    def posed_residuals(self, sample: Sample) -> Array:
        """Project the pose out of the residuals."""
        residuals = self.residuals(sample)
        seen = ObservedSubspace.of(~np.isnan(residuals), self.pose).project(np.nan_to_num(residuals)[..., None])
        return np.where(np.isnan(residuals), np.nan, seen[..., 0])
