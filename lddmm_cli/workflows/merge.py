"""Join the parts of a sharded run into the result that one whole run would have written.

A *part* is the result of one shard. It records a *position* for each of its rows, and the merged result has the rows of
all the parts in the order of those.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..cohorts.registering import check_registration
from ..config.loader import parse_stored_settings
from ..core.arrays import Indices
from ..inference.longitudinal.display import describe_course
from ..io.hdf5 import create_hdf5
from ..io.results.file import ResultFile, ResultLocation, result_folder
from ..io.results.merging import Axis, Placement, add_part
from ..io.results.records import Inputs, TrendRecord
from ..jobs.bridge_checks import check_stored_bridges, check_stored_units
from ..jobs.job import Run, require_room_for_result, reserve_output
from ..jobs.merged_notices import merge_notices
from ..jobs.parts import Part, PartFile, read_parts
from ..notices import Check, collect_warnings, defer_notices, mute_notices, warn
from ..outputs.lineage import with_digests
from ..prepare.covariates.losses import warn_of_uneven_failures
from ..runtime.workers import one_blas_thread

_BYTES_PER_NUMBER = 8  # Results hold doubles.


def run_merge(files: Sequence[PartFile], run: Run) -> ResultLocation:
    """Merge all the parts of one run, which may be given in any order. Return the file or the buffer of the result."""
    parts = read_parts(files)
    parts_with_rows = [part for part in parts if not part.is_empty]
    inputs = _all_inputs(parts)

    with one_blas_thread(), collect_warnings(), reserve_output("merge", run, inputs) as place:
        if isinstance(place, Path):
            require_room_for_result(place, _least_size(parts_with_rows))

        with create_hdf5(place) as hdf5:
            whole = ResultFile(hdf5, "the result")
            _copy_rows(whole, parts_with_rows)

            with parts[0].file.open() as first:
                whole.shard_command_line = first.command_line
            whole.command_line = run.command_line
            whole.inputs = replace(inputs, folder=_folder_when_written(parts[0], place))

            # The trend spans the times of all the visits, so no part has it whole.
            if whole.family.has_trend:
                whole.trend = TrendRecord(*describe_course(whole.model, whole.times))

            checks, warnings = merge_notices(parts_with_rows, _repeat_checks(whole), whole.data_names or [])
            warnings += _compare_failures(whole)
            whole.checks = checks
            whole.warnings = warnings

        for warning in warnings:
            warn(warning)
    return place


def _all_inputs(parts: Sequence[Part]) -> Inputs:
    """List the inputs of all the parts, and the parts' own files, each once."""
    part_files = [os.path.realpath(part.file.place) for part in parts if isinstance(part.file.place, Path)]
    own_inputs = with_digests(Inputs(source="", main=[], shared=part_files, private=[]))

    shared: list[str] = []
    private: list[str] = []
    digests: dict[str, str] = {}
    for inputs in [*(part.inputs for part in parts), own_inputs]:
        shared += inputs.shared
        private += inputs.private
        digests |= inputs.digests
    return replace(parts[0].inputs, shared=_drop_repeats(shared), private=_drop_repeats(private), digests=digests)


def _drop_repeats(paths: list[str]) -> list[str]:
    """Return the `paths` in order, with only the first occurrence of each."""
    return list(dict.fromkeys(paths))


def _folder_when_written(part: Part, place: ResultLocation) -> str:
    """Return the result's folder as it would have been when the parts were written, in case the study has moved."""
    folder = result_folder(place)
    if folder and part.inputs.folder:
        with suppress(ValueError):  # On Windows, no relative path leads to another drive.
            from_part = os.path.relpath(folder, result_folder(part.file.place))
            return os.path.normpath(Path(part.inputs.folder, from_part))
    return folder


def _least_size(parts: Sequence[Part]) -> int:
    """Return the bytes in the shapes and paths of the parts, which are most of any large result."""
    number_count = 0
    for part in parts:
        with part.file.open() as result:
            for array in result.shapes, result.paths:
                if array:
                    number_count += int(np.prod(array.shape))
    return _BYTES_PER_NUMBER * number_count


def _copy_rows(whole: ResultFile, parts: Sequence[Part]) -> None:
    """Copy each part's rows to their places in the `whole`, with all that the parts have in common."""
    for part, placement in zip(parts, _placements(parts), strict=True):
        with part.file.open() as result:
            add_part(whole, result, placement)


def _placements(parts: Sequence[Part]) -> list[Placement]:
    """Return, for each part, the rows of the merged result that its shapes, units, paths and asymmetries go to."""
    # Each of these lists has an array for each part.
    shape_rows = _rank_together([part.record.positions for part in parts])
    asymmetry_rows = _rank_together([part.record.asymmetry_positions for part in parts])
    subject_rows = _number_subjects(parts, shape_rows)

    with parts[0].file.open() as first:
        unit = first.family.unit
    unit_rows = {"shape": shape_rows, "subject": subject_rows}[unit]
    path_rows = [rows[: part.path_count] for rows, part in zip(unit_rows, parts, strict=True)]

    rows_by_axis = {
        Axis.SHAPES: shape_rows,
        Axis.UNITS: unit_rows,
        Axis.PATHS: path_rows,
        Axis.ASYMMETRIES: asymmetry_rows,
    }
    totals = {axis: sum(map(len, rows)) for axis, rows in rows_by_axis.items()}

    placements = []
    for index in range(len(parts)):
        part_rows = {axis: rows[index] for axis, rows in rows_by_axis.items()}
        placements.append(Placement(part_rows, totals, subject_rows[index]))
    return placements


def _number_subjects(parts: Sequence[Part], shape_rows: list[Indices]) -> list[Indices]:
    """Return the number in the merged result of each part's subjects, who come in the order of their first shapes."""
    first_rows = []
    for part, rows in zip(parts, shape_rows, strict=True):
        _, first_shapes = np.unique(part.subjects, return_index=True)
        first_rows.append(rows[first_shapes])
    return _rank_together(first_rows)


def _rank_together(positions: Sequence[Indices]) -> list[Indices]:
    """Rank the positions of all the parts together, and return each part's ranks. A tie goes to the earlier part."""
    order = np.argsort(np.concatenate(positions), kind="stable")
    ranks = np.argsort(order)
    lengths = [len(part_positions) for part_positions in positions]
    return np.split(ranks, np.cumsum(lengths[:-1], dtype=int))


def _repeat_checks(whole: ResultFile) -> list[Check]:
    """Make again those checks that sum up all the shapes of `bridge` or of `register`. A simulation has none."""
    if whole.registration and whole.is_registration:
        with mute_notices():  # All the warnings are given at the end, in their order.
            return check_registration(whole.read_landmarks(), whole.registration)
    if not whole.likelihoods:
        return []
    units_check = check_stored_units(whole)
    if whole.model.linearised:
        return [units_check]
    return [units_check, check_stored_bridges(whole, units_check)]


def _compare_failures(whole: ResultFile) -> list[str]:
    """Return any warnings that the failed matches of `register` differ between groups, which no part could tell."""
    if not whole.is_registration:
        return []
    effects = parse_stored_settings(whole.config).model.effects
    with defer_notices() as notices:
        warn_of_uneven_failures(whole.data_covariates, effects or ())
    return [notice.message for notice in notices]
