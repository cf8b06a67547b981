"""Define the one integrator that simulation, bridges, EM and the moment equations drive.

A state x is a column of D numbers: the landmarks q, flattened, and then their momenta p if the system moves.
Many paths are `(groups, D, paths)`, with `paths` a multiple of WIDTH.

The noise is the fields' own Brownian motions, and then the modes'. The compiled loops know only the fields, so a
mode's increment is shared out among them on the way in. Straight modes drive a last layer of their own instead,
whose fields have scale 0 and no other noise.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..errors import ComputationError
from .arrays import Array
from .compiled import heun, tangent
from .compiled.build import run
from .compiled.lanes import WIDTH
from .model import KERNELS, Layer, Model

_NUDGE = 1e-3  # Of a mode, to find its curvature


def padded(paths: int) -> int:
    """Return the least multiple of WIDTH that holds `paths`."""
    return -(-paths // WIDTH) * WIDTH


def contiguous(array: Array) -> Array:
    return np.require(array, np.float64, ["C", "W"])


@dataclass
class Gradient:
    """Hold the gradient of a scalar with respect to a model's parameters."""

    start: Array  # (D,)
    loadings: list[Array]  # (J, rank, d) for each layer
    log_scales: Array  # (layers,)
    observation_variance: float = 0.0
    bends: Array | None = None  # (knots, n)


class Tables(NamedTuple):
    """Hold a model as the compiled loops take it. If it moves, the drift is the first term."""

    terms: np.ndarray  # (terms, columns): `compiled.heun` names the columns
    centres: Array  # (fields, d)
    hosts: np.ndarray  # (fields,)
    sharpness: Array  # (fields,)
    loadings: Array  # (fields, d, d)


class Integrator:
    """Represent a model laid out for the compiled loops. `moving` carries the momentum even where it is zero."""

    def __init__(self, model: Model, moving: bool = False) -> None:
        assert not model.course  # `route.SeriesRoute` takes such a model apart.
        self.model = model
        self.moving = moving or model.moving
        self.N, self.d = model.template.shape
        self.n = model.template.size
        self.m = model.noise_size
        parts = [model.template, model.momentum] if self.moving else [model.template]
        self.start = np.concatenate(parts, axis=None, dtype=float)
        self.D = len(self.start)
        self.tables = self._tabulate()
        self.field_noise = self.m - model.mode_count
        self.modes = model.modes  # (modes, driven): the weight of each on all the noise that the compiled loops take
        if model.straight_modes is not None:
            self.modes = np.hstack([0 * self.modes, model.straight_modes.reshape(model.mode_count, self.n)])
        self.driven = self.modes.shape[1]

    def _tabulate(self) -> Tables:
        model = self.model
        drift = Layer(np.zeros((self.N, self.d)), model.kernel_scale, model.kernel)
        layers = (drift, *model.layers) if self.moving else model.layers
        if model.straight_modes is not None:
            layers = (*layers, Layer(np.ones((self.N, self.d)), 0.0))
        fields = sum(len(layer.amplitudes) for layer in layers)
        centres = np.zeros((fields, self.d))
        loadings = np.zeros((fields, self.d, self.d))
        terms = []
        first = 0
        first_noise = 0
        for layer in layers:
            count = len(layer.amplitudes)
            rank = 0 if layer is drift else layer.loadings.shape[1]
            riding = layer.centres is None
            symmetric = riding and layer.hosts is None and np.ndim(layer.scale) == 0
            kind = KERNELS.index(layer.kernel)
            terms.append((kind, first, count, rank, first_noise, riding, symmetric, layer.pointwise))
            centres[first : first + count] = 0 if layer.centres is None else layer.centres
            loadings[first : first + count, :rank] = layer.loadings[:, :rank]
            first = first + count
            first_noise = first_noise + count * rank
        hosts = np.concatenate([x.riders() for x in layers], dtype=np.intp)
        return Tables(np.array(terms, np.intp), centres, hosts, np.concatenate([x.sharpness for x in layers]), loadings)

    def run_loop(self, loop: Any, *args: Any, landmarks: int | None = None) -> None:
        run(loop, self.d, *self.tables, landmarks or self.N, *args)

    def shared_out(self, dW: Array) -> Array:
        """Return what drives the fields, `(..., driven, paths)`, given all the noise `(..., m, paths)`."""
        if not len(self.modes):
            return contiguous(dW)
        driving = contiguous(self.modes.T @ dW[..., self.field_noise :, :])
        driving[..., : self.field_noise, :] += dW[..., : self.field_noise, :]
        return driving

    def gathered(self, dW_bar: Array) -> Array:
        """Return the transpose of `shared_out`."""
        if not len(self.modes):
            return dW_bar
        return np.concatenate([dW_bar[..., : self.field_noise, :], self.modes @ dW_bar], axis=-2)

    def initial(self, groups: int, paths: int) -> Array:
        """Return `(groups, D, paths)` copies of the starting state."""
        return np.tile(self.start[:, None], (groups, 1, paths))

    def increments(self, rng: np.random.Generator, dt: Array, groups: int, paths: int) -> Array:
        """Draw Brownian increments `(steps, groups, m, paths)`."""
        dW = np.empty((len(dt), groups, self.m, paths))
        run(heun.brownian, self.d, rng, contiguous(dt), dW.reshape(len(dt), -1))
        return dW

    def draw(self, rng: np.random.Generator, out: Array) -> None:
        """Fill a contiguous array with standard normal variates."""
        run(heun.brownian, self.d, rng, np.ones(1), out.reshape(1, -1))

    def advance(self, x: Array, dW: Array, dt: Array) -> Array:
        """Return the states after Heun steps dt `(steps,)` driven by dW `(steps, groups, m, paths)`.

        With F(x) = b(x) dt + S(x) dW, a step is x + (F(x) + F(x + F(x))) / 2. It converges to the
        Stratonovich solution.
        """
        groups, D, paths = x.shape
        assert D == self.D
        assert paths % WIDTH == 0
        assert dW.shape == (len(dt), groups, self.m, paths)
        x = np.array(x, order="C")
        self.run_loop(heun.advance, x, self.shared_out(dW), contiguous(dt))
        return x

    def step(self, x: Array, dW: Array, dt: float) -> Array:
        """Take one step, driven by dW `(groups, m, paths)`."""
        return self.advance(x, dW[None], np.array([dt]))

    def carry(self, start: Array, points: Array, dW: Array, dt: Array) -> tuple[Array, Array]:
        """Return the state `(D,)` and passive points `(P, d)`, after the steps of one path with dW `(steps, m)`.

        The points are shared out among the lanes, and each lane has the landmarks too. They bear no field and no
        momentum, and a layer of scale 0 passes them by.
        """
        N = self.N
        d = self.d
        each = padded(len(points)) // WIDTH
        x = np.zeros((1 + self.moving, N + each, d, WIDTH))
        x[:, :N] = start.reshape(-1, N, d, 1)
        x[0, N:] = np.resize(points, (each, WIDTH, d)).mT
        terms = self.tables.terms.copy()
        terms[:, heun.SYMMETRIC] = False
        noise = np.repeat(self.shared_out(dW[:, None, :, None]), WIDTH, axis=-1)
        run(heun.advance, d, terms, *self.tables[1:], N + each, x.reshape(1, -1, WIDTH), noise, contiguous(dt))
        self.check(x[:, :N])
        return x[:, :N, :, 0].ravel(), x[0, N:].mT.reshape(-1, d)[: len(points)]

    def check(self, x: Array) -> None:
        """Refuse states that have overflowed, or are well on their way."""
        if not np.abs(x).max() < 1e12 * (1 + np.abs(self.start).max()):
            raise ComputationError(
                "a path blew up. Take more steps, or lower the momentum or the noise amplitudes "
                "relative to their kernel scales"
            )

    def without_noise(self) -> "Integrator":
        """Return the Hamiltonian flow alone. It has one Brownian motion, which does nothing."""
        silent = Layer(np.zeros((1, self.d)), 1.0, centres=self.model.template[:1])
        return Integrator(replace(self.model, layers=(silent,), straight_modes=None), self.moving)

    def adjoint(self) -> "Adjoint":
        return Adjoint(self)

    def linearise(self, x: Array, dW: Array | float = 0.0, dt: Array | float = 0.0) -> tuple[Array, Array, Array]:
        """Return, at states x `(..., D)`, the Stratonovich correction c `(..., D)`, the Jacobian A `(..., D, D)`
        of (b + c) dt + S dW, and the noise matrix S `(..., D, m)`. dW and dt broadcast against x.

        A leaves out the slope of the modes' part of c, which would cost a whole Jacobian for each. Along
        paths `(steps, paths, D)`, that part is found only half way, since it costs a step for each.
        """
        batch = x.shape[:-1]
        D = self.D
        m = self.m
        x = contiguous(x).reshape(-1, D)
        dt = contiguous(np.broadcast_to(dt, batch))
        dW = self.shared_out(np.broadcast_to(dW, (*batch, m)).reshape(-1, m).T).T
        drift = np.empty((len(x), 2, D))
        A = np.empty((len(x), D, D))
        S = np.empty((len(x), D, self.driven))
        self.run_loop(tangent.linearise, x, contiguous(dW), dt.reshape(-1), drift, A, S)
        correction = drift[:, 1].reshape(*batch, D)
        if len(self.modes):
            along = S @ self.modes.T
            rows = np.arange(len(x)).reshape(batch)
            rows = rows[len(rows) // 2] if rows.ndim == 2 else rows
            correction += self.mode_correction(x[rows.ravel()], along[rows.ravel()]).reshape(*rows.shape, D)
            S = np.concatenate([S[..., : self.field_noise], along], axis=-1)
        return correction, A.reshape(*batch, D, D), S.reshape(*batch, D, m)

    def mode_correction(self, x: Array, along: Array) -> Array:
        """Return the modes' part of c: how a short step on each bends from its column `along` `(states, D, modes)`."""
        if self.model.straight_modes is not None:
            return np.zeros(x.shape)
        count = len(self.modes)
        dW = np.zeros((len(x), self.m, padded(count)))
        dW[:, self.field_noise :, :count] = _NUDGE * np.eye(count)
        start = np.repeat(x[..., None], padded(count), axis=-1)
        moves = (self.step(start, dW, 0.0) - start)[..., :count]
        return (moves - _NUDGE * along).sum(-1) / _NUDGE**2

    def evolve_moments(self, start: Array, steps: int) -> tuple[Array, Array]:
        """Return the closed mean `(systems, D)` and covariance `(systems, D, D)` from states `(systems, D)`.

        Where the landmarks decouple, a system may be a single landmark.
        """
        assert not len(self.modes)
        systems, D = start.shape
        moments = np.zeros((systems, D + 1, D))
        moments[:, D] = start
        landmarks = D // self.d // (1 + self.moving)
        self.run_loop(tangent.evolve_moments, self.m, steps, self.model.time / steps, moments, landmarks=landmarks)
        return moments[:, D], moments[:, :D]


class Adjoint:
    """Make a reverse pass through the integrator, which sums the gradients of the noise parameters as it goes."""

    def __init__(self, integrator: Integrator) -> None:
        self._integrator = integrator
        self.loadings = np.zeros((*integrator.tables.loadings.shape, WIDTH))
        self.log_scales = np.zeros((len(integrator.tables.terms), WIDTH))

    def step(self, x: Array, dW: Array, dt: float, next_bar: Array) -> tuple[Array, Array]:
        """Carry the gradient at `Integrator.step(x, dW, dt)` back to x and to dW."""
        assert x.shape == next_bar.shape
        assert dW.shape == (len(x), self._integrator.m, x.shape[2])
        dW = self._integrator.shared_out(dW)
        x_bar = np.array(next_bar, order="C")
        dW_bar = np.empty(dW.shape)
        self._integrator.run_loop(
            heun.retreat, contiguous(x), dW, float(dt), x_bar, dW_bar, self.loadings, self.log_scales
        )
        return x_bar, self._integrator.gathered(dW_bar)

    def noise_matrix(self, x: Array, S_bar: Array) -> None:
        """Add the gradient that flows through S at states x `(..., D)`, given S_bar `(..., D, m or more)`."""
        D = self._integrator.D
        m = self._integrator.driven
        S_bar = S_bar[..., : self._integrator.m]
        if len(self._integrator.modes):
            S_bar = self._integrator.shared_out(S_bar.mT).mT
        loadings = np.zeros(self.loadings.shape[:-1])
        log_scales = np.zeros(len(self.log_scales))
        x, S_bar = contiguous(x).reshape(-1, D), contiguous(S_bar).reshape(x.size // D, D, m)
        self._integrator.run_loop(tangent.noise_matrix_adjoint, x, S_bar, loadings, log_scales)
        self.loadings[..., 0] += loadings
        self.log_scales[:, 0] += log_scales

    def add(self, layer: int, loadings: Array, log_scale: float = 0.0) -> None:
        """Add a gradient that was found otherwise, for one layer of a system at rest."""
        first, count, rank = self._integrator.tables.terms[layer, [heun.FIRST, heun.COUNT, heun.RANK]]
        self.loadings[first : first + count, :rank, :, 0] += loadings
        self.log_scales[layer, 0] += log_scale

    def gradient(self, start_bar: Array) -> Gradient:
        """Return the totals, given the gradient `(groups, D, paths)` at the starting states."""
        first_layer = int(self._integrator.moving)
        noise = slice(first_layer, first_layer + len(self._integrator.model.layers))
        terms = self._integrator.tables.terms[noise, [heun.FIRST, heun.COUNT, heun.RANK]]
        loadings = [self.loadings[first : first + count, :rank].sum(-1) for first, count, rank in terms]
        return Gradient(start_bar.sum((0, 2)), loadings, self.log_scales[noise].sum(-1))
