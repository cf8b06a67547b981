"""Compute rough upper estimates, in bytes, of the memory and disk that a command will take."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..config.schema import FitMoments, Settings, Simulate
from ..core.model import Model
from ..core.simulation import chunk_size
from ..inference.cross_validation.folds import FOLDS
from ..inference.cross_validation.tuning import MOST_MODES
from ..inference.em.audit import audited_bridges
from ..inference.endpoints import SAMPLES
from ..inference.linear.frozen import is_low_rank
from ..inference.longitudinal.start import MOST_KNOTS
from ..inference.moments.fit import uses_between
from ..inference.parameters.lengths import OBSERVATION_SD
from ..inference.setup import ModelSetup
from ..io.memory import require_memory
from ..prepare.data import PreparedData


@dataclass(frozen=True)
class Workload:
    """Each method that a task names gives its peak memory, and how many shapes its result holds beside the data."""

    settings: Settings
    data: PreparedData
    setup: ModelSetup
    jobs: int

    @property
    def model(self) -> Model:
        return replace(self.setup.model, observation_sd=1.0) if OBSERVATION_SD in self.setup.auto else self.setup.model

    @property
    def moving(self) -> bool:
        return self.model.moving or self.setup.match_momentum

    def require(self, command: str, cost: "Cost") -> float:
        """Refuse work that cannot fit in memory, and return the size of its result."""
        (memory, kept) = cost(self)
        (N, d) = self.model.template.shape
        what = f"{command} on {N} landmarks"
        remedy = "Lower --jobs, or use fewer landmarks, fields, steps, bridges or kept paths"
        if self.model.course:
            what = f"{command} on series of up to {self._visits} visits with {N} landmarks"
            remedy = "Lower --jobs, or use fewer landmarks, kept paths, or visits for each subject"
            memory = max(memory, self._mixed_model(), 32 * kept * N * d)
        else:
            memory = max(
                memory, self.starting(), _leaving_out(self.model, self.moving, self.jobs) if self.setup.tuning else 0
            )
        require_memory(memory, what, remedy)
        return 8 * (kept + (12 if self.model.course else 2) * len(self.data.raw.names)) * N * d

    def starting(self) -> float:
        setup = self.setup
        fits = setup.auto - {OBSERVATION_SD} or (setup.auto and self.data.raw.names) or setup.match_momentum
        return _gaussian_fit(self.model, self.moving) if fits else 0.0

    def linear_fit(self) -> tuple[float, float]:
        if self.model.course:
            return self._series_bridges(1), 0
        return _gaussian_fit(self.model, self.moving), 0

    def simulation(self) -> tuple[float, float]:
        options = self.settings.simulate
        paths = min(options.paths, options.samples) * (options.steps + 1.0)
        return (
            (0, paths) if self.model.course else (_simulation(self.model, options, self.jobs), options.samples + paths)
        )

    def bridging(self) -> tuple[float, float]:
        options = self.settings.bridge
        count = len(self.data.unit_names)
        if self.model.course:
            memory = self._series_bridges(1 if self.model.linearised else options.steps)
            return memory, count * options.paths * (options.steps + 1.0)
        each = (options.paths + 2) * (options.steps + 1.0)
        streamed = 8 * each * self.model.template.size * min(count, 256)
        if self.model.linearised:
            return _gaussian_fit(self.model, self.moving) + streamed, each * count
        return _bridging(self.model, self.moving, options.steps, 16, self.jobs) + streamed, each * count

    def em(self) -> tuple[float, float]:
        options = self.settings.fit_em
        if self.model.course:
            return self._series_bridges(options.steps or 20), 0
        moving = self.moving or "momentum" in (options.estimate or ())
        bridges = _bridging(self.model, moving, options.steps or 20, audited_bridges(options.bridges), self.jobs)
        return _gaussian_fit(self.model, moving) + bridges, 0

    def moments(self) -> tuple[float, float]:
        options = self.settings.fit_moments
        between = uses_between(self.model, self.setup.estimated(options.estimate, ["amplitudes"]), options)
        return _moment_fit(
            self.model, self.moving or "momentum" in (options.estimate or ()), between, options, self.jobs
        ), 0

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


Cost = Callable[[Workload], tuple[float, float]]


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
