"""Register a cohort whose specimens have been read, and judge each match in the units of its file."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..config.schema import Settings
from ..core.arrays import Array, Mask
from ..core.model import Model
from ..core.parallel import Pool
from ..inference.registration.assessment import (
    MIRROR_IMAGE_REASON,
    Atlas,
    MatchMeasures,
    failure_reasons,
    mean_pose,
    measures_of_oddness,
)
from ..inference.registration.groupwise import register_cohort
from ..inference.registration.outliers import outlier_limit
from ..inference.registration.rounds import RegistrationState, RoundRunner
from ..inference.registration.scans import ScanMatcher
from ..inference.registration.sides import SideRule
from ..io.landmarks import Landmarks, format_list
from ..io.listed import SpecimenWarning
from ..io.results.records import CarriedLandmarks, MatchingRecord, Registration
from ..notices import Check, note, warn
from ..shapes.surfaces.descriptors import CutLimits
from .cohort import Cohort, SampledSpecimen
from .matches import (
    MAX_NAMES_SHOWN,
    CohortMatches,
    check_matches,
    number_organs,
    poses_in_own_coordinates,
    right_sides,
    target_of,
    warn_of_field_of_view,
)
from .partial_scans import LARGE_FLAT_END, PartialMatcher, Scan
from .parts import labels_for_matching, reading_for_matching
from .placed_landmarks import PlacedLandmarks, read_placed_landmarks


class RegisteredCohort(NamedTuple):
    """The sections of a result of `register`."""

    model: Model  # The prior on the deformations, with the template in the data's units
    landmarks: Landmarks  # The template's points on each specimen
    record: Registration
    matching: MatchingRecord
    carried: CarriedLandmarks | None


def register_specimens(
    cohort: Cohort,
    sampled: list[SampledSpecimen],
    settings: Settings,
    *,
    pool: Pool,
    state: RegistrationState | None,
    save: Callable[[RegistrationState], None],
) -> RegisteredCohort:
    """Find a cohort's template, match it to each of the `sampled` specimens, and measure and judge the matches.

    `state` is a checkpoint to go on from, if there is one, and `save` is given a new one from time to time.
    """
    section = settings.register
    placed = read_placed_landmarks(section.landmarks, cohort) if section.landmarks else None

    may_reflect = settings.data.reflect == "auto"
    is_right = right_sides(cohort.table, settings.data)
    correspondence = register_cohort(
        cohort.starting_surface(sampled, section.start),
        [target_of(specimen) for specimen in sampled],
        points=section.points,
        side_rule=SideRule(may_reflect, is_right),
        subjects=number_organs(cohort.table, settings.data),
        runner=RoundRunner(pool, save, matches=list(state.matches) if state else []),
    )
    if may_reflect and is_right is None and correspondence.is_symmetric:
        note(
            "most of this organ is symmetric, so its shape cannot tell left from right, and no specimen is mirrored. "
            "If there are left and right ones, name the column that tells them apart in data.side"
        )

    # Take the template and the matches to the units of the files.
    placing = mean_pose(poses_in_own_coordinates(correspondence.matches, sampled))
    atlas = Atlas.of(correspondence.basis.model, correspondence.template, placing)
    matches = CohortMatches.of(cohort, sampled, correspondence.matches, atlas, placing)
    if placed:
        matches = _pull_landmarks_to_template(matches, placed)

    measures = matches.measure(pool)
    oddness = measures_of_oddness(correspondence.matches, measures)
    usual_limits = np.array([outlier_limit(values) for values in oddness.T])
    is_at_edge = np.array([specimen.at_edge for specimen in sampled])
    matching = MatchingRecord(
        matcher=ScanMatcher.of(correspondence, matches.radii, is_right),
        linear=placing.linear,
        offset=placing(0 * placing.origin),
        labels=labels_for_matching(section, sampled[0]),
        reading=reading_for_matching(section, sampled),
        reflect=may_reflect,
        usual_limits=usual_limits,
        limits=CutLimits.of([specimen.descriptors for specimen in sampled], is_at_edge),
    )

    # Judge each match.
    is_unusual = np.asarray((oddness > usual_limits).any(axis=1))
    is_cut = _find_cut_specimens(matches, matching, is_unusual, pool)
    failures = failure_reasons(measures, matches.radii, is_cut=is_cut, is_other_side=correspondence.is_other_side)
    record = matches.to_record(measures, failures)._replace(unusual=is_unusual)
    warn_of_field_of_view(cohort.names, sampled)

    return RegisteredCohort(
        model=atlas.model,
        landmarks=matches.to_landmarks(measures),
        record=record,
        matching=matching,
        carried=_collect_carried_landmarks(placed, measures) if placed else None,
    )


def _pull_landmarks_to_template(matches: CohortMatches, placed: PlacedLandmarks) -> CohortMatches:
    """Return the matches with landmarks on their template: the mean of the `placed` ones, each carried back to it."""
    atlas = matches.atlas
    pulled_back: list[Array] = []
    for row, points in zip(placed.rows, placed.points, strict=True):
        deformation = atlas.deformation(matches.increments[row], matches.poses[row])
        pulled_back.append(deformation.inverse().carry(points))

    atlas = atlas._replace(landmarks=np.nanmean(pulled_back, axis=0), on_surface=placed.on_surface)
    return replace(matches, atlas=atlas)


def _find_cut_specimens(matches: CohortMatches, matching: MatchingRecord, is_unusual: Mask, pool: Pool) -> Mask:
    """Return `(specimens,)`: those that lack a piece which the template has.

    Many whole masks have a small flat end, and each trial costs a match. So that counts only in an unusual specimen.
    """
    lenient_limits = matching.limits._replace(flat_end=max(matching.limits.flat_end, LARGE_FLAT_END))
    scans = {}
    for row, (source, specimen) in enumerate(zip(matches.cohort.sources, matches.specimens, strict=True)):
        limits = matching.limits if is_unusual[row] else lenient_limits
        if limits.is_exceeded_by(specimen.descriptors, specimen.at_edge):
            scans[row] = Scan(source, specimen, is_right=None)

    matcher = PartialMatcher.of(matching, may_reflect=True)
    is_cut = np.zeros_like(is_unusual)
    for row, match in zip(scans, pool.map(matcher.match_if_cut, list(scans.values()), "cuts"), strict=True):
        is_cut[row] = match is not None
    return is_cut


def _warn_of_unusual(names: list[str], record: Registration) -> None:
    """Name the specimens that are unlike the others, although their matches have not failed."""
    if record.unusual is None:
        return
    is_named = record.unusual & (np.array(record.failure) == "")
    if is_named.any():
        before = "these specimens are well matched, but are unlike the others: "
        after = (
            ". That may be their disease, and is no reason to leave them out. Look at them with `slddmm plot`, in case "
            "one is another organ or lacks a piece"
        )
        warn(SpecimenWarning.of(before, np.array(names)[is_named], after, max_shown=MAX_NAMES_SHOWN))


def _collect_carried_landmarks(placed: PlacedLandmarks, measures: list[MatchMeasures]) -> CarriedLandmarks:
    """Return the landmarks that were carried to each specimen. A specimen keeps any that were `placed` on it."""
    points = np.array([specimen.landmarks for specimen in measures])
    points[placed.rows] = np.where(np.isnan(placed.points), points[placed.rows], placed.points)

    has_placed = np.zeros(len(measures), bool)
    has_placed[placed.rows] = True
    return CarriedLandmarks(points, placed.labels, has_placed)


def check_registration(shapes: Landmarks, record: Registration) -> list[Check]:
    """Return the checks that every match succeeded and that no registered mesh folds, and warn if they fail.

    Unusual specimens are warned of too, although no check fails for them.
    """
    names = shapes.names
    _warn_of_unusual(names, record)
    remedy = "Look at them with `slddmm plot`, and correct any that are wrongly segmented or of another organ"
    if MIRROR_IMAGE_REASON in record.failure:
        remedy += ". If left and right organs are mixed, set data.reflect: auto, or check the column of data.side"
    matches_check = check_matches(names, record, remedy)

    problem = ""
    folded_names = [names[row] for row in np.flatnonzero(record.folded)]
    if folded_names:
        problem = (
            f"faces of the registered mesh turn over or cross in {format_list(folded_names)}. The deformation itself "
            f"does not fold, but {len(record.part)} points are too few for a thin or sharp part. Register the cohort "
            "with more register.points"
        )
        warn(problem)
    return [matches_check, Check.from_problem("folds", problem)]
