"""Define the model: a template, its momentum, and layers of noise. `docs/methods/model.md` has the symbol table."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from .arrays import Array
from .pose import Pose

Rows = slice | list[int]

KERNELS = ("gaussian", "bspline", "bspline-squared")


@dataclass(frozen=True, eq=False)
class Layer:
    """Represent J noise fields that share a kernel.

    With `centres` `(J, d)` the fields are Eulerian: fixed in space, each with one Brownian motion and a
    vector of `amplitudes` `(J, d)`. Without, they are Lagrangian: one rides on each landmark, with d Brownian
    motions, and `amplitudes` holds the diagonals `(J, d)` or whole symmetric matrices `(J, d, d)`. With `hosts`
    `(J,)`, only those landmarks, counted from 0, carry one.
    `scale` is one length, or one for each field. A Lagrangian field of scale 0 moves only its own landmark.

    `modes` `(modes, J, rank)` is the layer's part in the model's modes. Each mode has one more Brownian motion,
    which drives the fields of all the layers at once, with these weights.

    A `measured` layer, of scale 0, is the part of each landmark's digitising error beyond `observation_sd`. It is
    never estimated. In a model of series, a layer acts `in_time`, or else on the baseline shape.
    """

    amplitudes: Array
    scale: float | Array
    kernel: str = "gaussian"
    centres: Array | None = None
    modes: Array | None = None
    hosts: np.ndarray | None = None
    measured: bool = False
    in_time: bool = False

    def riders(self) -> np.ndarray:
        """Return `(J,)`: the landmark on which each field of a Lagrangian layer rides."""
        return np.arange(len(self.amplitudes)) if self.hosts is None else self.hosts

    def places(self, shape: Array) -> Array:
        """Return `(J, d)`: where the fields are centred, with the landmarks at `shape`."""
        return shape[self.riders()] if self.centres is None else self.centres

    @property
    def type(self) -> str:
        return "lagrangian" if self.centres is None else "eulerian"

    @property
    def oriented(self) -> bool:
        return self.amplitudes.ndim == 3

    @property
    def loadings(self) -> Array:
        """Return `(J, rank, d)`: the vector by which each of a field's Brownian motions moves its centre."""
        if self.oriented:
            return self.amplitudes
        if self.centres is None:
            return self.amplitudes[:, None, :] * np.eye(self.amplitudes.shape[1])
        return self.amplitudes[:, None, :]

    @property
    def noise_size(self) -> int:
        """Return the number of its fields' own Brownian motions."""
        return len(self.amplitudes) * self.loadings.shape[1]

    @property
    def pointwise(self) -> bool:
        return not np.any(self.scale)

    @property
    def height(self) -> float:
        """Return the kernel at its centre."""
        return 1.0 if self.kernel == "gaussian" else 2 / 3

    @property
    def sharpness(self) -> Array:
        """Return `(J,)`: 1 / scale^2. A pointwise field is flat where it acts."""
        J = len(self.amplitudes)
        return np.zeros(J) if self.pointwise else np.ones(J) / np.square(self.scale)


@dataclass(frozen=True, eq=False)
class Course:
    """Hold what a model of series has beside its layers. Its time runs from 0 to 1 over the span of the study.

    The trend bends at `knots`. `slopes` `(n, n)` is the covariance of a subject's own steady change, which is nil at
    the time `pivot`. `error` `(n, n)` is that of each visit's error, beyond `observation_sd`.
    """

    knots: Array
    slopes: Array | None = None
    pivot: float = 0.0
    error: Array | None = None
    momentum_prior: float = np.inf  # While it is fitted: the standard deviation of each coordinate, and a bend's


@dataclass(frozen=True, eq=False)
class Model:
    """Represent landmarks that start at `template` with `momentum`, both `(N, d)`, and are observed at `time`.

    `kernel` and `kernel_scale` are the Hamiltonian's. They matter only if the momentum is not zero.
    With a `pose`, shapes are seen only after that alignment. With finite `tails`, each shape has a random factor
    on the variance of all its noise, which makes shapes Student's, of so many degrees of freedom, if that is weak.

    With a `course`, it is a model of series. Each subject has a `baseline` shape, from which it goes on `wandering`.
    At each knot, its momentum gains one of the `bends` `(knots, N, d)`.

    The modes act by the flow, like any field, unless the model has `straight_modes` `(modes, N, d)`. Each mode then
    moves the landmarks in straight lines, by those vectors for a unit of its Brownian motion.

    If it is `linearised`, shapes have the distribution of its linearisation about the noise-free path.
    """

    template: Array
    momentum: Array
    layers: tuple[Layer, ...]
    observation_sd: float = 0.0
    kernel: str = "gaussian"
    kernel_scale: float = 1.0
    time: float = 1.0
    pose: Pose | None = None
    tails: float = np.inf
    course: Course | None = None
    bends: Array | None = None
    linearised: bool = False
    straight_modes: Array | None = None

    def __post_init__(self) -> None:
        # The compiled loops do not check their indices.
        shape = self.template.shape
        if len(shape) != 2 or shape[1] not in (2, 3) or self.momentum.shape != shape or not self.layers:
            raise InputError("a model needs a template and a momentum, both (N, 2) or (N, 3), and a layer")
        N, d = shape
        for index, layer in enumerate(self.layers):
            if layer.hosts is not None and not _can_host(layer, N):
                raise InputError(f"the hosts of noise layer {index} must be landmarks of a smooth Lagrangian layer")
            J = next(len(x) for x in (layer.centres, layer.hosts, self.template) if x is not None)
            allowed = [(J, d), (J, d, d)] if layer.centres is None else [(J, d)]
            if (
                layer.amplitudes.shape not in allowed
                or np.shape(layer.scale) not in [(), (J,)]
                or (layer.centres is not None and (layer.centres.shape != (J, d) or layer.pointwise))
                or (layer.modes is not None and layer.modes.shape != (self.mode_count, *layer.loadings.shape[:2]))
            ):
                raise InputError(f"the arrays of noise layer {index} do not fit {J} fields in {d}-D")
        if self.straight_modes is not None and self.straight_modes.shape != (self.mode_count, N, d):
            raise InputError("a model's straight_modes must have a move (N, d) for each of its modes")
        self._require_limits()
        if not self.tails > 2 or (self.pose and self.pose.reference.shape != shape):
            raise InputError("a model's tails must be above 2, and the reference of its pose like its template")
        if self.course and (self.bends is None or self.bends.shape != (len(self.course.knots), N, d)):
            raise InputError("a model of series needs a bend (N, d) for each knot")

    def _require_limits(self) -> None:
        """Refuse the kernels, the time and the lengths that a config would refuse."""
        for kernel in self.kernel, *(layer.kernel for layer in self.layers):
            if kernel not in KERNELS:
                raise InputError(f"a kernel must be one of {', '.join(KERNELS)}, not {kernel!r}")
        if self.time <= 0 or self.observation_sd < 0 or self.kernel_scale < 0:
            raise InputError("a model's time must be positive, and its observation_sd and kernel_scale not negative")
        if any(np.min(layer.scale) < 0 for layer in self.layers):
            raise InputError("the scale of a noise layer must not be negative")

    def baseline(self) -> "Model":
        """Return the model of a subject's shape at time 0. A model that has no course is its own baseline."""
        return replace(self._part(in_time=False), momentum=0 * self.momentum) if self.course else self

    def wandering(self) -> "Model":
        """Return the model of a subject that starts at the template and has no bends, which is the paper's."""
        return self._part(in_time=True)

    def with_parts(self, baseline: "Model", wandering: "Model") -> "Model":
        """Replace the layers and the modes by those of these two parts."""
        parts = [iter(x.with_modes(None).layers) for x in (baseline, wandering)]
        joined = replace(self, layers=tuple(next(parts[layer.in_time]) for layer in self.layers))
        in_time = np.repeat([x.in_time for x in joined.layers], [x.noise_size for x in joined.layers])
        modes = np.zeros((baseline.mode_count + wandering.mode_count, len(in_time)))
        modes[: baseline.mode_count, ~in_time] = baseline.modes
        modes[baseline.mode_count :, in_time] = wandering.modes
        return joined.with_modes(modes)

    def _part(self, in_time: bool) -> "Model":
        layers = tuple(layer for layer in self.layers if layer.in_time == in_time)
        part = replace(self, layers=layers, course=None, bends=None)
        return part.with_modes(part.modes[part.modes.any(1)]) if self.mode_count else part

    @property
    def moving(self) -> bool:
        return bool(self.momentum.any())

    @property
    def noise_size(self) -> int:
        """Return m, the number of scalar Brownian motions."""
        return sum(layer.noise_size for layer in self.layers) + self.mode_count

    @property
    def mode_count(self) -> int:
        return max((len(layer.modes) for layer in self.layers if layer.modes is not None), default=0)

    @property
    def modes(self) -> Array:
        """Return `(modes, m - modes)`: the weight of each on every field's Brownian motions."""
        count = self.mode_count
        parts = [np.zeros((count, x.noise_size)) if x.modes is None else x.modes for x in self.layers]
        return np.hstack([part.reshape(count, x.noise_size) for part, x in zip(parts, self.layers, strict=True)])

    def with_modes(self, modes: Array | None) -> "Model":
        """Replace the modes by these `(modes, m - modes)`, which act by the flow."""
        layers = []
        first = 0
        for layer in self.layers:
            part = None
            if modes is not None and len(modes):
                part = modes[:, first : first + layer.noise_size].reshape(len(modes), len(layer.amplitudes), -1)
            layers.append(replace(layer, modes=part))
            first += layer.noise_size
        return replace(self, layers=tuple(layers), straight_modes=None)

    def with_smooth_modes(self) -> "Model":
        """Let the modes act by the flow, in which form they move all space and not the landmarks alone."""
        return replace(self, straight_modes=None)

    def layers_only(self) -> "Model":
        """Drop what cross-validation adds: modes and tails, and a course's slopes and error."""
        course = replace(self.course, slopes=None, error=None) if self.course else None
        return replace(self.with_modes(None), tails=np.inf, course=course)

    def with_error_times(self, factor: float) -> "Model":
        """Scale all the digitising error by a factor."""
        layers = tuple(replace(x, amplitudes=factor * x.amplitudes) if x.measured else x for x in self.layers)
        return replace(self, layers=layers, observation_sd=factor * self.observation_sd)

    @property
    def mean_factor(self) -> float:
        """Return the mean of a shape's random factor."""
        return 1 / (1 - 2 / self.tails)


def _can_host(layer: Layer, landmarks: int) -> bool:
    hosts = np.asarray(layer.hosts)
    listed = hosts.ndim == 1 and hosts.dtype.kind in "iu" and np.isin(hosts, range(landmarks)).all()
    return bool(listed) and layer.centres is None and not layer.pointwise


def radius(shape: Array) -> float:
    """Return the root mean square distance of the landmarks `(N, d)` from their centroid."""
    return float(np.sqrt(np.nansum(np.nanvar(shape, axis=0))))
