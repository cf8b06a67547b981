"""Define one run of a config: everything that is checked before the work starts, and the result that it ends in."""

import hashlib
import io
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..cohorts.scans import MatchedScans, ScanList, matching_for
from ..config.loader import Config
from ..config.schema import Settings
from ..core.model import Model
from ..core.parallel import Pool, Progress
from ..core.shard import Shard
from ..inference.endpoints import KEPT, Endpoints
from ..inference.families import ModelFamily, Ranking, family_of
from ..inference.longitudinal.display import describe_course
from ..inference.setup import Estimate, ModelSetup
from ..io.atomic import claiming, require_writable
from ..io.checkpoint import Checkpoint
from ..io.landmarks import Landmarks
from ..io.listed import Listed
from ..io.memory import require_memory
from ..io.origins import Position
from ..io.receipts import Invocation, digest_of
from ..io.results.file import Location, ResultFile, writing_result
from ..io.results.models import parameter_path
from ..io.results.records import Inputs, PartRecord, TrendRecord
from ..model_setup.plan import Plan
from ..notices import Check, warn
from ..outputs.destination import Destination
from ..outputs.lineage import with_ancestors
from ..prepare.data import PreparedData
from ..prepare.pipeline import store
from .checks import check_sample_size

_WITHHELD = "the run showed a warning about its data. That named other specimens, so it is not stored"
_SETS_SPECIMENS = re.compile(r"(--set=)?\s*(data|bridge)(\.[\w.]+)?\s*=")  # Its value may name some.


@dataclass(frozen=True)
class Run:
    """Say how a job is carried out. None of it changes the numbers."""

    output: Path | None = None  # None keeps the result in memory, and makes no checkpoints.
    jobs: int | None = None  # None: the allowed cores
    scheduler: str | None = None
    resume: bool = False
    progress: Progress | None = None
    force: bool = False  # Whether the output may replace any file
    default_output: bool = False  # Whether the user left the output's name to the command
    command_line: str | None = None  # As it was typed, for the result to record
    shard: Shard | None = None  # Its share of the work, if other runs do the rest

    def destination(self, command: str, inputs: Inputs) -> Destination:
        assert self.output
        destination = Destination(
            self.output, Invocation(command), self.force, chosen=not self.default_output, shard=self.shard
        )
        return destination.reading(inputs.files)


@dataclass(frozen=True)
class Job:
    command: str
    config: Config
    run: Run
    plan: Plan
    data: PreparedData
    setup: ModelSetup
    pool: Pool
    inputs: Inputs
    place: Location
    warnings: list[str]
    checks: list[Check]
    specimens: list[str]  # The names of all that were read, of which the result may keep some or none
    scans: MatchedScans | None = None  # If the data were matched for this job
    scan_list: ScanList | None = None  # If the data are raw scans, even if none of them is this shard's
    part: PartRecord | None = None  # Of a shard, once it has chosen its own rows

    @property
    def settings(self) -> Settings:
        return self.config.settings

    @property
    def seed(self) -> int:
        return self.settings.seed

    @property
    def family(self) -> ModelFamily:
        return family_of(self.setup.model)

    def verify(self, *checks: Check) -> None:
        """Record checks for the result, and warn of those that failed."""
        self.checks.extend(checks)
        for check in checks:
            if check.failed:
                warn(check.detail)

    def resolve(self) -> tuple["Job", Estimate]:
        """Choose what the config leaves open, for a job that fits nothing. The job comes back with those effects."""
        if self.setup.tuning:
            self.verify(check_sample_size(self.data.training, self.setup.tuning))
        estimate = self.family.resolve(self.setup, self.data.training, self.seed, self.pool)
        return self.with_effects(estimate), estimate

    def with_effects(self, estimate: Estimate) -> "Job":
        return replace(self, data=self.data.with_sample(effects=estimate.effects))

    def checkpointing(self, kind: type) -> AbstractContextManager[tuple[Any, Callable[[Any], None]]]:
        keys = self.config.resolved("seed", "data", "model", self.command.replace("-", "_"))
        return checkpointing(kind, self.run, keys, [*map(Path, self.inputs.shared + self.inputs.private)])

    def _provenance(self) -> tuple[str, str | None]:
        """Return the config and the command line to store. In a simulation that read no data, they name no specimen."""
        if self.plan.needs.data or self.data.raw.names:
            return self.config.resolved(), self.run.command_line
        data = replace(self.settings.data, shapes=None, exclude=None, reflect=None, select=None)
        bridge = replace(self.settings.bridge, source=None, target=None, partial="auto")
        config = replace(self.config, settings=replace(self.settings, data=data, bridge=bridge))
        return config.resolved(), self.run.command_line and _without_specimens(self.run.command_line)

    @contextmanager
    def _recording(self, model: Model) -> Iterator[ResultFile]:
        """Yield a result that has only the model and its provenance. The checks and the warnings go in last."""
        config, command_line = self._provenance()
        inputs = with_ancestors(self.inputs, self.plan.given.result)
        with writing_result(self.place, self.command, config, model, inputs, command_line) as result:
            yield result
            result.checks = self.checks
            result.warnings = self._stored_warnings()
            if self.part:
                result.shard = self.run.shard
                result.part = self.part._replace(lists=[x.to_json() for x in result.warnings if isinstance(x, Listed)])

    def write_empty_part(self, model: Model) -> None:
        """Write the part of a shard that has no work, so that every task of an array job leaves a file."""
        no_shapes = np.zeros((0, *model.template.shape))
        with self._recording(model) as result:
            if self.plan.needs.data:
                result.data_names = []
                result.data_shapes.write(no_shapes)
            else:
                result.samples.write(no_shapes)
                result.paths.write(no_shapes[:, None])
                result.path_times = np.zeros(1)

    @contextmanager
    def writing(self, model: Model, simulated: Endpoints | None = None) -> Iterator[ResultFile]:
        """Yield the result, with the model and the data in it."""
        with self._recording(model) as result:
            store(self.plan, self.data, result)
            if self.plan.needs.data and (matching := matching_for(self.plan, self.data.raw)):
                result.matching = matching if self.plan.needs.fitting else matching.without_cohort()
            result.auto = " ".join(sorted(map(parameter_path, self.setup.auto)))
            result.simulated = simulated.shapes[:KEPT] if simulated else None
            if (times := self.data.sample.times) is not None and self.plan.needs.data:
                result.trend = TrendRecord(*describe_course(model, times))
            yield result

    def _stored_warnings(self) -> list[str]:
        """Return the warnings, with a stand-in for each that names a specimen which the result does not hold."""
        kept = set(self.data.raw.names if self.plan.needs.data else ())
        others = [name for name in self.specimens if name not in kept and not isinstance(name, Position)]
        if not others:
            return self.warnings
        naming = re.compile(rf"(?<!\w)({'|'.join(map(re.escape, others))})(?!\w)")
        return [_WITHHELD if naming.search(text) else text for text in self.warnings]


def _without_specimens(command_line: str) -> str:
    """Put dots for each value that `--set` gives a key under `data` or `bridge`."""
    words = shlex.split(command_line)
    return shlex.join(f"{key[0]}..." if (key := _SETS_SPECIMENS.match(word)) else word for word in words)


@contextmanager
def reserving(command: str, run: Run, inputs: Inputs) -> Iterator[Location]:
    """Yield the place of a run's result, once it is sure that nothing is lost there and no other run writes there."""
    if not run.output:
        yield io.BytesIO()
        return
    require_writable(run.output)
    with claiming(run.output), run.destination(command, inputs).writing_result(inputs):
        yield run.output


def require_room(place: Location, size: float) -> None:
    """Refuse a result of so many bytes that its disk, or the memory, could not hold it."""
    if isinstance(place, Path):
        require_writable(place, size)
    else:
        require_memory(size, "the result", "Keep fewer paths, or use the command, which writes as it goes")


@contextmanager
def checkpointing(kind: type, run: Run, keys: str, inputs: list[Path]) -> Iterator[tuple[Any, Callable[[Any], None]]]:
    """Yield the state of this `kind` to go on from, if any, and how to save a later one. Success removes it."""
    if not (output := run.output):
        yield None, lambda state: None
        return
    digest = hashlib.sha256()
    for path in inputs:
        with suppress(OSError):  # Its reader says why it cannot be opened.
            digest.update(digest_of(path).encode())
    fingerprint = {"config": keys, "data": digest.hexdigest(), "slddmm version": __version__}
    checkpoint = Checkpoint(output.with_name(output.name + ".checkpoint"), fingerprint)
    yield checkpoint.load(kind) if run.resume else None, checkpoint.save
    checkpoint.discard()


def store_ranking(result: ResultFile, ranking: Ranking, data: Landmarks) -> None:
    result.atypicality = ranking.atypicality
    result.fitted = ranking.fitted
    result.expected = ranking.expected
    if (unranked := np.isnan(ranking.atypicality.percentile) & ~data.empty).any():
        warn(
            Listed.of("these shapes show too few landmarks to be given a percentile: ", np.array(data.names)[unranked])
        )
