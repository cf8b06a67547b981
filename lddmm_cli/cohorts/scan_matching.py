"""Match the template of an earlier registration to new scans, and give the matched points as landmarks.

A *partial* scan lacks some of the organ, and is matched only where it has surface. See "New scans" in
docs/methods/inference.md.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..config.choice import resolve_choice
from ..config.schema import Settings
from ..core.arrays import Mask
from ..core.parallel import Pool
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
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning
from ..io.results.records import MatchingRecord, Registration
from ..model_setup.plan import Plan
from ..notices import Check, defer_notices, warn
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.surface import OrientedPoints, libigl
from .cohort import Cohort, SampledSpecimen, warn_of_oddities
from .matches import CohortMatches, check_matches
from .parts import conform_to_cohort, labels_for_scans
from .scans import ScanList
from .specimens import PartLabels, SpecimenSource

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


class _SampledScans(NamedTuple):
    """A job's scans, ready to be matched."""

    cohort: Cohort  # In which the source of each partial scan has its `cap_limit`
    scans: list[SampledSpecimen]
    is_partial: Mask  # (scans,)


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
    labels = labels_for_scans(settings, matching)
    cohort = scan_list.job_scans
    names = cohort.names
    cohort_radius = matching.placing_motion.scale_factor

    scans = []
    for name, scan in zip(names, cohort.sample_specimens(pool), strict=True):
        scans.append(conform_to_cohort(name, scan, matching, labels))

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
