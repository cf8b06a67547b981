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
    relative_misfits,
)
from ..inference.registration.groupwise import Correspondence, register_cohort
from ..inference.registration.rounds import RegistrationState, RoundRunner
from ..inference.registration.sides import SideRule
from ..inference.registration.scans import ScanMatcher
from ..io.landmarks import Landmarks, format_list
from ..io.results.records import CarriedLandmarks, MatchingRecord, Registration
from ..notices import Check, note, warn
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.descriptors import CutLimits, Descriptors
from .cohort import Cohort, SampledSpecimen
from .matches import CohortMatches, check_matches, poses_in_own_coordinates, target_of
from .parts import labels_for_matching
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

    start = cohort.starting_surface(sampled, section.start)
    targets = [target_of(specimen) for specimen in sampled]
    reflect = settings.data.reflect == "auto"
    correspondence = register_cohort(
        start, targets, points=section.points, side_rule=SideRule(reflect), subjects=None, runner=RoundRunner(pool,save,[])
    )
    if reflect and correspondence.is_symmetric:
        note("the specimens are so symmetric that left cannot be told from right, and none is reflected")

    # Take the template and the matches to the units of the files, and judge each match.
    placing = mean_pose(poses_in_own_coordinates(correspondence.matches, sampled))
    atlas = Atlas.of(correspondence.basis.model, correspondence.template, placing)
    matches = CohortMatches.of(cohort, sampled, correspondence.matches, atlas, placing)
    if placed:
        matches = _pull_landmarks_to_template(matches, placed)
    measures = matches.measure(pool)
    return RegisteredCohort(
        model=atlas.model,
        landmarks=matches.to_landmarks(measures),
        record=matches.to_record(measures, _find_failures(matches, correspondence, measures)),
        matching=_matching_record(settings, matches, correspondence, measures=measures, placing=placing),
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


def _signs_of_cuts(matches: CohortMatches) -> tuple[list[Descriptors], Mask]:
    """Return each specimen's descriptors, and whether it reaches the edge of its image."""
    descriptors = [specimen.descriptors for specimen in matches.specimens]
    is_at_edge = np.array([specimen.at_edge for specimen in matches.specimens])
    return descriptors, is_at_edge


def _find_failures(matches: CohortMatches, correspondence: Correspondence, measures: list[MatchMeasures]) -> list[str]:
    """Return the reason for which each specimen's match failed, or "" if it did not."""
    descriptors, is_at_edge = _signs_of_cuts(matches)
    is_cut = is_at_edge
    costs = np.array([match.cost for match in correspondence.matches])
    return failure_reasons(measures, matches.radii, costs, is_cut=is_cut, is_other_side=correspondence.is_other_side)


def _matching_record(
    settings: Settings,
    matches: CohortMatches,
    correspondence: Correspondence,
    *,
    measures: list[MatchMeasures],
    placing: Motion,
) -> MatchingRecord:
    """Return all that `bridge` needs to read, match and judge further scans as this cohort's were.

    `placing` is the similarity that takes the standardised template to the data's units.
    """
    descriptors, is_at_edge = _signs_of_cuts(matches)
    return MatchingRecord(
        matcher=ScanMatcher.of(correspondence, matches.radii,None),
        linear=placing.linear,
        offset=placing(0 * placing.origin),
        labels=labels_for_matching(settings.register, matches.specimens[0]),
        reflect=settings.data.reflect == "auto",
        limits=CutLimits.of(descriptors, is_at_edge),
        misfits=relative_misfits(measures, matches.radii),
    )


def _collect_carried_landmarks(placed: PlacedLandmarks, measures: list[MatchMeasures]) -> CarriedLandmarks:
    """Return the landmarks that were carried to each specimen. A specimen keeps any that were `placed` on it."""
    points = np.array([specimen.landmarks for specimen in measures])
    points[placed.rows] = np.where(np.isnan(placed.points), points[placed.rows], placed.points)

    has_placed = np.zeros(len(measures), bool)
    has_placed[placed.rows] = True
    return CarriedLandmarks(points, placed.labels, has_placed)


def check_registration(shapes: Landmarks, record: Registration) -> list[Check]:
    """Return the checks that every match succeeded and that no registered mesh folds, and warn if they fail."""
    names = shapes.names
    reflect_advice = "set data.reflect: auto, or " if MIRROR_IMAGE_REASON in record.failure else ""
    remedy = f"Look at them with `slddmm plot`, and then {reflect_advice}correct them or name them in data.exclude"
    matches_check = check_matches(names, record, remedy)

    problem = ""
    folded_names = [names[row] for row in np.flatnonzero(record.folded)]
    if folded_names:
        problem = (
            f"faces of the registered mesh turn over or cross in {format_list(folded_names)}. The deformation itself "
            f"does not fold, but {len(record.part)} points are too few for a thin or sharp part. Raise register.points"
        )
        warn(problem)
    return [matches_check, Check.from_problem("folds", problem)]
