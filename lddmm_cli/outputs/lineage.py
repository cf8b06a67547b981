"""List the files that a run reads, and those of the runs that it descends from."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

from ..config.loader import stored_settings
from ..config.schema import Data, Settings, Source
from ..errors import InputError
from ..io.objects.files import ending_of
from ..io.objects.images import IMAGES
from ..io.objects.meshes import MESHES
from ..io.readers.files import find_files, find_surfaces
from ..io.receipts import digest_of
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.records import Inputs
from ..notices import muted


def named_inputs(settings: Settings, source: Path | None = None) -> Inputs:
    """List the files that a config names, whichever command reads them. `source` is what the command was given."""
    data = settings.data
    model = settings.model
    shapes = _files_of(data)
    tables = [data.covariates, settings.simulate.covariates, settings.classify.covariates]
    shared = [path for table in tables if isinstance(table, Source) for path in table.path]
    shared += [*data.tables, *filter(None, [model.from_])]
    points: list[object] = [model.template, model.momentum, settings.register.landmarks]
    points += [value for layer in model.noise or () for value in (layer.centres, layer.amplitudes)]
    private = [file for value in points if isinstance(value, Source) for file in _files_of(value)]
    return Inputs(
        source=_resolved([source])[0] if source else "",
        main=_resolved([*data.path, *filter(None, [model.from_])]),
        shared=_resolved(shared + shapes if len(shapes) == 1 else shared),
        private=_resolved(private if len(shapes) == 1 else private + shapes),
        table_digest=row_order_digest(data),
    )


def row_order_digest(data: Data) -> str:
    """Digest a table that is joined in row order, since nothing else would show that its rows were sorted later."""
    if data.covariates and data.covariates.match == "position":
        with suppress(OSError):
            table = Path(data.covariates.path[0])
            return digest_of(table) if table.is_file() else ""
    return ""


def _files_of(source: Source) -> list[str]:
    """Expand folders and globs, to landmark files and to scans. The readers say what is wrong with them."""
    files: list[Path] = []
    for path in source.path:
        with muted(), suppress(InputError, OSError):
            files += find_files([path], source)
        with muted(), suppress(InputError, OSError):
            files += find_surfaces([path])
    return list(dict.fromkeys(map(str, files)))


def _resolved(paths: Iterable[str | Path]) -> list[str]:
    """Follow links, but not to a pipe, which has another name in each run."""
    return list(dict.fromkeys(str(x) if _is_pipe(x) else os.path.realpath(x) for x in paths))


def _is_pipe(path: str | Path) -> bool:
    return os.path.exists(path) and Path(path).is_fifo()


def with_digests(inputs: Inputs) -> Inputs:
    """Add the SHA-256 of each input that is a plain file. A pipe has none, since it can be read only once."""
    digests = {}
    for file in filter(os.path.isfile, dict.fromkeys(inputs.files)):
        with suppress(OSError):  # A config may name a file that this command neither needs nor may read.
            digests[str(file)] = digest_of(file)
    return replace(inputs, digests=digests)


def with_ancestors(inputs: Inputs, in_memory: ResultFile | None = None) -> Inputs:
    """Add the shared inputs of each result among the inputs, so that they are known even once that result is gone."""
    inherited = _shared_by(in_memory) if in_memory else []
    for path in filter(_may_be_result, inputs.files):
        with suppress(InputError), open_result(path) as result:
            inherited += _shared_by(result)
    return replace(inputs, shared=_resolved([*inputs.shared, *inherited]))


def _shared_by(result: ResultFile) -> list[Path]:
    inputs = inputs_of(result)
    return [whereabouts(result, path) for path in (*filter(None, [inputs.source]), *inputs.shared)]


def inputs_of(result: ResultFile) -> Inputs:
    """Return a result's inputs. Its config gives them before format 4, and gives a simulation's specimen files."""
    if result.inputs and not result.samples:
        return result.inputs
    named = named_inputs(stored_settings(result.config))
    return replace(result.inputs, private=named.private) if result.inputs else named


def places_of(result: ResultFile, path: str | Path) -> list[Path]:
    """List where one of a result's inputs was, and where it is if it has moved along with the result."""
    places = [Path(path)]
    if result.inputs and result.inputs.folder and result.path:
        with suppress(ValueError):  # On Windows, no relative path leads to another drive.
            relative = os.path.relpath(path, result.inputs.folder)
            places.append(Path(os.path.normpath(result.path.parent / relative)))
    return list(dict.fromkeys(places))


def whereabouts(result: ResultFile, path: str | Path) -> Path:
    """Return the place of one of a result's inputs: where it was, unless it is only found beside the result."""
    return next(filter(os.path.exists, places_of(result, path)), Path(path))


def files_behind(result: ResultFile) -> list[Path]:
    return [place for path in inputs_of(result).files for place in places_of(result, path)]


def ancestry(files: Sequence[Path]) -> list[Path]:
    """Return these files, the inputs of each result among them, those of each result among those, and so on."""
    known = dict.fromkeys(files)
    waiting = list(known)
    while waiting:
        if _may_be_result(path := waiting.pop()):
            with suppress(InputError), open_result(path) as result:
                new = [file for file in files_behind(result) if file not in known]
                known |= dict.fromkeys(new)
                waiting += new
    return list(known)


def earlier_results(result: ResultFile) -> Iterator[ResultFile]:
    """Open in turn each result that this one descends from, and that is still there."""
    if result.fit_in_memory:
        yield result.fit_in_memory
        yield from earlier_results(result.fit_in_memory)
    for path in filter(_may_be_result, ancestry(files_behind(result))):
        with ExitStack() as stack:
            try:
                earlier = stack.enter_context(open_result(path))
            except InputError:
                continue
            yield earlier


def _may_be_result(path: Path) -> bool:
    """Tell whether a file is a result, without opening each of a cohort's scans."""
    return ending_of(path) not in IMAGES | MESHES and is_result(path)


def is_same_run(result: ResultFile, command: str, inputs: Inputs) -> bool:
    """Tell whether a result is of this command, on the same data and source fit, and not of another config."""
    earlier = inputs_of(result)
    if result.command != command or len(earlier.main) != len(inputs.main):
        return False
    pairs = list(zip(earlier.main, inputs.main, strict=True))
    if earlier.config and inputs.config:
        pairs.append((earlier.config, inputs.config))
    return all(Path(now) in places_of(result, then) for then, now in pairs)
