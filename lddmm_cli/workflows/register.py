"""Bring a cohort of meshes, masks or outlines into correspondence, and store it as landmarks.

A template is found, and deformed onto each specimen. That deformation is the specimen's *match*, and the template's
deformed points are its landmarks. See "Registration" in docs/methods/inference.md.
"""

from dataclasses import replace

from ..cohorts.cohort import Cohort
from ..cohorts.registering import check_registration, register_specimens
from ..config.loader import Config
from ..config.schema import ModelSpec
from ..inference.registration.rounds import RegistrationState
from ..io.landmarks import Landmarks
from ..io.lookup import REGISTRATION_TITLE
from ..io.results.file import ResultFile, ResultLocation, create_result
from ..io.results.records import Registration
from ..jobs.job import Run, checkpointing, require_room_for_result, reserve_output
from ..model_setup.plan import InMemoryInputs, Plan, TaskNeeds
from ..notices import collect_warnings
from ..outputs.lineage import inputs_named_in_config, with_digests, with_inherited_inputs
from ..prepare.covariates.columns import list_role_columns
from ..prepare.covariates.table import number_subjects
from ..prepare.pipeline import prepare_data, store_prepared_data
from ..runtime.workers import one_blas_thread, open_pool, report_linear_algebra_errors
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
            cohort, sampled = cohort.sample_and_check(pool)
            recorded_inputs = with_inherited_inputs(with_digests(inputs))
            registered = register_specimens(cohort, sampled, settings, pool=pool, state=state, save=save)

            with create_result(
                place,
                COMMAND,
                config=config.to_resolved_yaml(),
                model=registered.model,
                inputs=recorded_inputs,
                command_line=run.command_line,
            ) as result:
                _store_shapes(result, config, registered.landmarks, registered.record)
                result.registration = registered.record
                result.matching = registered.matching
                result.carried = registered.carried
                result.checks = check_registration(registered.landmarks, registered.record)
                result.warnings = warnings
    return place, cohort.table


def _result_size(specimen_count: int, points: int) -> float:
    """Estimate the bytes in the result of a cohort whose template has so many `points`."""
    return _BYTES_PER_NUMBER * specimen_count * (_NUMBERS_PER_POINT * points + _OTHER_NUMBERS)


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
