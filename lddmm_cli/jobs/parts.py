"""Read what `merge` must know of each part, and refuse parts that do not make up exactly one run."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import __version__
from ..config.loader import stored_keys
from ..core.arrays import Array
from ..core.model import Model
from ..core.shard import Shard
from ..errors import InputError
from ..io.landmarks import listing
from ..io.listed import Listed
from ..io.results.file import Location, ResultFile, open_result
from ..io.results.records import Inputs, PartRecord
from ..notices import Check

_ROUNDING = 1e-6  # Of a parameter's largest value: how far two processors may differ in a model that each worked out


class PartFile(NamedTuple):
    """Say where a part is. Parts are opened one at a time, since they may be more than a process can hold open."""

    place: Location
    name: str  # What errors call it

    def opened(self) -> AbstractContextManager[ResultFile]:
        return open_result(self.place, self.name)


@dataclass(frozen=True)
class Part:
    """Hold the small contents of a part."""

    file: PartFile
    shard: Shard
    record: PartRecord
    command: str
    version: str
    config: str
    inputs: Inputs
    checks: list[Check]
    warnings: list[str]  # Each that lists specimens is `Listed`.
    subjects: np.ndarray  # Each shape's, numbered from 0 within the part
    paths: int  # How many shapes or subjects have paths

    @classmethod
    def read(cls, file: PartFile) -> "Part":
        with file.opened() as result:
            if not (result.shard and result.part and result.inputs):
                raise InputError(
                    f"{file.name} is a whole {result.command} result, and not a part. Give only the results of runs "
                    "with --shard"
                )
            lists: dict[str, str] = {str(x): x for x in map(Listed.from_json, result.part.lists)}
            return cls(
                file,
                result.shard,
                result.part,
                result.command,
                result.version,
                result.config,
                result.inputs,
                result.checks,
                [lists.get(text, text) for text in result.warnings],
                result.subjects,
                result.paths.shape[0] if result.paths else 0,
            )

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def is_empty(self) -> bool:
        return not len(self.subjects)


def read_parts(files: Sequence[PartFile]) -> list[Part]:
    """Return the parts in order, once it is sure that they are all the parts of one run, each once."""
    if not files:
        raise InputError("no part was given to merge")
    parts = sorted(map(Part.read, files), key=lambda part: part.shard.number)
    first = parts[0]
    digests: dict[str, tuple[str, Part]] = {}
    for part in parts:
        _require_same_run(first, part)
        _require_same_files(digests, part)
        if part.record.fingerprint != first.record.fingerprint:
            raise _foreign(first, part, "they were given different shapes or covariates")
    if first.version != __version__:
        raise InputError(
            f"the parts were made by slddmm {first.version}, and this is {__version__}. Merge them with that"
        )
    _require_same_model([part for part in parts if not part.is_empty])
    _require_each_once(parts)
    return parts


def _foreign(first: Part, other: Part, cause: str) -> InputError:
    return InputError(f"{first.name} and {other.name} are not parts of one run: {cause}")


def _require_same_run(first: Part, other: Part) -> None:
    if other.command != first.command:
        raise _foreign(first, other, f"they come from {first.command} and from {other.command}")
    if other.version != first.version:
        raise _foreign(first, other, f"they were made by the versions {first.version} and {other.version} of slddmm")
    if other.shard.total != first.shard.total:
        raise _foreign(first, other, f"they are the shards {first.shard} and {other.shard}, whose N differ")
    if other.config == first.config:
        return
    ours = dict(_settings_in(stored_keys(first.config)))
    theirs = dict(_settings_in(stored_keys(other.config)))
    if ours["seed"] != theirs["seed"]:
        raise _foreign(first, other, f"their seeds are {ours['seed']} and {theirs['seed']}")
    if keys := [key for key in ours | theirs if ours.get(key) != theirs.get(key)]:
        raise _foreign(first, other, f"their configs differ in {listing(keys)}")


def _settings_in(section: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key of a config with its value, but for the names of outputs."""
    for key, value in section.items():
        if isinstance(value, dict):
            yield from _settings_in(value, f"{prefix}{key}.")
        elif key != "output":
            yield f"{prefix}{key}", value


def _require_same_files(known: dict[str, tuple[str, Part]], part: Part) -> None:
    """Compare a part's inputs with those `known` from earlier parts, and add any that are new."""
    for path, digest in part.inputs.digests.items():
        earlier_digest, earlier = known.setdefault(path, (digest, part))
        if digest != earlier_digest:
            raise _foreign(earlier, part, f"their input {path} changed between the two runs")


def _require_same_model(parts: Sequence[Part]) -> None:
    expected = None
    for part in parts:
        with part.file.opened() as result:
            found = _parameters(result.model)
        expected = expected or found
        if len(found) != len(expected) or not all(map(_agree, found, expected)):
            raise _foreign(parts[0], part, "their models differ. Fit the model once, and give each shard that fit")


def _parameters(model: Model) -> list[Array]:
    values = [model.template, model.momentum, model.kernel_scale, model.observation_sd, 1 / model.tails]
    values += [value for layer in model.layers for value in (layer.amplitudes, layer.scale)]
    if model.mode_count:
        values.append(model.modes)
    return [np.asarray(value) for value in values]


def _agree(first: Array, second: Array) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=_ROUNDING * np.abs(first).max())


def _require_each_once(parts: Sequence[Part]) -> None:
    counts = Counter(part.shard for part in parts)
    for shard, count in counts.items():
        if count > 1:
            names = listing(part.name for part in parts if part.shard == shard)
            raise InputError(f"the part {shard} is given {count} times: {names}. Give each part once")
    total = parts[0].shard.total
    every = (Shard(number, total) for number in range(1, total + 1))
    if missing := [shard for shard in every if shard not in counts]:
        raise InputError(
            f"these parts are missing: {listing(missing, 20)}. Run each with --shard, and give all {total} to merge"
        )
