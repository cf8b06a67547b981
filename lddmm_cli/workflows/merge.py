"""Join the parts of a sharded run into the result that one whole run would have written."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..inference.longitudinal.display import describe_course
from ..io.hdf5 import writing_hdf5
from ..io.results.file import Location, ResultFile, folder_of
from ..io.results.merging import Axis, Placement, add_part
from ..io.results.records import Inputs, TrendRecord
from ..jobs.bridge_checks import check_stored_bridges, check_stored_units
from ..jobs.job import Run, require_room, reserving
from ..jobs.merged_notices import merged_notices
from ..jobs.parts import Part, PartFile, read_parts
from ..notices import Check, collecting, warn
from ..outputs.lineage import with_digests
from ..runtime.workers import one_blas_thread


def run_merge(files: Sequence[PartFile], run: Run) -> Location:
    """Merge all the parts of one run, which may be given in any order. Return the place of the result."""
    parts = read_parts(files)
    filled = [part for part in parts if not part.is_empty]
    inputs = _inputs(parts)
    with one_blas_thread(), collecting(), reserving("merge", run, inputs) as place:
        if isinstance(place, Path):
            require_room(place, _least_size(filled))
        with writing_hdf5(place) as hdf5:
            whole = ResultFile(hdf5, "the result")
            for part, placement in zip(filled, _placements(filled), strict=True):
                with part.file.opened() as result:
                    add_part(whole, result, placement)
            with parts[0].file.opened() as first:
                whole.shard_command_line = first.command_line
            whole.command_line = run.command_line
            whole.inputs = replace(inputs, folder=_folder(parts[0], place))
            if whole.clock:
                whole.trend = TrendRecord(*describe_course(whole.model, whole.times))
            checks, warnings = merged_notices(filled, _repeated_checks(whole), whole.data_names or [])
            whole.checks = checks
            whole.warnings = warnings
        for warning in warnings:
            warn(warning)
    return place


def _inputs(parts: Sequence[Part]) -> Inputs:
    """List the inputs of all the parts, and the parts themselves."""
    files = [os.path.realpath(part.file.place) for part in parts if isinstance(part.file.place, Path)]
    every = [*(part.inputs for part in parts), with_digests(Inputs("", [], files, []))]
    return replace(
        parts[0].inputs,
        shared=list(dict.fromkeys(path for inputs in every for path in inputs.shared)),
        private=list(dict.fromkeys(path for inputs in every for path in inputs.private)),
        digests={path: digest for inputs in every for path, digest in inputs.digests.items()},
    )


def _folder(part: Part, place: Location) -> str:
    """Return the result's folder as it would have been when the parts were written, in case the study has moved."""
    folder = folder_of(place)
    if folder and part.inputs.folder:
        with suppress(ValueError):  # On Windows, no relative path leads to another drive.
            return os.path.normpath(Path(part.inputs.folder, os.path.relpath(folder, folder_of(part.file.place))))
    return folder


def _least_size(parts: Sequence[Part]) -> int:
    """Return the bytes in the shapes and paths of the parts, which are most of any large result."""
    numbers = 0
    for part in parts:
        with part.file.opened() as result:
            numbers += sum(int(np.prod(array.shape)) for array in (result.shapes, result.paths) if array)
    return 8 * numbers


def _placements(parts: Sequence[Part]) -> list[Placement]:
    shapes = _places([part.record.positions for part in parts])
    asymmetries = _places([part.record.asymmetry_positions for part in parts])
    first_rows = [np.unique(part.subjects, return_index=True)[1] for part in parts]
    subjects = _places([places[rows] for places, rows in zip(shapes, first_rows, strict=True)])
    with parts[0].file.opened() as first:
        units = {"shape": shapes, "subject": subjects}[first.family.unit]
    paths = [places[: part.paths] for places, part in zip(units, parts, strict=True)]
    axes = {Axis.SHAPES: shapes, Axis.UNITS: units, Axis.PATHS: paths, Axis.ASYMMETRIES: asymmetries}
    totals = {axis: sum(map(len, places)) for axis, places in axes.items()}
    return [
        Placement({axis: places[index] for axis, places in axes.items()}, totals, subjects[index])
        for index in range(len(parts))
    ]


def _places(positions: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Rank the positions of all the parts together, and return each part's ranks. A tie goes to the earlier part."""
    ranks = np.argsort(np.argsort(np.concatenate(positions), kind="stable"))
    return np.split(ranks, np.cumsum([len(own) for own in positions[:-1]], dtype=int))


def _repeated_checks(whole: ResultFile) -> list[Check]:
    """Make again those checks that sum up all the shapes of a result of `bridge`."""
    if not whole.likelihoods:
        return []
    units = check_stored_units(whole)
    return [units] if whole.model.linearised else [units, check_stored_bridges(whole, units)]
