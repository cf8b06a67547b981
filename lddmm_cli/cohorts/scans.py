"""Turn new masks, meshes or outlines into landmarks, for a fit whose own shapes came from `register`.

Any such file is called a *scan* here. A *partial* scan lacks some of the organ, and is matched only where it has
surface. A workflow asks `has_raw_scans`, and if so calls `list_scans`, `match_scans` and `with_matched_scans` in turn.
See
"New scans" in docs/methods/inference.md.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import DataSpec, RegisterSection, Settings
from ..core.arrays import Mask
from ..core.parallel import Pool
from ..core.shard import Shard
from ..errors import InputError
from ..inference.registration.assessment import (
    MIRROR_IMAGE_REASON,
    Atlas,
    MatchMeasures,
    first_reasons,
    signs_of_misfit,
)
from ..inference.registration.matching import Match
from ..inference.registration.scans import ScanMatcher
from ..io.landmarks import Landmarks, NoCorrespondenceError, format_list
from ..io.listed import SpecimenWarning
from ..io.readers import read_including_empty
from ..io.readers.files import find_surfaces, surface_kind
from ..io.results.file import is_result, open_result
from ..io.results.records import Inputs, MatchingRecord, Registration
from ..model_setup.plan import Plan
from ..model_setup.source import inherited_matching_record
from ..notices import Check, defer_notices, mute_notices, warn
from ..prepare.covariates.table import number_subjects
from ..prepare.symmetry import group_subjects_by_pair
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.surface import OrientedPoints, libigl
from ..shapes.topology import Topology
from ..values import ConfigKeyError
from .cohort import Cohort, SampledSpecimen, warn_of_oddities
from .matches import CohortMatches, check_matches
from .specimens import ANY_LABEL, LabelChoice, PartLabels, SpecimenSource

# A partial scan that covers less than this share of the template's points is refused. A round number, not tuned.
_MIN_COVERED_SHARE = 0.05
# The most partial scans that a warning names. Chosen for looks.
_MAX_PARTIAL_SCANS_SHOWN = 10
_FAILED_MATCH_REMEDY = (
    "Their percentiles and maps are of the match, and not quite of the scan. Look at them with `slddmm plot --kind "
    "matches`. If a part is missing, give --partial; if they are of the other side, --set data.reflect=auto"
)


class MatchedScans(NamedTuple):
    """The outcome of matching a fit's template to some scans."""

    landmarks: Landmarks  # The template's points on each scan, with NaN where a partial scan has no surface
    record: Registration  # The matches and their measures, in the same order
    check: Check  # Whether any match failed

    def record_of(self, names: list[str]) -> Registration | None:
        """Return the record's rows for the shapes with these `names`, in their order.

        Return None if some of the shapes have no scan, as with visits that are only forecast.
        """
        row_by_name = {name: row for row, name in enumerate(self.landmarks.names)}
        if any(name not in row_by_name for name in names):
            return None
        return self.record.take_specimens([row_by_name[name] for name in names])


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


class _SampledScans(NamedTuple):
    """A job's scans, ready to be matched."""

    cohort: Cohort  # In which the source of each partial scan has its `cap_limit`
    scans: list[SampledSpecimen]
    is_partial: Mask  # (scans,)


def find_matching_record(plan: Plan, data: Landmarks) -> MatchingRecord | None:
    """Return the record of how the shapes `data` of a job were registered, with which further scans can be matched.

    It comes from the plan's source fit, or else from the result that the data were read from. Return None if there is
    no record, or if further scans would not give shapes just like the data.
    """
    matching = plan.source.matching
    if matching is None:
        matching = _matching_in_data_file(plan.data)
    if matching is None:
        return None

    data_mesh = Topology(data.topology.curves, faces=data.topology.faces)
    if matching.matcher.template.topology != data_mesh:
        return None
    return matching


def _matching_in_data_file(spec: DataSpec) -> MatchingRecord | None:
    """Return the record of matching that lies behind the data, if they are read from a single result."""
    if len(spec.path) != 1 or not is_result(spec.path[0]):
        return None

    with open_result(spec.path[0]) as result:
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
            "scans are matched with the cohort's deformations, which a result of `bridge` leaves in its fit. That fit "
            "is gone or has changed. Give the fit itself"
        )

    section = RegisterSection(label=_choose_labels(settings, matching))
    cohort = Cohort.from_config(plan.data, section, plan.given.covariates, fewest=1)
    if not shard:
        all_rows = list(range(len(cohort.names)))
        return ScanList(cohort, all_rows)

    _require_separable(plan, settings)
    if plan.data.joins_sides:
        groups = group_subjects_by_pair(cohort.table, plan.data)
    else:
        groups = number_subjects(cohort.table, plan.data)
    return ScanList(cohort, shard.rows_of(groups))


def _require_separable(plan: Plan, settings: Settings) -> None:
    """Refuse what would need the scans of other shards, which this one does not match."""
    if plan.estimates_from_data or plan.matches_momentum or isinstance(plan.model.template, str):
        raise ConfigKeyError(
            "model", "is to be learned from all the scans, of which a shard matches only some. Give a fit"
        )
    for key in ("source", "target"):
        if getattr(settings.bridge, key) is not None:
            raise ConfigKeyError(f"bridge.{key}", "cannot go with shards of raw scans. Choose the scans in data.shapes")


def match_scans(plan: Plan, settings: Settings, scan_list: ScanList, pool: Pool) -> MatchedScans:
    """Match the template of the plan's source fit to this job's scans, and return the matched points as landmarks.

    Each match is judged beside those of the fit's own cohort, and any that failed are warned of.
    """
    matching = plan.source.matching
    assert matching
    assert plan.source.template
    libigl()  # Fail now if the library is missing, before any scan is read.
    cohort, scans, is_partial = _sample_scans(scan_list, settings, matching, pool)

    matcher = matching.matcher
    may_reflect = matching.reflect or plan.data.reflect == "auto"
    tasks = []
    for scan, is_cut in zip(scans, is_partial, strict=True):
        radius = None if is_cut else scan.radius
        tasks.append((scan.target, radius))
    outcomes = pool.map(partial(_match_one_scan, matcher, may_reflect), tasks, "matching")
    standardised_matches, is_other_side = zip(*outcomes, strict=True)

    atlas = Atlas.of(matcher.model, matcher.template, matching.placing_motion)
    matches = CohortMatches.of(cohort, scans, standardised_matches, atlas=atlas, placing=matching.placing_motion)
    measures = matches.measure(pool)
    _require_coverage(cohort.names, measures)

    signs_of_failure = {
        MIRROR_IMAGE_REASON: np.array(is_other_side),
        **signs_of_misfit(measures, matches.radii, matching.misfits),
    }
    record = matches.to_record(measures, first_reasons(signs_of_failure))
    record = record._replace(partial=is_partial)

    landmarks = _convert_to_system(matches.to_landmarks(measures), scans, plan.source.template.coordinate_system)
    check = check_matches(cohort.names, record, _FAILED_MATCH_REMEDY)
    return MatchedScans(landmarks, record, check)


def _match_one_scan(
    matcher: ScanMatcher, may_reflect: bool, task: tuple[OrientedPoints, float | None]
) -> tuple[Match, bool]:
    """Return a scan's match, and whether a mirror image would fit better although that is not allowed.

    The `task` has the scan's sample, and its radius or None if it is partial.
    """
    target, radius = task
    return matcher.match(target, radius, may_reflect)


def _require_coverage(names: list[str], measures: Sequence[MatchMeasures]) -> None:
    """Refuse the scans on which hardly any of the template's points found a place."""
    unmatched_names = []
    for name, match in zip(names, measures, strict=True):
        covered_share = np.mean(~np.isnan(match.point_distances))
        if covered_share < _MIN_COVERED_SHARE:
            unmatched_names.append(name)

    if unmatched_names:
        raise InputError(
            f"hardly any of the template could be matched to {format_list(unmatched_names)}. A partial scan must be of "
            "the same organ as the cohort's, and in the same units. Correct that, or name it in data.exclude"
        )


def _convert_to_system(landmarks: Landmarks, scans: list[SampledSpecimen], system: str | None) -> Landmarks:
    """Convert each scan's landmarks to the fit's coordinate `system`, whichever systems the other scans are in."""
    if not system:
        return landmarks

    shapes = []
    for row, scan in enumerate(scans):
        in_scan_system = replace(landmarks.take_shapes([row]), coordinate_system=scan.system)
        shapes.append(in_scan_system.in_system(system).shapes)
    return replace(landmarks, shapes=np.concatenate(shapes), coordinate_system=system)


def _sample_scans(scan_list: ScanList, settings: Settings, matching: MatchingRecord, pool: Pool) -> _SampledScans:
    """Sample this job's scans, and tell which are partial. Those are read a second time, without their caps."""
    labels = _choose_labels(settings, matching)
    cohort = scan_list.job_scans
    names = cohort.names
    cohort_radius = matching.placing_motion.scale_factor

    scans = []
    for name, scan in zip(names, cohort.sample_specimens(pool), strict=True):
        scans.append(_conform_to_cohort(name, scan, matching, labels))

    is_partial = _find_partial_scans(settings, matching, scan_list, scans)
    whole_rows = np.flatnonzero(~is_partial)
    partial_rows = np.flatnonzero(is_partial)
    warn_of_oddities([names[row] for row in whole_rows], [scans[row] for row in whole_rows], cohort_radius)

    sources = list(cohort.sources)
    tasks = []
    for row in partial_rows:
        sources[row] = sources[row]._replace(cap_limit=matching.limits.flat_end)
        tasks.append((sources[row], scans[row].labels))
    partial_scans = pool.map(partial(_sample_partial_scan, cohort_radius), tasks, "reading")
    for row, scan in zip(partial_rows, partial_scans, strict=True):
        scans[row] = scan.reflect_if(names[row] in cohort.table.mirrored_names)

    return _SampledScans(replace(cohort, sources=sources), scans, is_partial)


def _choose_labels(settings: Settings, matching: MatchingRecord) -> LabelChoice:
    """Return the labels to read from each scan: those that the config chooses, or else those of the fit's cohort."""
    if settings.register.label:
        return settings.register.label
    if matching.labels == [ANY_LABEL]:
        return ANY_LABEL
    if not matching.labels:
        return None

    parts = []
    for joined_labels in matching.labels:
        parts.append(tuple(int(label) for label in joined_labels.split("+")))
    return tuple(parts)


def _conform_to_cohort(
    name: str, scan: SampledSpecimen, matching: MatchingRecord, labels: LabelChoice
) -> SampledSpecimen:
    """Return the scan with its parts numbered as the fit's cohort's. Refuse one of another dimension or other parts."""
    d = len(matching.linear)
    if scan.dimension != d:
        raise InputError(f"{name} is {scan.dimension}-D, and the fit is {d}-D")

    part_count = matching.matcher.parts.max() + 1
    if part_count == 1 and len(scan.labels) <= 1:
        return scan
    if isinstance(labels, tuple) and len(labels) == part_count and scan.labels:
        return scan.renumber_parts(labels)

    if scan.labels:
        scan_labels = f"the labels {format_list(part_labels[0] for part_labels in scan.labels)}"
    else:
        scan_labels = "no labels"
    noun = "parts" if part_count > 1 else "part"
    raise InputError(
        f"{name} has {scan_labels}, but the cohort's scans had {part_count} labelled {noun}. Give label "
        "maps, and choose or join their labels with --set register.label, which may be `any`"
    )


def _find_partial_scans(
    settings: Settings, matching: MatchingRecord, scan_list: ScanList, scans: list[SampledSpecimen]
) -> Mask:
    """Return `(scans,)`: which of this job's scans are partial, as the config says or else by their looks."""
    choice = settings.bridge.partial
    if not isinstance(choice, str):
        named_rows = resolve_choice(choice, scan_list.all_scans.names, "bridge.partial")
        return np.isin(scan_list.rows, named_rows)
    if choice == "all":
        return np.ones(len(scans), bool)

    is_partial = np.zeros(len(scans), bool)
    for row, scan in enumerate(scans):
        looks_cut = matching.limits.is_exceeded_by(scan.descriptors, scan.at_edge)
        is_partial[row] = looks_cut or not all(scan.has_parts)

    if is_partial.any():
        before = (
            "these scans are open, end in a plane, reach their image's edge or lack a label, so they are taken as "
            "partial: "
        )
        after = ". What they lack is predicted, and is not judged. To settle it, give --partial or --whole"
        partial_names = np.array(scan_list.job_scans.names)[is_partial]
        warn(SpecimenWarning.of(before, partial_names, after, max_shown=_MAX_PARTIAL_SCANS_SHOWN))
    return is_partial


def _sample_partial_scan(cohort_radius: float, task: tuple[SpecimenSource, PartLabels]) -> SampledSpecimen:
    """Sample a partial scan in units of `cohort_radius`, since its own radius says little of the whole organ's.

    The `task` has the scan's source, and the labels by which to number its parts.
    """
    source, labels = task
    with defer_notices(), source.open() as specimen:
        scan = SampledSpecimen.of(specimen)

    rescaling = Motion.of(np.eye(scan.dimension) * scan.radius / cohort_radius)
    scan = scan.transform(rescaling)._replace(radius=cohort_radius)
    if labels:
        return scan.renumber_parts(labels)
    return scan


def with_matched_scans(plan: Plan, scans: MatchedScans) -> Plan:
    """Return a plan that takes the matched scans' landmarks as its data, and reads no files for them."""
    given = plan.given._replace(screened=scans.landmarks)
    return replace(plan, given=given)
