"""Read what `merge` must know of each part, and refuse parts that do not make up exactly one run.

A *part* is the result of a shard: one of N runs that share the work of `simulate`, `bridge` or `register`.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import __version__
from ..config.loader import parse_stored_keys
from ..core.arrays import Array, Indices
from ..core.model import Model
from ..core.shard import Shard
from ..errors import InputError
from ..io.landmarks import format_list
from ..io.listed import SpecimenWarning
from ..io.results.file import ResultFile, ResultLocation, open_result
from ..io.results.records import Inputs, PartRecord
from ..notices import Check

# How far two processors may differ in a model that each worked out, as a share of a parameter's largest value.
# A round number, not tuned.
_MODEL_TOLERANCE = 1e-6

_MAX_MISSING_PARTS_SHOWN = 20  # In an error. A round number.


class PartFile(NamedTuple):
    """Say where a part is. Parts are opened one at a time, since they may be more than a process can hold open."""

    place: ResultLocation  # A file, or a buffer in memory
    name: str  # What errors call it

    def open(self) -> AbstractContextManager[ResultFile]:
        """Return a context that opens the part for reading."""
        return open_result(self.place, self.name)


@dataclass(frozen=True)
class Part:
    """Hold the small contents of a part. Its shapes, paths and scores stay in its file."""

    file: PartFile
    shard: Shard  # Which of how many parts it is
    record: PartRecord  # Where its rows lie in the whole run
    command: str
    version: str  # Of slddmm
    config: str  # As it is stored, in YAML
    inputs: Inputs
    checks: list[Check]
    warnings: list[str]  # Each that lists specimens is `SpecimenWarning`.
    subjects: Indices  # (shapes,): each shape's subject, numbered from 0 within the part
    path_count: int  # How many shapes or subjects have paths

    @classmethod
    def read(cls, file: PartFile) -> "Part":
        """Read a part's small contents. Refuse a result that is whole, and so is no part."""
        with file.open() as result:
            if not (result.shard and result.part and result.inputs):
                raise InputError(
                    f"{file.name} is a whole {result.command} result, and not a part. Give only the results of runs "
                    "with --shard"
                )

            specimen_warnings = [SpecimenWarning.from_json(text) for text in result.part.lists]
            warnings_by_text: dict[str, str] = {str(warning): warning for warning in specimen_warnings}
            return cls(
                file=file,
                shard=result.shard,
                record=result.part,
                command=result.command,
                version=result.version,
                config=result.config,
                inputs=result.inputs,
                checks=result.checks,
                warnings=[warnings_by_text.get(text, text) for text in result.warnings],
                subjects=result.subjects,
                path_count=result.paths.shape[0] if result.paths else 0,
            )

    @property
    def name(self) -> str:
        """Return what errors call the part."""
        return self.file.name

    @property
    def is_empty(self) -> bool:
        """Tell whether the part has no shapes, since its shard had no work."""
        return len(self.subjects) == 0


def read_parts(files: Sequence[PartFile]) -> list[Part]:
    """Read the parts, and return them in the order of their shards.

    Refuse them unless they are all the parts of one run, each given once, and were made by this version of slddmm.
    """
    if not files:
        raise InputError("no part was given to merge")
    parts = [Part.read(file) for file in files]
    parts.sort(key=lambda part: part.shard.number)

    first = parts[0]
    first_readers: dict[str, Part] = {}
    for part in parts:
        _require_same_run(first, part)
        _require_same_config(first, part)
        _require_same_files(first_readers, part)
        if part.record.fingerprint != first.record.fingerprint:
            raise _different_runs_error(first, part, "they were given different shapes or covariates")

    if first.version != __version__:
        raise InputError(
            f"the parts were made by slddmm {first.version}, and this is {__version__}. Merge them with that"
        )
    _require_same_model([part for part in parts if not part.is_empty])
    _require_each_once(parts)
    return parts


def _different_runs_error(first: Part, second: Part, cause: str) -> InputError:
    """Return the error that says that two parts do not belong to one run, and gives the `cause`."""
    return InputError(f"{first.name} and {second.name} are not parts of one run: {cause}")


def _require_same_run(first: Part, second: Part) -> None:
    """Refuse two parts that differ in their command, their version or their number of shards."""
    if second.command != first.command:
        cause = f"they come from {first.command} and from {second.command}"
    elif second.version != first.version:
        cause = f"they were made by the versions {first.version} and {second.version} of slddmm"
    elif second.shard.total != first.shard.total:
        cause = f"they are the shards {first.shard} and {second.shard}, whose N differ"
    else:
        return
    raise _different_runs_error(first, second, cause)


def _require_same_config(first: Part, second: Part) -> None:
    """Refuse two parts whose configs differ in anything but the names of outputs."""
    if second.config == first.config:
        return
    first_values = dict(_flatten_config(parse_stored_keys(first.config)))
    second_values = dict(_flatten_config(parse_stored_keys(second.config)))

    if first_values["seed"] != second_values["seed"]:
        cause = f"their seeds are {first_values['seed']} and {second_values['seed']}"
        raise _different_runs_error(first, second, cause)

    all_keys = first_values | second_values
    differing_keys = [key for key in all_keys if first_values.get(key) != second_values.get(key)]
    if differing_keys:
        raise _different_runs_error(first, second, f"their configs differ in {format_list(differing_keys)}")


def _flatten_config(section: Mapping[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Yield each dotted key of a config with its value, but for the names of outputs."""
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _flatten_config(value, f"{prefix}{key}.")
        elif key != "output":
            yield f"{prefix}{key}", value


def _require_same_files(first_readers: dict[str, Part], part: Part) -> None:
    """Refuse a part if one of its input files had other contents when an earlier part read it.

    `first_readers` has the first part that read each file, by its path. This part's new files are added to it.
    """
    for path, digest in part.inputs.digests.items():
        earlier = first_readers.setdefault(path, part)
        if digest != earlier.inputs.digests[path]:
            raise _different_runs_error(earlier, part, f"their input {path} changed between the two runs")


def _require_same_model(parts: Sequence[Part]) -> None:
    """Refuse parts whose models differ by more than rounding."""
    first_values = None
    for part in parts:
        with part.file.open() as result:
            values = _parameter_values(result.model)
        if first_values is None:
            first_values = values

        is_same = len(values) == len(first_values) and all(map(_are_close, values, first_values))
        if not is_same:
            cause = "their models differ. Fit the model once, and give each shard that fit"
            raise _different_runs_error(parts[0], part, cause)


def _parameter_values(model: Model) -> list[Array]:
    """List the values by which two models are compared. The tails are inverted, since they may be infinite."""
    values = [model.template, model.momentum, model.kernel_scale, model.observation_sd, 1 / model.tails]
    for layer in model.layers:
        values += [layer.amplitudes, layer.scale]
    if model.mode_count:
        values.append(model.modes)
    return [np.asarray(value) for value in values]


def _are_close(first: Array, second: Array) -> bool:
    """Tell whether two arrays have one shape and agree, to a tolerance relative to the first's largest magnitude."""
    if first.shape != second.shape:
        return False
    tolerance = _MODEL_TOLERANCE * np.abs(first).max()
    return np.allclose(first, second, rtol=0, atol=tolerance)


def _require_each_once(parts: Sequence[Part]) -> None:
    """Refuse parts among which some shard comes twice, or is missing."""
    counts = Counter(part.shard for part in parts)
    for shard, count in counts.items():
        if count > 1:
            names = format_list(part.name for part in parts if part.shard == shard)
            raise InputError(f"the part {shard} is given {count} times: {names}. Give each part once")

    total = parts[0].shard.total
    all_shards = (Shard(number, total) for number in range(1, total + 1))
    missing = [shard for shard in all_shards if shard not in counts]
    if missing:
        names = format_list(missing, _MAX_MISSING_PARTS_SHOWN)
        raise InputError(f"these parts are missing: {names}. Run each with --shard, and give all {total} to merge")
