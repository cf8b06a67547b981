"""Plan and draw a simulation: of independent shapes, or of subjects' series of visits."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..config.schema import SimulateSection
from ..core.arrays import Array
from ..core.model import Model
from ..core.parallel import Pool
from ..core.shard import WHOLE_RUN, Shard
from ..core.simulation import Samples, add_steady_shift, step_error, uniform_steps
from ..inference.endpoints import align_like_data, sample_chunks
from ..inference.families import CrossSectional, Longitudinal, ModelFamily, family_of
from ..inference.longitudinal.bridging import SeriesStepTrials
from ..inference.longitudinal.cohort import path_times, times_of
from ..inference.longitudinal.display import describe_course, paths_for_display, project_and_align
from ..inference.longitudinal.simulation import simulate_series
from ..io.landmarks import take_table_rows
from ..io.results.file import ResultFile
from ..io.results.records import TrendRecord
from ..prepare.covariates.scenario import plan_covariates, plan_visits
from ..stats.clock import Clock
from ..stats.design import Effects, Table
from ..stats.sample import Sample


@dataclass(frozen=True)
class Simulation(ABC):
    """Draw what a config's section `simulate` asks of a model, or one shard's share of that."""

    model: Model
    effects: Effects | None  # Of the covariates, if the model has any
    clock: Clock | None  # Turns the times of a series' visits into the model's
    section: SimulateSection
    seed: int
    shard: Shard = WHOLE_RUN
    may_list_visits: bool = True  # Whether a table of covariates may give each visit a row, and so its own time

    @property
    @abstractmethod
    def rows(self) -> Sequence[int]:
        """Return which rows of the whole run this shard draws."""

    @abstractmethod
    def draw(self, pool: Pool) -> Array:
        """Return the shapes as they would be observed, with a first axis of samples."""

    @abstractmethod
    def draw_into(self, result: ResultFile, pool: Pool) -> None:
        """Draw the shapes and the kept paths, and store them with their covariates and times."""

    @abstractmethod
    def step_error(self) -> float:
        """Return the error of the time steps, as a share of the shapes' spread."""


class ShapeSimulation(Simulation):
    """Draw independent shapes, each at its own row of covariates."""

    @cached_property
    def _covariates(self) -> Table:
        """Return the covariates of the whole run's samples."""
        design = self.effects.design if self.effects else None
        return plan_covariates(self.section.covariates, design, self.section.samples, self.seed)

    @property
    def _dt(self) -> Array:
        """Return the length of each time step."""
        return uniform_steps(self.model.time, self.section.steps)

    @property
    def rows(self) -> range:
        """Return the range of the whole run's samples that this shard draws."""
        return self.shard.share_of(self.section.samples)

    def draw(self, pool: Pool) -> Array:
        """Return the shapes `(samples, N, d)` as they would be observed."""
        return np.concatenate([chunk.shapes for chunk in self._chunks(pool)])

    def draw_into(self, result: ResultFile, pool: Pool) -> None:
        """Draw the shapes and the kept paths, and write each chunk as it comes, so that few are in memory."""
        rows = self.rows
        rows_with_paths = range(rows.start, min(rows.stop, self.section.paths))
        result.sample_covariates = take_table_rows(self._covariates, rows)
        for chunk in self._chunks(pool):
            first_row = chunk.first_index - rows.start
            result.samples.write(chunk.shapes, first_row, len(rows))
            result.paths.write(chunk.paths, first_row, len(rows_with_paths))
        result.path_times = np.cumsum([0, *self._dt])

    def step_error(self) -> float:
        """Return the error of the uniform time steps, as a share of the shapes' spread."""
        return step_error(self.model, self._dt)

    def _chunks(self, pool: Pool) -> Iterator[Samples]:
        """Yield the samples a chunk at a time, moved by the effects of their covariates, and aligned."""
        model = self.model
        section = self.section
        covariates = self._covariates
        design_matrix = np.zeros((0, 0))
        if self.effects:
            design_matrix = self.effects.design.matrix(covariates)

        samples = sample_chunks(
            model, section.samples, section.steps, section.paths, seed=self.seed, pool=pool, shard=self.shard
        )
        for chunk in samples:
            shapes = align_like_data(model, chunk.shapes)
            paths = align_like_data(model, chunk.paths)
            if self.effects:
                design_rows = design_matrix[chunk.first_index : chunk.first_index + len(shapes)]
                shifts = np.tensordot(design_rows, self.effects.coefficients, 1)
                shapes = align_like_data(model, shapes + shifts)
                paths = align_like_data(model, add_steady_shift(paths, shifts[: len(paths)], self._dt))
            yield replace(chunk, shapes=shapes, paths=paths)


class SeriesSimulation(Simulation):
    """Draw subjects, each of whom is seen at the planned times."""

    @cached_property
    def _plan(self) -> tuple[Table, Sample]:
        """Return the covariates of the whole run's visits, and their subjects and times."""
        assert self.clock
        return plan_visits(self.model, self.clock, self.effects, self.section, self.seed, self.may_list_visits)

    @property
    def rows(self) -> list[int]:
        """Return which of the whole run's visits this shard draws. A subject's visits stay together."""
        _, visits = self._plan
        return self.shard.rows_of(visits.subjects)

    def draw(self, pool: Pool) -> Array:
        """Return the visits `(subjects, times, N, d)` as they would be observed."""
        shapes, _ = self._visits_and_paths(pool)
        return shapes.reshape(self.section.samples, -1, *self.model.template.shape)

    def draw_into(self, result: ResultFile, pool: Pool) -> None:
        """Draw the visits and the first subjects' paths, and store them with their subjects, times and trend."""
        covariates, all_visits = self._plan
        visits = all_visits.take(self.rows)
        shapes, paths = self._visits_and_paths(pool)
        result.sample_covariates = take_table_rows(covariates, self.rows)
        result.samples.write(shapes)
        result.paths.write(paths)
        result.path_times = path_times(visits, self.section.steps)[: len(paths)]
        result.sample_subjects = visits.subjects
        result.sample_times = times_of(visits)
        result.trend = TrendRecord(*describe_course(self.model, times_of(visits)))

    def step_error(self) -> float:
        """Return the error of the time steps through a series, as a share of the shapes' spread."""
        return SeriesStepTrials(self.model).error(self.section.steps)

    def _visits_and_paths(self, pool: Pool) -> tuple[Array, Array]:
        """Draw this shard's visits `(visits, N, d)` as they would be observed, and the paths of the first subjects."""
        model = self.model
        section = self.section
        _, all_visits = self._plan
        shapes, paths = simulate_series(
            model, all_visits, section.steps, section.paths, self.seed, pool, shard=self.shard
        )
        visits = all_visits.take(self.rows)
        observed = align_like_data(model, project_and_align(model, shapes) + visits.covariate_shift)
        displayed_paths = paths_for_display(model, visits, paths[:, None])[:, 0]
        return observed, displayed_paths


_SIMULATIONS: dict[type[ModelFamily], type[Simulation]] = {
    CrossSectional: ShapeSimulation,
    Longitudinal: SeriesSimulation,
}


def simulation_class(model: Model) -> type[Simulation]:
    """Return the kind of `Simulation` that draws from a model of this family."""
    return _SIMULATIONS[type(family_of(model))]
