"""Compute rough upper estimates, in bytes, of the memory and disk that a command will take.

Each formula tallies the floats in a computation's largest arrays, in terms of these sizes:

    n   the coordinates of a shape, N d
    D   the size of the state: n, or 2 n if it has a momentum
    m   the scalar Brownian motions
    P   the most parameters that there could be: a template, a momentum and all the amplitudes

The small whole factors allow for the copies and temporaries of such arrays. They are judgements, and not exact counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..config.schema import FitMomentsSection, Settings, SimulateSection
from ..core.model import Model
from ..core.simulation import chunk_size
from ..inference.cross_validation.folds import FOLD_COUNT
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.audit import audit_bridge_count
from ..inference.endpoints import SIMULATED_SHAPE_COUNT
from ..inference.families import CrossSectional, Longitudinal, ModelFamily, family_of
from ..inference.linear.frozen import is_low_rank
from ..inference.longitudinal.start import MAX_KNOTS
from ..inference.moments.fit import matches_between_landmarks
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..io.memory import require_memory
from ..prepare.data import PreparedData

_BYTES_PER_FLOAT = 8

# What the estimates assume where a count is settled only as the work goes on. All are round numbers.
_ASSUMED_EM_STEPS = 20  # The time steps of `fit-em`, if those are `auto`
_ASSUMED_LINEAR_STEPS = 12  # The time steps of a linear fit with a momentum
_ASSUMED_BRIDGES = 16  # The bridges for a shape that `bridge` holds at once
_ASSUMED_STARTS = 16  # The starts of `fit-moments`, if those are not given
_MAX_SHAPES_IN_MEMORY = 256  # The shapes whose paths `bridge` holds before they are written

# The least that the work on one fold is taken to need, in bytes for each Brownian motion. A judgement.
_MIN_FOLD_BYTES_PER_MOTION = 24_000


class Demand(NamedTuple):
    """Hold what a command will take."""

    memory: float  # Bytes, at its peak
    stored_shapes: float = 0  # How many shapes its result holds beside the data, with each node of a path as one


@dataclass(frozen=True)
class Workload(ABC):
    """Estimate what each command will take for one study. There is a subclass for each model family."""

    settings: Settings
    data: PreparedData
    setup: ModelSetup
    jobs: int  # The number of threads that work at once

    copies_of_data: ClassVar[int]  # How many arrays of the data's size a result holds
    remedy: ClassVar[str]  # What a refusal advises

    @property
    def model(self) -> Model:
        """Return the model, with some digitising error if that is still to be estimated."""
        if OBSERVATION_SD in self.setup.auto:
            return replace(self.setup.model, observation_sd=1.0)
        return self.setup.model

    @property
    def is_moving(self) -> bool:
        """Tell whether the model has a momentum, or will get one."""
        return self.model.has_momentum or self.setup.match_momentum

    def require_enough_memory(self, command: str, cost: "Cost") -> float:
        """Refuse work that cannot fit in memory, and return the size of its result in bytes.

        `cost` picks the estimate, such as that of `linear_fit`, and `command` is what the refusal calls the work.
        """
        demand = cost(self)
        require_memory(self._peak(demand), f"{command} on {self._description()}", self.remedy)
        shape_count = demand.stored_shapes + self.copies_of_data * len(self.data.raw.names)
        return _BYTES_PER_FLOAT * shape_count * self.model.template.size

    def starting_bytes(self) -> float:
        """Return the bytes that it takes to choose the model's `auto` values."""
        setup = self.setup
        # Without shapes, an `auto` error of observation needs no fit.
        fitted_keys = setup.auto if self.data.raw.names else setup.auto - {OBSERVATION_SD}
        if fitted_keys or setup.match_momentum:
            return _linear_fit_bytes(self.model, moving=self.is_moving)
        return 0.0

    def moments(self) -> Demand:
        """Estimate what `fit-moments` takes."""
        options = self.settings.fit_moments
        estimated_keys = self.setup.parameters_to_estimate(options.estimate, ["amplitudes"])
        between = matches_between_landmarks(self.model, estimated_keys, options)
        moving = self.is_moving or "momentum" in (options.estimate or ())
        return Demand(_moment_fit_bytes(self.model, options, moving=moving, between_landmarks=between, jobs=self.jobs))

    @abstractmethod
    def linear_fit(self) -> Demand:
        """Estimate what `fit-linear` takes."""

    @abstractmethod
    def em(self) -> Demand:
        """Estimate what `fit-em` takes."""

    @abstractmethod
    def simulation(self) -> Demand:
        """Estimate what `simulate` takes."""

    @abstractmethod
    def bridging(self) -> Demand:
        """Estimate what `bridge` takes."""

    @abstractmethod
    def _peak(self, demand: Demand) -> float:
        """Return the bytes at the peak of a whole run, which resolves the model as well as doing its own work."""

    @abstractmethod
    def _description(self) -> str:
        """Say how large the data are, for a refusal."""

    def _simulated_nodes(self) -> float:
        """Return how many shapes there are along all the paths that `simulate` keeps."""
        options = self.settings.simulate
        return min(options.paths, options.samples) * (options.steps + 1.0)


class ShapeWorkload(Workload):
    """Estimate what the commands take for independent shapes."""

    copies_of_data = 2
    remedy = "Lower --jobs, or use fewer landmarks, fields, steps, bridges or kept paths"

    def linear_fit(self) -> Demand:
        """Estimate the memory that `fit-linear` takes for independent shapes."""
        return Demand(_linear_fit_bytes(self.model, moving=self.is_moving))

    def em(self) -> Demand:
        """Estimate the memory that `fit-em` takes: that of a linear fit, plus that of sampling bridges."""
        options = self.settings.fit_em
        moving = self.is_moving or "momentum" in (options.estimate or ())
        sampling = _bridging_bytes(
            self.model,
            moving=moving,
            steps=options.steps or _ASSUMED_EM_STEPS,
            bridges=audit_bridge_count(options.bridges),
            jobs=self.jobs,
        )
        return Demand(_linear_fit_bytes(self.model, moving=moving) + sampling)

    def simulation(self) -> Demand:
        """Estimate the memory that `simulate` takes, and how many shapes it stores as samples and along kept paths."""
        options = self.settings.simulate
        memory = _simulation_bytes(self.model, options, jobs=self.jobs)
        return Demand(memory, stored_shapes=options.samples + self._simulated_nodes())

    def bridging(self) -> Demand:
        """Estimate the memory that `bridge` takes to score shapes and hold paths, and how many shapes it stores."""
        options = self.settings.bridge
        shape_count = len(self.data.unit_names)
        nodes = (options.paths + 2) * (options.steps + 1.0)  # For each shape: its paths, and the guide's two arrays
        streamed = _BYTES_PER_FLOAT * nodes * self.model.template.size * min(shape_count, _MAX_SHAPES_IN_MEMORY)

        if self.model.linearised:
            scoring = _linear_fit_bytes(self.model, moving=self.is_moving)
        else:
            scoring = _bridging_bytes(
                self.model, moving=self.is_moving, steps=options.steps, bridges=_ASSUMED_BRIDGES, jobs=self.jobs
            )
        return Demand(scoring + streamed, stored_shapes=nodes * shape_count)

    def _peak(self, demand: Demand) -> float:
        """Return the most bytes taken by the command's own `demand`, by the starting fit or by any cross-validation."""
        cross_validation = 0.0
        if self.setup.tuning:
            cross_validation = _cross_validation_bytes(self.model, moving=self.is_moving, jobs=self.jobs)
        return max(demand.memory, self.starting_bytes(), cross_validation)

    def _description(self) -> str:
        """Give the number of landmarks, as in "40 landmarks", for a refusal."""
        return f"{len(self.model.template)} landmarks"


class SeriesWorkload(Workload):
    """Estimate what the commands take for subjects that are followed through time."""

    copies_of_data = 12
    remedy = "Lower --jobs, or use fewer landmarks, kept paths, or visits for each subject"

    def linear_fit(self) -> Demand:
        """Estimate the memory that `fit-linear` takes for series, as that of bridging them in a single step."""
        return Demand(self._series_bridging_bytes(steps=1))

    def em(self) -> Demand:
        """Estimate the memory that `fit-em` takes for series, as that of bridging them with its number of steps."""
        steps = self.settings.fit_em.steps or _ASSUMED_EM_STEPS
        return Demand(self._series_bridging_bytes(steps))

    def simulation(self) -> Demand:
        """Count the shapes along the paths that `simulate` keeps, and take its working memory to be nil."""
        return Demand(memory=0, stored_shapes=self._simulated_nodes())

    def bridging(self) -> Demand:
        """Estimate the memory that `bridge` takes for series, and how many shapes it stores along their paths."""
        options = self.settings.bridge
        steps = 1 if self.model.linearised else options.steps
        path_nodes = len(self.data.unit_names) * options.paths * (options.steps + 1.0)
        return Demand(self._series_bridging_bytes(steps), stored_shapes=path_nodes)

    def _peak(self, demand: Demand) -> float:
        """Return the most bytes taken by the command's own `demand`, by the mixed model or by the kept paths."""
        kept_paths = 4 * _BYTES_PER_FLOAT * demand.stored_shapes * self.model.template.size
        return max(demand.memory, self._mixed_model_bytes(), kept_paths)

    def _description(self) -> str:
        """Give the number of visits in the longest series and the number of landmarks, for a refusal."""
        return f"series of up to {self._max_visits} visits with {len(self.model.template)} landmarks"

    @property
    def _max_visits(self) -> int:
        """Return the number of visits in the longest series."""
        return int(np.bincount(self.data.sample.subjects).max(initial=1))

    def _series_bridging_bytes(self, steps: int) -> float:
        """Return the bytes that it takes for every thread to bridge one subject, in so many time `steps`.

        A subject's guide has matrices over all its visits for each step, and each visit adds a step.
        """
        n, D, m, _ = _model_sizes(self.model, moving=True)
        observed = self._max_visits * n  # The coordinates of a whole series
        guide = observed * (4 * observed + 2 * D + m)
        dynamics = D * (D + m)
        bridges = 128 * (observed + 6 * m)
        floats_per_step = guide + dynamics + bridges
        return _BYTES_PER_FLOAT * self.jobs * (self._max_visits + steps) * floats_per_step

    def _mixed_model_bytes(self) -> float:
        """Return the bytes that it takes to fit and cross-validate the mixed model, or 0 if nothing is estimated."""
        if not self.setup.learns_from_data:
            return 0
        n, _, _, P = _model_sizes(self.model, moving=True)
        information = (self.jobs + 2) * P * (P + 4 * self._max_visits * n)

        # Each coordinate has a start, a slope, a bend at each knot and an effect of each column of the design.
        coefficients = n * (2 + MAX_KNOTS + self.data.sample.x.shape[1])
        folds = FOLD_COUNT * (coefficients**2 + 40 * n * n)
        return _BYTES_PER_FLOAT * (information + folds)


Cost = Callable[[Workload], Demand]  # Picks one command's estimate

_WORKLOADS: dict[type[ModelFamily], type[Workload]] = {CrossSectional: ShapeWorkload, Longitudinal: SeriesWorkload}


def workload_of(settings: Settings, data: PreparedData, setup: ModelSetup, jobs: int) -> Workload:
    """Return the estimates of memory and disk that suit a model's family, for so many threads."""
    family = family_of(setup.model)
    workload_class = _WORKLOADS[type(family)]
    return workload_class(settings, data, setup, jobs)


class _ModelSizes(NamedTuple):
    """Hold the sizes that the module's docstring defines."""

    n: float
    D: float
    m: float
    P: float


def _model_sizes(model: Model, *, moving: bool) -> _ModelSizes:
    """Return a model's sizes. `moving` says whether its state has a momentum."""
    n = float(model.template.size)
    amplitude_count = sum(layer.amplitudes.size for layer in model.layers)
    return _ModelSizes(n=n, D=2 * n if moving else n, m=float(model.noise_size), P=2 * n + amplitude_count)


def _max_rank(model: Model) -> float:
    """Bound the rank of a low-rank model's covariance beyond its blocks: the modes, and d for each smooth field."""
    d = model.template.shape[1]
    smooth_field_count = sum(len(layer.amplitudes) for layer in model.layers if not layer.is_pointwise)
    return MOST_MODES + d * smooth_field_count


def _simulation_bytes(model: Model, options: SimulateSection, *, jobs: int) -> float:
    """Return the bytes that a simulation takes: for the paths not yet written, the time grid and each thread's work."""
    n, D, m, _ = _model_sizes(model, moving=True)
    samples_per_chunk = chunk_size(model, options.steps)
    samples_under_way = 4 * jobs * samples_per_chunk  # The pool keeps four chunks going for each thread.

    paths = min(options.paths, options.samples, samples_under_way) * (options.steps + 1.0) * n
    states_and_noise = jobs * samples_per_chunk * (8 * D + 12 * m)
    return _BYTES_PER_FLOAT * (paths + options.steps + states_and_noise)


def _bridging_bytes(model: Model, *, moving: bool, steps: int, bridges: int, jobs: int) -> float:
    """Return the bytes that it takes for every thread to draw so many `bridges` of so many time `steps`.

    Each step has a guide's matrices, and each bridge's state and noise. Beside those there are the simulated endpoints
    that the shapes are ranked among, and some covariances of a shape.
    """
    n, D, m, _ = _model_sizes(model, moving=moving)
    if is_low_rank(model, moving):
        guide = 2 * n * _max_rank(model)
    else:
        with_state_matrices = 2 * n * D + D * D + D * m + n * m
        with_shape_matrices = 2 * n * D + n * m + 4 * n * n
        guide = max(with_state_matrices, with_shape_matrices)

    one_bridge = D + 4 * n + 6 * m
    sampling = (jobs + 1) * steps * (guide + bridges * one_bridge)
    endpoints = 6 * SIMULATED_SHAPE_COUNT * n
    covariances = 8 * n * n
    return _BYTES_PER_FLOAT * (sampling + endpoints + covariances)


def _linear_fit_bytes(model: Model, *, moving: bool) -> float:
    """Return the bytes that a fit of the linearised model takes.

    A low-rank model needs only some arrays of P rows and a column for each rank. Any other has its information in full,
    and matrices of derivatives for each time step. At rest, there is one step.
    """
    n, D, m, P = _model_sizes(model, moving=moving)
    if is_low_rank(model, moving):
        return _BYTES_PER_FLOAT * 8 * P * _max_rank(model)

    steps = _ASSUMED_LINEAR_STEPS if moving else 1
    amplitude_count = P - 2 * n
    information = 6 * P * P
    derivatives_per_step = 4 * amplitude_count**2 + 4 * n * P + 8 * D * m + 4 * D * D
    return _BYTES_PER_FLOAT * (information + steps * derivatives_per_step)


def _cross_validation_bytes(model: Model, *, moving: bool, jobs: int) -> float:
    """Return the bytes that cross-validation takes: every fold's covariances, and a fit for each busy thread."""
    n, _, m, _ = _model_sizes(model, moving=moving)
    if is_low_rank(model, moving):
        floats_per_fold = 4 * n * _max_rank(model)
    else:
        floats_per_fold = (len(model.layers) + 6) * n * n

    bytes_per_thread = max(_linear_fit_bytes(model, moving=moving), _MIN_FOLD_BYTES_PER_MOTION * m)
    return _BYTES_PER_FLOAT * FOLD_COUNT * floats_per_fold + min(jobs, FOLD_COUNT) * bytes_per_thread


def _moment_fit_bytes(
    model: Model, options: FitMomentsSection, *, moving: bool, between_landmarks: bool, jobs: int
) -> float:
    """Return the bytes that a fit by moments takes.

    The search has a Jacobian of the residuals, and the residuals of each candidate. Each thread solves the equations of
    the moments. `between_landmarks` says whether the covariances between landmarks are matched, or only each one's own.
    """
    n, D, m, P = _model_sizes(model, moving=moving)
    coordinates = n / options.every  # Those that are matched
    if between_landmarks:
        covariances = coordinates * coordinates / 2
    else:
        covariances = 2 * coordinates
    residuals = P + coordinates + covariances  # For the prior, the means and the covariances

    if options.optimiser == "differential-evolution":
        candidates = options.population * P
    else:
        candidates = options.starts or _ASSUMED_STARTS

    search = residuals * (5 * P + 3 * candidates)
    equations = jobs * (16 * n * n + 6 * D * D + D * m)
    endpoints = 6 * SIMULATED_SHAPE_COUNT * n
    return _BYTES_PER_FLOAT * (search + equations + endpoints)
