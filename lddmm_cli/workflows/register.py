"""Bring a cohort of meshes, masks or outlines into correspondence, and store it as landmarks.

A template is found, and deformed onto each specimen. That deformation is the specimen's *match*, and the template's
deformed points are its landmarks. See "Registration" in docs/methods/inference.md.
"""

from dataclasses import replace

import numpy as np

from ..cohorts.cohort import Cohort
from ..cohorts.matches import CohortMatches, check_matches, poses_in_own_coordinates
from ..cohorts.placed_landmarks import PlacedLandmarks, read_placed_landmarks
from ..cohorts.specimens import ANY_LABEL
from ..config.loader import Config
from ..config.schema import ModelSpec, Settings
from ..core.arrays import Array, Mask
from ..inference.registration.assessment import (
    MIRROR_IMAGE_REASON,
    Atlas,
    MatchMeasures,
    failure_reasons,
    mean_pose,
    relative_misfits,
)
from ..inference.registration.groupwise import Correspondence, RegistrationState, register_cohort
from ..inference.registration.scans import ScanMatcher
from ..io.landmarks import Landmarks, format_list
from ..io.lookup import REGISTRATION_TITLE
from ..io.results.file import ResultFile, ResultLocation, create_result
from ..io.results.records import CarriedLandmarks, MatchingRecord, Registration
from ..jobs.job import Run, checkpointing, require_room_for_result, reserve_output
from ..model_setup.plan import InMemoryInputs, Plan, TaskNeeds
from ..notices import Check, collect_warnings, note, warn
from ..outputs.lineage import inputs_named_in_config, with_digests, with_inherited_inputs
from ..prepare.covariates.columns import list_role_columns
from ..prepare.covariates.table import number_subjects
from ..prepare.pipeline import prepare_data, store_prepared_data
from ..runtime.workers import one_blas_thread, open_pool, report_linear_algebra_errors
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.descriptors import CutLimits, Descriptors, flag_cut_surfaces
from ..shapes.surfaces.surface import libigl

COMMAND = "register"

# The size of the result, for the check that there is room for it. The counts are rough allowances for each specimen.
_BYTES_PER_NUMBER = 8.0
_NUMBERS_PER_POINT = 8
_OTHER_NUMBERS = 4000


def run_register(config: Config, run: Run, covariates: object = None) -> tuple[ResultLocation, Landmarks]:
    """Register the cohort that a config names, with checkpoints, and write the result.

    `covariates` is a table in memory with a row for each specimen. Return the file or the buffer of the result, and
    a table of the specimens' names and covariates.
    """
    settings = config.settings
    section = settings.register
    libigl()  # If the library is missing, say so before any work is done.

    with one_blas_thread(), collect_warnings() as warnings, config.locate_key_errors():
        cohort = Cohort.from_config(settings.data, section, covariates)
        inputs = inputs_named_in_config(settings, config.path)
        with (
            reserve_output(COMMAND, run, inputs) as place,
            open_pool(run.jobs, run.scheduler, run.progress) as pool,
            report_linear_algebra_errors("Look at the specimens for one that is flat or has no extent"),
            checkpointing(RegistrationState, run, config.to_resolved_yaml("data", COMMAND), cohort.files) as (
                state,
                save,
            ),
        ):
            require_room_for_result(place, _result_size(len(cohort.names), section.points))
            sampled = cohort.sample_and_check(pool)
            recorded_inputs = with_inherited_inputs(with_digests(inputs))
            placed = read_placed_landmarks(section.landmarks, cohort) if section.landmarks else None

            # Find the template, and match it to each specimen.
            start = cohort.starting_surface(sampled, section.start)
            targets = [specimen.target for specimen in sampled]
            reflect = settings.data.reflect == "auto"
            correspondence = register_cohort(
                start, targets, points=section.points, reflect=reflect, pool=pool, state=state, save=save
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
            record = matches.to_record(measures, _find_failures(matches, correspondence, measures))

            with create_result(
                place,
                COMMAND,
                config=config.to_resolved_yaml(),
                model=atlas.model,
                inputs=recorded_inputs,
                command_line=run.command_line,
            ) as result:
                _store_shapes(result, config, matches.to_landmarks(measures), record)
                result.registration = record
                result.matching = _matching_record(
                    settings, matches, correspondence, measures=measures, record=record, placing=placing
                )
                result.carried = _collect_carried_landmarks(placed, measures) if placed else None
                result.checks = _check_registration(cohort.names, record)
                result.warnings = warnings
    return place, cohort.table


def _result_size(specimen_count: int, points: int) -> float:
    """Estimate the bytes in the result of a cohort whose template has so many `points`."""
    return _BYTES_PER_NUMBER * specimen_count * (_NUMBERS_PER_POINT * points + _OTHER_NUMBERS)


def _pull_landmarks_to_template(matches: CohortMatches, placed: PlacedLandmarks) -> CohortMatches:
    """Return the matches with landmarks on their template: the mean of the `placed` ones, each carried back to it."""
    atlas = matches.atlas
    pulled_back: list[Array] = []
    for row, points in zip(placed.rows, placed.points, strict=True):
        deformation = atlas.deformation(matches.noise[row], matches.poses[row])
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
    is_cut = flag_cut_surfaces(descriptors, is_at_edge)
    costs = np.array([match.cost for match in correspondence.matches])
    return failure_reasons(measures, matches.radii, costs, is_cut=is_cut, is_other_side=correspondence.is_other_side)


def _matching_record(
    settings: Settings,
    matches: CohortMatches,
    correspondence: Correspondence,
    *,
    measures: list[MatchMeasures],
    record: Registration,
    placing: Motion,
) -> MatchingRecord:
    """Return all that `bridge` needs to read, match and judge further scans as this cohort's were.

    `placing` is the similarity that takes the standardised template to the data's units.
    """
    asked_label = settings.register.label
    if asked_label == ANY_LABEL:
        labels = [ANY_LABEL]
    elif asked_label or len(record.labels) > 1:
        labels = record.labels
    else:
        labels = []  # A mask's one label need not be the same in further scans.

    descriptors, is_at_edge = _signs_of_cuts(matches)
    return MatchingRecord(
        matcher=ScanMatcher.of(correspondence, matches.radii),
        linear=placing.linear,
        offset=placing(0 * placing.origin),
        labels=labels,
        reflect=settings.data.reflect == "auto",
        limits=CutLimits.of(descriptors, is_at_edge),
        misfits=relative_misfits(measures, matches.radii),
    )


def _store_shapes(result: ResultFile, config: Config, shapes: Landmarks, record: Registration) -> None:
    """Align the shapes and store them, with the columns that later commands need and one that marks any failures."""
    settings = config.settings
    columns = tuple(list_role_columns(settings.data))
    if config.is_set_by_user("model.effects") and settings.model.effects:
        columns = (*settings.model.effects, *columns)

    if any(record.failure):
        marks = ["failed" if reason else "good" for reason in record.failure]
        shapes = replace(shapes, covariates={**shapes.covariates, REGISTRATION_TITLE: marks})

    align = settings.data.align
    if align == "none":
        align = "rigid"
    spec = replace(settings.data, time=None, align=align)

    settings = replace(settings, data=spec, model=ModelSpec())
    plan = Plan.of(settings, TaskNeeds(data=True, columns=columns), InMemoryInputs(screened=shapes))
    data = prepare_data(plan, for_model=False)
    data = data.with_sample(subjects=number_subjects(shapes, spec))
    store_prepared_data(plan, data, result)


def _collect_carried_landmarks(placed: PlacedLandmarks, measures: list[MatchMeasures]) -> CarriedLandmarks:
    """Return the landmarks that were carried to each specimen. A specimen keeps any that were `placed` on it."""
    points = np.array([specimen.landmarks for specimen in measures])
    points[placed.rows] = np.where(np.isnan(placed.points), points[placed.rows], placed.points)

    has_placed = np.zeros(len(measures), bool)
    has_placed[placed.rows] = True
    return CarriedLandmarks(points, placed.labels, has_placed)


def _check_registration(names: list[str], record: Registration) -> list[Check]:
    """Return the checks that every match succeeded and that no registered mesh folds, and warn if they fail."""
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
