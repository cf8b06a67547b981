"""Define the one integrator that simulation, bridges, EM and the moment equations drive, and its adjoint.

The model of Arnaudon, Holm, Pai and Sommer (2017) is written here as

    dx = b(x) dt + S(x) o dW                  in Stratonovich's calculus, which is
    dx = (b(x) + c(x)) dt + S(x) dW           in Ito's, with c = 1/2 sum_l (dS_l/dx) S_l.

A state x is a column of D numbers: the n coordinates of the landmarks q, and then their momenta p if the system
moves. b is the Hamiltonian drift, and S is the `(D, m)` noise matrix, with columns S_l. Many paths are
`(groups, D, paths)`, with `paths` a multiple of WIDTH. A name that ends in `_bar` is the gradient of some scalar with
respect to that quantity.

The noise dW is the fields' own Brownian motions, and then the modes'. The compiled loops know only the fields, so a
mode's increment is shared out among them on the way in. Straight modes drive a last layer of their own instead,
whose fields have scale 0 and no other noise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..errors import ComputationError
from .arrays import Array, Indices
from .compiled import heun, tangent
from .compiled.build import run_compiled
from .compiled.lanes import WIDTH
from .model import KERNELS, Layer, Model

# The increment of a mode's Brownian motion by which its curvature is found. A round number, not tuned: the error
# of the finite difference grows with it, and that of rounding with its inverse square.
_MODE_NUDGE = 1e-3

# A path has blown up once it is this many times as large as its start. A round bound, far beyond any real path.
_BLOW_UP_FACTOR = 1e12


def round_up_to_lanes(paths: int) -> int:
    """Return the least multiple of WIDTH that holds `paths`. The compiled loops take WIDTH paths at a time."""
    return (paths + WIDTH - 1) // WIDTH * WIDTH


def as_contiguous(array: Array) -> Array:
    """Return the array as the compiled loops need it: float64, writable and in C order. It is copied only if needed."""
    contiguous = np.ascontiguousarray(array, np.float64)
    if contiguous.flags.writeable:
        return contiguous
    return contiguous.copy()


@dataclass
class Gradient:
    """Hold the gradient of a scalar with respect to a model's parameters."""

    start: Array  # (D,): in the template, and then in the momentum if the system moves
    loadings: list[Array]  # (J, rank, d) for each layer: in its loadings
    log_scales: Array  # (layers,): in the logarithm of a factor on each layer's scale
    observation_variance: float = 0.0  # In the square of `observation_sd`
    bends: Array | None = None  # (knots, n): in the bends of a model of series


class Linearisation(NamedTuple):
    """Hold the dynamics linearised at some states `(..., D)`."""

    correction: Array  # (..., D): the Stratonovich correction c
    A: Array  # (..., D, D): the Jacobian, in x, of the increment (b + c) dt + S dW
    S: Array  # (..., D, m): the noise matrix


class LoopTables(NamedTuple):
    """Hold a model as the compiled loops take it: a list of terms, and the fields of all those terms in a row.

    Each layer is a term. If the system moves, the drift is the first term, with a field on each landmark.
    """

    terms: Indices  # (terms, columns): `compiled.heun` names the columns
    centres: Array  # (fields, d): where each field lies, or zero if it rides on a landmark
    hosts: Indices  # (fields,): the landmark on which each field rides, if it does
    sharpness: Array  # (fields,): 1 / scale^2
    loadings: Array  # (fields, d, d): a row for each of a field's Brownian motions, and then zeros


class _Term(NamedTuple):
    """Hold a row of the table of terms. `compiled.heun` names and explains the same columns, in the same order."""

    kernel: int
    first_field: int
    field_count: int
    rank: int
    first_noise: int
    is_riding: bool
    is_symmetric: bool
    is_pointwise: bool


def _tabulate(model: Model, *, with_drift: bool) -> LoopTables:
    """Lay out a model's layers for the compiled loops, after a term for the Hamiltonian drift if that is wanted."""
    N, d = model.template.shape

    # The drift pushes as a Lagrangian layer does, but by the momenta and not by noise.
    drift = Layer(np.zeros((N, d)), scale=model.kernel_scale, kernel=model.kernel)
    layers = list(model.layers)
    if with_drift:
        layers.insert(0, drift)
    if model.straight_modes is not None:
        layers.append(Layer(np.ones((N, d)), scale=0.0))

    field_total = sum(len(layer.amplitudes) for layer in layers)
    centres = np.zeros((field_total, d))
    loadings = np.zeros((field_total, d, d))
    terms = []
    first_field = 0
    first_noise = 0
    for layer in layers:
        is_riding = layer.centres is None
        term = _Term(
            kernel=KERNELS.index(layer.kernel),
            first_field=first_field,
            field_count=len(layer.amplitudes),
            rank=0 if layer is drift else layer.rank,
            first_noise=first_noise,
            is_riding=is_riding,
            is_symmetric=is_riding and layer.hosts is None and np.ndim(layer.scale) == 0,
            is_pointwise=layer.is_pointwise,
        )
        terms.append(term)

        fields = slice(first_field, first_field + term.field_count)
        if layer.centres is not None:
            centres[fields] = layer.centres
        loadings[fields, : term.rank] = layer.loadings[:, : term.rank]

        first_field += term.field_count
        first_noise += term.field_count * term.rank

    return LoopTables(
        terms=np.array(terms, np.intp),
        centres=centres,
        hosts=np.concatenate([layer.host_landmarks() for layer in layers], dtype=np.intp),
        sharpness=np.concatenate([layer.sharpness for layer in layers]),
        loadings=loadings,
    )


class Integrator:
    """Integrate a model's equations by Heun's method, for many paths at once.

    Parameters
    ----------
    model
        A model that has no course.
    moving
        Whether the state must include the momenta even if they are zero, as a gradient in them needs. The state of
        a model with a momentum always does.

    Attributes
    ----------
    N, d, n, m, D
        The numbers of landmarks, dimensions, coordinates, Brownian motions, and entries in a state.
    start
        The state at time 0, as `(D,)`.
    tables
        The model as the compiled loops take it.
    field_noise_size
        How many of the m Brownian motions are the fields' own. The modes' come after them.
    loop_noise_size
        How many increments the compiled loops take in a step: the fields' own, and n more if modes are straight.
    modes
        The weight of each mode on each of those increments, with a row for each mode.
    """

    def __init__(self, model: Model, moving: bool = False) -> None:
        assert not model.course  # `route.SeriesRoute` takes such a model apart.
        self.model = model
        self.carries_momentum = moving or model.has_momentum
        self.N, self.d = model.template.shape
        self.n = model.template.size
        self.m = model.noise_size

        state_parts = [model.template]
        if self.carries_momentum:
            state_parts.append(model.momentum)
        self.start = np.concatenate(state_parts, axis=None, dtype=float)
        self.D = len(self.start)

        self.tables = _tabulate(model, with_drift=self.carries_momentum)
        self.field_noise_size = self.m - model.mode_count
        self.modes = model.modes
        if model.straight_modes is not None:
            straight_moves = model.straight_modes.reshape(model.mode_count, self.n)
            self.modes = np.hstack([0 * self.modes, straight_moves])
        self.loop_noise_size = self.modes.shape[1]

    def run_loop(self, loop: Callable[..., None], *args: object, landmarks: int | None = None) -> None:
        """Call a loop of `core.compiled` on the model's tables, the number of landmarks, and then `args`.

        The loop writes its results into some of the `args`. Give `landmarks` if the states do not have N of them.
        """
        run_compiled(loop, self.d, *self.tables, landmarks or self.N, *args)

    def distribute_modes(self, dW: Array) -> Array:
        """Return the increments that drive the fields, with the modes' noise shared out among them.

        dW `(..., m, paths)` is the fields' own noise and then the modes'. The result is own + modes^T dW_modes, with
        a row for each increment that the compiled loops take. Without modes, it may be dW itself.
        """
        if not len(self.modes):
            return as_contiguous(dW)

        own_noise = dW[..., : self.field_noise_size, :]
        mode_noise = dW[..., self.field_noise_size :, :]
        increments = as_contiguous(self.modes.T @ mode_noise)
        increments[..., : self.field_noise_size, :] += own_noise
        return increments

    def distribute_modes_adjoint(self, dW_bar: Array) -> Array:
        """Turn a gradient in the increments that drive the fields into one in all the noise, as `(..., m, paths)`.

        This is the transpose of `distribute_modes`: each mode collects the gradients of the fields that it drives.
        """
        if not len(self.modes):
            return dW_bar

        own_noise_bar = dW_bar[..., : self.field_noise_size, :]
        mode_noise_bar = self.modes @ dW_bar
        return np.concatenate([own_noise_bar, mode_noise_bar], axis=-2)

    def initial_states(self, groups: int, paths: int) -> Array:
        """Return copies of the starting state, as `(groups, D, paths)`."""
        return np.tile(self.start[:, None], (groups, 1, paths))

    def draw_increments(self, rng: np.random.Generator, dt: Array, groups: int, paths: int) -> Array:
        """Draw Brownian increments `(steps, groups, m, paths)`, whose variances are the steps dt `(steps,)`."""
        dW = rng.standard_normal((len(dt), groups, self.m, paths))
        dW *= np.sqrt(dt)[:, None, None, None]
        return dW

    def advance(self, x: Array, dW: Array, dt: Array) -> Array:
        """Return the states `(groups, D, paths)` after several Heun steps from the states x, which are not changed.

        The steps have lengths dt `(steps,)` and noise dW `(steps, groups, m, paths)`. With F(x) = b(x) dt + S(x) dW,
        a step is

            x + (F(x) + F(x + F(x))) / 2,

        which converges to the Stratonovich solution.
        """
        groups, D, paths = x.shape
        assert D == self.D
        assert paths % WIDTH == 0
        assert dW.shape == (len(dt), groups, self.m, paths)

        states = np.array(x, order="C")
        self.run_loop(heun.advance, states, self.distribute_modes(dW), as_contiguous(dt))
        return states

    def step(self, x: Array, dW: Array, dt: float) -> Array:
        """Return the states after one Heun step of length dt from x `(groups, D, paths)`.

        The step's noise dW is `(groups, m, paths)`.
        """
        return self.advance(x, dW[None], np.array([dt]))

    def carry_points(self, start: Array, points: Array, dW: Array, dt: Array) -> tuple[Array, Array]:
        """Integrate one path of the landmarks, and carry passive points along with it.

        Passive points bear no field and no momentum, and a layer of scale 0 passes them by.

        Parameters
        ----------
        start
            The landmarks' state at the start, as `(D,)`.
        points
            The passive points at the start, as `(P, d)`.
        dW, dt
            The noise `(steps, m)` and the length `(steps,)` of each step.

        Returns
        -------
        state, points
            The landmarks' state `(D,)` and the passive points `(P, d)`, after the last step.
        """
        N = self.N
        d = self.d

        # Every lane has all the landmarks and the same noise, and then its own share of the points.
        points_per_lane = round_up_to_lanes(len(points)) // WIDTH
        vectors_per_point = 2 if self.carries_momentum else 1
        x = np.zeros((vectors_per_point, N + points_per_lane, d, WIDTH))
        x[:, :N] = start.reshape(-1, N, d, 1)
        x[0, N:] = np.resize(points, (points_per_lane, WIDTH, d)).mT
        noise = self.distribute_modes(dW[:, None, :, None])
        noise = np.repeat(noise, WIDTH, axis=-1)

        # A symmetric term would take every point to bear a field.
        terms = self.tables.terms.copy()
        terms[:, heun.SYMMETRIC] = False
        tables = self.tables._replace(terms=terms)

        run_compiled(heun.advance, d, *tables, N + points_per_lane, x.reshape(1, -1, WIDTH), noise, as_contiguous(dt))
        self.require_bounded(x[:, :N])

        state = x[:, :N, :, 0].ravel()
        moved_points = x[0, N:].mT.reshape(-1, d)
        return state, moved_points[: len(points)]

    def require_bounded(self, x: Array) -> None:
        """Raise `ComputationError` if any of the states x is NaN, has overflowed, or is well on its way to that."""
        limit = _BLOW_UP_FACTOR * (1 + np.abs(self.start).max())
        is_bounded = np.abs(x).max() < limit
        if not is_bounded:
            raise ComputationError(
                "a path blew up. Take more steps, or lower the momentum or the noise amplitudes "
                "relative to their kernel scales"
            )

    def without_noise(self) -> "Integrator":
        """Return an integrator of the Hamiltonian flow alone. It has one Brownian motion, which does nothing."""
        silent_layer = Layer(np.zeros((1, self.d)), scale=1.0, centres=self.model.template[:1])
        model = replace(self.model, layers=(silent_layer,), straight_modes=None)
        return Integrator(model, moving=self.carries_momentum)

    def adjoint(self) -> "Adjoint":
        """Return a new reverse pass through this integrator, whose gradients start at zero."""
        return Adjoint(self)

    def linearise(self, x: Array, dW: Array | float = 0.0, dt: Array | float = 0.0) -> Linearisation:
        """Return the Stratonovich correction c, the Jacobian A of (b + c) dt + S dW, and the noise matrix S.

        They are taken at each of the states x `(..., D)`. The noise dW `(..., m)` and the steps dt `(...)` broadcast
        against the states, and only A depends on them.

        The modes' part of c is approximated twice. A leaves out its slope, which would cost a whole Jacobian for
        each mode. And along paths `(steps, paths, D)`, the value at the middle step serves for all the steps, since
        finding it costs a Heun step for each mode.
        """
        batch = x.shape[:-1]
        D = self.D
        m = self.m

        states = as_contiguous(x).reshape(-1, D)
        step_lengths = as_contiguous(np.broadcast_to(dt, batch)).reshape(-1)
        noise = np.broadcast_to(dW, (*batch, m)).reshape(-1, m)
        noise = as_contiguous(self.distribute_modes(noise.T).T)

        drift = np.empty((len(states), 2, D))  # b and c
        A = np.empty((len(states), D, D))
        S = np.empty((len(states), D, self.loop_noise_size))
        self.run_loop(tangent.linearise, states, noise, step_lengths, drift, A, S)
        correction = drift[:, 1].reshape(*batch, D)

        if len(self.modes):
            mode_columns = S @ self.modes.T
            correction += self._batch_mode_correction(states, mode_columns, batch)
            S = np.concatenate([S[..., : self.field_noise_size], mode_columns], axis=-1)

        return Linearisation(correction, A.reshape(*batch, D, D), S.reshape(*batch, D, m))

    def _batch_mode_correction(self, states: Array, mode_columns: Array, batch: tuple[int, ...]) -> Array:
        """Return the modes' part of c at flattened states, in a shape that broadcasts against `(*batch, D)`.

        If the `batch` is `(steps, paths)`, it is found only at the middle step.
        """
        rows = np.arange(len(states)).reshape(batch)
        if rows.ndim == 2:
            rows = rows[len(rows) // 2]
        correction = self.mode_correction(states[rows.ravel()], mode_columns[rows.ravel()])
        return correction.reshape(*rows.shape, self.D)

    def mode_correction(self, x: Array, mode_columns: Array) -> Array:
        """Return the modes' part of the Stratonovich correction c at the states x `(states, D)`, in the same shape.

        `mode_columns` `(states, D, modes)` are the modes' columns S_k of S. A Heun step with a small increment h on
        mode k alone moves x by h S_k + h^2 / 2 (dS_k/dx) S_k, and so

            c = sum_k (move_k - h S_k) / h^2.

        Straight modes do not bend, so their part is zero.
        """
        if self.model.straight_modes is not None:
            return np.zeros(x.shape)

        # Path k takes the step on mode k.
        mode_count = len(self.modes)
        paths = round_up_to_lanes(mode_count)
        dW = np.zeros((len(x), self.m, paths))
        dW[:, self.field_noise_size :, :mode_count] = _MODE_NUDGE * np.eye(mode_count)
        start = np.repeat(x[..., None], paths, axis=-1)

        moves = self.step(start, dW, dt=0.0) - start
        bends = moves[..., :mode_count] - _MODE_NUDGE * mode_columns
        return bends.sum(-1) / _MODE_NUDGE**2

    def evolve_moments(self, start: Array, steps: int) -> tuple[Array, Array]:
        """Return the approximate mean `(systems, D)` and covariance `(systems, D, D)` of the state at the model's time.

        Each system begins at its row of `start` `(systems, D)`, with no variance. The closed moment equations

            mean' = b + c,        C' = A C + C A^T + S S^T,

        with everything taken at the mean, are solved in so many Runge-Kutta `steps`. A is the Jacobian of b + c.
        Where no landmark affects another, a system may be a single landmark. The model must have no modes. See
        "fit-moments" in `docs/methods/inference.md`.
        """
        assert not len(self.modes)
        systems, D = start.shape
        entries_per_landmark = 2 * self.d if self.carries_momentum else self.d
        landmarks = D // entries_per_landmark

        # The loop takes each covariance with the mean as one more row.
        moments = np.zeros((systems, D + 1, D))
        moments[:, D] = start
        dt = self.model.time / steps
        self.run_loop(tangent.evolve_moments, self.m, steps, dt, moments, landmarks=landmarks)
        return moments[:, D], moments[:, :D]


class Adjoint:
    """Make a reverse pass through an integrator's steps, which sums the gradient in the noise parameters as it goes.

    Call `step` for each step of the paths, from the last to the first, and then `gradient` for the totals. The
    running sums have a last axis of WIDTH, one for each lane of the compiled loops.
    """

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        self.loadings = np.zeros((*integrator.tables.loadings.shape, WIDTH))  # (fields, d, d, WIDTH)
        self.log_scales = np.zeros((len(integrator.tables.terms), WIDTH))  # (terms, WIDTH)

    def step(self, x: Array, dW: Array, dt: float, next_bar: Array) -> tuple[Array, Array]:
        """Carry a gradient back through `Integrator.step(x, dW, dt)`, and add the noise parameters' part to the sums.

        `next_bar` `(groups, D, paths)` is the gradient in the states after the step. Return the gradient in the
        states x before it, in the same shape, and the gradient in the noise dW, as `(groups, m, paths)`.
        """
        integrator = self._integrator
        groups, _, paths = x.shape
        assert x.shape == next_bar.shape
        assert dW.shape == (groups, integrator.m, paths)

        noise = integrator.distribute_modes(dW)
        x_bar = np.array(next_bar, order="C")
        noise_bar = np.empty(noise.shape)
        integrator.run_loop(
            heun.step_adjoint, as_contiguous(x), noise, float(dt), x_bar, noise_bar, self.loadings, self.log_scales
        )
        return x_bar, integrator.distribute_modes_adjoint(noise_bar)

    def add_noise_matrix_gradient(self, x: Array, S_bar: Array) -> None:
        """Add to the sums the gradient of sum(S_bar * S(x)) in the loadings and log scales.

        S is the noise matrix at the states x `(..., D)`. `S_bar` is `(..., D, m)`; any further columns are ignored.
        """
        integrator = self._integrator
        D = integrator.D
        states = as_contiguous(x).reshape(-1, D)

        S_bar = S_bar[..., : integrator.m]
        if len(integrator.modes):
            S_bar = integrator.distribute_modes(S_bar.mT).mT
        S_bar = as_contiguous(S_bar).reshape(len(states), D, integrator.loop_noise_size)

        # This loop has no lanes, so its result goes into the first.
        loadings_bar = np.zeros(self.loadings.shape[:-1])
        log_scales_bar = np.zeros(len(self.log_scales))
        integrator.run_loop(tangent.noise_matrix_adjoint, states, S_bar, loadings_bar, log_scales_bar)
        self.loadings[..., 0] += loadings_bar
        self.log_scales[:, 0] += log_scales_bar

    def add_layer_gradient(self, layer: int, loadings: Array, log_scale: float = 0.0) -> None:
        """Add to the sums a gradient that was found otherwise, for the layer with this index in a system at rest.

        `loadings` `(J, rank, d)` is the gradient in the layer's loadings, and `log_scale` that in its log scale.
        """
        self._loadings_of_term(layer)[..., 0] += loadings
        self.log_scales[layer, 0] += log_scale

    def gradient(self, start_bar: Array) -> Gradient:
        """Return the gradient in the model's parameters, summed over all groups and paths.

        `start_bar` `(groups, D, paths)` is the gradient in the starting states, with which the reverse pass ended.
        """
        # The drift's term comes before the layers', and that of any straight modes after them.
        first = 1 if self._integrator.carries_momentum else 0
        stop = first + len(self._integrator.model.layers)
        return Gradient(
            start=start_bar.sum((0, 2)),
            loadings=[self._loadings_of_term(term).sum(-1) for term in range(first, stop)],
            log_scales=self.log_scales[first:stop].sum(-1),
        )

    def _loadings_of_term(self, term: int) -> Array:
        """Return a writable view of one term's part of the running sum for the loadings, as `(J, rank, d, WIDTH)`."""
        row = self._integrator.tables.terms[term]
        first_field = row[heun.FIRST_FIELD]
        fields = slice(first_field, first_field + row[heun.FIELD_COUNT])
        return self.loadings[fields, : row[heun.RANK]]
