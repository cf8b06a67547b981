"""Define the steps of a path, and what is seen of it: a single shape at its end, or a subject's shapes at its visits.

Node k is the state before step k. Arrays are `(groups, rows, paths)`.
"""

from collections.abc import Mapping
from itertools import groupby, pairwise

import numpy as np

from .arrays import Array
from .integrator import Adjoint, Gradient, Integrator, padded
from .model import Model


def bridge_steps(time: float, steps: int) -> Array:
    """Return steps on the grid t = s (2 - s), which shrink towards the end, where the guide pulls hardest."""
    s = np.linspace(0, 1, steps + 1)
    return time * np.diff(s * (2 - s))


class Route:
    """Represent steps dt of one integrator, after which the landmarks are seen."""

    def __init__(self, integrator: Integrator, dt: Array) -> None:
        self.integrator = integrator
        self.pose = integrator.model.pose
        self.dt = dt  # The variance of each step's noise
        self.pace = dt  # The time for which it follows the drift
        self.legs = [integrator] * len(dt)  # Who takes it
        self.kicks: dict[int, Array] = {}  # (D,): added to the state as a step begins
        self.readings: dict[int, Array] = {}  # (size, n): what is seen of q at a node. If none: q, at the last.
        # The most noise that a step takes; how many numbers are seen
        self.m = integrator.m
        self.size = integrator.n

    @property
    def start(self) -> Array:
        return self.legs[0].start

    @property
    def innovations(self) -> int:
        """Return how many random numbers a bridge takes: each step's noise, the error, and the factor."""
        return len(self.dt) * self.m + self.size + 1

    def initial(self, groups: int, paths: int) -> Array:
        return self.legs[0].initial(groups, paths)

    def kicked(self, k: int, x: Array) -> Array:
        return x + self.kicks[k][:, None] if k in self.kicks else x

    def step(self, k: int, x: Array, dW: Array) -> Array:
        return self.legs[k].step(self.kicked(k, x), dW[:, : self.legs[k].m], self.pace[k])

    def read(self, k: int, x: Array) -> Array:
        """Return what a node adds to all that is seen."""
        q = x[:, : self.integrator.n]
        return self.readings[k] @ q if self.readings else q

    def read_back(self, k: int, seen_bar: Array, x_bar: Array) -> None:
        """Add the transpose of `read` to x_bar."""
        x_bar[:, : self.integrator.n] += self.readings[k].T @ seen_bar if self.readings else seen_bar

    def follow(self, dW: Array, via: Array | None = None) -> Array:
        """Return the paths `(steps + 1, paths, D)` driven by dW `(steps, paths, m)`.

        With states `via`, shaped like the result, each step starts from those, wherever the last one ended.
        """
        steps, paths, m = dW.shape
        noise = np.zeros((steps, 1, m, padded(paths)))
        noise[:, 0, :, :paths] = dW.mT
        x = [self.initial(1, padded(paths))]
        for k in range(steps):
            start = x[k].copy()
            if via is not None:
                start[0, :, :paths] = via[k].T
            x.append(self.step(k, start, noise[k]))
        self.integrator.check(x[-1])
        return np.concatenate(x)[..., :paths].mT

    def midpoints(self, x: Array) -> Array:
        """Return the midpoint of each step along paths `(steps + 1, paths, D)`."""
        middle = (x[:-1] + x[1:]) / 2
        for k, kick in self.kicks.items():
            middle[k] += kick / 2
        return middle

    def linearise(self, midpoints: Array, dW: Array, noise: bool = True) -> tuple[Array, Array, Array]:
        """Call `Integrator.linearise` for each step. Without `noise`, of the Hamiltonian flow alone."""
        parts = []
        for leg, group in groupby(range(len(self.dt)), self.legs.__getitem__):
            steps = list(group)
            leg = leg if noise else leg.without_noise()
            correction, A, S = leg.linearise(midpoints[steps], dW[steps, :, : leg.m], self.pace[steps, None])
            parts.append((correction, A, _widened(S, self.m, -1)))
        correction, A, S = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        return correction, A, S

    def adjoints(self) -> list[Adjoint]:
        """Make an adjoint for each step. The steps of one integrator share theirs."""
        shared = {leg: leg.adjoint() for leg in dict.fromkeys(self.legs)}
        return [shared[leg] for leg in self.legs]

    def step_back(self, k: int, adjoint: Adjoint, x: Array, dW: Array, next_bar: Array) -> tuple[Array, Array]:
        """Carry the gradient at `step(k, x, dW)` back to x and to dW."""
        x_bar, dW_bar = adjoint.step(self.kicked(k, x), dW[:, : self.legs[k].m], self.pace[k], next_bar)
        return x_bar, _widened(dW_bar, self.m, 1)

    def gradient(self, adjoints: list[Adjoint], start_bar: Array, kicks_bar: Mapping[int, Array]) -> Gradient:
        """Return the totals of a reverse pass, given the gradients at the start and at each kick."""
        return adjoints[0].gradient(start_bar)


class SeriesRoute(Route):
    """Represent a subject's way through its visits at `times`, which are in order. The node of each is in `stops`.

    Half of the `steps` draw its baseline shape. It then gets the momentum, and follows its course at the other half
    to a unit of time; visits and knots add their own. To a visit before time 0, it first goes back along the trend.
    `reading` `(size, visits n)` gives what is seen, from the shapes at all the visits.
    """

    def __init__(self, model: Model, times: Array, steps: int, reading: Array | None = None) -> None:
        assert model.course
        assert model.bends is not None
        baseline, wandering = (Integrator(part, moving=True) for part in (model.baseline(), model.wandering()))
        half = -(-steps // 2)
        first = min(times[0], 0.0)
        knots = model.course.knots
        # A step after time 0 takes the momentum in, even for a subject that is never seen again.
        marks = np.unique([first, 0, *times, *knots[knots < times[-1]], times[-1] if times[-1] > 0 else 1 / half])
        clock = np.concatenate([marks[:1], *(_between(a, b, half) for a, b in pairwise(marks))])
        back = np.diff([0, *_between(0, first, half)])
        pace = np.concatenate([bridge_steps(1, half), back, np.diff(clock)])
        super().__init__(wandering, np.abs(pace))

        self.model = model
        self.pace = pace
        self.pose = None
        # The first node of the course, and the times from there on
        self.onset = half + len(back)
        self.clock = clock
        self.legs[: self.onset] = [baseline] * half + [wandering.without_noise()] * len(back)
        self.m, self.stops = max(baseline.m, wandering.m), self.onset + np.searchsorted(clock, times)
        nodes = [half, *(self.onset + np.searchsorted(clock, knots[knots < times[-1]])).tolist()]
        for node, momentum in zip(nodes, [model.momentum, *model.bends], strict=False):
            self.kicks[node] = np.concatenate([0 * momentum, momentum], axis=None)
        if reading is not None:
            self.size = len(reading)
            each = reading.reshape(len(reading), len(times), wandering.n)
            self.readings = {int(k): each[:, self.stops == k].sum(1) for k in [*self.stops, len(pace)]}

    def gradient(self, adjoints: list[Adjoint], start_bar: Array, kicks_bar: Mapping[int, Array]) -> Gradient:
        assert self.model.bends is not None
        n = self.integrator.n
        pushes = np.zeros((1 + len(self.model.bends), self.integrator.n))
        pushes[: len(self.kicks)] = [kicks_bar[k][:, n:].sum((0, 2)) for k in self.kicks]
        baseline = adjoints[0].gradient(start_bar)
        wandering = adjoints[-1].gradient(start_bar)
        order = np.argsort(np.argsort([layer.in_time for layer in self.model.layers], kind="stable"))
        loadings = baseline.loadings + wandering.loadings
        log_scales = [*baseline.log_scales, *wandering.log_scales]
        start = np.concatenate([baseline.start[:n], pushes[0]])
        return Gradient(start, [loadings[i] for i in order], np.array(log_scales)[order], bends=pushes[1:])


def _between(start: float, end: float, steps: int) -> Array:
    """Return the ends of equal steps, of which a unit of time has about so many."""
    return np.linspace(start, end, 1 + int(np.ceil(steps * abs(end - start) * (1 - 1e-9))))[1:]


def _widened(array: Array, size: int, axis: int) -> Array:
    """Pad with zeros for the noise that a step does not take."""
    if array.shape[axis] == size:
        return array
    result = np.zeros([size if i == axis % array.ndim else x for i, x in enumerate(array.shape)])
    result.swapaxes(0, axis)[: array.shape[axis]] = array.swapaxes(0, axis)
    return result
