"""One run of a config: everything that is checked before the work starts, and the result that it ends in."""

import hashlib
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from .. import __version__
from ..config.loader import Config
from ..config.schema import Data
from ..core.model import Array, Model
from ..core.parallel import Pool, Progress
from ..inference.cross_validation.calibration import Calibration
from ..inference.endpoints import Endpoints
from ..io.atomic import check_output, claiming
from ..io.checkpoint import Checkpoint
from ..io.hdf5 import put, writing_hdf5
from ..io.landmarks import Landmarks
from ..io.memory import require_memory
from ..io.results import ResultFile, begin_result, open_result
from ..io.series import put_clock
from ..io.study import put_table
from ..notices import collecting
from ..runtime.workers import one_blas_thread, solving, thread_count, workers
from .inputs.build import FROM_FILES, Given
from .inputs.covariates import subjects_of
from .inputs.needs import problem_for
from .inputs.problem import Problem
from .sizes import check_size

KEPT_SIMULATED = 1000  # Simulated shapes that a result keeps for its figures.


@dataclass(frozen=True)
class Run:
    """How a job is carried out. None of it changes the numbers."""

    output: Path | None = None  # None keeps the result in memory, and makes no checkpoints.
    jobs: int | None = None  # None: the allowed cores
    scheduler: str | None = None
    resume: bool = False
    progress: Progress | None = None


@dataclass(frozen=True)
class Job:
    command: str
    config: Config
    run: Run
    problem: Problem
    pool: Pool
    warnings: list[str]
    _place: Path | BinaryIO

    @property
    def seed(self) -> int:
        return self.config.settings.seed

    @property
    def data(self) -> Landmarks:
        assert self.problem.data
        return self.problem.data

    @property
    def training(self) -> Array:
        shapes = self.problem.training
        assert shapes is not None
        return shapes

    @contextmanager
    def checkpointing(self, kind: type) -> Iterator[tuple[Any, Callable[[Any], None]]]:
        """The state of this `kind` to go on from, if any, and how to save a later one. Success removes it."""
        if not (output := self.run.output):
            yield None, lambda state: None
            return
        checkpoint = Checkpoint(output.with_name(output.name + ".checkpoint"), self._fingerprint())
        yield checkpoint.load(kind) if self.run.resume else None, checkpoint.save
        checkpoint.discard()

    def _fingerprint(self) -> dict[str, str]:
        digest = hashlib.sha256()
        for path in self.problem.inputs:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        config = self.config.resolved("seed", "data", "model", self.command.replace("-", "_"))
        return {"config": config, "data": digest.hexdigest(), "slddmm version": __version__}

    @contextmanager
    def writing(
        self,
        model: Model,
        data: Landmarks | None,
        simulated: Endpoints | None = None,
        calibration: Calibration | None = None,
    ) -> Iterator[h5py.File]:
        """The result, with all in it that is not this job's own. The warnings go in last."""
        problem = self.problem
        with writing_hdf5(self._place) as file:
            begin_result(
                file, self.command, self.config.resolved(), model, problem.alignment, calibration, problem.study.effects
            )
            file.attrs["auto"] = " ".join(sorted(key.path for key in problem.auto))
            if data:
                unaligned = np.array([problem.unaligned[name] for name in data.names])
                put(file, {"data": {"shapes": data.shapes, "names": data.names, "unaligned": unaligned}})
                put_table(file, "data/covariates", data.covariates)
                if subject := problem.timing.clock.subject if problem.timing else self.config.settings.data.subject:
                    put(file, {"data/subject": subjects_of(data, Data(subject=subject))})
            if problem.timing:
                put_clock(file, problem.timing.clock)
            if problem.template.coordinate_system:
                file.attrs["coordinate_system"] = problem.template.coordinate_system
            put(file, {"landmarks": problem.template.labels, "links": problem.template.links or None})
            put(file, {"simulated": simulated.shapes[:KEPT_SIMULATED] if simulated else None})
            yield file
            put(file, {"warnings": self.warnings})

    def result(self) -> ResultFile:
        """What was written."""
        return open_result(self._place) if isinstance(self._place, Path) else ResultFile(self._place, "the result")


@contextmanager
def working(command: str, config: Config, run: Run, given: Given = FROM_FILES) -> Iterator[Job]:
    jobs = thread_count(run.jobs)
    with one_blas_thread(), collecting() as warnings, config.blame():
        problem = problem_for(command, config, run.output, given)
        size = check_size(command, config.settings, problem, 1 if run.scheduler else jobs)
        inputs = [config.path, *problem.inputs] if config.path else problem.inputs
        with (
            _reserving(run.output, inputs, size) as place,
            workers(jobs, run.scheduler, run.progress) as pool,
            solving("Check the model's scales and amplitudes against the data's units, and raise model.observation_sd"),
        ):
            if command != "test":  # It fits effects of its own, for each term.
                problem = problem.with_gaps_weighed()
            yield Job(command, config, run, problem, pool, warnings, place)


@contextmanager
def _reserving(output: Path | None, inputs: list[Path], size: float) -> Iterator[Path | BinaryIO]:
    """A place for a result of so many bytes."""
    if output:
        check_output(output, inputs, size)
        with claiming(output):
            yield output
    else:
        require_memory(size, "the result", "Keep fewer paths, or use the command, which writes as it goes")
        yield io.BytesIO()
