"""Make the recipe for shapes whose landmarks correspond."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..config.loader import apply_overrides, config_from_mapping
from ..errors import InputError
from ..io.landmarks import Landmarks
from ..model_setup.plan import FROM_FILES, InMemoryInputs, Plan, TaskNeeds
from ..notices import mute_notices, warn
from ..overrides import Override
from ..prepare.pipeline import set_up_data_and_model
from ..prepare.reading import load_data, read_with_deferred_notices
from ..runtime.memory import workload_of
from ..runtime.workers import allowed_cores
from .recipe import PROPOSED, USUAL_KEYS, Recipe, absolute_paths
from .stored import overrides_from_results


def plain_recipe(source: Path | None, paths: Sequence[Path], overrides: Sequence[Override]) -> Recipe:
    """Return the recipe for the shapes in some files, before they are read. A result's shapes keep their own keys."""
    proposals = [Override("data.path", absolute_paths(paths), PROPOSED)] if paths else []
    proposals += overrides_from_results(paths)
    return Recipe(source, apply_overrides(USUAL_KEYS, proposals), overrides)


def read_and_suit(recipe: Recipe, given: InMemoryInputs = FROM_FILES) -> tuple[Recipe, InMemoryInputs]:
    """Read a recipe's data, and suit it to them. Return it, and the shapes for its run, so that they are read once.

    Nothing is said about the data here, since the run will say it.
    """
    config = recipe.config
    spec = config.settings.data
    with config.locate_key_errors(), mute_notices():
        if given.shapes is None:
            given = given._replace(read=read_with_deferred_notices(spec))
        landmarks = load_data(spec, given.shapes, given.covariates, cached_shapes=given.read)
    recipe = recipe.suited_to(landmarks, table_in_memory=given.covariates is not None)
    recipe.note_subject()
    return recipe, given


def warn_if_unfit(landmarks: Landmarks, align: str) -> None:
    """Warn if a fit would refuse these shapes under the recipe, and say now whatever else it would say of them."""
    landmarks = landmarks.take_shapes(np.flatnonzero(~landmarks.empty_shape_mask))

    settings = config_from_mapping(USUAL_KEYS | {"data": {"align": align}}).settings
    refusing = "fit-linear and fit-em"
    try:
        data, setup = set_up_data_and_model(
            Plan.of(settings, TaskNeeds(data=True, fitting=True), InMemoryInputs(screened=landmarks))
        )
        workload = workload_of(settings, data, setup, allowed_cores())
        workload.require_enough_memory("fit-linear", lambda workload: workload.linear_fit())
        refusing = "fit-em"
        workload.require_enough_memory("fit-em", lambda workload: workload.em())
    except InputError as error:
        warn(f"{refusing} would refuse these shapes: {error}")
