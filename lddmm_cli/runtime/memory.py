"""Compute rough upper estimates, in bytes, of the memory and disk that a command will take."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..config.schema import FitMoments, Settings, Simulate
from ..core.model import Model
from ..core.simulation import chunk_size
from ..inference.cross_validation.folds import FOLDS
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.audit import audited_bridges
from ..inference.endpoints import SAMPLES
from ..inference.families import CrossSectional, Longitudinal, ModelFamily, family_of
from ..inference.linear.frozen import is_low_rank
from ..inference.longitudinal.start import MOST_KNOTS
from ..inference.moments.fit import uses_between
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..io.memory import require_memory
from ..prepare.data import PreparedData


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
    jobs: int

    copies_of_data: ClassVar[int]  # How many arrays of the data's size a result holds
    remedy: ClassVar[str]

    @property
    def model(self) -> Model:
        """Return the model, with some digitising error if that is still to be estimated."""
        if OBSERVATION_SD in self.setup.auto:
            return replace(self.setup.model, observation_sd=1.0)
        return self.setup.model

    @property
    def moving(self) -> bool:
        """Tell whether the model has a momentum, or will get one."""
        return self.model.moving or self.setup.match_momentum

    def require(self, command: str, cost: "Cost") -> float:
        """Refuse work that cannot fit in memory, and return the size of its result in bytes."""
        demand = cost(self)
        require_memory(self._peak(demand), f"{command} on {self._description()}", self.remedy)
        shape_count = demand.stored_shapes + self.copies_of_data * len(self.data.raw.names)
        return 8 * shape_count * self.model.template.size

    def starting(self) -> float:
        """Return the bytes that it takes to choose the model's `auto` values."""
        setup = self.setup
        fits = setup.auto - {OBSERVATION_SD} or (setup.auto and self.data.raw.names) or setup.match_momentum
        return _gaussian_fit(self.model, self.moving) if fits else 0.0

    def moments(self) -> Demand:
        """Estimate what `fit-moments` takes."""
        options = self.settings.fit_moments
        between = uses_between(self.model, self.setup.estimated(options.estimate, ["amplitudes"]), options)
        moving = self.moving or "momentum" in (options.estimate or ())
        return Demand(_moment_fit(self.model, moving, between, options, self.jobs))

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
        options = self.settings.simulate
        return min(options.paths, options.samples) * (options.steps + 1.0)


class ShapeWorkload(Workload):
    """Estimate what the commands take for independent shapes."""

    copies_of_data = 2
    remedy = "Lower --jobs, or use fewer landmarks, fields, steps, bridges or kept paths"

    def linear_fit(self) -> Demand:
        return Demand(_gaussian_fit(self.model, self.moving))

    def em(self) -> Demand:
        options = self.settings.fit_em
        moving = self.moving or "momentum" in (options.estimate or ())
        bridges = _bridging(self.model, moving, options.steps or 20, audited_bridges(options.bridges), self.jobs)
        return Demand(_gaussian_fit(self.model, moving) + bridges)

    def simulation(self) -> Demand:
        options = self.settings.simulate
        return Demand(_simulation(self.model, options, self.jobs), options.samples + self._simulated_nodes())

    def bridging(self) -> Demand:
        options = self.settings.bridge
        count = len(self.data.unit_names)
        nodes = (options.paths + 2) * (options.steps + 1.0)  # For each shape: its paths, and the guide's two arrays
        streamed = 8 * nodes * self.model.template.size * min(count, 256)
        if self.model.linearised:
            scoring = _gaussian_fit(self.model, self.moving)
        else:
            scoring = _bridging(self.model, self.moving, options.steps, 16, self.jobs)
        return Demand(scoring + streamed, nodes * count)

    def _peak(self, demand: Demand) -> float:
        cross_validation = _leaving_out(self.model, self.moving, self.jobs) if self.setup.tuning else 0
        return max(demand.memory, self.starting(), cross_validation)

    def _description(self) -> str:
        return f"{len(self.model.template)} landmarks"


class SeriesWorkload(Workload):
    """Estimate what the commands take for subjects that are followed through time."""

    copies_of_data = 12
    remedy = "Lower --jobs, or use fewer landmarks, kept paths, or visits for each subject"

    def linear_fit(self) -> Demand:
        return Demand(self._series_bridges(steps=1))

    def em(self) -> Demand:
        return Demand(self._series_bridges(self.settings.fit_em.steps or 20))

    def simulation(self) -> Demand:
        return Demand(0, self._simulated_nodes())

    def bridging(self) -> Demand:
        options = self.settings.bridge
        memory = self._series_bridges(1 if self.model.linearised else options.steps)
        return Demand(memory, len(self.data.unit_names) * options.paths * (options.steps + 1.0))

    def _peak(self, demand: Demand) -> float:
        kept_paths = 32 * demand.stored_shapes * self.model.template.size
        return max(demand.memory, self._mixed_model(), kept_paths)

    def _description(self) -> str:
        return f"series of up to {self._visits} visits with {len(self.model.template)} landmarks"

    @property
    def _visits(self) -> int:
        return int(np.bincount(self.data.sample.subjects).max(initial=1))

    def _series_bridges(self, steps: int) -> float:
        """A subject's guide has a matrix over all its visits for each step."""
        n, D, m, _ = _sizes(self.model, moving=True)
        seen = self._visits * n
        each_step = seen * (4 * seen + 2 * D + m) + D * (D + m) + 128 * (seen + 6 * m)
        return 8 * self.jobs * (self._visits + steps) * each_step

    def _mixed_model(self) -> float:
        if not self.setup.estimating:
            return 0
        n, _, _, P = _sizes(self.model, moving=True)
        trend = n * (2 + MOST_KNOTS + self.data.sample.x.shape[1])
        return 8 * ((self.jobs + 2) * P * (P + 4 * self._visits * n) + FOLDS * (trend**2 + 40 * n * n))


Cost = Callable[[Workload], Demand]  # Picks one command's estimate

_WORKLOADS: dict[type[ModelFamily], type[Workload]] = {CrossSectional: ShapeWorkload, Longitudinal: SeriesWorkload}


def workload_of(settings: Settings, data: PreparedData, setup: ModelSetup, jobs: int) -> Workload:
    """Return the estimates of memory and disk that suit a model's family, for so many threads."""
    return _WORKLOADS[type(family_of(setup.model))](settings, data, setup, jobs)


def _sizes(model: Model, moving: bool) -> tuple[float, float, float, float]:
    """Return n, D, m, and the most parameters that there could be."""
    n = float(model.template.size)
    return n, n * (1 + moving), float(model.noise_size), 2 * n + sum(x.amplitudes.size for x in model.layers)


def _rank(model: Model) -> float:
    """Bound the rank of a low-rank model's covariance, beyond its blocks."""
    return MOST_MODES + model.template.shape[1] * sum(len(x.amplitudes) for x in model.layers if not x.pointwise)


def _simulation(model: Model, options: Simulate, jobs: int) -> float:
    n, D, m, _ = _sizes(model, True)
    size = chunk_size(model, options.steps)
    paths = min(options.paths, options.samples, 4 * jobs * size) * (options.steps + 1.0) * n
    return 8 * (paths + options.steps + jobs * size * (8 * D + 12 * m))


def _bridging(model: Model, moving: bool, steps: int, bridges: int, jobs: int) -> float:
    n, D, m, _ = _sizes(model, moving)
    guide = max(2 * n * D + D * D + D * m + n * m, 2 * n * D + n * m + 4 * n * n)
    guide = 2 * n * _rank(model) if is_low_rank(model, moving) else guide
    return 8 * ((jobs + 1) * steps * (guide + bridges * (D + 4 * n + 6 * m)) + 6 * SAMPLES * n + 8 * n * n)


def _gaussian_fit(model: Model, moving: bool) -> float:
    n, D, m, P = _sizes(model, moving)
    if is_low_rank(model, moving):
        return 8 * 8 * P * _rank(model)
    steps = 12 if moving else 1
    return 8 * (6 * P * P + steps * (4 * (P - 2 * n) ** 2 + 4 * n * P + 8 * D * m + 4 * D * D))


def _leaving_out(model: Model, moving: bool, jobs: int) -> float:
    n, _, m, _ = _sizes(model, moving)
    fold = 4 * n * _rank(model) if is_low_rank(model, moving) else (len(model.layers) + 6) * n * n
    return 8 * FOLDS * fold + min(jobs, FOLDS) * max(_gaussian_fit(model, moving), 24_000 * m)


def _moment_fit(model: Model, moving: bool, between: bool, options: FitMoments, jobs: int) -> float:
    n, D, m, P = _sizes(model, moving)
    used = n / options.every
    residuals = P + used + (used * used / 2 if between else 2 * used)
    members = options.population * P if options.optimiser == "differential-evolution" else options.starts or 16
    return 8 * (residuals * (5 * P + 3 * members) + jobs * (16 * n * n + 6 * D * D + D * m) + 6 * SAMPLES * n)
