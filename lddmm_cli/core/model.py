"""Define the model: a template, its momentum, and layers of noise.

Landmarks q start at the template with momenta p, and follow Arnaudon, Holm, Pai and Sommer (2017):

    dq_i =  dh/dp_i dt + sum_l sigma_l(q_i) o dW_l
    dp_i = -dh/dq_i dt - sum_l grad(p_i . sigma_l)(q_i) o dW_l

Here h = 1/2 sum_ij (p_i . p_j) K(q_i - q_j) is the Hamiltonian, each sigma_l is a vector field with its Brownian
motion W_l, and `o` marks Stratonovich's calculus. A shape is q at the model's time, plus an observation error.

There are N landmarks in d dimensions, and so n = N d coordinates. A layer has J fields, and a field has `rank`
Brownian motions. The whole model has m. `docs/methods/model.md` has the full table of symbols.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from .arrays import Array, Indices
from .pose import Pose

Rows = slice | list[int]  # A selection along the first axis of an array

KERNELS = ("gaussian", "bspline", "bspline-squared")


@dataclass(frozen=True, eq=False)
class Layer:
    """Represent J noise fields that share a kernel k. Each field is a bump that pushes all the points near it.

    A layer with `centres` is Eulerian. Field j is lambda_j k(x - c_j): it is fixed at the centre c_j, and has one
    Brownian motion. A layer without is Lagrangian. Field j is k(x - q_j) Lambda_j: it rides on the landmark q_j,
    and has a Brownian motion for each of the d axes.

    Parameters
    ----------
    amplitudes
        The fields' strengths. For an Eulerian layer, the vectors lambda_j, as `(J, d)`. For a Lagrangian layer,
        the diagonals of the matrices Lambda_j, as `(J, d)`, or the whole symmetric matrices, as `(J, d, d)`.
    scale
        The kernel's width, in the units of the landmarks: one length, or one for each field, as `(J,)`. In a
        Lagrangian layer of scale 0, each field moves only its own landmark.
    kernel
        The kernel's form: "gaussian", "bspline" or "bspline-squared". `docs/methods/model.md` has the formulas.
    centres
        Where the fields of an Eulerian layer lie, as `(J, d)`. None makes the layer Lagrangian.
    modes
        The layer's part in the model's modes, as `(modes, J, rank)`, where rank is the number of Brownian motions
        of a field. Each mode has one more Brownian motion, which drives the fields of all the layers at once, with
        these weights. A fit sets this.
    hosts
        The landmarks that carry the fields of a Lagrangian layer, counted from 0, as `(J,)`. None means all the
        landmarks. A layer of scale 0 cannot have hosts.
    measured
        Whether the layer, which then has scale 0, is the part of each landmark's digitising error beyond the
        model's `observation_sd`. Such a layer is never estimated.
    in_time
        In a model of series, whether the layer acts while time passes. Otherwise it acts on the baseline shape.
    """

    amplitudes: Array
    scale: float | Array
    kernel: str = "gaussian"
    centres: Array | None = None
    modes: Array | None = None
    hosts: Indices | None = None
    measured: bool = False
    in_time: bool = False

    def host_landmarks(self) -> Indices:
        """Return the index of the landmark on which each field of a Lagrangian layer rides, as `(J,)`."""
        if self.hosts is None:
            return np.arange(len(self.amplitudes))
        return self.hosts

    def centres_at(self, shape: Array) -> Array:
        """Return the fields' centres, as `(J, d)`, when the landmarks lie at `shape` `(N, d)`."""
        if self.centres is None:
            return shape[self.host_landmarks()]
        return self.centres

    @property
    def type(self) -> str:
        """Return "eulerian" if the fields are fixed in space, and "lagrangian" if they ride on landmarks."""
        return "lagrangian" if self.centres is None else "eulerian"

    @property
    def is_oriented(self) -> bool:
        """Tell whether each field's amplitude is a whole matrix, and not just a vector or a diagonal."""
        return self.amplitudes.ndim == 3

    @property
    def loadings(self) -> Array:
        """Return the vector that each Brownian motion of each field drives, as `(J, rank, d)`.

        This is one form for all kinds of layer: Brownian motion r of field j moves a point x by
        k(x - c_j) loadings[j, r] dW.
        """
        if self.is_oriented:
            return self.amplitudes

        vectors = self.amplitudes[:, None, :]
        if self.centres is not None:
            return vectors

        d = self.amplitudes.shape[1]
        return vectors * np.eye(d)

    @property
    def rank(self) -> int:
        """Return the number of each field's Brownian motions: 1 in an Eulerian layer, and d in a Lagrangian one."""
        if self.centres is not None:
            return 1
        return self.amplitudes.shape[1]

    @property
    def noise_size(self) -> int:
        """Return the number of the fields' own Brownian motions, which is J times the rank. Modes do not count."""
        return len(self.amplitudes) * self.rank

    @property
    def is_pointwise(self) -> bool:
        """Tell whether the layer has scale 0, so that each field moves only its own landmark."""
        return not np.count_nonzero(self.scale)

    @property
    def kernel_peak(self) -> float:
        """Return the kernel's value at its centre, k(0): 1 for the Gaussian, and 2/3 for the B-splines."""
        return 1.0 if self.kernel == "gaussian" else 2 / 3

    @property
    def sharpness(self) -> Array:
        """Return 1 / scale^2 for each field, as `(J,)`.

        A layer of scale 0 gets zeros, since its fields are flat at the one point where they act.
        """
        J = len(self.amplitudes)
        if self.is_pointwise:
            return np.zeros(J)
        return np.ones(J) / np.square(self.scale)


@dataclass(frozen=True, eq=False)
class Course:
    """Hold what a model of series has beside its layers: when its trend bends, and how subjects and visits vary.

    Time runs from 0 to 1 over the span of the study. See "Series" in `docs/methods/model.md`.
    """

    knots: Array  # (knots,): the times at which the trend bends
    slopes: Array | None = None  # (n, n): the covariance of a subject's own steady rate of change
    pivot: float = 0.0  # The time at which that steady change is nil
    error: Array | None = None  # (n, n): the covariance of each visit's error, beyond `observation_sd`
    # During a fit, the prior's standard deviation for each coordinate of the momentum and of a bend
    momentum_prior: float = np.inf


@dataclass(frozen=True, eq=False)
class Model:
    """Represent a distribution of shapes: N landmarks in d dimensions, moved by a momentum and by layers of noise.

    The landmarks start at the template, and a shape is where they are seen at the end. A model is frozen, so use
    `dataclasses.replace` to make a changed copy. The parameters from `pose` on are usually set by a fit.

    Parameters
    ----------
    template
        Where the landmarks start, as `(N, d)`. d is 2 or 3.
    momentum
        The landmarks' momenta at the start, as `(N, d)`. With zeros, only the noise moves the landmarks.
    layers
        One or more layers of noise. Their effects add up.
    observation_sd
        The standard deviation of the independent error with which each coordinate is seen.
    kernel
        The form of the Hamiltonian's kernel, which turns momenta into velocities: "gaussian", "bspline" or
        "bspline-squared". It matters only if the momentum is not zero.
    kernel_scale
        The width of that kernel, in the units of the landmarks.
    time
        The time at which the shapes are seen. The landmarks start at time 0.
    pose
        The alignment after which shapes are seen, if any. The model then says nothing of what the alignment
        removes, such as position and orientation.
    tails
        Degrees of freedom, above 2. If they are finite, each shape has a random factor tails / chi-square(tails)
        on the variance of all its noise. For weak noise, shapes then have Student's distribution.
    course
        What makes this a model of series, if it is one. Each subject then has a baseline shape of its own, from
        which it goes on changing in time.
    bends
        In a model of series, what is added to the momentum at each of the course's knots, as `(knots, N, d)`.
    linearised
        Whether shapes have the distribution of the model's linearisation about its noise-free path.
    straight_modes
        How far a unit of each mode's Brownian motion moves the landmarks, in straight lines, as `(modes, N, d)`.
        With None, the modes act by the flow, like any field.

    Raises
    ------
    InputError
        If the arrays do not fit together, or if a value lies outside the limits that a config has.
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
        # The compiled loops do not check their indices, so every array's shape is checked here.
        shape = self.template.shape
        is_2d_or_3d = len(shape) == 2 and shape[1] in (2, 3)
        if not is_2d_or_3d or self.momentum.shape != shape or not self.layers:
            raise InputError("a model needs a template and a momentum, both (N, 2) or (N, 3), and a layer")

        for index, layer in enumerate(self.layers):
            self._require_layer_fits(index, layer)
        if self.straight_modes is not None and self.straight_modes.shape != (self.mode_count, *shape):
            raise InputError("a model's straight_modes must have a move (N, d) for each of its modes")

        self._require_limits()
        if not self.tails > 2 or (self.pose and self.pose.reference.shape != shape):
            raise InputError("a model's tails must be above 2, and the reference of its pose like its template")

        if self.course:
            knot_count = len(self.course.knots)
            if self.bends is None or self.bends.shape != (knot_count, *shape):
                raise InputError("a model of series needs a bend (N, d) for each knot")

    def _require_layer_fits(self, index: int, layer: Layer) -> None:
        """Refuse a layer whose hosts or arrays do not fit the template. The message names the layer by `index`."""
        N, d = self.template.shape
        if layer.hosts is not None and not _has_valid_hosts(layer, N):
            raise InputError(f"the hosts of noise layer {index} must be landmarks of a smooth Lagrangian layer")

        if layer.centres is not None:
            J = len(layer.centres)
        elif layer.hosts is not None:
            J = len(layer.hosts)
        else:
            J = N
        if not self._has_arrays_for(layer, J, d):
            raise InputError(f"the arrays of noise layer {index} do not fit {J} fields in {d}-D")

    def _has_arrays_for(self, layer: Layer, J: int, d: int) -> bool:
        """Tell whether a layer's amplitudes, scale, centres and modes all describe J fields in d dimensions."""
        if np.shape(layer.scale) not in [(), (J,)]:
            return False

        if layer.centres is None:
            if layer.amplitudes.shape not in [(J, d), (J, d, d)]:
                return False
        elif layer.amplitudes.shape != (J, d) or layer.centres.shape != (J, d) or layer.is_pointwise:
            return False

        if layer.modes is None:
            return True
        return layer.modes.shape == (self.mode_count, J, layer.rank)

    def _require_limits(self) -> None:
        """Refuse the kernels, the time and the lengths that a config would refuse."""
        layer_kernels = [layer.kernel for layer in self.layers]
        for kernel in [self.kernel, *layer_kernels]:
            if kernel not in KERNELS:
                raise InputError(f"a kernel must be one of {', '.join(KERNELS)}, not {kernel!r}")
        if self.time <= 0 or self.observation_sd < 0 or self.kernel_scale < 0:
            raise InputError("a model's time must be positive, and its observation_sd and kernel_scale not negative")
        if any(np.count_nonzero(np.less(layer.scale, 0)) for layer in self.layers):
            raise InputError("the scale of a noise layer must not be negative")

    def baseline_part(self) -> "Model":
        """Return the model of a subject's shape at time 0: the layers that do not act in time, and no momentum.

        A model that has no course is its own baseline.
        """
        if not self.course:
            return self
        part = self._select_part(in_time=False)
        return replace(part, momentum=0 * self.momentum)

    def in_time_part(self) -> "Model":
        """Return the part of a model of series that acts in time: the momentum, and the layers that act in time.

        This is the model of a subject that starts at the template and has no bends, which is the paper's model.
        """
        return self._select_part(in_time=True)

    def _select_part(self, *, in_time: bool) -> "Model":
        """Return a model without a course, of the layers that do or do not act in time and the modes that use them."""
        layers = tuple(layer for layer in self.layers if layer.in_time == in_time)
        part = replace(self, layers=layers, course=None, bends=None)
        if not self.mode_count:
            return part

        modes = part.modes
        is_used = modes.any(1)
        return part.with_modes(modes[is_used])

    def with_parts(self, baseline: "Model", wandering: "Model") -> "Model":
        """Return this model of series with its layers and modes taken from two models, one for each of its parts.

        The first gives the layers that act on the baseline shape, and the second those that act in time. The layers
        keep their order in this model. The baseline's modes come first.
        """
        baseline_layers = iter(baseline.with_modes(None).layers)
        time_layers = iter(wandering.with_modes(None).layers)
        layers = []
        for layer in self.layers:
            source = time_layers if layer.in_time else baseline_layers
            layers.append(next(source))
        joined = replace(self, layers=tuple(layers))

        # For each Brownian motion of the fields, whether it belongs to a layer that acts in time
        noise_sizes = [layer.noise_size for layer in layers]
        is_in_time = np.repeat([layer.in_time for layer in layers], noise_sizes)

        modes = np.zeros((baseline.mode_count + wandering.mode_count, len(is_in_time)))
        modes[: baseline.mode_count, ~is_in_time] = baseline.modes
        modes[baseline.mode_count :, is_in_time] = wandering.modes
        return joined.with_modes(modes)

    @property
    def has_momentum(self) -> bool:
        """Tell whether any landmark starts with a momentum. If none does, the model is said to be at rest."""
        return bool(self.momentum.any())

    @property
    def noise_size(self) -> int:
        """Return m, the number of scalar Brownian motions: those of all the fields, and one for each mode."""
        return sum(layer.noise_size for layer in self.layers) + self.mode_count

    @property
    def mode_count(self) -> int:
        """Return the number of modes: patterns in which distant fields vary together, each with a Brownian motion."""
        counts = [len(layer.modes) for layer in self.layers if layer.modes is not None]
        return max(counts, default=0)

    @property
    def modes(self) -> Array:
        """Return each mode's weights on the Brownian motions of all the fields, as `(modes, m - modes)`."""
        count = self.mode_count
        weights_by_layer = []
        for layer in self.layers:
            if layer.modes is None:
                weights = np.zeros((count, layer.noise_size))
            else:
                weights = layer.modes.reshape(count, layer.noise_size)
            weights_by_layer.append(weights)
        return np.hstack(weights_by_layer)

    def with_modes(self, modes: Array | None) -> "Model":
        """Return a copy with these modes, which act by the flow. With None or no rows, the copy has no modes.

        `modes` has a row for each mode, with its weight on each Brownian motion of the fields, layer by layer.
        """
        layers = []
        first = 0
        for layer in self.layers:
            stop = first + layer.noise_size
            weights = None
            if modes is not None and len(modes):
                J = len(layer.amplitudes)
                weights = modes[:, first:stop].reshape(len(modes), J, -1)
            layers.append(replace(layer, modes=weights))
            first = stop
        return replace(self, layers=tuple(layers), straight_modes=None)

    def with_smooth_modes(self) -> "Model":
        """Return a copy whose modes act by the flow, so that they move all space and not the landmarks alone."""
        return replace(self, straight_modes=None)

    def layers_only(self) -> "Model":
        """Return a copy without what cross-validation adds: modes and tails, and a course's slopes and error."""
        course = None
        if self.course:
            course = replace(self.course, slopes=None, error=None)
        return replace(self.with_modes(None), tails=np.inf, course=course)

    def with_scaled_error(self, factor: float) -> "Model":
        """Return a copy whose digitising error has its standard deviation multiplied by `factor`.

        That error is `observation_sd`, and the amplitudes of any `measured` layer.
        """
        layers = []
        for layer in self.layers:
            if layer.measured:
                layers.append(replace(layer, amplitudes=factor * layer.amplitudes))
            else:
                layers.append(layer)
        return replace(self, layers=tuple(layers), observation_sd=factor * self.observation_sd)

    @property
    def mean_factor(self) -> float:
        """Return the mean of the random factor on a shape's variance: tails / (tails - 2), or 1 without tails."""
        return 1 / (1 - 2 / self.tails)


def _has_valid_hosts(layer: Layer, landmark_count: int) -> bool:
    """Tell whether a layer's hosts are a list of landmarks' indices, and the layer is of a kind that can have hosts."""
    hosts = np.asarray(layer.hosts)
    if hosts.ndim != 1 or hosts.dtype.kind not in "iu":
        return False
    if ((hosts < 0) | (hosts >= landmark_count)).any():
        return False
    return layer.centres is None and not layer.is_pointwise


def radius(shape: Array) -> float:
    """Return the root mean square distance of the landmarks `(N, d)` from their centroid. NaN is passed over."""
    if not np.isnan(shape).any():  # This gives the same number several times as fast.
        return float(np.sqrt(shape.var(0).sum()))

    variance_by_axis = np.nanvar(shape, axis=0)
    return float(np.sqrt(np.nansum(variance_by_axis)))
