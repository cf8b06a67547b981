"""Bring a cohort of meshes, masks or outlines into correspondence, and store it as landmarks.

A template is found, and deformed onto each specimen. That deformation is the specimen's *match*, and the template's
deformed points are its landmarks. With `model.from`, the template is that of an earlier result, and the work can be
shared among shards. See "Registration" in docs/methods/inference.md.
"""

from contextlib import AbstractContextManager
from dataclasses import replace

from ..cohorts.cohort import Cohort
from ..cohorts.finding import list_made_columns
from ..cohorts.parts import section_for_scans
from ..cohorts.registering import check_registration, register_specimens
from ..cohorts.scan_matching import MatchedScans, match_scans
from ..cohorts.scans import ScanList, list_scans
from ..config.loader import Config
from ..config.schema import DataSpec, ModelSpec, Settings
from ..core.model import Model
from ..errors import InputError
from ..inference.registration.rounds import RegistrationState
from ..io.landmarks import Landmarks
from ..io.lookup import REGISTRATION_TITLE
from ..io.results.file import ResultFile, ResultLocation, create_result
from ..io.results.marks import FAILED_MATCH, GOOD_MATCH
from ..io.results.records import Inputs, Registration
from ..jobs.job import Run, checkpointing, mark_as_part, require_room_for_result, reserve_output
from ..jobs.shards import part_record_of_scans
from ..model_setup.plan import FROM_FILES, InMemoryInputs, Plan, TaskNeeds
from ..model_setup.template import load_earlier_registration
from ..notices import collect_warnings, defer_notices
from ..outputs.lineage import inputs_named_in_config, with_digests, with_inherited_inputs
from ..prepare.covariates.columns import list_role_columns
from ..prepare.covariates.losses import warn_of_uneven_exclusions, warn_of_uneven_failures
from ..prepare.covariates.table import number_subjects
from ..prepare.data import PreparedData
from ..prepare.pipeline import prepare_data, store_prepared_data
from ..runtime.workers import one_blas_thread, open_pool, report_linear_algebra_errors
from ..shapes.surfaces.surface import libigl

COMMAND = "register"

# The size of the result, for the check that there is room for it. The counts are rough allowances for each specimen.
_BYTES_PER_NUMBER = 8.0
_NUMBERS_PER_POINT = 8
_OTHER_NUMBERS = 15_000

_NUMERICAL_ADVICE = "Look at the specimens for one that is flat or has no extent"


def run_register(config: Config, run: Run, given: InMemoryInputs = FROM_FILES) -> tuple[ResultLocation, Landmarks]:
    """Register the specimens that a config names, and write the result.

    `given` may hold a table with a row for each specimen, and the result that `model.from` stands for. Return the file
    or the buffer of the result, and a table of the names and covariates of all the specimens, whatever their shard.
    """
    libigl()  # If the library is missing, say so before any work is done.
    with one_blas_thread(), collect_warnings() as warnings, config.locate_key_errors():
        if config.settings.model.from_:
            return _register_to_template(config, run, given, warnings)
        _refuse_options_for_template(config, run)
        return _register_afresh(config, run, given, warnings)


def _refuse_options_for_template(config: Config, run: Run) -> None:
    """Refuse the options that have a meaning only if a template is given."""
    if run.shard:
        raise InputError(
            "--shard needs --template, since shards that each found a template of their own would not correspond. "
            "Register a sample of the scans first, such as 50 with --set data.shapes=1..50 -o sample.h5. Then give "
            "every shard --template sample.h5"
        )
    if "bridge.partial" in config.overridden:
        raise InputError(
            "--partial and --whole need --template, since a template is found from whole specimens. Register those "
            "first, and then match the partial scans to that result"
        )


def _register_afresh(
    config: Config, run: Run, given: InMemoryInputs, warnings: list[str]
) -> tuple[ResultLocation, Landmarks]:
    """Find the template of a cohort and match it to each specimen, with checkpoints. `warnings` are the run's own."""
    settings = config.settings
    cohort = Cohort.from_config(settings.data, settings.register, given.covariates)
    _warn_of_exclusions(cohort, settings, given)
    inputs = inputs_named_in_config(settings, config.path)
    with (
        reserve_output(COMMAND, run, inputs) as place,
        open_pool(run.jobs, run.scheduler, run.progress) as pool,
        report_linear_algebra_errors(_NUMERICAL_ADVICE),
        checkpointing(RegistrationState, run, config.to_resolved_yaml("data", COMMAND), cohort.files) as (state, save),
    ):
        require_room_for_result(place, _result_size(len(cohort.names), settings.register.points))
        cohort, sampled = cohort.sample_and_check(pool)
        inputs = with_inherited_inputs(with_digests(inputs))
        registered = register_specimens(cohort, sampled, settings, pool=pool, state=state, save=save)

        with _writing(place, config, run, model=registered.model, inputs=inputs) as result:
            _store_matches(result, _plan_for(settings, given), registered.landmarks, registered.record)
            warn_of_uneven_failures(result.data_covariates, settings.model.effects or ())
            result.matching = registered.matching
            result.carried = registered.carried
            result.warnings = warnings
    return place, cohort.table


def _register_to_template(
    config: Config, run: Run, given: InMemoryInputs, warnings: list[str]
) -> tuple[ResultLocation, Landmarks]:
    """Match the template of `model.from` to the scans, or to one shard's share of them. `warnings` are the run's own.

    The result lies in the frame of the earlier one, and holds nothing of the earlier specimens but their template.
    """
    earlier = load_earlier_registration(str(config.settings.model.from_), given.result)
    config = earlier.adapt(config)
    settings = config.settings
    plan = replace(_plan_for(settings, given, earlier.columns), source=earlier.source)

    # The matching sees all of the section `data`, with the times and the sides.
    matching_plan = replace(plan, data=settings.data)
    scan_list = list_scans(matching_plan, settings, run.shard)
    reading = replace(settings, register=section_for_scans(settings, earlier.matching))
    _warn_of_exclusions(scan_list.all_scans, reading, given)
    inputs = inputs_named_in_config(settings, config.path)

    with reserve_output(COMMAND, run, inputs) as place:
        require_room_for_result(place, _result_size(len(scan_list.rows), settings.register.points))
        inputs = with_inherited_inputs(with_digests(scan_list.drop_files_of_other_shards(inputs)), given.result)
        scans = _match_own_scans(matching_plan, settings, scan_list, run) if scan_list.rows else None

        with _writing(place, config, run, model=earlier.model, inputs=inputs) as result:
            if scans:
                data = _store_matches(result, plan, scans.landmarks, scans.record)
                result.matching = earlier.matching.without_cohort()
            else:
                data = _store_no_shapes(result, plan)

            if not run.shard:  # Otherwise `merge` counts the failures of all the shards.
                warn_of_uneven_failures(result.data_covariates, settings.model.effects or ())
            result.warnings = warnings
            if run.shard:
                mark_as_part(result, run.shard, part_record_of_scans(data, plan.data, scan_list))
    return place, scan_list.all_scans.table


def _match_own_scans(plan: Plan, settings: Settings, scan_list: ScanList, run: Run) -> MatchedScans:
    """Match the template to this run's scans. The failures are not warned of here, but by the result's checks."""
    with (
        open_pool(run.jobs, run.scheduler, run.progress) as pool,
        report_linear_algebra_errors(_NUMERICAL_ADVICE),
        defer_notices() as notices,
    ):
        scans = match_scans(plan, settings, scan_list, pool)

    for say, message in notices:
        if message != scans.check.detail:
            say(message)
    return scans


def _warn_of_exclusions(cohort: Cohort, settings: Settings, given: InMemoryInputs) -> None:
    """Warn if the specimens that the config leaves out of the `cohort` come mostly from one group."""

    def choose(spec: DataSpec) -> Landmarks:
        return Cohort.from_config(spec, settings.register, given.covariates).table

    warn_of_uneven_exclusions(cohort.names, settings.data, settings.model.effects or (), choose)


def _result_size(specimen_count: int, points: int) -> float:
    """Estimate the bytes in the result of a cohort whose template has so many `points`."""
    return _BYTES_PER_NUMBER * specimen_count * (_NUMBERS_PER_POINT * points + _OTHER_NUMBERS)


def _plan_for(settings: Settings, given: InMemoryInputs, further_columns: tuple[str, ...] = ()) -> Plan:
    """Return the plan by which registered shapes are aligned, and stored with the columns that later commands need.

    Those are the columns of the effects and of the roles, such as the subject, and any of the `further_columns`. Each
    scan stays a shape of its own: later commands follow subjects through time, and join their sides.
    """
    effects = settings.model.effects or ()
    columns = (*effects, *list_role_columns(settings.data), *list_made_columns(settings.register), *further_columns)

    align = settings.data.align
    if align == "none":
        align = "rigid"
    spec = replace(settings.data, time=None, part=None, align=align)

    settings = replace(settings, data=spec, model=ModelSpec())
    return Plan.of(settings, TaskNeeds(data=True, columns=columns), InMemoryInputs(covariates=given.covariates))


def _writing(
    place: ResultLocation, config: Config, run: Run, *, model: Model, inputs: Inputs
) -> AbstractContextManager[ResultFile]:
    """Return a context that creates the result, with its model and its provenance."""
    config_text = config.to_resolved_yaml()
    return create_result(place, COMMAND, config=config_text, model=model, inputs=inputs, command_line=run.command_line)


def _store_matches(result: ResultFile, plan: Plan, shapes: Landmarks, record: Registration) -> PreparedData:
    """Store the aligned shapes and their matches' `record` and checks, and return the shapes as they were prepared."""
    plan = replace(plan, given=InMemoryInputs(screened=shapes))
    data = prepare_data(plan, for_model=False)
    data = data.with_sample(subjects=number_subjects(shapes, plan.data))

    # The marks are the last column, so that merged parts have one order of columns whichever of them had failures.
    if any(record.failure):
        failed_names = {name for name, reason in zip(shapes.names, record.failure, strict=True) if reason}
        marks = [FAILED_MATCH if name in failed_names else GOOD_MATCH for name in data.raw.names]
        data = replace(data, raw=replace(data.raw, covariates={**data.raw.covariates, REGISTRATION_TITLE: marks}))

    store_prepared_data(plan, data, result)
    result.registration = record
    result.checks = check_registration(shapes, record)
    return data


def _store_no_shapes(result: ResultFile, plan: Plan) -> PreparedData:
    """Store and return the empty data of a shard that has none of the scans."""
    assert plan.source.template
    nothing = plan.source.template.take_shapes([])
    result.data_names = nothing.names
    result.data_shapes.write(nothing.shapes)
    return PreparedData.from_landmarks(nothing)
