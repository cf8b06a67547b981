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
from ..config.schema import DataSpec, Settings
from ..core.arrays import Indices
from ..core.parallel import Pool
from ..errors import InputError
from ..inference.registration.assessment import Atlas, MatchMeasures, failure_reasons, measures_of_oddness
from ..inference.registration.matching import Match, Target
from ..inference.registration.rounds import RoundRunner
from ..inference.registration.visits import match_by_subject
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning
from ..io.results.records import MatchingRecord, Registration
from ..model_setup.plan import Plan
from ..notices import Check, warn
from ..shapes.surfaces.surface import libigl
from .cohort import Cohort, warn_of_oddities
from .matches import CohortMatches, check_matches, number_organs, right_sides, target_of, warn_of_field_of_view
from .partial_scans import PartialMatcher, Scan
from .parts import conform_to_cohort, labels_for_scans
from .scans import ScanList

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


class _Outcome(NamedTuple):
    """How one scan was matched."""

    scan: Scan  # As it was sampled for the match
    match: Match
    is_other_side: bool  # Whether it would fit better on the side that it was not allowed to take

    @property
    def is_partial(self) -> bool:
        """Tell whether the scan was matched only where it has surface."""
        return self.scan.source.cap_limit is not None


def match_scans(plan: Plan, settings: Settings, scan_list: ScanList, pool: Pool) -> MatchedScans:
    """Match the template of the plan's source fit to this job's scans, and return the matched points as landmarks.

    Any matches that failed are warned of.
    """
    matching = plan.source.matching
    assert matching
    assert plan.source.template
    libigl()  # Fail now if the library is missing, before any scan is read.

    system = plan.source.template.coordinate_system
    cohort = scan_list.job_scans.in_system(system)
    said_partial = _said_to_be_partial(settings, scan_list)
    scans = _sample_scans(cohort, plan.data, settings, matching, said_partial, pool)

    may_reflect = matching.reflect or plan.data.reflect == "auto" or bool(plan.data.side)
    tasks = list(zip(scans, said_partial, strict=True))
    outcomes = list(pool.map(partial(_match_one_scan, matching, may_reflect), tasks, "matching"))
    _warn_of_scans(cohort.names, outcomes, said_partial, matching)

    standardised_matches = [outcome.match for outcome in outcomes]
    organs = number_organs(cohort.table, plan.data)
    if organs is not None:
        standardised_matches = _match_visits(outcomes, organs, matching, pool)

    cohort = replace(cohort, sources=[outcome.scan.source for outcome in outcomes])
    specimens = [outcome.scan.specimen for outcome in outcomes]
    atlas = Atlas.of(matching.matcher.model, matching.matcher.template, matching.placing_motion)
    matches = CohortMatches.of(cohort, specimens, standardised_matches, atlas=atlas, placing=matching.placing_motion)
    measures = matches.measure(pool)
    _require_coverage(cohort.names, measures)

    is_other_side = np.array([outcome.is_other_side for outcome in outcomes])
    failures = failure_reasons(measures, matches.radii, is_cut=np.zeros(len(scans), bool), is_other_side=is_other_side)
    record = matches.to_record(measures, failures)
    record = record._replace(partial=np.array([outcome.is_partial for outcome in outcomes]))
    if matching.usual_limits is not None:
        is_beyond = measures_of_oddness(standardised_matches, measures) > matching.usual_limits
        record = record._replace(unusual=np.asarray(is_beyond.any(axis=1)))

    landmarks = matches.to_landmarks(measures)
    if system:
        landmarks = replace(landmarks, coordinate_system=system)
    check = check_matches(cohort.names, record, _FAILED_MATCH_REMEDY)
    return MatchedScans(landmarks, record, check)


def _said_to_be_partial(settings: Settings, scan_list: ScanList) -> list[bool | None]:
    """Return for each of this job's scans whether the config says that it is partial, or None if it does not say."""
    choice = settings.bridge.partial
    if not isinstance(choice, str):
        named_rows = resolve_choice(choice, scan_list.all_scans.names, "bridge.partial")
        return [row in named_rows for row in scan_list.rows]
    answer = True if choice == "all" else None
    return [answer] * len(scan_list.rows)


def _sample_scans(
    cohort: Cohort,
    spec: DataSpec,
    settings: Settings,
    matching: MatchingRecord,
    said_partial: list[bool | None],
    pool: Pool,
) -> list[Scan]:
    """Sample each of the `cohort` of scans as a whole, with its parts numbered as the template's are."""
    labels = labels_for_scans(settings, matching)
    is_right = right_sides(cohort.table, spec)

    scans = []
    for row, specimen in enumerate(cohort.sample_specimens(pool)):
        may_lack_parts = bool(said_partial[row])
        specimen = conform_to_cohort(cohort.names[row], specimen, matching, labels, may_lack_parts=may_lack_parts)
        side = None if is_right is None else bool(is_right[row])
        scans.append(Scan(cohort.sources[row], specimen, side))
    return scans


def _match_one_scan(matching: MatchingRecord, may_reflect: bool, task: tuple[Scan, bool | None]) -> _Outcome:
    """Match one scan. The `task` has the scan, and whether it is partial, or None if that is to be found out."""
    scan, is_partial = task
    partial_matcher = PartialMatcher.of(matching, may_reflect=may_reflect)

    found = None
    if is_partial:
        found = partial_matcher.match(scan)
    elif is_partial is None and matching.limits.is_exceeded_by(scan.specimen.descriptors, scan.specimen.at_edge):
        found = partial_matcher.match_if_cut(scan)
    if found:
        return _Outcome(found.scan, found.match, found.is_other_side)

    match, is_other_side = matching.matcher.match(
        _whole_target(scan, matching), scan.specimen.radius, may_reflect=may_reflect, is_right=scan.is_right
    )
    return _Outcome(scan, match, is_other_side)


def _whole_target(scan: Scan, matching: MatchingRecord) -> Target:
    """Return the target of a whole scan, with its volumes if the cohort's own matches kept theirs."""
    target = target_of(scan.specimen)
    if matching.matcher.keeps_volumes:
        return target
    return target._replace(volumes=np.full_like(target.volumes, np.nan))


def _match_visits(outcomes: list[_Outcome], organs: Indices, matching: MatchingRecord, pool: Pool) -> list[Match]:
    """Match the whole scans of each of the `organs` again, by way of their mean. A partial scan keeps its match."""
    is_partial = np.array([outcome.is_partial for outcome in outcomes])
    numbers_of_their_own = -1 - np.arange(len(outcomes))
    return match_by_subject(
        RoundRunner(pool, save=lambda state: None, matches=[]),
        matching.matcher.whole_matcher,
        targets=[_whole_target(outcome.scan, matching) for outcome in outcomes],
        first_matches=[outcome.match for outcome in outcomes],
        subjects=np.where(is_partial, numbers_of_their_own, organs),
    )


def _warn_of_scans(
    names: list[str], outcomes: list[_Outcome], said_partial: list[bool | None], matching: MatchingRecord
) -> None:
    """Warn of the scans that proved to be partial, and of whole ones that are oddly sized or run out of their image."""
    whole_rows = [row for row, outcome in enumerate(outcomes) if not outcome.is_partial]
    whole_names = [names[row] for row in whole_rows]
    whole_specimens = [outcomes[row].scan.specimen for row in whole_rows]
    warn_of_oddities(whole_names, whole_specimens, matching.placing_motion.scale_factor)
    warn_of_field_of_view(whole_names, whole_specimens)

    found_names = []
    for name, outcome, was_said in zip(names, outcomes, said_partial, strict=True):
        if outcome.is_partial and not was_said:
            found_names.append(name)
    if found_names:
        before = "these scans end at a cut, beyond which the template goes on, so they are taken as partial: "
        after = ". What they lack counts as missing, and is not judged. To settle it, give --partial or --whole"
        warn(SpecimenWarning.of(before, found_names, after, max_shown=_MAX_PARTIAL_SCANS_SHOWN))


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


def with_matched_scans(plan: Plan, scans: MatchedScans) -> Plan:
    """Return a plan that takes the matched scans' landmarks as its data, and reads no files for them."""
    given = plan.given._replace(screened=scans.landmarks)
    return replace(plan, given=given)
