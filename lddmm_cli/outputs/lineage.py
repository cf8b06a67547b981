"""List the files that a run reads, and those of the runs that it descends from.

A run descends from each result among its inputs, and from whatever that result descends from. A result records its
`Inputs` in two kinds. *Shared* ones are files of the whole study, and later results take them over. *Private* ones may
each be named after a subject, so they stay in the result of the run that read them.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from ..config.loader import parse_stored_settings
from ..config.schema import DataSpec, FileSpec, Settings
from ..errors import InputError
from ..io.objects.files import file_ending
from ..io.objects.images import IMAGE_CLASSES
from ..io.objects.meshes import MESH_CLASSES
from ..io.readers.files import find_files, find_surfaces
from ..io.receipts import digest_file
from ..io.results.file import ResultFile, is_result, open_result
from ..io.results.records import Inputs
from ..notices import mute_notices

Item = TypeVar("Item")


def inputs_named_in_config(settings: Settings, source: Path | None = None) -> Inputs:
    """Return the absolute paths of all the files that a config names, whichever command reads them.

    `source` is the file or folder that the command was given, if any. Tables and the source fit are shared inputs, and
    so is a single file of shapes. Several files of shapes are private, as are files of points for the model.
    """
    data = settings.data
    source_fit = [settings.model.from_] if settings.model.from_ else []

    shared = [*_covariate_tables(settings), *data.landmark_list_files, *source_fit]
    private = _files_of_points(settings)
    shape_files = _files_of(data)
    if len(shape_files) == 1:
        shared += shape_files
    else:
        private += shape_files

    return Inputs(
        source=_real_path(source) if source else "",
        main=_distinct_real_paths([*data.path, *source_fit]),
        shared=_distinct_real_paths(shared),
        private=_distinct_real_paths(private),
        table_digest=row_order_digest(data),
    )


def _covariate_tables(settings: Settings) -> list[str]:
    """List the paths of the tables of covariates: for the data, for `simulate` and for `classify`."""
    paths: list[str] = []
    for table in (settings.data.covariates, settings.simulate.covariates, settings.classify.covariates):
        if isinstance(table, FileSpec):
            paths += table.path
    return paths


def _files_of_points(settings: Settings) -> list[str]:
    """List the files that give a template, a momentum, landmarks to carry, or a layer's centres or amplitudes."""
    model = settings.model
    values: list[object] = [model.template, model.momentum, settings.register.landmarks]
    for layer in model.noise or ():
        values += [layer.centres, layer.amplitudes]

    files = []
    for value in values:
        if isinstance(value, FileSpec):
            files += _files_of(value)
    return files


def row_order_digest(data: DataSpec) -> str:
    """Return the SHA-256 of the table of covariates if it is joined in row order, and otherwise "".

    Nothing else would show that its rows were sorted later. A table that is no readable plain file gives "" too.
    """
    if not data.covariates or data.covariates.match != "position":
        return ""

    table = Path(data.covariates.path[0])
    with suppress(OSError):
        if table.is_file():
            return digest_file(table)
    return ""


def _files_of(source: FileSpec) -> list[str]:
    """List the landmark files and the scans at a source's paths, with folders and globs expanded.

    Errors and warnings are dropped here, since the readers will say what is wrong.
    """
    files: list[Path] = []
    for path in source.path:
        with mute_notices(), suppress(InputError, OSError):
            files += find_files([path], source)
        with mute_notices(), suppress(InputError, OSError):
            files += find_surfaces([path])
    return _distinct(str(file) for file in files)


def _distinct(items: Iterable[Item]) -> list[Item]:
    """List the items in their order, without repeats."""
    return list(dict.fromkeys(items))


def _distinct_real_paths(paths: Iterable[str | Path]) -> list[str]:
    """Return the real paths of the `paths`, with links resolved and without repeats."""
    return _distinct(_real_path(path) for path in paths)


def _real_path(path: str | Path) -> str:
    """Return the absolute path with links followed. A pipe's stays as it is, since it has another name in each run."""
    is_pipe = os.path.exists(path) and Path(path).is_fifo()
    return str(path) if is_pipe else os.path.realpath(path)


def with_digests(inputs: Inputs) -> Inputs:
    """Return the inputs with the SHA-256 of each that is a plain file. A pipe has none: it can be read only once."""
    digests = {}
    for file in _distinct(inputs.files):
        if os.path.isfile(file):
            with suppress(OSError):  # A config may name a file that this command neither needs nor may read.
                digests[str(file)] = digest_file(file)
    return replace(inputs, digests=digests)


def with_inherited_inputs(inputs: Inputs, in_memory: ResultFile | None = None) -> Inputs:
    """Return the inputs with more shared ones: the source and the shared inputs of each result among them.

    So those are known even once that result is gone. `in_memory` is a further result that the run starts from, and that
    need not be in any file.
    """
    inherited = _inheritable_inputs(in_memory) if in_memory else []
    for path in inputs.files:
        if _may_be_result(path):
            with suppress(InputError), open_result(path) as result:
                inherited += _inheritable_inputs(result)
    return replace(inputs, shared=_distinct_real_paths([*inputs.shared, *inherited]))


def _inheritable_inputs(result: ResultFile) -> list[Path]:
    """List where a result's source and shared inputs now are. Later results take these over."""
    inputs = inputs_of(result)
    source = [inputs.source] if inputs.source else []
    return [locate_input(result, path) for path in (*source, *inputs.shared)]


def inputs_of(result: ResultFile) -> Inputs:
    """Return the inputs of the run that made a result.

    A result before format 4 has no record of them, and a simulation has none of its private ones. Those are found from
    the config that the result holds.
    """
    if result.inputs and not result.samples:
        return result.inputs

    from_config = inputs_named_in_config(parse_stored_settings(result.config))
    if result.inputs:
        return replace(result.inputs, private=from_config.private)
    return from_config


def candidate_locations(result: ResultFile, path: str | Path) -> list[Path]:
    """List the one or two places where an input of a result may be, whether or not anything is there.

    The first is the `path` that was recorded. The second is where the input is if it has moved along with the result.
    """
    places = [Path(path)]
    if result.inputs and result.inputs.folder and result.path:
        with suppress(ValueError):  # On Windows, no relative path leads to another drive.
            relative_path = os.path.relpath(path, result.inputs.folder)
            moved_path = os.path.normpath(result.path.parent / relative_path)
            places.append(Path(moved_path))
    return _distinct(places)


def locate_input(result: ResultFile, path: str | Path) -> Path:
    """Return where an input of a result now is: at its recorded `path`, unless it is only found moved with the result.

    If it is in neither place, return the recorded path.
    """
    for place in candidate_locations(result, path):
        if os.path.exists(place):
            return place
    return Path(path)


def all_input_locations(result: ResultFile) -> list[Path]:
    """List every place where an input of a result may be: as recorded, and as moved along with the result."""
    places = []
    for path in inputs_of(result).files:
        places += candidate_locations(result, path)
    return places


def trace_lineage(files: Sequence[Path]) -> list[Path]:
    """Return these files, the inputs of each result among them, those of each result among those, and so on."""
    lineage = dict.fromkeys(files)  # A set that keeps its order
    unvisited = list(lineage)
    while unvisited:
        path = unvisited.pop()
        if not _may_be_result(path):
            continue
        with suppress(InputError), open_result(path) as result:
            new_files = [file for file in all_input_locations(result) if file not in lineage]
            lineage |= dict.fromkeys(new_files)
            unvisited += new_files
    return list(lineage)


def earlier_results(result: ResultFile) -> Iterator[ResultFile]:
    """Yield each result that this one descends from and that can still be opened, with any fit in memory first.

    A file stays open only until the next result is asked for.
    """
    if result.fit_in_memory:
        yield result.fit_in_memory
        yield from earlier_results(result.fit_in_memory)

    for path in trace_lineage(all_input_locations(result)):
        if not _may_be_result(path):
            continue
        with ExitStack() as stack:
            try:
                earlier = stack.enter_context(open_result(path))
            except InputError:
                continue
            yield earlier


def _may_be_result(path: Path) -> bool:
    """Tell whether a file is a result, without opening each of a cohort's scans."""
    is_scan = file_ending(path) in IMAGE_CLASSES | MESH_CLASSES
    return not is_scan and is_result(path)


def is_same_run(result: ResultFile, command: str, inputs: Inputs) -> bool:
    """Tell whether a `result` was made by this `command`, from the same data and source fit as these `inputs` give.

    If both runs were given a config file, it must be the same file too. Only paths are compared, and not contents or
    options. Files that have moved along with the result count as the same.
    """
    earlier_inputs = inputs_of(result)
    if result.command != command or len(earlier_inputs.main) != len(inputs.main):
        return False

    path_pairs = list(zip(earlier_inputs.main, inputs.main, strict=True))
    if earlier_inputs.config_path and inputs.config_path:
        path_pairs.append((earlier_inputs.config_path, inputs.config_path))
    return all(Path(path) in candidate_locations(result, earlier_path) for earlier_path, path in path_pairs)
