"""Compute the trend, which is the path of a subject that has no noise, and its derivatives.

The trend starts at the template with the model's momentum, and is a geodesic from knot to knot. At each knot, a bend is
added to the momentum (docs/methods/model.md, "Series"). A state x = (q, p) holds n positions and n momenta, and
J(t) = dx(t) / dx(0) is the Jacobian of the flow.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.model import Layer, Model
from ...core.route import SeriesRoute
from ...stats.sample import Sample
from ..covariance.subspace import ObservedSubspace
from .cohort import times_of

# The steps that the trend takes in a unit of time. Between its nodes, a straight line is then good to a thousandth of
# the curvature.
_STEPS_PER_UNIT_TIME = 16


def interpolate_in_time(node_times: Array, values: Array, times: Array | float) -> Array:
    """Interpolate `values` `(nodes, ...)` linearly, from the increasing `node_times` `(nodes,)` to any `times`.

    The result has the axes of `times` in the place of the nodes' axis. Beyond the first or the last node, the nearest
    segment is extended.
    """
    before = np.searchsorted(node_times, times) - 1
    before = np.clip(before, 0, len(node_times) - 2)
    after = before + 1

    fraction = np.asarray((times - node_times[before]) / (node_times[after] - node_times[before]))
    fraction = fraction.reshape(fraction.shape + (1,) * (values.ndim - 1))
    return (1 - fraction) * values[before] + fraction * values[after]


class Trend:
    """The mean trajectory of a model of series, over the span from 0 to 1 and as far beyond it as the `times` go.

    It runs outwards from time 0 on a fixed grid, so its value at one time does not depend on which others it covers.

    Attributes
    ----------
    clock : (nodes,)
        The times of the grid's nodes, in order.
    states : (nodes, 2 n)
        The positions and momenta at the nodes. A state is that before any momentum or bend is added there.
    knots : (knots,)
        The times at which the trend bends.
    """

    def __init__(self, model: Model, times: Array) -> None:
        assert model.course
        self.knots = model.course.knots
        self.n = model.template.size
        self.pose = model.pose
        self._inputs = _trend_inputs(model)

        trajectory = _integrate_forwards(model, end=times.max(initial=1))
        if times.min(initial=0) < 0:
            past = _integrate_backwards(model, start=times.min())
            trajectory = past.followed_by(trajectory)
        self.clock = trajectory.times
        self.states = trajectory.states
        self._jacobians = trajectory.jacobians

    def is_trend_of(self, model: Model) -> bool:
        """Tell whether a model has this same trend: the same template, momentum, bends, knots and kernel scale."""
        pairs = zip(_trend_inputs(model), self._inputs, strict=True)
        return all(np.array_equal(new, old) for new, old in pairs)

    def mean(self, times: Array | float) -> Array:
        """Return `(..., n)`: the flattened mean shape at each of the `times`."""
        return interpolate_in_time(self.clock, self.states[:, : self.n], times)

    def baseline_jacobian(self, times: Array) -> Array:
        """Return `(..., n, n)`: A(t) = dq(t) / dq(0), how the shape at each time responds to the baseline shape."""
        return interpolate_in_time(self.clock, self._jacobians[:, : self.n, : self.n], times)

    def parameter_jacobians(self, times: Array) -> list[Array]:
        """Return the Jacobians `(..., n, n)` of the mean shape at the `times`, one for each parameter of the trend.

        The first is in the template, the second in the momentum, and the rest in the bend at each knot.
        """
        n = self.n
        in_start = interpolate_in_time(self.clock, self._jacobians[:, :n], times)
        in_template = in_start[..., :n]
        in_momentum = in_start[..., n:]

        jacobians = [in_template, in_momentum]
        for knot, start_change in zip(self.knots, self._bends_as_start_changes, strict=True):
            is_after_knot = times > knot
            jacobians.append((in_start @ start_change) * is_after_knot[..., None, None])
        return jacobians

    @cached_property
    def _bends_as_start_changes(self) -> list[Array]:
        """Return `(2 n, n)` for each knot: the change of the start that has the same effect there as a bend.

        These are the momentum's columns of J(knot)^-1.
        """
        start_changes = []
        for knot in self.knots:
            jacobian = interpolate_in_time(self.clock, self._jacobians, knot)
            inverse = np.linalg.inv(jacobian).astype(float)
            start_changes.append(inverse[:, self.n :])
        return start_changes

    def residuals(self, sample: Sample) -> Array:
        """Return `(rows, n)`: each visit's shape, less its covariates' effects and the trend. Gaps stay NaN."""
        shapes = sample.adjusted_shapes.reshape(len(sample.shapes), -1)
        return shapes - self.mean(times_of(sample))

    def residuals_without_pose(self, sample: Sample) -> Array:
        """Return `(rows, n)`: the `residuals`, with each visit's pose projected out. Gaps stay NaN."""
        residuals = self.residuals(sample)
        is_missing = np.isnan(residuals)
        subspace = ObservedSubspace.of(~is_missing, self.pose)
        projected = subspace.project(np.nan_to_num(residuals)[..., None])[..., 0]
        return np.where(is_missing, np.nan, projected)


def _trend_inputs(model: Model) -> list[Array | float]:
    """List the values that decide a model's trend, and that a fit may change."""
    assert model.course
    assert model.bends is not None
    return [model.template, model.momentum, model.bends, model.course.knots, model.kernel_scale]


class _Trajectory(NamedTuple):
    """A stretch of the trend, at its nodes."""

    times: Array  # (nodes,), in order
    states: Array  # (nodes, 2 n)
    jacobians: Array  # (nodes, 2 n, 2 n): J(t)

    def followed_by(self, later: "_Trajectory") -> "_Trajectory":
        return _Trajectory(
            times=np.concatenate([self.times, later.times]),
            states=np.concatenate([self.states, later.states]),
            jacobians=np.concatenate([self.jacobians, later.jacobians]),
        )


def _integrate_forwards(model: Model, end: float) -> _Trajectory:
    """Return the trend from time 0 to the `end`, or a little later."""
    route = _noise_free_route(model, np.array([0, 1, _round_to_grid(end)]))
    states, jacobians = _integrate_with_jacobians(route)
    return _Trajectory(route.course_times, states, jacobians)


def _integrate_backwards(model: Model, start: float) -> _Trajectory:
    """Return the trend from a negative `start`, or a little earlier, up to the last node before time 0."""
    route = _noise_free_route(model, np.array([_round_to_grid(start), 0]))
    states, jacobians = _integrate_with_jacobians(route)

    # The route first goes back from time 0, so it meets these times in reverse.
    times = route.course_times[route.course_times < 0]
    nodes = slice(len(times), 0, -1)
    return _Trajectory(times, states[nodes], jacobians[nodes])


def _round_to_grid(time: float) -> float:
    """Round a time away from 0, to a whole number of steps."""
    steps = np.ceil(abs(time) * _STEPS_PER_UNIT_TIME)
    return float(np.sign(time) * steps / _STEPS_PER_UNIT_TIME)


def _noise_free_route(model: Model, times: Array) -> SeriesRoute:
    """Return the route through some sorted `times` of a subject that has no noise."""
    # The baseline and the course must each have a layer, so each gets a single field of no amplitude.
    centre = model.template[:1]
    baseline_layer = Layer(amplitudes=0 * centre, scale=1.0, centres=centre, in_time=False)
    course_layer = replace(baseline_layer, in_time=True)
    silent_model = replace(model, layers=(baseline_layer, course_layer))

    # A route spends half of its steps on the baseline.
    return SeriesRoute(silent_model, times, 2 * _STEPS_PER_UNIT_TIME)


def _integrate_with_jacobians(route: SeriesRoute) -> tuple[Array, Array]:
    """Follow a route without noise. Return its states `(nodes, 2 n)`, and the Jacobians J `(nodes, 2 n, 2 n)`.

    Both start at the node where the momentum is added. If A is the Jacobian of a step's increment, Heun's method takes
    J to (I + A + A^2 / 2) J.
    """
    dW = np.zeros((len(route.dt), 1, 1))
    states = route.integrate(dW)
    _, increment_jacobians, _ = route.linearise(route.midpoints(states), dW)

    first_node = min(route.kicks)
    jacobians = [np.eye(2 * route.model.template.size)]
    for A in increment_jacobians[first_node:, 0]:
        J = jacobians[-1]
        change = A @ J
        jacobians.append(J + change + A @ change / 2)
    return states[first_node:, 0], np.array(jacobians)
