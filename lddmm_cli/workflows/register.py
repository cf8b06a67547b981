"""Bring a cohort of meshes, masks or outlines into correspondence, and store it as landmarks."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..cohorts.cohort import Cohort
from ..cohorts.matches import Matches, check_matches, poses_in_files
from ..cohorts.placed_landmarks import PlacedLandmarks, read_placed
from ..cohorts.specimens import ANY
from ..config.loader import Config
from ..config.schema import ModelSpec, Settings
from ..core.arrays import Mask
from ..inference.registration.assessment import MIRRORED, Atlas, MatchMeasures, failures, mean_pose, misfits
from ..inference.registration.groupwise import Correspondence, RegistrationState, register_cohort
from ..inference.registration.scans import ScanMatcher
from ..io.landmarks import Landmarks, listing
from ..io.lookup import MATCHED
from ..io.results.file import Location, ResultFile, writing_result
from ..io.results.records import CarriedLandmarks, MatchingRecord, Registration
from ..jobs.job import Run, checkpointing, require_room, reserving
from ..model_setup.plan import Given, Needs, Plan
from ..notices import Check, collecting, note, warn
from ..outputs.lineage import named_inputs, with_ancestors, with_digests
from ..prepare.covariates.columns import named_by
from ..prepare.covariates.table import subjects_of
from ..prepare.pipeline import prepare, store
from ..runtime.workers import one_blas_thread, solving, workers
from ..shapes.alignment.motion import Motion
from ..shapes.surfaces.descriptors import CutLimits, Descriptors, look_cut
from ..shapes.surfaces.surface import libigl

COMMAND = "register"


def run_register(config: Config, run: Run, covariates: Any = None) -> tuple[Location, Landmarks]:
    """Register a cohort. Return the place of the result, and the specimens' names and covariates."""
    settings = config.settings
    section = config.settings.register
    libigl()
    with one_blas_thread(), collecting() as warnings, config.blame():
        cohort = Cohort.of(settings.data, section, covariates)
        inputs = named_inputs(settings, config.path)
        with (
            reserving(COMMAND, run, inputs) as place,
            workers(run.jobs, run.scheduler, run.progress) as pool,
            solving("Look at the specimens for one that is flat or has no extent"),
            checkpointing(RegistrationState, run, config.resolved("data", COMMAND), cohort.files) as (state, save),
        ):
            require_room(place, 8.0 * len(cohort.names) * (8 * section.points + 4000))
            sampled = cohort.sampled(pool)
            recorded = with_ancestors(with_digests(inputs))
            placed = read_placed(section.landmarks, cohort) if section.landmarks else None
            start = cohort.start(sampled, section.start)
            reflect = settings.data.reflect == "auto"
            found = register_cohort(start, [x.target for x in sampled], section.points, reflect, pool, state, save)
            if reflect and found.symmetric:
                note("the specimens are so symmetric that left cannot be told from right, and none is reflected")
            placing = mean_pose(poses_in_files(found.matches, sampled))
            atlas = Atlas.of(found.basis.model, found.template, placing)
            matches = _with_landmarks(Matches.of(cohort, sampled, found.matches, atlas, placing), placed)
            each = matches.assessed(pool)
            record = matches.record(each, _failures(matches, found, each))
            with writing_result(place, COMMAND, config.resolved(), atlas.model, recorded, run.command_line) as result:
                _store_shapes(result, config, matches.landmarks(each), record)
                result.registration = record
                result.matching = _matching(settings, matches, found, each, record, placing)
                result.carried = placed and _carried(placed, each)
                result.checks = _checked(cohort.names, record)
                result.warnings = warnings
    return place, cohort.table


def _with_landmarks(matches: Matches, placed: PlacedLandmarks | None) -> Matches:
    """Pull the landmarks that were placed back to the template."""
    if not placed:
        return matches
    atlas = matches.atlas
    given = zip(placed.rows, placed.points, strict=True)
    pulled = [atlas.deformation(matches.noise[row], matches.poses[row]).inverse().carry(x) for row, x in given]
    return replace(matches, atlas=atlas._replace(landmarks=np.nanmean(pulled, axis=0), on_surface=placed.on_surface))


def _described(matches: Matches) -> tuple[list[Descriptors], Mask]:
    return [x.descriptors for x in matches.sampled], np.array([x.at_edge for x in matches.sampled])


def _failures(matches: Matches, found: Correspondence, each: list[MatchMeasures]) -> list[str]:
    cut = look_cut(*_described(matches))
    return failures(each, matches.radii, np.array([x.cost for x in found.matches]), cut, found.other_side)


def _matching(
    settings: Settings,
    matches: Matches,
    found: Correspondence,
    each: list[MatchMeasures],
    record: Registration,
    placing: Motion,
) -> MatchingRecord:
    chosen = settings.register.label
    return MatchingRecord(
        ScanMatcher.of(found, matches.radii),
        placing.linear,
        placing(0 * placing.origin),
        [ANY] if chosen == ANY else record.labels if chosen or record.labels[1:] else [],
        settings.data.reflect == "auto",
        CutLimits.of(*_described(matches)),
        misfits(each, matches.radii),
    )


def _store_shapes(result: ResultFile, config: Config, shapes: Landmarks, record: Registration) -> None:
    """Store the shapes, with the columns that the user named for later commands and one that marks the failures."""
    settings = config.settings
    effects = settings.model.effects if config.states("model.effects") else None
    needs = Needs(data=True, columns=(*(effects or ()), *named_by(settings.data)))
    if any(record.failure):
        marks = ["failed" if x else "good" for x in record.failure]
        shapes = replace(shapes, covariates={**shapes.covariates, MATCHED: marks})
    spec = replace(settings.data, time=None, align="rigid" if settings.data.align == "none" else settings.data.align)
    plan = Plan.of(replace(settings, data=spec, model=ModelSpec()), needs, Given(screened=shapes))
    store(plan, prepare(plan, for_model=False).with_sample(subjects=subjects_of(shapes, spec)), result)


def _carried(placed: PlacedLandmarks, assessments: list[MatchMeasures]) -> CarriedLandmarks:
    """Collect the carried landmarks. The specimens that gave landmarks keep their own."""
    points = np.array([x.landmarks for x in assessments])
    given = np.zeros(len(assessments), bool)
    points[placed.rows] = np.where(np.isnan(placed.points), points[placed.rows], placed.points)
    given[placed.rows] = True
    return CarriedLandmarks(points, placed.labels, given)


def _checked(names: list[str], record: Registration) -> list[Check]:
    reflect = "set data.reflect: auto, or " if MIRRORED in record.failure else ""
    remedy = f"Look at them with `slddmm plot`, and then {reflect}correct them or name them in data.exclude"
    matched = check_matches(names, record, remedy)
    problem = ""
    if folds := [names[row] for row in np.flatnonzero(record.folded)]:
        warn(
            problem := f"faces of the registered mesh turn over or cross in {listing(folds)}. The deformation itself "
            f"does not fold, but {len(record.part)} points are too few for a thin or sharp part. Raise register.points"
        )
    return [matched, Check.of("folds", problem)]
