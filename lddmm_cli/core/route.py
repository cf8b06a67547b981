"""Define the steps of a path, and what is seen of it: a single shape at its end, or a subject's shapes at its visits.

Bridges and linearised models go by a route, and so need not know which of the two they deal with. A route has K steps.
*Node* k is the state before step k, so that node K is the end. Unless a docstring says otherwise, arrays are
`(groups, rows, paths)`, as in `integrator`, which also defines the symbols.
"""

from collections.abc import Mapping
from itertools import groupby, pairwise

import numpy as np

from .arrays import Array
from .integrator import Adjoint, Gradient, Integrator, Linearisation, round_up_to_lanes
from .model import Model

# A span that exceeds a whole number of steps by less than this share gets no further step. A bound on rounding.
_ROUNDING_SHARE = 1e-9


def bridge_steps(time: float, steps: int) -> Array:
    """Return the lengths `(steps,)` of steps that add up to `time`, and shrink towards the end.

    The nodes lie at t = time s (2 - s), for evenly spaced s from 0 to 1. So the steps are shortest where a bridge's
    guide pulls hardest. See "Bridges and likelihood" in `docs/methods/inference.md`.
    """
    s = np.linspace(0, 1, steps + 1)
    return time * np.diff(s * (2 - s))


class Route:
    """Represent steps of one integrator, with lengths dt `(K,)`, after which the landmarks are seen.

    Some of the attributes are trivial here. They are there for `SeriesRoute`.

    Attributes
    ----------
    pose
        The alignment that is integrated out of what is seen, if any.
    dt
        The variance of each step's noise, as `(K,)`.
    drift_dt
        The time for which each step follows the drift, as `(K,)`. It is negative in a step that goes back in time.
    step_integrators
        The integrator that takes each step.
    kicks
        For some steps k, a vector `(D,)` that is added to the state as the step begins.
    observation_matrices
        For some nodes k, a matrix with n columns. What is seen of a path is the sum of these matrices, each times the
        landmarks q at its node. If there are none, what is seen is q at the last node.
    m
        The most Brownian motions that any step takes.
    observed_size
        How many numbers are seen of a path.
    """

    def __init__(self, integrator: Integrator, dt: Array) -> None:
        self.integrator = integrator
        self.pose = integrator.model.pose
        self.dt = dt
        self.drift_dt = dt
        self.step_integrators = [integrator] * len(dt)
        self.kicks: dict[int, Array] = {}
        self.observation_matrices: dict[int, Array] = {}
        self.m = integrator.m
        self.observed_size = integrator.n

    @property
    def start(self) -> Array:
        """Return the state at node 0, as `(D,)`."""
        return self.step_integrators[0].start

    @property
    def innovation_count(self) -> int:
        """Return how many random numbers one bridge takes.

        They are m for each step, one for the error of each number that is seen, and one for the factor on the variance.
        """
        return len(self.dt) * self.m + self.observed_size + 1

    def initial_states(self, groups: int, paths: int) -> Array:
        """Return copies of the state at node 0, as `(groups, D, paths)`."""
        return self.step_integrators[0].initial_states(groups, paths)

    def apply_kick(self, k: int, x: Array) -> Array:
        """Return the states x `(groups, D, paths)` plus the jump with which step k begins, if it has one."""
        if k in self.kicks:
            return x + self.kicks[k][:, None]
        return x

    def step(self, k: int, x: Array, dW: Array) -> Array:
        """Return the states at node k + 1, from the states x at node k and the noise dW `(groups, m, paths)`.

        A step that takes fewer than m Brownian motions ignores the last rows of dW.
        """
        integrator = self.step_integrators[k]
        return integrator.step(self.apply_kick(k, x), dW[:, : integrator.m], self.drift_dt[k])

    def observe(self, k: int, x: Array) -> Array:
        """Return what the states x at node k add to all that is seen of their paths, with a row for each number seen.

        Node k must be one at which something is seen. For a single shape, the result is just the landmarks of x.
        """
        q = x[:, : self.integrator.n]
        if self.observation_matrices:
            return self.observation_matrices[k] @ q
        return q

    def add_observation_gradient(self, k: int, observed_bar: Array, x_bar: Array) -> None:
        """Add to `x_bar`, in place, the gradient that reaches the states at node k from what is seen of the paths.

        `observed_bar` is the gradient in what is seen. This is the transpose of `Route.observe`.
        """
        n = self.integrator.n
        if self.observation_matrices:
            x_bar[:, :n] += self.observation_matrices[k].T @ observed_bar
        else:
            x_bar[:, :n] += observed_bar

    def integrate(self, dW: Array, via: Array | None = None) -> Array:
        """Return the states at every node, as `(K + 1, paths, D)`, of the paths driven by dW `(K, paths, m)`.

        The number of paths need not be a multiple of WIDTH. With states `via`, shaped like the result, step k starts
        from `via[k]`, wherever the step before it ended. Raise `ComputationError` if a path blows up.
        """
        steps, paths, m = dW.shape
        noise = np.zeros((steps, 1, m, round_up_to_lanes(paths)))
        noise[:, 0, :, :paths] = dW.mT

        nodes = [self.initial_states(groups=1, paths=round_up_to_lanes(paths))]
        for k in range(steps):
            x = nodes[k].copy()
            if via is not None:
                x[0, :, :paths] = via[k].T
            nodes.append(self.step(k, x, noise[k]))
        self.integrator.require_bounded(nodes[-1])

        return np.concatenate(nodes)[..., :paths].mT

    def midpoints(self, x: Array) -> Array:
        """Return the state halfway through each step, as `(K, paths, D)`, given those at the nodes `(K + 1, paths, D)`.

        It is the mean of the step's two ends, where the first is taken after any jump with which the step begins.
        """
        midpoints = (x[:-1] + x[1:]) / 2
        for k, kick in self.kicks.items():
            midpoints[k] += kick / 2
        return midpoints

    def linearise(self, midpoints: Array, dW: Array, noise: bool = True) -> Linearisation:
        """Return the correction c, the Jacobian A and the noise matrix S of each step, by `Integrator.linearise`.

        They are taken at the steps' `midpoints` `(K, paths, D)`, with the noise dW `(K, paths, m)`. S always has m
        columns, with zeros for the noise that a step does not take. If `noise` is false, they are those of the
        Hamiltonian flow alone.
        """
        stretches = []
        for integrator, consecutive_steps in groupby(range(len(self.dt)), key=lambda k: self.step_integrators[k]):
            steps = list(consecutive_steps)
            if not noise:
                integrator = integrator.without_noise()
            correction, A, S = integrator.linearise(
                midpoints[steps], dW[steps, :, : integrator.m], self.drift_dt[steps, None]
            )
            stretches.append(Linearisation(correction, A, _pad_with_zeros(S, self.m, axis=-1)))

        if len(stretches) == 1:
            return stretches[0]
        return Linearisation(
            correction=np.concatenate([stretch.correction for stretch in stretches]),
            A=np.concatenate([stretch.A for stretch in stretches]),
            S=np.concatenate([stretch.S for stretch in stretches]),
        )

    def adjoints(self) -> list[Adjoint]:
        """Return a new `Adjoint` for each step, for one reverse pass. The steps of one integrator share theirs."""
        by_integrator: dict[Integrator, Adjoint] = {}
        for integrator in self.step_integrators:
            if integrator not in by_integrator:
                by_integrator[integrator] = integrator.adjoint()
        return [by_integrator[integrator] for integrator in self.step_integrators]

    def step_back(self, k: int, adjoint: Adjoint, x: Array, dW: Array, next_bar: Array) -> tuple[Array, Array]:
        """Carry a gradient back through `step(k, x, dW)`, and add the noise parameters' part to the step's `adjoint`.

        `next_bar` is the gradient in the states at node k + 1. Return the gradients in x and in dW, in their shapes.
        """
        used_noise = dW[:, : self.step_integrators[k].m]
        x_bar, dW_bar = adjoint.step(self.apply_kick(k, x), used_noise, self.drift_dt[k], next_bar)
        return x_bar, _pad_with_zeros(dW_bar, self.m, axis=1)

    def gradient(self, adjoints: list[Adjoint], start_bar: Array, kicks_bar: Mapping[int, Array]) -> Gradient:
        """Return the gradient in the model's parameters at the end of a reverse pass, summed over all the paths.

        Parameters
        ----------
        adjoints
            The adjoint of each step, with which the pass was made.
        start_bar
            The gradient in the states at node 0, as `(groups, D, paths)`.
        kicks_bar
            The gradient in the jump of each step that begins with one, in the same shape.
        """
        return adjoints[0].gradient(start_bar)


class SeriesRoute(Route):
    """Represent a subject's way through its visits, under a model of series.

    The route has three stretches. The first draws the subject's baseline shape, in a unit of time, and then the
    subject gets the momentum. If it has a visit before time 0, the second goes back to that time along the trend,
    without noise. The third follows the course to the last visit, with a bend at each knot. See "Series" in
    `docs/methods/model.md`.

    Parameters
    ----------
    model
        A model with a course.
    times
        The times of the subject's V visits, in order.
    steps
        The baseline takes half of this number of steps, and the course as many for each unit of time. Visits and
        knots add their own, so that each lies on a node.
    reading
        The matrix that gives what is seen from the shapes at all the visits, with V n columns. Without it, the
        route serves to draw paths, but says nothing of what is seen at the visits.

    Attributes
    ----------
    first_course_node
        The first node of the course.
    course_times
        The time of each node, from that one on.
    visit_nodes
        The node of each visit, as `(V,)`.
    """

    def __init__(self, model: Model, times: Array, steps: int, reading: Array | None = None) -> None:
        assert model.course
        assert model.bends is not None
        baseline_integrator = Integrator(model.baseline_part(), moving=True)
        course_integrator = Integrator(model.in_time_part(), moving=True)

        half = (steps + 1) // 2
        earliest_time = min(times[0], 0.0)
        knots = model.course.knots[model.course.knots < times[-1]]
        course_times = _course_times(earliest_time, times, knots, steps_per_unit=half)
        backward_steps = np.diff([0, *_step_ends(0, earliest_time, steps_per_unit=half)])
        signed_steps = np.concatenate([bridge_steps(1, half), backward_steps, np.diff(course_times)])
        super().__init__(course_integrator, np.abs(signed_steps))

        self.model = model
        self.drift_dt = signed_steps
        self.pose = None
        self.m = max(baseline_integrator.m, course_integrator.m)
        self.first_course_node = half + len(backward_steps)
        self.course_times = course_times
        self.visit_nodes = self.first_course_node + np.searchsorted(course_times, times)
        self.step_integrators[:half] = [baseline_integrator] * half
        self.step_integrators[half : self.first_course_node] = [course_integrator.without_noise()] * len(backward_steps)

        # Knots from the last visit on are never reached, so some bends may be left over.
        knot_nodes = self.first_course_node + np.searchsorted(course_times, knots)
        kick_nodes = [half, *knot_nodes.tolist()]
        for node, momentum in zip(kick_nodes, [model.momentum, *model.bends], strict=False):
            self.kicks[node] = np.concatenate([0 * momentum, momentum], axis=None)

        if reading is not None:
            self.observed_size = len(reading)
            self.observation_matrices = self._split_by_node(reading)

    def _split_by_node(self, reading: Array) -> dict[int, Array]:
        """Cut a matrix that acts on all the visits' shapes into one for the landmarks at each visit's node.

        Visits at the same time share a node. The last node always gets a matrix, which is zero if it has no visit.
        """
        by_visit = reading.reshape(len(reading), len(self.visit_nodes), self.integrator.n)
        last_node = len(self.dt)
        by_node = {}
        for node in [*self.visit_nodes, last_node]:
            by_node[int(node)] = by_visit[:, self.visit_nodes == node].sum(1)
        return by_node

    def gradient(self, adjoints: list[Adjoint], start_bar: Array, kicks_bar: Mapping[int, Array]) -> Gradient:
        """Return the gradient in the parameters of the model of series, with its layers in their own order.

        The arguments are those of `Route.gradient`. The first jump gives the gradient in the momentum, and the later
        ones that in the bends. A bend that the subject never reaches gets zero.
        """
        assert self.model.bends is not None
        n = self.integrator.n

        # The momentum's row, and then a row for each bend
        momenta_bar = np.zeros((1 + len(self.model.bends), n))
        for row, node in enumerate(self.kicks):
            momenta_bar[row] = kicks_bar[node][:, n:].sum((0, 2))

        baseline_gradient = adjoints[0].gradient(start_bar)
        course_gradient = adjoints[-1].gradient(start_bar)
        loadings = baseline_gradient.loadings + course_gradient.loadings
        log_scales = np.array([*baseline_gradient.log_scales, *course_gradient.log_scales])

        # Those two list the baseline's layers first. Find where each of the model's layers has gone.
        baseline_first = np.argsort([layer.in_time for layer in self.model.layers], kind="stable")
        positions = np.argsort(baseline_first)

        return Gradient(
            start=np.concatenate([baseline_gradient.start[:n], momenta_bar[0]]),
            loadings=[loadings[position] for position in positions],
            log_scales=log_scales[positions],
            bends=momenta_bar[1:],
        )


def _course_times(earliest_time: float, visit_times: Array, knots: Array, *, steps_per_unit: int) -> Array:
    """Return the times of a course's nodes, from the earliest on. They include time 0, every visit and every knot."""
    end_time = visit_times[-1]
    if not end_time > 0:
        # A step after time 0 takes the momentum in, even for a subject that is never seen again.
        end_time = 1 / steps_per_unit

    required_times = np.unique([earliest_time, 0, *visit_times, *knots, end_time])
    pieces = [required_times[:1]]
    for start, end in pairwise(required_times):
        pieces.append(_step_ends(start, end, steps_per_unit=steps_per_unit))
    return np.concatenate(pieces)


def _step_ends(start: float, end: float, *, steps_per_unit: int) -> Array:
    """Return the end of each of the fewest equal steps from `start` to `end` that are 1 / steps_per_unit or shorter."""
    steps = int(np.ceil(steps_per_unit * abs(end - start) * (1 - _ROUNDING_SHARE)))
    return np.linspace(start, end, 1 + steps)[1:]


def _pad_with_zeros(array: Array, size: int, *, axis: int) -> Array:
    """Return the array with zeros appended along `axis`, up to `size`. They stand for noise that a step ignores."""
    length = array.shape[axis]
    if length == size:
        return array

    shape = list(array.shape)
    shape[axis] = size
    result = np.zeros(shape)
    result.swapaxes(0, axis)[:length] = array.swapaxes(0, axis)
    return result
