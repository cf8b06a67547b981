"""Tell whether a run's data are raw scans for a model whose own shapes came from `register`, and list them.

Any mask, mesh or outline is called a *scan* here. A workflow asks `has_raw_scans`, and if so calls `list_scans`, as
`register` does when it is given a template. `scan_matching.py` then turns those scans into landmarks.
"""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.schema import DataSpec, Settings
from ..core.shard import Shard
from ..errors import InputError
from ..io.landmarks import Landmarks, NoCorrespondenceError, format_list
from ..io.readers import read_including_empty
from ..io.readers.files import find_surfaces, surface_kind
from ..io.results.file import is_result, open_result
from ..io.results.records import Inputs, MatchingRecord
from ..model_setup.plan import Plan
from ..model_setup.source import inherited_matching_record
from ..notices import mute_notices
from ..prepare.covariates.table import number_subjects
from ..prepare.pooling import list_data_files
from ..prepare.symmetry import group_subjects_by_pair
from ..shapes.topology import Topology
from ..values import ConfigKeyError
from .cohort import Cohort
from .parts import section_for_scans


class ScanList(NamedTuple):
    """All the scans of a run, still unread, and which of them this job matches."""

    all_scans: Cohort  # The scans of all the run's shards
    rows: list[int]  # The positions among those of this job's scans. Without shards, they are all.

    @property
    def job_scans(self) -> Cohort:
        """Return the cohort of just the scans that this job matches."""
        table = self.all_scans.table.take_shapes(self.rows)
        sources = [self.all_scans.sources[row] for row in self.rows]
        return Cohort(table, sources)

    def drop_files_of_other_shards(self, inputs: Inputs) -> Inputs:
        """Return a run's `inputs` without the scans' files that only other shards read."""
        foreign_files = set(self.all_scans.files) - set(self.job_scans.files)
        foreign_paths = {os.path.realpath(file) for file in foreign_files}
        private = [path for path in inputs.private if path not in foreign_paths]
        return replace(inputs, private=private)


def find_matching_record(plan: Plan, data: Landmarks) -> MatchingRecord | None:
    """Return the record of how the shapes `data` of a job were registered, with which further scans can be matched.

    It comes from the plan's source fit, or else from the results that the data were read from. Return None if there is
    no record, or if further scans would not give shapes just like the data.
    """
    matching = plan.source.matching
    if matching is None:
        matching = _matching_in_data_files(plan.data)
    if matching is None:
        return None

    data_mesh = Topology(data.topology.curves, faces=data.topology.faces)
    if matching.matcher.template.topology != data_mesh:
        return None
    return matching


def _matching_in_data_files(spec: DataSpec) -> MatchingRecord | None:
    """Return the record of matching that lies behind the data, if every one of their files is a result that has it.

    Reading the data has shown that the results share a template. A record with its cohort's deformations is preferred.
    """
    records = []
    for file in list_data_files(spec):
        record = _matching_in_file(file, spec)
        if not record:
            return None
        records.append(record)
    return max(records, key=lambda record: record.has_cohort, default=None)


def _matching_in_file(file: Path, spec: DataSpec) -> MatchingRecord | None:
    """Return the record of matching behind the shapes that `spec` reads from a `file`, or None if it has none."""
    if not is_result(file):
        return None

    with open_result(file) as result:
        # Shapes that were read aligned have lost what that alignment removes, and new ones must lose it too.
        if not spec.unaligned:
            alignment = result.alignment
            if alignment is None or alignment.method != spec.align:
                return None
        return inherited_matching_record(result)


def has_raw_scans(plan: Plan) -> bool:
    """Tell whether the plan's data are raw scans, which are still to be matched to its source fit's template.

    Images are refused if that fit did not come from `register`, and so cannot match them.
    """
    spec = plan.data
    template = plan.source.template
    if not template or not plan.needs.data or not spec.path:
        return False
    if plan.given.shapes is not None or plan.given.screened:
        return False

    surface_files = []
    with mute_notices(), suppress(InputError):
        surface_files = find_surfaces(spec.path)

    if not plan.source.matching:
        are_images = bool(surface_files) and all(surface_kind(file) == "image" for file in surface_files)
        if are_images and not _are_landmarks(plan, surface_files):
            raise InputError(
                f"{format_list(spec.path, 2)} holds scans, which only a fit to the whole result of `slddmm register` "
                "can take. This one was fitted to other landmarks"
            )
        return False

    if _are_landmarks(plan, surface_files):
        return False
    could_be_outlines = template.shapes.shape[2] == 2
    return bool(surface_files) or could_be_outlines


def _are_landmarks(plan: Plan, surface_files: list[Path]) -> bool:
    """Tell whether the plan's data are to be read as landmarks. `surface_files` are the meshes and images among them.

    Meshes count as landmarks if they have the template's faces, and tables unless each shape could be an outline.
    """
    template = plan.source.template
    assert template
    try:
        with mute_notices():
            data = read_including_empty(plan.data.path, plan.data)
    except NoCorrespondenceError:
        return False
    except InputError:
        # A faulty file of landmarks is left for the usual reader to report.
        return not surface_files

    if data.topology.faces:
        return _unordered_faces(data.topology) == _unordered_faces(template.topology)
    if not plan.source.matching or is_result(plan.data.path[0]):
        return True

    # Raw outlines may well have as many points as the template. To match its own points again does no harm.
    could_be_outlines = len(template.topology.curves) == 1 and not np.isnan(data.shapes).any()
    has_same_point_count = data.shapes.shape[1] == template.shapes.shape[1]
    return has_same_point_count and not could_be_outlines


def _unordered_faces(topology: Topology) -> set[frozenset[int]]:
    """Return the faces without regard to their order, or to that of their corners."""
    return {frozenset(face) for face in topology.faces}


def list_scans(plan: Plan, settings: Settings, shard: Shard | None = None) -> ScanList:
    """Find the scans of a run and their covariates, and choose those that this job matches.

    Without a `shard` it matches them all. With one, the scans of a subject stay together.
    """
    matching = plan.source.matching
    assert matching
    if not matching.has_cohort:
        raise InputError(
            "scans are matched with the cohort's deformations, which a result of `bridge` or of `register --template` "
            "leaves in the result that it started from. That one is gone or has changed. Give that result itself"
        )

    section = section_for_scans(settings, matching)
    cohort = Cohort.from_config(plan.data, section, plan.given.covariates, fewest=1)
    cohort = cohort.with_cavities_of(matching.matcher.template)
    if not shard:
        all_rows = list(range(len(cohort.names)))
        return ScanList(cohort, all_rows)

    if plan.data.joins_sides:
        groups = group_subjects_by_pair(cohort.table, plan.data)
    else:
        groups = number_subjects(cohort.table, plan.data)
    return ScanList(cohort, shard.rows_of(groups))


def require_separable(plan: Plan, settings: Settings) -> None:
    """Refuse a shard of `bridge` that would need the scans of other shards, which it does not match."""
    if plan.estimates_from_data or plan.matches_momentum or isinstance(plan.model.template, str):
        raise ConfigKeyError(
            "model", "is to be learned from all the scans, of which a shard matches only some. Give a fit"
        )
    for key in ("source", "target"):
        if getattr(settings.bridge, key) is not None:
            raise ConfigKeyError(f"bridge.{key}", "cannot go with shards of raw scans. Choose the scans in data.shapes")
