"""Define one run of a command on a config, and how its result is written.

A `Run` says how the work is carried out, and where its output goes. A `Job` adds all that was prepared and checked
before the work starts. A *shard* is one of several runs that share the work, and a *part* is a shard's result.
"""

import hashlib
import io
import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from .. import __version__
from ..cohorts.scan_matching import MatchedScans
from ..cohorts.scans import ScanList, find_matching_record
from ..config.loader import Config
from ..config.schema import Settings
from ..core.model import Model
from ..core.parallel import Pool, Progress
from ..core.shard import Shard
from ..inference.endpoints import STORED_SHAPE_COUNT, Endpoints
from ..inference.families import ModelFamily, family_of
from ..inference.setup import Estimate, ModelSetup
from ..io.atomic import claim_output, require_writable
from ..io.checkpoint import Checkpoint
from ..io.listed import SpecimenWarning
from ..io.memory import require_memory
from ..io.origins import PositionalName
from ..io.receipts import Invocation, digest_file
from ..io.results.file import ResultFile, ResultLocation, create_result
from ..io.results.models import parameter_path
from ..io.results.records import Inputs, PartRecord, TrendRecord
from ..model_setup.plan import Plan
from ..notices import Check, warn
from ..outputs.destination import Destination
from ..outputs.lineage import with_inherited_inputs
from ..prepare.data import PreparedData
from ..prepare.pipeline import store_prepared_data
from .checks import check_sample_size

State = TypeVar("State")  # The dataclass that holds an optimiser's progress

# What a result stores in the place of a warning that names a specimen which the result does not hold
_WITHHELD_WARNING = "the run showed a warning about its data. That named other specimens, so it is not stored"

# The start of a `--set` of a key under `data` or `bridge`, whose value may name specimens
_SPECIMEN_OVERRIDE = re.compile(r"(--set=)?\s*(data|bridge)(\.[\w.]+)?\s*=")


@dataclass(frozen=True)
class Run:
    """Say how a job is carried out. None of it changes the numbers."""

    output: Path | None = None  # None keeps the result in memory, and makes no checkpoints.
    jobs: int | None = None  # The number of threads, or None for all the allowed cores
    scheduler: str | None = None  # The Dask scheduler of a cluster that is to do the work
    resume: bool = False  # Whether to go on from a checkpoint
    progress: Progress | None = None  # Is told how far the work has come
    force: bool = False  # Whether the output may replace any file
    has_default_output: bool = False  # Whether the user left the output's name to the command
    command_line: str | None = None  # As it was typed, for the result to record
    shard: Shard | None = None  # This run's share of the work, if other runs do the rest

    def destination(self, command: str, inputs: Inputs) -> Destination:
        """Return the run's output as a `Destination` that protects the `inputs`. The run must have an output."""
        assert self.output
        destination = Destination(
            self.output,
            Invocation(command),
            force=self.force,
            is_named_by_user=not self.has_default_output,
            shard=self.shard,
        )
        return destination.with_inputs(inputs.files)


@dataclass(frozen=True)
class Job:
    """Hold all that a command needs for its work: the config, the prepared data, the model, and where the result goes.

    A job is frozen, but its lists of warnings and checks grow as the work goes on, and its copies share those lists.
    """

    command: str  # Such as "fit-linear"
    config: Config
    run: Run
    plan: Plan  # The config, resolved against its source fit
    data: PreparedData  # It has no shapes if none were read.
    setup: ModelSetup  # The model to start from, and what is left open in it
    pool: Pool  # The workers
    inputs: Inputs  # The files that were read
    place: ResultLocation  # The file, or the buffer in memory, that is reserved for the result
    warnings: list[str]  # Those that have been given so far
    checks: list[Check]  # Those that have been recorded so far
    specimen_names: list[str]  # The names of all that were read, of which the result may keep some or none
    scans: MatchedScans | None = None  # If the data were matched for this job
    scan_list: ScanList | None = None  # If the data are raw scans, even if none of them is this shard's
    part: PartRecord | None = None  # Of a shard, once it has chosen its own rows

    @property
    def settings(self) -> Settings:
        """Return the values of the config's keys."""
        return self.config.settings

    @property
    def seed(self) -> int:
        """Return the config's seed, from which all the job's random numbers follow."""
        return self.settings.seed

    @property
    def family(self) -> ModelFamily:
        """Return the family of the job's model, which does all that differs between single shapes and series."""
        return family_of(self.setup.model)

    def record_checks(self, *checks: Check) -> None:
        """Record checks for the result, and warn of those that failed."""
        self.checks.extend(checks)
        for check in checks:
            if check.has_failed:
                warn(check.detail)

    def resolve_model(self) -> tuple["Job", Estimate]:
        """Choose the values that the config leaves open in the model, for a command that does not fit it.

        Return a copy of the job whose data have the estimated effects, and the estimate, which has the complete model.
        If cross-validation is to learn anything, the check of the sample size is recorded.
        """
        if self.setup.tuning:
            self.record_checks(check_sample_size(self.family, self.data.training, self.setup.tuning))
        estimate = self.family.resolve(self.setup, self.data.training, self.seed, self.pool)
        return self.with_effects(estimate), estimate

    def with_effects(self, estimate: Estimate) -> "Job":
        """Return a copy of the job whose sample has the estimate's effects of the covariates."""
        data = self.data.with_sample(effects=estimate.effects)
        return replace(self, data=data)

    def checkpointing(
        self, state_class: type[State]
    ) -> AbstractContextManager[tuple[State | None, Callable[[State], None]]]:
        """Return a context that yields the saved state to resume from, or None, and a function that saves a state.

        A checkpoint serves only a run with the same input files, seed, data, model and section of the command.
        """
        section_name = self.command.replace("-", "_")
        config_text = self.config.to_resolved_yaml("seed", "data", "model", section_name)
        input_files = [Path(path) for path in self.inputs.shared + self.inputs.private]
        return checkpointing(state_class, self.run, config_text, input_files)

    @contextmanager
    def writing(self, model: Model, simulated: Endpoints | None = None) -> Iterator[ResultFile]:
        """Yield the job's result for the command to add to, with the model, the data and their provenance in it.

        The first of any `simulated` shapes are stored too. The checks and the warnings are added when the block ends.
        """
        stores_data = self.plan.needs.data
        with self._writing_bare_result(model) as result:
            store_prepared_data(self.plan, self.data, result)
            if stores_data:
                self._store_matching(result)

            auto_paths = sorted(parameter_path(key) for key in self.setup.auto)
            result.auto = " ".join(auto_paths)
            result.simulated = simulated.shapes[:STORED_SHAPE_COUNT] if simulated else None

            if stores_data:
                trend = self.family.trend(model, self.data.sample)
                if trend:
                    result.trend = TrendRecord(*trend)
            yield result

    def write_empty_part(self, model: Model) -> None:
        """Write the part of a shard that has no work, so that every task of an array job leaves a file."""
        no_shapes = np.zeros((0, *model.template.shape))
        with self._writing_bare_result(model) as result:
            if self.plan.needs.data:
                result.data_names = []
                result.data_shapes.write(no_shapes)
            else:
                result.samples.write(no_shapes)
                result.paths.write(no_shapes[:, None])
                result.path_times = np.zeros(1)

    @contextmanager
    def _writing_bare_result(self, model: Model) -> Iterator[ResultFile]:
        """Yield a result that has only the model and its provenance. The checks and the warnings go in last."""
        config_text, command_line = self._provenance()
        inputs = with_inherited_inputs(self.inputs, self.plan.given.result)
        with create_result(
            self.place, self.command, config=config_text, model=model, inputs=inputs, command_line=command_line
        ) as result:
            yield result

            result.checks = self.checks
            result.warnings = self._warnings_to_store()
            if self.part:
                assert self.run.shard
                mark_as_part(result, self.run.shard, self.part)

    def _store_matching(self, result: ResultFile) -> None:
        """Store how the data were registered, if they were. Only a fit keeps what is needed to match further scans."""
        matching = find_matching_record(self.plan, self.data.raw)
        if not matching:
            return
        if self.plan.needs.fitting:
            result.matching = matching
        else:
            result.matching = matching.without_cohort()

    def _provenance(self) -> tuple[str, str | None]:
        """Return the config and the command line to store. In a simulation that read no data, they name no specimen."""
        command_line = self.run.command_line
        if self.plan.needs.data or self.data.raw.names:
            return self.config.to_resolved_yaml(), command_line

        data = replace(self.settings.data, shapes=None, exclude=None, reflect=None, select=None)
        bridge = replace(self.settings.bridge, source=None, target=None, partial="auto")
        settings = replace(self.settings, data=data, bridge=bridge)
        config_text = replace(self.config, settings=settings).to_resolved_yaml()
        if command_line:
            command_line = _redact_specimens(command_line)
        return config_text, command_line

    def _warnings_to_store(self) -> list[str]:
        """Return the warnings, with a stand-in for each that names a specimen which the result does not hold."""
        stored_names = set(self.data.raw.names) if self.plan.needs.data else set()
        absent_names = [
            name for name in self.specimen_names if name not in stored_names and not isinstance(name, PositionalName)
        ]
        if not absent_names:
            return self.warnings

        alternatives = "|".join(re.escape(name) for name in absent_names)
        any_absent_name = re.compile(rf"(?<!\w)({alternatives})(?!\w)")
        return [_WITHHELD_WARNING if any_absent_name.search(warning) else warning for warning in self.warnings]


def mark_as_part(result: ResultFile, shard: Shard, part: PartRecord) -> None:
    """Store in a shard's result what `merge` must know of it. The result must have its warnings already."""
    lists = [warning.to_json() for warning in result.warnings if isinstance(warning, SpecimenWarning)]
    result.shard = shard
    result.part = part._replace(lists=lists)


def _redact_specimens(command_line: str) -> str:
    """Return the command line with dots for each value that `--set` gives a key under `data` or `bridge`."""
    words = []
    for word in shlex.split(command_line):
        override = _SPECIMEN_OVERRIDE.match(word)
        if override:
            words.append(f"{override[0]}...")
        else:
            words.append(word)
    return shlex.join(words)


@contextmanager
def reserve_output(command: str, run: Run, inputs: Inputs) -> Iterator[ResultLocation]:
    """Reserve the place of a run's result, and yield it: the run's output file, or a buffer if it has none.

    The output is refused if it cannot be written, if another run is writing it, or if a file would be lost that must be
    kept, such as one of the `inputs`.
    """
    if not run.output:
        yield io.BytesIO()
        return

    require_writable(run.output)
    with claim_output(run.output):
        destination = run.destination(command, inputs)
        with destination.writing_result(inputs):
            yield run.output


def require_room_for_result(place: ResultLocation, size: float) -> None:
    """Refuse a result of `size` bytes if its `place`, on a disk or in memory, could not hold it."""
    if isinstance(place, Path):
        require_writable(place, size)
    else:
        require_memory(size, "the result", "Keep fewer paths, or use the command, which writes as it goes")


@contextmanager
def checkpointing(
    state_class: type[State], run: Run, config_text: str, input_files: list[Path]
) -> Iterator[tuple[State | None, Callable[[State], None]]]:
    """Yield the saved state to resume from, or None, and a function that saves a later state.

    The checkpoint lies beside the run's output, and is removed if the block succeeds. It is read only if the run is to
    resume, and is refused unless it was made by this version, from the same `config_text` and the same contents of the
    `input_files`. A run without an output saves nothing.
    """
    output = run.output
    if not output:
        yield None, lambda state: None
        return

    fingerprint = {"config": config_text, "data": _digest_all(input_files), "slddmm version": __version__}
    checkpoint = Checkpoint(output.with_name(output.name + ".checkpoint"), fingerprint)
    state = checkpoint.load(state_class) if run.resume else None
    yield state, checkpoint.save
    checkpoint.discard()


def _digest_all(files: list[Path]) -> str:
    """Return one digest of the contents of all the files that can be opened."""
    digest = hashlib.sha256()
    for path in files:
        with suppress(OSError):  # Its reader says why it cannot be opened.
            digest.update(digest_file(path).encode())
    return digest.hexdigest()
